"""The arithmetic on which every proof rests, against exact fractions."""

from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ltvkf._core.bounds.definite import proved_definite
from ltvkf._core.bounds.enclosure import Enclosure, exact
from support.exact import is_definite
from support.problems import seeds

fractions = np.vectorize(Fraction)


def value_at(enclosure, t):
    slopes = () if enclosure.slopes is None else fractions(enclosure.slopes[0])
    return fractions(enclosure.value[0]) + sum(
        ti * slope for ti, slope in zip(t, slopes, strict=False)
    )


@given(seeds, st.sampled_from([0.0, 1e-12, 0.5]), st.sampled_from([1.0, 1e-120]))
def test_results_enclose_the_exact_ones(seed, width, size):
    rng = np.random.default_rng(seed)
    t = fractions(np.clip(rng.uniform(-3, 3, 2), -1, 1))

    def operand():
        mid = size * rng.normal(size=(1, 3, 3)) * 10 ** rng.uniform(-6, 6, (3, 3))
        slopes = width * mid * rng.normal(size=(1, 2, 3, 3))
        enclosure = Enclosure(mid, width * np.abs(mid) * rng.integers(2), slopes)
        edge = fractions(enclosure.error[0] * rng.choice([-1, 1], (3, 3)))
        return enclosure, value_at(enclosure, t) + edge

    (A, a), (B, b), factor = operand(), operand(), rng.normal(size=(1, 3, 3))
    for enclosure, true in [
        (A + B, a + b),
        (A @ B, a @ b),
        (A.around(B) - B, a @ b @ a.T - b),
        (A.times(factor), a * fractions(factor[0])),
        ((A @ B).total(), (a @ b).sum()),
        (A.trace(), np.trace(a)),
        (A.symmetric(), (a + a.T) / 2),
        (A[:2, 1:], a[:2, 1:]),
        (A.without_slopes(), a),
    ]:
        assert (abs(true - value_at(enclosure, t)) <= fractions(enclosure.error[0])).all()
        assert (fractions(enclosure.lowest[0]) <= true).all()
        assert (fractions(enclosure.highest[0]) >= true).all()


@given(seeds, st.sampled_from([1.0, 1e-160, 1e-300, 1e-315]))
def test_rounding_alone_is_enclosed_and_exact_zeros_stay_exact(seed, size):
    rng = np.random.default_rng(seed)
    A, B = (
        np.triu(rng.normal(size=(2, 3, 3)))
        * np.array([size, rng.choice([size, 1e9, 1e200])])[:, None, None]
    )
    a, b = fractions(A), fractions(B)
    for result, true in [
        (exact(A) + exact(B), a + b),
        (exact(A) @ exact(B), a @ b),
        (exact(B) @ exact(A), b @ a),
        (exact(A).times(B), a * b),
    ]:
        assert (abs(true - fractions(result.value)) <= fractions(result.error)).all()
        assert not np.tril(result.error, -1).any()


@given(seeds, st.sampled_from([0.0, 1e-15, 1e-12, 1e-3]), st.sampled_from([0.0, 1e-14, 1e-2]))
def test_what_is_proved_definite_is_so_at_the_edge_of_its_error(seed, lift, width):
    rng = np.random.default_rng(seed)
    root, units = rng.normal(size=(3, 2)), 2.0 ** rng.integers(-200, 200, 3)
    M = root @ root.T + lift * np.eye(3)
    weakest = np.sign(np.linalg.eigh(M)[1][:, 0])
    M = (M + M.T) * np.outer(units, units)
    error = width * np.abs(M)
    if proved_definite(M, error):
        assert is_definite(fractions(M) - fractions(error * np.outer(weakest, weakest)))
    else:
        assert lift < 100 * max(width, 1e-14)
    if proved_definite(M):
        assert is_definite(fractions(M))
    else:
        assert lift < 1e-12
