"""One step of the filter or smoother for a small model, as generated code on Python floats.

A NumPy call costs as much as fifty operations on floats, and a step needs dozens of calls. So for
one small series, straight-line code is ten to twenty times faster. It follows `reference`, with
F = L D Lᵀ. Inputs and values are laid out as in `step_table`.

For the smoother, an *element* is an `InformationMap` (Φ, [N | r]), and a *head* is (filtered mean,
filtered covariance, B). Each is one tuple of floats, row by row.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from ltvkf._core.kalman.records import (
    FILTERED_MEAN,
    GAIN,
    LOG_2PI,
    Guard,
)
from ltvkf._core.kalman.step_table import value_slices
from ltvkf._core.tolerances import TINY

#: The largest n + m at which the filter's step was measured to beat NumPy's.
LARGEST = 12

#: (inputs, y, u, previous values) ↦ values, or None if the step is not safe.
Step: TypeAlias = Callable[[Any, Sequence[float], Sequence[float], Any], Any]
#: The same for the smoother's steps, in states.
MOST_STATES = 8

_Matrix: TypeAlias = list[list[str]]


@functools.cache
def unrolled_step(n: int, m: int, p: int, guard: Guard) -> Step:
    """The step for n states, m outputs and p inputs."""
    body = [*_unpack(n, m, p), *_update(n, m, p, guard), *_predict(n, p, guard), *_finish(n, m)]
    return define(f"step {n}, {m}, {p}", "inputs, y, u, previous", body)


def define(label: str, arguments: str, body: Iterable[str]) -> Callable[..., Any]:
    """The function with these lines as its body."""
    source = f"def kernel({arguments}):\n" + "".join(f"    {line}\n" for line in body)
    scope: dict[str, Any] = {"log": math.log}
    exec(compile(source, f"<ltvkf {label}>", "exec"), scope)
    function: Callable[..., Any] = scope["kernel"]
    return function


def _names(letter: str, rows: int, columns: int | None = None) -> list[str]:
    if columns is None:
        return [f"{letter}{i}" for i in range(rows)]
    return [f"{letter}{i}_{j}" for i in range(rows) for j in range(columns)]


def _symmetric(letter: str, size: int) -> list[str]:
    return [_upper(letter, i, j) for i in range(size) for j in range(size)]


def _upper(letter: str, i: int, j: int) -> str:
    return f"{letter}{min(i, j)}_{max(i, j)}"


def _total(terms: Iterable[str], sign: str = "+") -> str:
    return "".join(f" {sign} {term}" for term in terms)


def _unpack(n: int, m: int, p: int) -> Iterable[str]:
    matrices = [("A", n, n), ("C", m, n), ("W", n, n), ("R", m, m), ("c", n, None), ("d", m, None)]
    names = [name for shape in (*matrices, ("B", n, p), ("D", m, p)) for name in _names(*shape)]
    yield f"{', '.join(names)} = inputs"
    yield f"{', '.join(_names('x', n) + _names('P', n, n))} = previous[-{n * (n + 1)}:]"
    yield f"{', '.join(_names('y', m))}, = y"
    if p:
        yield f"{', '.join(_names('u', p))}, = u"


def _update(n: int, m: int, p: int, guard: Guard) -> Iterable[str]:
    states, outputs = range(n), range(m)
    yield "cancellation = 1.0; nis = log_det = 0.0"
    for i in outputs:
        known = [f"C{i}_{k} * x{k}" for k in states] + [f"D{i}_{k} * u{k}" for k in range(p)]
        yield f"e{i} = y{i} - d{i}{_total(known, '-')}"
        for j in states:
            yield f"U{i}_{j} = {' + '.join(f'C{i}_{k} * P{k}_{j}' for k in states)}"
        for j in range(i, m):
            yield f"F{i}_{j} = R{i}_{j}{_total(f'U{i}_{k} * C{j}_{k}' for k in states)}"
    for i in outputs:
        for j in range(i, m):
            yield f"T{i}_{j} = F{i}_{j}{_total((f'L{i}_{k} * T{k}_{j}' for k in range(i)), '-')}"
        for j in states if i else ():
            yield f"U{i}_{j} = U{i}_{j}{_total((f'L{i}_{k} * U{k}_{j}' for k in range(i)), '-')}"
        yield f"if y{i} == y{i}:"
        yield f"    size = R{i}_{i}{_total(f'C{i}_{k} * C{i}_{k} * P{k}_{k}' for k in states)}"
        yield f"    if not T{i}_{i} > {guard.fraction!r} * size >= 0.0: return None"
        yield f"    z{i} = e{i}{_total((f'L{i}_{k} * z{k}' for k in range(i)), '-')}"
        yield f"    r = 1.0 / T{i}_{i}; nis += z{i} * z{i} * r"
        yield f"    log_det += log(T{i}_{i}) + {LOG_2PI!r}"
        yield "    if size * r > cancellation: cancellation = size * r"
        yield f"else: r = z{i} = 0.0"
        yield from (f"L{j}_{i} = T{i}_{j} * r" for j in range(i + 1, m))
        yield from (f"K{j}_{i} = U{i}_{j} * r" for j in states)
    yield f"fraction = {guard.fraction!r} * cancellation"
    for j in states:
        yield f"f{j} = x{j}{_total(f'K{j}_{i} * z{i}' for i in outputs)}"
        for k in range(j, n):
            yield f"Pf{j}_{k} = P{j}_{k}{_total((f'K{j}_{i} * U{i}_{k}' for i in outputs), '-')}"
        yield f"floor{j} = fraction * P{j}_{j}"
        yield f"if not Pf{j}_{j} >= floor{j}: return None"
        for i in reversed(range(m - 1)):
            later = (f"L{k}_{i} * K{j}_{k}" for k in range(i + 1, m))
            yield f"K{j}_{i} = K{j}_{i}{_total(later, '-')}"


def _predict(n: int, p: int, guard: Guard) -> Iterable[str]:
    states = range(n)
    for i in states:
        known = [f"A{i}_{k} * f{k}" for k in states] + [f"B{i}_{k} * u{k}" for k in range(p)]
        yield f"g{i} = c{i}{_total(known)}"
        for j in states:
            yield f"M{j} = " + " + ".join(f"A{i}_{k} * {_upper('Pf', k, j)}" for k in states)
        for j in range(i, n):
            yield f"G{i}_{j} = W{i}_{j}{_total(f'M{k} * A{j}_{k}' for k in states)}"
        above = range(i if guard.every_direction else 0)
        for j in range(i + 1, n if guard.every_direction else 0):
            yield f"H{i}_{j} = G{i}_{j}{_total((f'N{k}_{i} * H{k}_{j}' for k in above), '-')}"
        lost = [f"A{i}_{k} * A{i}_{k} * floor{k}" for k in states]
        lost += [f"N{k}_{i} * H{k}_{i}" for k in above]
        yield f"pivot = G{i}_{i} - {guard.fraction!r} * W{i}_{i}{_total(lost, '-')} + {TINY!r}"
        yield "if not pivot > 0.0: return None"
        for j in range(i + 1, n if guard.every_direction else 0):
            yield f"N{i}_{j} = H{i}_{j} / pivot"


def _finish(n: int, m: int) -> Iterable[str]:
    watched = [f"g{i} + G{i}_{i}" for i in range(n)] + [f"F{i}_{i}" for i in range(m)]
    yield "loglik = -0.5 * (log_det + nis)"
    yield f"if not 0.0 * (loglik{_total(watched)}) == 0.0: return None"
    values = _names("x", n) + _names("P", n, n) + _names("f", n) + _symmetric("Pf", n)
    values += _names("e", m) + _symmetric("F", m) + _names("K", n, m) + ["loglik", "nis"]
    yield f"return {', '.join(values + _names('g', n) + _symmetric('G', n))}"


@functools.cache
def unrolled_information(n: int, m: int) -> Callable[[Any, Any], tuple[Any, Any]]:
    """(a step's inputs, its values) ↦ (head, element), both laid out as in `step_table`."""
    return define(f"information {n}, {m}", "inputs, values", _information(n, m))


@functools.cache
def unrolled_chain(n: int) -> Callable[[Any, Any], Any]:
    """(early, late) ↦ the element across both."""
    return define(f"chain {n}", "early, late", _chain(n))


@functools.cache
def unrolled_correction(n: int, fraction: float) -> Callable[[Any, Any], Any]:
    """(head, element) ↦ the mean and then the covariance, or None if they lost their digits."""
    return define(f"correction {n}", "head, element", _correction(n, fraction))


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


def _information(n: int, m: int) -> Iterator[str]:
    A, C, K, AK = (
        _matrix(*shape) for shape in (("A", n, n), ("C", m, n), ("K", n, m), ("G", n, m))
    )
    f, Pf, e, F = _matrix("f", n, 1), _matrix("Pf", n, n), _matrix("e", m, 1), _matrix("F", m, m)
    Phi, B, own = _matrix("Phi", n, n), _matrix("B", n, n), _matrix("N", n, n + 1, True)
    places = [place for place, _ in value_slices(n, m)]
    yield f"{_listed(A, C)}= inputs[:{n * (n + m)}]"
    yield f"{_listed(f, Pf, e, F, K)}= values[{places[FILTERED_MEAN].start}:{places[GAIN].stop}]"
    yield from _product(AK, A, K)
    yield from _product(Phi, AK, C, A, "-")
    yield from _product(B, Pf, _transposed(A))
    # Elimination turns [C | e] into L⁻¹ [C | e], for the observed part of F = L D Lᵀ.
    rows, scaled = [C[i] + e[i] for i in range(m)], _matrix("V", m, n)
    for i in range(m):
        yield f"if {e[i][0]} == {e[i][0]}: r = 1.0 / {F[i][i]}"
        yield f"else: r = {e[i][0]} = 0.0"
        yield from (f"{scaled[i][j]} = {C[i][j]} * r" for j in range(n))
        for j in range(i + 1, m):
            yield f"ratio = {F[i][j]} * r"
            pairs = zip(rows[j] + F[j][j:], rows[i] + F[i][j:], strict=True)
            yield from (f"{later} -= ratio * {pivot}" for later, pivot in pairs)
    yield from _product(own, _transposed(scaled), rows)
    yield f"return ({_listed(f, Pf, B)}), ({_listed(Phi, own)})"


def _chain(n: int) -> Iterator[str]:
    early, late, Phi, right = (_matrix(letter, n, n) for letter in "ELPM")
    first, second = _matrix("U", n, n + 1), _matrix("V", n, n + 1)
    own = _matrix("N", n, n + 1, True)
    yield f"{_listed(early, first)}= early"
    yield f"{_listed(late, second)}= late"
    yield from _product(Phi, late, early)
    yield from _product(right, [row[:n] for row in second], early)
    yield from _product(
        own, _transposed(early), [right[i] + second[i][n:] for i in range(n)], first
    )
    yield f"return {_listed(Phi, own)}"


def _correction(n: int, fraction: float) -> Iterator[str]:
    f, Pf, B, own = (
        _matrix("f", n, 1),
        _matrix("Pf", n, n),
        _matrix("B", n, n),
        _matrix("N", n, n + 1),
    )
    mean, BN, cov = _matrix("x", n, 1), _matrix("M", n, n), _matrix("P", n, n, True)
    yield f"{_listed(f, Pf, B)}= head"
    yield f"{_listed(own)}= element[{n * n}:]"
    yield from _product(mean, B, [row[n:] for row in own], f)
    yield from _product(BN, B, own)
    yield from _product(cov, BN, _transposed(B), Pf, "-")
    for i in range(n):
        terms = " + ".join([Pf[i][i], *(f"{B[i][j]} * {B[i][j]} * {own[j][j]}" for j in range(n))])
        yield f"if not {cov[i][i]} >= {fraction!r} * ({terms}) + 0.0 * {mean[i][0]}: return None"
    yield f"return {_listed(mean, cov)}"
