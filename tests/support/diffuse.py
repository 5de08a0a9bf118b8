"""Designs that people give a diffuse start, and their answers in many digits."""

import decimal
from dataclasses import dataclass, replace

import mpmath
import numpy as np
import scipy

from support.problems import Problem

DIGITS = 300
KAPPA = decimal.Decimal(10) ** 120
INFINITE = 1e60
lift = np.frompyfunc(decimal.Decimal, 1, 1)


@dataclass(frozen=True)
class Design:
    problem: Problem
    #: A as it is meant, where float64 rounds its sines.
    exact_A: np.ndarray | None = None


def _design(A, C, variances, R, rng, missing=0.0):
    """With data from the model. C has one row for each step."""
    steps, n = C.shape
    exact_A, A = A, np.array(A, dtype=float)
    x, y = rng.normal(size=n) / np.maximum(np.abs(C).max(axis=0), 1), np.empty((steps, 1))
    for k in range(steps):
        y[k] = C[k] @ x + R**0.5 * rng.normal()
        x = A @ x + np.sqrt(variances) * rng.normal(size=n)
    y[rng.random(steps) < missing] = np.nan
    constants = {"A": A, "Q": np.diag(variances), "R": np.full((1, 1), R)}
    terms = {name: np.tile(M, (steps, 1, 1)) for name, M in constants.items()} | {"C": C[:, None]}
    return Design(Problem(terms, y, np.zeros(n), np.diag(np.full(n, np.inf))), exact_A)


def regression(X, rng, drift=0.0):
    n = X.shape[1]
    return _design(np.eye(n), X, np.eye(1, n)[0] * drift, 1.0, rng, rng.choice([0, 0.2]))


def collinear_dummies(rng):
    """A full set of dummies beside the intercept, a year and an income."""
    t, levels = np.arange(rng.integers(9, 20)), rng.integers(2, 4)
    income = 50000 + 100.0 * rng.integers(0, 10, len(t))
    X = np.c_[t**0, 2000 + t, np.eye(levels)[t % levels], income]
    return regression(X, rng, rng.choice([0, 0.1]))


def two_sets_of_dummies(rng):
    t = np.arange(rng.integers(12, 20))
    X = np.c_[t**0, np.eye(2)[t % 2], np.eye(3)[t % 3], rng.normal(size=len(t))]
    return regression(X, rng, rng.choice([0, 0.1]))


def late_dummy(rng):
    t = np.arange(rng.integers(14, 24))
    dummy = (t < 10) if rng.random() < 0.5 else (t >= 10)
    X = np.c_[t**0, 2000 + t, 50000 + 100.0 * rng.integers(0, 10, len(t)), dummy]
    return regression(X, rng, rng.choice([0, 0.1]))


def polynomial_in_time(rng):
    """In calendar years or in Unix seconds."""
    origin, interval, degree = [(2000, 1 / 12, 2), (1990, 2, 3), (1.7e9, 7e5, 2), (1.7e9, 1, 1)][
        rng.integers(4)
    ]
    t = origin + interval * np.arange(rng.integers(10, 24))
    return regression(t[:, None] ** np.arange(degree + 1.0), rng)


def _rotation(turns):
    with mpmath.workdps(DIGITS):
        angle = 2 * mpmath.mpf(turns[0]) / turns[1]
        c, s = mpmath.cospi(angle), mpmath.sinpi(angle)
        return lift([[str(c), str(s)], [str(-s), str(c)]])


def seasonal(rng):
    """A level or a trend, and dummies or all the harmonics, with gaps and perhaps R = 0."""
    period, trend = int(rng.choice([3, 4, 6])), np.triu(np.ones((size := rng.integers(1, 3),) * 2))
    if rng.random() < 0.5:
        blocks = [np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])]
    else:
        blocks = [_rotation((j, period)) for j in range(1, period // 2 + 1)]
    A = scipy.linalg.block_diag(*map(lift, (trend, *blocks)))
    row = np.concatenate([np.eye(1, len(block))[0] for block in (trend, *blocks)])
    variances = np.r_[0.3, np.zeros(size - 1), row[size:] * rng.choice([0, 0.05])]
    C, R = np.tile(row, (4 * period, 1)), rng.choice([1.0, 1.0, 1e-12, 0.0])
    design = _design(A, C, variances, R, rng, rng.choice([0, 0.3]))
    if rng.random() < 0.3:
        design.problem.y[rng.integers(period) :: period] = np.nan
    # As a user writes them, with sin π = 1.2e-16.
    for j in range(1, len(blocks) + 1) if blocks[0].dtype == object else ():
        c, s = np.cos(2 * np.pi * j / period), np.sin(2 * np.pi * j / period)
        at = slice(size + 2 * j - 2, size + 2 * j)
        design.problem.terms["A"][:, at, at] = [[c, s], [-s, c]]
    return design


def late_start(rng):
    """A trend, perhaps damped, and an autoregression, which decay before the first measurement."""
    trend = [[[1.0]], [[1, 1], [0, 1]], [[1, 1], [0, 0.4]]][rng.integers(3)]
    stable = [[[0.3]], [[0.5, 1], [0.25, 0]]][rng.integers(2)]
    row = np.r_[np.eye(1, len(trend))[0], np.eye(1, len(stable))[0]]
    gap, A = rng.integers(10, 34), lift(scipy.linalg.block_diag(trend, stable))
    design = _design(A, np.tile(row, (gap + 7, 1)), row, rng.choice([0.1, 0.0]), rng)
    design.problem.y[:gap] = np.nan
    return design


KINDS = [collinear_dummies, two_sets_of_dummies, late_dummy, polynomial_in_time, seasonal]
KINDS += [late_start]


def in_units(design, units):
    """The same design with state i multiplied by units[i]."""
    terms = dict(design.problem.terms)
    terms["A"], terms["C"] = terms["A"] * units[:, None] / units, terms["C"] / units
    terms["Q"] = terms["Q"] * np.outer(units, units)
    with decimal.localcontext(prec=DIGITS):
        exact_A = lift(design.exact_A) * lift(units)[:, None] / lift(units)
    return Design(replace(design.problem, terms=terms), exact_A)


class Truth:
    """Generalised least squares on the joint Gaussian of the outputs, with a prior of 1e120."""

    def __init__(self, design):
        problem = design.problem
        with decimal.localcontext(prec=DIGITS):
            A, W = lift(design.exact_A), lift(problem.terms["Q"][0])
            steps, n = len(problem.y), len(A)
            C, self._seen = lift(problem.terms["C"][:, 0]), ~np.isnan(problem.y[:, 0])
            self._variances = [lift(np.eye(n)) * KAPPA]
            for _ in range(steps - 1):
                self._variances.append(A @ self._variances[-1] @ A.T + W)
            # cov(x[k], y[j])
            cross = np.empty((steps, steps, n), dtype=object)
            for j in range(steps):
                later, earlier = self._variances[j] @ C[j], C[j]
                for k in range(j, steps):
                    cross[k, j], later = later, A @ later
                for k in reversed(range(j)):
                    earlier = earlier @ A
                    cross[k, j] = self._variances[k] @ earlier
            outputs = (cross * C[:, None]).sum(axis=2) + np.diag(lift(problem.terms["R"][:, 0, 0]))
            seen = self._seen
            rest, variances = outputs[seen][:, seen], []
            known = np.c_[
                lift(problem.y[seen]), cross[:, seen].swapaxes(0, 1).reshape(len(rest), -1)
            ]
            for i in range(len(rest)):
                variances.append(rest[i, i])
                weights = rest[i + 1 :, i, None] / rest[i, i]
                rest[i + 1 :] -= weights * rest[i]
                known[i + 1 :] -= weights * known[i]
                known[i] /= rest[i, i].sqrt()
            self._z, self._white = known[:, 0], known[:, 1:].reshape(len(rest), steps, n)
            logs = np.log([2 * np.pi * float(v / KAPPA if v > INFINITE else v) for v in variances])
            self.loglik = -(logs.sum() + float(self._z @ self._z)) / 2

    def given(self, steps, lasts):
        """The moments of each of these steps, given y up to the matching one of `lasts`."""
        rows = []
        with decimal.localcontext(prec=DIGITS):
            for k, last in zip(steps, lasts, strict=True):
                white = self._white[: self._seen[: last + 1].sum(), k]
                rows.append((self._z[: len(white)] @ white, self._variances[k] - white.T @ white))
        return tuple(np.array(part, dtype=float) for part in zip(*rows, strict=True))


def error(estimates, expected, units=1.0):
    """The largest error in standard deviations. Exactly the undetermined states must be inf."""
    mean, cov = expected
    variances = np.diagonal(cov, axis1=1, axis2=2)
    np.testing.assert_array_equal(np.isinf(estimates.std), variances > INFINITE)
    # An exactly known state is right if it is so to rounding.
    std = np.where(variances > INFINITE, np.inf, np.sqrt(np.maximum(variances, 0)) + 1e-9 * units)
    gap = np.nan_to_num(estimates.cov - cov, posinf=1e300, neginf=1e300)
    gaps = np.abs(estimates.mean - mean) / std, np.abs(gap) / std[..., None] / std[:, None]
    return max(each.max() for each in gaps)
