"""The decrease (51) of the Lyapunov function, at each step and for every error at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.inputs.covariance import allowance_for_epsilon, are_covariances
from ltvkf._core.linalg.stacks import (
    Array,
    Indices,
    Mask,
    congruence,
    gram,
    symmetrize,
    top_eigenvalue,
    unit_direction,
)
from ltvkf._core.linalg.whitening import Whitening, whiten
from ltvkf._core.model.model import Model
from ltvkf._core.report import Judged, Reasons
from ltvkf._core.scan.scans import take
from ltvkf.lyapunov._dynamics import ErrorDynamics, check_dynamics, cov_of, error_dynamics
from ltvkf.lyapunov._loop import (
    CLEAR_OF_ROUNDING,
    ROUNDINGS_PER_NUMBER,
    UNDERFLOW_ONSET,
    condition,
    covariance_form_loss,
    is_diffuse,
    is_underflowing,
    metric,
)

# A margin near zero counts as shown only if rounding leaves it three digits of V.
_LARGEST_MARGIN_ERROR = 1e-3
# The shortfall that is forgiven by default: half of float64's digits, as for a model's covariances.
_DEFAULT_SHORTFALL = 1e-8


@dataclass(frozen=True, eq=False)
class Decrease(Judged):
    """The inequality (51) along a record. Row k is about the move from step k to k + 1.

    Attributes
    ----------
    holds : bool
        Whether (51) is shown at every step from `start` on.
    reasons : tuple of str
        Why it does not hold; empty if it does.
    margin : (T − 1,)
        The least, over all errors z, of (V[k] − V[k+1] − zᵀ Cᵀ F⁻¹ C z) / V[k]. It is −inf if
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

    reasons = Reasons("reason")

    @property
    def holds(self) -> bool:
        """Whether (51) is shown at every step from `start` on."""
        return not self.reason

    @property
    def first_violation(self) -> int | None:
        """The first step at which (51) fails."""
        return int(self.violations[0]) if len(self.violations) else None

    def __repr__(self) -> str:
        return (
            f"Decrease(holds={self.holds}, first_violation={self.first_violation}, "
            f"least_margin={np.fmin.reduce(self.margin):.3g}, undecided={len(self.undecided)})"
        )


def decrease(dynamics: ErrorDynamics, *, tolerance: float = _DEFAULT_SHORTFALL) -> Decrease:
    """Check (51) in matrix form at each step, with Ā the predictor's loop and F = C P Cᵀ + R::

        Āᵀ P[k+1]⁻¹ Ā + Cᵀ F⁻¹ C  ≤  P[k]⁻¹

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
    tolerance: float = _DEFAULT_SHORTFALL,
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


class _WhitenedMoves(NamedTuple):
    """Each move in the coordinates z = root ξ, in which V[k] is |ξ|²."""

    root: Array
    #: The quadratic form of V[k+1] + zᵀ Cᵀ F⁻¹ C z. (51) says that it is at most I.
    spent: Array
    #: The largest eigenvalue of that form, and of V[k+1] alone.
    largest: Array
    contraction: Array
    #: An estimate of the rounding error of `largest`.
    error: Array
    #: What the audited filter may have lost besides, if it ran in covariance form.
    filter_loss: Array
    #: As from `_escapes`.
    escapes: Array


def _whitened_moves(dynamics: ErrorDynamics, cov: Array) -> _WhitenedMoves:
    white, loop, C = metric(cov), dynamics.predictor, dynamics._C[:-1]
    root, after = white.root[:-1], take(white, np.s_[1:])
    innovation_cov = congruence(C, cov[:-1]) + dynamics._R[:-1]
    outputs = whiten(innovation_cov, dynamics.observed[:-1])
    moved, seen = after.inverse @ loop @ root, outputs.inverse @ C @ root
    spent = moved.mT @ moved + seen.mT @ seen
    contraction, largest = top_eigenvalue(moved.mT @ moved), top_eigenvalue(spent)

    # Rounding is amplified by each whitening, and by cancellation in C P Cᵀ and in G Q Gᵀ. Every
    # term compares a state with its own variance, so none depends on units.
    roundoff = ROUNDINGS_PER_NUMBER * dynamics._precision
    conditions = condition(white, cov)
    amplified = conditions[:-1] + conditions[1:] + condition(outputs, innovation_cov)
    amplified += square_sum(np.abs(outputs.inverse) @ np.abs(C) @ np.abs(root))
    amplified += square_sum(np.abs(after.inverse) @ dynamics._noise_size[:, :, None])
    moved_size = dynamics._loop_size @ np.abs(root)
    loop_error = roundoff * np.sqrt(square_sum(np.abs(after.inverse) @ moved_size))
    error = roundoff * amplified * np.maximum(largest, 1)
    error += loop_error * (2 * np.sqrt(contraction) + loop_error)
    underflowing = is_underflowing(cov)
    error[underflowing[:-1] | underflowing[1:]] = np.inf
    loss = covariance_form_loss(loop_error, roundoff)
    escapes = _escapes(after, loop @ root, np.sqrt(roundoff) * moved_size)
    return _WhitenedMoves(root, spent, largest, contraction, error, loss, escapes)


def _escapes(after: Whitening, moved: Array, moved_error: Array) -> Array:
    """The parts of the next errors that lie outside the range of their covariance, `after`.

    Each row is one direction that the covariance calls exact, in units of what rounding can put
    there. It is zero unless it is clearly more than that.
    """
    residuals = after.rows @ moved
    hidden = after.floor + np.sqrt(UNDERFLOW_ONSET) + (np.abs(after.rows) @ moved_error).sum(-1)
    clear: Mask = ~after.kept & (np.abs(residuals).max(axis=-1) > CLEAR_OF_ROUNDING * hidden)
    return np.where(clear[..., None], residuals / hidden[..., None], 0.0)


def _judge(dynamics: ErrorDynamics, given: Array, forgiven: float) -> Decrease:
    identity, diffuse = np.eye(given.shape[-1]), is_diffuse(given)
    # A zero matrix stands in where there is no V. Unlike the identity, it is the same in all units.
    cov = np.where(diffuse[:, None, None], 0.0, given)
    allowance = max(allowance_for_epsilon(dynamics._precision), forgiven)
    valid = are_covariances(cov + UNDERFLOW_ONSET * identity, allowance)
    moves = _whitened_moves(dynamics, symmetrize(np.where(valid[:, None, None], cov, 0.0)))

    skipped = diffuse[:-1] | diffuse[1:]
    broken = ~(valid[:-1] & valid[1:]) | (moves.escapes.any(axis=(1, 2)) & ~skipped)
    margin = np.where(broken, -np.inf, np.where(skipped, np.nan, 1 - moves.largest))
    contraction = np.where(broken, np.inf, np.where(skipped, np.nan, moves.contraction))
    tolerance = forgiven + moves.error + moves.filter_loss
    violated = broken | (margin < -tolerance)
    accurate = moves.error <= _LARGEST_MARGIN_ERROR
    shown = (margin > moves.error) | ((margin >= -tolerance) & accurate)
    start = int(diffuse.argmin()) if not diffuse.all() else len(diffuse)
    violations = np.flatnonzero(violated)
    undecided = np.flatnonzero(~violated & ~shown & (np.arange(len(margin)) >= start))

    witness, reason = None, ""
    if len(violations) and not valid[(k := violations[0]) : k + 2].all():
        reason = f"cov[{k + valid[k]}] is not symmetric and positive semidefinite."
    elif len(violations):
        k = violations[0]
        form = gram(moves.escapes[k].T) if broken[k] else moves.spent[k]
        witness = unit_direction(moves.root[k] @ np.linalg.eigh(form)[1][:, -1])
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
        margin=margin,
        tolerance=tolerance,
        contraction=contraction,
        violations=violations,
        increases=increases,
        undecided=undecided,
        start=start,
        witness=witness,
        reason=reason,
    )
