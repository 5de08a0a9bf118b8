"""The stationary mean squared error of the best filter, at points and over boxes of plants."""

import numpy as np

from ltvkf._core.bounds.definite import exact_below, proved_definite
from ltvkf._core.bounds.enclosure import Enclosure, exact_stack
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.tolerances import EPS
from ltvkf.mismatch._enclosure import correlation_eigen
from ltvkf.mismatch._floor import Plants
from ltvkf.mismatch._lyapunov import Lyapunov, typical_sizes
from ltvkf.mismatch._optimal import noise_input, optimal_gains
from ltvkf.mismatch._ranges import Ranges
from ltvkf.mismatch._search import BoxBounds, batch_size, pick_axes

# How generously each attempt pays for what the one before it left unpaid.
_MARKUPS = (1.1, 1.3, 1.6, 2.5)
_RECURSION_STEPS = 3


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
        solver = Lyapunov.of(F, self._scale)
        P, Y = solver.solve(N @ V @ N.mT), solver.T.refined(F.mT, L.mT @ weights @ L)
        price = N.mT @ Y @ N
        price[:, g:, g:] += K.mT @ weights @ K
        values = np.maximum((price * V).sum(axis=(1, 2)), 0.0)
        # The gains are optimal, so their own change makes no difference to first order.
        pull = np.concatenate([Y @ F, -Kp.mT @ Y @ F - K.mT @ weights @ L], axis=1)
        values = np.where(solver.stable & np.isfinite(values), values, np.inf)
        return points, -values, -ranges.gradient(2 * pull @ P, price)

    def bound(self, low: Array, high: Array) -> BoxBounds:
        """Minus the lower bounds over boxes."""
        plant, n = self._ranges.plant, len(self._scale)
        system, noise = self._ranges.enclose(low, high, self.axes)
        system, V = (
            system + exact_stack(np.vstack([plant.A, plant.C])),
            noise + exact_stack(plant.V),
        )
        A, C = (system[rows, slice(None)] for rows in (slice(n), slice(n, None)))
        plants = Plants(A, C, plant.G, exact_below(V, correlation_eigen(V.value)[2]))

        floor, rise, merit = self._near_centre(plants)
        if len(boxes := np.flatnonzero(floor == 0)):
            floor[boxes] = self._by_recursion(plants.take(boxes))
        if not self._regular:
            floor[_holds_no_covariance(V)] = np.inf
        steepness = np.abs(rise) / (np.abs(rise).sum(axis=1, keepdims=True) + 1e-300)
        return BoxBounds(-floor, -rise, merit + merit.sum(axis=1, keepdims=True) * steepness)

    def _near_centre(self, plants: Plants) -> tuple[Array, Array, Array]:
        """Floors from the centre's solution and its slopes, less a debt for what is not linear."""
        A, C, V = plants.A.value, plants.C.value, plants.V.value
        Kp = optimal_gains(A, C, plants.G, V, self._scale)[1]
        solver, N = Lyapunov.of(A - Kp @ C, self._scale), noise_input(plants.G, Kp)
        units = typical_sizes(solver.solve(N @ V @ N.mT), self._scale)
        debt, floor = np.zeros(units.shape), np.zeros(len(units))
        P, owed, merit = plants.trial(Kp, solver, debt, units)
        slopes = plants.after_update(P, self._weights).slopes
        boxes = np.flatnonzero(solver.stable & np.isfinite(owed).all(axis=1))
        for markup in _MARKUPS:
            if not len(boxes):
                break
            rounding = (markup - 1) * 1e3 * EPS * units[boxes] ** 2
            debt[boxes] = markup * np.maximum(owed[boxes], debt[boxes]) + rounding
            some = plants.take(boxes)
            P, owed[boxes], _ = some.trial(Kp[boxes], solver.take(boxes), debt[boxes], units[boxes])
            paid = (owed[boxes] <= debt[boxes]).all(axis=1)
            if paid.any():
                floor[boxes[paid]] = self._floor(some, P)[paid]
            boxes = boxes[~paid & np.isfinite(owed[boxes]).all(axis=1)]
        return floor, np.zeros(merit.shape) if slopes is None else slopes[..., 0, 0], merit

    def _by_recursion(self, plants: Plants) -> Array:
        """Floors from a few steps after an exactly known state. These survive wider boxes."""
        P = plants.fresh_noise()
        if self._ranges.plant.correlated:
            P = plants.next_floor(exact_stack(np.zeros_like(P.value)), self._scale)
        floor = self._floor(plants, P)
        for _ in range(_RECURSION_STEPS):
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
        mid, radius = V[block, block], noise.error[0, block, block]
        # A noise that is independent of the rest needs only a variance that is not negative.
        coupled = ((mid != 0) | (radius != 0)) & ~np.eye(len(mid), dtype=bool)
        rows = np.flatnonzero(coupled.any(axis=1))
        if ranges.noise_limit[block, block][rows].any():
            part = Enclosure(mid[None], radius[None])[rows, rows]
            if not proved_definite(exact_below(part, correlation_eigen(part.value)[2]).value).all():
                return False
    return True


def _holds_no_covariance(V: Enclosure) -> Mask:
    _, vectors, scale = correlation_eigen(V.value)
    direction = exact_stack((vectors[:, :, 0] / scale)[:, None, :])
    # The margin keeps what Model accepts as a covariance up to rounding.
    empty: Mask = direction.around(V).highest[:, 0, 0] < -1e-7
    return empty
