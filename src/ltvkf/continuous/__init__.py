"""Continuous time: discretisation, the Kalman–Bucy filter, and fixed-lag smoothing.

Equation numbers are those of C. N. Kelly and B. D. O. Anderson, "On the stability of fixed-lag
smoothing algorithms" (1971).
"""

from ltvkf.continuous._discretize import Discretization, discretize
from ltvkf.continuous._filter import (
    ContinuousEstimate,
    FixedLagEstimate,
    RiccatiSolution,
    fixed_lag_estimate,
    kalman_bucy_filter,
    solve_riccati,
)
from ltvkf.continuous._gramians import (
    ContinuousAssumptions,
    ContinuousGramians,
    check_assumptions,
    controllability_gramians,
    observability_gramians,
)
from ltvkf.continuous._instability import (
    HomogeneousSolution,
    StationaryInstability,
    homogeneous_solution,
    stationary_instability,
)
from ltvkf.continuous._model import ContinuousModel
from ltvkf.continuous._stationary import StationaryFilter, stationary_filter

__all__ = [
    "ContinuousAssumptions",
    "ContinuousEstimate",
    "ContinuousGramians",
    "ContinuousModel",
    "Discretization",
    "FixedLagEstimate",
    "HomogeneousSolution",
    "RiccatiSolution",
    "StationaryFilter",
    "StationaryInstability",
    "check_assumptions",
    "controllability_gramians",
    "discretize",
    "fixed_lag_estimate",
    "homogeneous_solution",
    "kalman_bucy_filter",
    "observability_gramians",
    "solve_riccati",
    "stationary_filter",
    "stationary_instability",
]
