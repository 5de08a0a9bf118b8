"""The result of `bounds`, and the words that say how each bound was obtained."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from ltvkf._core.report import Judged, Printed, Report
from ltvkf.mismatch._ranges import Ranges
from ltvkf.mismatch._search import Maximum
from ltvkf.model import Model

# In percent. Bounds are printed to six digits, so a smaller gap would not show in them.
_LEAST_PRINTED_GAP = 1e-3

# A bound this close to a value that is attained is called exact. Rounding alone leaves about 1e-13,
# and a search stops at a gap of `tolerance`.
_EXACT_GAP = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class MismatchBounds(Judged, Printed):
    """What a filter can lose to errors in its model. `print` gives a report.

    Each figure is a stationary mean squared error of the filtered estimate. Over the ranges,
    this filter's largest is from `worst` to `upper`, and the optimal filter's least is from
    `lower` to `best`.

    Attributes
    ----------
    holds : bool
        Whether a finite `upper` is proved. It is also the result's truth value.
    reasons : tuple of str
        Why none is, and what else to know before relying on the bounds.
    upper : float
        Proved: this filter does no worse on any model in the ranges. It may be inf.
    lower : float
        Proved: no stable filter does better on any model in the ranges, even knowing that model.
    nominal : float
        This filter's error if the design is right.
    worst, worst_model : float, Model
        The largest error of this filter that was found, and the model that causes it.
    best, best_model : float, Model
        The least error of an optimal filter that was found, and its model.
    upper_method, lower_method : str
        How each bound was obtained, or why there is none.
    unstable : bool or None
        Whether the ranges hold an unstable plant; None if that was not settled.
    indefinite : bool or None
        Whether they hold an indefinite covariance; None if that was not settled. Such a matrix
        describes no plant, and the bounds cover the rest.
    """

    upper: float
    lower: float
    nominal: float
    worst: float
    best: float
    worst_model: Model
    best_model: Model
    upper_method: str
    lower_method: str
    unstable: bool | None
    indefinite: bool | None
    notes: tuple[str, ...]

    @property
    def holds(self) -> bool:
        """Whether a finite `upper` is proved."""
        return math.isfinite(self.upper)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why no finite `upper` is proved, and remarks on the bounds."""
        return self.notes if self.holds else (f"Upper bound: {self.upper_method}", *self.notes)

    def __repr__(self) -> str:
        return (
            f"MismatchBounds(lower={_outward(self.lower, ROUND_FLOOR)}, "
            f"nominal={self.nominal:.6g}, upper={_outward(self.upper, ROUND_CEILING)})"
        )

    def _report(self) -> Report:
        rows = [
            (
                "this filter, at most",
                _outward(self.upper, ROUND_CEILING),
                _gap(self.upper, self.worst),
            ),
            ("  worst model found", f"{self.worst:.6g}", ""),
            ("  on the design model", f"{self.nominal:.6g}", ""),
            (
                "best filter, at least",
                _outward(self.lower, ROUND_FLOOR),
                _gap(self.lower, self.best),
            ),
            ("  best model found", f"{self.best:.6g}", ""),
        ]
        facts = [(label, f"{value:<13}{gap}".rstrip()) for label, value, gap in rows]
        remarks = [f"Upper bound: {self.upper_method}", f"Lower bound: {self.lower_method}"]
        remarks += [f"Note: {note}" for note in self.notes]
        return Report("Stationary mean squared error over the ranges", facts=facts, notes=remarks)


def _outward(value: float, rounding: str) -> str:
    """Six digits, rounded so that a printed bound is still a bound."""
    return f"{float(Context(prec=6, rounding=rounding).create_decimal(value)):.6g}"


def _gap(bound: float, found: float) -> str:
    if not (math.isfinite(bound) and 0 < found < math.inf):
        return ""
    gap = 100 * abs(bound - found) / found
    if gap < _LEAST_PRINTED_GAP:
        return f"slack under {_LEAST_PRINTED_GAP}%"
    return f"slack {float(f'{gap:.2g}'):g}%"


def _boxes(result: Maximum) -> str:
    return (
        "the whole range at once"
        if result.boxes == 1
        else f"subdivision, with {result.boxes} boxes examined"
    )


def explain_upper(ranges: Ranges, worst: Maximum, theorem: str, radius: float | None) -> str:
    """How the upper bound was obtained. `radius` is that of a plant confirmed to be unstable."""
    if radius is not None:
        return (
            f"none, as the ranges allow an unstable plant (worst_model, spectral radius "
            f"{radius:.6g}), and errors in A or C pass its growth to the filter's error."
        )
    if theorem:
        return f"{theorem} of Patel and Toda, which here beat a Lyapunov inequality on boxes."
    if worst.bound == math.inf:
        return (
            "undecided. No unstable plant was confirmed in the ranges, but stability was not "
            f"proved either, by {_boxes(worst)}."
        )
    if ranges.is_noise.all():
        if worst.bound - worst.found <= _EXACT_GAP * worst.found:
            return "exact, as the error is linear in Q and R."
        return "the worst corner of Q and R, in which the error is linear."
    noise = " Q and R are at their worst corner in each box." if ranges.is_noise.any() else ""
    return f"a Lyapunov inequality, proved for A and C by {_boxes(worst)}.{noise}"


def explain_lower(ranges: Ranges, best: Maximum, theorem: str) -> str:
    """How the lower bound was obtained."""
    if theorem:
        return f"{theorem} of Patel and Toda, which here beat a Riccati inequality on boxes."
    if best.bound == 0:
        return (
            f"nothing above zero was proved by {_boxes(best)}. That happens where the ranges are "
            "wide, or reach a model without noise or with a singular innovation covariance."
        )
    if ranges.is_variance.all() and best.found - best.bound >= _EXACT_GAP * best.found:
        return "exact, as the optimal error is least where the variances are."
    return f"a Riccati inequality, proved by {_boxes(best)}."


def write_notes(
    indefinite: dict[str, bool], *, harmless: bool, driven: bool, exhausted: bool
) -> tuple[str, ...]:
    """The remarks that apply."""
    notes = [
        f"The ranges {'allow' if found else 'may allow'} an indefinite {name}. That is no "
        "covariance, so the bounds cover the semidefinite ones."
        for name, found in indefinite.items()
    ]
    if harmless:
        notes.append(
            "The plant is not stable, but only in states that reach no error of A or C, so the "
            "filter's error stays bounded."
        )
    if driven:
        notes.append("The input is taken to be zero. With a wrong A or C, an input adds bias.")
    if exhausted:
        notes.append(
            "The budget ran out before the tolerance was met. A larger one may tighten the bounds."
        )
    return tuple(notes)
