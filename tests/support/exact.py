"""Exact and many-digit arithmetic on arrays, to hold claimed bounds against."""

from fractions import Fraction

import mpmath
import numpy as np

fractions = np.vectorize(Fraction, otypes=[object])


def is_definite(M):
    """Whether a symmetric matrix of fractions is positive definite."""
    while len(M) and M[0, 0] > 0:
        M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]
    return not len(M)


def is_above(M, bound):
    """Whether M − bound is semidefinite, to 60 digits. A number is that multiple of I."""
    n = max(len(np.atleast_2d(each)) for each in (M, bound))
    M, bound = (
        fractions(x) if np.ndim(x) else Fraction(x) * fractions(np.eye(n)) for x in (M, bound)
    )
    return is_definite(M - bound + abs(M) * fractions(np.eye(n)) / 10**60)


def invert(M):
    """The inverse of a matrix of fractions whose leading minors are not zero."""
    n = len(M)
    rows = np.hstack([fractions(M), fractions(np.eye(n))])
    for j in range(n):
        rows[j] /= rows[j, j]
        others = np.arange(n) != j
        rows[others] -= np.outer(rows[others, j], rows[j])
    return rows[:, n:]


def squared_moduli(A):
    """Σ|λ(A)|², in 60 digits."""
    with mpmath.workdps(60):
        return sum(abs(value) ** 2 for value in mpmath.eig(mpmath.matrix(A.tolist()), right=False))


def draws(count):
    """Seeded generators. Rounding errs on the safe side half of the time, so one is not enough."""
    return map(np.random.default_rng, range(count))
