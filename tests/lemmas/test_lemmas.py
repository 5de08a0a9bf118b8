"""Each lemma on singular, nilpotent and badly scaled matrices, against 60-digit arithmetic."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ltvkf
from ltvkf import lemmas
from support.problems import TRANSITIONS, random_covariance, random_transitions, seeds

mp = mpmath.mp.clone()
mp.dps = 60


class Case:
    """Matrices in units up to 1e±8 apart."""

    def __init__(self, seed, n, kind, decades):
        self.rng, self.n, self.kind = np.random.default_rng(seed), n, kind
        self.unit = 10.0 ** self.rng.uniform(-decades, decades, n)
        self.cut = max(1, n // 2)

    def cov(self, singular=False):
        rank = self.rng.integers(self.n) if singular and self.kind != "full" else None
        return random_covariance(self.rng, self.n, rank) * np.outer(self.unit, self.unit)

    def move(self):
        A = random_transitions(self.rng, 1, self.n, self.kind)[0]
        if self.kind == "nilpotent" and self.rng.random() < 0.5:
            turn = np.linalg.qr(self.rng.normal(size=A.shape))[0]
            A = turn @ A @ turn.T
        return A * self.unit[:, None] / self.unit

    def vector(self):
        return self.rng.normal(size=self.n) * self.unit

    def split(self, M):
        return M[: self.cut, : self.cut], M[: self.cut, self.cut :], M[self.cut :, self.cut :]

    def assert_side(self, ours, theirs, power):
        scale = np.outer(self.unit, self.unit)[: len(theirs), : len(theirs)] ** power
        np.testing.assert_allclose(ours / scale, theirs / scale, rtol=1e-7, atol=1e-7)


cases = st.builds(
    Case, seeds, st.integers(2, 4), st.sampled_from(TRANSITIONS), st.sampled_from([8, 0])
)


def lift(*matrices):
    return [mp.matrix(M.tolist()) for M in matrices]


def lower(M):
    return np.array(M.tolist(), dtype=float)


def inv(M):
    return lower(lift(M)[0] ** -1)


def norm(M):
    return np.sqrt(np.linalg.eigvalsh(M @ M.T)[-1])


def assert_sides(verdict, *chain):
    assert verdict.status == "holds", str(verdict)
    ours = sorted({side for each in verdict.conclusions for side in (each.left, each.right)})
    for side in chain:
        assert np.abs(np.subtract(ours, side)).min() <= 1e-7 * max(chain)


@given(cases)
def test_prediction_loses_information(case):
    A, P, Q = case.move(), case.cov(), case.cov(singular=True)
    verdict = lemmas.prediction_loses_information(A, P, Q)
    assert not verdict.conclusions[0].refuted or verdict.unmet
    if np.linalg.eigvalsh((A @ P @ A.T + Q) / np.outer(case.unit, case.unit))[0] > 1e-5:
        assert verdict.status == "holds"
        a, p, q = lift(A, P, Q)
        case.assert_side(verdict.left, lower(a.T * (a * p * a.T + q) ** -1 * a), -1)
        case.assert_side(verdict.right, inv(P), -1)


@given(cases)
def test_block_inverse(case):
    M, k = case.move() + 6 * np.eye(case.n), case.cut
    M *= case.unit[::-1, None]
    verdict = lemmas.block_inverse(M[:k, :k], M[:k, k:], M[k:, :k], M[k:, k:])
    assert verdict.status == "holds"
    scale = case.unit[:, None] / case.unit / case.unit[::-1]
    np.testing.assert_allclose(verdict.right / scale, inv(M) / scale, atol=1e-12)


@given(cases)
def test_inversion_reverses_order(case):
    A = case.cov()
    B = A + case.cov(singular=True)
    verdict = lemmas.inversion_reverses_order(A, B)
    assert verdict.status == "holds"
    case.assert_side(verdict.left, inv(B), -1)
    strictly = lemmas.inversion_reverses_order(A, B, strict=True)
    assert strictly.status == ("holds" if case.kind == "full" else "hypothesis unmet")


@given(cases, st.sampled_from([1.0, 1.5]))
def test_schur_complement(case, coupling):
    top, corner, bottom = case.split(case.cov(singular=True))
    extra = case.split(case.cov())
    if case.kind != "singular":
        top, bottom = top + extra[0], bottom + extra[2]
    whole = np.block([[top, coupling * corner], [coupling * corner.T, bottom]])
    smallest = np.linalg.eigvalsh(whole / np.outer(case.unit, case.unit))[0]
    for lemma, truth in [
        (lemmas.schur_complement_decides_definite, smallest > 1e-13),
        (lemmas.schur_complement_decides_semidefinite, smallest > -1e-13),
    ]:
        verdict = lemma(top, coupling * corner, bottom)
        assert not (verdict.unmet and case.kind != "singular")
        if not verdict.unmet:
            assert verdict.status == "holds"
            assert [each.holds for each in verdict.conclusions] == [truth, truth]


@given(cases)
def test_inverse_dominates_block_inverse(case):
    P = case.cov()
    verdict = lemmas.inverse_dominates_block_inverse(P, case.cut)
    assert verdict.status == "holds"
    assert verdict.conclusions[0].tight
    case.assert_side(case.split(verdict.left)[0], inv(case.split(P)[0]), -1)
    assert not verdict.left[case.cut :].any()


@given(cases)
def test_norm_is_submultiplicative(case):
    B, A = case.move()[:-1], case.move()
    assert_sides(lemmas.norm_is_submultiplicative(B, A), norm(B @ A), norm(B) * norm(A))
    assert lemmas.norm_is_submultiplicative(A.T, A).conclusions[0].tight


@given(cases)
def test_norm_dominates_matrix(case):
    A = case.cov(singular=True)
    verdict = lemmas.norm_dominates_matrix(A)
    assert verdict.status == "holds"
    assert verdict.witness @ A @ verdict.witness == pytest.approx(norm(A), rel=1e-9, abs=0)


@given(cases)
def test_trace_bounds(case):
    A, B = case.cov(singular=True), case.cov(singular=True)
    chain = (A * B).sum(), norm(A) * B.trace(), A.trace() * B.trace()
    assert_sides(lemmas.trace_of_product_bounded(A, B), *chain)
    A = case.cov()
    chain = (inv(A) * B).sum(), B.trace() / norm(A), B.trace() / A.trace()
    assert_sides(lemmas.trace_of_quotient_bounded(A, B), *chain)


@given(cases)
def test_weighted_norm_bounds_eigenvalues(case):
    A, Phi = case.cov(), case.move()
    moduli = (np.abs(np.linalg.eigvals(Phi / case.unit[:, None] * case.unit)) ** 2).sum()
    chain = (inv(A) * (Phi @ A @ Phi.T)).sum(), Phi.trace() ** 2 / case.n
    verdict = lemmas.weighted_norm_bounds_eigenvalues(A, Phi)
    assert_sides(verdict, *chain)
    assert verdict.left == pytest.approx(moduli, abs=1e-6 * chain[0])
    assert lemmas.weighted_norm_bounds_eigenvalues(A, 3 * np.eye(case.n)).conclusions[0].tight


@given(cases)
def test_diagonal_blocks_bound_coupling(case):
    top, corner, bottom = case.split(case.cov(singular=True))
    top = top + 1e-6 * case.split(case.cov())[0]
    verdict = lemmas.diagonal_blocks_bound_coupling(top, corner, bottom)
    assert_sides(verdict, norm(corner) ** 2, norm(top) * norm(bottom))


@given(cases)
def test_vector_inequalities(case):
    B, c = (
        np.array([case.move()[1:] for _ in range(5)]),
        np.array([case.vector() for _ in range(5)]),
    )
    dt = case.rng.random(5) * [1, 0, 1, 1, 1]
    left = (np.einsum("t,tij,tj->i", dt, B, c) ** 2).sum()
    right = (dt @ [norm(each) ** 2 for each in B]) * (dt @ (c * c).sum(axis=1))
    assert_sides(lemmas.integral_schwarz(B, c, dt), left, right)
    a, b, A = case.vector(), case.vector(), case.move()
    left = a @ a + b @ b - 2 * np.sqrt((a @ a) * (b @ b))
    assert_sides(lemmas.reverse_triangle(a, b), left, (a + b) @ (a + b))
    verdict = lemmas.frobenius_norm_bounds_gain(A, a)
    assert_sides(verdict, a @ A.T @ A @ a, (A * A).sum() * (a @ a))
    for equality in (
        lemmas.integral_schwarz(c[:, None], c, dt),
        lemmas.reverse_triangle(a, -a),
        lemmas.reverse_triangle(a, -3 * a),
        lemmas.frobenius_norm_bounds_gain(np.outer(b, a), a),
    ):
        assert equality.conclusions[0].tight


@given(cases)
def test_loewner_order(case):
    A, gap, v = case.cov(), case.cov(singular=True), case.vector()
    assert lemmas.loewner(A, A + gap).holds
    assert lemmas.loewner(A, A + gap, strict=True).holds == (case.kind == "full")
    B = A - 1e-9 * np.outer(v, v)
    refusal = lemmas.loewner(A, B)
    assert refusal.refuted
    a, b, w = lift(A, B, refusal.witness)
    assert float((w.T * (b - a) * w)[0]) == pytest.approx(refusal.gap, rel=1e-6, abs=0)
    assert refusal.gap < 0


INDEFINITE, I2 = np.diag([1.0, -0.5]), np.eye(2)


@pytest.mark.parametrize(
    ("lemma", "arguments", "unmet"),
    [
        (lemmas.prediction_loses_information, (1, 1, -0.5), "0 <= Q"),
        (lemmas.prediction_loses_information, (1, -1, 2), "0 < P"),
        (lemmas.inversion_reverses_order, (-1, 1), "0 < A"),
        (lemmas.inversion_reverses_order, (2, 1), "A <= B"),
        (lemmas.schur_complement_decides_definite, (1, 1, -1), "0 < Psi"),
        (lemmas.schur_complement_decides_semidefinite, (1, 1, -1), "0 < Psi"),
        (lemmas.inverse_dominates_block_inverse, (INDEFINITE, 1), "0 < P"),
        (lemmas.trace_of_product_bounded, (np.diag([1, 0]), INDEFINITE), "0 <= B"),
        (lemmas.trace_of_product_bounded, (INDEFINITE, I2), "0 <= A"),
        (lemmas.trace_of_quotient_bounded, (INDEFINITE, I2), "0 < A"),
        (lemmas.trace_of_quotient_bounded, (np.diag([4, 1]), INDEFINITE), "0 <= B"),
        (lemmas.weighted_norm_bounds_eigenvalues, (INDEFINITE, [[0, 1], [0, 0]]), "0 < A"),
        (lemmas.diagonal_blocks_bound_coupling, (1, 2, 1), "0 <= [[A1, A3], [A3', A2]]"),
        (lemmas.integral_schwarz, ([1, 1], [1, 2], [1, -1]), "0 <= dt"),
    ],
)
def test_dropping_a_hypothesis_breaks_the_conclusion(lemma, arguments, unmet):
    verdict = lemma(*arguments)
    assert verdict.status == "hypothesis unmet"
    assert [each.claim for each in verdict.unmet] == [unmet]
    assert verdict.conclusion_holds is False
    assert f"{unmet}: no" in str(verdict)


def test_a_missing_inverse_is_an_unmet_hypothesis():
    swap = lemmas.block_inverse(0, 1, 1, 0)
    assert swap.unmet[0].claim == "A is invertible"
    assert swap.left.tolist() == [[0, 1], [1, 0]]
    assert np.isnan(swap.right).all()
    stuck = lemmas.prediction_loses_information([[0, 1], [0, 0]], I2, 0 * I2)
    assert (stuck.status, stuck.conclusion_holds) == ("hypothesis unmet", None)
    assert stuck.unmet[0].witness.tolist() == [0, 1]


def test_lemma_13_needs_symmetry_but_no_sign():
    skewed = lemmas.norm_dominates_matrix([[1, 1], [0, 1]])
    assert [each.claim for each in skewed.unmet] == ["A is symmetric"]
    indefinite = lemmas.norm_dominates_matrix(INDEFINITE)
    assert (indefinite.status, indefinite.conclusion_holds) == ("hypothesis unmet", True)


def test_a_false_conclusion_is_told_from_an_unmet_hypothesis():
    verdict = lemmas.Verdict("made up", (lemmas.loewner(0, 1),), (lemmas.loewner(2, 1),))
    assert (verdict.status, verdict.margin) == ("conclusion fails", pytest.approx(-0.5))


def test_what_float64_cannot_tell_is_undecided():
    P = np.array([[1, 1 - 1e-13], [1 - 1e-13, 1]])
    assert lemmas.prediction_loses_information(I2, P, 0 * I2).status == "undecided"
    for size in (1e200, 1e-200):
        assert lemmas.frobenius_norm_bounds_gain(size * I2, [size, size]).status == "undecided"


def test_tolerances_follow_the_data():
    assert lemmas.loewner(0, [[0, 1e-200], [1e-200, 1]]).refuted
    assert lemmas.loewner(1e-300, 2e-300, strict=True).holds
    root = np.random.default_rng(0).normal(size=(4, 1))
    short = (root @ root.T).astype(np.float32)
    assert lemmas.loewner(0, short).holds
    assert lemmas.loewner(0, short.astype(np.float64)).refuted


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lemmas.loewner([[1, 2], [0, 1]], I2), "left is not symmetric"),
        (lambda: lemmas.loewner(I2, np.eye(3)), r"right is \(3, 3\)"),
        (lambda: lemmas.loewner(I2, np.nan), "right must be finite"),
        (lambda: lemmas.loewner(I2, I2, strict="yes"), "strict must be"),
        (lambda: lemmas.prediction_loses_information([1, 2], I2, I2), "must be square"),
        (lambda: lemmas.prediction_loses_information(I2, 1, I2), r"P has shape \(\)"),
        (lambda: lemmas.inverse_dominates_block_inverse(I2, 3), "only 2 rows"),
        (lambda: lemmas.integral_schwarz([1, 2], [1, 2, 3]), "c has shape"),
        (lambda: lemmas.reverse_triangle([1, 2], [1]), "b has shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ltvkf.InputError, match=message):
        call()


@pytest.mark.parametrize(("excess", "strict"), [(1e-12, False), (-1e-12, True)])
def test_the_doubt_in_one_block_does_not_decide_another(excess, strict):
    # The asymmetry of the first block is put down to rounding, and is larger than the excess.
    left = np.array([[1, 0.5 + 1e-11, 0], [0.5, 1, 0], [0, 0, 1 + excess]])
    comparison = lemmas.loewner(left, np.diag([3.0, 3, 1]), strict=strict)
    assert (comparison.holds, comparison.refuted) == (excess < 0, excess > 0)
