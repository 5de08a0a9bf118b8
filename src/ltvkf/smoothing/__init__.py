"""Smoothers, posterior sampling, and the instability of the classical fixed-lag recursion.

Equation numbers are those of C. N. Kelly and B. D. O. Anderson, "On the stability of fixed-lag
smoothing algorithms" (1971).
"""

from ltvkf._core.run.disturbances import Disturbances
from ltvkf.smoothing._classical import (
    ClassicalInstability,
    UnstableEstimates,
    classical_instability,
    unstable_fixed_lag_smooth,
)
from ltvkf.smoothing._sample import sample_posterior
from ltvkf.smoothing._smooth import (
    FixedLagResult,
    FixedPointResult,
    SmoothResult,
    fixed_lag_smooth,
    fixed_point_smooth,
    smooth,
)
from ltvkf.smoothing._stream import FixedLagSmoother, LaggedEstimate, RemainingEstimates
from ltvkf.smoothing._without_data import LagProfile, lag_profile

__all__ = [
    "ClassicalInstability",
    "Disturbances",
    "FixedLagResult",
    "FixedLagSmoother",
    "FixedPointResult",
    "LagProfile",
    "LaggedEstimate",
    "RemainingEstimates",
    "SmoothResult",
    "UnstableEstimates",
    "classical_instability",
    "fixed_lag_smooth",
    "fixed_point_smooth",
    "lag_profile",
    "sample_posterior",
    "smooth",
    "unstable_fixed_lag_smooth",
]
