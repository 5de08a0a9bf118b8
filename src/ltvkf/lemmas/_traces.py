"""Lemmas 1 and 2 of Patel and Toda's appendix. ‖·‖ is the spectral norm."""

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.enclosure import Enclosure, scalar
from ltvkf._core.tolerances import EPS, TINY
from ltvkf.lemmas._arguments import read_square
from ltvkf.lemmas._order import Comparison, ordered
from ltvkf.lemmas._rounded import inverse
from ltvkf.lemmas._verdict import Verdict, assume, slack


@np.errstate(all="ignore")
def trace_of_product_bounded(A: ArrayLike, B: ArrayLike) -> Verdict:
    """Lemma 1(i): tr(A B) ≤ ‖A‖ tr B ≤ tr A tr B, if A ≥ 0 and B ≥ 0. Both are (n, n).

    Examples
    --------
    >>> verdict = trace_of_product_bounded(np.diag([1, 2]), np.diag([3, 1]))
    >>> [(each.left, each.right) for each in verdict.conclusions]
    [(5.0, 8.0), (8.0, 12.0)]
    """
    given: list[Comparison] = []
    first = assume(given, "A", A, "<=")
    second, room = assume(given, "B", B, "<=", len(first)), slack(len(first))
    middle = first.norm() @ second.trace()
    claims = (
        ordered("tr(A B) <= |A| tr(B)", (first @ second).trace(), middle, slack=room),
        ordered("|A| tr(B) <= tr(A) tr(B)", middle, first.trace() @ second.trace(), slack=room),
    )
    return Verdict("Patel and Toda, Lemma 1(i)", tuple(given), claims)


@np.errstate(all="ignore")
def trace_of_quotient_bounded(A: ArrayLike, B: ArrayLike) -> Verdict:
    """Lemma 1(ii): tr(A⁻¹ B) ≥ tr B / ‖A‖ ≥ tr B / tr A, if A > 0 and B ≥ 0. Both are (n, n).

    Examples
    --------
    >>> verdict = trace_of_quotient_bounded(np.diag([1, 2]), np.diag([3, 1]))
    >>> verdict.left, verdict.right
    (2.0, 3.5)
    """
    given: list[Comparison] = []
    first = assume(given, "A", A, "<")
    second, room = assume(given, "B", B, "<=", len(first)), slack(len(first))
    least, middle = (second.trace() @ inverse(each) for each in (first.trace(), first.norm()))
    claims = (
        ordered(
            "tr(B) / |A| <= tr(inv(A) B)", middle, (inverse(first) @ second).trace(), slack=room
        ),
        ordered("tr(B) / tr(A) <= tr(B) / |A|", least, middle, slack=room),
    )
    return Verdict("Patel and Toda, Lemma 1(ii)", tuple(given), claims)


@np.errstate(all="ignore")
def weighted_norm_bounds_eigenvalues(A: ArrayLike, Phi: ArrayLike) -> Verdict:
    """Lemma 2: tr(A⁻¹ Φ A Φᵀ) ≥ Σ |λᵢ(Φ)|² ≥ (tr Φ)² / n, if A > 0. Both are (n, n).

    Examples
    --------
    >>> verdict = weighted_norm_bounds_eigenvalues(np.eye(2), [[1, 5], [0, 3]])
    >>> [(each.left, each.right) for each in verdict.conclusions]
    [(10.0, 35.0), (8.0, 10.0)]
    """
    given: list[Comparison] = []
    weight = assume(given, "A", A, "<")
    n = len(weight)
    move, room = read_square("Phi", Phi, n), slack(n)
    weighted = (inverse(weight) @ move @ weight @ move.T).trace()
    # The eigenvalues that are computed are those of a matrix near Φ in the units of A. They can
    # be far from Φ's own, as for a nilpotent Φ, but the lemma holds for that matrix too.
    unit = np.ldexp(1.0, np.frexp(np.sqrt(np.abs(weight.value.diagonal())))[1])
    scaled = Enclosure(move.value * unit / unit[:, None], move.error * unit / unit[:, None])
    size, moduli = scaled.square_sum(), scalar(np.nan)
    if size.exists:
        total = float((np.abs(np.linalg.eigvals(scaled.value)) ** 2).sum())
        moduli = scalar(total, size.error.item() + TINY * bool(total))
    least = move.trace().square_sum() @ scalar(1 / n, EPS / n)
    claims = (
        ordered("sum |eig(Phi)|^2 <= tr(inv(A) Phi A Phi')", moduli, weighted, slack=room),
        ordered("tr(Phi)^2 / n <= sum |eig(Phi)|^2", least, moduli, slack=room, size=size),
    )
    return Verdict("Patel and Toda, Lemma 2", tuple(given), claims)
