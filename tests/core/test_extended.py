from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ltvkf._core.linalg.extended import extend
from support.problems import seeds

exact = np.vectorize(Fraction, otypes=[object])


@given(seeds, st.sampled_from([1, 3, 4, 31]), st.booleans())
def test_sums_of_products_keep_28_digits(seed, inner, positive):
    rng = np.random.default_rng(seed)
    shapes = (2, inner), (inner, inner), (inner, 3), (2, 3)
    a, b, c, d = (rng.uniform(0.9 if positive else -1, 1, shape) for shape in shapes)
    result = extend(a) @ (extend(b) @ extend(c)) - extend(d)
    expected = exact(a) @ (exact(b) @ exact(c)) - exact(d)
    assert np.abs(exact(result.high) + exact(result.low) - expected).max() < 1e-28 * inner**2
