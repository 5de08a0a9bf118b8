"""Sensors with timestamps, of any rates and in any order, fused on a continuous-time model."""

from ltvkf.fusion._fuse import FusionResult, fuse
from ltvkf.fusion._fusion import Fusion, SensorUpdate, TooLateError
from ltvkf.fusion._sensor import Sensor
from ltvkf.fusion._statistics import SensorStatistics

__all__ = [
    "Fusion",
    "FusionResult",
    "Sensor",
    "SensorStatistics",
    "SensorUpdate",
    "TooLateError",
    "fuse",
]
