"""Proofs that no stable filter has a covariance below a given one, all over a box of plants.

Write T(P, Kp) = (A − Kp C) P (A − Kp C)ᵀ + cov(G w − Kp v), whose fixed point is the predicted
covariance for the gain Kp. If P ⪯ T(P, Kp) for every Kp, then P is a floor for every stable
filter. If P is a floor, so is anything that is ⪯ T(P, Kp) for every Kp.
"""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.bounds.definite import dominating_diagonal, exact_below
from ltvkf._core.bounds.enclosure import Enclosure, exact_stack, round_up
from ltvkf._core.linalg.stacks import Array, Indices, symmetrize
from ltvkf.mismatch._enclosure import diagonal_matrix
from ltvkf.mismatch._lyapunov import Lyapunov, residual, typical_sizes
from ltvkf.mismatch._optimal import noise_input, whiten, whitener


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

    def fresh_noise(self) -> Enclosure:
        """G Q Gᵀ, which is a floor where w and v are independent."""
        w = slice(self.G.shape[1])
        return exact_stack(self.G).around(self.V[w, w])

    def trial(
        self, Kp: Array, solver: Lyapunov, debt: Array, units: Array
    ) -> tuple[Enclosure, Array, Array]:
        """A P for process noise that is less by diag(debt); the debt that would prove it a floor;
        and how much each axis adds to that debt."""
        F, N = self.A - exact_stack(Kp) @ self.C, exact_stack(noise_input(self.G, Kp))
        W = N.around(self.V) - exact_stack(diagonal_matrix(debt))
        P = solver.linearized(F, W)
        saving, whitened = self._saving(P, F, N)
        unpaid = round_up(residual(F, P, W) + saving, 1)
        rows, columns = units[:, None, :, None], units[:, None, None, :]
        shares = [
            np.abs(matrix.slopes * factor).sum(axis=(2, 3))
            for matrix, factor in (
                (P, 1 / (rows * columns)),
                (F, columns / rows),
                (whitened, 1 / rows),
            )
            if matrix.slopes is not None
        ]
        return P, dominating_diagonal(unpaid, units), np.sum(shares or [debt[:, :0]], axis=0)

    def next_floor(self, P: Enclosure, scale: Array) -> Enclosure:
        """A floor that is one step of the Riccati recursion on from the floor P."""
        C, g = self.C.value, self.G.shape[1]
        T = whitener(symmetrize(C @ P.value @ C.mT + self.R.value))
        Kp = (self.A.value @ P.value @ C.mT + self.G @ self.V.value[:, :g, g:]) @ T.mT @ T
        F, N = self.A - exact_stack(Kp) @ self.C, exact_stack(noise_input(self.G, Kp))
        step = F.around(P) + N.around(self.V)
        radius = round_up(step.error + self._saving(P, F, N)[0], 1)
        return exact_below(
            Enclosure(step.value, radius, step.slopes), typical_sizes(step.value, scale)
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
        with_v = self.V[slice(None), slice(self.G.shape[1], None)]
        return _saving(F @ P @ self.C.T + N @ with_v, self.C.around(P) + self.R)


def _saving(cross: Enclosure, innovation: Enclosure) -> tuple[Array, Enclosure]:
    """A bound on each entry of |cross innovation⁻¹ crossᵀ|, and the whitened `cross`.

    That matrix is what the best gain saves over a gain whose error has the covariance `cross`
    with the innovation. The bound is inf unless `innovation` is proved definite.
    """
    T, least = whiten(innovation)
    whitened = cross @ T.T
    squares = round_up((whitened.magnitude**2).sum(axis=2), T.value.shape[-1] + 1)
    root = np.where(least[:, None] > 0, np.sqrt(squares / least[:, None]), np.inf)
    return round_up(root[:, :, None] * root[:, None, :], 6), whitened
