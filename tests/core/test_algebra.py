"""The shared algebra, against SciPy, plain loops and changes of units."""

import functools

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ltvkf._core.linalg import definite, scaling, stacks, stein, triangles
from ltvkf._core.scan import maps, root_window, scans
from support.problems import random_covariance, seeds

sizes = st.integers(1, 5)


def stable(rng, n, radius=0.95):
    F = rng.normal(size=(n, n))
    return radius * F / np.abs(np.linalg.eigvals(F)).max()


@given(seeds, sizes, st.integers(0, 5))
def test_definiteness_follows_the_rank_in_any_units(seed, n, rank):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-90, 90, n)
    P = random_covariance(rng, n, min(rank, n), (4,)) * np.outer(units, units)
    assert (definite.is_nonsingular(P) == (rank >= n)).all()
    assert definite.is_semidefinite(P).all()
    scaled, found = scaling.to_correlation(P)
    assert_allclose(scaled * found[:, None] * found[..., None], P)
    assert_allclose(stacks.diagonal(scaled), rank > 0)
    assert_allclose(scaling.rescale(P, scaling.deviations(P)), scaled)
    if rank >= n:
        product = definite.invert_definite(P) @ P * units[:, None] / units
        assert_allclose(product - np.eye(n), 0, atol=1e-8)


@pytest.mark.parametrize(
    ("gap", "nonsingular", "invertible", "semidefinite"),
    [(1e-11, 1, 1, 1), (1e-13, 1, 0, 1), (1e-15, 0, 0, 1), (-1e-13, 0, 0, 1), (-1e-11, 0, 0, 0)],
)
def test_each_tolerance_of_definiteness(gap, nonsingular, invertible, semidefinite):
    M = np.array([[1, 1 - gap], [1 - gap, 1]])
    assert definite.is_nonsingular(M) == nonsingular
    assert definite.is_nonsingular(M, definite.INVERTIBLE) == invertible
    assert definite.is_semidefinite(M) == semidefinite


@pytest.mark.parametrize("first", [[0, 1e-30], [-1e-30, 0], [np.inf, 0], [1, np.nan]])
def test_an_impossible_covariance_is_not_semidefinite(first):
    assert not definite.is_semidefinite(np.array([first, [first[1], 1.0]]))


@given(seeds, sizes)
def test_chosen_units_follow_the_user_s(seed, n):
    rng = np.random.default_rng(seed)
    coupling, seen, change = np.diag(rng.random(n - 1), 1), np.eye(n)[0], 10 ** rng.normal(0, 9, n)
    changed = coupling * change[:, None] / change
    expected = scaling.balancing_units(coupling, seen) * change
    assert_allclose(scaling.balancing_units(changed, seen / change), expected)
    expected = scaling.fill_units(seen, coupling) * change
    assert_allclose(scaling.fill_units(seen * change, changed), expected)
    M = rng.normal(size=(n, n)) * change
    rows, columns = scaling.equilibrate(M)
    for axis in (0, 1):
        assert (np.abs(np.log2(np.abs(M * rows * columns).max(axis))) <= 2).all()


@given(seeds, sizes)
def test_triangles(seed, n):
    X = np.random.default_rng(seed).normal(size=(3, n, n + 2))
    P, L = X @ X.mT, np.linalg.cholesky(X @ X.mT)
    assert_allclose(triangles.triangle(X[..., :1], X[..., 1:]), L, atol=1e-10)
    assert_allclose(triangles.invert_triangle(L), np.linalg.inv(L), atol=1e-10)
    P[1] *= -1
    found = triangles.cholesky_or_nan(P)
    assert_allclose(found[::2], L[::2], atol=1e-10)
    assert np.isnan(found[1, -1, -1])


@given(seeds, sizes, st.sampled_from([0.0, 0.5, 0.999]))
def test_every_stein_solver_agrees_with_scipy(seed, n, radius):
    rng = np.random.default_rng(seed)
    F, L = stable(rng, n, radius), rng.normal(size=(n, n))
    W, smith = L @ L.T, stein.SmithSolver.of(F[None], np.ones(n))
    expected = scipy.linalg.solve_discrete_lyapunov(F, W)
    assert smith.stable.all()
    for Z in (
        stein.SchurSolver(F).solve(W),
        smith.refined(F[None], W[None])[0],
        stein.solve_by_squaring(F, W, 30),
        stacks.gram(root_window.backward_sums(F.T[None], L, repeats=True))[0],
    ):
        assert_allclose(Z, expected, atol=1e-10 * expected.max())


@np.errstate(all="ignore")
def test_stein_solvers_notice_a_loop_that_does_not_decay():
    F = np.ones((1, 1, 1))
    assert not stein.SmithSolver.of(F, np.ones(1)).stable.any()
    assert np.isnan(root_window.backward_sums(F, F, repeats=True)).all()
    with pytest.raises(np.linalg.LinAlgError):
        stein.solve_by_squaring(F[0], F[0], 30)


@given(seeds, sizes, st.integers(1, 9))
def test_affine_maps_and_scaled_products_agree_with_loops(seed, n, steps):
    rng = np.random.default_rng(seed)
    F, W = rng.normal(size=(steps, n, n)), random_covariance(rng, n, steps=(steps,))
    forward = backward = np.zeros((n, n))
    for k in range(steps):
        forward, backward = W[k] + F[k] @ forward @ F[k].T, W[~k] + F[~k].T @ backward @ F[~k]
    for compose, Z in ((maps.compose_forward, forward), (maps.compose_backward, backward)):
        assert_allclose(scans.product(maps.AffineMap(F, W), compose).W[0], Z, atol=1e-12 * Z.max())
    whole = functools.reduce(np.matmul, F[::-1])
    matrix, log_scale = maps.scaled_product(1e70 * F)
    assert_allclose(matrix * np.exp(log_scale - steps * np.log(1e70)), whole, atol=1e-9)
    assert_allclose(maps.slowest_mode(F)[0] ** steps, stacks.spectral_radius(whole))


def test_doubling_stops_when_done_or_at_its_limit():
    one = maps.AffineMap(np.ones((1, 1, 1)), np.ones((1, 1, 1)))
    assert scans.square_until(one, maps.compose_forward, lambda each: each.W > 5).W == 8
    assert scans.square_until(one, maps.compose_forward, lambda each: False, 4).W == 16
