"""Models whose terms are affine or polynomial in scheduling variables."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import as_real, read_array
from ltvkf._core.inputs.covariance import rounding_allowance
from ltvkf._core.inputs.shapes import AXES, expand, infer_sizes
from ltvkf._core.inputs.solver_rounding import as_covariances
from ltvkf._core.linalg.stacks import Array, Indices, frozen
from ltvkf._core.model.model import Model, given_terms
from ltvkf._core.model.terms import with_precision
from ltvkf.errors import InputError


class LPVModel:
    """A linear parameter-varying model: each term is M(p) = M0 + p[0] M1 + p[1] M2 + ….

    The arguments are those of `Model`, each either a constant or a stack ``[M0, M1, …]``. All
    the stacks have the same length, one more than the number of scheduling variables. Q(p) and
    R(p) need to be covariances only at the values of p that are used.

    With `powers`, of shape (terms, n_p), term i of each stack multiplies `Π p[j] ** powers[i][j]`
    instead. They are whole numbers, negative ones too, and may be a plain list for one variable.

    Examples
    --------
    >>> lpv = LPVModel(A=[0.5, 1.0], C=1, Q=1, R=1)
    >>> lpv.at([0.0, -0.5, 1.0]).A.ravel()
    array([0.5, 0. , 1.5])
    >>> LPVModel(A=[1.0, 3.0], C=1, Q=1, R=1, powers=[2, -1]).at(2.0).A  # p² + 3 / p
    array([[5.5]])
    """

    __slots__ = ("_dtypes", "_n_scheduling", "_powers", "_sizes", "_terms")

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        B: ArrayLike | None = None,
        D: ArrayLike | None = None,
        G: ArrayLike | None = None,
        S: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        output_offset: ArrayLike | None = None,
        powers: ArrayLike | None = None,
    ) -> None:
        optional = {"B": B, "D": D, "G": G, "S": S}
        optional |= {"state_offset": state_offset, "output_offset": output_offset}
        given = given_terms(A, C, Q, R, optional)
        arrays = {name: as_real(name, value) for name, value in given.items()}
        self._sizes = infer_sizes(arrays)
        self._terms: dict[str, Array] = {}
        self._dtypes = {name: array.dtype for name, array in arrays.items()}
        lengths: dict[str, int] = {}
        for name, array in arrays.items():
            shape = self._sizes.shape_of(name)
            term = read_array(name, expand(name, array, shape))
            if term.ndim > len(shape) + 1 or not term.size:
                raise InputError(
                    f"{name} has shape {array.shape}, but it must have shape {shape}, "
                    "or be a stack [M0, M1, ...] of those."
                )
            if term.ndim > len(shape):
                lengths[name] = len(term)
            elif name in ("Q", "R"):
                term = as_covariances(name, term, rounding_allowance(array.dtype))
            self._terms[name] = frozen(term)
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(
                f"The stacks [M0, M1, ...] must have one length, but {found}. "
                "Fill the shorter ones with zero matrices."
            )
        self._n_scheduling = max(lengths.values(), default=1) - 1
        self._powers = None if powers is None else _read_powers(powers, lengths)
        if self._powers is not None:
            self._n_scheduling = self._powers.shape[1]

    A = property(lambda self: self._terms["A"], doc="A, or the stack of its coefficients.")
    C = property(lambda self: self._terms["C"], doc="C, or the stack of its coefficients.")
    Q = property(lambda self: self._terms["Q"], doc="Q, or the stack of its coefficients.")
    R = property(lambda self: self._terms["R"], doc="R, or the stack of its coefficients.")
    B = property(lambda self: self._terms.get("B"), doc="Likewise, or None.")
    D = property(lambda self: self._terms.get("D"), doc="Likewise, or None.")
    G = property(lambda self: self._terms.get("G"), doc="Likewise, or None.")
    S = property(lambda self: self._terms.get("S"), doc="Likewise, or None.")
    state_offset = property(lambda self: self._terms.get("state_offset"), doc="Likewise, or None.")
    output_offset = property(lambda self: self._terms.get("output_offset"), doc="Likewise.")

    @property
    def powers(self) -> Indices | None:
        """The powers of p in each term, of shape (terms, n_p); None for an affine model."""
        return self._powers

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
        """The length of u; 0 where there is no input."""
        return self._sizes.inputs

    @property
    def n_scheduling(self) -> int:
        """The number of scheduling variables."""
        return self._n_scheduling

    @property
    def scheduled(self) -> tuple[str, ...]:
        """The names of the terms that depend on p."""
        return tuple(name for name, term in self._terms.items() if term.ndim > len(AXES[name]))

    def at(self, p: ArrayLike, *, periodic: bool = False) -> Model:
        """The `Model` that follows the schedule `p`, of shape (T, n_p).

        With one variable, `p` may have shape (T,). One point, a scalar or of shape (n_p,), gives
        a constant model. Shape (N, T, n_p) gives each of N series its own schedule.
        """
        schedule = read_array("p", p)
        count = self._n_scheduling
        if not count:
            return Model(**self._arguments(), periodic=periodic)
        if count == 1 and schedule.ndim < 2:
            schedule = schedule[..., None]
        if not 1 <= schedule.ndim <= 3 or schedule.shape[-1] != count:
            raise InputError(f"p has shape {schedule.shape}, but it must be (T, {count}).")
        terms, powers = self._arguments(), self._powers
        if powers is not None and ((schedule == 0) & (powers < 0).any(axis=0)).any():
            raise InputError("p has a zero in a variable of which the model has a negative power.")
        for name in self.scheduled:
            stack = self._terms[name]
            with np.errstate(all="ignore"):  # The model refuses an overflow, with its step.
                if powers is None:
                    terms[name] = stack[0] + np.tensordot(schedule, stack[1:], axes=1)
                else:
                    weights = (schedule[..., None, :].astype(float) ** powers).prod(axis=-1)
                    terms[name] = np.tensordot(weights, stack, axes=1)
        return Model(**terms, periodic=periodic)

    def _arguments(self) -> dict[str, Array]:
        return {
            name: with_precision(name, M, self._dtypes[name]) for name, M in self._terms.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments() | ({} if self._powers is None else {"powers": self._powers})

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        LPVModel.__init__(self, **arguments)

    def __repr__(self) -> str:
        return (
            f"LPVModel(states={self.n_states}, outputs={self.n_outputs}, inputs={self.n_inputs}, "
            f"variables={self._n_scheduling}, scheduled={' '.join(self.scheduled) or None})"
        )


def _read_powers(powers: ArrayLike, lengths: dict[str, int]) -> Indices:
    array = read_array("powers", powers)
    table = array[:, None] if array.ndim == 1 else array
    if table.ndim != 2 or not table.size:
        raise InputError(
            f"powers has shape {array.shape}, but it must be (terms, n_p) or (terms,)."
        )
    if (table != np.round(table)).any() or np.abs(table).max() > np.iinfo(np.int16).max:
        raise InputError(f"powers must be small whole numbers, but they are {array.tolist()}.")
    for name, length in lengths.items():
        if length != len(table):
            raise InputError(f"powers has {len(table)} rows, but {name} has {length} terms.")
    return frozen(table.astype(np.intp))


def _rebuild(terms: dict[str, Array]) -> LPVModel:
    """The function that pickles of format 1 and 2 call."""
    return LPVModel(**terms)
