"""One step of the covariance form for a small model, on packs.

The arithmetic is that of `covariance_step` with S = L D Lᵀ, and the checks are those of
`covariance_report`. Nothing branches: a missing output gets a weight of zero, and a failed check
only marks its lane.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ltvkf._kernels.compiled.pack import Pack, Packs, log_product
from ltvkf._kernels.layout import LOG_2PI
from ltvkf._kernels.linalg import TINY


class Factors(NamedTuple):
    """S = L D Lᵀ over the observed outputs. For the others, D is 1 and its inverse 0."""

    L: Packs
    D: Packs
    inverse: Packs
    seen: list[Pack]

    def solve(self, rows: Packs) -> Packs:
        """L⁻¹ rows."""
        rows = rows.copy()
        for i in range(1, len(rows)):
            rows[i] -= self.L[i, :i] @ rows[:i]
        return rows

    def solve_back(self, rows: Packs) -> Packs:
        """L⁻ᵀ rows."""
        rows = rows.copy()
        for i in reversed(range(len(rows) - 1)):
            rows[i] -= self.L[i + 1 :, i] @ rows[i + 1 :]
        return rows

    def observed(self, e: Packs) -> Packs:
        """e, with zeros for what is missing."""
        return np.array([seen.choose(each, 0.0) for seen, each in zip(self.seen, e, strict=True)])


def factor(S: Packs, y: Packs) -> Factors:
    """The factors of the part of S where y is not NaN."""
    rest, L, D, inverse = S.copy(), S.copy(), y.copy(), y.copy()
    seen = [each.is_number() for each in y]
    for i in range(len(S)):
        D[i], inverse[i] = seen[i].choose(rest[i, i], 1.0), seen[i].choose(1.0 / rest[i, i], 0.0)
        L[i + 1 :, i] = rest[i, i + 1 :] * inverse[i]
        rest[i + 1 :, i + 1 :] -= np.outer(L[i + 1 :, i], rest[i, i + 1 :])
    return Factors(L, D, inverse, seen)


def every(conditions: Iterable[Pack]) -> Pack:
    return functools.reduce(operator.and_, conditions)


def mirrored(M: Packs) -> Packs:
    """The symmetric matrix with the upper triangle of M."""
    return np.where(np.tri(len(M), dtype=bool), M.T, M)


def symmetric_part(M: Packs) -> Packs:
    return np.where(np.eye(len(M), dtype=bool), M, 0.5 * M + 0.5 * M.T)


def update(
    x: Packs, P: Packs, C: Packs, R: Packs, y: Packs, share: Pack
) -> tuple[tuple[Any, ...], Packs, Pack]:
    """The fields of a history, the variances that rounding may have spoiled, and the safe lanes."""
    CP, e = C @ P, y - C @ x
    S = mirrored(CP @ C.T + symmetric_part(R))
    factors = factor(S, y)
    U, z = factors.solve(CP), factors.solve(factors.observed(e))
    weighted = U * factors.inverse[:, None]
    filtered = mirrored(P - weighted.T @ U)
    nis = (z * factors.inverse) @ z
    constant = sum(seen.choose(LOG_2PI, 0.0) for seen in factors.seen)
    term = -0.5 * (log_product(list(factors.D)) + nis + constant)

    size, cancellation = (C * C) @ P.diagonal() + R.diagonal(), share.lift(1.0)
    for ratio in size * factors.inverse:
        cancellation = (ratio > cancellation).choose(ratio, cancellation)
    lost = share * cancellation
    floor = P.diagonal() * lost
    checks = [lost < 1.0, (term + size.sum() + factors.D.sum()).is_finite()]
    checks += [pivot >= TINY for pivot in factors.D]
    checks += map(operator.ge, filtered.diagonal(), floor)
    gain = factors.solve_back(weighted).T
    return (x, P, x + z @ weighted, filtered, e, S, gain, term, nis), floor, every(checks)


def predict(
    x: Packs, P: Packs, floor: Packs, A: Packs, W: Packs, drift: Packs, share: Pack
) -> tuple[Packs, Packs, Packs, Pack]:
    """The next mean and covariance, its floor, and the lanes whose variances stand clear of it."""
    x, P = A @ x + drift, mirrored(A @ P @ A.T + symmetric_part(W))
    floor = (A * A) @ floor + W.diagonal() * share
    finite = (x.sum() + P.diagonal().sum()).is_finite()
    return x, P, floor, every([finite, *map(operator.ge, P.diagonal(), floor)])


def is_definite(M: Packs, floor: Packs) -> Pack:
    """Whether M − diag(floor) is positive definite. Rows of exact zeros are allowed."""
    rest, pivots = M.copy(), []
    for i in range(len(M)):
        pivots.append(rest[i, i] - floor[i] + TINY)
        row = rest[i, i + 1 :]
        rest[i + 1 :, i + 1 :] -= np.outer(row * (1.0 / pivots[i]), row)
    return every(pivot > 0.0 for pivot in pivots)


def smooth(
    r: Packs, N: Packs, A: Packs, C: Packs, known: tuple[Packs, ...], share: Pack
) -> tuple[tuple[Packs, ...], Packs, Packs, Pack]:
    """The fields of `Smoothed`, the evidence before the step, and the safe lanes.

    `known` is the filtered x and P, e, S, the gain, and the next predicted covariance.
    """
    x, P, e, S, K, following = known
    B = mirrored(P) @ A.T
    BN = B @ N
    mean, cov = x + B @ r, mirrored(P - BN @ B.T)
    terms = (P.diagonal() + (B * B) @ N.diagonal()) * share
    safe = every([mean.sum().is_finite(), *map(operator.ge, cov.diagonal(), terms)])

    factors, Phi = factor(S, e), A - A @ K @ C
    white, z = factors.solve(C), factors.solve(factors.observed(e))
    weighted = white * factors.inverse[:, None]
    earlier = r @ Phi + z @ weighted, mirrored(Phi.T @ N @ Phi + weighted.T @ white)
    return (mean, cov, B - BN @ mirrored(following)), *earlier, safe
