"""The state-space model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import as_real, read_flag
from ltvkf._core.inputs.covariance import check_covariance
from ltvkf._core.inputs.names import letter_hint, read_names, refusing_other_letters
from ltvkf._core.inputs.shapes import AXES, Sizes
from ltvkf._core.linalg.stacks import Array, congruence, frozen
from ltvkf._core.model.statespace import (
    Library,
    constant_matrices,
    numbered,
    read_statespace,
    write_statespace,
)
from ltvkf._core.model.terms import STATE_TERMS, Term, read_term, read_terms
from ltvkf.errors import InputError

TermLike: TypeAlias = ArrayLike | Callable[[int], ArrayLike]

_JOINT_CHECK_STEPS = 4096


class Model:
    """A linear Gaussian state-space model, which may vary in time.

    ::

        x[k+1] = A[k] x[k] + B[k] u[k] + state_offset[k]  + G[k] w[k]     cov(w) = Q[k]
        y[k]   = C[k] x[k] + D[k] u[k] + output_offset[k] + v[k]          cov(v) = R[k]

    Each term is a constant, a stack with time as its first axis, or a function of k. A stack in
    the state equation may have T − 1 or T rows. A further axis in front gives each series its
    own values: (N, T, ...), or (N, 1, ...) for constants. A scalar stands for that multiple of
    the identity. The model copies its arrays, except memory maps, and cannot be changed.

    Parameters
    ----------
    A : (n, n)
        Transition matrix. It may be singular.
    C : (m, n)
        Output matrix.
    Q : (g, g)
        Covariance of the process noise w. Without `G`, g = n. It may be singular.
    R : (m, m)
        Covariance of the measurement noise v. It may be singular.
    B, D : (n, p) and (m, p), optional
        How the known input u enters the state and the output.
    G : (n, g), optional
        How the process noise enters the state.
    S : (g, m), optional
        cov(w[k], v[k]).
    state_offset, output_offset : (n,) and (m,), optional
        Known additive terms.
    periodic : bool
        Whether the stacks repeat for ever.
    state_names, output_names : sequence of str, optional
        A different name for each state, and for each output. Frames, plots and errors use them.

    Raises
    ------
    InputError
        If shapes or lengths disagree, an entry is not finite, or a covariance is not symmetric
        and semidefinite up to rounding. Functions are checked at each k as they are called. A C, D
        or `output_offset` that varies may hold NaN for outputs that are missing at that step.

    Examples
    --------
    >>> Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=0.01, R=[1.0, 4.0, 1.0])
    Model(states=2, outputs=1, steps=3, varying=R)
    """

    __slots__ = (
        "_gaps", "_noise", "_output_names", "_periodic", "_series", "_sizes", "_state_names",
        "_terms", "_varying",
    )  # fmt: skip

    @refusing_other_letters
    def __init__(
        self,
        A: TermLike,
        C: TermLike,
        Q: TermLike,
        R: TermLike,
        *,
        B: TermLike | None = None,
        D: TermLike | None = None,
        G: TermLike | None = None,
        S: TermLike | None = None,
        state_offset: TermLike | None = None,
        output_offset: TermLike | None = None,
        periodic: bool = False,
        state_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
    ) -> None:
        self._periodic = read_flag("periodic", periodic)
        optional = {"B": B, "D": D, "G": G, "S": S}
        optional["state_offset"], optional["output_offset"] = state_offset, output_offset
        self._terms, self._sizes = read_terms(given_terms(A, C, Q, R, optional))
        self._state_names = read_names("state_names", state_names, self._sizes.states)
        self._output_names = read_names("output_names", output_names, self._sizes.outputs)
        #: The terms that are more than one matrix.
        self._varying = [term for term in self._terms.values() if term.fixed is None]
        self._series: int | None = None
        #: Whether a regressor may hold NaN.
        self._gaps = False
        #: What `constant_noise` has found.
        self._noise: Array | None = None
        if self._varying:
            _check_lengths(self._varying, self._periodic)
            self._series = max(term.series or 0 for term in self._varying) or None
            self._gaps = any(term.gaps for term in self._varying)
        if S is not None and not any(callable(self._terms[name].given) for name in "QRS"):
            rows = [self._terms[name].rows for name in "QRS"]
            known = [count for count in rows if count is not None]
            steps = math.lcm(*known) if periodic else min(known, default=1)
            for start in range(0, steps, _JOINT_CHECK_STEPS):
                check_joint_noise(self, start, min(steps, start + _JOINT_CHECK_STEPS))

    @classmethod
    def from_statespace(
        cls,
        system: Any,
        Q: TermLike,
        R: TermLike,
        dt: Any = None,
        noise_inputs: Any = None,
        **terms: Any,
    ) -> Model:
        """The model of a python-control or scipy.signal system, with noise added.

        The system gives A, B, C and D, and any names of its states and outputs. If the inputs that
        are not noise have no effect, the model takes no input.

        Parameters
        ----------
        system : state-space system or transfer function
            It must say whether its time is continuous or discrete.
        Q : (g, g)
            For a discrete system, the covariance of the noise w in one step. For a continuous one,
            the intensity of white noise, in variance per unit time. The model's own Q is then that
            of the state over one interval, and it has no G.
        R : (m, m)
            The covariance of one measurement, in either case. It is never an intensity.
        dt : float, optional
            The interval at which a continuous system is sampled, exactly, with its input held.
        noise_inputs : sequence of int or str, optional
            The inputs that are w, by position or name, in the order of Q. The rest are u. Without
            this or `G`, noise enters each state. In discrete time they may reach the outputs too,
            which adds to R and gives the model an S.
        **terms
            Other keyword arguments of `Model`. All but `G` describe the sampled model.

        Examples
        --------
        >>> import scipy.signal
        >>> cart = scipy.signal.lti([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])
        >>> Model.from_statespace(cart, Q=6, R=1, dt=1, noise_inputs=[0]).Q
        array([[2., 3.],
               [3., 6.]])
        """
        return cls(**read_statespace(system, {"Q": Q, "R": R} | terms, dt, noise_inputs))

    def to_statespace(
        self, dt: Any = True, *, library: Library = "scipy", with_noise: bool = False
    ) -> Any:
        """The discrete-time system (A, B, C, D), which must be constant and have no offsets.

        Parameters
        ----------
        dt : float or True
            The system's time step. True leaves it unspecified.
        library : {"scipy", "control"}
            Whether to return a system of scipy.signal, or one of python-control with the model's
            names.
        with_noise : bool
            Whether the noises are inputs too. The inputs are then [u; w; v].
        """
        noisy = read_flag("with_noise", with_noise)
        found = constant_matrices(self._terms, "ABCDG" if noisy else "ABCD")
        A, B, C, D, G = (found[name] for name in "ABCDG")
        (m, n), g, inputs = C.shape, G.shape[1], numbered("u", self.n_inputs)
        if noisy:
            B, D = np.hstack([B, G, np.zeros((n, m))]), np.hstack([D, np.zeros((m, g)), np.eye(m)])
            inputs += numbered("w", g) + numbered("v", m)
        states, outputs = (
            self.state_names or numbered("x", n),
            self.output_names or numbered("y", m),
        )
        labels = {"inputs": inputs, "states": states, "outputs": outputs}
        return write_statespace((A, B, C, D), dt, library, **labels)

    def replace(self, **terms: Any) -> Model:
        """A model like this one, with the named arguments changed. None removes a term.

        The names of the states, and those of the outputs, are kept unless their number changes.
        """
        if unknown := sorted(terms.keys() - {*AXES, "periodic", "state_names", "output_names"}):
            terms_text, hint = ", ".join(AXES), letter_hint(unknown)
            raise InputError(
                f"{unknown[0]} is not a term of a model, which has {terms_text}.{hint}"
            )
        if (model := self._with_constants(terms)) is not None:
            return model
        model = Model(**(self._arguments() | terms))
        if "state_names" not in terms and model.n_states == self.n_states:
            model._state_names = self._state_names
        if "output_names" not in terms and model.n_outputs == self.n_outputs:
            model._output_names = self._output_names
        return model

    def _with_constants(self, changes: dict[str, Any]) -> Model | None:
        """`replace` where constants keep their shapes, as in a fit, so that no other term needs
        checking again. None in any other case."""
        if "S" in self._terms or any(term.from_diagonal for term in self._terms.values()):
            return None
        terms = dict(self._terms)
        for name, value in changes.items():
            if name not in terms or terms[name].fixed is None:
                return None
            shape = terms[name].shape
            if not (type(value) is np.ndarray and value.shape == shape) and not (
                isinstance(value, float) and shape == (1, 1)
            ):
                return None
            terms[name] = read_term(name, value, as_real(name, value), shape)
        model = object.__new__(Model)
        for slot in Model.__slots__:
            setattr(model, slot, getattr(self, slot))
        model._terms, model._noise = terms, None
        return model

    def _arguments(self) -> dict[str, Any]:
        arguments = {name: term.as_given(term.given) for name, term in self._terms.items()}
        return arguments | {"periodic": self._periodic}

    def _given(self, name: str) -> Any:
        return self._terms[name].given if name in self._terms else None

    A = property(lambda self: self._given("A"), doc="The transition matrix, stack or function.")
    C = property(lambda self: self._given("C"), doc="The output matrix, stack or function.")
    Q = property(lambda self: self._given("Q"), doc="The covariance of the process noise.")
    R = property(lambda self: self._given("R"), doc="The covariance of the measurement noise.")
    B = property(lambda self: self._given("B"), doc="The input's effect on the state, or None.")
    D = property(lambda self: self._given("D"), doc="The input's effect on the output, or None.")
    G = property(lambda self: self._given("G"), doc="The noise's effect on the state, or None.")
    S = property(lambda self: self._given("S"), doc="cov(w[k], v[k]), or None.")
    state_offset = property(lambda self: self._given("state_offset"), doc="The offset, or None.")
    output_offset = property(lambda self: self._given("output_offset"), doc="The offset, or None.")

    @property
    def n_states(self) -> int:
        """The length n of x."""
        return self._sizes.states

    @property
    def n_outputs(self) -> int:
        """The length m of y."""
        return self._sizes.outputs

    @property
    def n_inputs(self) -> int:
        """The length p of u; 0 where there is no input."""
        return self._sizes.inputs

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The name of each state; None where they have none."""
        return self._state_names

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """The name of each output; None where they have none."""
        return self._output_names

    @property
    def n_series(self) -> int | None:
        """The number of series that have their own terms; None where all terms are shared."""
        return self._series

    @property
    def periodic(self) -> bool:
        """Whether the stacks repeat for ever."""
        return self._periodic

    @property
    def period(self) -> int | None:
        """The number of steps after which the model repeats: 1 if constant, None if never."""
        return period_of(self, self._terms)

    @property
    def steps(self) -> int | None:
        """The length of the longest stack; None where the model goes on for ever."""
        rows = [term.rows for term in self._terms.values() if term.rows is not None]
        return None if self._periodic else max(rows, default=None)

    def __getstate__(self) -> dict[str, Any]:
        # Rebuilt from its arguments, so that a pickle outlives changes to private fields.
        names = {"state_names": self._state_names, "output_names": self._output_names}
        return self._arguments() | {key: given for key, given in names.items() if given}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Model.__init__(self, **arguments)

    def __repr__(self) -> str:
        varying = " ".join(name for name, term in self._terms.items() if not term.is_constant)
        fields = {
            "states": self.n_states,
            "outputs": self.n_outputs,
            "inputs": self.n_inputs,
            "series": self.n_series,
            "steps": self.steps,
            "period": self.period if self._periodic else None,
            "varying": varying,
        }
        return f"Model({', '.join(f'{key}={value}' for key, value in fields.items() if value)})"


def _rebuild(arguments: dict[str, Any]) -> Model:
    """The function that pickles of format 1 and 2 call."""
    return Model(**arguments)


def given_terms(A: Any, C: Any, Q: Any, R: Any, optional: dict[str, Any]) -> dict[str, Any]:
    """The terms that were given, by name."""
    terms = {"A": A, "C": C, "Q": Q, "R": R}
    for name, value in terms.items():
        if value is None:
            raise InputError(f"{name} is None, but a model needs it. For none at all, give 0.")
    for name, value in optional.items():
        if value is not None:
            terms[name] = value
    return terms


def terms_of(model: Model) -> Mapping[str, Term]:
    """The terms that the model has, by name."""
    return model._terms


def sizes_of(model: Model) -> Sizes:
    """The lengths of x, y, u and w."""
    return model._sizes


def has_nan_regressors(model: Model) -> bool:
    """Whether a regressor may hold NaN."""
    return model._gaps


def constant_noise(model: Model) -> Array | None:
    """G Q Gᵀ, with axes of series and time, if the model has G and both are constant."""
    if model._noise is None and "G" in model._terms:
        G, Q = model._terms["G"].fixed, model._terms["Q"].fixed
        if G is not None and Q is not None:
            with np.errstate(all="ignore"):  # The filter reports an overflow, with its step.
                model._noise = frozen(congruence(G, Q))
    return model._noise


def without_signals(model: Model) -> Model:
    """The model without inputs and offsets, in which zero data are always possible."""
    return model.replace(B=None, D=None, state_offset=None, output_offset=None)


def period_of(model: Model, names: Iterable[str]) -> int | None:
    """The period of the named terms alone: 1 if they are constant, None if they never repeat."""
    terms = [model._terms[name] for name in names if name in model._terms]
    if all(term.is_constant for term in terms):
        return 1
    return math.lcm(*(term.rows or 1 for term in terms)) if model.periodic else None


def joint_noise(Q: Array, S: Array, R: Array) -> Array:
    """The covariance [[Q, S], [Sᵀ, R]] of (w, v)."""
    leading = np.broadcast_shapes(Q.shape[:-2], S.shape[:-2], R.shape[:-2])
    Q, S, R = (np.broadcast_to(M, leading + M.shape[-2:]) for M in (Q, S, R))
    return np.block([[Q, S], [S.mT, R]])


def check_joint_noise(model: Model, start: int, stop: int) -> None:
    """Refuse an S that is too large for Q and R, over these steps."""
    terms = [model._terms[name] for name in "QSR"]
    joint = joint_noise(*(term.take(start, stop, model.periodic) for term in terms))
    check_covariance(
        "S",
        joint,
        allowance=max(term.allowance for term in terms),
        label=lambda position: (
            f"S is too large at step {start + position % joint.shape[1]}: [[Q, S], [S.T, R]]"
        ),
    )


def _check_lengths(terms: list[Term], periodic: bool) -> None:
    if len(terms) == 1 and not periodic:
        return
    batched = [term for term in terms if term.series]
    for term in batched:
        if term.series != batched[0].series:
            raise InputError(
                f"{term.name} holds {term.series} series, "
                f"but {batched[0].name} holds {batched[0].series}."
            )
    if periodic:
        for term in terms:
            if callable(term.given) or term.rows == 0:
                raise InputError(
                    f"periodic=True repeats stacks, but {term.name} is a function or is empty. "
                    "Give one period of it as a stack."
                )
        return
    stacks = [term for term in terms if term.rows is not None]
    # The output equation fixes T. Without it, the longest stack does.
    stacks.sort(key=lambda term: (term.name in STATE_TERMS, -(term.rows or 0)))
    for term in stacks[1:]:
        check_rows(term, stacks[0].rows or 0, f"{stacks[0].name} has {stacks[0].rows}")


def check_rows(term: Term, steps: int, because: str) -> None:
    """Refuse a stack that does not fit a record of `steps` steps."""
    allowed = (steps - 1, steps) if term.name in STATE_TERMS else (steps,)
    if term.rows is not None and term.rows not in allowed:
        raise InputError(
            f"{term.name} has {term.rows} rows over time, but {because}, "
            f"so {term.name} needs {' or '.join(map(str, allowed))}."
        )
