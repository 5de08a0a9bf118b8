"""The steady state of the Kalman–Bucy filter."""

from dataclasses import dataclass

import numpy as np
import scipy

from ltvkf._core.bounds.hidden_modes import TOLERANCE, Mode, hidden_mode, system_of
from ltvkf._core.linalg.stacks import Array, diagonal, factor_semidefinite, gram, symmetrize
from ltvkf._core.scan.scans import map_arrays, take
from ltvkf._core.scan.window import Window
from ltvkf._core.tolerances import EPS
from ltvkf.continuous._covariances import indefinite, nearest_semidefinite
from ltvkf.continuous._flow import abscissa, envelope, speed
from ltvkf.continuous._model import ContinuousModel, bind, varying_terms
from ltvkf.errors import InputError, NoSolutionError, NumericalError

_MOST_NEWTON_STEPS = 12
_CONVERGED = 1e-7


@dataclass(frozen=True, repr=False, eq=False)
class StationaryFilter:
    """The filter of a constant model that has run for ever.

    Attributes
    ----------
    cov : (n, n)
        The error covariance Π.
    gain : (n, m)
        K = Π HᵀR⁻¹.
    closed_loop : (n, n)
        F − K H.
    decay_rate : float
        The filter's slowest mode is exp(−decay_rate t).
    residual : float
        The largest entry of the equation's residual, relative to the terms that make it up.
    """

    cov: Array
    gain: Array
    closed_loop: Array
    decay_rate: float
    residual: float

    def __repr__(self) -> str:
        return f"StationaryFilter(states={len(self.cov)}, decay_rate={self.decay_rate:.6g})"


def stationary_filter(model: ContinuousModel) -> StationaryFilter:
    """The stabilising solution of F Π + Π Fᵀ + G Q Gᵀ − Π HᵀR⁻¹H Π = 0, and its filter.

    It exists when every mode that does not decay is measured, and noise drives every mode on the
    imaginary axis. It is then the limit of P(t) from any positive definite P0.

    Parameters
    ----------
    model : ContinuousModel
        With constant F, G, H, Q and R.

    Returns
    -------
    StationaryFilter

    Raises
    ------
    InputError
        If the model varies in time.
    NoSolutionError
        If there is no stabilising solution. The message names the mode at fault.
    NumericalError
        If the model is too near to that for float64.

    Examples
    --------
    >>> steady = stationary_filter(ContinuousModel(F=-3, H=1, Q=16, R=1))
    >>> steady, steady.cov
    (StationaryFilter(states=1, decay_rate=5), array([[2.]]))
    """
    rates = constant_rates(model)
    # Solved in units of time and state that come from the model, so that the user's do not matter.
    rate = float(speed(rates)) or 1.0
    units = _natural_units(rates, 1 / rate)
    F = rates.F * units / units[:, None] / rate
    N, S = rates.W / np.outer(units, units) / rate, rates.J * np.outer(units, units) / rate
    _check_modes(model, rate)
    P, residual = _solve(F, N, S)
    cov = P * np.outer(units, units)
    decay = -rate * float(abscissa(F - P @ S))
    return StationaryFilter(cov, cov @ rates.eta, rates.F - cov @ rates.J, decay, residual)


def constant_rates(model: ContinuousModel) -> Window:
    """F, G Q Gᵀ, HᵀR⁻¹H and HᵀR⁻¹ of a model that must not vary."""
    if varying := varying_terms(model, "FGHQR"):
        raise InputError(f"A steady state needs a constant model, but {varying[0]} is a function.")
    return take(bind(model, 0.0).only("FGQHR").rates(np.zeros(1)), 0)


def _natural_units(rates: Window, moment: float) -> Array:
    """Powers of two in which noise and information are of like size."""
    sizes, length = map_arrays(np.abs, rates), np.array(moment)
    short = envelope(sizes._replace(J=0 * sizes.J), length)
    seen = envelope(sizes._replace(W=0 * sizes.W), length)
    spread, precision = np.sqrt(diagonal(short.W)), np.sqrt(diagonal(seen.J))
    resolution = np.divide(1.0, precision, out=spread.copy(), where=precision > 0)
    units = np.sqrt(np.where(spread > 0, spread, resolution)) * np.sqrt(resolution)
    # States that are neither driven nor seen take their units from those that feed them.
    units = np.where(units > 0, units, short.F @ units)
    return np.asarray(np.ldexp(1.0, np.frexp(units)[1]))


def _check_modes(model: ContinuousModel, rate: float) -> None:
    """Refuse a model that is confirmed to have a mode which rules a solution out."""
    terms, moment = bind(model, 0.0).only("FGHQ").terms, (np.zeros(1), np.zeros(1, np.intp))
    given = {name: np.array(term.at(*moment), ndmin=3) for name, term in terms.items()}
    # A power of two, so that the change of time's unit is exact.
    rate = float(np.ldexp(1.0, np.frexp(rate)[1]))
    F, Q = given["F"] / rate, given["Q"]
    n, g = F.shape[-1], Q.shape[-1]
    within = f"That holds up to a relative change of {TOLERANCE:g} in the model's entries."
    if mode := hidden_mode(system_of(F, given["H"]), "right half-plane"):
        raise NoSolutionError(
            f"The model is not detectable: the mode {_name(mode, rate)} of F does not decay, and "
            f"H does not see it. {within}"
        )
    # The noise misses a left eigenvector x if Q v = 0 for v = Gᵀx.
    G = given.get("G", np.eye(n)[None])
    step, outputs = np.pad(F.mT, ((0, 0), (0, 0), (0, g))), np.dstack([G.mT, -np.eye(g)[None]])
    if mode := hidden_mode(system_of(step, outputs, Q), "imaginary axis", G.mT):
        raise NoSolutionError(
            f"The model is not stabilisable: no noise drives the mode {_name(mode, rate)} of F, "
            f"which is on the imaginary axis, so the filter's gain for it tends to zero. {within}"
        )


def _name(mode: Mode, rate: float) -> str:
    value = rate * mode.growth * mode.phase
    return f"{value.real if abs(mode.phase.imag) < 1e-6 else value:.6g}"


def _solve(F: Array, N: Array, S: Array) -> tuple[Array, float]:
    """SciPy's solution, refined by Newton's method until it has settled."""
    n, L = len(F), factor_semidefinite(S)
    failure = NumericalError(
        "Undecided: no stabilising solution could be computed, and no mode was confirmed that "
        "rules one out. A mode may be seen, or driven, too faintly for float64."
    )
    with np.errstate(all="ignore"):
        try:
            P = scipy.linalg.solve_continuous_are(F.T, L, N, np.eye(n))
            changes = [np.inf]
            for _ in range(_MOST_NEWTON_STEPS):
                step = _lyapunov(F - P @ L @ L.T, -_residual(F, N, L, P))
                P = symmetrize(P + step)
                # Where the answer is zero, the natural units say what counts as rounding.
                size = np.abs(P).max() if np.abs(P).max() > EPS or N.any() else 1.0
                changes.append(np.abs(step).max() / size)
                if changes[-1] <= EPS or changes[-2] <= changes[-1] <= _CONVERGED:
                    break
            stable = abscissa(F - P @ L @ L.T) < -50 * n * EPS
        except (ValueError, scipy.linalg.LinAlgWarning) as error:
            raise failure from error
    if not (stable and changes[-1] <= _CONVERGED):
        raise failure
    if indefinite(P[None])[0]:
        P = nearest_semidefinite(P, np.ones((n, n)))
    terms = 2 * np.abs(F) @ np.abs(P) + np.abs(N) + np.abs(P) @ np.abs(S) @ np.abs(P)
    return P, float(
        np.abs(_residual(F, N, L, P)).max() / (terms.max() if N.any() else max(terms.max(), EPS))
    )


def _lyapunov(F: Array, N: Array) -> Array:
    """The X with F X + X Fᵀ = N. SciPy's solver would warn of what the caller checks anyway."""
    T, U = scipy.linalg.schur(F)
    X, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, U.T @ N @ U, tranb="T")
    return np.asarray(U @ (X / scale) @ U.T)


def _residual(F: Array, N: Array, L: Array, P: Array) -> Array:
    # With a precise sensor P L cancels heavily. P S P would square that loss.
    return symmetrize(2 * F @ P + N) - gram(P @ L)
