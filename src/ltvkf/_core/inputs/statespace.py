"""Reading the systems of python-control and scipy.signal, without importing either."""

from typing import Any

import numpy as np

from ltvkf.errors import InputError


def read_statespace(system: Any) -> dict[str, Any]:
    """A and C of a discrete-time system, and B and D unless both are zero."""
    if hasattr(system, "to_ss"):
        system = system.to_ss()
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(
            "system must be a state-space system of python-control or scipy.signal, "
            f"but is a {type(system).__name__}."
        )
    kinds = {kind.__name__ for kind in type(system).__mro__}
    # To scipy.signal, the class says which kind of time it is. To python-control, None is either.
    if system.dt is None and kinds.isdisjoint(("lti", "dlti")):
        raise InputError(
            "system has an unspecified time step (its dt is None), so its A could be a transition "
            "matrix or a rate. If it is discrete, build it with dt=True or with its time step. "
            "If not, build it with dt=0 and sample it."
        )
    if not system.dt and "dlti" not in kinds:
        raise InputError(
            f"system is continuous in time (its dt is {system.dt}). Sample it first, with "
            "system.sample(dt) in python-control or system.to_discrete(dt) in scipy.signal, "
            "or use ltvkf.discretize, which converts the process noise too."
        )
    driven = np.any(system.B) or np.any(system.D)
    return {name: getattr(system, name) for name in ("ACBD" if driven else "AC")}
