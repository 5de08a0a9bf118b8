"""The input u and the measured signal z, be they functions of t or held over each interval."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.linalg.stacks import Array
from ltvkf.continuous._coefficients import Coefficient
from ltvkf.continuous._dynamics import Dynamics
from ltvkf.errors import InputError


class Signals(NamedTuple):
    """The dynamics with any signals that are functions, and what multiplies its columns."""

    dynamics: Dynamics
    #: One row for each interval: the held values of u and z, or 1 for a function.
    held: Array


def read_signals(dynamics: Dynamics, z: Any, u: Any, count: int) -> Signals:
    """Check z and u for a record of `count` intervals."""
    terms = dict(dynamics.terms)
    if (u is None) == ("B" in terms):
        raise InputError(
            "The model has B, so it needs u."
            if u is None
            else "u is given, but the model has no B."
        )
    sizes = {"u": terms["B"].shape[1]} if "B" in terms else {}
    columns = []
    for name, size in (sizes | {"z": terms["H"].shape[0]}).items():
        signal = z if name == "z" else u
        if callable(signal):
            terms[name] = Coefficient(name, (size,), signal)
        columns.append(
            np.ones((count, 1)) if callable(signal) else _held(name, signal, size, count)
        )
    return Signals(replace(dynamics, terms=terms), np.hstack(columns))


def _held(name: str, signal: Any, size: int, count: int) -> Array:
    if signal is None:
        raise InputError(f"{name} is None. For the covariance alone, use solve_riccati.")
    values = read_array(name, signal, missing=name == "z")
    if values.shape == (size,) or (values.ndim == 0 and size == 1):
        return np.broadcast_to(values, (count, size))
    rows = values[:, None] if values.ndim == 1 else values
    if rows.shape not in ((count, size), (count + 1, size)):
        raise InputError(
            f"{name} has shape {values.shape}, but with {count + 1} times it must have shape "
            f"({count}, {size}) or ({count + 1}, {size}), or be a function of t."
        )
    return rows[:count]


def without_signals(dynamics: Dynamics, count: int) -> Signals:
    """The signals of a record that is wanted only for its covariances."""
    return Signals(dynamics.only("FGQHR"), np.zeros((count, dynamics.terms["H"].shape[0])))
