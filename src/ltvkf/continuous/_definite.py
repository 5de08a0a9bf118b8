"""Whether a computed Gramian is positive definite, or only its errors are."""

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, diagonal, matvec
from ltvkf._core.scan.window import Window
from ltvkf._core.tolerances import EPS
from ltvkf.continuous._collocation import peaks, rule, sample
from ltvkf.continuous._covariances import correlation
from ltvkf.continuous._dynamics import Dynamics
from ltvkf.continuous._flow import envelope, is_measured, radius, speed
from ltvkf.continuous._solver import Integration
from ltvkf.continuous._times import Intervals


def gramian_of(windows: Window) -> Array:
    """The information where something is measured, and otherwise the noise."""
    return windows.J if is_measured(windows) else windows.W


def time_scales(dynamics: Dynamics) -> Array:
    """Lengths from the fastest time scale of a constant model up to the slowest that can count."""
    return 4.0 ** np.arange(-1, 20) / (float(speed(dynamics.rates(np.zeros(1)))[0]) or 1.0)


def is_complete(dynamics: Dynamics) -> bool:
    """Whether a constant pair is shown to be completely observable, or controllable.

    A window of any length decides that, so many are tried.
    """
    lengths, how = time_scales(dynamics), Integration()
    windows = Intervals(np.zeros(len(lengths)), lengths, np.zeros(len(lengths), np.intp))
    found = dynamics.windows(windows, how, checked=False)
    return bool(are_definite(found, dynamics, windows, how).any())


def are_definite(found: Window, dynamics: Dynamics, windows: Intervals, how: Integration) -> Mask:
    """Which Gramians are positive definite by more than the error of their computation."""
    n, length, M = dynamics.n, windows.length[:, None], gramian_of(found)
    sizes = peaks(sample(dynamics.rates, windows, rule(5)[0]))
    stiffness = np.maximum(1.0, speed(sizes) * windows.length)
    error = 100 * n * EPS * stiffness
    if not dynamics.is_constant:
        error += 10 * n * np.maximum(how.rtol, windows.resolution / windows.length)
    F, Phi = (sizes.F.mT, found.F.mT) if is_measured(found) else (sizes.F, found.F)
    with np.errstate(all="ignore"):
        own = np.sqrt(np.abs(diagonal(M)))
        # A variance that is zero by cancellation is all error, and would pass in its own units.
        # So each is measured against what the other states feed into it as well,
        memory = length / np.maximum(1.0, length * diagonal(F))
        fed = memory * matvec(F * (1 - np.eye(n)), own)
        # and against what a hidden, unstable mode would make of an error at the start.
        early = np.sqrt(diagonal(gramian_of(envelope(sizes, windows.length / stiffness))))
        grown = np.minimum(matvec(np.abs(Phi), early), radius(Phi)[:, None] * early)
        units = np.maximum(own, np.maximum(fed, grown) / n)
        scaled = correlation(M, units)
    usable = np.isfinite(scaled + units[:, None]).all(axis=(1, 2), keepdims=True)
    return np.asarray(np.linalg.eigvalsh(np.where(usable, scaled, 0.0))[:, 0] > error)


def weakest(M: Array, definite: Mask) -> tuple[Array, Array]:
    """The smallest eigenvalues and their vectors, accurate however different the units are."""
    spread = np.sqrt(diagonal(M))
    values, vectors = np.linalg.eigh(correlation(M, spread))
    units = np.where(spread > 0, spread, 1.0)
    # The largest singular value of this factor of the inverse is well conditioned.
    weights = np.where(definite[:, None], values, 1.0) ** -0.5
    weights[~definite, 1:] = 0.0
    left, singular, _ = np.linalg.svd(vectors * weights[:, None, :] / units[:, :, None])
    return np.where(definite, (1 / singular[:, 0]) ** 2, 0.0), left[:, :, 0]
