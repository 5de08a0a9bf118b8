"""Pictures of results, drawn with Matplotlib (the `plot` extra).

Each function draws one panel on the axes `ax`, or on a new figure, and returns the axes.
`components` draws several.
Matplotlib is imported only when something is drawn.
"""

from ltvkf.plot._components import band, components
from ltvkf.plot._estimates import estimates, modes
from ltvkf.plot._innovations import autocorrelation, consistency, innovations, quantiles
from ltvkf.plot._mismatch import actual_error, mismatch_bounds
from ltvkf.plot._stability import covariance, error_decay, gramians, lyapunov_decay

__all__ = [
    "actual_error",
    "autocorrelation",
    "band",
    "components",
    "consistency",
    "covariance",
    "error_decay",
    "estimates",
    "gramians",
    "innovations",
    "lyapunov_decay",
    "mismatch_bounds",
    "modes",
    "quantiles",
]
