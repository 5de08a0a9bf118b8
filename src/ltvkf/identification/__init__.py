"""Estimation of a model's parameters from data."""

from ltvkf.identification._em import EMResult, em
from ltvkf.identification._fit import FitResult, fit
from ltvkf.identification._gradient import Gradient, gradient
from ltvkf.identification._lpv import LPVResult, Scores, identify_lpv

__all__ = [
    "EMResult",
    "FitResult",
    "Gradient",
    "LPVResult",
    "Scores",
    "em",
    "fit",
    "gradient",
    "identify_lpv",
]
