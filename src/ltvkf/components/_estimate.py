"""Maximum likelihood from several starts, which are taken from the data."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.run.engines import CHOOSER
from ltvkf._core.system.warn import Notice, collected_warnings, warn
from ltvkf.components._assembly import Assembly
from ltvkf.components._parts import Arima, Cycle, Regression
from ltvkf.errors import InputError, LtvkfError
from ltvkf.filtering import loglik
from ltvkf.identification import FitResult, fit

# Besides the usual sizes, starts have one variance larger or smaller by this factor.
_CONTRAST = 100.0
_MOST_SHAPES = 64
# The best start's variances then move by this factor, so many times at most.
_RATIO_STEP, _MOST_RATIO_STEPS = 8.0, 3
# A later search wins only by this much log-likelihood if it has not converged and an earlier has.
_CLEAR_GAIN = 1e-3
# By default no search is made from a start that is this much log-likelihood below a confirmed
# maximum. Rival maxima lie along flat ridges, so their starts are near. A cycle's peaks are not.
_HOPELESS = 15.0


def estimate(
    assembly: Assembly, y: Array, start: Array, fixed: Array, searches: int | None, **options: Any
) -> FitResult:
    """The best of several searches. `start` and `fixed` are NaN where they say nothing."""
    if not assembly.parameters:
        raise InputError("Nothing in these components is random. Add noise().")
    if np.isnan(y).all():
        raise InputError("y holds nothing to fit: every number is missing.")
    if np.isnan(fixed).any() and (seen := np.count_nonzero(~np.isnan(y))) <= assembly.n_diffuse:
        raise InputError(
            f"y has {seen} numbers, but the unknown start of these components takes "
            f"{assembly.n_diffuse}, which leaves none to estimate the parameters from."
        )
    limits = np.array([(each.low, each.high) for each in assembly.parameters])
    bounds = np.where(np.isnan(fixed)[:, None], limits, fixed[:, None])
    given = np.where(np.isnan(fixed), start, fixed)
    varies = any(isinstance(part, Cycle) for part in assembly.parts)
    P0 = assembly.prior if varies else assembly.prior(given)
    options |= {"bounds": bounds, "names": assembly.names}
    found: list[tuple[FitResult, list[Notice]]] = []
    failures: list[LtvkfError] = []

    def search(params: Array) -> None:
        try:
            with collected_warnings() as notices:
                found.append((fit(assembly.model, params, y, 0.0, P0, **options), notices))
        except LtvkfError as error:
            failures.append(error)
        found.sort(key=lambda each: -_merit(each[0]))

    with CHOOSER.search():
        count, engine = searches or _usual_searches(assembly), options["engine"]
        for score, params in _ranked_starts(assembly, y, given, count, engine)[:count]:
            best = found[0][0] if found else None
            if best and not (searches or varies) and score < best.loglik - _HOPELESS:
                break
            search(params)
        if not found:
            raise failures[0]
        for score, params in _without_weak_variances(assembly, y, found[0][0], fixed, engine):
            if score > found[0][0].loglik:
                search(params)
    for notice in found[0][1][:1]:
        warn(*notice)
    return found[0][0]


def _without_weak_variances(
    assembly: Assembly, y: Array, result: FitResult, fixed: Array, engine: Any
) -> Iterator[tuple[float, Array]]:
    """A variance that is within its error of zero may have a second, higher maximum there."""
    free = np.array([each.weight > 0 for each in assembly.parameters]) & np.isnan(fixed)
    for i in np.flatnonzero(free & (result.params < 2 * result.stderr) & result.holds):
        params = result.params.copy()
        params[i] = 0.0
        with collected_warnings(), np.errstate(all="ignore"):
            start = _rescaled(assembly, y, params, free, engine)
        yield start


def _merit(result: FitResult) -> float:
    return result.loglik + _CLEAR_GAIN * result.holds


def _usual_searches(assembly: Assembly) -> int:
    """More where the likelihood is known to have several maxima."""
    if any(isinstance(part, Cycle) for part in assembly.parts):
        return 4
    if any(isinstance(part, Arima) and all(part.orders[:2]) for part in assembly.parts):
        return 4
    return 1 if len(assembly.parameters) <= 3 else 2


def _ranked_starts(
    assembly: Assembly, y: Array, given: Array, wanted: int, engine: Any
) -> list[tuple[float, Array]]:
    """With their likelihoods, best first. Each of the `_shapes` keeps only its best variances."""
    if not np.isnan(given).any():
        return [(0.0, given)]
    weights = np.array([each.weight for each in assembly.parameters])
    variances, free = weights > 0, (weights > 0) & np.isnan(given)
    changes = np.diff(y[~np.isnan(y)])
    size = float(np.mean(changes**2)) if changes.any() else float(np.nanmax(np.abs(y))) ** 2 or 1.0
    if not math.isfinite(size):
        raise InputError("y is too large for float64 to hold its variance. Change its units.")
    if (intervals := assembly.timeline.intervals) is not None and intervals.any():
        weights = weights / float(intervals.mean()) ** _powers_of_time(assembly)
    contrasts = [np.ones(len(free))]
    if (count := free.sum()) > 1:
        factors, places = (
            (_CONTRAST, 1 / _CONTRAST),
            np.eye(len(free))[free][: count - (count == 2)],
        )
        contrasts += [factor**place for place in places for factor in factors]

    def scored(shape: Array, contrast: Array) -> tuple[float, Array]:
        params = size * weights * contrast
        params[~variances] = shape
        return _rescaled(assembly, y, np.where(np.isnan(given), params, given), free, engine)

    shapes = list(itertools.islice(_shapes(assembly, y), _MOST_SHAPES))
    with collected_warnings(), np.errstate(all="ignore"):
        if len(shapes) > 1:
            found = [max((scored(s, c) for c in contrasts), key=lambda f: f[0]) for s in shapes]
        else:
            found = [
                scored(shapes[0], contrast) for contrast in contrasts[: None if wanted > 1 else 1]
            ]
        found.sort(key=lambda each: -each[0])
        for i in np.flatnonzero(free)[:-1]:
            found[0] = _along_ratio(assembly, y, found[0], i, free, engine)
    return list({each[1].tobytes(): each for each in found}.values())


def _along_ratio(
    assembly: Assembly, y: Array, start: tuple[float, Array], i: int, free: Mask, engine: Any
) -> tuple[float, Array]:
    """Improve the ratio of one variance to the others, by a parabola in its logarithm.

    That takes a few likelihoods, and spares the search dearer steps with gradients.
    """
    tried = {0: start}

    def at(power: float) -> tuple[float, Array]:
        params = start[1].copy()
        params[i] *= _RATIO_STEP**power
        return _rescaled(assembly, y, params, free, engine)

    best = 0
    for _ in range(_MOST_RATIO_STEPS):
        tried |= {power: at(power) for power in (best - 1, best + 1) if power not in tried}
        below, here, above = (tried[best + step][0] for step in (-1, 0, 1))
        if here >= max(below, above):
            if -math.inf < (curvature := below - 2 * here + above) < 0:
                top = at(best + (below - above) / (2 * curvature))
                return max(top, tried[best], key=lambda each: each[0])
            break
        best += 1 if above > below else -1
    return tried[best]


def _powers_of_time(assembly: Assembly) -> Array:
    """How each variance adds up over an interval: not at all, as its length, or as the cube."""
    powers = np.zeros(len(assembly.names))
    for part, place in zip(assembly.parts, assembly.places, strict=True):
        powers[place] = part.size and not isinstance(part, Cycle)
        if getattr(part, "drifting_slope", False):
            powers[place.stop - 1] = 3
    return powers


def _rescaled(
    assembly: Assembly, y: Array, params: Array, free: Mask, engine: Any
) -> tuple[float, Array]:
    """The likelihood and the parameters, once the free variances have the best common factor.

    If all variances are multiplied by s, the log-likelihood is a constant less
    (count log s + squares / s) / 2. Data of zeros have no squares, so the difference gives them.
    """

    def at(values: Array, *records: Array) -> list[float]:
        model, P0 = assembly.model(values), assembly.prior(values)
        return [loglik(model, each, 0, P0, engine=engine) for each in records]

    count = np.count_nonzero(~np.isnan(y)) - assembly.n_diffuse
    try:
        first, most = at(params, y, 0 * y)
        if count <= 0 or not free.any() or not (squares := 2 * (most - first)) > 0:
            return first, params
        scaled = np.where(free, squares / count * params, params)
        if any(p.weight and params[i] and not free[i] for i, p in enumerate(assembly.parameters)):
            return max((first, params), (at(scaled, y)[0], scaled), key=lambda each: each[0])
        return most - count * (1 + math.log(squares / count)) / 2, scaled
    except LtvkfError:
        return -math.inf, params  # If no start is better, the search raises the error again.


def _shapes(assembly: Assembly, y: Array) -> Iterator[Array]:
    """Starts for all parameters that are not variances."""
    times = np.arange(float(len(y))) if assembly.timeline.on_grid else assembly.timeline.positions
    own = [
        list(part.shapes(_remainder(assembly, y, times), times))
        for part in assembly.parts
        if isinstance(part, Arima | Cycle)
    ]
    # Where there are too many combinations, a fixed sample stands for them.
    every = math.prod(map(len, own)) <= _MOST_SHAPES
    rng = np.random.default_rng(0)
    drawn = ([each[rng.integers(len(each))] for each in own] for _ in itertools.count())
    for chosen in itertools.product(*own) if every else drawn:
        yield np.concatenate([np.empty(0), *chosen])


def _remainder(assembly: Assembly, y: Array, times: Array) -> Array:
    """y less a rough fit of the level, seasons and regressors, by least squares."""
    columns, seen = [np.empty((len(y), 0))], ~np.isnan(y)
    span = 2 * times / (times[-1] or 1.0) - 1
    for other, block in zip(assembly.parts, assembly.blocks, strict=True):
        if isinstance(other, Regression):
            X = np.nan_to_num(assembly.loading[:, block])
            columns.append(X / np.where(X.any(axis=0), np.abs(X).max(axis=0), 1.0))
        elif other.kind in ("level", "trend"):
            degree = other.size - 1 + 3 * bool(other.parameters())
            columns.append(np.polynomial.legendre.legvander(span, degree))
        elif period := getattr(other, "period", 0) * (other.kind == "seasonal"):
            angles = 2 * np.pi / period * np.outer(times, np.arange(1, (other.size + 3) // 2))
            columns += [np.cos(angles), np.sin(angles)]
    design = np.hstack(columns)
    return np.asarray(y - design @ np.linalg.lstsq(design[seen], y[seen])[0])
