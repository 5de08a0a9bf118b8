"""The stationary mean squared error of the best filter, at points and over boxes of plants.

A *floor* is a matrix below the predicted covariance of every stable filter. Write
T(P, Kp) = (A − Kp C) P (A − Kp C)ᵀ + cov(G w − Kp v), whose fixed point is the predicted covariance
for the predictor gain Kp. If P ⪯ T(P, Kp) for every Kp, then P is a floor. If P is a floor, so is
anything that is ⪯ T(P, Kp) for every Kp.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ltvkf._core.bounds.definite import dominating_diagonal, exact_below, proved_definite
from ltvkf._core.bounds.enclosure import Enclosure, exact_stack, round_up
from ltvkf._core.linalg.definite import correlation_eigen
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal, symmetrize
from ltvkf._core.linalg.stein import SmithSolver
from ltvkf._core.scan.scans import squarings
from ltvkf._core.scan.window import Window, covariance_window
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.mismatch._lyapunov import (
    diagonal_matrix,
    linearized,
    noise_input,
    residual,
    typical_sizes,
    whiten_boxes,
    whitener,
)
from ltvkf.mismatch._ranges import Ranges
from ltvkf.mismatch._search import BoxBounds, batch_size, pick_axes

# The gains are only where proofs start, so these decide tightness and never truth. 2⁴⁰ steps are
# enough for a pole within 1e-11 of the circle, and a settled variance has three digits to spare.
_GAIN_DOUBLINGS, _GAIN_SETTLED = 40, 1e-13

# A larger margin changes P, and so the margin that is needed. Each attempt therefore takes this
# many times what the one before it needed.
_MARGIN_FACTORS = (1.1, 1.3, 1.6, 2.5)
# Where little margin is needed, rounding decides how much. This fraction of a variance covers that.
_ROUNDING_MARGIN = 1e3 * EPS
# A box is dropped if a correlation matrix is proved to have an eigenvalue below this all over it.
# It is ten times what `Model` puts down to rounding, so no model that it accepts is dropped.
_SURELY_INDEFINITE = -1e-7
# The Riccati steps of the floor for wide boxes.
_FLOOR_STEPS = 3


def optimal_gains(A: Array, C: Array, G: Array, V: Array, scale: Array) -> tuple[Array, Array]:
    """The stationary filter gains and predictor gains for stacks A, C and V = cov(w, v).

    `steady_state` checks and explains one answer. Here there are thousands, some for covariances
    that are indefinite, and a poor one costs only tightness, so nothing is raised.
    """
    n, g = G.shape
    A, C, G = A * scale / scale[:, None], C * scale, G / scale[:, None]
    W, X, R = G @ V[:, :g, :g] @ G.T, G @ V[:, :g, g:], V[:, g:, g:]

    def gains(P: Array) -> tuple[Array, Array, Array]:
        T = whitener(symmetrize(C @ P @ C.mT + R))
        inverse = T.mT @ T
        return P @ C.mT @ inverse, (A @ P @ C.mT + X) @ inverse, inverse

    # The recursion for P − I needs no inverse of R, and from I it tends to the stabilising root.
    identity = np.eye(n)
    _, Kp, inverse = gains(identity)
    F, J = A - Kp @ C, C.mT @ inverse @ C
    change = symmetrize(A @ A.mT + W - Kp @ (A @ C.mT + X).mT - identity)
    windows = squarings(covariance_window(F, change, J), _compose_or_stop, _GAIN_DOUBLINGS)
    for before, after in itertools.pairwise(windows):
        change = after.W
        allowed = _GAIN_SETTLED * np.abs(1 + diagonal(change)) + EPS / 16
        if not (np.abs(diagonal(change - before.W)) > allowed).any():
            break
    K, Kp, _ = gains(identity + change)
    return K * scale[:, None], Kp * scale[:, None]


def _compose_or_stop(first: Window, second: Window) -> Window:
    """`window.compose` for a W of either sign. A member whose product does not exist stays put."""
    identity = np.eye(first.F.shape[-1])
    M = identity + first.W @ second.J
    usable = np.isfinite(np.linalg.slogdet(M)[1])[:, None, None]
    M = np.where(usable, np.linalg.inv(np.where(usable, M, identity)), 0.0)
    W = symmetrize(second.F @ M @ first.W @ second.F.mT) + second.W
    J = symmetrize(first.F.mT @ M.mT @ second.J @ first.F) + first.J
    return first._replace(F=second.F @ M @ first.F, W=W, J=J)


class Candidate(NamedTuple):
    """A P that solves the Riccati equation to first order, with the process noise lowered."""

    P: Enclosure
    #: P is proved to be a floor if the noise was lowered by at least this diagonal.
    margin_needed: Array
    #: How much of that comes from each axis, roughly.
    merit: Array


@dataclass(frozen=True)
class Plants:
    """The plants of some boxes. V is the covariance of (w, v)."""

    A: Enclosure
    C: Enclosure
    G: Array
    V: Enclosure

    @property
    def R(self) -> Enclosure:
        v = slice(self.G.shape[1], None)
        return self.V[v, v]

    def take(self, boxes: Indices) -> "Plants":
        """Only these boxes."""
        return Plants(self.A.take(boxes), self.C.take(boxes), self.G, self.V.take(boxes))

    def process_noise(self) -> Enclosure:
        """G Q Gᵀ, which is a floor where w and v are independent."""
        w = slice(self.G.shape[1])
        return exact_stack(self.G).around(self.V[w, w])

    def candidate(self, Kp: Array, solver: SmithSolver, margin: Array, units: Array) -> Candidate:
        """The candidate for the gain Kp, with diag(margin) taken from the process noise."""
        F, N = self.A - exact_stack(Kp) @ self.C, exact_stack(noise_input(self.G, Kp))
        W = N.around(self.V) - exact_stack(diagonal_matrix(margin))
        P = linearized(solver, F, W)
        saving, whitened = self._saving(P, F, N)
        excess = round_up(residual(F, P, W) + saving, 1)
        rows, columns = units[:, None, :, None], units[:, None, None, :]
        parts = [
            np.abs(matrix.slopes * factor).sum(axis=(2, 3))
            for matrix, factor in (
                (P, 1 / (rows * columns)),
                (F, columns / rows),
                (whitened, 1 / rows),
            )
            if matrix.slopes is not None
        ]
        merit = np.sum(parts or [margin[:, :0]], axis=0)
        return Candidate(P, dominating_diagonal(excess, units), merit)

    def next_floor(self, P: Enclosure, scale: Array) -> Enclosure:
        """A floor that is one step of the Riccati recursion on from the floor P."""
        C, g = self.C.value, self.G.shape[1]
        T = whitener(symmetrize(C @ P.value @ C.mT + self.R.value))
        Kp = (self.A.value @ P.value @ C.mT + self.G @ self.V.value[:, :g, g:]) @ T.mT @ T
        F, N = self.A - exact_stack(Kp) @ self.C, exact_stack(noise_input(self.G, Kp))
        step = F.around(P) + N.around(self.V)
        error = round_up(step.error + self._saving(P, F, N)[0], 1)
        return exact_below(
            Enclosure(step.value, error, step.slopes), typical_sizes(step.value, scale)
        )

    def after_update(self, P: Enclosure, weights: Array) -> Enclosure:
        """A floor on the weighted squared error after an update, from a floor P before it."""
        C, R = self.C, self.R
        innovation = C.around(P) + R
        T = whitener(symmetrize(innovation.value))
        K = exact_stack(P.value @ C.value.mT @ T.mT @ T)
        L = exact_stack(np.eye(len(weights))) - K @ C
        saving = exact_stack(_saving(L @ P @ C.T - K @ R, innovation)[0])
        return (L.around(P) + K.around(R) - saving).times(np.diag(weights)[None]).total()

    def _saving(self, P: Enclosure, F: Enclosure, N: Enclosure) -> tuple[Array, Enclosure]:
        with_v = self.V[:, self.G.shape[1] :]
        return _saving(F @ P @ self.C.T + N @ with_v, self.C.around(P) + self.R)


def _saving(cross: Enclosure, innovation: Enclosure) -> tuple[Array, Enclosure]:
    """A bound on each entry of |cross innovation⁻¹ crossᵀ|, and the whitened `cross`.

    That matrix is how much lower the covariance is with the optimal gain than with one whose
    error has the covariance `cross` with the innovation. The bound is inf unless
    `innovation` is proved definite.
    """
    T, least = whiten_boxes(innovation)
    whitened = cross @ T.T
    squares = round_up((whitened.magnitude**2).sum(axis=2), T.value.shape[-1] + 1)
    root = np.where(least[:, None] > 0, np.sqrt(squares / least[:, None]), np.inf)
    return round_up(root[:, :, None] * root[:, None, :], 6), whitened


class BestError:
    """The objective whose maximum is minus the best case of the optimal filter."""

    def __init__(self, ranges: Ranges, weights: Array, scale: Array) -> None:
        self._ranges, self._weights, self._scale = ranges, weights, scale
        (n, g), m = ranges.plant.G.shape, len(ranges.plant.C)
        # The error rises with each variance, and is concave in V. That settles where the least
        # is, unless the corners that it points to are not covariances.
        least = np.where(ranges.is_variance, ranges.low, ranges.high)
        self._regular = _corners_are_covariances(ranges, least)
        self.low, self.high = ranges.low, least if self._regular else ranges.high
        self.at_ends = ranges.is_noise & self._regular
        self.size = n + m
        widths = np.where(self.high > self.low, ranges.relative_widths(scale), 0.0)
        self.axes = pick_axes(widths, self.size)
        self.batch = batch_size(self.size + g, len(self.axes))

    def evaluate(self, points: Array) -> tuple[Array, Array, Array]:
        """Valid points near these, minus the errors there, and the gradients of that."""
        ranges, plant = self._ranges, self._ranges.plant
        (n, g), weights = plant.G.shape, np.diag(self._weights)
        points = ranges.made_valid(points, np.zeros(points.shape[1]))
        system, noise = ranges.errors(points)
        A, C, V = plant.A + system[:, :n], plant.C + system[:, n:], plant.V + noise
        K, Kp = optimal_gains(A, C, plant.G, V, self._scale)
        F, L, N = A - Kp @ C, np.eye(n) - K @ C, noise_input(plant.G, Kp)
        solver = SmithSolver.of(F, self._scale)
        P, Y = solver.solve(N @ V @ N.mT), solver.T.refined(F.mT, L.mT @ weights @ L)
        by_V = N.mT @ Y @ N
        by_V[:, g:, g:] += K.mT @ weights @ K
        values = np.maximum((by_V * V).sum(axis=(1, 2)), 0.0)
        # The gains are optimal, so their own change makes no difference to first order.
        adjoint = np.concatenate([Y @ F, -Kp.mT @ Y @ F - K.mT @ weights @ L], axis=1)
        values = np.where(solver.stable & np.isfinite(values), values, np.inf)
        return points, -values, -ranges.gradient(2 * adjoint @ P, by_V)

    def bound(self, low: Array, high: Array) -> BoxBounds:
        """Minus the lower bounds over boxes."""
        plant, n = self._ranges.plant, len(self._scale)
        system, noise = self._ranges.enclose(low, high, self.axes)
        system, V = (
            system + exact_stack(np.vstack([plant.A, plant.C])),
            noise + exact_stack(plant.V),
        )
        A, C = (system[rows, :] for rows in (slice(n), slice(n, None)))
        plants = Plants(A, C, plant.G, exact_below(V, correlation_eigen(V.value)[2]))

        floor, rise, merit = self._near_centre(plants)
        if len(boxes := np.flatnonzero(floor == 0)):
            floor[boxes] = self._by_recursion(plants.take(boxes))
        if not self._regular:
            floor[_holds_no_covariance(V)] = np.inf
        steepness = np.abs(rise) / (np.abs(rise).sum(axis=1, keepdims=True) + TINY)
        return BoxBounds(-floor, -rise, merit + merit.sum(axis=1, keepdims=True) * steepness)

    def _near_centre(self, plants: Plants) -> tuple[Array, Array, Array]:
        """Floors from the centre's solution and slopes, less a margin for what is not linear."""
        A, C, V = plants.A.value, plants.C.value, plants.V.value
        Kp = optimal_gains(A, C, plants.G, V, self._scale)[1]
        solver, N = SmithSolver.of(A - Kp @ C, self._scale), noise_input(plants.G, Kp)
        units = typical_sizes(solver.solve(N @ V @ N.mT), self._scale)
        margin, floor = np.zeros(units.shape), np.zeros(len(units))
        P, needed, merit = plants.candidate(Kp, solver, margin, units)
        slopes = plants.after_update(P, self._weights).slopes
        boxes = np.flatnonzero(solver.stable & np.isfinite(needed).all(axis=1))
        for factor in _MARGIN_FACTORS:
            if not len(boxes):
                break
            rounding = (factor - 1) * _ROUNDING_MARGIN * units[boxes] ** 2
            margin[boxes] = factor * np.maximum(needed[boxes], margin[boxes]) + rounding
            some = plants.take(boxes)
            P, needed[boxes], _ = some.candidate(
                Kp[boxes], solver.take(boxes), margin[boxes], units[boxes]
            )
            proved = (needed[boxes] <= margin[boxes]).all(axis=1)
            if proved.any():
                floor[boxes[proved]] = self._floor(some, P)[proved]
            boxes = boxes[~proved & np.isfinite(needed[boxes]).all(axis=1)]
        return floor, np.zeros(merit.shape) if slopes is None else slopes[..., 0, 0], merit

    def _by_recursion(self, plants: Plants) -> Array:
        """Floors from a few steps after an exactly known state. These survive wider boxes."""
        P = plants.process_noise()
        if self._ranges.plant.correlated:
            P = plants.next_floor(exact_stack(np.zeros_like(P.value)), self._scale)
        floor = self._floor(plants, P)
        for _ in range(_FLOOR_STEPS):
            P = plants.next_floor(P, self._scale)
            if not ((later := self._floor(plants, P)) > floor).any():
                break
            floor = np.maximum(floor, later)
        return floor

    def _floor(self, plants: Plants, P: Enclosure) -> Array:
        floor: Array = np.fmax(plants.after_update(P, self._weights).lowest[:, 0, 0], 0.0)
        return floor


def _corners_are_covariances(ranges: Ranges, high: Array) -> bool:
    """Whether V stays semidefinite with its variances at `high`, whatever else of it varies."""
    noise = ranges.enclose(ranges.low[None], high[None], np.arange(0))[1]
    V = ranges.plant.V + noise.value[0]
    for block in ranges.blocks.values():
        centre, width = V[block, block], noise.error[0, block, block]
        # A noise that is independent of the rest needs only a variance that is not negative.
        coupled = ((centre != 0) | (width != 0)) & ~np.eye(len(centre), dtype=bool)
        rows = np.flatnonzero(coupled.any(axis=1))
        if ranges.noise_limit[block, block][rows].any():
            part = Enclosure(centre[None], width[None])[rows, rows]
            if not proved_definite(exact_below(part, correlation_eigen(part.value)[2]).value).all():
                return False
    return True


def _holds_no_covariance(V: Enclosure) -> Mask:
    _, vectors, scale = correlation_eigen(V.value)
    direction = exact_stack((vectors[:, :, 0] / scale)[:, None, :])
    empty: Mask = direction.around(V).highest[:, 0, 0] < _SURELY_INDEFINITE
    return empty
