"""Free-run errors on public benchmarks, and the time that each fit takes.

Run with `python benchmarks/sysid.py`, or name some of the data sets. They are not part of the
project: each is a file with the arrays u, y, u_test and y_test in ../shared/data/sysid. With
`--peer`, jax-sysid fits the linear models instead.

Every fit sees only the training part. The score is the RMSE of a free run over the test part, from
the state that its first 50 steps give, and is averaged over the outputs.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ltvkf

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "sysid"
SKIP = 50


class Case(NamedTuple):
    data: str
    label: str
    order: Any
    p: Any = None
    feedthrough: bool = False
    scheduled: tuple[str, ...] = ("A", "B")


CASES = [
    Case("tanks", "linear", 2),
    Case("tanks", "p = y", 2, lambda y, u: y),
    Case("tanks", "p = (y, u)", 2, lambda y, u: (y[0], u[0])),
    Case("emps", "linear", 2),
    Case("silverbox", "p = y² in A, with D", 2, lambda y, u: y**2, True, ("A",)),
    Case("glassfurnace", "linear, with D", 6, feedthrough=True),
    Case("glassfurnace", "linear, with D", "auto", feedthrough=True),
    Case("gyroscope", "its three recorded p", 5, "recorded"),
    Case("hairdryer", "linear", 4),
    Case("robotarm", "linear", 6),
]


def timed(function, *arguments, **options):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments, **options)
    return result, f"{time.process_time() - cpu:7.1f}{time.perf_counter() - wall:7.1f}"


def ours(case, data, criterion):
    p, p_test = (data["p"], data["p_test"]) if case.p == "recorded" else (case.p, None)
    options = {"feedthrough": case.feedthrough, "scheduled": case.scheduled, "engine": "numba"}
    result, seconds = timed(
        ltvkf.identify_lpv, data["y"], data["u"], p, case.order, criterion=criterion, **options
    )
    score = result.score(data["y_test"], data["u_test"], p_test, skip=SKIP).simulation.mean()
    return f"{result.order:6}{score:10.3g}{seconds}  {'' if result else 'does not hold'}"


def peer(case, data):
    """jax-sysid's L-BFGS from its default start, with the state from its own estimator."""
    from jax_sysid.models import LinearModel

    y, u, y_test, u_test = (
        data[key].reshape(len(data[key]), -1) for key in ("y", "u", "y_test", "u_test")
    )
    y, u, y_test, u_test, spread = (
        *(
            (each - like.mean(0)) / like.std(0)
            for each, like in ((y, y), (u, u), (y_test, y), (u_test, u))
        ),
        y.std(0),
    )
    model = LinearModel(case.order, y.shape[1], u.shape[1], feedthrough=case.feedthrough)
    model.loss(rho_x0=1e-3, rho_th=1e-4)
    model.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
    _, seconds = timed(model.fit, y, u)
    x0 = model.learn_x0(u_test[:SKIP], y_test[:SKIP], verbosity=False)
    errors = (np.asarray(model.predict(x0, u_test)[0]) - y_test)[SKIP:] * spread
    return f"{case.order:6}{np.sqrt(np.mean(errors**2, axis=0)).mean():10.3g}{seconds}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="the data sets; by default, all")
    parser.add_argument("--criterion", default="simulation", choices=["simulation", "loglik"])
    parser.add_argument("--peer", action="store_true", help="fit with jax-sysid")
    options = parser.parse_args()
    if not options.peer:  # Compiling is not timed.
        y, u = np.random.default_rng(0).normal(size=(2, 100))
        ltvkf.identify(y, u, 1, engine="numba")
    print(f"{'data':14}{'model':22}{'order':>6}{'RMSE':>10}{'CPU s':>7}{'wall s':>7}")
    for case in CASES:
        beyond_the_peer = case.p is not None or case.order == "auto"
        if case.data not in (options.names or [case.data]) or (options.peer and beyond_the_peer):
            continue
        if not (path := DATA / f"{case.data}.npz").exists():
            print(f"{case.data:14}skipped: {path} is not there")
            continue
        with np.load(path) as data:
            row = peer(case, data) if options.peer else ours(case, data, options.criterion)
        print(f"{case.data:14}{case.label:22}{row}", flush=True)


if __name__ == "__main__":
    main()
