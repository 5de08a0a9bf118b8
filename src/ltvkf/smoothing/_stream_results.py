"""What the streaming smoother returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ltvkf._core.run.estimates import Estimates, describe, labelled


@dataclass(frozen=True, eq=False, repr=False)
class LaggedEstimate(Estimates):
    """The smoothed estimate of one step. For many series, arrays have a first axis of series.

    Attributes
    ----------
    mean : (n,)
    cov : (n, n)
    step : int
        The k of the state that is estimated.
    """

    step: int

    def __repr__(self) -> str:
        fields = super().__repr__().removeprefix("Estimates(").replace("steps", "series")
        return f"LaggedEstimate(step={self.step}, {fields}"


@dataclass(frozen=True, eq=False, repr=False)
class RemainingEstimates(Estimates):
    """The last steps of a stream: stacked, and as a sequence of `LaggedEstimate`.

    Attributes
    ----------
    mean : (count, n), or (N, count, n) for many series
    cov : (count, n, n) or (N, count, n, n)
    steps : range
        The k of each row.
    """

    steps: range

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, row: int | slice) -> Any:
        steps, mean, cov = self.steps[row], self.mean[..., row, :], self.cov[..., row, :, :]
        if isinstance(steps, range):
            return labelled(RemainingEstimates(mean, cov, steps), list(steps))
        return LaggedEstimate(mean, cov, steps)

    def __iter__(self) -> Iterator[LaggedEstimate]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"RemainingEstimates(first={self.steps.start}, {describe(self.mean)})"
