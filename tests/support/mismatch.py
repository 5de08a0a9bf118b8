"""Oracles and random problems for model mismatch.

The oracles follow the state and the estimate themselves, not their difference, and solve with
Kronecker products or with SciPy, so they share no step with the library.
"""

from dataclasses import dataclass

import mpmath
import numpy as np
import scipy.linalg
from hypothesis import assume
from hypothesis import strategies as st

import ltvkf
from support.problems import TRANSITIONS, random_covariance, random_transitions, seeds

#: The example of the paper's Section 6.
PAPER = ltvkf.Model(A=[[-1 / 3, 0], [0.1, -0.25]], G=[[1], [0]], C=[1, 0], Q=10, R=5)
FIRST_ENTRY = [[0.1, 0], [0, 0]]


def radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


def noise_terms(model):
    """G, and the covariance of (w, v)."""
    G = np.eye(model.n_states) if model.G is None else model.G
    S = np.zeros((G.shape[1], model.n_outputs)) if model.S is None else model.S
    return G, np.block([[model.Q, S], [S.T, model.R]])


def gains_of(design, gain=None):
    if gain is not None:
        return gain, design.A @ gain
    steady = ltvkf.steady_state(design)
    return steady.filter_gain, steady.predictor_gain


def _closed_system(design, truth, gains, number=float):
    """(x, prediction)⁺ = F (x, prediction) + N (w, v), and error = H (x, prediction) + K v."""
    convert = np.vectorize(number)
    (K, Kp), (G, V) = map(convert, gains), map(convert, noise_terms(truth))
    A, C, AM, CM = map(convert, (truth.A, truth.C, design.A, design.C))
    identity = np.eye(len(A))
    F = np.block([[A, 0 * A], [Kp @ C, AM - Kp @ CM]])
    N = np.block([[G, 0 * Kp], [0 * G, Kp]])
    H = np.hstack([K @ C - identity, identity - K @ CM])
    return F, N @ V @ N.T, H, K @ convert(truth.R) @ K.T


def filter_cov(design, truth, gains):
    """The stationary covariance of the filter's error, on a stable plant."""
    F, W, H, direct = _closed_system(design, truth, gains)
    Z = np.linalg.solve(np.eye(F.size) - np.kron(F, F), W.ravel()).reshape(F.shape)
    return H @ Z @ H.T + direct


def precise_filter_error(design, truth, gains):
    """Its trace, in 60 digits."""
    with mpmath.workdps(60):
        F, Z, H, direct = _closed_system(design, truth, gains, mpmath.mpf)
        while np.abs(F).max() > 1e-40:
            Z, F = Z + F @ Z @ F.T, F @ F
        return np.trace(H @ Z @ H.T + direct)


def optimal_cov(model):
    """The stationary covariance of the optimal filter's error."""
    (G, V), C = noise_terms(model), model.C
    g = G.shape[1]
    W = G @ model.Q @ G.T
    P = scipy.linalg.solve_discrete_are(model.A.T, C.T, (W + W.T) / 2, model.R, s=G @ V[:g, g:])
    return P - P @ C.T @ np.linalg.solve(C @ P @ C.T + model.R, C @ P)


@dataclass(frozen=True)
class Uncertain:
    design: ltvkf.Model
    #: The arguments dA, dC, dQ and dR, as full matrices.
    limits: dict
    seed: int

    def draws(self, count):
        """Models from the ranges: corners, points inside, and mixtures. Some may be unstable."""
        rng = np.random.default_rng(self.seed)
        for index in range(count):
            terms = {}
            for name, limit in self.limits.items():
                share = rng.uniform(-1, 1, limit.shape) * (1, 2, 1e9)[index % 3]
                share = np.clip(share, -1, 1)
                if name in ("dQ", "dR"):
                    share = np.triu(share) + np.triu(share, 1).T
                terms[name[1]] = getattr(self.design, name[1]) + share * limit
            try:
                yield self.design.replace(**terms)
            except ltvkf.InputError:
                continue  # An indefinite covariance describes no plant.

    def stable_draws(self, count):
        """The same, if stable. Hypothesis draws another problem if none is, or fails the test."""
        stable = [model for model in self.draws(count) if radius(model.A) < 0.9999]
        assume(stable)
        return stable

    def holds(self, model):
        return all(
            (np.abs(getattr(model, name[1]) - getattr(self.design, name[1])) <= limit + 1e-14).all()
            for name, limit in self.limits.items()
        )

    def in_units(self, states, outputs):
        """The same problem for x' = states * x and y' = outputs * y."""
        factors = {
            "A": np.outer(states, 1 / states),
            "C": np.outer(outputs, 1 / states),
            "Q": 1.0,
            "R": np.outer(outputs, outputs),
        }
        terms = {name: getattr(self.design, name) * factor for name, factor in factors.items()}
        terms["G"] = states[:, None] * noise_terms(self.design)[0]
        terms["S"] = None if self.design.S is None else self.design.S * outputs
        limits = {name: limit * factors[name[1]] for name, limit in self.limits.items()}
        return Uncertain(ltvkf.Model(**terms), limits, self.seed)


def random_uncertain(
    seed, n=2, m=1, *, terms="ACQR", kind="full", pole=0.8, size=0.05, entries=3, extras=()
):
    """Up to `entries` uncertain entries in each of `terms`. `extras` may hold "G" and "S"."""
    rng = np.random.default_rng(seed)
    A = random_transitions(rng, 1, n, kind)[0]
    if kind == "full" or (kind == "singular" and n > 1):
        A *= pole / radius(A)
    g = max(1, n - 1) if "G" in extras else n
    V = random_covariance(rng, g + m)
    design = ltvkf.Model(
        A,
        rng.normal(size=(m, n)),
        V[:g, :g],
        V[g:, g:] * 10 ** rng.uniform(0, 1),
        G=rng.normal(size=(n, g)) if "G" in extras else None,
        S=V[:g, g:] if "S" in extras else None,
    )
    limits = {}
    for name in terms:
        limit = np.zeros(getattr(design, name).shape)
        limit.flat[rng.integers(limit.size, size=entries)] = size * rng.uniform(0.2, 1, entries)
        if name == "A":
            # As large as the margin of stability, at most: some ranges just reach past it.
            limit *= min(1, (1 - pole) / size)
        limits[f"d{name}"] = 2 * (limit + limit.T) if name in "QR" else limit
    return Uncertain(design, limits, seed)


@st.composite
def uncertain_models(draw, terms=("A", "C", "AC", "QR", "ACQR"), extras=("G", "S")):
    return random_uncertain(
        draw(seeds),
        n=draw(st.integers(1, 3)),
        m=draw(st.integers(1, 2)),
        terms=draw(st.sampled_from(terms)),
        kind=draw(st.sampled_from(TRANSITIONS)),
        pole=draw(st.sampled_from([0.5, 0.9, 0.999])),
        size=draw(st.sampled_from([0.01, 0.1, 0.4])),
        entries=draw(st.sampled_from([1, 2, 9])),
        extras=draw(st.sets(st.sampled_from(extras))),
    )
