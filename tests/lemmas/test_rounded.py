"""The running error bounds of the lemmas, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from ltvkf import lemmas
from ltvkf._core.bounds.enclosure import exact
from ltvkf.lemmas._inverses import inverse
from support.exact import draws, fractions, invert, is_above


@pytest.mark.parametrize("size", [1.0, 1e-170])
def test_results_enclose_the_exact_ones(size):
    for rng in draws(15):
        A, B = size * rng.normal(size=(2, 3, 3))
        a, b = fractions(A), fractions(B)
        for result, true in [
            (exact(A) + exact(B), a + b),
            (exact(A) @ exact(B), a @ b),
            (exact(A).trace(), np.trace(a)),
            (inverse(exact(A)), invert(a)),
        ]:
            assert (abs(true - fractions(result.value)) <= result.error).all()
        norm = exact(A).norm()
        assert is_above((Fraction(norm.value.item()) + Fraction(norm.error.item())) ** 2, a @ a.T)


def test_the_rounding_of_the_data_refutes_nothing():
    # Both are 100 / 10 exactly, but the sum has been through a hundred roundings.
    total = float(np.cumsum(np.full(100, 0.1))[-1])
    assert total < 10
    assert lemmas.loewner(10.0, total)
