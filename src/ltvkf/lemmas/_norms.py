"""Inequalities between norms and traces. ‖·‖ is the Euclidean norm, or the spectral norm."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.enclosure import Enclosure, blocks, scalar
from ltvkf._core.inputs.arrays import as_real, read_array
from ltvkf._core.linalg.scaling import deviations, power_of_two
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.errors import InputError
from ltvkf.lemmas._inverses import inverse
from ltvkf.lemmas._order import (
    Comparison,
    Verdict,
    allowance,
    assume,
    data_error,
    ordered,
    positive,
    read_matrix,
    read_square,
    read_vector,
)


@np.errstate(all="ignore")
def norm_is_submultiplicative(B: ArrayLike, A: ArrayLike) -> Verdict:
    """Lemma 12 of Zhang and Zhang: ‖B A‖ ≤ ‖B‖ ‖A‖, for any B of (l, m) and A of (m, n).

    Examples
    --------
    >>> verdict = norm_is_submultiplicative([[0, 2], [0, 0]], [[0, 2], [0, 0]])
    >>> verdict.left, verdict.right
    (0.0, 4.0)
    """
    first = read_matrix("A", A)
    second = read_matrix("B", B, columns=len(first))
    claim = ordered("|B A| <= |B| |A|", (second @ first).norm(), second.norm() @ first.norm())
    return Verdict("Zhang and Zhang, Lemma 12", (), (claim,))


@np.errstate(all="ignore")
def norm_dominates_matrix(A: ArrayLike) -> Verdict:
    """Lemma 13 of Zhang and Zhang: A ≤ ‖A‖ I, if A ≥ 0.

    Examples
    --------
    >>> norm_dominates_matrix(np.diag([1, 3])).witness
    array([0., 1.])
    """
    given: list[Comparison] = []
    M = assume(given, "A", A, "<=")
    norm, identity = M.norm(), np.eye(len(M))
    claim = ordered("A <= |A| I", M, Enclosure(norm.value * identity, norm.error * identity))
    return Verdict("Zhang and Zhang, Lemma 13", tuple(given), (claim,))


@np.errstate(all="ignore")
def diagonal_blocks_bound_coupling(A1: ArrayLike, A3: ArrayLike, A2: ArrayLike) -> Verdict:
    """Lemma 3 of Patel and Toda: ‖A₃‖² ≤ ‖A₁‖ ‖A₂‖, if [[A₁, A₃], [A₃ᵀ, A₂]] ≥ 0 and A₁ > 0.

    A₁ is (n, n), A₃ is (n, m) and A₂ is (m, m).

    Examples
    --------
    >>> diagonal_blocks_bound_coupling(2, 1, 2).margin
    0.75
    """
    given: list[Comparison] = []
    top, bottom = assume(given, "A1", A1, "<"), assume(given, "A2", A2, None)
    corner = read_matrix("A3", A3, len(top), len(bottom))
    whole = blocks([[top, corner], [corner.T, bottom]])
    given.append(positive("[[A1, A3], [A3', A2]]", whole, "<="))
    sides = corner.norm() @ corner.norm(), top.norm() @ bottom.norm()
    claim = ordered("|A3|^2 <= |A1| |A2|", *sides, allowance=allowance(len(whole)))
    return Verdict("Patel and Toda, Lemma 3", tuple(given), (claim,))


@np.errstate(all="ignore")
def integral_schwarz(B: ArrayLike, c: ArrayLike, dt: ArrayLike = 1.0) -> Verdict:
    """(A.7) of Kelly and Anderson: ‖∫ B c dt‖² ≤ ∫ ‖B‖² dt · ∫ ‖c‖² dt.

    Parameters
    ----------
    B, c : (T, n, m) and (T, m), or (T,) for numbers
        Their values on T intervals, or at the T nodes of a quadrature rule.
    dt : float or (T,)
        The intervals' lengths, or the rule's weights. The hypothesis is that none is negative.

    Examples
    --------
    >>> verdict = integral_schwarz([1, 2], [2, 1], dt=0.5)
    >>> verdict.left, verdict.right
    (4.0, 6.25)
    """
    arrays = {name: as_real(name, value) for name, value in (("B", B), ("c", c), ("dt", dt))}
    matrices, vectors, weights = (read_array(name, array) for name, array in arrays.items())
    matrices = matrices[:, None, None] if matrices.ndim == 1 else matrices
    if matrices.ndim != 3 or not matrices.size:
        raise InputError(f"B has shape {matrices.shape}, but it must be (T, n, m) or (T,).")
    steps, n, m = matrices.shape
    if (steps, m) not in (vectors.shape, (*vectors.shape, 1)):
        raise InputError(f"c has shape {vectors.shape}, but B needs ({steps}, {m}).")
    if weights.shape not in ((), (steps,)):
        raise InputError(f"dt has shape {weights.shape}, but it must be a number or ({steps},).")
    weights = np.broadcast_to(weights, steps)
    error = 4 * (n + m) * max(map(data_error, arrays.values()))

    def rounded(M: Array) -> Enclosure:
        return Enclosure(M, error * np.abs(M))

    def integral_of_square(norms: Array) -> Enclosure:
        return rounded(norms[None] * weights) @ rounded(norms[:, None])

    row = (matrices * weights[:, None, None]).transpose(1, 0, 2).reshape(n, -1)
    left = (rounded(row) @ rounded(vectors.reshape(-1, 1))).square_sum()
    right = integral_of_square(np.linalg.norm(matrices, 2, axis=(1, 2)))
    right @= integral_of_square(np.linalg.norm(vectors.reshape(steps, m, 1), 2, axis=(1, 2)))
    forward = ordered("0 <= dt", scalar(0.0), scalar(weights.min()))
    claim = ordered("|int B c|^2 <= int |B|^2 int |c|^2", left, right)
    return Verdict("Kelly and Anderson, (A.7)", (forward,), (claim,))


@np.errstate(all="ignore")
def reverse_triangle(a: ArrayLike, b: ArrayLike) -> Verdict:
    """(A.8) of Kelly and Anderson: ‖a‖² + ‖b‖² − 2 ‖a‖ ‖b‖ ≤ ‖a + b‖², for any two vectors.

    Examples
    --------
    >>> verdict = reverse_triangle([3, 0], [0, 4])
    >>> verdict.left, verdict.right
    (1.0, 25.0)
    """
    first = read_vector("a", a)
    second = read_vector("b", b, len(first))
    left, right = (first.norm() - second.norm()).square_sum(), (first + second).square_sum()
    size = first.square_sum() + second.square_sum()
    claim = ordered("(|a| - |b|)^2 <= |a + b|^2", left, right, size=size)
    return Verdict("Kelly and Anderson, (A.8)", (), (claim,))


@np.errstate(all="ignore")
def frobenius_norm_bounds_gain(A: ArrayLike, a: ArrayLike) -> Verdict:
    """(A.9) of Kelly and Anderson: ‖A a‖² ≤ tr(Aᵀ A) ‖a‖², for any A of (m, n) and a of (n,).

    Examples
    --------
    >>> frobenius_norm_bounds_gain(np.eye(2), [3, 4]).right
    50.0
    """
    vector = read_vector("a", a)
    M = read_matrix("A", A, columns=len(vector))
    sides = (M @ vector).square_sum(), M.square_sum() @ vector.square_sum()
    return Verdict("Kelly and Anderson, (A.9)", (), (ordered("|A a|^2 <= tr(A' A) |a|^2", *sides),))


@np.errstate(all="ignore")
def trace_of_product_bounded(A: ArrayLike, B: ArrayLike) -> Verdict:
    """Lemma 1(i) of Patel and Toda: tr(A B) ≤ ‖A‖ tr B ≤ tr A tr B, if A ≥ 0 and B ≥ 0.

    Both are (n, n).

    Examples
    --------
    >>> verdict = trace_of_product_bounded(np.diag([1, 2]), np.diag([3, 1]))
    >>> [(each.left, each.right) for each in verdict.conclusions]
    [(5.0, 8.0), (8.0, 12.0)]
    """
    given: list[Comparison] = []
    first = assume(given, "A", A, "<=")
    second, factor = assume(given, "B", B, "<=", len(first)), allowance(len(first))
    middle = first.norm() @ second.trace()
    claims = (
        ordered("tr(A B) <= |A| tr(B)", (first @ second).trace(), middle, allowance=factor),
        ordered(
            "|A| tr(B) <= tr(A) tr(B)", middle, first.trace() @ second.trace(), allowance=factor
        ),
    )
    return Verdict("Patel and Toda, Lemma 1(i)", tuple(given), claims)


@np.errstate(all="ignore")
def trace_of_quotient_bounded(A: ArrayLike, B: ArrayLike) -> Verdict:
    """Lemma 1(ii) of Patel and Toda: tr(A⁻¹ B) ≥ tr B / ‖A‖ ≥ tr B / tr A, if A > 0 and B ≥ 0.

    Both are (n, n).

    Examples
    --------
    >>> verdict = trace_of_quotient_bounded(np.diag([1, 2]), np.diag([3, 1]))
    >>> verdict.left, verdict.right
    (2.0, 3.5)
    """
    given: list[Comparison] = []
    first = assume(given, "A", A, "<")
    second, factor = assume(given, "B", B, "<=", len(first)), allowance(len(first))
    least, middle = (second.trace() @ inverse(each) for each in (first.trace(), first.norm()))
    claims = (
        ordered(
            "tr(B) / |A| <= tr(inv(A) B)",
            middle,
            (inverse(first) @ second).trace(),
            allowance=factor,
        ),
        ordered("tr(B) / tr(A) <= tr(B) / |A|", least, middle, allowance=factor),
    )
    return Verdict("Patel and Toda, Lemma 1(ii)", tuple(given), claims)


@np.errstate(all="ignore")
def weighted_norm_bounds_eigenvalues(A: ArrayLike, Phi: ArrayLike) -> Verdict:
    """Lemma 2 of Patel and Toda: tr(A⁻¹ Φ A Φᵀ) ≥ Σ |λᵢ(Φ)|² ≥ (tr Φ)² / n, if A > 0.

    Both are (n, n).

    Examples
    --------
    >>> verdict = weighted_norm_bounds_eigenvalues(np.eye(2), [[1, 5], [0, 3]])
    >>> [(each.left, each.right) for each in verdict.conclusions]
    [(10.0, 35.0), (8.0, 10.0)]
    """
    given: list[Comparison] = []
    weight = assume(given, "A", A, "<")
    n = len(weight)
    transition, factor = read_square("Phi", Phi, n), allowance(n)
    weighted = (inverse(weight) @ transition @ weight @ transition.T).trace()
    # The eigenvalues that are computed are those of a matrix near Φ in the units of A. They can
    # be far from Φ's own, as for a nilpotent Φ, but the lemma holds for that matrix too.
    unit = power_of_two(deviations(weight.value))
    scaled = Enclosure(
        transition.value * unit / unit[:, None], transition.error * unit / unit[:, None]
    )
    size, moduli = scaled.square_sum(), scalar(np.nan)
    if size.exists:
        total = float((np.abs(np.linalg.eigvals(scaled.value)) ** 2).sum())
        moduli = scalar(total, size.error.item() + TINY * bool(total))
    least = transition.trace().square_sum() @ scalar(1 / n, EPS / n)
    claims = (
        ordered("sum |eig(Phi)|^2 <= tr(inv(A) Phi A Phi')", moduli, weighted, allowance=factor),
        ordered("tr(Phi)^2 / n <= sum |eig(Phi)|^2", least, moduli, allowance=factor, size=size),
    )
    return Verdict("Patel and Toda, Lemma 2", tuple(given), claims)
