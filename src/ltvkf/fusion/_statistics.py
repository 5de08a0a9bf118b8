"""What became of each sensor's measurements."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

Status: TypeAlias = Literal["used", "rejected", "missing"]
#: Of one measurement: its status, its NIS, the degrees of freedom of that, and its log-likelihood.
Outcome: TypeAlias = tuple[Status, float, int, float]


@dataclass(frozen=True)
class SensorStatistics:
    """The counts and innovations of one sensor. A call that raised an error is not counted.

    Attributes
    ----------
    used, rejected, missing : int
        How many measurements were used, failed the gate, or were all NaN.
    nis : float
        The sum of the normalised innovations squared of those that were used. Any that met a
        diffuse state, and so had an infinite innovation variance, is left out.
    dof : int
        The number of outputs in that sum. If the model is right and there is no gate, `nis` is
        chi-squared with these degrees of freedom.
    loglik : float
        The sensor's part of the log-likelihood.
    """

    used: int = 0
    rejected: int = 0
    missing: int = 0
    nis: float = 0.0
    dof: int = 0
    loglik: float = 0.0

    @property
    def count(self) -> int:
        """How many measurements the sensor has given."""
        return self.used + self.rejected + self.missing

    @property
    def mean_nis(self) -> float:
        """`nis` per degree of freedom: near 1 if the model is right, and NaN before any data."""
        return self.nis / self.dof if self.dof else math.nan


class Tally:
    """`SensorStatistics` that are still being added up."""

    def __init__(self, start: SensorStatistics) -> None:
        self._counts = {"used": start.used, "rejected": start.rejected, "missing": start.missing}
        self._nis, self._dof, self._loglik = start.nis, start.dof, start.loglik

    def add(self, outcome: Outcome) -> None:
        status, nis, dof, loglik = outcome
        self._counts[status] += 1
        self._loglik += loglik
        if dof:
            self._nis += nis
            self._dof += dof

    def total(self) -> SensorStatistics:
        return SensorStatistics(**self._counts, nis=self._nis, dof=self._dof, loglik=self._loglik)


def added_up(
    starts: Sequence[SensorStatistics], outcomes: Iterable[tuple[int, Outcome]]
) -> list[SensorStatistics]:
    """Each sensor's statistics after more outcomes, which come with the number of their sensor."""
    tallies = [Tally(start) for start in starts]
    for sensor, outcome in outcomes:
        tallies[sensor].add(outcome)
    return [tally.total() for tally in tallies]


def table_of(statistics: Mapping[str, SensorStatistics]) -> list[Sequence[str]]:
    """For a `Report`."""
    return [
        ("sensor", "used", "rejected", "missing", "mean NIS"),
        *(
            (name, str(each.used), str(each.rejected), str(each.missing), f"{each.mean_nis:.3g}")
            for name, each in statistics.items()
        ),
    ]
