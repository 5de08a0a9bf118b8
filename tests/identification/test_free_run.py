"""Free runs, their derivatives and the penalties, against plain loops and complex steps."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ltvkf.identification import _free_run
from ltvkf.identification._free_run import SelfSchedule, free_run, sensitivities
from ltvkf.identification._penalty import Barrier, Penalty, barrier_hessian, is_stable, reflected
from ltvkf.identification._signals import LPVRecord, Units
from support.problems import seeds

STEPS, TINY_STEP = 40, 1e-30


def schedule(y, u):
    return [np.sin(y[0]) + u[0], np.tanh(y[-1] * y[0])]


def plain_loop(system, x, record, own):
    """It takes complex numbers too, whose imaginary parts carry exact derivatives."""
    n, outputs = len(x), []
    for k, (u, p) in enumerate(zip(record.u, record.p, strict=True)):
        z = np.concatenate([x, u, [1]])
        if own is not None:
            centre, spread = own.units.centre, own.units.spread
            p = (
                schedule(centre.y + spread.y * (system[0, n:] @ z), own.u[k]) - centre.p
            ) / spread.p
        x, y = np.split((system[0] + np.tensordot(p, system[1:], 1)) @ z, [n])
        outputs.append(y)
    return np.array(outputs)


@settings(max_examples=12)
@given(seeds, st.integers(1, 3), st.integers(1, 2), st.booleans(), st.sampled_from([1, 1 << 18]))
def test_a_run_and_its_derivatives_are_those_of_the_plain_loop(seed, n, m, feedback, piece):
    rng = np.random.default_rng(seed)
    system, x0 = 0.2 * rng.normal(size=(3, n + m, n + 2)), rng.normal(size=n)
    record = LPVRecord(*(rng.uniform(-1, 1, (STEPS, width)) for width in (m, 1, 2)))
    own, moving = None, np.ones(system.shape, dtype=bool)
    if feedback:
        units = Units(*(LPVRecord(*(rng.uniform(1, 2, w) for w in (m, 1, 2))) for _ in range(2)))
        own = SelfSchedule(schedule, rng.uniform(0, 1, (STEPS, 1)), units)
        system[1:, n:], moving[1:, n:] = 0.0, False
    entries = rng.permutation(np.flatnonzero(moving))[:12]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_free_run, "_PIECE_NUMBERS", piece)
        run = free_run(system, x0, record, own)
        found = sensitivities(system, run, entries, own)
    assert_allclose(run.y, plain_loop(system, x0, record, own), rtol=1e-10, atol=1e-12)
    moves = [(np.eye(system.size)[i].reshape(system.shape), 0 * x0) for i in entries]
    moves += [(0 * system, row) for row in np.eye(n)]
    for (dM, dx), derivative in zip(moves, found, strict=True):
        moved = plain_loop(system + 1j * TINY_STEP * dM, x0 + 1j * TINY_STEP * dx, record, own)
        exact = moved.imag / TINY_STEP
        assert_allclose(derivative, exact, atol=1e-8 * np.abs(exact).max())


@pytest.mark.parametrize("function", [lambda y, u: y**2, lambda y, u: math.sqrt(9 - y[0])])
def test_a_run_that_diverges_or_leaves_the_domain_of_p_is_not_finite(function):
    system = np.array([[[1.5, 0, 1], [1, 0, 0]], [[1, 0, 0], [0, 0, 0]]])
    record = LPVRecord(*np.zeros((3, 500, 1)))
    units = Units(LPVRecord(*np.zeros((3, 1))), LPVRecord(*np.ones((3, 1))))
    y = free_run(system, np.ones(1), record, SelfSchedule(function, record.u, units)).y
    assert y[0] == 1
    assert not np.isfinite(y[20:]).any()


@settings(max_examples=10)
@given(seeds, st.integers(1, 4))
def test_the_penalty_and_its_derivatives(seed, n):
    rng = np.random.default_rng(seed)
    A, weights = rng.normal(size=(n, n)), rng.uniform(0, 1, n * n + 2)
    A *= 0.7 / np.abs(np.linalg.eigvals(A)).max()
    penalty, point = Penalty(weights, Barrier(3.0, 0.9)), np.append(A, [1.0, -2.0])

    def cost(point):
        M = point[: n * n].reshape(n, n) / 0.9
        return weights @ point**2 / 2 - 3 * np.log(np.linalg.det(np.eye(n * n) - np.kron(M, M)))

    assert penalty.cost(point, n) == pytest.approx(cost(point))
    steps = np.eye(len(point))
    exact = [cost(point + 1j * TINY_STEP * step).imag / TINY_STEP for step in steps]
    assert_allclose(penalty.gradient(point, n), exact, rtol=1e-8, atol=1e-10)
    slopes = [penalty.gradient(point + h * step, n) for h in (1e-6, -1e-6) for step in steps]
    hessian = np.subtract(*np.split(np.array(slopes), 2)) / 2e-6 - np.diag(weights)
    size = np.abs(hessian).max()
    assert_allclose(3 / 0.81 * barrier_hessian(A / 0.9), hessian[:-2, :-2], atol=1e-5 * size)
    assert penalty.cost(point * 0.91 / 0.7, n) == np.inf


@given(seeds, st.integers(1, 5))
def test_reflection_moves_only_the_slow_poles(seed, n):
    A = np.random.default_rng(seed).normal(size=(n, n))
    before, edge = np.abs(np.linalg.eigvals(A)), np.exp(-1 / 20)
    expected = np.where(before > edge, np.minimum(1 / before, edge), before)
    assert_allclose(np.sort(np.abs(np.linalg.eigvals(reflected(A, 20)))), np.sort(expected))


def test_stability_has_a_margin_that_rounding_cannot_cross():
    assert is_stable(np.array([[1 - 1e-5]]))
    assert not is_stable(np.array([[1 - 1e-7]]))
