"""A periodic Riccati equation in control form. A constant one has a period of one step.

With the gain K[k], and Y = X[k+1] taken round the period,

    X[k] = (A − BK)ᵀ Y (A − BK) + [I; −K]ᵀ [[Q, S], [Sᵀ, R]] [I; −K]
    H K  = BᵀYA + Sᵀ,    H = R + BᵀYB
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ltvkf._core.linalg.extended import Extended, extend
from ltvkf._core.linalg.stacks import Array, Indices, diagonal, factor_semidefinite, matvec
from ltvkf.riccati._units import natural_units, spread_of

Stack = TypeVar("Stack", Array, Extended)

#: The most negative eigenvalue of a matrix of correlations that is put down to rounding.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Equation:
    """The matrices of one period, in working units."""

    A: Array
    B: Array
    #: [[Q, S], [Sᵀ, R]].
    cost: Extended
    semidefinite: bool
    #: State or input i is 2**units[i] times the user's.
    units: Indices
    #: For each state, the size of the terms that make up √X[i, i], even if they cancel.
    floor: Array

    @property
    def n(self) -> int:
        return int(self.A.shape[-1])

    @property
    def R(self) -> Extended:
        return self.cost[:, self.n :, self.n :]

    def rescaled(self, shift: Indices) -> "Equation":
        """The same equation with `shift` added to its units."""
        states, inputs = shift[: self.n], shift[self.n :]
        return replace(
            self,
            A=np.ldexp(self.A, states[:, None] - states),
            B=np.ldexp(self.B, states[:, None] - inputs),
            cost=self.cost.scaled(-shift[:, None] - shift),
            units=self.units + shift,
            floor=np.ldexp(self.floor, -states),
        )

    def stage_cost(self, K: Array) -> Extended:
        """[I; −K]ᵀ [[Q, S], [Sᵀ, R]] [I; −K]."""
        return self.cost.congruence(self._policy(K))

    def closed_loop(self, K: Array) -> Extended:
        """A − BK."""
        return extend(self.A) - extend(self.B) @ extend(K)

    def curvature(self, X: Extended) -> Extended:
        """H = R + BᵀYB."""
        return self.R + following(X).congruence(extend(self.B))

    def gradient(self, X: Extended, K: Array, closed_loop: Extended) -> Extended:
        """BᵀYA + Sᵀ − HK, which vanishes at the gain of X."""
        direct = self.cost[:, self.n :] @ self._policy(K)
        return direct + extend(self.B.mT) @ following(X) @ closed_loop

    def state_sizes(self, X: Array) -> Array:
        """The sizes against which errors in X are judged."""
        return spread_of(X, self.floor)

    def input_sizes(self, X: Array) -> Array:
        """The sizes of the terms of H, against which its rank is judged."""
        moved = matvec(np.abs(self.B.mT), following(self.state_sizes(X)))
        own = np.sqrt(np.abs(diagonal(self.R.high)))
        return spread_of(self.R.high, np.where(moved + own > 0, np.hypot(moved, own), 1.0))

    def _policy(self, K: Array) -> Extended:
        identity = np.broadcast_to(np.eye(self.n), self.A.shape)
        return extend(np.concatenate([identity, -K], axis=-2))


def following(stack: Stack) -> Stack:
    """Row k is row k + 1, round the period."""
    length = len(stack.high if isinstance(stack, Extended) else stack)
    return stack if length == 1 else stack[(np.arange(length) + 1) % length]


def relative_size(M: Array, rows: Array, columns: Array) -> float:
    """The largest entry of M, as a fraction of the sizes of its row and column."""
    return float((np.abs(M) / rows[..., :, None] / columns[..., None, :]).max(initial=0.0))


def is_semidefinite(M: Array, allowance: float = ROUNDING) -> bool:
    """Whether every matrix of a stack is semidefinite up to rounding, whatever its units."""
    return least_correlation(M) >= -allowance


def least_correlation(M: Array) -> float:
    """The least eigenvalue in a stack, at unit diagonal; −inf if the diagonal is impossible."""
    variances = diagonal(M)
    if (variances < 0).any() or M[variances == 0].any():
        return -np.inf
    spread = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlations = np.clip(M / spread[..., :, None] / spread[..., None, :], -2.0, 2.0)
    return float(np.linalg.eigvalsh(correlations).min())


def pose(A: Array, B: Array, cost: Array, *, semidefinite: bool) -> Equation:
    """The equation of these stacks, in its natural units."""
    units = natural_units(A, B, cost)
    given = Equation(A, B, extend(cost), semidefinite, np.zeros_like(units), np.ones(A.shape[-1]))
    equation = given.rescaled(units)
    exact = _with_exact_rank(equation.cost.high) if semidefinite else equation.cost
    return replace(equation, cost=exact, floor=given.floor)


def _with_exact_rank(cost: Array) -> Extended:
    """The cost, with the eigenvalues that rounding left near zero made zero to 30 digits.

    Otherwise their signs would decide whether a singular problem has a solution.
    """
    root = factor_semidefinite(cost)
    product = extend(root) @ extend(root.mT)
    rank = root.any(axis=-2).sum(axis=-1)
    regular = (rank == np.count_nonzero(diagonal(cost), axis=-1))[:, None, None]
    return Extended(np.where(regular, cost, product.high), np.where(regular, 0.0, product.low))
