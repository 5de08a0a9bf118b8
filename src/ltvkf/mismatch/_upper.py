"""The stationary mean squared error of a fixed filter, at points and over boxes of plants."""

import numpy as np

from ltvkf._core.bounds.enclosure import Enclosure, exact_stack, round_up
from ltvkf._core.linalg.stacks import Array, Indices, diagonal
from ltvkf._core.tolerances import EPS
from ltvkf.mismatch._lyapunov import Lyapunov, ceiling, deviations, residual, spectral_radius
from ltvkf.mismatch._ranges import Ranges
from ltvkf.mismatch._search import BoxBounds, batch_size, pick_axes
from ltvkf.mismatch._system import ErrorSystem

# The fractions of the ranges on which two choices of variables are compared.
_TRIAL_WIDTHS = 0.25 ** np.arange(8)


def filter_error(
    ranges: Ranges, system: ErrorSystem, weights: Array, scale: Array
) -> "FilterError":
    """The objective, in whichever of the user's variables and whitened ones bounds it better."""
    scale_z = np.concatenate([scale[system.states], scale])
    axes = pick_axes(ranges.relative_widths(scale) * ~ranges.is_noise, len(scale_z))
    plain = FilterError(ranges, system, weights, scale_z, axes)
    if not len(axes) or plain.batch < len(_TRIAL_WIDTHS):
        return plain
    changed = system.whitened(ranges.plant.V + np.diag(diagonal(ranges.noise_limit)), scale_z)
    if changed is None:
        return plain
    white = FilterError(ranges, changed, weights, np.ones_like(scale_z), axes)
    high = np.outer(_TRIAL_WIDTHS, ranges.high)
    trials = np.array([objective.bound(-high, high).bound for objective in (plain, white)])
    widest = np.isfinite(trials).any(axis=0).argmax()
    return white if trials[1, widest] < 0.9999 * trials[0, widest] else plain


class FilterError:
    """The objective whose maximum is the worst case of a filter."""

    def __init__(
        self, ranges: Ranges, system: ErrorSystem, weights: Array, scale: Array, axes: Indices
    ) -> None:
        self._ranges, self._system, self._scale = ranges, system, scale
        self._x, self._e = slice(len(system.states)), slice(len(system.states), None)
        self._weights = exact_stack(np.diag(weights))
        self._direct = system.direct.T.around(self._weights)

        # A larger variance never helps, so each is put at its top.
        self.low, self.high = np.where(ranges.is_variance, ranges.high, ranges.low), ranges.high
        self.axes, self.at_ends = axes, np.zeros(len(self.low), bool)
        self.size, self.batch = len(scale), batch_size(len(scale), len(axes))
        noise = ranges.enclose(self.low[None], self.high[None], axes[:0])[1]
        self._V = exact_stack(ranges.plant.V) + noise
        self._W = system.N.around(self._V)
        self._loop = system.F[self._e, self._e]
        self._from_noise = ceiling(self._loop, self._W[self._e, self._e], scale[self._e])
        self._loop_radius = spectral_radius(self._loop.value[0])

    def nominal(self) -> float:
        """The error on the design itself, where x plays no part and may be unstable."""
        e, F = self._e, self._loop.value.mT
        L, N = self._system.H.value[:, :, e], self._system.N.value[:, e]
        Y = Lyapunov.of(F, 1 / self._scale[e]).refined(F, L.mT @ self._weights.value @ L)
        return float(((N.mT @ Y @ N + self._direct.value) * self._ranges.plant.V).sum())

    def evaluate(self, points: Array) -> tuple[Array, Array, Array]:
        """Valid points near these, the errors there, and their gradients."""
        ranges, system, weights = self._ranges, self._system, self._weights.value
        points = ranges.made_valid(points, np.where(ranges.is_variance, ranges.high, 0.0))
        errors, noise = ranges.errors(points)
        felt, V, N = errors @ system.seen.value, ranges.plant.V + noise, system.N.value
        F, H = (
            system.F.value + system.into_F.value @ felt,
            system.H.value + system.into_H.value @ felt,
        )
        solver = Lyapunov.of(F, self._scale)
        Y, Z = solver.T.refined(F.mT, H.mT @ weights @ H), solver.solve(N @ V @ N.mT)
        price = N.mT @ Y @ N + self._direct.value
        values = (price * V).sum(axis=(1, 2))
        pull = system.into_F.value.mT @ Y @ F + system.into_H.value.mT @ weights @ H
        gradients = ranges.gradient(2 * pull @ Z @ system.seen.value.mT, price)
        return points, np.where(solver.stable & np.isfinite(values), values, np.inf), gradients

    def bound(self, low: Array, high: Array) -> BoxBounds:
        """Upper bounds over boxes.

        For any Y, with r = Fᵀ Y F + Hᵀ H − Y, the error is tr(Y N V Nᵀ) + tr(K R Kᵀ) + tr(r Z).
        A Y that is right to first order leaves an r of second order, so that rough bounds on
        the covariance Z of z are enough. The rest is linear in V.
        """
        F, H = self._system.at(self._ranges.enclose(low, high, self.axes)[0])
        cost = H.T.around(self._weights)
        Y = Lyapunov.of(F.value, self._scale).T.linearized(F.T, cost)
        spread, strain = self._deviations(F)
        row, column = spread[:, None, :], spread[:, :, None]
        slack = round_up(row @ residual(F.T, Y, cost) @ column, 2 * self.size)
        error = self._at_worst_noise(self._system.N.T.around(Y) + self._direct) + exact_stack(slack)
        bound = np.nan_to_num(error.highest[:, 0, 0], nan=np.inf, posinf=np.inf)
        if error.slopes is None or F.slopes is None or H.slopes is None or Y.slopes is None:
            return BoxBounds(bound, np.zeros((len(low), 0)), np.zeros((len(low), 0)))

        # Each axis's share of the slack, which is a sum of products of two first-order terms.
        moved, sway, reach = (
            np.abs(F.slopes) @ column[:, None],
            F.spread @ column,
            F.magnitude @ column,
        )
        share = (
            moved.mT @ (Y.spread @ reach + np.abs(Y.value) @ sway)[:, None]
            + sway.mT[:, None] @ np.abs(Y.slopes) @ reach[:, None]
            + (np.abs(H.slopes) @ column[:, None]).mT
            @ (self._weights.value @ H.spread @ column)[:, None]
        )[..., 0, 0]
        rise = error.slopes[..., 0, 0]
        return BoxBounds(
            bound, rise, np.where(np.isfinite(bound)[:, None], share + np.abs(rise), strain)
        )

    def _deviations(self, F: Enclosure) -> tuple[Array, Array]:
        """Bounds on the standard deviations of z, inf unless the plant is proved stable, and
        how much each axis strains that proof."""
        x, e = self._x, self._e
        from_noise, proved = self._from_noise
        spread, strain = deviations(from_noise), np.zeros((len(F.value), len(self.axes)))
        if len(self._system.states):
            A = F[x, x]
            U, stable = ceiling(A, self._W[x, x], self._scale[x])
            # By Cauchy and Schwarz, Σ Φᵏ u[−k] has a covariance of at most
            # Σ (gΦ)ᵏ cov(u) (gΦ)ᵏᵀ / (1 − g⁻²), however u is correlated in time.
            g = max(self._loop_radius, 0.3) ** -0.5
            drive = F[e, x].around(U).without_slopes()
            slowed = self._loop.times(np.full((1, 1, 1), g))
            from_plant, bounded = ceiling(slowed, drive, self._scale[e])
            stretch = g / np.sqrt(np.float64(g - 1) * (g + 1))
            spread = round_up(spread + stretch * deviations(from_plant), 8)
            spread, proved = np.hstack([deviations(U), spread]), proved & stable & bounded
            if A.slopes is not None:
                strain = self._strain(A.value, A.slopes)
        return np.where(proved[:, None], spread, np.inf), strain

    def _strain(self, A: Array, slopes: Array) -> Array:
        scale = self._scale[self._x]
        solver = Lyapunov.of(A, scale)
        U = solver.solve(np.diag(scale**2)[None])
        Y = solver.T.solve(np.diag(scale**-2)[None])
        strain: Array = np.einsum(
            "bi,bpij,bj->bp", np.sqrt(diagonal(Y)), np.abs(slopes), np.sqrt(diagonal(U))
        )
        return strain

    def _at_worst_noise(self, price: Enclosure) -> Enclosure:
        """A function that is at least Σ price V for every V in its range."""
        V = self._V
        # Over the box, |price| lies under a chord: itself, where it keeps its sign.
        tilt = np.clip(np.nan_to_num(price.value / price.spread), -1.0, 1.0)
        above = np.maximum((1 - tilt) * price.highest, -(1 + tilt) * price.lowest)
        chord = price.times(tilt) + exact_stack(np.maximum(above, 0.0) * (1 + 4 * EPS))
        return (price.times(V.value) + chord.times(V.error)).total()
