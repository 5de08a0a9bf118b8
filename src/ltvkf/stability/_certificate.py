"""The certificate, and how it prints."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.report import Alias, Report, format_rate
from ltvkf.stability._assumptions import Boundedness, GramianCheck
from ltvkf.stability._saved import Saved, claims_of, format_bound

_PRIOR_MATTERS = (
    "A state that is not proved observable only decays from its prior, so its variance, and any "
    "gain that corrects it, grow with P0 without limit. The rate and the floor hold for every "
    "finite prior. Give a finite P0 for a finite ceiling and overshoot."
)


@dataclass(frozen=True, repr=False, eq=False)
class Certificate(Saved):
    """Whether a Kalman filter is stable, how fast it forgets, and how large its covariance gets.

    If it `holds`, then for start ≤ k ≤ l within `scope`, with Φ̄ the product of A (I − K C)::

        ‖Φ̄(l, k)‖₂ ≤ overshoot · rate^(l − k)        floor · I ≤ predicted covariance ≤ ceiling · I

    Otherwise the rate is 1, the floor 0, and the rest inf, but `variances` may still be finite.

    Attributes
    ----------
    holds : bool
        Whether the filter is certified stable.
    reasons : tuple of str
        What fails, at which steps and in which direction. Empty if it holds.
    scope : str
        "all time", or the steps that are covered.
    priors : str
        The priors that the numbers hold for: every one, unless a state is unobservable.
    rate, overshoot, start, floor, ceiling
        As above.
    peak : float or None
        With `P0`: a ceiling from step 0 on, for every prior up to `P0`.
    boundedness : Boundedness
        Assumption 1.
    observability, controllability : GramianCheck
        Assumptions 2 and 3. They hold α₁ and α₂, and β₁ and β₂, as `lower` and `upper`.
    rho2, rho3 : float
        The ceiling and the floor of the filtered covariance, from `start` on (Lemmas 1 and 2).
    closed_loop_alpha : float
        ᾱ₁ of Lemma 5: a lower bound on the closed loop's observability Gramian.
    rho4 : float
        The fraction of V that each window removes, by (62); 0 where Theorem 6 does not apply.
    steps : int or None
        The length of the record, if there is one.
    variances : (n,)
        A ceiling on each state's predicted variance from `start` on; inf where none is proved.
    bounded : bool
        Whether all of those are finite.
    settles : tuple of int
        The states that no process noise reaches and that do not decay by themselves.
    state_names : tuple of str, or None
        The model's.
    proof : str or None
        For all time: the text that `save` writes, which has passed the exact check. It has this
        rate and these ceilings, but may have a later start and a larger overshoot.
    unchecked : str
        Why there is no such proof, where there is none.
    """

    certified: bool
    reasons: tuple[str, ...]
    scope: str
    boundedness: Boundedness
    observability: GramianCheck
    controllability: GramianCheck
    priors: str = "every prior"
    rate: float = 1.0
    overshoot: float = math.inf
    start: int = 0
    floor: float = 0.0
    ceiling: float = math.inf
    peak: float | None = None
    rho2: float = math.inf
    rho3: float = 0.0
    closed_loop_alpha: float = 0.0
    rho4: float = 0.0
    steps: int | None = None
    variances: Array = field(default_factory=lambda: frozen(np.zeros(0)))
    settles: tuple[int, ...] = ()
    state_names: tuple[str, ...] | None = None
    proof: str | None = None
    unchecked: str = "the exact check is for constant and periodic models with nothing missing"

    holds = Alias[bool]("certified")

    @property
    def window(self) -> int:
        """The longer of the windows of Assumptions 2 and 3."""
        return max(self.observability.window, self.controllability.window)

    @property
    def half_life(self) -> float:
        """The number of steps in which the envelope halves."""
        return math.log(0.5) / math.log(self.rate) if self.rate < 1 else math.inf

    @property
    def rho1(self) -> float:
        """ρ₁ of Lemma 1, which is `ceiling`."""
        return self.ceiling

    @property
    def theorem_rate(self) -> float:
        """Theorem 6's rate for the error, (1 − ρ₄)^(1/2h). It often rounds to 1."""
        return float(0.5 ** (1 / self.theorem_half_life))

    @property
    def theorem_half_life(self) -> float:
        """The half-life at `theorem_rate`, computed without that rounding."""
        if not self.rho4:
            return math.inf
        return 2 * self.observability.window * math.log(0.5) / math.log1p(-self.rho4)

    def __repr__(self) -> str:
        if not self.holds:
            return f"Certificate(holds=False, scope={self.scope!r}, reasons={len(self.reasons)})"
        return (
            f"Certificate(holds=True, scope={self.scope!r}, rate={format_rate(self.rate)}, "
            f"overshoot={self.overshoot:.3g}, floor={self.floor:.3g}, ceiling={self.ceiling:.3g}"
            f"{', half-life longer than the record' if self._outlasts_record else ''})"
        )

    def _report(self) -> Report:
        return Report(self._headline(), self._table(), self._rows())

    def _unchecked(self) -> str:
        return f"it was not checked, because {self.unchecked.rstrip('.')}"

    def _changed(self, claims: dict[str, Any]) -> list[str]:
        proved = ("rate", "ceiling", "variances")
        return [k for k in proved if not np.all(getattr(self, k) >= claims[k])]

    def _checked(self) -> str:
        if self.proof is None:
            return f"in floating point only, because {self.unchecked}"
        claims = claims_of(self.proof)
        if (claims["start"], claims["overshoot"]) == (self.start, self.overshoot):
            return "exactly, in rational arithmetic"
        prior = claims["largest_prior"]
        priors = (
            f" for priors up to {format_bound(prior, 3, lower=True)}," if prior < math.inf else ""
        )
        return (
            f"the rate and ceilings exactly,{priors} from step {claims['start']} with an overshoot "
            f"of {format_bound(claims['overshoot'], 3)}. "
            "The other numbers rest on measured rounding"
        )

    def _headline(self) -> str:
        if not self.holds:
            return f"Not certified: {self.scope}"
        caveat = ", but the half-life is longer than the record" if self._outlasts_record else ""
        return f"Certified stable: {self.scope}, {self.priors}{caveat}"

    @property
    def _outlasts_record(self) -> bool:
        # A record of T steps spans T − 1 transitions.
        return self.steps is not None and self.half_life > self.steps - 1

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("why", reason) for reason in self.reasons]
        if self.holds:
            factor = format_bound(self.overshoot, 3) if self.overshoot < math.inf else "c(P0)"
            decay = f"{factor} * {format_rate(self.rate)}^steps"
            half_life = f"{self.half_life:.4g} steps"
            floor, ceiling = format_bound(self.floor, lower=True), format_bound(self.ceiling)
            if self._outlasts_record:
                half_life += (
                    f": errors are not shown to halve within the {self.steps} of the record"
                )
            rows += [
                ("half-life", half_life),
                ("error decay", f"at most {decay}, from step {self.start} on"),
                ("covariance", f"between {floor} and {ceiling}, from that step"),
            ]
            if self.peak is not None:
                rows.append(("from P0", f"covariance at most {self.peak:.4g}, from step 0 on"))
            if math.isinf(self.ceiling):
                rows.append(("note", _PRIOR_MATTERS))
        if np.isfinite(self.variances).any():
            rows.append(("variances", f"as above from step {self.start} on, for {self.priors}"))
        if self.holds or np.isfinite(self.variances).any():
            rows += [*self._settling(), ("checked", self._checked())]
        return rows

    def details(self) -> str:
        """The printed report, with the conditions and constants of the paper's Theorem 6 too."""
        report = self._report()
        return report._replace(facts=[*report.facts, *self._conditions()]).text()

    def _conditions(self) -> list[tuple[str, str]]:
        limits = self.boundedness
        constants = (
            f"a {limits.a:.3g}, c {limits.c:.3g}, q {limits.q:.3g}, "
            f"r {limits.r_lower:.3g} to {limits.r_upper:.3g}"
        )
        rows = [
            ("bounded", f"{'yes' if limits.holds else 'no'}: {constants}"),
            ("observable", _gramian_row(self.observability, "alpha")),
            ("controllable", _gramian_row(self.controllability, "beta")),
        ]
        if self.rho4:
            rhos = (self.rho1, self.rho2, self.rho3, self.rho4)
            named = ", ".join(f"rho{i} {rho:.3g}" for i, rho in enumerate(rhos, 1))
            rows.append(("Theorem 6", f"half-life {self.theorem_half_life:.3g} steps: {named}"))
        return rows


def _gramian_row(check: GramianCheck, letter: str) -> str:
    if not check.holds:
        return f"no, with a window of {check.window}"
    return f"yes, with a window of {check.window}: {letter} {check.lower:.3g} to {check.upper:.3g}"
