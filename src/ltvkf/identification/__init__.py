"""Estimation of a model's parameters from data."""

from ltvkf.identification._em import EMResult, em
from ltvkf.identification._fit import FitResult, fit
from ltvkf.identification._gradient import Gradient, gradient
from ltvkf.identification._lpv import identify, identify_lpv
from ltvkf.identification._scores import LPVResult, Scores

__all__ = [
    "EMResult",
    "FitResult",
    "Gradient",
    "LPVResult",
    "Scores",
    "em",
    "fit",
    "gradient",
    "identify",
    "identify_lpv",
]
