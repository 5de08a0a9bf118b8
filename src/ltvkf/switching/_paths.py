"""The rows that paths of modes offer, and the search among them for a path that fails."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.linalg.stacks import Array, Indices, frozen
from ltvkf._core.tolerances import EPS
from ltvkf.switching._arguments import read_system
from ltvkf.switching._index_sets import (
    annulled,
    check_budget,
    covering_pair,
    hiding_sets,
    unit_rows,
)
from ltvkf.switching._system import balance, norm


@dataclass(frozen=True, repr=False, eq=False)
class PathCheck:
    """The answer of a check over paths of modes, true or false as `holds` is.

    Attributes
    ----------
    holds : bool
    reason : str
    path : tuple of int, or None
        A path on which the condition fails. Modes count from 0.
    other_path : tuple of int, or None
        For Assumption 1, a path that differs from `path` at every step.
    index_set : tuple of int, or None
        The steps at which the sensor of `path` reads the same from `state` as another sensor.
    state : (n,) or None
        A degenerate root of the measurement map on `path`.
    direction : (n,) or None
        A direction of the state that `path` does not see at any step outside `index_set`.
    """

    holds: bool
    reason: str
    path: tuple[int, ...] | None = None
    other_path: tuple[int, ...] | None = None
    index_set: tuple[int, ...] | None = None
    state: Array | None = None
    direction: Array | None = None

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return f"PathCheck(holds={self.holds}, reason={self.reason!r})"


class Paths:
    """The rows from which the paper's O(θ) of (14) and P(θ, θ′) of (15) are drawn."""

    def __init__(self, A: object, sensors: object, tolerance: object) -> None:
        self.A, self.sensors, self.units = balance(*read_system(A, sensors))
        self.tolerance = read_number("tolerance", tolerance, 0, 1)
        self.m, self.n = self.sensors.shape
        self.pair_count = self.m * (self.m - 1) // 2

    def sensor_rows(self, steps: int) -> Array:
        return unit_rows(self.sensors, self.A, steps)

    def pairs(self) -> Indices:
        return np.transpose(np.triu_indices(self.m, 1))

    def difference_rows(self, steps: int) -> Array:
        one, other = self.sensors[self.pairs().T]
        differences = np.where(np.abs(one - other) <= 4 * EPS * np.abs(one), 0.0, one - other)
        return unit_rows(differences, self.A, steps)

    def in_users_units(self, vector: Array) -> Array:
        vector = vector / self.units
        return frozen(vector / norm(vector))

    def assumption(self, block: int, advice: str = "") -> PathCheck:
        check_budget(block, self.n, self.m, self.pair_count, advice=advice)
        differences, rows = self.difference_rows(block), self.sensor_rows(block)
        vectors = covering_pair(
            hiding_sets(differences, self.tolerance), hiding_sets(rows, self.tolerance), block
        )
        if vectors is None:
            return PathCheck(True, f"Assumption 1 holds for a block of {block}.")
        state, direction = vectors
        path = np.abs(rows @ direction).argmin(axis=1)
        other = (path + 1) % self.m
        agree = annulled(differences, state, self.tolerance)
        steps = np.flatnonzero(agree.any(axis=1))
        for i in steps:
            path[i], other[i] = self.pairs()[agree[i].argmax()]
        return PathCheck(
            False,
            f"On the path {path.tolist()}, a nonzero state makes two sensors agree at the steps "
            f"{steps.tolist()}, and the other steps do not determine the state.",
            tuple(path.tolist()),
            tuple(other.tolist()) if self.m > 1 else None,
            tuple(steps.tolist()),
            self.in_users_units(state),
            self.in_users_units(direction),
        )

    def unseen_direction(self, rows: Array) -> Array | None:
        """A vector that hides from `rows` at every step."""
        sets = hiding_sets(rows, self.tolerance)
        return sets.vectors[-1] if int(sets.bits[-1]) == 2 ** len(rows) - 1 else None
