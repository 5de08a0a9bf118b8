"""A filter's error dynamics and their Lyapunov function, on a record or while it runs.

Equation numbers are those of Q. Zhang and L. Zhang, "Stability analysis of the Kalman predictor",
International Journal of Control, 2019.
"""

from ltvkf.lyapunov._checks import Alarm
from ltvkf.lyapunov._decrease import Decrease, audit, decrease
from ltvkf.lyapunov._dynamics import ErrorDynamics, closed_loop_observability, error_dynamics
from ltvkf.lyapunov._monitor import Monitor
from ltvkf.lyapunov._trajectory import Exponents, Trajectory, exponents, trajectory

__all__ = [
    "Alarm",
    "Decrease",
    "ErrorDynamics",
    "Exponents",
    "Monitor",
    "Trajectory",
    "audit",
    "closed_loop_observability",
    "decrease",
    "error_dynamics",
    "exponents",
    "trajectory",
]
