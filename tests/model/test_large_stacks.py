"""Stacks that are large enough to be copied and checked in one pass."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ltvkf
from ltvkf._core.inputs import checked_copy
from ltvkf._core.kalman.numba import checks
from ltvkf._core.system import threads
from support.problems import random_covariance, seeds

FLAWS = {
    "none": lambda M: M,
    "singular": np.ones_like,
    "zero": np.zeros_like,
    "huge": lambda M: M / M.max() * 1e308,
    "rounded": lambda M: M + 1e-12 * np.triu(M, 1),
    "skewed": lambda M: M + 1e-5 * np.triu(np.ones_like(M), 1),
    "indefinite": lambda M: np.ones_like(M) - 1e-5 * np.eye(len(M)),
    "nan": lambda M: np.where(np.eye(len(M), k=1 - len(M)), np.nan, M),
    "inf": lambda M: np.where(np.eye(len(M)), np.inf, M),
}


@pytest.mark.parametrize("engine", ["numpy", "numba"])
@pytest.mark.parametrize(("n", "steps"), [(3, 23_003), (13, 1001)])
@given(seed=seeds, flaw=st.sampled_from(sorted(FLAWS)), place=st.floats(0, 1))
def test_one_flaw_anywhere_is_found_and_named(engine, n, steps, seed, flaw, place):
    Q, k = (
        random_covariance(np.random.default_rng(seed), n, steps=(steps,)),
        int(place * (steps - 1)),
    )
    Q[k] = FLAWS[flaw](Q[k])
    copier = checks.checked_copy if engine == "numba" else checked_copy.numpy_checked_copy
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LTVKF_THREADS", "3")
        patch.setattr(threads, "_LEAST_SECONDS_PER_THREAD", 1e-9)
        patch.setattr(checked_copy, "_quick_copier", lambda covariance, large: large and copier)
        for name, refused in (("Q", ("skewed", "indefinite", "nan", "inf")), ("A", ("nan", "inf"))):
            terms = {"A": np.eye(n), "C": np.ones(n), "Q": 1, "R": 1, name: Q}
            if flaw in refused:
                with pytest.raises(ltvkf.InputError, match=rf"{name}\[{k}\b"):
                    ltvkf.Model(**terms)
                continue
            model = ltvkf.Model(**terms)
            np.testing.assert_array_equal(getattr(model, name), Q)
            assert not np.shares_memory(getattr(model, name), Q)
            assert model._terms["Q"].ample <= (flaw in ("none", "zero", "huge"))
