import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ltvkf._core.bounds.extremes import largest_variance, smallest_variance
from ltvkf._core.bounds.gramians import GramianEnclosure, compose_enclosures
from ltvkf._core.scan.root_window import RootWindow, compose_roots
from ltvkf._core.scan.scans import product
from ltvkf._core.scan.window import Window, compose
from support.problems import TRANSITIONS, random_covariance, random_transitions, seeds

sizes, kinds = st.integers(1, 4), st.sampled_from(TRANSITIONS)


def random_steps(rng, n, kind, steps=6):
    """Transitions, and roots of noise and information that are singular in turn."""
    L, Z = np.tril(rng.normal(size=(2, steps, n, n))) * (rng.random((2, steps, 1, n)) < 0.6)
    return RootWindow(random_transitions(rng, steps, n, kind), L, Z)


def rescaled(steps, units):
    column = units[:, None]
    return RootWindow(column * steps.F / units, column * steps.L, steps.Z / column)


@given(seeds, sizes, kinds, st.sampled_from([0, 6]))
def test_a_window_does_what_its_steps_do(seed, n, kind, decades):
    rng = np.random.default_rng(seed)
    steps = random_steps(rng, n, kind)
    offsets, measured = rng.normal(size=(2, 6, n, 1))
    x0, P0 = rng.normal(size=(n, 1)), random_covariance(rng, n)
    x, P = x0, P0
    for A, L, Z, offset, y in zip(*steps, offsets, measured, strict=True):
        gain = P @ Z @ np.linalg.inv(Z.T @ P @ Z + np.eye(n))
        x, P = A @ (x + gain @ (y - Z.T @ x)) + offset, A @ (P - gain @ Z.T @ P) @ A.T + L @ L.T

    units = 10.0 ** (decades * rng.integers(-1, 2, n))
    column = units[:, None]
    F, L, Z = scaled = rescaled(steps, units)
    whole = product(Window(F, L @ L.mT, Z @ Z.mT, column * offsets, Z @ measured), compose)
    roots = rescaled(product(scaled, compose_roots), 1 / units)
    plain = (whole.F / column * units, whole.W / column / units, whole.J * column * units)
    for (F,), (W,), (J,) in (plain, (roots.F, roots.L @ roots.L.mT, roots.Z @ roots.Z.mT)):
        carried = F @ np.linalg.inv(np.eye(n) + P0 @ J)
        assert_allclose(W + carried @ P0 @ F.T, P, rtol=1e-9, atol=1e-9)
        mean = whole.b[0] / column + carried @ (x0 + P0 @ (column * whole.eta[0]))
        assert_allclose(mean, x, rtol=1e-9, atol=1e-9)


@given(seeds, sizes, kinds)
def test_an_enclosure_holds_every_model_within_its_doubt(seed, n, kind):
    rng = np.random.default_rng(seed)
    A, _, Z = random_steps(rng, n, kind, steps=9)
    J, doubt = Z @ Z.mT, 1e-3
    whole = product(GramianEnclosure(A, doubt * abs(A), J, doubt * abs(J)), compose_enclosures)
    # The bounds are sums of magnitudes, so positive entries all moved one way come closest.
    positive = product(
        GramianEnclosure(abs(A), doubt * abs(A), abs(J), doubt * abs(J)), compose_enclosures
    )
    signs = rng.choice([-1, 1], A.shape)
    for enclosure, moved_A, moved_J in (
        (whole, A * (1 + doubt * signs), J * (1 - doubt)),
        (positive, abs(A) * (1 + doubt), abs(J) * (1 + doubt)),
    ):
        F, gramian = np.eye(n), 0
        for step_A, step_J in zip(moved_A, moved_J, strict=True):
            F, gramian = step_A @ F, gramian + F.T @ step_J @ F
        assert (abs(F - enclosure.F) <= enclosure.F_error).all()
        assert (abs(gramian - enclosure.gramian) <= enclosure.error).all()


@given(seeds, sizes)
def test_extremes_of_a_long_stack(seed, n):
    stack = random_covariance(np.random.default_rng(seed), n, steps=(500,))
    values, roots = np.linalg.eigvalsh(stack), np.linalg.cholesky(stack)
    assert_allclose(largest_variance(roots), values.max(), rtol=1e-12)
    assert_allclose(smallest_variance(roots), values.min(), rtol=1e-12)


def test_the_smallest_eigenvalue_survives_mixed_units():
    root = np.array([[1e9], [1e-9], [1.0]]) * np.linalg.cholesky(np.eye(3) + 1)
    # The variance of the middle state given the others, to within 1e-18.
    assert_allclose(smallest_variance(root[None]), 4 / 3 * 1e-18, rtol=1e-12)


@given(seeds, st.integers(2, 4))
def test_states_without_noise_keep_their_zeros_in_any_units(seed, n):
    rng = np.random.default_rng(seed)
    F, L, Z = random_steps(rng, n, "full", steps=8)
    known = rng.permutation(n) < rng.integers(1, n)
    L[:, known] = 0
    F[:, known[:, None] & ~known] = 0
    steps, units = RootWindow(F, L, 10 * Z), 2.0 ** rng.choice([-60, 0, 60], n)
    offsets, measured = rng.normal(size=(2, 8, n, 1))
    wholes = []
    for column in (np.ones((n, 1)), units[:, None]):
        F, L, Z = rescaled(steps, column[:, 0])
        F, W, J, b, eta = product(
            Window(F, L @ L.mT, Z @ Z.mT, column * offsets, Z @ measured), compose
        )
        assert not W[0, known].any()
        assert not F[0, known[:, None] & ~known].any()
        wholes.append([F / column * column.T, W / column / column.T, b / column, eta * column])
        wholes[-1].append(J * column * column.T)
    for plain, scaled in zip(*wholes, strict=True):
        assert_allclose(scaled, plain, rtol=1e-13)
