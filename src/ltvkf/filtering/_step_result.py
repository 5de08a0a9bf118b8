"""What the streaming filter returns for one measurement."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ltvkf._core.kalman.flat_step import value_slices
from ltvkf._core.kalman.records import History
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.run.estimates import Estimates, describe, short

#: The step, n, m, and the step's values as `kalman.flat_step` lays them out.
StepData: TypeAlias = tuple[int, int, int, Any]

_POSITIONS = {name: position for position, name in enumerate(History._fields)}


@dataclass(frozen=True, slots=True, eq=False)
class StepResult:
    """The filtered estimate of one step, and what the measurement told.

    The fields mean what those of `FilterResult` do. Each array is made when it is asked for, and
    is the caller's own. For many series, each has a first axis of series.
    """

    _data: StepData

    def _field(self, name: str) -> Any:
        _, n, m, values = self._data
        at, shape = value_slices(n, m)[_POSITIONS[name]]
        if isinstance(values, tuple) or values.ndim == 1:
            if len(shape) == 1:
                return np.array(values[at])
            return np.array(values[at]).reshape(shape) if shape else float(values[at.start])
        return values[:, at].reshape(-1, *shape).copy()

    @property
    def step(self) -> int:
        """The k of the state that is estimated."""
        return self._data[0]

    mean = property(lambda self: self._field("filtered_mean"), doc="The filtered mean, (n,).")
    cov = property(lambda self: self._field("filtered_cov"), doc="Its covariance, (n, n).")
    innovation = property(lambda self: self._field("innovations"), doc="NaN where missing, (m,).")
    innovation_cov = property(lambda self: self._field("innovation_cov"), doc="(m, m).")
    gain = property(lambda self: self._field("gain"), doc="The filter gain, (n, m).")
    loglik = property(lambda self: self._field("loglik_terms"), doc="This measurement's share.")
    nis = property(lambda self: self._field("nis"), doc="The normalised innovation squared.")

    @property
    def std(self) -> Array:
        """The filtered standard deviations."""
        return np.sqrt(diagonal(self.cov))

    @property
    def predicted(self) -> Estimates:
        """The estimate just before this measurement."""
        return Estimates(self._field("predicted_mean"), self._field("predicted_cov"))

    @property
    def rejected(self) -> Any:
        """Whether the gate rejected the measurement."""
        rejected = (self.nis > 0) & np.isnan(self.innovation).all(axis=-1)
        return rejected if rejected.ndim else bool(rejected)

    def __repr__(self) -> str:
        if self.mean.ndim == 1 and len(self.mean) <= 6:
            return f"StepResult(step={self.step}, mean={short(self.mean)}, std={short(self.std)})"
        return f"StepResult(step={self.step}, {describe(self.mean).replace('steps', 'series')})"
