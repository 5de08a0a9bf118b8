"""What a monitor reports."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from ltvkf._core.linalg.stacks import Array, Mask

Kind: TypeAlias = Literal["silence", "observability", "ceiling", "floor", "contraction", "nis"]
KINDS: tuple[Kind, ...] = ("silence", "observability", "ceiling", "floor", "contraction", "nis")

_MESSAGES = {
    "silence": "output {output} has been missing or rejected for {value:.0f} steps",
    "observability": "the measurements of the last {limit:.0f} steps do not determine the state",
    "ceiling": "the predicted covariance reaches {value:.4g}, above its ceiling of {limit:.4g}",
    "floor": "the predicted covariance is down to {value:.4g}, below its floor of {limit:.4g}",
    "contraction": "errors shrink by a factor of only {value:.9g} a step, not {limit:.9g}",
    "nis": "the innovations have {value:.3g} times their predicted variance (limit {limit:.3g})",
}


@dataclass(frozen=True)
class Alarm:
    """A check that has begun to fail. `str` gives it in words.

    Attributes
    ----------
    step : int
        The last step of the first window that fails.
    kind : {"silence", "observability", "ceiling", "floor", "contraction", "nis"}
    value, limit : float
        The reading, as in `Monitor.readings`, and the limit that it passed.
    series : int or None
        Which of many series.
    output : int or None
        Which output is silent.
    """

    step: int
    kind: Kind
    value: float
    limit: float
    series: int | None = None
    output: int | None = None

    def __str__(self) -> str:
        where = f"Step {self.step}" + ("" if self.series is None else f" of series {self.series}")
        return f"{where}: {_MESSAGES[self.kind].format_map(vars(self))}."


class Reading(NamedTuple):
    """One check over some steps. Each array is (steps, series), or (steps, series, outputs)."""

    value: Array
    limit: Array | float
    failing: Mask
