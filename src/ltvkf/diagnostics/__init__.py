"""Whether a filter's errors are as large, as white and as Gaussian as its model says."""

from ltvkf.diagnostics._auxiliary import AuxiliaryResiduals, auxiliary_residuals
from ltvkf.diagnostics._consistency import Consistency, nees, nis, standardized_innovations
from ltvkf.diagnostics._residuals import (
    Normality,
    ResidualTest,
    Whiteness,
    bias,
    heteroscedasticity,
    normality,
    whiteness,
)
from ltvkf.diagnostics._summary import Summary, summary

__all__ = [
    "AuxiliaryResiduals",
    "Consistency",
    "Normality",
    "ResidualTest",
    "Summary",
    "Whiteness",
    "auxiliary_residuals",
    "bias",
    "heteroscedasticity",
    "nees",
    "nis",
    "normality",
    "standardized_innovations",
    "summary",
    "whiteness",
]
