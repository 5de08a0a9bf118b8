"""Filter and smoother on whole records, beside statsmodels and dynamax.

    python benchmarks/records.py [n ...]

A, C, Q and R all vary in time. Our time includes building the Model, which copies and checks them.
"""

import functools
import importlib.util
import sys

import numpy as np

import ltvkf
import peers
from timing import (
    assert_same,
    numpy_alone,
    print_header,
    print_machine,
    print_row,
    race,
    varying_problem,
)

SIZES = [(2, 1, 100_000), (4, 2, 100_000), (8, 4, 50_000), (16, 8, 10_000), (48, 16, 2_000)]


def ours(A, C, Q, R, y, smooth, engine):
    function = ltvkf.smooth if smooth else ltvkf.kalman_filter
    result = function(ltvkf.Model(A, C, Q, R), y, 0.0, 1.0, engine=engine)
    estimates = result.smoothed if smooth else result.filtered
    return estimates.mean, estimates.cov


def memory_traffic(arrays, smooth):
    """Read the inputs once, and fill existing arrays for the means and covariances, on one core."""
    steps, n, _ = arrays[0].shape
    results = np.empty((2 + smooth, steps, n, n + 1))

    def call():
        for array in arrays:
            array.max()
        results.fill(1.0)

    return call


def compare(n, m, steps, smooth):
    arrays = varying_problem(n, m, steps)
    contestants = {"statsmodels": peers.statsmodels(*arrays, smooth)}
    if importlib.util.find_spec("dynamax"):
        contestants["dynamax"] = peers.dynamax(*arrays, smooth)
    peer_names = list(contestants)
    contestants["numpy"] = numpy_alone()(functools.partial(ours, *arrays, smooth, "numpy"))
    contestants["numba"] = functools.partial(ours, *arrays, smooth, "numba")
    times, results = race(contestants | {"memory": memory_traffic(arrays, smooth)})
    assert_same({name: results[name] for name in contestants})
    peer = min(times[name] for name in peer_names)
    micro = {name: f"{1e6 * seconds / steps:.3g}" for name, seconds in times.items()}
    print_row(
        "smoother" if smooth else "filter",
        f"{n}, {m}, {steps:,}",
        *(micro.get(name, "-") for name in ("statsmodels", "dynamax", "numpy", "numba", "memory")),
        *(f"**{peer / times[name]:.1f}**" for name in ("numpy", "numba")),
    )


if __name__ == "__main__":
    print_machine("statsmodels", "dynamax", "jax")
    columns = ("statsmodels", "dynamax", "NumPy", "numba", "read and write")
    print_header("µs per step", "n, m, T", *columns, "speed-up, NumPy", "speed-up, numba")
    for smooth in (False, True):
        for n, m, steps in SIZES:
            if len(sys.argv) == 1 or str(n) in sys.argv:
                compare(n, m, steps, smooth)
