"""Random problems. They vary in time, are not symmetric, and are often singular."""

from dataclasses import dataclass, replace

import numpy as np
from hypothesis import strategies as st

import ltvkf

seeds = st.integers(0, 2**32 - 1)
TRANSITIONS = ("full", "singular", "nilpotent")


def random_covariance(rng, size, rank=None, steps=()):
    """Well conditioned, or of the given rank."""
    root = rng.normal(size=(*steps, size, size if rank is None else rank)) / np.sqrt(size)
    return root @ root.mT + (0.2 * np.eye(size) if rank is None else 0.0)


def random_transitions(rng, steps, n, kind="full", gain=1.0):
    A = gain * rng.normal(size=(steps, n, n)) / np.sqrt(n)
    if kind == "singular":
        null = rng.normal(size=(steps, n, 1))
        return A - A @ null @ null.mT / (null.mT @ null)
    return np.triu(A, 1) if kind == "nilpotent" else A


@dataclass(frozen=True)
class Problem:
    """Every term as a full stack over time, or None."""

    terms: dict
    y: np.ndarray
    x0: np.ndarray
    P0: np.ndarray
    u: np.ndarray | None = None

    @property
    def model(self):
        return ltvkf.Model(**self.terms)

    def run(self, function, **options):
        return function(self.model, self.y, self.x0, self.P0, u=self.u, **options)

    def truncated(self, steps):
        """The first `steps` steps."""
        return replace(
            self,
            terms={name: term[:steps] for name, term in self.terms.items()},
            y=self.y[:steps],
            u=None if self.u is None else self.u[:steps],
        )


def random_problem(
    seed, n=3, m=2, steps=7, *, kind="full", extras=(), missing=0.2, noise_rank=None, gain=1.0
):
    """`extras` may hold "inputs", "offsets", "G" and "S"."""
    rng = np.random.default_rng(seed)
    g = max(1, n - 1) if "G" in extras else n
    terms = {
        "A": random_transitions(rng, steps, n, kind, gain),
        "C": rng.normal(size=(steps, m, n)),
        "Q": random_covariance(rng, g, noise_rank, (steps,)),
        "R": random_covariance(rng, m, steps=(steps,)),
    }
    if "G" in extras:
        terms["G"] = rng.normal(size=(steps, n, g))
    if "S" in extras:
        leak = rng.normal(size=(steps, g, m)) / 2
        terms["S"] = leak @ terms["R"]
        terms["Q"] = terms["Q"] + terms["S"] @ leak.mT
    u = None
    if "inputs" in extras:
        terms |= {"B": rng.normal(size=(steps, n, 2)), "D": rng.normal(size=(steps, m, 2))}
        u = rng.normal(size=(steps, 2))
    if "offsets" in extras:
        terms["state_offset"] = rng.normal(size=(steps, n))
        terms["output_offset"] = rng.normal(size=(steps, m))
    y = 2 * rng.normal(size=(steps, m))
    y[rng.random((steps, m)) < missing] = np.nan
    return Problem(terms, y, rng.normal(size=n), random_covariance(rng, n), u)


def structured_problem(seed, n, m, steps, zeros, constant, missing):
    """A problem with a diagonal R, and its model, in which the `constant` terms are not stacks.

    `zeros` says what A is: "dense", "sparse", "identity", or "changing" between those.
    """
    problem = random_problem(seed, n, m, steps, extras=["offsets"], missing=missing, gain=0.7)
    rng, terms = np.random.default_rng(seed), problem.terms
    terms["R"] *= np.eye(m)
    kinds = ("dense", "sparse", "identity")
    for A in terms["A"]:
        kind = rng.choice(kinds) if zeros == "changing" else zeros
        if kind != "dense":
            A[:] = np.eye(n) if kind == "identity" else 2 * A * (rng.random((n, n)) < 0.15)
    if zeros == "changing":
        terms["R"][::3] += 0.1
    for name in constant:
        terms[name][:] = terms[name][0]
    return problem, ltvkf.Model(**terms | {name: terms[name][0] for name in constant})


@st.composite
def problems(draw, max_states=4, max_steps=9):
    return random_problem(
        draw(seeds),
        n=draw(st.integers(1, max_states)),
        m=draw(st.integers(1, 3)),
        steps=draw(st.integers(1, max_steps)),
        kind=draw(st.sampled_from(TRANSITIONS)),
        extras=draw(st.sets(st.sampled_from(["inputs", "offsets", "G", "S"]))),
        missing=draw(st.sampled_from([0.0, 0.3])),
        noise_rank=draw(st.sampled_from([None, None, 1, 0])),
    )
