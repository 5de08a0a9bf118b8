"""The steady state of the Kalman–Bucy filter."""

import contextlib
from dataclasses import dataclass

import numpy as np
import scipy

from ltvkf._core.bounds.hidden_modes import BACKWARD_ERROR, Mode, hidden_mode, system_of
from ltvkf._core.continuous.dynamics import indefinite, nearest_semidefinite
from ltvkf._core.continuous.flow import abscissa, envelope, speed
from ltvkf._core.linalg.scaling import deviations, fill_units, power_of_two, rescale
from ltvkf._core.linalg.stacks import (
    Array,
    Mask,
    diagonal,
    factor_semidefinite,
    gram,
    symmetrize,
)
from ltvkf._core.scan.scans import map_arrays, take
from ltvkf._core.scan.window import Window
from ltvkf._core.tolerances import EPS
from ltvkf.continuous._model import ContinuousModel, bind, varying_terms
from ltvkf.errors import InputError, NoSolutionError, NumericalError

# From a start that is far too large, a step may only halve the variance of a slow mode.
_MOST_CARE_STEPS = 100
# The largest relative step at which Newton's method may stall and still give the answer. Rounding
# stalls it near EPS times the condition number.
_STALLED_RTOL = 1e-7
# The closed loop must decay faster than this for each state, in the unit of time of the fastest
# mode. Rounding moves an eigenvalue on the imaginary axis by less.
_LEAST_DECAY = 50 * EPS
# An imaginary part that is smaller than this would not show in the six digits that are printed.
_UNPRINTED = 1e-6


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
    W, J = rates.W / np.outer(units, units) / rate, rates.J * np.outer(units, units) / rate
    _check_modes(model, rate)
    P, residual = _solve(F, W, J)
    cov = P * np.outer(units, units)
    decay = -rate * float(abscissa(F - P @ J))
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
    return power_of_two(units)


def _check_modes(model: ContinuousModel, rate: float) -> None:
    """Refuse a model that is confirmed to have a mode which rules a solution out."""
    terms, moment = bind(model, 0.0).only("FGHQ").terms, (np.zeros(1), np.zeros(1, np.intp))
    given = {name: np.array(term.at(*moment), ndmin=3) for name, term in terms.items()}
    # A power of two, so that the change of time's unit is exact.
    rate = float(np.ldexp(1.0, np.frexp(rate)[1]))
    F, Q = given["F"] / rate, given["Q"]
    n, g = F.shape[-1], Q.shape[-1]
    within = f"That holds up to a relative change of {BACKWARD_ERROR:g} in the model's entries."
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
    return f"{value.real if abs(mode.phase.imag) < _UNPRINTED else value:.6g}"


def _solve(F: Array, W: Array, J: Array) -> tuple[Array, float]:
    """The stabilising P of F P + P Fᵀ + W − P J P = 0, and its relative residual."""
    n, P, residual = len(F), np.zeros_like(F), 0.0
    L, uncertain = factor_semidefinite(J), ~_known_states(F, W)
    block = np.ix_(uncertain, uncertain)
    with np.errstate(all="ignore"):
        try:
            if uncertain.any():
                P[block], residual = _newton(F[block], W[block], L[uncertain])
            if not abscissa(F - P @ L @ L.T) < -n * _LEAST_DECAY:
                raise np.linalg.LinAlgError("the closed loop does not decay")
        except (ValueError, scipy.linalg.LinAlgWarning) as error:
            raise NumericalError(
                "Undecided: no stabilising solution could be computed, and no mode was confirmed "
                "that rules one out. A mode may be seen, or driven, too faintly for float64."
            ) from error
    return P, residual


def _known_states(F: Array, W: Array) -> Mask:
    """The states whose variance is exactly zero: all that feeds them is stable and has no noise."""
    feeds = np.isfinite(scipy.sparse.csgraph.shortest_path(F != 0, unweighted=True))
    return np.array([not W[row].any() and abscissa(F[np.ix_(row, row)]) < 0 for row in feeds])


def _newton(F: Array, W: Array, L: Array) -> tuple[Array, float]:
    """The solution for J = L Lᵀ by Newton's method, and its residual.

    Each step is solved and judged in the units of `_state_sizes`, so that a small variance
    converges to its own last digits, and not to those of the largest.
    """
    P, change = _start(F, W, L), np.inf
    for _ in range(_MOST_CARE_STEPS):
        sizes = _state_sizes(F, W, P)
        loop = (F - P @ L @ L.T) * sizes / sizes[:, None]
        step = _lyapunov(loop, -rescale(_residual(F, W, L, P), sizes))
        P = symmetrize(P + step * sizes * sizes[:, None])
        previous, change = change, np.abs(step).max()
        if change <= EPS or previous <= change <= _STALLED_RTOL:
            break
    if not change <= _STALLED_RTOL:
        raise np.linalg.LinAlgError("Newton's method does not converge")
    if indefinite(P[None])[0]:
        P = nearest_semidefinite(P, np.abs(F))
    terms = 2 * sizes * (np.abs(F) @ sizes) + diagonal(W) + diagonal(gram(np.abs(P) @ np.abs(L)))
    return P, float(np.abs(rescale(_residual(F, W, L, P), np.sqrt(terms))).max())


def _start(F: Array, W: Array, L: Array) -> Array:
    """A P whose gain stabilises: SciPy's solution, or failing that the one for more noise.

    An unstable mode with faint noise has the variance that the sensors leave it, which is huge in
    the natural units. The second attempt is made in units of what the sensors resolve.
    """
    weights = np.eye(L.shape[1])
    with contextlib.suppress(ValueError):  # LinAlgError is one.
        P: Array = scipy.linalg.solve_continuous_are(F.T, L, W, weights)
        if abscissa(F - P @ L @ L.T) < 0:
            return P
    units = fill_units(1 / deviations(gram(L)), np.abs(F))
    F, L, W = F * units / units[:, None], L * units[:, None], rescale(W, units) + np.eye(len(F))
    P = scipy.linalg.solve_continuous_are(F.T, L, W, weights)
    return P * np.outer(units, units)


def _state_sizes(F: Array, W: Array, P: Array) -> Array:
    """For each state, the larger of its standard deviation and what enters it in unit time.

    The second is what a variance that cancels to zero is judged by.
    """
    sizes = np.maximum(deviations(P), deviations(W))
    for _ in range(len(F) - 1):
        sizes = np.maximum(sizes, (np.abs(F) * sizes).max(axis=1))
    return power_of_two(sizes)


def _lyapunov(F: Array, W: Array) -> Array:
    """The X with F X + X Fᵀ = W. SciPy's solver would warn of what the caller checks anyway."""
    T, U = scipy.linalg.schur(F)
    X, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, U.T @ W @ U, tranb="T")
    return np.asarray(U @ (X / scale) @ U.T)


def _residual(F: Array, W: Array, L: Array, P: Array) -> Array:
    # With a precise sensor P L cancels heavily. P J P would square that loss.
    return symmetrize(2 * F @ P + W) - gram(P @ L)
