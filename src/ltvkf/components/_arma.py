"""Lag polynomials 1 − c₁ L − … − cₚ Lᵖ, and starting values for them.

One has all its roots outside the unit circle exactly if its partial autocorrelations lie in
(−1, 1) (Barndorff-Nielsen and Schou, 1973). So a search over those needs only bounds.
"""

from collections.abc import Sequence

import numpy as np

from ltvkf._core.linalg.stacks import Array

#: The largest partial autocorrelation that a search may reach. The stationary variance is then a
#: million times that of the noise, which no record can tell from a unit root.
LARGEST_PARTIAL = 1 - 5e-7
# A start keeps this far from the unit circle, where the likelihood of an MA part is level.
_LARGEST_START = 0.95


def coefficients(partials: Array) -> Array:
    """The recursion of Durbin and Levinson."""
    found = np.array(partials, dtype=np.float64)
    for k in range(1, len(found)):
        found[:k] -= found[k] * found[k - 1 :: -1]
    return found


def coefficient_slopes(partials: Array) -> Array:
    """The Jacobian of `coefficients`, which is affine in each partial autocorrelation by itself."""
    at = [np.where(np.eye(len(partials), dtype=bool), end, partials) for end in (1.0, 0.0)]
    return np.array([coefficients(a) - coefficients(b) for a, b in zip(*at, strict=True)]).T


def partials(given: Array) -> Array | None:
    """The inverse of `coefficients`; None if a root is on the unit circle or inside it."""
    found = np.array(given, dtype=np.float64)
    for k in reversed(range(len(found))):
        if not abs(found[k]) < 1:
            return None
        found[:k] = (found[:k] + found[k] * found[:k][::-1]) / (1 - found[k] ** 2)
    return found


def lag_polynomial(ordinary: Array, seasonal: Array, period: int) -> Array:
    """(1 − Σ ordinary[i] Lⁱ⁺¹) (1 − Σ seasonal[i] L^(period (i + 1))), from its constant up."""
    first = np.concatenate([[1.0], -ordinary])
    if not len(seasonal):
        return first
    second = np.zeros(len(seasonal) * period + 1)
    second[0], second[period::period] = 1.0, -seasonal
    return np.convolve(first, second)


def differencing(d: int, seasonal_d: int, period: int) -> Array:
    """(1 − L)ᵈ (1 − L^period)^seasonal_d."""
    ordinary, seasonal = (-np.atleast_1d(np.poly(np.ones(k)))[1:] for k in (d, seasonal_d))
    return lag_polynomial(ordinary, seasonal, period)


def _lagged(values: Array, lags: Sequence[int]) -> Array:
    columns = np.zeros((len(values), len(lags)))
    for j, lag in enumerate(lags):
        columns[lag:, j] = values[: max(len(values) - lag, 0)]
    return columns


def regression_start(values: Array, lags: Sequence[Sequence[int]]) -> Array:
    """Partial autocorrelations of the AR, MA, seasonal AR and seasonal MA parts, with these lags.

    The method is that of Hannan and Rissanen (1982): a long autoregression estimates the shocks,
    and the series is then regressed on its own past and on theirs. Gaps count as zeros.
    """
    values = np.nan_to_num(values)
    values = values / (np.abs(values).max(initial=0.0) or 1.0)
    shocks = values
    if lags[1] or lags[3]:
        longest = max(8, 2 * max(max(each, default=0) for each in lags))
        past = _lagged(values, range(1, min(longest, len(values) // 4) + 1))
        shocks = values - past @ np.linalg.lstsq(past, values)[0]
    design = np.hstack([_lagged(-shocks if i % 2 else values, each) for i, each in enumerate(lags)])
    estimates = np.linalg.lstsq(design, values)[0]
    found = []
    for part in np.split(estimates, np.cumsum([len(each) for each in lags[:-1]])):
        shrunk = part
        while (inside := partials(shrunk)) is None:
            shrunk = shrunk * _LARGEST_START ** np.arange(1, len(part) + 1)
        found.append(np.clip(inside, -_LARGEST_START, _LARGEST_START))
    return np.concatenate(found)
