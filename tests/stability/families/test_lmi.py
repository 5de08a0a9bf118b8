"""The interior-point method, in each of its three ways of solving, against a known optimum."""

from unittest import mock

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

from ltvkf.stability.families import _lmi


def lyapunov_cycle(A):
    """X[k] − A[k]ᵀ X[k + 1] A[k] ≥ t I around a cycle, with 0 ≤ X ≤ I."""
    nodes, identity = np.arange(len(A)), np.eye(A.shape[-1]) + 0 * A
    terms = [(1.0, nodes, identity), (-1.0, np.roll(nodes, -1), A)]
    return [
        _lmi.Inequalities(terms, 0.0, identity),
        _lmi.Inequalities([(1.0, nodes, identity)]),
        _lmi.Inequalities([(-1.0, nodes, identity)], identity),
    ]


@pytest.mark.parametrize(("dense", "large"), [(700, 100), (0, 100), (0, 0)])
@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1))
def test_the_largest_margin_is_that_of_the_stein_equation(dense, large, seed):
    rng = np.random.default_rng(seed)
    count, n = rng.integers(1, 6), rng.integers(1, 4)
    A = rng.normal(size=(count, n, n))
    lifted = np.roll(scipy.linalg.block_diag(*A), n, axis=0)
    scale = rng.choice([0.5, 0.999]) / np.abs(np.linalg.eigvals(lifted)).max()
    stein = scipy.linalg.solve_discrete_lyapunov(scale * lifted.T, np.eye(count * n))
    with mock.patch.multiple(_lmi, _DENSE_UNKNOWNS=dense, _LARGE_BLOCK=large):
        _, margin = _lmi.maximise(lyapunov_cycle(scale * A), count, 1e-3, 1e-11)
        assert _lmi.maximise(lyapunov_cycle(2.1 * scale * A), count, 1e-3, 1e-11) is None
    assert 0.998 < margin * np.linalg.eigvalsh(stein)[-1] <= 1 + 1e-9
