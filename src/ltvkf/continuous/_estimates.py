"""What the continuous-time filter and smoother return."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Array, diagonal


@dataclass(frozen=True, repr=False, eq=False)
class RiccatiSolution:
    """The filter's covariance at each time.

    Attributes
    ----------
    times : (T,)
        The times, as numbers.
    cov : (T, n, n)
        P(t).
    gain : (T, n, m)
        P HᵀR⁻¹.
    transition : (T − 1, n, n)
        The transition matrix φ of the filter's error, (14), from each time to the next.
    """

    times: Array
    cov: Array
    gain: Array
    transition: Array

    def __repr__(self) -> str:
        return f"RiccatiSolution(times={len(self.times)}, states={self.cov.shape[-1]})"


@dataclass(frozen=True, repr=False, eq=False)
class ContinuousEstimate:
    """An estimate of the state at each time.

    Attributes
    ----------
    times : (T,)
        The times, as numbers.
    mean, std : (T, n)
        The estimate, and the standard deviation of its error.
    cov : (T, n, n)
        The covariance of its error.
    """

    times: Array
    mean: Array
    cov: Array

    @property
    def std(self) -> Array:
        """The square roots of the variances."""
        return np.sqrt(np.maximum(diagonal(self.cov), 0.0))

    def __repr__(self) -> str:
        return f"ContinuousEstimate(times={len(self.times)}, states={self.cov.shape[-1]})"


@dataclass(frozen=True, repr=False, eq=False)
class FixedLagEstimate:
    """Estimates of the state at each time t.

    Attributes
    ----------
    filtered, smoothed : ContinuousEstimate
        From z up to t, and from z up to t + lag or the end of the record.
    lag : float
        The lag, as a number.
    """

    filtered: ContinuousEstimate
    smoothed: ContinuousEstimate
    lag: float

    def __repr__(self) -> str:
        count, n = self.smoothed.mean.shape
        return f"FixedLagEstimate(times={count}, states={n}, lag={self.lag:g})"
