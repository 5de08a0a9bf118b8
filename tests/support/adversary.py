"""An adversary in 80 digits, which can afford the extreme priors that certificates cover."""

import mpmath
import numpy as np

from support.families import matrices

DIFFUSE = 1e30


def _precise(M):
    return mpmath.matrix(np.atleast_2d(M).tolist())


def _rounded(M):
    return np.array(M.tolist(), float)


def precise_step(model, P):
    """The next predicted covariance and the closed loop. Exact outputs get a variance of 1e-40."""
    A, C, _, R, _ = map(_precise, matrices(model))
    G = mpmath.eye(A.rows) if model.G is None else _precise(model.G)
    cross = A * P * C.T + (0 if model.S is None else G * _precise(model.S))
    gain = cross * (C * P * C.T + R + 1e-40 * mpmath.eye(R.rows)) ** -1
    following = A * P * A.T + G * _precise(model.Q) * G.T - gain * cross.T
    return (following + following.T) / 2, A - gain * C


def largest_shares(certificate, schedule, rng, steps=15):
    """The largest shares of the variances, the ceiling and the envelope that some runs reach.

    `schedule(rng)` yields the models of one admissible sequence. The priors are zero, the largest
    that is covered, and one of rank 1 of that size.
    """
    n, shares = len(certificate.variances), np.zeros(3)
    largest = min(getattr(certificate, "largest_prior", np.inf), DIFFUSE)
    direction = rng.normal(size=(n, 1))
    with mpmath.workdps(80):
        along = _precise(0.999 * direction / np.linalg.norm(direction))
        for P in (mpmath.zeros(n), largest * mpmath.eye(n), largest * along * along.T):
            products = []
            for k, model in zip(range(certificate.start + steps), schedule(rng), strict=False):
                if k >= certificate.start:
                    cov = _rounded(P)
                    products.append(np.eye(n))
                    ages = np.arange(len(products))[::-1]
                    growth = np.linalg.norm(products, 2, axis=(1, 2)) / certificate.rate**ages
                    reached = (
                        (np.diagonal(cov) / certificate.variances).max(),
                        np.linalg.eigvalsh(cov)[-1] / certificate.ceiling,
                        growth.max() / certificate.overshoot,
                    )
                    shares = np.maximum(shares, reached)
                P, loop = precise_step(model, P)
                products = [_rounded(loop) @ each for each in products]
    return shares


def walks(modes, allowed):
    """Random paths of a graph, which often repeat a choice for long."""

    def schedule(rng):
        weights, mode = rng.random(len(modes)) ** 4 + 1e-6, rng.integers(len(modes))
        while True:
            yield modes[mode]
            if not (chances := weights * allowed[mode]).any():
                return
            mode = rng.choice(len(modes), p=chances / chances.sum())

    return schedule
