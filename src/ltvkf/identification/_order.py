"""The choice of the number of states, from a rough fit of each order."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError
from ltvkf.identification._lpv_search import BlackBox, LikelihoodSearch, noiseless
from ltvkf.identification._lpv_simulation import limited_radius, linear_start, search_from, within
from ltvkf.identification._penalty import is_stable

# Orders are tried up to this, until this many in a row are no better than the best.
_HIGHEST_ORDER, _ORDERS_PAST_THE_BEST = 12, 2
# The fits get this many iterations. They stop sooner if a step would gain less than this
# log-likelihood, which is far less than a parameter costs.
_RANKING_ITERATIONS, _RANKING_TOLERANCE = 32, 0.1
# Simulations are ranked on this fraction of each record, which their fits do not see.
_HELD_OUT = 0.3
# A higher order must lower that error by its standard error, which this many blocks estimate, and
# by this fraction for each further state.
_BLOCKS, _LEAST_GAIN = 6, 0.02

#: The best order so far, and the criterion of each.
Ranking: TypeAlias = tuple[int, dict[int, float]]


def _first_guesses(problem: BlackBox) -> Iterator[tuple[int, LikelihoodSearch]]:
    """A screened search of each order that the data and the limits allow."""
    for n in range(1, _HIGHEST_ORDER + 1):
        try:
            problem.windows(n)
        except InputError:
            if n == 1:
                raise
            return
        search = LikelihoodSearch(problem)
        search.screen(n, problem.max_iterations // 4)
        yield n, search


def _by_likelihood(problem: BlackBox) -> Iterator[Ranking]:
    """The BIC of the orders so far."""
    criteria = {}
    for n, search in _first_guesses(problem):
        search.descend(problem.max_iterations)
        size = int(search.best.movable.sum())
        criteria[n] = 2 * search.best.best.cost + size * math.log(problem.observed)
        yield min(criteria, key=criteria.__getitem__), criteria
        if len(noiseless(search.best)) == problem.records[0].y.shape[1]:
            return


def _block_squares(errors: Array) -> Array:
    """Each block's part of the mean square error, for the outputs that were observed."""
    counts = (~np.isnan(errors)).sum(axis=0)
    if not counts.any():
        raise InputError(
            f'order="auto" ranks simulations on the last {_HELD_OUT:.0%} of each record, but y is '
            "missing there. Give the order, or cut those steps off."
        )
    sums = np.array([np.nansum(block**2, axis=0) for block in np.array_split(errors, _BLOCKS)])
    return np.asarray(sums[:, counts > 0] / counts[counts > 0])


def _rmse(squares: Array) -> float:
    """The geometric mean over the outputs."""
    return float(np.exp(np.log(squares.sum(axis=0)).mean() / 2))


def _is_better(new: Array, old: Array, states: int) -> bool:
    """Whether one run's error is lower than another's by more than chance would make it."""
    if _rmse(old) == np.inf:
        return _rmse(new) < np.inf
    shares = (new / new.sum(axis=0) - old / old.sum(axis=0)).mean(axis=1) / 2
    chance = float(shares.std(ddof=1) * np.sqrt(_BLOCKS))
    return _rmse(new) < _rmse(old) * math.exp(-max(chance, _LEAST_GAIN * states))


def _by_simulation(whole: BlackBox) -> Iterator[Ranking]:
    """For the orders so far, the RMSE of runs that go on into a part that was held out.

    On the data that were fitted, further states would follow slow disturbances and seem to help.
    """
    heads = [each.rows(0, math.ceil((1 - _HELD_OUT) * len(each.y))) for each in whole.records]
    problem, squares, best = replace(whole, records=heads), {}, 1
    for n, first in _first_guesses(problem):
        search, radius = (
            search_from(problem, first.models() + linear_start(problem, n)),
            limited_radius(problem),
        )
        tried = [search]
        if not is_stable(search.model().terms["A"][0], radius):
            tried.append(within(search, radius))
        runs = [each.continued(whole) for each in tried if each.best.cost < np.inf]
        squares[n] = min((_block_squares(each * whole.units.spread.y) for each in runs), key=_rmse)
        best = n if _is_better(squares[n], squares[best], n - best) else best
        yield best, {order: _rmse(each) for order, each in squares.items()}
        if search.exact:
            return


def choose_order(problem: BlackBox, simulated: bool) -> tuple[int, dict[str, Any]]:
    """The best order, and the fields of the result that show the choice."""
    most = min(problem.max_iterations, _RANKING_ITERATIONS)
    problem = replace(problem, tolerance=_RANKING_TOLERANCE, max_iterations=most)
    for best, criteria in (_by_simulation if simulated else _by_likelihood)(problem):
        if max(criteria) - best >= _ORDERS_PAST_THE_BEST:
            break
    singular = problem.singular_values(max(criteria))[:_HIGHEST_ORDER]
    return best, {"candidates": criteria, "singular_values": singular}
