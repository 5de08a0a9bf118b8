"""Theorems I and II: the homogeneous system (17) of the classical fixed-lag smoother grows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.continuous.integrators import read_integration
from ltvkf._core.continuous.times import read_times
from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.linalg.definite import INVERTIBLE, is_nonsingular
from ltvkf._core.linalg.scaling import to_correlation
from ltvkf._core.linalg.stacks import Array, gram, matvec, symmetrize
from ltvkf._core.scan.scans import prefix_scan
from ltvkf.continuous._model import ContinuousModel, bind, read_initial_cov, without_signals
from ltvkf.continuous._record import closed_loop, efolds, run_filter, subdivide
from ltvkf.continuous._stationary import constant_rates, stationary_filter
from ltvkf.errors import InputError, NoSolutionError, NumericalError


@dataclass(frozen=True, repr=False, eq=False)
class StationaryInstability:
    """The system (17) of a constant model in its steady state.

    Attributes
    ----------
    matrix : (n, n)
        F + GQGᵀ Π⁻¹.
    eigenvalues : (n,)
        Its eigenvalues, the fastest first. They are minus those of the filter.
    growth_rate, slowest_rate : float
        The largest and the smallest of their real parts. Rounding errors grow as
        exp(growth_rate t), and every solution grows at least at `slowest_rate`.
    V_matrix, V_dot_matrix : (n, n)
        V = zᵀ V_matrix z, (18), and dV/dt = zᵀ V_dot_matrix z, (20).
    """

    matrix: Array
    eigenvalues: np.ndarray[Any, np.dtype[np.complex128]]
    growth_rate: float
    slowest_rate: float
    V_matrix: Array
    V_dot_matrix: Array

    def __repr__(self) -> str:
        return (
            f"StationaryInstability(growth_rate={self.growth_rate:.6g}, "
            f"slowest_rate={self.slowest_rate:.6g})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class HomogeneousSolution:
    """A solution of (17), and how fast all its solutions grow over the record.

    Attributes
    ----------
    times : (T,)
        The times, as numbers.
    matrix : (T, n, n)
        F + GQGᵀ P⁻¹.
    z : (T, n)
        The solution from z0.
    V, V_dot : (T,)
        zᵀP⁻¹z, (A.10), which never falls, and its derivative, (A.11).
    growth_rate, slowest_rate : float
        The largest and the smallest average rate of growth of √V from the first time to the
        last, over every z0. They do not depend on the units of the state.
    """

    times: Array
    matrix: Array
    z: Array
    V: Array
    V_dot: Array
    growth_rate: float
    slowest_rate: float

    def __repr__(self) -> str:
        return (
            f"HomogeneousSolution(times={len(self.times)}, growth_rate={self.growth_rate:.6g}, "
            f"slowest_rate={self.slowest_rate:.6g})"
        )


def stationary_instability(model: ContinuousModel) -> StationaryInstability:
    """Theorem I: dz/dt = (F + GQGᵀ Π⁻¹) z, with Π the filter's steady covariance, is unstable.

    Errors in the classical fixed-lag smoother (12) obey this equation, whatever the lag.

    Parameters
    ----------
    model : ContinuousModel
        With constant F, G, H, Q and R.

    Returns
    -------
    StationaryInstability

    Raises
    ------
    NoSolutionError
        If there is no steady state, or Π is singular. Assumption 1 rules out both.

    Examples
    --------
    >>> stationary_instability(ContinuousModel(F=-3, H=1, Q=16, R=1))
    StationaryInstability(growth_rate=5, slowest_rate=5)
    """
    rates, steady = constant_rates(model), stationary_filter(model)
    modes = np.linalg.eigvals(steady.closed_loop).astype(np.complex128)
    _, whiten = _factors(steady.cov[None], np.array([np.inf]))
    inverse = gram(whiten[0].T)
    matrix = rates.F + rates.W @ inverse
    # A variance that should be zero, but for rounding, leaves its stable mode in the matrix.
    if np.linalg.eigvals(matrix).real.min() < steady.decay_rate / 2:
        raise NoSolutionError(
            "(17) needs the inverse of the steady covariance, but that is singular: "
            "no noise drives one of the stable modes."
        )
    # By (19) the matrix is similar to minus the filter's, whose eigenvalues need no inverse.
    eigenvalues = np.sort(-modes)[::-1]
    return StationaryInstability(
        matrix=matrix,
        eigenvalues=eigenvalues,
        growth_rate=float(eigenvalues[0].real),
        slowest_rate=float(eigenvalues[-1].real),
        V_matrix=inverse,
        V_dot_matrix=symmetrize(inverse @ rates.W @ inverse) + rates.J,
    )


def homogeneous_solution(
    model: ContinuousModel,
    times: Any,
    P0: ArrayLike,
    z0: ArrayLike,
    *,
    unit: str | None = None,
    rtol: float = 1e-10,
    max_step: float | None = None,
    method: str = "auto",
) -> HomogeneousSolution:
    """Theorem II: solve dz/dt = (F + GQGᵀ P(t)⁻¹) z, with P from the Riccati equation.

    Along it V = zᵀP⁻¹z has the derivative zᵀ(HᵀR⁻¹H + P⁻¹GQGᵀP⁻¹)z, which is never negative.

    Parameters
    ----------
    model, times, unit, rtol, max_step, method
        As in `solve_riccati`.
    P0 : (n, n)
        The first covariance, positive definite.
    z0 : (n,)
        The first value: an error made in the classical smoother at `times[0]`.

    Returns
    -------
    HomogeneousSolution

    Raises
    ------
    NoSolutionError
        If P is singular at some time.
    NumericalError
        If V overflows, which takes about 350 / growth_rate.

    Examples
    --------
    >>> solution = homogeneous_solution(ContinuousModel(0, 1, 1, 1), [0, 1, 2], P0=1, z0=1)
    >>> solution.z.ravel()
    array([1.        , 2.71828183, 7.3890561 ])
    """
    grid, how = read_times(times, unit), read_integration(rtol, max_step, method)
    span = float(grid.lengths.sum())
    if span == 0:
        raise InputError("times must span some time, but its first and last are the same.")
    dynamics = bind(model, grid.points[0]).only("FGQHR")
    n, start = dynamics.n, read_array("z0", z0)
    if start.shape not in ((), (n,), (n, 1), (1, n)):
        raise InputError(f"z0 has shape {start.shape}, but the model needs ({n},).")
    # Each piece is short enough for its transition matrix to be inverted.
    pieces, edges, _ = subdivide(grid.intervals, efolds(dynamics, grid.intervals))
    signals = without_signals(dynamics, len(grid.lengths))
    filtered = run_filter(signals, pieces, np.zeros(n), read_initial_cov(P0, dynamics), how)
    edges = filtered.edges[edges]
    stamps = np.r_[pieces.start, grid.points[-1]]
    stamps = np.interp(np.arange(len(filtered.estimates.W)), filtered.edges, stamps)
    L, whiten = _factors(filtered.estimates.W, stamps)
    rates = dynamics.rates(grid.points)
    with np.errstate(all="ignore"):
        # P⁻¹z obeys the filter's adjoint, so in these coordinates (17) is the inverse transpose
        # of the filter, which is a contraction.
        contractions = whiten[1:] @ closed_loop(filtered) @ L[:-1]
        growth = _running_products(np.asarray(np.linalg.inv(contractions)).mT)[edges]
        white = growth @ whiten[0] @ np.broadcast_to(start.ravel(), n)
        z, adjoint = matvec(L[edges], white), matvec(whiten[edges].mT, white)
        V = (white**2).sum(axis=1)
        V_dot = (z * matvec(rates.J, z) + adjoint * matvec(rates.W, adjoint)).sum(axis=1)
        finite = np.isfinite(V + V_dot + (growth**2).sum(axis=(1, 2)))
    if not finite.all():
        raise NumericalError(
            f"(17) has grown past float64 by t = {grid.points[finite.argmin()]:.12g}. "
            "Give a shorter stretch of time."
        )
    return HomogeneousSolution(
        times=grid.points,
        matrix=rates.F + rates.W @ gram(whiten[edges].mT),
        z=z,
        V=V,
        V_dot=V_dot,
        growth_rate=float(np.log(np.linalg.norm(growth[-1], 2))) / span,
        slowest_rate=-float(np.log(np.linalg.norm(_running_products(contractions)[-1], 2))) / span,
    )


def _factors(P: Array, times: Array) -> tuple[Array, Array]:
    """L with L Lᵀ = P, and its inverse."""
    singular = ~is_nonsingular(P, INVERTIBLE)
    if singular.any():
        raise NoSolutionError(
            f"(17) needs the inverse of P, but at t = {times[singular.argmax()]:.12g} P is "
            "singular, or too near to singular to invert."
        )
    scaled, spread = to_correlation(P)
    root = np.linalg.cholesky(scaled)
    return spread[:, :, None] * root, np.linalg.inv(root) / spread[:, None, :]


class _RunningProduct(NamedTuple):
    F: Array


def _running_products(steps: Array) -> Array:
    """I, steps[0], steps[1] steps[0], and so on."""
    factors = _RunningProduct(np.concatenate([np.eye(steps.shape[-1])[None], steps]))
    return prefix_scan(factors, lambda early, late: _RunningProduct(late.F @ early.F)).F
