"""State estimation when each sample comes from one of several sensors, in an unknown order.

The system is x[k+1] = A x[k], y[k] = C(θ[k]) x[k], with A and the rows C(j) known and the modes
θ[k] not. The method is that of Babaali, Egerstedt and Kamen (2004).
"""

from ltvkf.switching._checks import (
    PathCheck,
    check_assumption,
    check_nondegeneracy,
    check_observability,
    smallest_block,
)
from ltvkf.switching._newton import (
    NewtonObserver,
    NewtonResult,
    measurement_jacobian,
    measurement_map,
    newton_observer,
)
from ltvkf.switching._observe import Track, observe
from ltvkf.switching._stream import Observer, TrackPoint

__all__ = [
    "NewtonObserver",
    "NewtonResult",
    "Observer",
    "PathCheck",
    "Track",
    "TrackPoint",
    "check_assumption",
    "check_nondegeneracy",
    "check_observability",
    "measurement_jacobian",
    "measurement_map",
    "newton_observer",
    "observe",
    "smallest_block",
]
