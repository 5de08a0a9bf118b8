"""The continuous-time model, and the arguments that go with it: P0 and the signals u and z."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.continuous.coefficients import Coefficient, CoefficientLike, read_coefficients
from ltvkf._core.continuous.dynamics import Dynamics
from ltvkf._core.continuous.stationary import stated_cov
from ltvkf._core.inputs.arrays import as_real, read_array
from ltvkf._core.inputs.prior import read_prior_cov
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf.errors import InputError

_TERM_NAMES = "FHQRGB"


@dataclass(frozen=True, repr=False, eq=False)
class ContinuousModel:
    """A linear model that is measured continuously, and may vary in time.

    ::

        dx/dt = F x + B u + G w        E[w(t) w(s)ᵀ] = Q δ(t − s)
            z = H x + v                E[v(t) v(s)ᵀ] = R δ(t − s)

    Each matrix is a constant or a function of t. A scalar stands for that multiple of the identity.
    H has one row for each output, so it is the transpose of Kelly and Anderson's H.

    Parameters
    ----------
    F : (n, n)
        System matrix.
    H : (m, n)
        Output matrix.
    Q : (g, g)
        Intensity of w. Without `G`, g = n. It may be singular.
    R : (m, m)
        Intensity of v, positive definite. An average of z over dt has covariance R / dt.
    G : (n, g), optional
        How the noise enters.
    B : (n, p), optional
        How the known input u enters.

    Raises
    ------
    InputError
        If shapes disagree, an entry is not finite, or Q or R is not a covariance. A model that
        holds a function is checked when it is used, as it need not be defined at t = 0.

    Examples
    --------
    >>> ContinuousModel(F=[[0, 1], [0, 0]], H=[1, 0], Q=1, R=0.1, G=[0, 1])
    ContinuousModel(states=2, outputs=1)
    >>> ContinuousModel(F=lambda t: -1 / t, H=1, Q=1, R=1)
    ContinuousModel(varying=F)
    """

    F: CoefficientLike
    H: CoefficientLike
    Q: CoefficientLike
    R: CoefficientLike
    _: KW_ONLY
    G: CoefficientLike | None = None
    B: CoefficientLike | None = None

    def __post_init__(self) -> None:
        for name in _TERM_NAMES:
            value = getattr(self, name)
            if value is None and name in "FHQR":
                raise InputError(f"{name} is None, but a model needs it.")
            if value is not None and not callable(value):
                object.__setattr__(self, name, frozen(np.array(as_real(name, value))))
        if not _varying(self):
            bind(self, 0.0)

    def __repr__(self) -> str:
        if varying := _varying(self):
            return f"ContinuousModel(varying={' '.join(varying)})"
        m, n = bind(self, 0.0).terms["H"].shape
        return f"ContinuousModel(states={n}, outputs={m})"


def _varying(model: ContinuousModel, names: str = _TERM_NAMES) -> list[str]:
    return [name for name in names if callable(getattr(model, name))]


def varying_terms(model: object, names: str) -> list[str]:
    """Which of the named matrices are functions of t."""
    return _varying(_checked(model), names)


def _checked(model: object) -> ContinuousModel:
    if not isinstance(model, ContinuousModel):
        raise InputError(f"model must be a ContinuousModel, but is {model!r:.60}.")
    return model


def bind(model: object, t0: float) -> Dynamics:
    """The checked model. Its functions are tried at `t0`."""
    arguments = {name: getattr(_checked(model), name) for name in _TERM_NAMES}
    given = {name: value for name, value in arguments.items() if value is not None}
    return Dynamics(read_coefficients(given, float(t0)))


def read_initial_cov(P0: object, dynamics: Dynamics) -> Array:
    """P0 with shape (n, n)."""
    cov, diffuse = read_prior_cov(stated_cov(P0, dynamics), dynamics.n)
    if diffuse.any():
        i = int(diffuse.argmax())
        raise InputError(
            f"P0[{i}, {i}] is inf, but in continuous time P0 must be finite. Give a large "
            "variance, or discretize and use the exactly diffuse start of kalman_filter."
        )
    return np.asarray(cov[0])


class DrivenDynamics(NamedTuple):
    """The dynamics, with signals that are functions among its terms, and the held signals."""

    dynamics: Dynamics
    #: One row for each interval: the held values of u and z, or 1 for a function.
    held: Array


def read_signals(dynamics: Dynamics, z: Any, u: Any, count: int) -> DrivenDynamics:
    """Check z and u for a record of `count` intervals."""
    terms = dict(dynamics.terms)
    if (u is None) == ("B" in terms):
        raise InputError(
            "The model has B, so it needs u."
            if u is None
            else "u is given, but the model has no B."
        )
    sizes = {"u": terms["B"].shape[1]} if "B" in terms else {}
    columns = []
    for name, size in (sizes | {"z": terms["H"].shape[0]}).items():
        signal = z if name == "z" else u
        if callable(signal):
            terms[name] = Coefficient(name, (size,), signal)
        columns.append(
            np.ones((count, 1)) if callable(signal) else _held(name, signal, size, count)
        )
    return DrivenDynamics(replace(dynamics, terms=terms), np.hstack(columns))


def _held(name: str, signal: Any, size: int, count: int) -> Array:
    if signal is None:
        raise InputError(f"{name} is None. For the covariance alone, use solve_riccati.")
    values = read_array(name, signal, missing=name == "z")
    if values.shape == (size,) or (values.ndim == 0 and size == 1):
        return np.broadcast_to(values, (count, size))
    rows = values[:, None] if values.ndim == 1 else values
    if rows.shape not in ((count, size), (count + 1, size)):
        raise InputError(
            f"{name} has shape {values.shape}, but with {count + 1} times it must have shape "
            f"({count}, {size}) or ({count + 1}, {size}), or be a function of t."
        )
    return rows[:count]


def without_signals(dynamics: Dynamics, count: int) -> DrivenDynamics:
    """The signals of a record that is wanted only for its covariances."""
    return DrivenDynamics(dynamics.only("FGQHR"), np.zeros((count, dynamics.terms["H"].shape[0])))
