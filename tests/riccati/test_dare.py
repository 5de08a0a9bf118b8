import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from support.data import reference_path
from support.problems import seeds
from support.riccati import KINDS, Case, oracle, random_case

CAUSES = {"unreached": "not stabilisable", "circle": "on the unit circle"}


def solve(stacks):
    return ltvkf.solve_dare(*(stack[0] for stack in stacks))


def test_darex():
    with np.load(reference_path("darex.npz")) as data:
        assert len(data["names"]) == 25
        for name in data["names"]:
            solution = ltvkf.solve_dare(*(data[f"{name}_{key}"] for key in "ABQRS"))
            reference = data[f"{name}_Xref"]
            assert np.linalg.norm(solution.X - reference) <= 1e-14 * np.linalg.norm(reference), name
            assert np.abs(np.linalg.eigvals(solution.closed_loop)).max() < 1


@settings(max_examples=5 * settings.default.max_examples)
@given(seeds, st.sampled_from(KINDS), st.booleans(), st.sampled_from([0, 8]))
def test_semidefinite_costs_of_any_rank(seed, kind, rotate, decades):
    rng = np.random.default_rng(seed)
    case = random_case(rng, kind, max_states=5)
    stacks, T = case.disguised(rng, rotate=rotate, decades=decades)
    expected = oracle(case)
    if isinstance(expected, str):
        with pytest.raises(ltvkf.NoSolutionError, match=CAUSES[expected]):
            solve(stacks)
        return
    solution, back = solve(stacks), np.linalg.inv(T)
    assert_allclose(back.T @ solution.X @ back, expected[0], 0, 1e-9 * (1 + np.abs(expected).max()))
    assert np.abs(np.linalg.eigvals(solution.closed_loop)).max() < 1
    assert solution.residual < 1e-14
    ltvkf.Model(A=0, C=1, Q=solution.X, R=1)  # Refuses anything but a covariance.


@given(seeds, st.sampled_from(KINDS[:3]))
def test_the_gain_solves_its_equation_and_stabilises(seed, kind):
    rng = np.random.default_rng(seed)
    A, B, Q, R, S = (stack[0] for stack in random_case(rng, kind).disguised(rng)[0])
    solution = ltvkf.solve_dare(A, B, Q, R, S)
    X, K = solution.X, solution.gain
    tolerance = 1e-11 * (1 + np.abs(X).max()) * (1 + np.abs(K).max())
    assert_allclose((R + B.T @ X @ B) @ K, B.T @ X @ A + S.T, 0, tolerance)
    assert_allclose(A.T @ X @ A - (A.T @ X @ B + S) @ K + Q, X, 0, tolerance)
    assert_allclose(solution.closed_loop, A - B @ K, 0, tolerance)
    assert np.abs(np.linalg.eigvals(A - B @ K)).max() < 1
    assert solution.rate < 1


@given(seeds, st.integers(1, 5), st.integers(1, 3), st.integers(0, 3), st.booleans())
def test_indefinite_costs_with_a_planted_solution(seed, n, m, rank, nilpotent):
    rng = np.random.default_rng(seed)
    F, B, K, X, V = (rng.normal(size=s) for s in [(n, n), (n, m), (m, n), (n, n), (m, rank)])
    F = np.triu(F, 1) if nilpotent else 0.9 * F / np.abs(np.linalg.eigvals(F)).max()
    A, X, H = F + B @ K, X + X.T, V * rng.choice([-1, 1], rank) @ V.T
    Q, R, S = X - A.T @ X @ A + K.T @ H @ K, H - B.T @ X @ B, K.T @ H - A.T @ X @ B
    assert_allclose(ltvkf.solve_dare(A, B, Q, R, S).X, X, 0, 1e-7)


@pytest.mark.parametrize("q", [1e-8, 1e-16, 1e-24])
def test_a_mode_close_to_the_unit_circle(q):
    assert_allclose(ltvkf.solve_dare(1, 1, q, 1).X, (q + np.sqrt(q * q + 4 * q)) / 2, 1e-14)


@pytest.mark.parametrize("n", [2, 4, 6])
def test_a_finely_sampled_chain_of_integrators(n):
    A, B = scipy.linalg.expm(1e-4 * np.eye(n, k=1)), 1e-4 * np.eye(n)[:, -1:]
    case = Case(A[None], B[None], np.eye(n + 1)[None][:, :, [0, n]])
    assert_allclose(solve(case.disguised(np.random.default_rng(0))[0]).X, oracle(case)[0], 1e-12)


@given(seeds, st.integers(1, 5), st.integers(1, 3), st.sampled_from([0, 8]))
def test_a_regular_equation_is_solved_to_the_last_digit_by_the_short_way(seed, n, m, decades):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(1, n, n)) / np.sqrt(n), rng.normal(size=(1, n, m))
    # Whole numbers and powers of two, so that the oracle's cost is the solver's to the last bit.
    root = np.dstack([np.eye(n + m)[None], rng.integers(-3, 4, (1, n + m, n + m))])
    units = 2.0 ** rng.integers(-3 * decades, 3 * decades + 1, n + m)
    x, cost = units[:n], (root @ root.mT)[0] * units * units[:, None]
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr("ltvkf.riccati._dare.solve")
        moves = A[0] * x / x[:, None], B[0] * units[n:] / x[:, None]
        solution = ltvkf.solve_dare(*moves, cost[:n, :n], cost[n:, n:], cost[:n, n:])
    expected = oracle(Case(A, B, root))[0]
    spread = np.sqrt(expected.diagonal())
    assert (
        np.abs(solution.X / x / x[:, None] - expected) <= 2.3e-16 * np.outer(spread, spread)
    ).all()
    assert solution.residual < 2e-16


def test_unstable_modes_that_cost_next_to_nothing():
    A, B = np.array([[2.0, 1.0], [-1.0, 1.5]]), np.array([[1.0], [0.3]])
    # With no weight on the state, the inverse of X solves a Lyapunov equation.
    inverse = np.linalg.inv(A)
    expected = np.linalg.inv(
        scipy.linalg.solve_discrete_lyapunov(inverse, inverse @ B @ B.T @ inverse.T)
    )
    for weight in (0, 1e-40):
        assert_allclose(ltvkf.solve_dare(A, B, weight, 1).X, expected, 1e-12)


def test_tiny_weights_still_share_the_work_between_twin_inputs():
    gain = ltvkf.solve_dare(2, [1, 1], 1, [1e-18, 3e-18]).gain
    assert_allclose(gain, [[1.5], [0.5]], 1e-10)


def test_a_free_gain_is_chosen_to_stabilise():
    solution = ltvkf.solve_dare([[2, 1], [0, 3]], [0, 1], 0, 0)
    assert not solution.X.any()
    assert np.abs(np.linalg.eigvals(solution.closed_loop)).max() < 1


def test_shorthands_and_types():
    A = np.array([[1, 1], [0, 1]])
    full = ltvkf.solve_dare(A, [[0.0], [1.0]], np.diag([2.0, 2.0]), [[3.0]], [[0.0], [0.0]])
    for Q in (2, [2, 2], np.float32(2) * np.eye(2, dtype=np.float32)):
        assert_allclose(ltvkf.solve_dare(A, [0, 1], Q, 3).X, full.X, 1e-15)
    assert A.tolist() == [[1, 1], [0, 1]]
    assert repr(full).startswith("DareSolution(states=2, inputs=1, reduced_order=2, rate=0.")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, r"A has shape \(2, 3\), but it must have shape \(2, 2\)"),
        ({"A": np.zeros((3, 2, 2))}, "A has shape .* one nonempty matrix"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A\[0, 1\] is nan"),
        ({"B": [1, 0, 0]}, r"B has shape \(3,\)"),
        ({"B": np.zeros((2, 0))}, "B has shape .* nonempty"),
        ({"Q": [[1, 1], [0, 1]]}, "Q is not symmetric"),
        ({"Q": None}, "Q is None"),
        ({"R": np.eye(2)}, r"R has shape \(2, 2\)"),
        ({"S": np.ones((1, 2))}, r"S has shape \(1, 2\)"),
        ({"R": 1j}, "complex"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ltvkf.InputError, match=message):
        ltvkf.solve_dare(**({"A": np.eye(2) / 2, "B": [1, 0], "Q": 1, "R": 1} | change))
