"""The evidence of `covariance_smoother` for one small series, as arithmetic on Python floats.

As in `unrolled_step`, straight-line code is many times faster than NumPy at these sizes. An
element is the tuple (Φ, [N | r]), and a head is (filtered mean, filtered covariance, B), each
flattened row by row.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from ltvkf._core.kalman.flat_step import value_slices
from ltvkf._core.kalman.numpy.unrolled_step import define

#: The most states for which this beats NumPy.
MOST_STATES = 8

_Matrix: TypeAlias = list[list[str]]


@functools.cache
def unrolled_evidence(n: int, m: int) -> Callable[[Any, Any], tuple[Any, Any]]:
    """(a step's inputs, its values) ↦ (head, element), both laid out as in `packed`."""
    return define(f"evidence {n}, {m}", "inputs, values", _evidence(n, m))


@functools.cache
def unrolled_chain(n: int) -> Callable[[Any, Any], Any]:
    """(early, late) ↦ the element across both."""
    return define(f"chain {n}", "early, late", _chain(n))


@functools.cache
def unrolled_correction(n: int, share: float) -> Callable[[Any, Any], Any]:
    """(head, element) ↦ the mean and then the covariance, or None if they lost their digits."""
    return define(f"correction {n}", "head, element", _correction(n, share))


def _matrix(letter: str, rows: int, columns: int, symmetric: bool = False) -> _Matrix:
    """Names for the entries. In a symmetric matrix, those below the diagonal are repeats."""
    return [
        [f"{letter}{j}_{i}" if symmetric and j < i else f"{letter}{i}_{j}" for j in range(columns)]
        for i in range(rows)
    ]


def _listed(*matrices: _Matrix) -> str:
    return "".join(f"{name}, " for matrix in matrices for row in matrix for name in row)


def _transposed(matrix: _Matrix) -> _Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def _product(
    out: _Matrix, a: _Matrix, b: _Matrix, start: _Matrix | None = None, sign: str = "+"
) -> Iterator[str]:
    """out = start ± a b, with each name assigned once."""
    done = set()
    for i, row in enumerate(out):
        for j, name in enumerate(row):
            if name not in done:
                done.add(name)
                terms = [f"{left} * {right[j]}" for left, right in zip(a[i], b, strict=True)]
                yield f"{name} = " + f" {sign} ".join([start[i][j], *terms] if start else terms)


def _evidence(n: int, m: int) -> Iterator[str]:
    A, C, K, AK = (
        _matrix(*shape) for shape in (("A", n, n), ("C", m, n), ("K", n, m), ("G", n, m))
    )
    f, F, e, S = _matrix("f", n, 1), _matrix("F", n, n), _matrix("e", m, 1), _matrix("S", m, m)
    Phi, B, own = _matrix("Phi", n, n), _matrix("B", n, n), _matrix("N", n, n + 1, True)
    places = value_slices(n, m)
    yield f"{_listed(A, C)}= inputs[:{n * (n + m)}]"
    yield f"{_listed(f, F, e, S, K)}= values[{places[2][0].start}:{places[6][0].stop}]"
    yield from _product(AK, A, K)
    yield from _product(Phi, AK, C, A, "-")
    yield from _product(B, F, _transposed(A))
    # Elimination turns [C | e] into L⁻¹ [C | e], for the observed part of S = L D Lᵀ.
    rows, scaled = [C[i] + e[i] for i in range(m)], _matrix("V", m, n)
    for i in range(m):
        yield f"if {e[i][0]} == {e[i][0]}: r = 1.0 / {S[i][i]}"
        yield f"else: r = {e[i][0]} = 0.0"
        yield from (f"{scaled[i][j]} = {C[i][j]} * r" for j in range(n))
        for j in range(i + 1, m):
            yield f"ratio = {S[i][j]} * r"
            pairs = zip(rows[j] + S[j][j:], rows[i] + S[i][j:], strict=True)
            yield from (f"{later} -= ratio * {pivot}" for later, pivot in pairs)
    yield from _product(own, _transposed(scaled), rows)
    yield f"return ({_listed(f, F, B)}), ({_listed(Phi, own)})"


def _chain(n: int) -> Iterator[str]:
    early, late, Phi, right = (_matrix(letter, n, n) for letter in "ELPM")
    first, second = _matrix("F", n, n + 1), _matrix("S", n, n + 1)
    own = _matrix("N", n, n + 1, True)
    yield f"{_listed(early, first)}= early"
    yield f"{_listed(late, second)}= late"
    yield from _product(Phi, late, early)
    yield from _product(right, [row[:n] for row in second], early)
    yield from _product(
        own, _transposed(early), [right[i] + second[i][n:] for i in range(n)], first
    )
    yield f"return {_listed(Phi, own)}"


def _correction(n: int, share: float) -> Iterator[str]:
    f, F, B, own = (
        _matrix("f", n, 1),
        _matrix("F", n, n),
        _matrix("B", n, n),
        _matrix("N", n, n + 1),
    )
    mean, BN, cov = _matrix("x", n, 1), _matrix("M", n, n), _matrix("P", n, n, True)
    yield f"{_listed(f, F, B)}= head"
    yield f"{_listed(own)}= element[{n * n}:]"
    yield from _product(mean, B, [row[n:] for row in own], f)
    yield from _product(BN, B, own)
    yield from _product(cov, BN, _transposed(B), F, "-")
    for i in range(n):
        terms = " + ".join([F[i][i], *(f"{B[i][j]} * {B[i][j]} * {own[j][j]}" for j in range(n))])
        yield f"if not {cov[i][i]} >= {share!r} * ({terms}) + 0.0 * {mean[i][0]}: return None"
    yield f"return {_listed(mean, cov)}"
