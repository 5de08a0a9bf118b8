"""The words that say how each bound was obtained."""

import math

from ltvkf.mismatch._ranges import Ranges
from ltvkf.mismatch._search import Maximum


def _boxes(result: Maximum) -> str:
    return (
        "the whole range at once"
        if result.boxes == 1
        else f"subdivision, with {result.boxes} boxes examined"
    )


def explain_upper(ranges: Ranges, worst: Maximum, theorem: str, radius: float | None) -> str:
    """How the upper bound was obtained. `radius` is that of a plant confirmed to be unstable."""
    if radius is not None:
        return (
            f"none, as the ranges allow an unstable plant (worst_model, spectral radius "
            f"{radius:.6g}), and errors in A or C pass its growth to the filter's error."
        )
    if theorem:
        return f"{theorem} of Patel and Toda, which here beat a Lyapunov inequality on boxes."
    if worst.bound == math.inf:
        return (
            "undecided. No unstable plant was confirmed in the ranges, but stability was not "
            f"proved either, by {_boxes(worst)}."
        )
    if ranges.is_noise.all():
        if worst.bound - worst.found <= 1e-9 * worst.found:
            return "exact, as the error is linear in Q and R."
        return "the worst corner of Q and R, in which the error is linear."
    noise = " Q and R are at their worst corner in each box." if ranges.is_noise.any() else ""
    return f"a Lyapunov inequality, proved for A and C by {_boxes(worst)}.{noise}"


def explain_lower(ranges: Ranges, best: Maximum, theorem: str) -> str:
    """How the lower bound was obtained."""
    if theorem:
        return f"{theorem} of Patel and Toda, which here beat a Riccati inequality on boxes."
    if best.bound == 0:
        return (
            f"nothing above zero was proved by {_boxes(best)}. That happens where the ranges are "
            "wide, or reach a model without noise or with a singular innovation covariance."
        )
    if ranges.is_variance.all() and best.found - best.bound >= 1e-9 * best.found:
        return "exact, as the optimal error is least where the variances are."
    return f"a Riccati inequality, proved by {_boxes(best)}."


def write_notes(
    indefinite: dict[str, bool], *, unfelt: bool, driven: bool, exhausted: bool
) -> tuple[str, ...]:
    """The remarks that apply."""
    notes = [
        f"The ranges {'allow' if found else 'may allow'} an indefinite {name}. That is no "
        "covariance, so the bounds cover the semidefinite ones."
        for name, found in indefinite.items()
    ]
    if unfelt:
        notes.append(
            "The plant is not stable, but only in states that reach no error of A or C, so the "
            "filter's error stays bounded."
        )
    if driven:
        notes.append("The input is taken to be zero. With a wrong A or C, an input adds bias.")
    if exhausted:
        notes.append(
            "The budget ran out before the tolerance was met. A larger one may tighten the bounds."
        )
    return tuple(notes)
