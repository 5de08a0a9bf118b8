"""What the routes of a proof hand to each other."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array

#: No rate is stated below this: the overshoot of a filter that is deadbeat grows as it falls.
FASTEST = 0.1
#: A rate closer to 1 than this is lost in the rounding of its own last digits.
SLOWEST = 1 - 1e-14
#: Where not every sequence is observable, priors are covered up to this many times the ceiling.
PRIOR_RANGE = 1e12


class Ceiling(NamedTuple):
    """From step `start` on, the predicted covariance is at most `matrix`, and `value` · I.

    `matrix` is in the family's own units; `value` and `largest_prior` are in the user's.
    """

    matrix: Array
    value: float
    start: int
    largest_prior: float = np.inf


class Decay(NamedTuple):
    """The envelope of the closed loop, which holds once a ceiling does, and from `start` on."""

    rate: float
    overshoot: float
    start: int = 0


def fastest(*decays: Decay | None) -> Decay | None:
    """The envelope with the best rate, among those that claim anything."""
    return min(
        (d for d in decays if d and d.rate < SLOWEST and np.isfinite(d.overshoot)), default=None
    )


def lowest(*ceilings: Ceiling | None) -> Ceiling | None:
    """The best ceiling. A later one must gain a hundredth over those before it."""
    best = None
    for each in ceilings:
        if each is None or not (np.isfinite(each.value) and np.isfinite(each.matrix).all()):
            continue
        if best is None or each.value < 0.99 * best.value:
            best = each
    return best
