"""The decrease (51) of the Lyapunov function, at each step and for every error at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.inputs.covariance import are_covariances
from ltvkf._core.linalg.stacks import Array, Indices, Mask, congruence, symmetrize, unit_direction
from ltvkf._core.linalg.whitening import Whitening, whiten
from ltvkf._core.model.model import Model
from ltvkf._core.scan.scans import take
from ltvkf.lyapunov._dynamics import ErrorDynamics, check_dynamics, cov_of, error_dynamics
from ltvkf.lyapunov._loop import (
    ROUNDINGS,
    UNDERFLOW,
    condition,
    covariance_form_loss,
    is_diffuse,
    is_underflowing,
    metric,
    top_eigenvalue,
)

# Where rounding can move the margin by more than this, a margin near zero shows nothing.
_LARGEST_ROUNDING = 1e-3
# An error leaves a singular covariance's range if it does so by this many times the rounding.
_CLEARLY = 4.0


@dataclass(frozen=True, eq=False)
class Decrease:
    """The inequality (51) along a record. Row k is about the move from step k to k + 1.

    Attributes
    ----------
    margin : (T − 1,)
        The least, over all errors z, of (V[k] − V[k+1] − zᵀ Cᵀ Σ⁻¹ C z) / V[k]. It is −inf if
        P[k] or P[k+1] is no covariance, or if z can reach a direction that P[k+1] calls exact.
        It is NaN while P is diffuse.
    tolerance : (T − 1,)
        How far below zero the margin must be to count as a violation.
    contraction : (T − 1,)
        The largest V[k+1] / V[k].
    violations, increases, undecided : array of int
        The steps at which (51) fails, at which V can even grow, and at which rounding or
        underflow hides the answer.
    start : int
        The first step after a diffuse start. Earlier ones have no V, and are not judged.
    witness : (n,) or None
        A unit error for which the first violation happens.
    reason : str
        Why it does not hold; empty if it does.
    """

    margin: Array
    tolerance: Array
    contraction: Array
    violations: Indices
    increases: Indices
    undecided: Indices
    start: int
    witness: Array | None
    reason: str

    @property
    def holds(self) -> bool:
        """Whether (51) is shown at every step from `start` on."""
        return not self.reason

    @property
    def first_violation(self) -> int | None:
        """The first step at which (51) fails."""
        return int(self.violations[0]) if len(self.violations) else None

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return (
            f"Decrease(holds={self.holds}, first_violation={self.first_violation}, "
            f"least_margin={np.fmin.reduce(self.margin):.3g}, undecided={len(self.undecided)})"
        )


def decrease(dynamics: ErrorDynamics, *, tolerance: float = 1e-8) -> Decrease:
    """Check (51) in matrix form at each step, with Ā the predictor's loop and Σ = C P Cᵀ + R::

        Āᵀ P[k+1]⁻¹ Ā + Cᵀ Σ⁻¹ C  ≤  P[k]⁻¹

    The Kalman filter always satisfies it, with a margin of zero where Q is singular and A is not.
    Where P is singular, it is checked for the errors that P allows. No verdict depends on units.

    Parameters
    ----------
    dynamics : ErrorDynamics
        It must have a covariance.
    tolerance : float
        A shortfall to forgive, beyond what rounding can cause in a sound filter. Raise it for a
        log that was printed to few digits.

    Examples
    --------
    >>> decrease(error_dynamics(Model(A=0, C=1, Q=1, R=1), P0=1, steps=9))
    Decrease(holds=True, first_violation=None, least_margin=0.5, undecided=0)
    """
    cov = cov_of(check_dynamics(dynamics))
    forgiven = read_number("tolerance", tolerance, 0.0, 1.0)
    with np.errstate(all="ignore"):
        return _judge(dynamics, cov, forgiven)


def audit(
    model: Model,
    gain: ArrayLike,
    cov: ArrayLike | None = None,
    *,
    P0: ArrayLike | None = None,
    steps: int | None = None,
    observed: ArrayLike | None = None,
    tolerance: float = 1e-8,
) -> Decrease:
    """Check (51) for filter gains and predicted covariances of your own.

    This is `decrease` of `error_dynamics`, whose arguments it takes.

    Examples
    --------
    >>> audit(Model(A=1, C=1, Q=0.5, R=1), gain=[0.5, 0.5, 0.1, 0.5], cov=1).first_violation
    2
    """
    dynamics = error_dynamics(model, gain=gain, cov=cov, P0=P0, steps=steps, observed=observed)
    return decrease(dynamics, tolerance=tolerance)


def _judge(dynamics: ErrorDynamics, given: Array, forgiven: float) -> Decrease:
    parts, loop, n = dynamics._parts, dynamics.predictor, given.shape[-1]
    diffuse = is_diffuse(given)
    cov = np.where(diffuse[:, None, None], np.eye(n), given)
    valid = are_covariances(
        cov + UNDERFLOW * np.eye(n), max(1e-8, 100 * parts.log.precision, forgiven)
    )
    cov = symmetrize(np.where(valid[:, None, None], cov, np.eye(n)))
    white, faint = metric(cov), is_underflowing(cov)
    root, after, C = white.root[:-1], take(white, np.s_[1:]), parts.C[:-1]
    innovation_cov = congruence(C, cov[:-1]) + parts.R[:-1]
    outputs = whiten(innovation_cov, dynamics.observed[:-1])

    # In the coordinates z = root ξ, V[k] is |ξ|², and (51) says that the rest is at most that.
    moved, seen = after.inverse @ loop @ root, outputs.inverse @ C @ root
    spent = moved.mT @ moved + seen.mT @ seen
    contraction, largest = top_eigenvalue(moved.mT @ moved), top_eigenvalue(spent)
    reach = parts.size @ np.abs(root)
    conditions = condition(white, cov)
    amplified = conditions[:-1] + conditions[1:]
    amplified += square_sum(np.abs(outputs.inverse) @ np.abs(C) @ np.abs(root))
    amplified += square_sum(np.abs(after.inverse) @ parts.noise_size[:, :, None])
    amplified += condition(outputs, innovation_cov)
    unit = ROUNDINGS * parts.log.precision
    slip = unit * np.sqrt(square_sum(np.abs(after.inverse) @ reach))
    rounding = unit * amplified * np.maximum(largest, 1) + slip * (2 * np.sqrt(contraction) + slip)

    rounding[faint[:-1] | faint[1:]] = np.inf
    escapes = _escapes(after, loop @ root, reach, np.sqrt(unit))
    skipped = diffuse[:-1] | diffuse[1:]
    broken = ~(valid[:-1] & valid[1:]) | (escapes.any(axis=(1, 2)) & ~skipped)
    margin = np.where(broken, -np.inf, np.where(skipped, np.nan, 1 - largest))
    contraction = np.where(broken, np.inf, np.where(skipped, np.nan, contraction))
    tolerance = forgiven + rounding + covariance_form_loss(slip, unit)
    violated = broken | (margin < -tolerance)
    shown = (margin > rounding) | ((margin >= -tolerance) & (rounding <= _LARGEST_ROUNDING))
    start = int(diffuse.argmin()) if not diffuse.all() else len(diffuse)
    violations = np.flatnonzero(violated)
    undecided = np.flatnonzero(~violated & ~shown & (np.arange(len(margin)) >= start))

    witness, reason = None, ""
    if len(violations) and not valid[(k := violations[0]) : k + 2].all():
        reason = f"cov[{k + valid[k]}] is not symmetric and positive semidefinite."
    elif len(violations):
        k = violations[0]
        escape = escapes[k].T @ escapes[k]
        worst = np.linalg.eigh(escape if broken[k] else spent[k])[1][:, -1]
        witness = unit_direction(root[k] @ worst)
        reason = f"From step {k} to {k + 1}, " + (
            "an error reaches a direction in which the covariance is zero."
            if broken[k]
            else f"V falls short of its decrease by {-margin[k]:.3g} of itself."
        )
    elif len(undecided):
        reason = f"Undecided at step {undecided[0]}: the numbers there have too few good digits."
    elif start >= len(margin):
        reason = "The covariance is diffuse throughout, so there is no V."
    increases = np.flatnonzero(broken | (contraction > 1 + tolerance))
    return Decrease(
        margin, tolerance, contraction, violations, increases, undecided, start, witness, reason
    )


def _escapes(after: Whitening, moved: Array, reach: Array, doubt: float) -> Array:
    """The rows of the next errors that its covariance says are zero, where they clearly are not."""
    left = after.rows @ moved
    hidden = after.floor + np.sqrt(UNDERFLOW) + doubt * (np.abs(after.rows) @ reach).sum(axis=-1)
    clear: Mask = ~after.kept & (np.abs(left).max(axis=-1) > _CLEARLY * hidden)
    return np.where(clear[..., None], left / hidden[..., None], 0.0)
