"""Errors followed through the loop: one with its V, or a whole frame for Lyapunov exponents."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_count
from ltvkf._core.linalg.scaling import balancing_units
from ltvkf._core.linalg.stacks import Array, Indices, congruence, diagonal, matvec, symmetrize
from ltvkf._core.run.estimates import short
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError
from ltvkf.lyapunov._dynamics import ErrorDynamics, check_dynamics
from ltvkf.lyapunov._loop import CLEAR_OF_ROUNDING, correction, is_diffuse, is_underflowing, metric

# Any float times 2 to this power is out of range, so larger powers need not be told apart.
_WIDEST_POWER = 5000

# A step has wiped a direction out if it leaves no more of it than the rounding of one product:
# this fraction of the terms, times the number of states.
_WIPED_OUT = 16 * EPS


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The mean error from one step on. Row j is step `start` + j.

    Attributes
    ----------
    predicted, filtered : (T − start, n)
        The solutions of (18) and (20). They underflow to 0, or overflow to inf, in the end.
    log_norm : (T − start,)
        The logarithm of the predicted error's length, which does neither.
    log_V, log_V_filtered : (T − start,) or None
        The logarithm of zᵀ P⁻¹ z, for each error with its own covariance: inf if z is outside the
        range of P, and NaN while P is diffuse or once it has underflowed. None without a P.
    start : int
    """

    predicted: Array
    filtered: Array
    log_norm: Array
    log_V: Array | None
    log_V_filtered: Array | None
    start: int

    @property
    def V(self) -> Array | None:
        """The Lyapunov function (36) of the predicted error."""
        return _exp(self.log_V)

    @property
    def V_filtered(self) -> Array | None:
        """That of the filtered error."""
        return _exp(self.log_V_filtered)

    def __repr__(self) -> str:
        first, last = self.log_norm[[0, -1]] / np.log(10)
        return (
            f"Trajectory(steps={len(self.log_norm)}, log10 of norm from {first:.4g} to {last:.4g})"
        )


def trajectory(dynamics: ErrorDynamics, z0: ArrayLike, *, start: int = 0) -> Trajectory:
    """Follow a predicted error z0, of shape (n,), from step `start` to the end of the record.

    This is the difference between two filters whose predictions differ by z0 at that step.

    Examples
    --------
    >>> from ltvkf import Model
    >>> from ltvkf.lyapunov import error_dynamics
    >>> dynamics = error_dynamics(Model(A=1, C=1, Q=0.5, R=1), P0=1, steps=3)
    >>> trajectory(dynamics, 4).V.round(6)
    array([16.,  4.,  1.])
    """
    steps, n, _ = check_dynamics(dynamics).gain.shape
    start, z = read_count("start", start, minimum=0), read_array("z0", z0)
    if start >= steps:
        raise InputError(f"start is {start}, but the record has only {steps} steps.")
    if z.size != n or max(z.shape, default=1) != n:
        raise InputError(f"z0 has shape {z.shape}, but the model needs ({n},).")
    gain = dynamics.gain[start:]
    with np.errstate(all="ignore"):
        errors, powers = _follow(dynamics.predictor[start:], z.ravel())
        kept = correction(gain, dynamics._C[start:])
        corrected, logs = matvec(kept.value, errors), np.log(2) * powers
        log_V = log_V_filtered = None
        if dynamics.cov is not None:
            cov, sizes = dynamics.cov[start:], np.abs(errors)
            terms = matvec(dynamics._loop_size[start:], sizes[:-1])
            sizes[1:] = np.ldexp(terms.T, -np.diff(powers)).T
            log_V = 2 * logs + _log_V(errors, cov, sizes)
            filtered_cov = congruence(kept.value, cov) + congruence(gain, dynamics._R[start:])
            log_V_filtered = 2 * logs + _log_V(corrected, filtered_cov, matvec(kept.size, sizes))
            log_V_filtered[is_diffuse(cov)] = np.nan
        shifts = np.clip(powers, -_WIDEST_POWER, _WIDEST_POWER)[:, None]
        log_norm = logs + np.log(np.linalg.norm(errors, axis=1))
        both = np.ldexp(errors, shifts), np.ldexp(corrected, shifts)
    return Trajectory(*both, log_norm, log_V, log_V_filtered, start)


def _follow(loop: Array, z: Array) -> tuple[Array, Indices]:
    """Each error as a vector of moderate size, and the power of two to multiply it by."""
    errors, powers = np.empty((len(loop) + 1, len(z))), np.empty(len(loop) + 1, dtype=np.intp)
    for k in range(len(errors)):
        if k:
            z = loop[k - 1] @ errors[k - 1]
        powers[k] = power = math.frexp(np.abs(z).max())[1]
        errors[k] = np.ldexp(z, -power)
    return errors, powers.cumsum()


def _log_V(errors: Array, cov: Array, sizes: Array) -> Array:
    """log V of each error. `sizes` are those of the terms that the errors were summed from."""
    white = metric(symmetrize(cov))
    V = (white.apply(errors) ** 2).sum(axis=1)
    hidden = CLEAR_OF_ROUNDING * white.floor * np.sqrt(V)[:, None]
    hidden += np.sqrt(EPS) * matvec(np.abs(white.rows), sizes)
    outside = (~white.kept & (np.abs(matvec(white.rows, errors)) > hidden)).any(axis=1)
    unknown = is_diffuse(cov) | np.logical_or.accumulate(is_underflowing(cov))
    return np.where(unknown, np.nan, np.where(outside, np.inf, np.log(V)))


def _exp(logs: Array | None) -> Array | None:
    with np.errstate(all="ignore"):
        return None if logs is None else np.exp(logs)


@dataclass(frozen=True, eq=False)
class Exponents:
    """How fast errors shrank or grew over a record. It is a measurement, and no bound.

    Attributes
    ----------
    values : (n,)
        The mean logarithm of the growth per step, largest first. −inf stands for a direction
        that some step wipes out, up to rounding.
    steps : int
        The number of transitions that were averaged.
    """

    values: Array
    steps: int

    @property
    def rate(self) -> float:
        """The factor per step on the slowest error."""
        return math.exp(self.values[0])

    @property
    def half_life(self) -> float:
        """The steps in which that error halves; inf if it does not shrink."""
        return float(math.log(0.5) / self.values[0]) if self.values[0] < 0 else math.inf

    def __repr__(self) -> str:
        shown = f"values={short(self.values)}" if len(self.values) <= 6 else f"n={len(self.values)}"
        return f"Exponents({shown}, rate={self.rate:.6g}, steps={self.steps})"


def exponents(dynamics: ErrorDynamics, *, skip: int | None = None) -> Exponents:
    """Measure the Lyapunov exponents of the predictor's loop, which are also the filter's.

    The product of the loop's matrices is never formed, so nothing underflows however long the
    record. For a constant loop they tend to the logarithms of its eigenvalues' moduli, with an
    error of the order of 1/T at worst.

    Parameters
    ----------
    dynamics : ErrorDynamics
    skip : int, optional
        The transitions to leave out of the average, while the filter and the frame settle. By
        default, the first tenth.

    Examples
    --------
    >>> from ltvkf import Model
    >>> from ltvkf.lyapunov import error_dynamics
    >>> round(exponents(error_dynamics(Model(A=2, C=1, Q=1, R=1), gain=0.95, steps=999)).rate, 9)
    0.1
    """
    moves, n, _ = check_dynamics(dynamics).predictor.shape
    skip = moves // 10 if skip is None else read_count("skip", skip, minimum=0)
    if skip >= moves:
        raise InputError(f"skip is {skip}, but the record has only {moves} transitions.")
    unit = _units(dynamics)
    loop, sizes = (M * unit / unit[:, None] for M in (dynamics.predictor, dynamics._loop_size))
    # A frame along the axes could lie in a null space or an invariant subspace. This one won't.
    rng = np.random.default_rng(0)
    frame, totals = np.linalg.qr(rng.normal(size=(n, n)))[0], np.zeros(n)
    factorize, expand = scipy.linalg.lapack.dgeqrf, scipy.linalg.lapack.dorgqr
    for k in range(moves):
        packed, reflections, *_ = factorize(loop[k] @ frame)
        growth = np.abs(packed.diagonal())
        alive = growth > n * _WIPED_OUT * (sizes[k] @ np.abs(frame)).max(axis=0)
        frame = expand(packed, reflections)[0]
        rank = len(alive) if alive.all() else int(alive.argmin())
        if k >= skip:
            totals[:rank] += np.log(growth[:rank])
            totals[rank:] = -np.inf
        elif rank < n:
            frame = np.linalg.qr(np.c_[frame[:, :rank], rng.normal(size=(n, n - rank))])[0]
    return Exponents(np.sort(totals)[::-1] / (moves - skip), moves - skip)


def _units(dynamics: ErrorDynamics) -> Array:
    """A typical size of each state. In these units, the frame's rounding is small for all."""
    if dynamics.cov is not None:
        variances = diagonal(dynamics.cov)
        usable = (variances > 0) & (variances < np.inf)
        if usable.any(axis=0).all():
            std: Array = np.sqrt(np.nanmedian(np.where(usable, variances, np.nan), axis=0))
            return std
    return balancing_units(dynamics._loop_size.max(axis=0))
