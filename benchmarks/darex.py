"""Print solve_dare's time on regular problems, and its error on DAREX, beside SciPy's.

Usage: python benchmarks/darex.py [darex.npz]
"""

import sys
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import scipy

import ltvkf
from timing import assert_same, print_header, print_machine, print_row

DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "data" / "darex.npz"


def error(X, reference):
    """The relative error in the Frobenius norm, as a cell of the table."""
    size = np.linalg.norm(X - reference) / np.linalg.norm(reference)
    return "< 1e-16" if size < 1e-16 else f"{size:.0e}"


def regular_problems(n, m):
    """With a definite Q; with a weight on m outputs only; and with a singular A."""
    rng = np.random.default_rng(n)
    A, B, root = rng.normal(size=(n, n)) / np.sqrt(n), *(rng.normal(size=(n, k)) for k in (m, n))
    Q, R = root @ root.T + np.eye(n), np.eye(m)
    return (A, B, Q, R), (A, B, root[:, :m] @ root[:, :m].T, R), (A * (np.arange(n) > 0), B, Q, R)


def print_times():
    print_machine()
    print_header("n", "m", "definite Q", "Q of rank m", "singular A")
    for n, m in [(1, 1), (2, 1), (4, 2), (10, 2), (30, 5), (100, 10)]:
        ratios = []
        for problem in regular_problems(n, m):
            solvers = ltvkf.solve_dare, scipy.linalg.solve_discrete_are
            calls = [partial(solver, *problem) for solver in solvers]
            assert_same({"ltvkf": [calls[0]().X], "SciPy": [calls[1]()]})
            timed = partial(timeit.timeit, timer=time.process_time, number=max(1, 20 // n))
            ours, theirs = np.min([list(map(timed, calls)) for _ in range(5)], axis=0)
            ratios.append(f"{ours / theirs:.1f}")
        print_row(n, m, *ratios)
    print()


def main():
    print_times()
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT
    if not path.exists():
        sys.exit(f"{path} does not exist. Give the path of darex.npz.")
    print(f"| problem | n | m | reduced order | ltvkf | SciPy {scipy.__version__} |")
    print("|---|---|---|---|---|---|")
    with np.load(path) as data:
        for name in data["names"]:
            A, B, Q, R, S, reference = (data[f"{name}_{key}"] for key in [*"ABQRS", "Xref"])
            ours = ltvkf.solve_dare(A, B, Q, R, S)
            try:
                theirs = error(scipy.linalg.solve_discrete_are(A, B, Q, R, s=S), reference)
            except ValueError:
                theirs = "fails"
            cells = (name, *B.shape, ours.reduced_order, error(ours.X, reference), theirs)
            print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
