"""The words for why a filter is not certified."""

import numpy as np

from ltvkf._core.bounds.hidden_modes import BACKWARD_ERROR, Mode
from ltvkf._core.linalg.stacks import Array, Indices, unit_direction

LOST_IN_ROUNDING = (
    "Undecided: no assumption was found to fail, but the bounds overflow or change with the last "
    "bits of the model. It may be very close to one that is unobservable or uncontrollable."
)

OUT_OF_RANGE = (
    "Undecided: G Q G.T or C.T inv(R) C has a variance beyond 1e-200 or 1e200, too close to the "
    "limits of float64. Choose other units for the states."
)

_RUNS_SHOWN = 4
# An entry of a unit vector that is this small is the rounding of an eigenvector, and prints as 0.
_PRINTED_ZERO = 1e-14


def name_steps(steps: Indices) -> str:
    """Sorted steps as runs, such as "steps 3 to 9, 14"."""
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    names = [
        f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_RUNS_SHOWN]
    ]
    more = f" and others, {len(steps)} in all" if len(runs) > _RUNS_SHOWN else ""
    return f"step{'s' * (len(steps) > 1)} {', '.join(names)}{more}"


def name_direction(direction: Array) -> str:
    """A unit vector, briefly."""
    return "[" + ", ".join(f"{x:.3g}" if abs(x) > _PRINTED_ZERO else "0" for x in direction) + "]"


def singular_noise(steps: Indices) -> str:
    """Assumption 1 fails."""
    return (
        f"Assumption 1 (boundedness) fails: R is singular at {name_steps(steps)}. "
        "The filter can use exact measurements, but this theory does not cover them."
    )


def short_record(window: int, steps: int) -> str:
    """The window is more than a quarter of the record."""
    return (
        f"A window of {window} is more than a quarter of the record's {steps} steps, which is "
        "too short to tell decay from a transient."
    )


def hidden_mode(mode: Mode | None, *, by_noise: bool) -> str:
    """Detectability or stabilisability fails, or could not be proved."""
    quality, lack = "detectable", "is not observable in the measurements"
    if by_noise:
        quality, lack = "stabilisable", "is not controllable by the process noise"
    if mode is None:
        return (
            f"Undecided: rounding hides whether the model is {quality}. No gain was proved to "
            f"work, and no lasting mode was confirmed that {lack}."
        )
    return (
        f"The model is not {quality}, up to a relative change of {BACKWARD_ERROR:g} in its "
        f"entries: a mode that is multiplied by {mode.growth:.6g} at each step {lack}. "
        f"At step 0 its direction is {name_direction(unit_direction(mode.direction))}."
    )


def faint_state(state: int) -> str:
    """A state is seen only through entries that look like rounded zeros."""
    return (
        f"Undecided: state {state} is observable only through entries so small, beside its "
        "process noise, that they may be rounded zeros, as sin(pi) is."
    )
