"""What a wrong model costs: a filter's real error, and proved bounds on it.

After R. V. Patel and M. Toda, "Modeling error analysis of stationary linear discrete-time
filters", NASA Ames Research Center.
"""

from ltvkf.mismatch._actual import ActualCovariance, actual_covariance, stationary_covariance
from ltvkf.mismatch._bounds import bounds
from ltvkf.mismatch._parameters import WorstCase, worst_case
from ltvkf.mismatch._result import MismatchBounds
from ltvkf.mismatch._theorems import theorem1, theorem2, theorem3, theorem4, theorem5, theorem6

__all__ = [
    "ActualCovariance",
    "MismatchBounds",
    "WorstCase",
    "actual_covariance",
    "bounds",
    "stationary_covariance",
    "theorem1",
    "theorem2",
    "theorem3",
    "theorem4",
    "theorem5",
    "theorem6",
    "worst_case",
]
