"""Taking a block's rows into the information about δ, and the filter's results on the way."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import clean_product
from ltvkf._core.kalman.diffuse.estimates import effect_of, joined
from ltvkf._core.kalman.diffuse.information import Posterior, after_all, after_each, solve
from ltvkf._core.kalman.diffuse.rows import Followed
from ltvkf._core.kalman.records import History, Information
from ltvkf._core.linalg.stacks import Array, Indices, diagonal
from ltvkf._core.scan.scans import take


class Absorbed(NamedTuple):
    """What is known of δ after a block."""

    information: Information
    posterior: Posterior
    #: The block's share of each series' log-likelihood.
    loglik: Array
    #: If they were asked for: the results of each step, and the degrees of freedom of its NIS.
    results: History | None
    degrees: Indices


def absorb(given: History, followed: Followed, *, each_step: bool) -> Absorbed:
    """`given` holds the results of the filter that took δ as 0."""
    before = followed.part.information
    if each_step:
        stack = after_each(before, followed.rows)
        posteriors, last = solve(stack), np.s_[:, -1]
        results, degrees = _results(given, followed, posteriors)
        loglik = results.loglik_terms.sum(axis=1)
        return Absorbed(take(stack, last), take(posteriors, last), loglik, results, degrees)
    information = after_all(before, followed.rows)
    posterior = solve(information)
    loglik = followed.log_densities.sum(axis=1) + _integrated(posterior)
    if before.triangle.any():
        loglik -= _integrated(solve(before))
    return Absorbed(information, posterior, loglik, None, followed.counts)


def _integrated(posterior: Posterior) -> Array:
    """What integrating δ out adds to `Followed.log_densities`, over all the steps so far."""
    return -posterior.log_volume - posterior.squares / 2


def _results(given: History, followed: Followed, posteriors: Posterior) -> tuple[History, Indices]:
    before, after = take(posteriors, np.s_[:, :-1]), take(posteriors, np.s_[:, 1:])
    columns, counts = followed.columns, followed.counts
    predicted = effect_of(before, columns.predicted[:, :-1], diagonal(given.predicted_cov))
    filtered = effect_of(after, columns.filtered, diagonal(given.filtered_cov))
    outputs = effect_of(before, -columns.outputs, diagonal(given.innovation_cov))
    # The estimate of δ moves by (UᵀU)⁺ (Λ C X)ᵀ Λ times the innovation.
    weights = clean_product(followed.rows.rows[..., :-1], after.factor)
    gain = given.gain + filtered.factor @ (weights.mT @ followed.whitener)

    # An output that raises the rank is fitted exactly, and so has nothing to test.
    degrees = counts - np.clip(after.rank - before.rank, 0, counts).astype(np.intp)
    history = History(
        *joined(given.predicted_mean, given.predicted_cov, predicted),
        *joined(given.filtered_mean, given.filtered_cov, filtered),
        *joined(given.innovations, given.innovation_cov, outputs),
        gain,
        followed.log_densities + np.diff(_integrated(posteriors)) * (counts > 0),
        np.maximum(after.squares - before.squares, 0.0) * (degrees > 0),
    )
    return history, degrees
