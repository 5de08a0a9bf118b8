"""What the benchmarks share: timing in turns, random problems and a description of the machine."""

import contextlib
import importlib.metadata
import os
import platform
import time
from pathlib import Path
from unittest import mock

import numpy as np


def race(contestants, rounds=15):
    """Each function's best time in seconds, and its result. All are warmed up, then take turns."""
    results = {name: function() for name, function in contestants.items()}
    best = dict.fromkeys(contestants, np.inf)
    for _ in range(rounds):
        for name, function in contestants.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best, results


def assert_same(results, tolerance=1e-7):
    """Every contestant's arrays agree with the first one's."""
    (_, expected), *others = results.items()
    for name, arrays in others:
        for ours, theirs in zip(arrays, expected, strict=False):
            error = np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
            if not error < tolerance:
                raise SystemExit(f"{name} disagrees by {error:.1e}")


@contextlib.contextmanager
def numpy_alone():
    """Hide the compiled kernels, which `Model` would otherwise use for its checks."""
    with mock.patch("ltvkf._core.inputs.checked_copy._compiled", None):
        yield


def varying_problem(n, m, steps, seed=0):
    """A, C, Q, R and y, all different at every step."""
    rng = np.random.default_rng(seed)

    def covariances(size):
        root = rng.normal(size=(steps, size, size)) / np.sqrt(size)
        return root @ root.mT + 0.2 * np.eye(size)

    base = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = 0.9 * base + 0.1 * rng.normal(size=(steps, n, n)) / np.sqrt(n)
    C, y = rng.normal(size=(steps, m, n)), rng.normal(size=(steps, m))
    return A, C, covariances(n), covariances(m), y


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def print_machine(*packages):
    """The processor and the versions."""
    processor = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).partition(": ")[2]
    versions = [f"Python {platform.python_version()}"]
    for package in ("numpy", "scipy", "numba", *packages):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    print(f"{processor}, {os.cpu_count()} cores; {', '.join(versions)}")
