"""The tightest bounds that can be proved on what errors in a model cost."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_count, read_number
from ltvkf._core.linalg.stacks import Array, spectral_radius
from ltvkf.errors import InputError, LimitError, NumericalError
from ltvkf.mismatch import _norms
from ltvkf.mismatch._design import FixedFilter, check_no_drift, read_filter, read_plant
from ltvkf.mismatch._lower import BestError
from ltvkf.mismatch._ranges import Ranges, is_unstable, least_stable, read_limits
from ltvkf.mismatch._result import MismatchBounds, explain_lower, explain_upper, write_notes
from ltvkf.mismatch._search import Maximum, maximize, work_per_box
from ltvkf.mismatch._upper import ErrorSystem, FilterError, filter_error, state_scale
from ltvkf.model import Model

_MOST_BOXES = 10**6
_MOST_STATES_AND_OUTPUTS = 500
# The default budget: this many boxes, or as many as take this many operations.
_DEFAULT_BOXES, _DEFAULT_WORK = 4000, 6e7
# The search for the best plant starts this fraction short of the least variances, because a plant
# without noise may have no stable filter.
_SHORT_OF_NO_NOISE = 1e-6
# An infinite error is put down to a plant of at least this spectral radius, and otherwise to
# overflow. The margin is for eigenvalues, which lose half their digits at a double pole.
_MAY_BE_UNSTABLE = 1 - 1e-6


@np.errstate(all="ignore")
def bounds(
    design: Model,
    *,
    dA: ArrayLike | None = None,
    dC: ArrayLike | None = None,
    dQ: ArrayLike | None = None,
    dR: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tolerance: float = 1e-3,
    budget: int | None = None,
) -> MismatchBounds:
    """Proved bounds on the stationary mean squared error, where the model is known only roughly.

    The true plant is constant, with |A_true − A| ≤ dA entry by entry, and so for C, Q and R.
    `upper` bounds the error of the design's filter on every such plant. `lower` bounds that of
    each plant's own optimal filter. Both allow for rounding.

    Parameters
    ----------
    design : Model
        Constant. G and S are taken to be right, and the input to be zero.
    dA, dC, dQ, dR : arrays shaped like A, C, Q and R, optional
        The largest absolute error of each entry. A scalar applies to every entry. For dQ and dR,
        a 1-D array is the diagonal alone.
    gain : (n, m), optional
        The filter gain K. By default, the design's stationary Kalman gain.
    weights : (n,), optional
        The weight of each state's squared error, for states in different units. By default, ones.
    tolerance : float
        Refining stops when a bound is within this fraction of a value that some model attains.
    budget : int, optional
        The most boxes to examine for each bound, up to a million. By default it is 4000, or less
        for a large problem. The bounds hold whatever the budget.

    Returns
    -------
    MismatchBounds
        With the worst and best models found, and how each bound was obtained.

    Raises
    ------
    InputError
        If the design varies, a range is not valid, or a state offset would bias the filter.
    NoSolutionError
        If the filter is not stable, or the design has no stationary Kalman gain.
    LimitError
        If `budget` is too large, or there are more than 500 states and outputs.

    Examples
    --------
    >>> design = Model(A=[[-1 / 3, 0], [0.1, -0.25]], G=[[1], [0]], C=[1, 0], Q=10, R=5)
    >>> result = bounds(design, dR=0.5)
    >>> round(result.lower, 3), round(result.upper, 3)
    (3.171, 3.644)
    >>> result.worst_model.R
    array([[5.5]])
    """
    plant = read_plant("design", design)
    n = len(plant.A)
    ranges = Ranges(plant, read_limits(plant, dA=dA, dC=dC, dQ=dQ, dR=dR))
    weight = _read_weights(weights, n)
    tolerance = read_number("tolerance", tolerance, 0, 1)
    _check_limits(design, budget)
    filter = read_filter(design, plant, gain)
    system = ErrorSystem.of(plant, filter, ranges.system_limit)
    check_no_drift(design, system.states)
    scale = state_scale(plant, filter, ranges.system_limit, ranges.noise_limit)
    error, optimum = filter_error(ranges, system, weight, scale), BestError(ranges, weight, scale)

    def search(objective: FilterError | BestError, starts: Array) -> Maximum:
        affordable = int(_DEFAULT_WORK / work_per_box(objective.size, len(objective.axes)))
        return maximize(objective, budget or min(_DEFAULT_BOXES, affordable), tolerance, starts)

    reaching, errors = np.ix_(system.states, system.states), ranges.system_limit.copy()
    radius, errors[reaching] = least_stable(plant.A[reaching], ranges.limits.A[reaching])
    corner = ranges.point(errors)
    worst = search(error, corner) if radius < 1 else Maximum(math.inf, math.inf, corner, 0, False)
    quiet = np.where(ranges.is_variance, (1 - _SHORT_OF_NO_NOISE) * ranges.low, 0.0)
    best = search(optimum, np.vstack([0 * quiet, quiet]))

    upper, lower = (worst.bound, ""), (-best.bound, "")
    if weights is None and not plant.correlated:
        above, below = _by_theorems(ranges, filter)
        upper = above if above[0] < upper[0] and worst.found < math.inf else upper
        lower = below if below[0] > lower[0] else lower

    worst_model = _model_at(design, ranges, worst.point)
    if worst.found == math.inf:
        radius = float(spectral_radius(worst_model.A[reaching]))
        if radius < _MAY_BE_UNSTABLE:
            raise NumericalError(
                "The filter's error overflows float64, or the filter is too close to unstable."
            )
    # The states that do not reach the error may be unstable without harm.
    others = np.setdiff1d(np.arange(n), system.states)
    rest = plant.A[np.ix_(others, others)]
    rest_may_grow = bool(spectral_radius(rest) >= 1)
    harmless = rest_may_grow and is_unstable(rest)
    growing = worst.found == math.inf and is_unstable(worst_model.A[reaching])
    stable = upper[0] < math.inf and not rest_may_grow
    unstable = True if harmless or growing else (False if stable else None)
    indefinite = ranges.indefinite_blocks()
    return MismatchBounds(
        upper=upper[0],
        lower=lower[0],
        nominal=error.nominal(),
        worst=worst.found,
        best=-best.found,
        worst_model=worst_model,
        best_model=_model_at(design, ranges, best.point),
        upper_method=explain_upper(ranges, worst, upper[1], radius if growing else None),
        lower_method=explain_lower(ranges, best, lower[1]),
        unstable=unstable,
        indefinite=any(indefinite.values()) or (None if indefinite else False),
        notes=write_notes(
            indefinite,
            harmless=harmless and upper[0] < math.inf,
            driven=design.B is not None and len(system.states) > 0,
            exhausted=worst.exhausted or best.exhausted,
        ),
    )


def _by_theorems(
    ranges: Ranges, filter: FixedFilter
) -> tuple[tuple[float, str], tuple[float, str]]:
    """The paper's upper and lower bounds, each with its name."""
    plant, limits = ranges.plant, ranges.limits
    above = _norms.upper_by_norms(plant, filter, limits)
    if ranges.is_noise.all():
        return (above, "Theorem 3"), (_norms.lower_for_noise(plant, limits), "Theorem 4")
    if not ranges.is_noise.any():
        return (above, "Theorem 5"), (_norms.lower_for_system(plant, limits), "Theorem 6")
    return (above, "the union of Theorems 3 and 5"), (0.0, "")


def _read_weights(weights: object, n: int) -> Array:
    if weights is None:
        return np.ones(n)
    array = np.atleast_1d(read_array("weights", weights))
    if array.shape != (n,):
        raise InputError(f"weights has shape {array.shape}, but it must be ({n},), one per state.")
    if (array < 0).any():
        i = int(array.argmin())
        raise InputError(f"weights[{i}] is {array[i]:g}, but a weight cannot be negative.")
    return array


def _check_limits(design: Model, budget: object) -> None:
    if budget is not None and read_count("budget", budget) > _MOST_BOXES:
        raise LimitError(f"budget is {budget}, but the limit is {_MOST_BOXES} boxes.")
    if (size := design.n_states + design.n_outputs) > _MOST_STATES_AND_OUTPUTS:
        raise LimitError(
            f"design has {size} states and outputs, but the limit is {_MOST_STATES_AND_OUTPUTS}."
        )


def _model_at(design: Model, ranges: Ranges, point: Array) -> Model:
    plant, (system, noise) = ranges.plant, ranges.errors(point)
    (n, g), V = plant.G.shape, plant.V + noise
    return design.replace(A=plant.A + system[:n], C=plant.C + system[n:], Q=V[:g, :g], R=V[g:, g:])
