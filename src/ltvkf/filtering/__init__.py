"""The Kalman filter: of whole records, and as a stream."""

from ltvkf._core.run.estimates import Estimates
from ltvkf._core.run.forecast import Forecast
from ltvkf._core.run.results import FilterResult
from ltvkf.filtering._filter import kalman_filter, loglik
from ltvkf.filtering._stream import KalmanFilter, StepResult

__all__ = [
    "Estimates",
    "FilterResult",
    "Forecast",
    "KalmanFilter",
    "StepResult",
    "kalman_filter",
    "loglik",
]
