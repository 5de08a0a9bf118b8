"""The dense joint Gaussian of all states and outputs, conditioned directly.

It shares no recursion with the library. In mpmath it is exact for our purposes, so there a
diffuse state is simply one with an enormous variance.
"""

import itertools
from dataclasses import dataclass

import mpmath
import numpy as np

DIGITS = 150
KAPPA = mpmath.mpf(10) ** 50


@dataclass
class Truth:
    predicted: tuple
    filtered: tuple
    smoothed: tuple
    cross_cov: np.ndarray
    loglik_terms: np.ndarray
    #: (mean, cov) of every state given y up to each step.
    given: list


def joint(problem, lift):
    """Mean and covariance of (x[0], …, x[T−1], y[0], …, y[T−1])."""
    terms = {name: lift(term) for name, term in problem.terms.items()}
    steps, m = problem.y.shape
    n, g = len(problem.x0), terms["Q"].shape[-1]
    width = n + steps * (g + m)
    sources = lift(np.zeros((width, width)))
    sources[:n, :n] = lift(np.where(np.isinf(problem.P0), 0, problem.P0))
    for i in np.flatnonzero(np.isinf(problem.P0.diagonal())):
        sources[i, i] = KAPPA
    x, loading = lift(problem.x0), lift(np.eye(n, width))
    states, outputs = [], []
    for k in range(steps):
        now = {name: term[k] for name, term in terms.items()}
        w = slice(n + k * (g + m), n + k * (g + m) + g)
        v = slice(w.stop, w.stop + m)
        sources[w, w], sources[v, v] = now["Q"], now["R"]
        if "S" in now:
            sources[w, v], sources[v, w] = now["S"], now["S"].T
        y, y_loading = now["C"] @ x + now.get("output_offset", 0), now["C"] @ loading
        y_loading[:, v] += lift(np.eye(m))
        states.append((x, loading))
        x, loading = now["A"] @ x + now.get("state_offset", 0), now["A"] @ loading
        loading[:, w] += now.get("G", lift(np.eye(g)))
        if "B" in now:
            x = x + now["B"] @ lift(problem.u[k])
        if "D" in now:
            y = y + now["D"] @ lift(problem.u[k])
        outputs.append((y, y_loading))
    mean, loadings = (np.concatenate(part) for part in zip(*states, *outputs, strict=True))
    used = [j for j in range(width) if any(sources[j] != 0)]
    return mean, loadings[:, used] @ sources[np.ix_(used, used)] @ loadings[:, used].T


def _solve(problem, lift, log):
    mean, cov = joint(problem, lift)
    steps, m = problem.y.shape
    n = len(problem.x0)
    blocks = [slice(k * n, (k + 1) * n) for k in range(steps)]

    def moments():
        return (
            np.array([mean[b] for b in blocks], dtype=float),
            np.array([cov[b, b] for b in blocks], dtype=float),
        )

    given, terms = [moments()], np.zeros(steps)
    for k in range(steps):
        for i in np.flatnonzero(~np.isnan(problem.y[k])):
            j = steps * n + k * m + i
            variance, surprise = cov[j, j], lift(problem.y[k])[i] - mean[j]
            if abs(variance) < 1e-70:  # An exact repeat, which only mpmath can recognise.
                continue
            scale = variance / KAPPA if variance > 1e25 and np.isinf(problem.P0).any() else variance
            terms[k] -= float(log(2 * np.pi * scale) + surprise**2 / variance) / 2
            gain = cov[:, j] / variance
            mean, cov = mean + gain * surprise, cov - np.outer(gain, cov[j])
        given.append(moments())
    cross = np.array([cov[a, b] for a, b in itertools.pairwise(blocks)], dtype=float)

    def along(shift):
        return tuple(np.array([given[k + shift][i][k] for k in range(steps)]) for i in (0, 1))

    return Truth(along(0), along(1), given[-1], cross.reshape(-1, n, n), terms, given[1:])


def dense(problem):
    """In extended precision, for well-conditioned problems."""
    return _solve(problem, lambda array: np.asarray(array, dtype=np.longdouble), np.log)


def exact(problem):
    """In 150 digits."""
    with mpmath.workdps(DIGITS):
        lift = np.frompyfunc(lambda value: mpmath.mpf(float(value)), 1, 1)
        return _solve(problem, lambda array: lift(np.nan_to_num(array)), mpmath.log)


def lagged(truth, lag):
    """Each state given y up to `lag` steps later."""
    steps = len(truth.given)
    return tuple(
        np.array([truth.given[min(k + lag, steps - 1)][i][k] for k in range(steps)]) for i in (0, 1)
    )


def assert_matches(estimates, expected, tolerance=1e-9):
    """Agreement relative to the size of the whole record's numbers."""
    for ours, theirs in zip((estimates.mean, estimates.cov), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def error_in_deviations(estimates, expected, diffuse=False):
    """The largest error in units of the true standard deviations, and checks of inf and of 0.

    No float64 can be closer to a mean than its own spacing, so a few of those are not counted.
    """
    mean, cov = expected
    infinite = (np.abs(cov) > 1e35) & diffuse
    np.testing.assert_array_equal(np.isinf(estimates.cov), infinite)
    variance = np.diagonal(cov, axis1=-2, axis2=-1)
    known = np.abs(variance) < 1e-70
    # Where the truth is exactly known the problems are of unit size, so this is rounding.
    assert (estimates.std[known] < 1e-13).all()
    np.testing.assert_allclose(estimates.mean[known], mean[known], rtol=1e-9, atol=1e-12)
    std = np.sqrt(np.where(known, np.inf, variance))
    slack = np.abs(estimates.mean - mean) - 8 * np.spacing(np.abs(mean))
    gap = np.where(infinite, 0, estimates.cov) - np.where(infinite, 0, cov)
    return max((slack / std).max(), (np.abs(gap) / std[..., None] / std[..., None, :]).max())


def assert_covariances(cov):
    """Exactly symmetric, and semidefinite to rounding in any units."""
    np.testing.assert_array_equal(cov, cov.mT)
    finite = cov[np.isfinite(cov).all(axis=(-2, -1))]
    variance = np.diagonal(finite, axis1=-2, axis2=-1)
    assert (variance >= 0).all()
    std = np.sqrt(np.where(variance > 0, variance, 1))
    assert (np.linalg.eigvalsh(finite / std[..., None] / std[..., None, :]) > -1e-9).all()
