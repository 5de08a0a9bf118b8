"""The choice of the number of states, from a rough fit of each order."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError
from ltvkf.identification._lpv_search import BlackBox, LikelihoodSearch, noiseless
from ltvkf.identification._lpv_simulation import limited_radius, search_from, within
from ltvkf.identification._penalty import is_stable

# Orders are tried up to this, until this many in a row are no better than the best.
_HIGHEST_ORDER, _ORDERS_PAST_THE_BEST = 12, 2
# The fits get this many iterations. They stop sooner if a step would gain less than this
# log-likelihood, which is far less than a parameter costs.
_RANKING_ITERATIONS, _RANKING_TOLERANCE = 32, 0.1
# Simulations are ranked on this fraction of each record, which their fits do not see.
_HELD_OUT = 0.3
# A further state must lower that error by this factor, which is about what chance does.
_PRICE_OF_A_STATE = 1.02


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


def _by_likelihood(problem: BlackBox) -> Iterator[dict[int, float]]:
    """The BIC of the orders so far."""
    criteria = {}
    for n, search in _first_guesses(problem):
        search.descend(problem.max_iterations)
        size = int(search.best.movable.sum())
        criteria[n] = 2 * search.best.best.cost + size * math.log(problem.observed)
        yield criteria
        if len(noiseless(search.best)) == problem.records[0].y.shape[1]:
            return


def _rmse(errors: Array, spread: Array) -> float:
    """The geometric mean over the outputs that were observed, in the user's units."""
    seen = ~np.isnan(errors).all(axis=0)
    squares = np.nanmean((errors * spread)[:, seen] ** 2, axis=0)
    return float(np.exp(np.log(squares).mean() / 2)) if seen.any() else np.inf


def _by_simulation(whole: BlackBox) -> Iterator[dict[int, float]]:
    """For the orders so far, the RMSE of runs that go on into the held-out part, with its price.

    On the data that were fitted, further states would follow slow disturbances and seem to help.
    """
    heads = [each.rows(0, math.ceil((1 - _HELD_OUT) * len(each.y))) for each in whole.records]
    problem, criteria = replace(whole, records=heads), {}
    for n, first in _first_guesses(problem):
        search, radius = search_from(problem, first.models()), limited_radius(problem)
        tried = [search]
        if not is_stable(search.model().terms["A"][0], radius):
            tried.append(within(search, radius))
        runs = [each.continued(whole) for each in tried if each.best.cost < np.inf]
        criteria[n] = min(_rmse(each, whole.units.spread.y) for each in runs) * _PRICE_OF_A_STATE**n
        yield criteria
        if search.exact:
            return


def choose_order(problem: BlackBox, simulated: bool) -> tuple[int, dict[str, Any]]:
    """The order with the least criterion, and the fields of the result that show the choice."""
    most = min(problem.max_iterations, _RANKING_ITERATIONS)
    problem = replace(problem, tolerance=_RANKING_TOLERANCE, max_iterations=most)
    for criteria in (_by_simulation if simulated else _by_likelihood)(problem):
        best = min(criteria, key=criteria.__getitem__)
        if max(criteria) - best >= _ORDERS_PAST_THE_BEST:
            break
    singular = problem.singular_values(max(criteria))[:_HIGHEST_ORDER]
    return best, {"candidates": criteria, "singular_values": singular}
