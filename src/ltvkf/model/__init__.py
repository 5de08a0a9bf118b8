"""Models, and all reading of users' arrays."""

from ltvkf._core.model.model import Model
from ltvkf.model._lpv import LPVModel
from ltvkf.model._simulate import Simulation, simulate

__all__ = ["LPVModel", "Model", "Simulation", "simulate"]
