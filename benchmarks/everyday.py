"""Everyday models at default settings, each beside a peer in the same run.

    python benchmarks/everyday.py [records] [fits] [stream] [numpy] [draws] [script]

Each figure is the peer's time over ours, so below 1 we lose. The peer gets the faster of its
settings, set-up is outside the timing on both sides, and the results are compared.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

import ltvkf
from everyday_models import FITS, RECORDS, SCRIPTS
from timing import print_header, print_machine, print_row

WARM_UP, SHORTEST_RACE = 0.6, 0.5


def speed_up(ours, *peers):
    """The best peer's best time over our best. We warm up until "auto" has settled."""
    deadline = time.perf_counter() + WARM_UP
    while ours() is None or time.perf_counter() < deadline:
        pass
    best, rounds = np.full(1 + len(peers), np.inf), 0
    deadline = time.perf_counter() + SHORTEST_RACE
    while rounds < 3 or time.perf_counter() < deadline:
        for i, call in enumerate((ours, *peers)):
            start = time.perf_counter()
            call()
            best[i] = min(best[i], time.perf_counter() - start)
        rounds += 1
    return best[1:].min() / best[0]


def in_statsmodels(case, univariate):
    from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

    m, n = case.C.shape[-2:]
    peer = SimulationSmoother(m, n, n, filter_univariate=univariate, smoother_output=3)
    peer.bind(case.y.copy())
    terms = {"transition": case.A, "design": case.C, "state_cov": case.Q, "obs_cov": case.R}
    for name, M in (terms | {"selection": np.eye(n)}).items():
        peer[name] = np.asfortranarray(np.moveaxis(M, 0, -1)) if M.ndim == 3 else M
    if case.P0 is None:
        peer.initialize_diffuse()
    else:
        peer.initialize_known(np.zeros(n), case.P0)
    return peer


def against_statsmodels(case):
    job, peers = case.job(), [in_statsmodels(case, univariate) for univariate in (False, True)]
    if not np.isclose(ltvkf.loglik(*job), peers[0].loglike(), rtol=1e-7):
        raise SystemExit("The log-likelihoods disagree")
    return (
        speed_up(lambda: ltvkf.loglik(*job), *(peer.loglike for peer in peers)),
        speed_up(lambda: ltvkf.smooth(*job), *(peer.smooth for peer in peers)),
    )


def records():
    print_header("model, steps", "likelihood", "smoother")
    for name, make in RECORDS.items():
        yield name, against_statsmodels(make())


def textbook_filter(case):
    """Joseph's form, with no checks, and a variance of 1e6 for a diffuse start."""
    n = case.A.shape[-1]
    x, P, kept = np.zeros(n), 1e6 * np.eye(n) if case.P0 is None else case.P0, []
    for k, (y, seen) in enumerate(zip(case.y, ~np.isnan(case.y), strict=True)):
        A, C = (M[k] if M.ndim == 3 else M for M in (case.A, case.C))
        if seen.any():
            C, R = C[seen], case.R[np.ix_(seen, seen)]
            K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
            rest = np.eye(n) - K @ C
            x, P = x + K @ (y[seen] - C @ x), rest @ P @ rest.T + K @ R @ K.T
        kept.append((x, P))
        x, P = A @ x, A @ P @ A.T + case.Q
    return kept


def against_textbook(case):
    job = case.job()
    ours = speed_up(
        lambda: ltvkf.kalman_filter(*job, engine="numpy"), lambda: textbook_filter(case)
    )
    return (ours,)


def numpy():
    print_header("model, at most 2,000 steps", "NumPy filter")
    for name, make in RECORDS.items():
        yield name.rpartition(", ")[0], against_textbook(make().first(2000))


def against_simulation_smoother(case):
    job, peer = case.job(), in_statsmodels(case, False).simulation_smoother(simulation_output=1)
    return (speed_up(lambda: ltvkf.sample_posterior(*job, rng=0), peer.simulate),)


def draws():
    print_header("model, steps", "one posterior draw")
    for name in list(RECORDS)[:7]:
        yield name, against_simulation_smoother(RECORDS[name]())


def against_their_fit(build, start, y, P0, peer):
    def theirs():
        result = peer().fit(start, disp=0, cov_type="approx", maxiter=1000)
        return result.llf, result.bse

    def ours():
        return ltvkf.fit(build, start, y, 0, P0)

    with warnings.catch_warnings(action="ignore"):
        if ours().loglik < theirs()[0] - 0.01:
            raise SystemExit("We miss their optimum")
        return (speed_up(ours, theirs),)


def fits():
    print_header("series and model", "whole fit")
    for name, make in FITS.items():
        yield name, against_their_fit(*make())


def against_filterpy(n, m, steps=400):
    from filterpy.kalman import KalmanFilter

    rng = np.random.default_rng(0)
    transitions = 0.98 * np.eye(n) + 0.02 * rng.normal(size=(steps, n, n)) / np.sqrt(n)
    C, Q, R, y = rng.normal(size=(m, n)), np.eye(n) / 100, np.eye(m), rng.normal(size=(steps, m))

    def ours(engine):
        kf = ltvkf.KalmanFilter(ltvkf.Model(np.eye(n), C, Q, R), 0, 1, engine=engine)
        for A, measured in zip(transitions, y, strict=True):
            kf.predict(A=A, Q=Q)
            kf.update(measured, C=C, R=R)
        return kf.estimate.mean

    def theirs():
        kf = KalmanFilter(n, m)
        for A, measured in zip(transitions, y, strict=True):
            kf.predict(F=A, Q=Q)
            kf.update(measured[:, None], H=C, R=R)
        return kf.x[:, 0]

    if not np.allclose(ours("numpy"), theirs()):
        raise SystemExit("The estimates disagree")
    return tuple(speed_up(lambda e=engine: ours(e), theirs) for engine in ("numba", "numpy"))


def stream():
    print_header("states, outputs", "numba", "NumPy")
    for n, m in ((2, 1), (4, 2), (15, 3), (40, 10), (100, 20)):
        yield f"{n}, {m}", against_filterpy(n, m)


def script():
    """A new process that imports a library, and fits a seasonal model with two regressors."""

    def seconds(name, cache):
        start, settings = time.perf_counter(), {"NUMBA_CACHE_DIR": cache, "LTVKF_QUIET": "1"}
        subprocess.run([sys.executable, "-c", SCRIPTS[name]], env=os.environ | settings, check=True)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as cache:
        cold = seconds("ltvkf", cache)
        ours, theirs = np.min(
            [[seconds(name, cache) for name in SCRIPTS] for _ in range(3)], axis=0
        )
    print_header("whole script", "ours, cold cache (s)", "ours, warm (s)", "statsmodels (s)")
    print_row("imports and one fit", *(f"{each:.1f}" for each in (cold, ours, theirs)))
    return ()


if __name__ == "__main__":
    print_machine("statsmodels", "filterpy")
    for suite in sys.argv[1:] or ("records", "fits", "stream", "numpy", "draws", "script"):
        table = []
        for label, ratios in globals()[suite]():
            table.append(ratios)
            print_row(label, *(f"{ratio:.3g}" for ratio in ratios))
        if table:
            print_row("geometric mean", *(f"**{r:.3g}**" for r in np.exp(np.log(table).mean(0))))
