"""Branch and bound on the information J of a window, over a box of schedules.

At the centre of a cell of schedules, least squares gives an estimator H of the window's first
state. Elsewhere H y = Λ x + noise, and both Λ and the map from the noise are affine in each
scheduling value of each step. So what holds of Λ + Λᵀ and of the noise's norm at the cell's
vertices holds throughout it.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.linalg.stacks import Array, Mask, gram, symmetrize
from ltvkf._core.linalg.triangles import cholesky_or_nan, invert_triangle, triangle
from ltvkf._core.tolerances import MODEL_RTOL
from ltvkf.stability.families._order import WIDENING, common_bound, top_eigenvalues

#: At a budget of 1: the vertices that one search may examine.
VERTEX_WORK = 1_200_000
# How the work is shared between the shortest window and the next two.
_WORK_FRACTIONS = (0.6, 0.3, 0.1)
_NEUMANN_TERMS = 12
_MOST_DIMENSIONS, _AT_A_TIME, _CELL_OVERHEAD = 12, 1 << 18, 8
# A cell is split until the bound on ‖Λ⁻¹‖, which is 1 at its centre, is below this.
_TIGHT_INVERSE = 6.0
# An estimator that rounding moves by more than this sees nothing.
_BLURRED = 0.1


class WindowInformation(NamedTuple):
    """What a window's measurements tell, for every schedule."""

    window: int
    #: A matrix above J⁻¹, the covariance of the estimate of the window's first state.
    first: Array
    #: A number above the trace of that covariance, carried by A to the window's last state.
    last: float


class AffineSystem(NamedTuple):
    """x⁺ = A x + L w and y = Z x + v with white noises, as stacks [M0, M1, …] over [−1, 1]."""

    A: Array
    Z: Array
    L: Array

    def dual(self) -> "AffineSystem":
        """The system whose J, with time reversed, is this one's W."""
        return AffineSystem(self.A.mT, self.L.mT, self.Z.mT)

    def at(self, p: Array) -> "AffineSystem":
        """The matrices at the points p, whose last axis holds the variables."""
        return AffineSystem(*(M[0] + np.tensordot(p, M[1:], axes=1) for M in self))


def _estimator(system: AffineSystem, centre: Array) -> tuple[Array, Array]:
    """For each schedule, H and T with H O T = I, and T Tᵀ the error covariance of T H y."""
    A, Z, L = system.at(centre)
    (cells, window, m, n), g = Z.shape, L.shape[-1]
    state = np.tile(np.eye(n, n + window * g), (cells, 1, 1))
    rows = []
    for k in range(window):
        rows.append(Z[:, k] @ state)
        state = A[:, k] @ state
        state[:, :, n + k * g : n + (k + 1) * g] = L[:, k]
    outputs = np.concatenate(rows, axis=1)
    white = invert_triangle(triangle(outputs[:, :, n:], np.eye(window * m)))
    seen = white @ outputs[:, :, :n]
    T = invert_triangle(triangle(seen.mT)).mT
    # Turned toward the outputs' own axes, Λ is triangular for a chain of states.
    T = T @ np.linalg.qr(np.nan_to_num(seen @ T).mT)[0]
    return (seen @ T).mT @ white, T


def _at_vertices(
    system: AffineSystem, H: Array, centre: Array, radius: Array, active: Mask
) -> tuple[Array, Array, Array]:
    """Λ, the covariance of the noise in H y, and Φ. Each step adds binary digits to the vertex."""
    (cells, window, count), (m, n) = centre.shape, system.Z.shape[1:]
    response, noise = np.zeros((cells, 1, n, n)), gram(H)[:, None]
    carried = response + np.eye(n)
    for k in reversed(range(window)):
        signs = np.zeros((1 << int(active[k].sum()), count))
        signs[:, active[k]] = corner_signs(int(active[k].sum()))
        A, Z, L = system.at(centre[:, k, None] + radius[:, k, None] * signs)
        rows, shape = response.reshape(cells, 1, -1, n), (cells, len(signs), -1, n)
        entering = (rows @ L).reshape(*shape[:2], -1, n, L.shape[-1])
        noise = noise[:, None] + entering @ np.ascontiguousarray(entering.mT)
        direct = H[:, None, :, k * m : (k + 1) * m] @ Z
        response = (rows @ A).reshape(*shape, n) + direct[:, :, None]
        response, noise = response.reshape(cells, -1, n, n), noise.reshape(cells, -1, n, n)
        moves = A if k < window - 1 else 0 * A + np.eye(n)
        carried = (carried.reshape(cells, 1, -1, n) @ moves).reshape(response.shape)
    return response, noise, carried


def corner_signs(count: int) -> Array:
    """The corners of [−1, 1] in `count` dimensions. The last variable changes fastest."""
    return 2.0 * ((np.arange(1 << count)[:, None] >> np.arange(count)[::-1]) & 1) - 1


def _rounding(sizes: AffineSystem, H: Array, T: Array) -> tuple[Array, Array]:
    """Bounds on the errors of Λ T and of the noise's root, in the Frobenius norm."""
    m, n = sizes.Z.shape
    window = H.shape[-1] // m
    response, noise = np.zeros_like(T), square_sum(H)
    for k in reversed(range(window)):
        noise = noise + square_sum(response @ sizes.L)
        response = response @ sizes.A + np.abs(H[:, :, k * m : (k + 1) * m]) @ sizes.Z
    rtol = MODEL_RTOL * (window + 1) * (2 + (n + m) / 8)
    return rtol * np.sqrt(square_sum(response @ np.abs(T))), rtol * np.sqrt(noise)


def _inverse_norm(response: Array, rounding: Array) -> Array:
    """For each cell, a bound on ‖Λ⁻¹‖ between its vertices; inf if none is proved."""
    identity = np.eye(response.shape[-1])
    # If |I − Λ| ≤ Δ entry by entry, and (I − Δ) x ≥ 1 for a positive x, then |Λ⁻¹| 1 ≤ x.
    change = np.abs(response - identity).max(axis=1) + rounding[:, None, None]
    product = np.ones(len(change))
    for each in (change, change.mT):
        x = np.ones((len(each), len(identity), 1))
        for _ in range(_NEUMANN_TERMS + len(identity)):
            x = 1 + each @ x
        left = (x - (1 + WIDENING) * each @ x).min(axis=(1, 2))
        product *= np.where(left > 0, x.max(axis=(1, 2)) / left, np.inf)
    bound: Array = np.sqrt(product)
    # If Λ + Λᵀ ≥ 2 s I, then ‖Λ⁻¹‖ ≤ 1 / s. That does better where Λ is a rotation.
    rows = np.flatnonzero(~(bound < _TIGHT_INVERSE))
    if len(rows):
        part = symmetrize(response[rows])
        good = (cholesky_or_nan(part - _BLURRED * identity)[..., -1, -1] > 0).all(axis=1)
        least = -top_eigenvalues(-part[good]).max(axis=1) - rounding[rows[good]]
        bound[rows[good]] = np.fmin(bound[rows[good]], np.where(least > 0, 1 / least, np.inf))
    return bound


def _examine(
    system: AffineSystem, sizes: AffineSystem, centre: Array, radius: Array, active: Mask
) -> tuple[Array, Array, Array, Array]:
    """For each cell: the bound on ‖Λ⁻¹‖, the bounds `first` and `last`, and each axis's effect."""
    H, T = _estimator(system, centre)
    response, noise, carried = _at_vertices(system, H, centre, radius, active)
    response = response @ T[:, None]
    rounding, noise_slip = _rounding(sizes, H, T)
    inverse = _inverse_norm(response, rounding)
    factor = 1.001 * inverse * (square_sum(noise).max(axis=1) ** 0.25 + noise_slip)
    reach = np.sqrt(square_sum(carried @ T[:, None]).max(axis=1))
    longest = np.linalg.matrix_power(sizes.A, len(active) - 1)
    reach += MODEL_RTOL * len(active) * len(longest) * np.sqrt(square_sum(longest @ np.abs(T)))
    neighbours = 1 << np.arange(int(active.sum()))[::-1]
    effect = square_sum(response[:, neighbours] - response[:, :1])
    effect += square_sum(response[:, -1 - neighbours] - response[:, -1:])
    return inverse, gram(T) * factor[:, None, None] ** 2, (factor * reach) ** 2, effect


def _over_window(
    system: AffineSystem, sizes: AffineSystem, active: Mask, work: float
) -> WindowInformation | None:
    """Split the cells that are not proved; once all are, split the loosest while work is left."""
    dimensions = np.flatnonzero(active)
    vertices, n = 1 << len(dimensions), system.A.shape[-1]
    batch = max(1, _AT_A_TIME // (vertices * n * n + (len(active) * max(sizes.Z.shape)) ** 2))

    def examined(centre: Array, radius: Array) -> list[Array]:
        parts = [
            _examine(system, sizes, centre[i : i + batch], radius[i : i + batch], active)
            for i in range(0, len(centre), batch)
        ]
        return [centre, radius, *map(np.concatenate, zip(*parts, strict=True))]

    cells = examined(np.zeros((1, *active.shape)), active[None].astype(np.float64))
    complete = None
    while True:
        centre, radius, inverse, first, last, effect = cells
        chosen = ~np.isfinite(last)
        if not chosen.any():
            complete = first, last
            size = last + np.linalg.trace(first)
            chosen = (inverse > _TIGHT_INVERSE) & (size > size.max() / 4)
        work -= max(2 * int(chosen.sum()) * (vertices + _CELL_OVERHEAD), VERTEX_WORK / 600)
        # An effect that is not finite means that J is singular at the centre of a cell.
        if work < 0 or not effect[chosen].size or not np.isfinite(effect).all():
            break
        centre, radius = centre[chosen], radius[chosen]
        split = np.eye(active.size)[dimensions[effect[chosen].argmax(axis=1)]]
        half = radius * split.reshape(radius.shape) / 2
        halves = examined(
            np.concatenate([centre - half, centre + half]), np.tile(radius - half, (2, 1, 1))
        )
        cells = [
            np.concatenate([old[~chosen], new]) for old, new in zip(cells, halves, strict=True)
        ]
    if complete is None:
        return None
    return WindowInformation(len(active), common_bound(complete[0]), float(complete[1].max()))


def least_information(
    system: AffineSystem, sizes: AffineSystem, budget: float
) -> WindowInformation | None:
    """The bounds from the shortest window for which any are proved.

    `sizes` holds one matrix for each term: the scale of its entries and of their rounding.
    """
    m, n = sizes.Z.shape
    varies = np.array([M[1:].any(axis=(1, 2)) for M in system])
    # The shortest window that sees every state, at a point with no special structure.
    point = np.sin(np.arange(1.0, 1 + n * len(varies[0]))).reshape(1, n, -1)
    for shortest in range(math.ceil(n / m), n + 1):
        if _rounding(sizes, *_estimator(system, point[:, :shortest]))[0][0] < _BLURRED:
            break
    else:
        return None
    work = budget * VERTEX_WORK / max(1.0, (n / 4) ** 2)
    for window, fraction in enumerate(_WORK_FRACTIONS, shortest):
        active = np.tile(varies.any(axis=0), (window, 1))
        active[-1] = varies[1]
        if active.sum() > _MOST_DIMENSIONS:
            break
        with suppress(np.linalg.LinAlgError):
            found = _over_window(system, sizes, active, fraction * work)
            if found and np.isfinite(found.first).all():
                return found
    return None
