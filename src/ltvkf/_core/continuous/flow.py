"""The differential equation of a window, and its natural scales.

The window of [s, t] starts as (I, 0, 0, 0, 0) at t = s. Its W and b then follow Kelly and
Anderson's (16) and (15), its F follows (14), and its J and η are the integrals in (8) and (5).

The equation's coefficients are held in a `Window` too, called `rates`, since they are the window
per unit time of a short interval: (F, GQGᵀ, HᵀR⁻¹H, Bu, HᵀR⁻¹z). Where nothing is measured, J and
η have no columns, and the window is the (A, Q, B) of a discretisation.
"""

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, Mask, congruence, diagonal, spectral_radius
from ltvkf._core.scan.scans import map_arrays
from ltvkf._core.scan.window import Window, compose
from ltvkf.errors import NumericalError

#: The relative error, of any result in continuous time, above which the user is warned.
WARNED_ERROR = 1e-6


def is_measured(window: Window) -> bool:
    return bool(window.J.shape[-1])


def identity_like(window: Window) -> Window:
    """Windows of length zero."""
    empty = map_arrays(lambda array: np.zeros(array.shape), window)
    empty.F[...] = np.eye(window.F.shape[-1])
    return empty


def put(target: Window, rows: Indices | Mask | slice, source: Window) -> None:
    for part, values in zip(target, source, strict=True):
        part[rows] = values


def is_finite(windows: Window) -> Mask:
    """Which windows have not overflowed."""
    return np.asarray(np.all([np.isfinite(part).all(axis=(-2, -1)) for part in windows], axis=0))


def join(first: Window, second: Window) -> Window:
    """`first` followed by `second`. What has overflowed stays not finite."""
    if not is_measured(first):
        W = congruence(second.F, first.W) + second.W
        return Window(second.F @ first.F, W, first.J, second.F @ first.b + second.b, first.eta)
    try:
        return compose(first, second)
    except np.linalg.LinAlgError as error:
        raise NumericalError(
            "The measurements are so much more precise than the estimate before them that float64 "
            "cannot hold both. Reduce P0, or the lag, or the window."
        ) from error


def derivative(rates: Window, window: Window) -> Window:
    """How the window changes as its end moves on."""
    F, W, _, b, _ = window
    if not is_measured(rates):
        drift = rates.F @ W
        return Window(
            rates.F @ F, drift + drift.mT + rates.W, window.J, rates.F @ b + rates.b, window.eta
        )
    correction = W @ rates.J
    drift = (rates.F - 0.5 * correction) @ W
    innovation = rates.eta - rates.J @ b
    return Window(
        F=(rates.F - correction) @ F,
        W=drift + drift.mT + rates.W,
        J=F.mT @ rates.J @ F,
        b=rates.F @ b + rates.b + W @ innovation,
        eta=F.mT @ innovation,
    )


def hamiltonian(rates: Window) -> Array:
    """The matrix whose eigenvalues are plus and minus those of the frozen, stationary filter."""
    return np.block([[rates.F, rates.W], [rates.J, -rates.F.mT]])


def speed(rates: Window) -> Array:
    """A bound on how fast the window changes that, unlike a norm, does not depend on units.

    It is the Perron root of the absolute values, and is zero for a chain of integrators.
    """
    return spectral_radius(np.abs(hamiltonian(rates) if is_measured(rates) else rates.F))


def abscissa(M: Array) -> Array:
    """The largest real part of an eigenvalue."""
    return np.asarray(np.linalg.eigvals(M).real.max(axis=-1))


def envelope(sizes: Window, length: Array) -> Window:
    """The size of each entry of a short window, were there no cancellation.

    `sizes` holds the absolute values of the rates. Tolerances are relative to the result.
    """
    h = length[..., None, None]
    F = _paths(h * sizes.F)
    spread = F @ np.sqrt(h * diagonal(sizes.W)[..., None])
    W = spread * spread.mT
    if not is_measured(sizes):
        return Window(F, W, sizes.J, h * F @ sizes.b, sizes.eta)
    # The filter's gain opens paths between states that F alone does not have.
    F = _paths(h * (sizes.F + W @ sizes.J))
    b = h * F @ sizes.b
    precision = F.mT @ np.sqrt(h * diagonal(sizes.J)[..., None])
    J, eta = precision * precision.mT, h * F.mT @ sizes.eta
    return Window(F, W, J, b + W @ eta, eta + J @ b)


def _paths(step: Array) -> Array:
    """exp(step) without the diagonal of `step`, summed as far as the longest path of states."""
    identity = np.eye(step.shape[-1])
    total = term = identity + np.zeros_like(step)
    for order in range(1, len(identity)):
        term = (step * (1 - identity)) @ term / order
        total = total + term
    return total
