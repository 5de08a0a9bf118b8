"""Inequalities between norms. ‖·‖ is the Euclidean norm, and the spectral norm that it induces."""

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.enclosure import Enclosure, blocks, scalar
from ltvkf._core.inputs.arrays import as_real, read_array
from ltvkf._core.linalg.stacks import Array
from ltvkf.errors import InputError
from ltvkf.lemmas._arguments import doubt_of, read_matrix, read_vector
from ltvkf.lemmas._order import Comparison, ordered, positive
from ltvkf.lemmas._verdict import Verdict, assume, slack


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
    claim = ordered("|A3|^2 <= |A1| |A2|", *sides, slack=slack(len(whole)))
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
    weights, doubt = (
        np.broadcast_to(weights, steps),
        4 * (n + m) * max(map(doubt_of, arrays.values())),
    )

    def rounded(M: Array) -> Enclosure:
        return Enclosure(M, doubt * np.abs(M))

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
