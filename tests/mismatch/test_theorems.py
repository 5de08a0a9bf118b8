import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings

from ltvkf import InputError, Model, mismatch
from support.mismatch import (
    FIRST_ENTRY,
    PAPER,
    filter_cov,
    gains_of,
    optimal_cov,
    radius,
    uncertain_models,
)


@pytest.mark.parametrize(
    ("theorem", "limits", "value"),
    [
        (mismatch.theorem3, {"dQ": 1}, 3.567),
        (mismatch.theorem3, {"dR": 0.5}, 3.748),
        (mismatch.theorem4, {"dQ": 1}, 2.208),
        (mismatch.theorem4, {"dR": 0.5}, 2.434),
        (mismatch.theorem5, {"dA": FIRST_ENTRY}, 4.174),
        (mismatch.theorem6, {"dA": FIRST_ENTRY}, 2.506),
    ],
)
def test_the_papers_table(theorem, limits, value):
    assert round(theorem(PAPER, **limits), 3) == value


def test_theorem5_as_printed_is_false_and_ours_holds():
    a, q, dA = 0.5, 1.0, 0.45
    design = Model(a, 1, q, 10)
    K = gains_of(design)[0].item()
    L = 1 - K
    # (41) and (42) for one state, where the condition number is 1.
    F = (a - 1) / (a + 1)
    U = (1 - F) ** 2 * q / (-2 * F)
    beta = U / 2 * np.exp((1 - F) ** 2 * (dA**2 + 2 * dA * a) / (-2 * F))
    Y, delta = 1 / (1 - (L * a) ** 2), L * dA
    mu1 = np.sqrt(beta) * Y * L * a * delta
    mu2 = Y * (L * L * q + K * K * 10 + beta * delta**2)
    printed = (mu1 + np.sqrt(mu1**2 + mu2)) ** 2

    true = filter_cov(design, design.replace(A=a + dA), gains_of(design)).item()
    assert (round(printed, 3), round(true, 3)) == (5.478, 6.791)
    assert true <= mismatch.theorem5(design, dA=dA) < np.inf
    assert true <= mismatch.bounds(design, dA=dA).upper <= 1.001 * true


@given(uncertain_models(extras=("G",)))
@settings(max_examples=settings().max_examples // 2)
def test_theorem1_is_its_kronecker_form_and_holds(problem):
    design, n = problem.design, problem.design.n_states
    gains = K, _ = gains_of(design)
    G = np.eye(n) if design.G is None else design.G
    L = np.eye(n) - K @ design.C
    F, B = L @ design.A, L @ G @ design.Q @ G.T @ L.T + K @ design.R @ K.T
    weights = np.linalg.solve((np.eye(n * n) - np.kron(F, F)).T, np.eye(n).ravel())
    for truth in problem.stable_draws(2):
        P = filter_cov(design, truth, gains)
        printed = weights @ B.ravel() + np.linalg.norm(weights) * np.linalg.norm(
            P - F @ P @ F.T - B
        )
        bound = mismatch.theorem1(design, truth)
        assert bound == pytest.approx(printed, rel=1e-6)
        assert bound >= np.trace(P) * (1 - 1e-9)


@given(uncertain_models(extras=("G",)))
def test_theorem2_is_its_formula_and_holds(problem):
    model = problem.design.replace(A=1.3 * problem.design.A)
    A, n = model.A, model.n_states
    W = model.Q if model.G is None else model.G @ model.Q @ model.G.T
    J = model.C.T @ np.linalg.solve(model.R, model.C)
    a2 = n + np.trace(J @ W) - np.sum(np.abs(np.linalg.eigvals(A)) ** 2)
    root = np.roots([np.linalg.norm(A.T @ J @ A, 2), a2, -np.trace(W)]).max()
    assert mismatch.theorem2(model) == pytest.approx(root, rel=1e-7)
    assert mismatch.theorem2(model) <= np.trace(optimal_cov(model)) * (1 + 1e-9)


@given(uncertain_models(terms=("Q", "R", "QR"), extras=("G",)))
@settings(max_examples=settings().max_examples // 2)
def test_theorems_3_and_4_hold(problem):
    upper = mismatch.theorem3(problem.design, **problem.limits)
    lower = mismatch.theorem4(problem.design, **problem.limits)
    gains = gains_of(problem.design)
    assert 0 <= lower <= upper < np.inf
    for truth in problem.draws(6):
        assert np.trace(filter_cov(problem.design, truth, gains)) <= upper * (1 + 1e-9)
        assert np.trace(optimal_cov(truth)) >= lower * (1 - 1e-9)


@given(uncertain_models(terms=("A", "C", "AC"), extras=("G",)))
def test_theorems_5_and_6_hold(problem):
    upper = mismatch.theorem5(problem.design, **problem.limits)
    lower = mismatch.theorem6(problem.design, **problem.limits)
    gains = gains_of(problem.design)
    for truth in problem.draws(6):
        stable = radius(truth.A) < 1
        error = np.trace(filter_cov(problem.design, truth, gains)) if stable else np.inf
        assert error <= upper * (1 + 1e-9)
        assert np.trace(optimal_cov(truth)) >= lower * (1 - 1e-9)


def test_theorem5_needs_no_diagonalisable_plant_but_a_margin_of_stability():
    design = Model([[0.3, 1], [0, 0.3]], [1, 0], 1, 1)
    assert mismatch.bounds(design, dA=0.01).worst <= mismatch.theorem5(design, dA=0.01) < np.inf
    assert mismatch.theorem5(design, dA=0.2) == np.inf
    assert mismatch.theorem5(Model(2, 1, 1, 1), dC=1e-6) == np.inf


def test_theorem1_on_unstable_plants():
    design = Model(2, 1, 0, 1)
    assert mismatch.theorem1(design, design.replace(R=2)) == pytest.approx(1.5)
    assert mismatch.theorem1(design, design.replace(A=2.01)) == np.inf


def test_theorem6_clamps_the_trace_at_zero():
    # Without the clamp, a range that reaches far past A = 0 would raise the bound.
    assert mismatch.theorem6(Model(0.1, 0.01, 1, 1), dA=0.9) <= 1


def test_spurious_eigenvalues_of_a_nilpotent_matrix_do_not_lift_theorem2():
    n = 32
    H = scipy.linalg.hadamard(n)
    A = H @ np.eye(n, k=1) @ H / n
    assert radius(A) > 0.1
    assert mismatch.theorem2(Model(A, np.zeros(n), 1, 1)) == pytest.approx(1)


def test_lower_bounds_are_zero_where_r_may_be_singular():
    assert mismatch.theorem2(PAPER.replace(R=0)) == 0
    assert mismatch.theorem4(PAPER, dR=5) == 0
    assert mismatch.theorem6(PAPER.replace(R=0), dA=0.1) == 0


def test_correlated_noises_are_refused():
    with pytest.raises(InputError, match="independent noises"):
        mismatch.theorem3(PAPER.replace(S=1), dQ=1)
