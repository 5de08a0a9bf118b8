"""The certificate of a family."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.report import Alias, Report, format_rate
from ltvkf.stability._saved import Saved, claims_of, format_bound
from ltvkf.stability.families._counterexamples import FIRST_LOOK, Counterexample
from ltvkf.stability.families._family import StepFamily
from ltvkf.stability.families._prove import prove_ceilings, prove_rate


@dataclass(frozen=True, repr=False, eq=False)
class FamilyCertificate(Saved):
    """Whether a Kalman filter is stable under every sequence of modes or of scheduling values.

    If it `holds`, then for every such sequence and start ≤ k ≤ l, with Φ̄ the product of
    A (I − K C)::

        ‖Φ̄(l, k)‖₂ ≤ overshoot · rate^(l − k)        predicted covariance ≤ ceiling · I

    Otherwise the rate is 1, and the ceiling and overshoot are inf, but `variances` may still be
    finite. Every claim has passed `ltvkf.verify`'s exact check, and `save` writes its proof.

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
        A bound that the covariance falls below in the end, which is `ceiling`.
    variances : (n,)
        A ceiling on each state's predicted variance from `start` on; inf where none is proved.
    bounded : bool
        Whether all of those are finite.
    largest_prior : float
        The claims hold for P0 ≤ largest_prior · I. It is inf, and diffuse priors are covered,
        where every sequence is proved observable. Otherwise it is 1e12 times the ceiling, or
        down to 1e6 times where that brings `start` within 100 steps and 38 half-lives. A larger
        finite prior only starts later.
    counterexample : tuple of int, (period, n_p) array, or None
        One period of modes or of scheduling values. Repeated for ever, it gives a model that is
        not detectable or not stabilisable, up to a relative change of 1e-13 in its entries.
        That is confirmed in 60 digits.
    state_names : tuple of str, or None
        The model's.
    intervals : (float, float), or None
        The least and the largest time that a step takes, where that is known.
    settles : tuple of int
        The states that no process noise reaches and that do not decay by themselves.
    proof : str or None
        The text that `save` writes; None if nothing is claimed.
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
    variances: Array = field(default_factory=lambda: frozen(np.zeros(0)))
    state_names: tuple[str, ...] | None = None
    intervals: tuple[float, float] | None = None
    settles: tuple[int, ...] = ()
    proof: str | None = None

    @property
    def holds(self) -> bool:
        """Whether the outcome is "proved"."""
        return self.outcome == "proved"

    certified = Alias[bool]("holds")

    @property
    def priors(self) -> str:
        """The priors that the numbers hold for, in words."""
        if math.isinf(self.largest_prior):
            return "every prior"
        return f"every prior up to {format_bound(self.largest_prior, 3, lower=True)}"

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

    def _steps(self, count: float) -> str:
        seconds = f", at most {count * self.intervals[1]:.4g} s" if self.intervals else ""
        return f"{count:.{4 if count % 1 else 15}g} steps{seconds}"

    def _report(self) -> Report:
        rows = [("why", why) for why in self.reasons]
        if self.holds:
            since = f"from step {self.start} on"
            factor = format_bound(self.overshoot, 3)
            decay = f"at most {factor} * {format_rate(self.rate)}^steps, {since}"
            rows += [
                ("half-life", self._steps(self.half_life)),
                ("error decay", decay),
                ("covariance", f"at most {format_bound(self.ceiling)}, {since}"),
            ]
        if self.eventual_ceiling < self.ceiling:
            rows.append(("in the end", f"covariance at most {self.eventual_ceiling:.4g}"))
        if self.proof:
            rows.append(("start", f"after {self._steps(self.start)}, for {self.priors}"))
            rows += self._settling()
            rows.append(("checked", "exactly, in rational arithmetic"))
        if math.isfinite(self.largest_prior):
            note = "Not every sequence is proved observable, so a larger prior may start later."
            rows.append(("note", note))
        verdict = "Undecided" if self.outcome == "undecided" else "Counterexample"
        headline = f"Certified stable: {self.scope}, {self.priors}"
        return Report(headline if self.holds else f"{verdict}: {self.scope}", self._table(), rows)


def decide(
    blank: FamilyCertificate,
    family: StepFamily,
    search: Callable[[float], Counterexample | None],
    budget: float,
) -> FamilyCertificate:
    """Look for a proof and for a counterexample. `blank` is the undecided certificate to fill in.

    `search` looks for a counterexample with a given budget.
    """
    refusal = None
    if not (defeat := search(FIRST_LOOK * budget)):
        proof, refusal = prove_rate(family, budget)
        if proof:
            claims = claims_of(proof)
            # A state that lasts in one mode may decay in another, and the rate shows that it does.
            claims |= {"eventual_ceiling": claims["ceiling"], "settles": ()}
            return replace(blank, outcome="proved", reasons=(), **claims)
        defeat = search(budget)
    if proof := prove_ceilings(family).text:
        blank = replace(blank, **claims_of(proof))
    if defeat:
        of_modes = defeat.sequence.ndim == 1
        what = "modes" if of_modes else "intervals" if blank.intervals else "scheduling values"
        shown = np.array2string(defeat.sequence, separator=", ", threshold=40, precision=10)
        text = f"Repeat the {what} {' '.join(shown.split())} for ever. {defeat.reason}"
        sequence = tuple(defeat.sequence.tolist()) if of_modes else frozen(defeat.sequence)
        return replace(blank, outcome="counterexample", reasons=(text,), counterexample=sequence)
    missing = (
        "the covariance is bounded, but no rate below 1 was proved. Some sequence may hide a "
        "lasting mode from the process noise"
        if blank.bounded
        else "no ceiling on the covariance was proved. Some sequence may hide a lasting mode from "
        "the measurements"
    )
    text = (
        f"Undecided within a budget of {budget:g}: {missing}, or nearly so, but no repeating one "
        "was confirmed. A larger budget or a smaller family may decide it."
    )
    failed = (f"A proposed proof failed the exact check. {refusal}",) if refusal else ()
    return replace(blank, reasons=(*blank.reasons, text, *failed))


def undecided(
    scope: str, n: int, names: tuple[str, ...] | None, *reasons: str
) -> FamilyCertificate:
    """A certificate that claims nothing."""
    unknown = frozen(np.full(n, np.inf))
    return FamilyCertificate("undecided", reasons, scope, variances=unknown, state_names=names)
