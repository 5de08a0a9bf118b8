"""The stationary mean squared error of a fixed filter, at points and over boxes of plants.

With a = truth − design for A, c likewise for C, and e the state minus its prediction,

    [x]⁺   [A + a        0     ] [x]   [G   0 ] [w]
    [e]  = [a − Kp c   A − Kp C] [e] + [G  −Kp] [v],     filtered error = [−K c   L] [x; e] − K v.

This is (15) to (19) in the form z⁺ = F z + N (w, v), with output H z − K v. Kp is the predictor
gain, and L = I − K C. F and H are linear in the errors. Only the states that reach e through a or c
are kept in x.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ltvkf._core.bounds.enclosure import Enclosure, exact_stack, round_up
from ltvkf._core.linalg.stacks import Array, Indices, diagonal, spectral_radius
from ltvkf._core.linalg.stein import SmithSolver
from ltvkf._core.model.views import GivenTerms
from ltvkf._core.tolerances import EPS
from ltvkf.mismatch._design import FixedFilter, upstream
from ltvkf.mismatch._lyapunov import (
    ceiling,
    deviations_above,
    linearized,
    natural_scale,
    noise_input,
    residual,
    whitener,
)
from ltvkf.mismatch._ranges import Ranges
from ltvkf.mismatch._search import BoxBounds, batch_size, pick_axes

# Whitening adds this fraction to each variance, so that it also works for a singular covariance.
# Any change of variables gives a true bound, and this one keeps ten digits in its inverse.
_WHITENING_FLOOR = 1e-12

# The fractions of the ranges on which two choices of variables are compared.
_TRIAL_WIDTHS = 0.25 ** np.arange(8)
# Whitened variables are taken only if they lower the bound to this fraction, and so not by a tie.
_CLEARLY_LOWER = 0.9999


def state_scale(plant: GivenTerms, filter: FixedFilter, system: Array, noise: Array) -> Array:
    """A typical size for each state's error, given the limits on [a; c] and on the error of V."""
    n, Kp = len(plant.A), filter.predictor_gain.value
    N = noise_input(plant.G, Kp)[0]
    coupling = np.abs(plant.A) + system[:n] + np.abs(Kp[0]) @ (np.abs(plant.C) + system[n:])
    return natural_scale(filter.loop.value[0], (N * diagonal(plant.V + noise)) @ N.T, coupling)


@dataclass(frozen=True)
class ErrorSystem:
    """For the errors a and c, the matrices are F + into_F [a; c] E and H + into_H [a; c] E."""

    #: The states that x holds.
    states: Indices
    F: Enclosure
    H: Enclosure
    N: Enclosure
    into_F: Enclosure
    into_H: Enclosure
    #: E, which takes z to the plant's states.
    to_states: Enclosure
    #: How (w, v) enters the filtered error directly, up to its sign.
    direct: Enclosure

    @classmethod
    def of(cls, plant: GivenTerms, filter: FixedFilter, wrong: Array) -> "ErrorSystem":
        """The system for errors [a; c] that are zero wherever `wrong` is."""
        (m, n), g = plant.C.shape, plant.G.shape[1]
        states = upstream(np.asarray(wrong.any(axis=0)), (plant.A != 0) | (wrong[:n] != 0))
        pick = np.eye(n)[states]

        def parts(first: int, second: int) -> list[Enclosure]:
            return [exact_stack(rows) for rows in np.split(np.eye(first + second), [first])]

        (x, e), (a, c), (w, v) = parts(len(states), n), parts(n, m), parts(g, m)
        to_both, corrected = exact_stack(np.vstack([pick, np.eye(n)])), e.T @ filter.predictor_gain
        return cls(
            states,
            F=x.T.around(exact_stack(plant.A[np.ix_(states, states)])) + e.T.around(filter.loop),
            H=filter.correction @ e,
            N=to_both @ exact_stack(plant.G) @ w - corrected @ v,
            into_F=to_both @ a - corrected @ c,
            into_H=-(filter.gain @ c),
            to_states=exact_stack(pick.T @ x.value[0]),
            direct=filter.gain @ v,
        )

    def at(self, errors: Enclosure) -> tuple[Enclosure, Enclosure]:
        """F and H for these errors [a; c]."""
        effect = errors @ self.to_states
        return self.F + self.into_F @ effect, self.H + self.into_H @ effect

    def whitened(self, V: Array, scale: Array) -> "ErrorSystem | None":
        """The same system in variables for x and for e that are uncorrelated, and of unit size.

        Bounds that go entry by entry lose much where states are nearly dependent, as in a
        companion form. Returns None if the change of variables cannot be proved invertible.
        """
        F, N, r = self.F.value, self.N.value, len(self.states)
        Z = SmithSolver.of(F, scale).solve(N @ V @ N.mT)[0]
        Z = Z + _WHITENING_FLOOR * np.diag(diagonal(Z) + scale**2)
        T = scipy.linalg.block_diag(whitener(Z[:r, :r]), whitener(Z[r:, r:]))
        Z[:r, r:] = Z[r:, :r] = 0.0
        guess = Z @ T.T
        # With T guess = I − E, the inverse is guess (I + E + E² + ...).
        E = (exact_stack(T) @ exact_stack(guess) - exact_stack(np.eye(len(T)))).magnitude
        size = round_up(E.sum(axis=2), len(T)).max()
        if not size < 0.1:  # Then that series is below 2 |E|.
            return None
        row_sums = np.abs(guess).sum(axis=1, keepdims=True) * np.ones_like(E)
        forward, back = (
            exact_stack(T),
            Enclosure(guess[None], round_up(2 * size * row_sums, len(T))),
        )
        return replace(
            self,
            F=forward @ self.F @ back,
            H=self.H @ back,
            N=forward @ self.N,
            into_F=forward @ self.into_F,
            to_states=self.to_states @ back,
        )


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
    return white if trials[1, widest] < _CLEARLY_LOWER * trials[0, widest] else plain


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
        self._loop_radius = float(spectral_radius(self._loop.value[0]))

    def nominal(self) -> float:
        """The error on the design itself, where x plays no part and may be unstable."""
        e, F = self._e, self._loop.value.mT
        L, N = self._system.H.value[:, :, e], self._system.N.value[:, e]
        Y = SmithSolver.of(F, 1 / self._scale[e]).refined(F, L.mT @ self._weights.value @ L)
        return float(((N.mT @ Y @ N + self._direct.value) * self._ranges.plant.V).sum())

    def evaluate(self, points: Array) -> tuple[Array, Array, Array]:
        """Valid points near these, the errors there, and their gradients."""
        ranges, system, weights = self._ranges, self._system, self._weights.value
        points = ranges.made_valid(points, np.where(ranges.is_variance, ranges.high, 0.0))
        errors, noise = ranges.errors(points)
        effect, V, N = errors @ system.to_states.value, ranges.plant.V + noise, system.N.value
        F, H = (
            system.F.value + system.into_F.value @ effect,
            system.H.value + system.into_H.value @ effect,
        )
        solver = SmithSolver.of(F, self._scale)
        Y, Z = solver.T.refined(F.mT, H.mT @ weights @ H), solver.solve(N @ V @ N.mT)
        by_V = N.mT @ Y @ N + self._direct.value
        values = (by_V * V).sum(axis=(1, 2))
        adjoint = system.into_F.value.mT @ Y @ F + system.into_H.value.mT @ weights @ H
        gradients = ranges.gradient(2 * adjoint @ Z @ system.to_states.value.mT, by_V)
        return points, np.where(solver.stable & np.isfinite(values), values, np.inf), gradients

    def bound(self, low: Array, high: Array) -> BoxBounds:
        """Upper bounds over boxes.

        For any Y, with r = Fᵀ Y F + Hᵀ H − Y, the error is tr(Y N V Nᵀ) + tr(K R Kᵀ) + tr(r Z).
        A Y that is right to first order leaves an r of second order, so that rough bounds on
        the covariance Z of z are enough. The rest is linear in V.
        """
        F, H = self._system.at(self._ranges.enclose(low, high, self.axes)[0])
        cost = H.T.around(self._weights)
        Y = linearized(SmithSolver.of(F.value, self._scale).T, F.T, cost)
        std, instability = self._deviations(F)
        row, column = std[:, None, :], std[:, :, None]
        slack = round_up(row @ residual(F.T, Y, cost) @ column, 2 * self.size)
        error = self._at_worst_noise(self._system.N.T.around(Y) + self._direct) + exact_stack(slack)
        bound = np.nan_to_num(error.highest[:, 0, 0], nan=np.inf, posinf=np.inf)
        if error.slopes is None or F.slopes is None or H.slopes is None or Y.slopes is None:
            return BoxBounds(bound, np.zeros((len(low), 0)), np.zeros((len(low), 0)))

        # The slack is a sum of products of two first-order terms. Each axis has a part in it
        # through its slope of F, of Y and of H.
        F_by_axis, H_by_axis = (np.abs(slopes) @ column[:, None] for slopes in (F.slopes, H.slopes))
        F_change, F_size = F.spread @ column, F.magnitude @ column
        part = (
            F_by_axis.mT @ (Y.spread @ F_size + np.abs(Y.value) @ F_change)[:, None]
            + F_change.mT[:, None] @ np.abs(Y.slopes) @ F_size[:, None]
            + H_by_axis.mT @ (self._weights.value @ H.spread @ column)[:, None]
        )[..., 0, 0]
        rise = error.slopes[..., 0, 0]
        return BoxBounds(
            bound, rise, np.where(np.isfinite(bound)[:, None], part + np.abs(rise), instability)
        )

    def _deviations(self, F: Enclosure) -> tuple[Array, Array]:
        """Bounds on the standard deviations_above of z; inf unless the plant is proved stable.

        The second result ranks the axes by how far they move A toward instability.
        """
        x, e = self._x, self._e
        from_noise, proved = self._from_noise
        std, instability = deviations_above(from_noise), np.zeros((len(F.value), len(self.axes)))
        if len(self._system.states):
            A = F[x, x]
            U, stable = ceiling(A, self._W[x, x], self._scale[x])
            # By Cauchy and Schwarz, Σ Φᵏ u[−k] has a covariance of at most
            # Σ (gΦ)ᵏ cov(u) (gΦ)ᵏᵀ / (1 − g⁻²), however u is correlated in time.
            g = max(self._loop_radius, 0.3) ** -0.5
            drive = F[e, x].around(U).without_slopes()
            slowed = self._loop.times(np.full((1, 1, 1), g))
            from_plant, bounded = ceiling(slowed, drive, self._scale[e])
            factor = g / np.sqrt(np.float64(g - 1) * (g + 1))
            std = round_up(std + factor * deviations_above(from_plant), 8)
            std, proved = np.hstack([deviations_above(U), std]), proved & stable & bounded
            if A.slopes is not None:
                instability = self._instability(A.value, A.slopes)
        return np.where(proved[:, None], std, np.inf), instability

    def _instability(self, A: Array, slopes: Array) -> Array:
        """A first-order bound on how far each axis moves the solution of A's Stein equation."""
        scale = self._scale[self._x]
        solver = SmithSolver.of(A, scale)
        U = solver.solve(np.diag(scale**2)[None])
        Y = solver.T.solve(np.diag(scale**-2)[None])
        instability: Array = np.einsum(
            "bi,bpij,bj->bp", np.sqrt(diagonal(Y)), np.abs(slopes), np.sqrt(diagonal(U))
        )
        return instability

    def _at_worst_noise(self, by_V: Enclosure) -> Enclosure:
        """A function that is at least Σ by_V[i, j] V[i, j] for every V in its range."""
        V = self._V
        # Over the box, |by_V| lies under a straight line, which is exact if by_V keeps its sign.
        slope = np.clip(np.nan_to_num(by_V.value / by_V.spread), -1.0, 1.0)
        above = np.maximum((1 - slope) * by_V.highest, -(1 + slope) * by_V.lowest)
        line = by_V.times(slope) + exact_stack(np.maximum(above, 0.0) * (1 + 4 * EPS))
        return (by_V.times(V.value) + line.times(V.error)).total()
