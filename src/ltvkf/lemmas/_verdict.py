"""A lemma's verdict, with its hypotheses kept apart from its conclusions."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ltvkf._core.bounds.enclosure import Enclosure
from ltvkf._core.linalg.stacks import Array
from ltvkf.lemmas._arguments import read_symmetric
from ltvkf.lemmas._order import Comparison, Relation, equal, positive


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a lemma says of given matrices. Its truth value is `holds`.

    The conclusions are evaluated even where a hypothesis is unmet, to show what then breaks.
    `left`, `right`, `margin` and `witness` are those of the first refuted conclusion, or else of
    the first.

    Attributes
    ----------
    lemma : str
        Where the lemma is stated.
    hypotheses, conclusions : tuple of Comparison
    equivalence : bool
        Whether the lemma says that its two conclusions are both true or both false.
    """

    lemma: str
    hypotheses: tuple[Comparison, ...]
    conclusions: tuple[Comparison, ...]
    equivalence: bool = False

    @property
    def unmet(self) -> tuple[Comparison, ...]:
        """The hypotheses that do not hold, each with its own margin and witness."""
        return tuple(each for each in self.hypotheses if not each.holds)

    @property
    def conclusion_holds(self) -> bool | None:
        """Whether the conclusion is true, hypotheses aside; None if float64 cannot tell."""
        holds = [each.holds for each in self.conclusions]
        refuted = [each.refuted for each in self.conclusions]
        if all(holds):
            return True
        if not self.equivalence:
            return False if any(refuted) else None
        if any(refuted) and any(each.margin > each.tolerance for each in self.conclusions):
            return False
        # A strict claim that is an equality up to rounding is false too.
        false = [each.refuted or (each.tight and not each.holds) for each in self.conclusions]
        return True if all(false) else None

    @property
    def status(self) -> Literal["holds", "hypothesis unmet", "conclusion fails", "undecided"]:
        """The verdict in words. An unmet hypothesis comes first."""
        if self.unmet:
            return "hypothesis unmet"
        if self.conclusion_holds is None:
            return "undecided"
        return "holds" if self.conclusion_holds else "conclusion fails"

    @property
    def holds(self) -> bool:
        """Whether the hypotheses are met and the conclusion is true."""
        return self.status == "holds"

    @property
    def _main(self) -> Comparison:
        return next((each for each in self.conclusions if each.refuted), self.conclusions[0])

    @property
    def left(self) -> Any:
        """The smaller side."""
        return self._main.left

    @property
    def right(self) -> Any:
        """The larger side."""
        return self._main.right

    @property
    def margin(self) -> float:
        """By how much the right exceeds the left, relative to their size."""
        return self._main.margin

    @property
    def witness(self) -> Array | None:
        """The direction in which a matrix inequality is weakest, or false."""
        return self._main.witness

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return f"Verdict({self.lemma}: {self.status}, margin={self.margin:.3g})"

    def __str__(self) -> str:
        lines = [f"{self.lemma}: {self.status}"]
        for kind, claims in (("given", self.hypotheses), ("then", self.conclusions)):
            for index, each in enumerate(claims):
                label = "iff" if kind == "then" and index and self.equivalence else kind
                answer = (
                    "yes" if each.holds else "no" if each.refuted or each.tight else "not shown"
                )
                margin = "" if np.isnan(each.margin) else f", margin {each.margin:.3g}"
                lines.append(f"  {label:<6}{each.claim}: {answer}{margin}")
        return "\n".join(lines)


def slack(size: int) -> float:
    """The factor on a conclusion's tolerance which covers hypotheses met only within theirs."""
    return 4.0 * size


def assume(
    given: list[Comparison],
    name: str,
    value: object,
    sign: Relation | None,
    size: int | None = None,
) -> Enclosure:
    """Read a matrix, and add to `given` that it is symmetric and has this sign."""
    M, whole, terms, allowed = read_symmetric(name, value, size)
    if len(M) > 1:
        given.append(equal(f"{name} is symmetric", whole, whole.T, allowed, terms))
    if sign is not None:
        given.append(positive(name, M, sign))
    return M
