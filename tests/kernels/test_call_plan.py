"""Recorded operations on segments, against NumPy's on stacks."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ltvkf._core.kalman.numpy.call_plan import CallPlan
from ltvkf._core.linalg.batch_last import batch_arithmetic, empty_batch, from_batch, to_batch
from support.problems import random_covariance, seeds

sizes, segment_counts = st.integers(1, 6), st.sampled_from([1, 2, 20, 300, 2500])


def room(stack, blas, by_columns=False):
    array = empty_batch(stack.shape[1:], (1, len(stack)), blas, by_columns)
    array[..., 0, :] = to_batch(stack, True)
    return array


def stack_of(array):
    return from_batch(array[..., 0, :])


@settings(max_examples=80)
@given(seeds, sizes, sizes, sizes, segment_counts, st.booleans(), st.sampled_from(["", "a", "b"]))
def test_a_replayed_product_is_that_of_the_new_numbers(
    seed, rows, terms, cols, width, blas, shared
):
    rng, plan = np.random.default_rng(seed), CallPlan(1, width, blas)
    a = room(rng.normal(size=(1 if shared == "a" else width, rows, terms)), blas, seed % 2)
    b = room(rng.normal(size=(1 if shared == "b" else width, terms, cols)), blas)
    out = room(np.empty((width, rows, cols)), blas)
    plan.multiply(out, a, b)
    for _ in range(2):
        a[...] = rng.normal(size=a.shape)
        plan.play(0)
        assert_allclose(stack_of(out), stack_of(a) @ stack_of(b), atol=1e-13)


@settings(max_examples=60)
@given(
    seeds,
    st.sampled_from([1, 2, 3, 6, 35]),
    st.sampled_from([1, 2, 20]),
    st.booleans(),
    st.booleans(),
)
def test_whitening_inverts_the_factor_of_what_is_seen(seed, m, width, blas, gaps):
    rng, plan = np.random.default_rng(seed), CallPlan(1, width, blas)
    S, seen = random_covariance(rng, m, steps=(width,)), rng.random((width, m)) > 0.3 * gaps
    S[0, -1, -1] = -1.0
    out = room(np.empty_like(S), blas, by_columns=True)
    plan.whiten(out, room(S, blas), room(seen, blas) if gaps else None)
    with batch_arithmetic():
        plan.play(0)
    for segment, (found, own) in enumerate(zip(stack_of(out), seen, strict=True)):
        if segment == 0 and own[-1]:
            assert not np.isfinite(found[-1, -1])
            continue
        expected = np.zeros((m, m))
        expected[np.ix_(own, own)] = np.linalg.inv(np.linalg.cholesky(S[segment][np.ix_(own, own)]))
        assert_allclose(found, expected, atol=1e-12)


@given(seeds, sizes, segment_counts, st.booleans())
def test_the_symmetric_part_does_not_overflow(seed, n, width, blas):
    M, plan = np.random.default_rng(seed).random((width, n, n)) * 1.7e308, CallPlan(1, width, blas)
    out = room(M, blas)
    plan.symmetrize(out, room(M, blas))
    plan.play(0)
    assert_array_equal(stack_of(out), M / 2 + M.mT / 2)


def test_the_caller_s_settings_are_restored():
    before = np.getbufsize(), np.geterr()
    with batch_arithmetic():
        assert np.getbufsize() != before[0]
    assert (np.getbufsize(), np.geterr()) == before
