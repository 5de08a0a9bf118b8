"""Measure gradients and fits.

Run with `python benchmarks/fit.py`, or name some of the parts: gradient, statsmodels, disk and
coverage. The disk needs unbalanced_disk.npz, with the arrays u and th, in ../shared/data.
"""

import sys
import time
from pathlib import Path

import numpy as np

import ltvkf

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from support.plants import UNSTABLE_TRUTH, closed_loop_record, unstable_plant  # noqa: E402
from support.problems import random_problem  # noqa: E402

ENGINES = ("numpy", "numba")


def best_of(count, function, *arguments, **options):
    """The shortest time after one call to warm up, and the result."""
    times = []
    for _ in range(count + 1):
        start = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times[1:]), result


def gradient():
    print("Time of `gradient` over that of `loglik`. A, C, Q and R vary in time, and y has gaps.")
    print("   n   m        T  prior     numpy  numba")
    for n, m, steps in (
        (2, 1, 100),
        (2, 1, 100_000),
        (4, 2, 50_000),
        (8, 4, 20_000),
        (16, 8, 5000),
    ):
        problem = random_problem(0, n, m, steps, missing=0.05)
        for label, variance in (("ordinary", 1.0), ("diffuse", np.inf)):
            arguments = (problem.model, problem.y, 0, variance)
            ratios = [
                best_of(5, ltvkf.gradient, *arguments, engine=engine)[0]
                / best_of(5, ltvkf.loglik, *arguments, engine=engine)[0]
                for engine in ENGINES
            ]
            print(f"{n:4}{m:4}{steps:9}  {label:8}{ratios[0]:7.1f}{ratios[1]:7.1f}")


def statsmodels():
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    n = 9
    print("A regression with 9 drifting coefficients: 10 variances, all started at 1.")
    print("      T  fitted by              seconds  speed-up  log-likelihood")

    class Drifting(MLEModel):
        def __init__(self, y, C):
            super().__init__(y, k_states=n)
            self["design"] = np.ascontiguousarray(C.transpose(1, 2, 0))
            self["transition"] = self["selection"] = np.eye(n)
            self.initialize_known(np.zeros(n), np.eye(n))

        def transform_params(self, roots):
            return roots**2

        def untransform_params(self, variances):
            return variances**0.5

        def update(self, params, **options):
            params = super().update(params, **options)
            self["obs_cov", 0, 0], self["state_cov"] = params[0], np.diag(params[1:])

    for steps in (500, 5000):
        rng = np.random.default_rng(0)
        C, start = rng.normal(size=(steps, 1, n)), np.ones(n + 1)

        def build(params, C=C):
            return ltvkf.Model(np.eye(n), C, np.diag(params[1:]), params[0])

        y = ltvkf.simulate(build(np.linspace(0.5, 0.01, n + 1) ** 2), steps, 0, 1, rng=rng).outputs
        theirs, result = best_of(1, Drifting(y, C).fit, start, disp=False, maxiter=1000)
        print(f"{steps:7}  {'statsmodels':21}{theirs:9.3f}{'':10}{result.llf:16.4f}")
        for engine in ENGINES:
            for label, family in (("variances", build), ("roots", lambda roots: build(roots**2))):
                ours, result = best_of(2, ltvkf.fit, family, start, y, 0, 1, engine=engine)
                name = f"{engine}, {label}"
                print(f"{steps:7}  {name:21}{ours:9.3f}{theirs / ours:10.1f}{result.loglik:16.4f}")


def disk():
    path = ROOT.parent / "shared" / "data" / "unbalanced_disk.npz"
    if not path.exists():
        print(f"The unbalanced disk is skipped: {path} is absent.")
        return
    with np.load(path) as data:
        y, u = data["th"], data["u"]
    print("The unbalanced disk, order 3: 28,000 steps fitted and 7,000 held out.")
    for label, scheduled in (("linear", ()), ("LPV", ("A", "B"))):
        options = {"scheduled": scheduled, "validation": 0.2, "engine": "numba"}
        seconds, result = best_of(1, ltvkf.identify_lpv, y, u, np.sinc(y / np.pi), 3, **options)
        print(
            f"  {label:7}{seconds:5.1f} s  one-step RMSE {result.validation.one_step[0]:.5f}  "
            f"converged {result.holds}  certified {result.certificate.holds}"
        )


def coverage(runs=400, steps=500):
    covered, converged = np.zeros(len(UNSTABLE_TRUTH)), 0
    for seed in range(runs):
        y, u, p = closed_loop_record(np.random.default_rng(seed), steps)
        start = [0.5, 0.0, 0.0, 0.5, 1.0, 1.0]
        result = ltvkf.fit(lambda x, p=p: unstable_plant(x).at(p), start, y, 0, 0, u=u)
        low, high = result.intervals().T
        covered += (low <= UNSTABLE_TRUTH) & (high >= UNSTABLE_TRUTH)
        converged += result.holds
    print(
        f"An unstable plant under feedback: {converged} of {runs} runs of {steps} steps converged."
    )
    print("  Share of 95% intervals that cover a, b, c, gain, q, r:", (covered / runs).round(3))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gradient, statsmodels, disk, coverage)}
    for name in sys.argv[1:] or parts:
        parts[name]()
