"""Time-series models as sums of components, which fit themselves.

result = (level() + seasonal(12) + regression(X) + noise()).fit(y)
"""

from ltvkf.components._panel import PanelResult, fit_each
from ltvkf.components._result import Band, Bands, ComponentsResult
from ltvkf.components._specification import (
    Specification,
    arima,
    cycle,
    level,
    noise,
    regression,
    seasonal,
    trend,
)

__all__ = [
    "Band",
    "Bands",
    "ComponentsResult",
    "PanelResult",
    "Specification",
    "arima",
    "cycle",
    "fit_each",
    "level",
    "noise",
    "regression",
    "seasonal",
    "trend",
]
