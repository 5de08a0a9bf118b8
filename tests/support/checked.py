"""What runs under LTVKF_CHECKED, which must be set before the kernels are imported."""

import importlib
import pkgutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltvkf
from ltvkf._core.kalman import numba as compiled
from ltvkf._core.kalman.numba.ir.jit import CHECKED, kernel
from ltvkf._core.kalman.numba.ir.matrix import piece, row, scratch, size_of, view
from ltvkf._core.kalman.numba.ir.vector import copy, multiply, transpose
from support.problems import random_problem, structured_problem

EVERYTHING = ("inputs", "offsets", "G", "S")


def engines_agree(problem):
    def results(**how):
        smoothed = [problem.run(ltvkf.smooth, form=form, **how) for form in ("auto", "sqrt")]
        slopes = problem.run(ltvkf.gradient, **how)
        stream = ltvkf.KalmanFilter(problem.model, problem.x0, problem.P0, **how)
        for k, y in enumerate(problem.y[:4]):
            last = stream.step(y, u=None if problem.u is None else problem.u[k])
        return [
            *(each.smoothed.mean for each in smoothed),
            *(each.smoothed.cov for each in smoothed),
            problem.run(ltvkf.kalman_filter, gate=0.99, **how).filtered.mean,
            problem.run(ltvkf.loglik, **how),
            *(slopes.A, slopes.C, slopes.Q, slopes.R),
            last.mean,
        ]

    for ours, theirs in zip(results(engine="numba"), results(engine="numpy"), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7, equal_nan=False)


def run_every_kernel():
    assert CHECKED
    for n, m in [(1, 1), (1, 4), (2, 1), (3, 3), (5, 2), (9, 1), (17, 6)]:
        for steps, extras in [(1, ()), (2, EVERYTHING), (9, ()), (9, EVERYTHING)]:
            problem = random_problem(n + steps, n, m, steps, extras=extras, gain=0.8)
            engines_agree(problem)
        problem.P0[0], problem.P0[:, 0], problem.P0[0, 0] = 0, 0, np.inf
        engines_agree(problem)
    for n, m, zeros in [(3, 13, "identity"), (10, 1, "changing"), (19, 2, "sparse")]:
        for constant, missing in [("", 0.5), ("ACQR", 0)]:
            problem, model = structured_problem(0, n, m, 150, zeros, constant, missing)
            ours, theirs = (
                ltvkf.smooth(model, problem.y, 0, 1, engine=name) for name in ("numba", "numpy")
            )
            assert_allclose(ours.smoothed.mean, theirs.smoothed.mean, rtol=1e-6, atol=1e-7)
    # This one is long enough for threads, and for kernels of its exact sizes.
    engines_agree(random_problem(0, 5, 3, 30_000, gain=0.6))
    for n, m, steps in [(1, 1, 3), (2, 3, 9), (7, 1, 30), (13, 2, 200)]:
        problem, _ = structured_problem(n, n, m, steps, "dense", "", 0.2)
        for diffuse in (0, 1, n):
            problem.P0[:] = np.diag(np.where(np.arange(n) < diffuse, np.inf, 1.0))
            engines_agree(problem)
    for extras in ((), EVERYTHING):
        problem = random_problem(0, 4, 2, 9, extras=extras)
        # The engines may pivot their factors differently, so equal seeds give other draws. A
        # read of unwritten memory would still show, as a NaN.
        draws = problem.run(ltvkf.sample_posterior, draws=3, rng=0, engine="numba")
        assert np.isfinite(draws).all()
    assert not kernels_that_have_not_run(), kernels_that_have_not_run()


def kernels_that_have_not_run():
    names = (
        each.name for each in pkgutil.walk_packages(compiled.__path__, f"{compiled.__name__}.")
    )
    members = (each for name in names for each in vars(importlib.import_module(name)).values())
    return {
        each.__name__ for each in members if type(each) is type(_commit) and not each.signatures
    }


@kernel
def _commit(fault, size, stack, work):
    n, arena = size_of(size), piece(work, 0, 1, 1)
    M, out = view(stack, 0, 1, n, n), view(stack, 0, 2, n, n)
    if fault == 0:
        multiply(out, M.T, M)
    elif fault == 1:
        M[0, n] = 1.0
    elif fault == 2:
        M[1, -1] = 1.0
    elif fault == 3:
        copy(view(stack, 0, 3, n, n), M)
    elif fault == 4:
        view(stack, 0, 0, n, n - 1)[0, 0] = 1.0
    elif fault == 5:
        piece(work, len(work) - 1, 1, 2)[0, 1] = 1.0
    elif fault == 6:
        copy(piece(row(M, 0), 1, 1, n), row(out, 0))
    elif fault == 7:
        row(M, n)[0, 0] = 1.0
    elif fault == 8:
        scratch(arena, len(work), n)
    elif fault == 9:
        copy(out, row(M, 0))
    elif fault == 10:
        multiply(out, M, row(M, 0))
    elif fault == 11:
        multiply(out, M, out)
    elif fault == 12:
        transpose(out, out)
    elif fault == 13:
        work[len(work)] = 1.0
    return scratch(arena, n, n)[0, 0]


def commit_every_fault():
    def commit(fault, size):
        return _commit(fault, size, stack, np.append(8.0, np.zeros(99)))

    for size in (3, (0, 0, 0)):
        stack = np.arange(27.0).reshape(1, 3, 3, 3)
        assert np.isnan(commit(0, size))
        assert_allclose(stack[0, 2], stack[0, 1].T @ stack[0, 1])
        for fault in range(1, 14):
            with pytest.raises(IndexError, match=r"In checked\._commit, " if fault < 13 else None):
                commit(fault, size)
