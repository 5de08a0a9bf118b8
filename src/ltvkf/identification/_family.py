"""Models as functions of parameters."""

import abc

import numpy as np

from ltvkf._core.inputs.regressors import UsedNaNError
from ltvkf._core.linalg.stacks import Array
from ltvkf.identification._pass import Names, Terms
from ltvkf.identification._records import Setup

#: What a trial with an invalid model raises, in the user's code or in ours.
INVALID = (ValueError, ArithmeticError)


class Family(abc.ABC):
    """The models among which a fit chooses."""

    #: The terms whose derivatives `pull` needs. It may add to them, and must then be called again.
    moving: Names = None

    @abc.abstractmethod
    def setups(self, params: Array) -> list[Setup]:
        """The model and prior of each record. Raises one of `INVALID` if there is none."""

    @abc.abstractmethod
    def pull(self, params: Array, base: list[Setup], slopes: list[Terms], steps: Array) -> Array:
        """Derivatives by the parameters, from those by the terms. `steps` are small changes."""

    def reach(self, params: Array, base: list[Setup], steps: Array) -> Array:
        """How far each parameter can move before the terms are far from linear in it."""
        return np.full(len(params), np.inf)

    def bend(self, params: Array, slopes: list[Terms]) -> Array:
        """A semidefinite stand-in for the curvature that terms not linear in `params` add."""
        return np.zeros((len(params), len(params)))

    def forget(self) -> None:  # noqa: B027
        """Drop what has been learnt about the family at earlier parameters."""

    def is_stale(self) -> bool:
        """Whether the latest gradient relied on something learnt elsewhere, and not tested."""
        return False

    def attempt(self, params: Array) -> list[Setup] | None:
        """The setups, or None where the model is invalid."""
        try:
            return self.setups(params)
        except UsedNaNError:
            raise
        except INVALID:
            return None


def nudged(params: Array, i: int, step: float) -> Array:
    """A copy with one parameter moved."""
    moved = params.copy()
    moved[i] += step
    return moved
