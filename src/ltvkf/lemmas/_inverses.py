"""Lemmas 4 and 7 to 11 of Zhang and Zhang (2019): inverses, blocks and Schur complements."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.enclosure import Enclosure, blocks, exact, scalar
from ltvkf._core.inputs.arrays import read_count, read_flag
from ltvkf._core.linalg.scaling import equilibrate
from ltvkf._core.linalg.stacks import spectral_radius
from ltvkf._core.tolerances import TINY
from ltvkf.errors import InputError
from ltvkf.lemmas._order import (
    Comparison,
    Relation,
    Verdict,
    allowance,
    assume,
    equal,
    ordered,
    positive,
    read_matrix,
    read_square,
)

# The Neumann series that bounds the error of an inverse is summed to the power 2⁶. The trace of
# that power bounds its spectral radius, and must be so small that the rest of the series is too.
_NEUMANN_SQUARINGS, _NEUMANN_REMAINDER = 6, 1e-9


@np.errstate(all="ignore")
def prediction_loses_information(A: ArrayLike, P: ArrayLike, Q: ArrayLike) -> Verdict:
    """Lemma 4: Aᵀ (A P Aᵀ + Q)⁻¹ A ≤ P⁻¹, if P > 0, Q ≥ 0 and A P Aᵀ + Q > 0.

    All three are (n, n). A may be singular or nilpotent.

    Examples
    --------
    >>> verdict = prediction_loses_information([[0, 1], [0, 0]], np.eye(2), np.eye(2))
    >>> verdict.status, verdict.margin, verdict.witness
    ('holds', 0.5, array([0., 1.]))
    """
    given: list[Comparison] = []
    transition = read_square("A", A)
    n = len(transition)
    prior, noise = assume(given, "P", P, "<", n), assume(given, "Q", Q, "<=", n)
    predicted = (transition @ prior @ transition.T + noise).symmetric()
    given.append(positive("A P A' + Q", predicted, "<"))
    sides = inverse_form(predicted, transition), inverse(prior)
    claim = ordered("A' inv(A P A' + Q) A <= inv(P)", *sides, allowance=allowance(n))
    return Verdict("Zhang and Zhang, Lemma 4", tuple(given), (claim,))


@np.errstate(all="ignore")
def block_inverse(A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike) -> Verdict:
    """Lemma 7: the inverse of [[A, B], [C, D]] by blocks, if each inverse in it exists.

    With E = A − B D⁻¹ C and F = D − C A⁻¹ B, it is [[E⁻¹, −A⁻¹ B F⁻¹], [−D⁻¹ C E⁻¹, F⁻¹]].
    A is (n, n) and D is (m, m). `left` is the direct inverse, and `right` is this formula.

    Examples
    --------
    >>> block_inverse(2, 1, 1, 1).right
    array([[ 1., -1.],
           [-1.,  2.]])
    """
    top, bottom = read_square("A", A), read_square("D", D)
    upper = read_matrix("B", B, len(top), len(bottom))
    lower = read_matrix("C", C, len(bottom), len(top))
    given: list[Comparison] = []
    top_inverse, bottom_inverse = _invert(given, "A", top), _invert(given, "D", bottom)
    E_inverse = _invert(given, "A - B inv(D) C", top - upper @ bottom_inverse @ lower)
    F_inverse = _invert(given, "D - C inv(A) B", bottom - lower @ top_inverse @ upper)
    formula = blocks(
        [
            [E_inverse, -(top_inverse @ upper @ F_inverse)],
            [-(bottom_inverse @ lower @ E_inverse), F_inverse],
        ]
    )
    whole = blocks([[top, upper], [lower, bottom]])
    direct, (rows, columns) = inverse(whole), equilibrate(whole.value)
    unit = columns.T * rows.T
    size = np.maximum(np.abs(direct.value), unit)
    allowed = (direct - formula).error
    claim = equal("the inverse == the formula", direct.value, formula.value, allowed, size)
    return Verdict("Zhang and Zhang, Lemma 7", tuple(given), (claim,))


def _invert(given: list[Comparison], name: str, M: Enclosure) -> Enclosure:
    """M⁻¹, after adding to `given` that it exists.

    The margin is 1/ρ(|M⁻¹| |M|), a distance from singularity that does not depend on units.
    """
    X, distance = inverse(M), 0.0
    if X.exists and np.isfinite(amplified := np.abs(X.value) @ np.abs(M.value)).all():
        distance = 1 / float(spectral_radius(amplified))
    claim = f"{name} is invertible"
    given.append(
        ordered(claim, scalar(0.0), scalar(distance), "<", size=scalar(1.0), allowance=0.0)
    )
    return X


@np.errstate(all="ignore")
def inversion_reverses_order(A: ArrayLike, B: ArrayLike, *, strict: bool = False) -> Verdict:
    """Lemma 8: if 0 < A ≤ B, then B⁻¹ ≤ A⁻¹. With `strict`, both ≤ become <.

    Examples
    --------
    >>> verdict = inversion_reverses_order(2, 4)
    >>> verdict.status, verdict.left, verdict.right
    ('holds', 0.25, 0.5)
    """
    relation: Relation = "<" if read_flag("strict", strict) else "<="
    given: list[Comparison] = []
    small = assume(given, "A", A, "<")
    large = assume(given, "B", B, "<", len(small))
    given.append(ordered(f"A {relation} B", small, large, relation))
    low, high, factor = inverse(large), inverse(small), allowance(len(small))
    claim = ordered(f"inv(B) {relation} inv(A)", low, high, relation, allowance=factor)
    return Verdict("Zhang and Zhang, Lemma 8", tuple(given), (claim,))


def schur_complement_decides_definite(
    Omega: ArrayLike, Gamma: ArrayLike, Psi: ArrayLike
) -> Verdict:
    """Lemma 9: if Ω > 0 and Ψ > 0, then [[Ω, Γ], [Γᵀ, Ψ]] > 0 exactly when Γ Ψ⁻¹ Γᵀ < Ω.

    Ω is (n, n), Γ is (n, m) and Ψ is (m, m). The lemma holds if both statements are true or both
    are false; `conclusions` tells which.

    Examples
    --------
    >>> verdict = schur_complement_decides_definite(1, 2, 1)
    >>> verdict.holds, [each.holds for each in verdict.conclusions]
    (True, [False, False])
    """
    return _schur_test("Lemma 9", Omega, Gamma, Psi, "<")


def schur_complement_decides_semidefinite(
    Omega: ArrayLike, Gamma: ArrayLike, Psi: ArrayLike
) -> Verdict:
    """Lemma 10: if Ω ≥ 0 and Ψ > 0, then [[Ω, Γ], [Γᵀ, Ψ]] ≥ 0 exactly when Γ Ψ⁻¹ Γᵀ ≤ Ω.

    The shapes and the result are those of `schur_complement_decides_definite`.

    Examples
    --------
    >>> [each.holds for each in schur_complement_decides_semidefinite(4, 2, 1).conclusions]
    [True, True]
    """
    return _schur_test("Lemma 10", Omega, Gamma, Psi, "<=")


@np.errstate(all="ignore")
def _schur_test(lemma: str, Omega: object, Gamma: object, Psi: object, sign: Relation) -> Verdict:
    given: list[Comparison] = []
    top, bottom = assume(given, "Omega", Omega, sign), assume(given, "Psi", Psi, "<")
    corner = read_matrix("Gamma", Gamma, len(top), len(bottom))
    whole = blocks([[top, corner], [corner.T, bottom]])
    factor, explained = allowance(len(whole)), inverse_form(bottom, corner.T)
    claims = (
        ordered(f"Gamma inv(Psi) Gamma' {sign} Omega", explained, top, sign, allowance=factor),
        positive("[[Omega, Gamma], [Gamma', Psi]]", whole, sign, factor),
    )
    return Verdict(f"Zhang and Zhang, {lemma}", tuple(given), claims, equivalence=True)


@np.errstate(all="ignore")
def inverse_dominates_block_inverse(P: ArrayLike, size: int) -> Verdict:
    """Lemma 11: if P > 0 and Ω is its leading block of this size, then [[Ω⁻¹, 0], [0, 0]] ≤ P⁻¹.

    The sides are equal in `size` directions, so the margin is zero up to rounding.

    Examples
    --------
    >>> inverse_dominates_block_inverse([[2, 1], [1, 1]], 1).left
    array([[0.5, 0. ],
           [0. , 0. ]])
    """
    given: list[Comparison] = []
    whole, size = assume(given, "P", P, "<"), read_count("size", size)
    if size > len(whole):
        raise InputError(f"size is {size}, but P has only {len(whole)} rows.")
    selection = exact(np.eye(len(whole), size))
    padded = selection @ inverse(whole[:size, :size]) @ selection.T
    claim = ordered(
        "[[inv(Omega), 0], [0, 0]] <= inv(P)",
        padded,
        inverse(whole),
        allowance=allowance(len(whole)),
    )
    return Verdict("Zhang and Zhang, Lemma 11", tuple(given), (claim,))


def inverse(M: Enclosure) -> Enclosure:
    """M⁻¹; NaN unless every matrix within the error of M is proved invertible."""
    identity, nothing = np.eye(len(M)), exact(np.full(M.value.shape, np.nan))
    if not M.exists:
        return nothing
    rows, columns = equilibrate(M.value)
    try:
        X = np.linalg.inv(M.value * rows * columns) * columns.T * rows.T
    except np.linalg.LinAlgError:
        return nothing
    X += (identity - X @ M.value) @ X
    residual = exact(identity) - exact(X) @ M
    # With N = |I − X M|, the error of X is at most (N + N² + …) |X|.
    series = power = np.abs(residual.value) + residual.error
    for _ in range(_NEUMANN_SQUARINGS):
        series, power = series + series @ power, power @ power
    if not np.trace(power) < _NEUMANN_REMAINDER:
        return nothing
    return Enclosure(X, 2 * series @ np.abs(X) + TINY * (X != 0))


def inverse_form(M: Enclosure, B: Enclosure) -> Enclosure:
    """Bᵀ M⁻¹ B for a symmetric M, with an error that grows as M's condition, not its square."""
    X = inverse(M)
    Y = exact(X.value @ B.value)
    residual = B - M @ Y
    # For any Y, with r = B − M Y, the form is Bᵀ Y + Yᵀ r + rᵀ M⁻¹ r.
    return (B.T @ Y + Y.T @ residual + residual.T @ X @ residual).symmetric()
