"""The filter's results at steps that have a diffuse part."""

import numpy as np

from ltvkf._kernels.beliefs import clean_product
from ltvkf._kernels.diffuse.estimates import effect_of, joined
from ltvkf._kernels.diffuse.information import Posterior
from ltvkf._kernels.diffuse.rows import Followed, Whitened
from ltvkf._kernels.layout import History
from ltvkf._kernels.linalg import Array, diagonal
from ltvkf._kernels.scans import take


def log_likelihood(posterior: Posterior) -> Array:
    """What integrating δ out adds to `Whitened.log_densities`, over all the steps so far."""
    return -posterior.log_volume - posterior.squares / 2


def report(
    given: History, whitened: Whitened, followed: Followed, posteriors: Posterior
) -> tuple[History, Array]:
    """The results, and the degrees of freedom of each step's NIS.

    `given` took δ as 0, and `posteriors` are those before the first step and after each.
    """
    before, after = take(posteriors, np.s_[:, :-1]), take(posteriors, np.s_[:, 1:])
    columns, counts = followed.columns, whitened.counts
    predicted = effect_of(before, columns.predicted[:, :-1], diagonal(given.predicted_cov))
    filtered = effect_of(after, columns.filtered, diagonal(given.filtered_cov))
    outputs = effect_of(before, columns.outputs, diagonal(given.innovation_cov))
    innovations = joined(
        given.innovations, given.innovation_cov, outputs._replace(shift=-outputs.shift)
    )
    # The estimate of δ moves by (UᵀU)⁺ (Λ C X)ᵀ Λ times the innovation.
    weights = clean_product(followed.rows.rows[..., :-1], after.factor)
    gain = given.gain + filtered.factor @ (weights.mT @ whitened.whitener)

    degrees = counts - np.clip(after.rank - before.rank, 0, counts).astype(np.intp)
    nis = np.maximum(after.squares - before.squares, 0.0) * (degrees > 0)
    terms = whitened.log_densities + np.diff(log_likelihood(posteriors)) * (counts > 0)
    history = History(
        *joined(given.predicted_mean, given.predicted_cov, predicted),
        *joined(given.filtered_mean, given.filtered_cov, filtered),
        *innovations,
        gain,
        terms,
        nis,
    )
    return history, degrees
