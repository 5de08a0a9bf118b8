"""Each allowance for rounding in the bounds, on numbers where the bound is false without it."""

from fractions import Fraction

import numpy as np

from ltvkf import Model
from ltvkf._core.bounds.definite import dominating_diagonal, exact_below, proved_definite
from ltvkf._core.bounds.enclosure import Enclosure, exact_stack
from ltvkf.mismatch import _norms
from ltvkf.mismatch._design import read_plant
from ltvkf.mismatch._lyapunov import ceiling, deviations_above
from ltvkf.mismatch._ranges import Ranges, read_limits
from support.exact import draws, fractions, is_above, is_definite, squared_moduli


def test_operations_on_exact_numbers_enclose_their_results():
    for rng in draws(20):
        for size in (1.0, 1e-170):
            A, B = size * rng.normal(size=(2, 1, 3, 3))
            a, b = fractions(A[0]), fractions(B[0])
            pairs = (
                (exact_stack(A) + exact_stack(B), a + b),
                (exact_stack(A) @ exact_stack(B), a @ b),
                (exact_stack(A).times(B), a * b),
            )
            for result, true in pairs:
                assert (abs(true - fractions(result.value[0])) <= result.error[0]).all()


def test_extremes_are_rounded_outward():
    for rng in draws(20):
        mid, radius = rng.uniform(1, 2, (2, 1, 1, 1))
        M = Enclosure(mid, 1e-3 * radius)
        top, bottom = (Fraction(mid.item()) + s * Fraction(M.error.item()) for s in (1, -1))
        assert M.lowest.item() <= bottom < top <= min(M.highest.item(), M.magnitude.item())
        assert exact_below(M, np.ones((1, 1))).value.item() <= bottom
        assert Fraction(deviations_above(exact_stack(mid)).item()) ** 2 >= mid.item()
        sizes = rng.uniform(size=(3, 3))
        sums = fractions(np.maximum(sizes, sizes.T)).sum(axis=1)
        assert (dominating_diagonal(sizes, np.ones(3)) >= sums).all()


def test_only_definite_matrices_are_surely_definite():
    for rng in draws(60):
        root = rng.normal(size=(3, 2))
        assert not proved_definite(M := root @ root.T) or is_definite(fractions(M))
    assert proved_definite(np.eye(3))


def test_the_ceiling_is_above_the_exact_solution():
    for rng in draws(10):
        a = 1 - 10 ** rng.uniform(-9, -1)
        Z, proved = ceiling(exact_stack(np.full((1, 1), a)), exact_stack(np.eye(1)), np.ones(1))
        assert proved
        assert Z.highest.item() >= 1 / (1 - Fraction(a) ** 2)


def test_norms_and_eigenvalues_are_rounded_to_the_safe_side():
    for rng in draws(20):
        M = rng.normal(size=(3, 3))
        m, R = fractions(M), M @ M.T
        assert Fraction(_norms.frobenius(M)) ** 2 >= (m * m).sum()
        assert is_above(Fraction(_norms.spectral(M)) ** 2, m @ m.T)
        assert is_above(R, _norms.least_eigenvalue(R))
        assert _norms.trace_term(M, 0 * M) <= np.trace(m) ** 2 / 3
        assert _norms.eigenvalue_term(np.triu(M)) <= (m.diagonal() ** 2).sum()


def test_the_eigenvalues_of_a_nearly_defective_matrix_are_not_overstated():
    for rng in draws(12):
        turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
        A = turn @ np.array([[1e-5, 1], [0, -1e-5]]) @ turn.T
        assert _norms.eigenvalue_term(A) <= squared_moduli(A)


def test_the_positive_root_is_not_overstated():
    for rng in draws(30):
        numbers = rng.uniform(1, 2, 4)
        a1, gained, lost, a3 = fractions(numbers)
        x = Fraction(_norms.positive_root(*numbers))
        assert a1 * x * x + (gained - lost) * x <= a3


def test_a_box_is_enclosed_to_its_edges():
    plant = read_plant("design", Model(0.5, 1, 1, 1))
    ranges = Ranges(plant, read_limits(plant, dA=0.4, dC=None, dQ=None, dR=None))
    for rng in draws(20):
        low, high = -0.4 * rng.uniform(size=(1, 1)), 0.4 * rng.uniform(size=(1, 1)) ** 9
        errors, _ = ranges.enclose(low, high, np.zeros(0, np.intp))
        mid, radius = Fraction(errors.value[0, 0, 0]), Fraction(errors.error[0, 0, 0])
        assert mid - radius <= low.item() < high.item() <= mid + radius
