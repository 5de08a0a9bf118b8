"""The ceilings and rates that the routes of a proof find, and the certificate made of them."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array
from ltvkf._core.report import Alias, Judged, Printed, Report, format_rate

# A rate closer to 1 than this is lost in the rounding of its own last digits.
_SLOWEST_RATE = 1 - 1e-14
#: Where not every sequence is observable, priors are covered up to this many times the ceiling.
PRIOR_RANGE = 1e12
# Ceilings from later routes start later too, which a gain of under 1% is not worth.
_WORTHWHILE_CEILING = 0.99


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
        (d for d in decays if d and d.rate < _SLOWEST_RATE and np.isfinite(d.overshoot)),
        default=None,
    )


def lowest(*ceilings: Ceiling | None) -> Ceiling | None:
    """The best ceiling. A later one must be clearly lower than those before it."""
    best = None
    for each in ceilings:
        if each is None or not (np.isfinite(each.value) and np.isfinite(each.matrix).all()):
            continue
        if best is None or each.value < _WORTHWHILE_CEILING * best.value:
            best = each
    return best


@dataclass(frozen=True, repr=False, eq=False)
class FamilyCertificate(Judged, Printed):
    """Whether a Kalman filter is stable under every sequence of modes or of scheduling values.

    If it `holds`, then for every such sequence and start ≤ k ≤ l, with Φ̄ the product of
    A (I − K C)::

        ‖Φ̄(l, k)‖₂ ≤ overshoot · rate^(l − k)        predicted covariance ≤ ceiling · I

    Otherwise the numbers claim nothing: the rate is 1, and the ceiling and overshoot are inf.

    Attributes
    ----------
    holds : bool
        Whether the outcome is "proved".
    outcome : {"proved", "counterexample", "undecided"}
    reasons : tuple of str
        What defeats the filter, or which part of the proof was not found. Empty if proved.
    scope : str
        The sequences that were examined.
    rate, overshoot, start, ceiling
        As above.
    eventual_ceiling : float
        A bound that the covariance falls below in the end. It is `ceiling`, except where
        `certify_lpv` finds a lower one that takes hundreds of steps to set in.
    largest_prior : float
        The claims hold for P0 ≤ largest_prior · I. It is inf, and diffuse priors are covered,
        where every sequence is proved observable. Otherwise it is at least 1e12 times the
        ceiling, and a larger finite prior only starts later.
    counterexample : tuple of int, (period, n_p) array, or None
        One period of modes or of scheduling values. Repeated for ever, it gives a model that is
        not detectable or not stabilisable, up to a relative change of 1e-13 in its entries.
        That is confirmed in 60 digits.
    """

    outcome: Literal["proved", "counterexample", "undecided"]
    reasons: tuple[str, ...]
    scope: str
    rate: float = 1.0
    overshoot: float = math.inf
    start: int = 0
    ceiling: float = math.inf
    eventual_ceiling: float = math.inf
    largest_prior: float = math.inf
    counterexample: tuple[int, ...] | Array | None = None

    @property
    def holds(self) -> bool:
        """Whether the outcome is "proved"."""
        return self.outcome == "proved"

    certified = Alias[bool]("holds")

    @property
    def priors(self) -> str:
        """The priors that the numbers hold for, in words."""
        limited = math.isfinite(self.largest_prior)
        return f"every prior up to {self.largest_prior:.3g}" if limited else "every prior"

    @property
    def half_life(self) -> float:
        """The number of steps in which the envelope halves."""
        return math.inf if self.rate >= 1 else -1 / math.log2(self.rate)

    def __repr__(self) -> str:
        numbers = (
            f", rate={format_rate(self.rate)}, overshoot={self.overshoot:.3g}, "
            f"ceiling={self.ceiling:.3g}, start={self.start}"
        )
        return f"FamilyCertificate(outcome={self.outcome!r}{numbers if self.holds else ''})"

    def _report(self) -> Report:
        if not self.holds:
            verdict = "Undecided" if self.outcome == "undecided" else "Counterexample"
            return Report(f"{verdict}: {self.scope}", facts=[("why", why) for why in self.reasons])
        since = f"from step {self.start} on"
        rows = [
            ("half-life", f"{self.half_life:.4g} steps"),
            (
                "error decay",
                f"at most {self.overshoot:.3g} * {format_rate(self.rate)}^steps, {since}",
            ),
            ("covariance", f"at most {self.ceiling:.4g}, {since}"),
        ]
        if self.eventual_ceiling < self.ceiling:
            rows.append(("in the end", f"covariance at most {self.eventual_ceiling:.4g}"))
        if math.isfinite(self.largest_prior):
            note = "Not every sequence is proved observable, so a larger prior may start later."
            rows.append(("note", note))
        return Report(f"Certified stable: {self.scope}, {self.priors}", facts=rows)


def proved(scope: str, ceiling: Ceiling, decay: Decay, delay: int = 0) -> FamilyCertificate:
    """The certificate of a ceiling and an envelope, whose steps are counted from `delay`."""
    return FamilyCertificate(
        "proved",
        (),
        scope,
        rate=decay.rate,
        overshoot=max(1.0, decay.overshoot),
        start=delay + max(ceiling.start, decay.start),
        ceiling=float(ceiling.value),
        eventual_ceiling=float(ceiling.value),
        largest_prior=float(ceiling.largest_prior),
    )


def defeated(scope: str, sequence: tuple[int, ...] | Array, reason: str) -> FamilyCertificate:
    """The certificate of a counterexample."""
    what = "modes" if isinstance(sequence, tuple) else "scheduling values"
    shown = np.array2string(np.asarray(sequence), separator=", ", threshold=40, precision=10)
    text = f"Repeat the {what} {' '.join(shown.split())} for ever. {reason}"
    return FamilyCertificate("counterexample", (text,), scope, counterexample=sequence)


def undecided(scope: str, ceiling: Ceiling | None, budget: float) -> FamilyCertificate:
    """The certificate of searches that found neither a proof nor a counterexample."""
    missing = (
        "no ceiling on the covariance was proved. Some sequence may hide a lasting mode from the "
        "measurements"
        if ceiling is None
        else "the covariance is bounded, but no rate below 1 was proved. Some sequence may hide "
        "a lasting mode from the process noise"
    )
    text = (
        f"Undecided within a budget of {budget:g}: {missing}, or nearly so, but no repeating one "
        "was confirmed. A larger budget or a smaller family may decide it."
    )
    return FamilyCertificate("undecided", (text,), scope)
