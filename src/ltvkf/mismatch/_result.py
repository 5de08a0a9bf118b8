"""The result of `bounds`, and its printed form."""

import math
import textwrap
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from ltvkf.model import Model


@dataclass(frozen=True, repr=False, eq=False)
class MismatchBounds:
    """What a filter can lose to errors in its model. `print` gives a report.

    Each figure is a stationary mean squared error of the filtered estimate. Over the ranges,
    this filter's largest is from `worst` to `upper`, and the optimal filter's least is from
    `lower` to `best`. The result is true if a finite `upper` is proved.

    Attributes
    ----------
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
    notes : tuple of str
        What else to know before relying on the bounds.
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

    def __bool__(self) -> bool:
        return math.isfinite(self.upper)

    def __repr__(self) -> str:
        return (
            f"MismatchBounds(lower={_outward(self.lower, ROUND_FLOOR)}, "
            f"nominal={self.nominal:.6g}, upper={_outward(self.upper, ROUND_CEILING)})"
        )

    def __str__(self) -> str:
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
        lines = ["Stationary mean squared error over the ranges"]
        lines += [f"  {label:<23}{value:<13}{gap}".rstrip() for label, value, gap in rows]
        remarks = [f"Upper bound: {self.upper_method}", f"Lower bound: {self.lower_method}"]
        remarks += [f"Note: {note}" for note in self.notes]
        return "\n".join(lines + [textwrap.fill(r, 88, subsequent_indent="  ") for r in remarks])


def _outward(value: float, rounding: str) -> str:
    """Six digits, rounded so that a printed bound is still a bound."""
    return f"{float(Context(prec=6, rounding=rounding).create_decimal(value)):.6g}"


def _gap(bound: float, found: float) -> str:
    if not (math.isfinite(bound) and 0 < found < math.inf):
        return ""
    gap = 100 * abs(bound - found) / found
    return "slack under 0.001%" if gap < 1e-3 else f"slack {float(f'{gap:.2g}'):g}%"
