import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ltvkf._core.kalman.numba import calls
from ltvkf._core.linalg import batch_last, stacks
from support.problems import random_covariance, seeds


@pytest.mark.parametrize("factor", [stacks.factor_semidefinite, calls.factor_semidefinite])
@given(seeds, st.integers(1, 7), st.integers(0, 7))
def test_factors_have_the_rank_of_the_matrix_in_any_units(factor, seed, n, rank):
    rng = np.random.default_rng(seed)
    P, units = random_covariance(rng, n, min(rank, n), (5,)), 10 ** rng.uniform(-9, 9, (n, 1))
    L = factor(P * units * units.T) / units
    assert_allclose(L @ L.mT, P, atol=1e-13)
    assert (L.any(axis=-2).sum(axis=-1) == min(rank, n)).all()


@given(seeds, st.sampled_from([1, 3, 13]), st.sampled_from([1, 70]), st.floats(-1, 0))
def test_definiteness_of_a_batch_agrees_with_eigenvalues(seed, n, count, shift):
    P = random_covariance(np.random.default_rng(seed), n, steps=(count,))
    ours = batch_last.is_definite(batch_last.to_batch(P, blas=False), np.full((n, count), shift))
    np.testing.assert_array_equal(ours, np.linalg.eigvalsh(P)[:, 0] + shift > 0)


@given(seeds, st.integers(1, 5), st.sampled_from([1, 70]), st.booleans())
def test_inverse_cholesky_whitens(seed, m, count, blas):
    S = random_covariance(np.random.default_rng(seed), m, steps=(count,))
    inverse = batch_last.from_batch(batch_last.inverse_cholesky(batch_last.to_batch(S, blas), blas))
    assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(S)), atol=1e-12)
