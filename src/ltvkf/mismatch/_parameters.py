"""The worst error that a search finds over the ranges of a plant's physical parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_count
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.model.arguments import check_one_series
from ltvkf._core.report import Printed, Report
from ltvkf.errors import InputError, NoSolutionError
from ltvkf.mismatch._actual import ActualCovariance, StationaryAnalysis
from ltvkf.model import Model

# The best few of the first points are each climbed from, in case the highest is on a lesser peak.
_CLIMBS_FROM = 3
# A climb ends once its stride is below this fraction of each range. At a smooth peak, the error is
# then short of the top by about its square.
_LEAST_STRIDE = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(Printed):
    """The result of a search, which is not a proof: the true worst case may be worse.

    Attributes
    ----------
    worst : float
        The largest stationary mean squared error that was found; inf if it grows for ever.
    parameters : dict or (d,)
        Where it was found, in the form of `ranges`.
    worst_model : Model
        The plant with those parameters.
    error : ActualCovariance or None
        The filter's error on that plant; None if `worst` is inf.
    nominal : float
        The mean squared error if the design is right.
    evaluations : int
        How many plants were tried.
    """

    worst: float
    parameters: Any
    worst_model: Model
    error: ActualCovariance | None
    nominal: float
    evaluations: int

    def __repr__(self) -> str:
        return f"WorstCase(found by search: worst={self.worst:.6g}, nominal={self.nominal:.6g})"

    def _report(self) -> Report:
        named = self.parameters
        if not isinstance(named, dict):
            named = {f"p[{i}]": value for i, value in enumerate(named)}
        facts = [
            ("worst found", f"{self.worst:.6g}"),
            ("at", ", ".join(f"{name} = {value:.6g}" for name, value in named.items())),
            ("on the design", f"{self.nominal:.6g}"),
        ]
        note = f"A search of {self.evaluations:,} plants, not a proof: the worst case may be worse."
        if self.error is None:
            note = "That plant is unstable, and its growth reaches the filter's error."
        return Report("Stationary mean squared error, by search", facts=facts, notes=[note])


def worst_case(
    build: Callable[..., Model],
    ranges: Mapping[str, ArrayLike] | ArrayLike,
    *,
    design: Model | None = None,
    gain: ArrayLike | None = None,
    input_cov: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    budget: int = 500,
) -> WorstCase:
    """Search the ranges of physical parameters for the plant on which a filter does worst.

    The filter is fixed, and its error on each plant is that of `stationary_covariance`, averaged
    over any period. The search tries the centre, the corners and points spread through the ranges,
    and climbs from the best of them. It is not a proof, and may miss a narrow peak.

    Parameters
    ----------
    build : callable
        From parameters to a constant or periodic `Model`. It is called only within the ranges.
    ranges : mapping from str to (low, high), or (d, 2)
        With a mapping, `build` gets keyword arguments, and otherwise one array of length d.
    design : Model, optional
        What the filter is designed on. By default, the plant at the centre of the ranges.
    gain, input_cov
        As in `stationary_covariance`.
    weights : (n,), optional
        The weight of each state's squared error.
    budget : int
        The most plants to try.

    Returns
    -------
    WorstCase

    Raises
    ------
    InputError
        If a range is empty, or a plant does not fit the design.
    NoSolutionError
        If the filter itself is unstable.

    Examples
    --------
    >>> found = worst_case(lambda noise: Model(A=2, C=1, Q=0, R=noise), {"noise": (0.5, 1.5)})
    >>> found.parameters, found
    ({'noise': 1.5}, WorstCase(found by search: worst=1.125, nominal=0.75))
    """
    if not callable(build):
        raise InputError(f"build must be a function that returns a Model, but is {build!r:.60}.")
    names, (low, high) = _read_ranges(ranges)
    free, budget = np.flatnonzero(high > low), read_count("budget", budget)

    def parameters_at(point: Array) -> Any:
        values = low.copy()
        values[free] = np.clip(low[free] * (1 - point) + high[free] * point, low[free], high[free])
        return values if names is None else dict(zip(names, values.tolist(), strict=True))

    def plant_at(point: Array) -> Model:
        given = parameters_at(point)
        return check_one_series(build(given) if names is None else build(**given), "build's result")

    design = plant_at(np.full(len(free), 0.5)) if design is None else design
    analysis = StationaryAnalysis(design, gain, input_cov)
    scale = _read_weights(weights, design.n_states)

    def mse(error: ActualCovariance) -> float:
        return float(np.mean((diagonal(error.filtered_cov) + error.filtered_bias**2) @ scale))

    def error_on(plant: Model) -> ActualCovariance | None:
        try:
            return analysis.error_on(plant)
        except (
            NoSolutionError
        ):  # The filter is stable, as `nominal` has shown, so the plant is not.
            return None

    def height(point: Array) -> float:
        error = error_on(plant_at(point))
        return np.inf if error is None else mse(error)

    nominal = mse(analysis.error_on(design))
    heights = _explore(height, len(free), budget)
    top = max(heights, key=heights.__getitem__)
    plant = plant_at(np.array(top))
    where = parameters_at(np.array(top))
    return WorstCase(heights[top], where, plant, error_on(plant), nominal, len(heights))


def _read_ranges(ranges: Any) -> tuple[list[str] | None, Array]:
    """The names, if there are any, and the rows of low and of high ends."""
    names = list(ranges) if isinstance(ranges, Mapping) else None
    if not all(isinstance(name, str) for name in names or ()):
        raise InputError("The keys of ranges must be strings: the names of build's arguments.")
    for name, pair in ranges.items() if isinstance(ranges, Mapping) else ():
        if read_array(f"ranges[{name!r}]", pair).shape != (2,):
            raise InputError(
                f"ranges needs a pair (low, high) for each parameter, but {name!r} has "
                f"{pair!r:.60}. To hold one fixed, give its value twice."
            )
    ends = np.atleast_2d(read_array("ranges", ranges if names is None else list(ranges.values())))
    if ends.shape != (len(names or ends), 2) or not ends.size:
        raise InputError(f"ranges needs a pair (low, high) for each parameter, not {ranges!r:.60}.")
    for i in np.flatnonzero(ends[:, 0] > ends[:, 1]):
        label = i if names is None else repr(names[i])
        raise InputError(f"ranges[{label}] is {ends[i].tolist()}, but low must not exceed high.")
    return names, ends.T


def _read_weights(weights: object, n: int) -> Array:
    scale = read_array("weights", 1.0 if weights is None else weights)
    if scale.shape not in ((), (n,)) or (scale < 0).any():
        raise InputError(f"weights must be {n} numbers of at least 0, but is {weights!r:.60}.")
    return np.broadcast_to(scale, n)


def _explore(
    height: Callable[[Array], float], d: int, budget: int
) -> dict[tuple[float, ...], float]:
    """The heights of up to `budget` points of the unit cube, chosen to find the highest."""
    heights: dict[tuple[float, ...], float] = {}
    left = budget

    def visit(point: Array) -> float:
        nonlocal left
        key = tuple(point.tolist())
        if key not in heights and left:
            heights[key] = height(point)
            left = 0 if heights[key] == np.inf else left - 1
        return heights.get(key, -np.inf)

    visit(np.full(d, 0.5))
    if not d:
        return heights
    # A quarter of the budget goes to corners at most, and a quarter to the inside.
    spread = scipy.stats.qmc.Halton(d, seed=0).random(budget // 4)
    corners = itertools.product((0.0, 1.0), repeat=d) if 2**d <= len(spread) else np.rint(spread)
    for point in itertools.chain(corners, spread):
        visit(np.array(point))
    for start in sorted(heights, key=heights.__getitem__, reverse=True)[:_CLIMBS_FROM]:
        # A compass search needs no derivative, and its first strides reach the faces.
        point, stride = np.array(start), 1.0
        while left and stride >= _LEAST_STRIDE:
            before = point
            for axis, sign in itertools.product(range(d), (1, -1)):
                trial = np.clip(point + sign * stride * (np.arange(d) == axis), 0.0, 1.0)
                point = trial if visit(trial) > visit(point) else point
            stride /= 4 if point is before else 1
    return heights
