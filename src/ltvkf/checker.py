"""Check a saved certificate of a Kalman filter, exactly:  python checker.py FILE

This file stands alone. It uses the standard library, and decides nothing in floating point: each
number in the certificate is read as the binary fraction that its float64 is. The manual's page
"Proofs for families" has the argument in full, under the names used here. In short:

One step has x⁺ = A x + G w and y = C x + v, with cov(w, v) = N = [[Q, S], [Sᵀ, R]]. Let P be a
Kalman filter's predicted covariance, and L its predictor's gain. For any μ⁺, put u = Lᵀ μ⁺,
μ = (A − L C)ᵀ μ⁺, x = P μ and x⁺ = P⁺ μ⁺. Then, with [w; v] = N [Gᵀ μ⁺; −u],

    μ = Aᵀ μ⁺ − Cᵀ u        x⁺ = A x + G w        C x + v = 0

Neither P nor L appears. So an inequality between quadratic forms of z = (x, μ) and z⁺ that holds
for all solutions of these equations holds for every filter. The witness is a graph with such forms
at its nodes. Nothing in it is trusted: `check_coverage` shows that every sequence of the family is
a path of the graph, and `Proof` checks each inequality and derives the claims from them.
"""

import hashlib
import itertools
import json
import math
import operator
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

__all__: list[str] = []  # The public names are `ltvkf.verify` and this file's command line.

FORMAT = 1
CLAIMS = ("rate", "overshoot", "start", "ceiling", "variances", "largest_prior")
MOST_BYTES, MOST_ROWS, MOST_POWER, MOST_TERMS, MOST_HALVINGS = 1 << 24, 40, 16, 400, 60
#: Multiplications of integers, about a minute's worth.
MOST_WORK = 400_000_000

Rows = list[list[int]]
Powers = tuple[int, ...]
Box = Sequence[tuple[Fraction, Fraction]]


class RefusalError(Exception):
    """The file does not prove what it claims."""


def require(condition: object, reason: str) -> None:
    """Refuse the file unless the condition holds."""
    if not condition:
        raise RefusalError(reason)


_work = threading.local()


def spend(work: int) -> None:
    """Count work, so that no file keeps the checker busy for long."""
    _work.left = getattr(_work, "left", math.inf) - work - 50
    require(_work.left > 0, "it needs more work than the checker allows")


# ---- Exact matrices


class Matrix:
    """A matrix of polynomials: the sum of rows · Π p[j] ** powers[j], over one denominator."""

    def __init__(self, terms: Iterable[tuple[Powers, Rows]], denominator: int = 1) -> None:
        total: dict[Powers, Rows] = {}
        for powers, rows in terms:
            self.shape = len(rows), len(rows[0])
            key = powers and powers[: max((j + 1 for j, k in enumerate(powers) if k), default=0)]
            pairs = zip(total[key], rows, strict=True) if key in total else None
            total[key] = [list(map(operator.add, a, b)) for a, b in pairs] if pairs else rows
        self.terms = {key: rows for key, rows in total.items() if not key or any(map(any, rows))}
        self.terms.setdefault((), [[0] * self.shape[1]] * self.shape[0])
        self.denominator = denominator

    @staticmethod
    def of(rows: Sequence[Sequence[Fraction | int]], powers: Powers = ()) -> "Matrix":
        """One term, from fractions."""
        common = math.lcm(*(x.denominator for row in rows for x in row))
        whole = [[x.numerator * (common // x.denominator) for x in row] for row in rows]
        return Matrix([(powers, whole)], common)

    def apply(self, change: Callable[[Rows], Rows]) -> "Matrix":
        """The same linear change to each term."""
        return Matrix(((k, change(rows)) for k, rows in self.terms.items()), self.denominator)

    def pick(self, rows: Iterable[int], columns: Sequence[int]) -> "Matrix":
        """A submatrix."""
        chosen = list(rows)
        return self.apply(lambda M: [[M[i][j] for j in columns] for i in chosen])

    @cached_property
    def T(self) -> "Matrix":
        """The transpose."""
        return self.apply(lambda M: [list(column) for column in zip(*M, strict=True)])

    def size(self) -> Fraction:
        """The sum of all absolute coefficients, which bounds the norm where each |p[j]| ≤ 1."""
        entries = (x for rows in self.terms.values() for row in rows for x in row)
        return Fraction(sum(map(abs, entries)), self.denominator)

    def over(self, denominator: int) -> "Matrix":
        """The matrix with this denominator: exact for a multiple, else cut toward zero."""
        d, old = denominator, self.denominator
        cut = self.apply(lambda M: [[x * d // old + (x * d % old > 0 > x) for x in r] for r in M])
        return Matrix(cut.terms.items(), d)

    def __add__(self, other: "Matrix", sign: int = 1) -> "Matrix":
        require(self.shape == other.shape, "the sizes of its matrices disagree")
        common = math.lcm(self.denominator, other.denominator)
        factors = (common // self.denominator, sign * common // other.denominator)
        parts = (M if k == 1 else k * M for k, M in zip(factors, (self, other), strict=True))
        return Matrix((term for M in parts for term in M.terms.items()), common)

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self.__add__(other, -1)

    def __rmul__(self, factor: Fraction | int) -> "Matrix":
        spend(len(self.terms) * self.shape[0] * self.shape[1])
        k, terms = factor.numerator, self.terms.items()
        scaled = ((key, [[k * x for x in row] for row in M]) for key, M in terms)
        return Matrix(scaled, self.denominator * factor.denominator)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        require(self.shape[1] == other.shape[0], "the sizes of its matrices disagree")
        spend(len(self.terms) * len(other.terms) * (math.prod(self.shape) * other.shape[1] + 50))
        columns = other.T.terms.items()
        products = (
            (
                tuple(map(sum, itertools.zip_longest(i, j, fillvalue=0))) if i else j,
                [[sum(map(operator.mul, row, column)) for column in right] for row in left],
            )
            for i, left in self.terms.items()
            for j, right in columns
        )
        return Matrix(products, self.denominator * other.denominator)

    def of_vector(self, vector: "Matrix") -> "Matrix":
        """This quadratic form, as one of the variables of which `vector` is a linear function."""
        return vector.T @ self @ vector


def diagonal(entries: Sequence[Fraction | int], powers: Powers = ()) -> Matrix:
    """A diagonal matrix."""
    return Matrix.of(
        [[x * (i == j) for j in range(len(entries))] for i, x in enumerate(entries)], powers
    )


def selectors(*sizes: int) -> list[Matrix]:
    """The matrices that take parts of these sizes out of one vector."""
    whole, ends = diagonal([1] * sum(sizes)), itertools.accumulate(sizes)
    return [
        whole.pick(range(e - k, e), range(sum(sizes))) for k, e in zip(sizes, ends, strict=True)
    ]


def is_definite(rows: Rows) -> bool:
    """True only if the symmetric matrix is positive definite.

    This is Gaussian elimination, with the diagonal scaled to 2²⁵⁶ and each entry rounded to an
    integer. A round changes the matrix by less than n in norm, so n comes off the diagonal.
    """
    n = len(rows)
    spend(n**3)
    shifts = [(256 - rows[i][i].bit_length()) // 2 for i in range(n)]
    scaled = [[(rows[i][j], shifts[i] + shifts[j]) for j in range(i + 1)] for i in range(n)]
    lower = [[x << k if k > 0 else x >> -k for x, k in row] for row in scaled]
    while lower:
        for row in lower:
            row[-1] -= n
        *last, pivot = lower.pop()
        if pivot <= 0:
            return False
        pairs = zip(lower, last, strict=True)
        lower = [[x - a * b // pivot for x, b in zip(row, last, strict=False)] for row, a in pairs]
    return True


def is_semidefinite(rows: Rows) -> bool:
    """Whether the symmetric matrix is positive semidefinite, by Bareiss's exact elimination."""
    previous = 1
    while rows:
        spend(len(rows) ** 2 * (1 + previous.bit_length() // 64))
        (pivot, *first), rest = rows[0], [row[1:] for row in rows[1:]]
        if pivot < 0 or (pivot == 0 and any(first)):
            return False
        if pivot:
            pairs = [(a, zip(row, first, strict=True)) for row, a in zip(rest, first, strict=True)]
            rest = [[(pivot * x - a * b) // previous for x, b in row] for a, row in pairs]
        rows, previous = rest, pivot or previous
    return True


@lru_cache(maxsize=512)
def bernstein(degree: int, low: Fraction, high: Fraction) -> Rows:
    """At [i][k], a common positive multiple of Bernstein coefficient i of p^k on [low, high]."""
    spend(degree**3)
    d, span = math.lcm(low.denominator, high.denominator), range(degree + 1)
    a, b = ([int(x * d) ** k for k in span] for x in (low, high))
    common = math.lcm(*(math.comb(degree, k) for k in span))

    def coefficient(i: int, k: int) -> int:
        ways = (math.comb(i, j) * math.comb(degree - i, k - j) for j in range(k + 1))
        total = sum(count * b[j] * a[k - j] for j, count in enumerate(ways) if count)
        return int(total * d ** (degree - k) * (common // math.comb(degree, k)))

    return [[coefficient(i, k) for k in span] for i in span]


def is_positive(form: Matrix, box: Box = (), halvings: int = 0) -> bool:
    """True only if the symmetric form is positive definite throughout the box.

    Its values are convex combinations of its Bernstein coefficients. Where one of those is not
    definite, the box is halved. The coefficients at the corners are values, and so end the search.
    """
    if len(form.terms) == 1:
        return is_definite(form.terms[()])
    n = form.shape[0]
    table = {
        (*key, *[0] * (len(box) - len(key))): [x for i in range(n) for x in rows[i][: i + 1]]
        for key, rows in form.terms.items()
    }
    degrees = [max(key[j] for key in table) for j in range(len(box))]
    for j, degree in enumerate(degrees):
        spend(len(table) * (degree + 1) * (n * n + 10))
        before, table, weights = table, {}, bernstein(degree, *box[j])
        for (key, entries), i in itertools.product(before.items(), range(degree + 1)):
            to, weight = (*key[:j], i, *key[j + 1 :]), weights[i][key[j]]
            sums = table.get(to, itertools.repeat(0))
            table[to] = [total + weight * x for total, x in zip(sums, entries, strict=False)]
    for key in sorted(table, key=lambda key: sum(map(min, key, map(operator.sub, degrees, key)))):
        if not is_definite([table[key][i * (i + 1) // 2 :][: i + 1] for i in range(n)]):
            inside = [j for j, i in enumerate(key) if 0 < i < degrees[j]]
            if not inside or halvings == MOST_HALVINGS:
                return False
            j = inside[halvings % len(inside)]
            (low, high), middle = box[j], (box[j][0] + box[j][1]) / 2
            halves = ([*box[:j], half, *box[j + 1 :]] for half in ((low, middle), (middle, high)))
            return all(is_positive(form, half, halvings + 1) for half in halves)
    return True


def power(base: Fraction, exponent: int) -> Fraction:
    """At least base ** exponent, for a base in [0, 1]."""
    result, unit = Fraction(1), 1 << 1200
    for bit in bin(exponent)[2:]:
        result = Fraction(math.ceil(result * result * base ** int(bit) * unit), unit)
    return result


# ---- Reading


def number(value: Any, low: float = -math.inf, high: float = math.inf) -> Fraction:
    """A finite float64 within these limits, exactly."""
    valid = type(value) in (int, float) and abs(value) <= sys.float_info.max
    require(valid and low <= value <= high, f"{value!r:.40} is not a number in [{low}, {high}]")
    return Fraction(float(value))


def whole(value: Any, low: int, high: int) -> int:
    """An integer within these limits."""
    require(type(value) is int, f"{value!r:.40} is not an integer")
    number(value, low, high)
    return int(value)


def matrix(rows: Any, powers: Sequence[Powers] = ()) -> Matrix:
    """A list of rows; or a stack of those, of which each multiplies one of the `powers` of p."""
    if powers and isinstance(rows[0][0], list):
        parts = [matrix(each) for each in rows]
        terms = [
            Matrix([(k, M.terms[()])], M.denominator) for k, M in zip(powers, parts, strict=True)
        ]
        return sum(terms[1:], terms[0])
    require(0 < len(rows) <= 2 * MOST_ROWS >= len(rows[0]) > 0, "a matrix is empty or too large")
    require(len({len(row) for row in rows}) == 1, "a matrix has rows of different lengths")
    spend(20 * len(rows) * len(rows[0]))
    return Matrix.of([[number(x) for x in row] for row in rows])


def symmetric(M: Matrix) -> Matrix:
    """The matrix, which must be symmetric."""
    require(M.terms == M.T.terms, "a covariance or a quadratic form is not symmetric")
    return M


# ---- The steps of the family


class Terms(NamedTuple):
    """One step of the model, for each p in the box. A and G Q Gᵀ are within `error` in all."""

    A: Matrix
    C: Matrix
    G: Matrix
    N: Matrix
    box: Box = ()
    error: Fraction = Fraction(0)

    def measuring(self, used: Sequence[int]) -> "Terms":
        """Without the outputs that are not used: each becomes a noise on its own."""
        noises = self.G.shape[1]
        keep, idle = diagonal([*[1] * noises, *used]), [*[0] * noises, *(1 - k for k in used)]
        return self._replace(C=diagonal(used) @ self.C, N=self.N.of_vector(keep) + diagonal(idle))

    def noise(self) -> Matrix:
        """G Q Gᵀ."""
        return self.N.of_vector(selectors(self.G.shape[1], self.C.shape[0])[0].T @ self.G.T)


def read_terms(given: Any, to: Matrix, back: Matrix, powers: Sequence[Powers] = ()) -> Terms:
    """The model of the states `to` @ x. Outputs that depend on any other state are left out."""
    A, C, G, Q, R, S = (matrix(given[name], powers) for name in "ACGQRS")
    require(S.shape == (G.shape[1], C.shape[0]), "the sizes of its matrices disagree")
    w, v = selectors(*S.shape)
    N = symmetric(Q.of_vector(w) + R.of_vector(v) + w.T @ S @ v + v.T @ S.T @ w)
    # Where N varies, the claims are about the values of p at which it is a covariance.
    require(len(N.terms) > 1 or is_semidefinite(N.terms[()]), "the noises have no valid covariance")
    require(not (to @ A - to @ A @ back @ to).size(), "the witness's states depend on others")
    rest = C - C @ back @ to
    used = [int(not rest.pick([i], range(C.shape[1])).size()) for i in range(C.shape[0])]
    return Terms(to @ A @ back, C @ back, to @ G, N).measuring(used)


def sampled(plant: Terms, low: Fraction, high: Fraction) -> Terms:
    """The continuous plant over h = low + (high − low) t, as polynomials in t from 0 to 1."""
    F, n, error = high * plant.A, plant.A.shape[0], Fraction(0)
    norm = max(F.pick(range(n), [j]).size() for j in range(n))
    # The Taylor series of exp(F h) and of its noise's covariance, in powers of h / high.
    series = [(diagonal([1] * n), 0 * F), (F, high * plant.noise())]
    while last := series[-1][0].size() + series[-1][1].size():
        if len(series) >= 4 * norm and last < Fraction(1, 1 << 90):
            error = last  # From here on, each term is at most half of the one before.
            break
        require(len(series) < MOST_TERMS, "the plant is too stiff for its intervals")
        digits = last.numerator.bit_length() + last.denominator.bit_length()
        spend(n**3 * digits**2 // len(series) >> 17)  # These integers grow with each term.
        (A, W), k = series[-1], Fraction(1, len(series))
        series.append((k * (F @ A), k * (F @ W + W @ F.T)))
    h, sums = diagonal([low / high] * n) + diagonal([1 - low / high] * n, (1,)), [0 * F, 0 * F]
    for pair in reversed(series):  # Horner's rule. Multiplying by h enlarges no error.
        for i, term in enumerate(pair):
            exact = sums[i] @ h + term
            sums[i] = exact.over(1 << 90)
            error += Fraction(math.ceil((exact - sums[i]).size() * (1 << 100)), 1 << 100)
    w, v = selectors(n, plant.C.shape[0])
    R = plant.N.of_vector(selectors(plant.G.shape[1], plant.C.shape[0])[1].T)
    N = sums[1].of_vector(w) + R.of_vector(v)
    return Terms(sums[0], plant.C, diagonal([1] * n), N, [(Fraction(0), Fraction(1))], error)


class Step:
    """All solutions of a step's equations: z = before @ ζ and z⁺ = after @ ζ, for free ζ."""

    def __init__(self, terms: Terms) -> None:
        A, C, G, N, self.box, error = terms
        m, n = C.shape
        (x, mu, u), (w, v), (top, bottom) = (
            selectors(n, n, m),
            selectors(G.shape[1], m),
            selectors(n, n),
        )
        noise = N @ (w.T @ G.T @ mu - v.T @ u)
        outputs, free = C @ x + v @ noise, diagonal([1] * (2 * n + m))
        for i in range(m):
            free = free @ self.null_space(outputs.pick([i], range(2 * n + m)) @ free)
        before = (top.T @ x + bottom.T @ (A.T @ mu - C.T @ u)) @ free
        after = (top.T @ (A @ x + G @ w @ noise) + bottom.T @ mu) @ free
        # A common factor, which is not zero in the box, clears the negative powers.
        lowest = map(min, itertools.zip_longest(*before.terms, *after.terms, fillvalue=0))
        factor = diagonal([1] * before.shape[1], tuple(-k for k in lowest))
        self.before, self.after, moved = before @ factor, after @ factor, error * free.size()
        self.error = moved and moved * (2 * max(before.size(), after.size()) + moved)

    def null_space(self, row: Matrix) -> Matrix:
        """Columns that span the solutions of row @ ζ = 0 at every p in the box."""
        count = row.shape[1]
        if not (entries := {j: e for j in range(count) if (e := row.pick([0], [j])).size()}):
            return diagonal([1] * count)
        j = max(entries, key=lambda j: (len(entries[j].terms) == 1, j))
        pivot, others = entries[j], [i for i in range(count) if i != j]
        if len(pivot.terms) == 1:
            row, pivot = Fraction(pivot.denominator, pivot.terms[()][0][0]) * row, diagonal([1])
        lowest = map(min, itertools.zip_longest(*pivot.terms, fillvalue=0))
        cleared = pivot @ diagonal([1], tuple(-k for k in lowest))
        require(is_positive(cleared @ cleared, self.box), "an output's noise vanishes in the box")
        scale = pivot.apply(lambda M: [[M[0][0] * (i == k) for k in others] for i in range(count)])
        basis = scale - diagonal([1] * count).pick(range(count), [j]) @ row.pick([0], others)
        entries_of = (x for rows in basis.terms.values() for each in rows for x in each)
        return basis.over(basis.denominator // math.gcd(basis.denominator, *entries_of))

    def rises(self, before: Matrix, after: Matrix) -> bool:
        """True only if after(z⁺) ≥ before(z) for every solution, at every p in the box."""
        form = after.of_vector(self.after) - before.of_vector(self.before)
        if self.error:
            form -= diagonal([self.error * (before.size() + after.size())] * form.shape[0])
        used = [i for i in range(form.shape[0]) if any(any(M[i]) for M in form.terms.values())]
        return not used or is_positive(form.pick(used, used), self.box)


class Family(NamedTuple):
    """Sequences of letters, each of which stands for the steps that its `Terms` allow."""

    letters: list[Terms]
    #: What the past may be, and for each past the pairs of a next letter and the past after it.
    pasts: set[Hashable]
    moves: Callable[[Any], Iterable[tuple[int, Hashable]]]
    #: The letters that may occur at each of the first steps, before `pasts` applies.
    opening: Sequence[set[int]] = ()


def read_family(model: Any, cuts: Any, to: Matrix, back: Matrix) -> Family:
    """The sequences that the model allows. The witness only says where a box is cut into cells."""
    kind = model["kind"]
    if kind == "switched":
        modes = [read_terms(mode, to, back) for mode in model["modes"]]
        follows = [{whole(j, 0, len(modes) - 1) for j in row} for row in model["successors"]]
        require(len(follows) == len(modes), "each mode needs its list of successors")
        late = set(range(len(modes)))
        opening: list[set[int]] = []
        while (later := {j for i in late for j in follows[i]}) != late:
            spend(sum(map(len, follows)))
            opening, late = [*opening, late], later
        require(late, "every sequence ends")
        return Family(modes, {*late}, lambda i: [(j, j) for j in follows[i]], opening)
    if kind == "random loss":  # Its proof is about a mean, and follows no sequences.
        return Family([read_terms(model, to, back)], set(), lambda _: [])
    if kind == "dropouts":
        seen = read_terms(model, to, back)
        least, among = (whole(k, 1, 1000) for k in model["at_least"])
        run = whole(model["max_lost"], 0, 1000)
        require(least <= among, "at_least asks for more measurements than there are")

        def arrivals(ages: Powers) -> Sequence[tuple[int, Hashable]]:
            """The past is the ages of the latest arrivals. Letter 1 is a loss."""
            spend(20 * len(ages))
            older = tuple(age + 1 for age in ages)
            may_lose = older[-1] < among and older[0] <= run
            return [(0, (0, *older[:-1])), (1, older)][: 1 + may_lose]

        return Family([seen, seen.measuring([0] * seen.C.shape[0])], {(*range(least),)}, arrivals)
    require(kind in ("lpv", "sampling"), f"the kind of model {kind!r:.40} is unknown")
    box = [(number(low), number(high)) for low, high in model["box"]]
    ends = [[a, *(number(x) for x in inner), b] for (a, b), inner in zip(box, cuts, strict=True)]
    require(all(each == sorted(each) for each in ends), "a range or its cuts are out of order")
    spend(1000 * math.prod(len(each) - 1 for each in ends))
    cells = list(itertools.product(*map(itertools.pairwise, ends)))
    if kind == "sampling":
        require(
            len(box) == 1 and 0 <= box[0][0] < ends[0][1] + (box[0][0] > 0), "no valid intervals"
        )
        require(not matrix(model["S"]).size(), "a sampled plant has no S")
        plant = read_terms(model, to, back)
        letters = [sampled(plant, *cell[0]) for cell in cells]
    else:
        powers = [tuple(whole(k, -MOST_POWER, MOST_POWER) for k in row) for row in model["powers"]]
        for row in powers:
            defined = (k >= 0 or low * high > 0 for k, (low, high) in zip(row, box, strict=True))
            require(all(defined), "the model divides by a variable that may be zero")
        terms = read_terms(model, to, back, powers)
        letters = [terms._replace(box=cell) for cell in cells]
    if model.get("rates") is None:
        return Family(letters, {None}, lambda _: [(j, None) for j in range(len(cells))])
    rates = [
        (number(low), number(high)) for (low, high), _ in zip(model["rates"], box, strict=True)
    ]
    require(all(low <= 0 <= high for low, high in rates), "the rates must allow standing still")
    places = {
        place: j for j, place in enumerate(itertools.product(*(range(len(e) - 1) for e in ends)))
    }

    @cache
    def within_reach(i: int) -> Sequence[tuple[int, Hashable]]:
        spend(50 * sum(map(len, ends)))
        near = (
            [k for k in range(len(end) - 1) if end[k] <= b + high and end[k + 1] >= a + low]
            for (a, b), (low, high), end in zip(cells[i], rates, ends, strict=True)
        )
        return [(places[place], places[place]) for place in itertools.product(*near)]

    return Family(letters, set(range(len(cells))), within_reach)


def check_coverage(family: Family, edges: Sequence[tuple[int, int, int]], nodes: int) -> None:
    """Every finite sequence of the family must be the letters along some path of the graph."""
    targets: dict[int, dict[int, set[int]]] = {}
    for source, letter, target in edges:
        targets.setdefault(letter, {}).setdefault(source, set()).add(target)
    waiting = [(past, frozenset(range(nodes))) for past in family.pasts]
    seen = set(waiting)
    while waiting:
        past, ends = waiting.pop()
        for letter, then in family.moves(past):
            leaving = targets.get(letter, {})
            spend(5 * min(len(ends), len(leaving)) + 100)
            reached = frozenset(j for i in leaving.keys() & ends for j in leaving[i])
            require(reached, "the witness's graph misses a sequence of the family")
            if (then, reached) not in seen:
                seen.add((then, reached))
                waiting.append((then, reached))


# ---- The proof


class Proof:
    """The steps of the argument, in order. Each raises `RefusalError` if it does not hold."""

    def __init__(self, document: Any) -> None:
        self.claims, self.model = document, document["model"]
        self.witness = witness = document["witness"]
        # The witness works in states of its own: rescaled, and perhaps fewer.
        self.to, self.back = matrix(witness["to_states"]), matrix(witness["from_states"])
        self.n = n = self.to.shape[0]
        require(not (self.to @ self.back - diagonal([1] * n)).size(), "its states are not valid")
        self.family = read_family(self.model, witness["cuts"], self.to, self.back)
        self.X = [symmetric(matrix(rows)) for rows in witness["X"]]
        self.nodes = range(len(self.X))
        limits = (len(self.X) - 1, len(self.family.letters) - 1, len(self.X) - 1)
        self.edges: Any = [
            tuple(whole(k, 0, high) for k, high in zip(edge, limits, strict=True))
            for edge in witness["edges"]
        ]
        self.steps: dict[int, Step] = {}
        self.x, self.mu = selectors(n, n)
        self.energy = Fraction(1, 2) * (self.x.T @ self.mu + self.mu.T @ self.x)  # xᵀμ = μᵀ P μ
        self.excess, self.slack = number(witness["excess"], 1), number(witness["slack"], 1)
        self.discount = number(witness["discount"], 0, 1)

    def forms(self, given: Any) -> list[Matrix]:
        """One symmetric matrix for each node."""
        require(len(given) == len(self.nodes), "a form is missing at some node")
        return [symmetric(matrix(rows)) for rows in given]

    def at_nodes(self, name: str, forms: Iterable[Matrix]) -> None:
        """Each form must be positive definite."""
        for i, form in enumerate(forms):
            require(is_positive(form), f"the inequality for {name} fails at node {i}")

    def on_edges(self, name: str, before: Sequence[Matrix], after: Sequence[Matrix]) -> None:
        """No step along an edge may lead from a value of `before` to a smaller one of `after`."""
        for source, letter, target in self.edges:
            if letter not in self.steps:
                self.steps[letter] = Step(self.family.letters[letter])
            holds = self.steps[letter].rises(before[source], after[target])
            require(holds, f"the inequality for {name} fails on the edge {source} to {target}")

    def check(self) -> None:
        """All of it."""
        self.at_nodes("a positive X", self.X)
        steps = whole(self.claims["start"], 0, 1 << 62) - self.opening()
        steps -= len(self.witness["descent"])
        require(steps >= 1, "the start is too early")
        rate = number(self.claims["rate"], 0, 1)
        if self.model["kind"] == "random loss":
            further = self.witness["information"] or self.witness["descent"]
            require(rate == 1 and not further, "random loss has no such claim")
            settled = self.expected_ceiling(steps)
        else:
            check_coverage(self.family, self.edges, len(self.nodes))
            self.xYx = self.bound_step(self.X, self.witness["Y"], self.X, self.discount)
            settled = self.excess * power(self.discount, steps)
        if rate < 1:
            settled = min(settled, self.decay(rate * rate, steps))
        else:
            require(self.claims["overshoot"] is None, "an overshoot needs a rate")
        require(settled <= self.slack, "the start is too early for the ceilings")
        X = self.X
        for stage in self.witness["descent"]:  # Each further step may lower the ceiling.
            X, before = self.forms(stage["X"]), X
            self.at_nodes("a positive X", X)
            self.bound_step(before, stage["Y"], X, Fraction(1))
        self.ceilings(X)

    def opening(self) -> int:
        """The step at which P ≤ excess · X, for each prior that is claimed."""
        X, family = self.X, self.family
        if self.claims["largest_prior"] is not None:
            P = number(self.claims["largest_prior"], 0) * (self.to @ self.to.T)
            for letters in family.opening:  # Predict without a gain, and add up the possibilities.
                parts = [family.letters[i] for i in letters]
                P = sum((P.of_vector(each.A.T) + each.noise() for each in parts), 0 * P)
            self.at_nodes("the prior", (self.excess * each - P for each in X))
            return len(family.opening)
        # P⁻¹ ≥ each Y in turn, for a filter whose every step adds X / 16 to the noise.
        require(self.witness["information"], "nothing bounds the covariance from a diffuse prior")
        added = [
            self.x.T @ (self.x + Fraction(1, 16) * M @ self.mu) + self.mu.T @ self.mu for M in X
        ]
        before = [self.energy] * len(X)
        for given in self.witness["information"]:
            Y = self.forms(given)
            after = [self.energy - each.of_vector(self.x) for each in Y]
            self.on_edges("a diffuse prior", before, list(map(Matrix.of_vector, after, added)))
            before = after
        self.at_nodes(
            "a diffuse prior", (self.excess * Y[i].of_vector(X[i]) - X[i] for i in self.nodes)
        )
        return len(family.opening) + len(self.witness["information"])

    def bound_step(
        self, X: list[Matrix], given: Any, then: list[Matrix], discount: Fraction
    ) -> list[Matrix]:
        """P ≤ X / discount before a step gives P ≤ `then` after it. Return the forms xᵀ Y x."""
        Y = self.forms(given)
        self.at_nodes("Y below the inverse of X", (X[i] - Y[i].of_vector(X[i]) for i in self.nodes))
        xYx = [each.of_vector(self.x) for each in Y]  # at most c · energy, where P ≤ c X
        before = [self.energy - discount * each for each in xYx]
        self.on_edges("the ceiling", before, [M.of_vector(self.mu) - self.energy for M in then])
        return xYx

    def expected_ceiling(self, steps: int) -> Fraction:
        """Return c such that E P ≤ c X, by a filter with one gain for every packet that arrives."""
        (X,), (Y,), (A, C, G, N, *_) = self.X, self.forms(self.witness["Y"]), self.family.letters[0]
        arrival, (w, v) = number(self.model["arrival"], 0, 1), selectors(G.shape[1], C.shape[0])
        spare, decrease, g = X, self.discount * Y, number(self.witness["g"])
        for chance, L in ((arrival, matrix(self.witness["gain"])), (1 - arrival, 0 * C.T)):
            spare -= chance * (X.of_vector((A - L @ C).T) + N.of_vector((G @ w - L @ v).T))
            decrease -= chance * Y.of_vector((A - L @ C).T)
        self.at_nodes("the expected ceiling", [spare, decrease, Y - X, g * X - Y])
        return 1 + self.excess * power(self.discount, steps) * g

    def decay(self, square: Fraction, steps: int) -> Fraction:
        """Check the rate and the overshoot. Return c such that P ≤ c X from the start on."""
        require(self.to.shape[1] == self.n, "a rate must cover every state")
        require("V" in self.witness, "it claims a rate, but its witness is for ceilings alone")
        X, xYx, energy, nodes = self.X, self.xYx, self.energy, self.nodes
        V, U, K, P = (self.forms(self.witness[name]) for name in ("V", "U", "K", "reference"))
        a, c, g, r, tau, eta = (
            number(self.witness[k], 0) for k in ("a", "c", "g", "r", "tau", "eta")
        )
        require(min(r, eta) > 0, "a lower bound on V is zero")
        self.on_edges("the rate", V, [square * each for each in V])
        self.on_edges("the attraction", [square * each for each in U], U)
        self.on_edges("the growth of K", K, K)
        self.on_edges("the entry", [c * energy - a * M for M in xYx], [U[i] + K[i] for i in nodes])
        # So U ≥ −square^(steps − 1) (K + a · excess · energy), which gives V ≥ eta |μ|².
        length = eta * (self.to @ self.to.T).of_vector(self.mu)
        for left in (0, power(square, steps - 1)):
            lost = [left * (each + a * self.excess * energy) for each in K]
            self.at_nodes("the start", (V[i] - U[i] - lost[i] - length for i in nodes))
        # V ≤ g μᵀ X μ wherever P ≤ slack · X.
        above = (
            g * X[i].of_vector(self.mu) - V[i] - tau * (self.slack * energy - xYx[i]) for i in nodes
        )
        self.at_nodes("the overshoot", above)
        allowed = number(self.claims["overshoot"], 0) ** 2 * eta * (self.to @ self.to.T)
        self.at_nodes("the overshoot", (allowed - g * each for each in X))
        # A reference filter starts under X with V ≥ r μᵀ X μ, and so its gains forget the excess.
        self.at_nodes("the reference", [*P, *(X[i] - P[i] for i in nodes)])
        on_graph = (V[i].of_vector(self.x.T @ P[i] + self.mu.T) - r * X[i] for i in nodes)
        self.at_nodes("the reference", on_graph)
        return 1 + self.excess * power(square, steps) * g / r

    def ceilings(self, lowest: list[Matrix]) -> None:
        """What is claimed must follow from P ≤ slack · lowest."""
        count = self.back.shape[0]
        bounds = [self.slack * X.of_vector(self.back.T) for X in lowest]
        unknown = diagonal([1] * count) - self.back @ self.to
        require(len(self.claims["variances"]) == count, "each state needs its variance")
        for i, claimed in enumerate(self.claims["variances"]):
            if claimed is not None:
                largest = max(Fraction(M.terms[()][i][i], M.denominator) for M in bounds)
                covered = not unknown.pick([i], range(count)).size()
                require(covered and number(claimed) >= largest, f"variance {i} is too small")
        if self.claims["ceiling"] is not None:
            top = diagonal([number(self.claims["ceiling"])] * count)
            holds = not unknown.size() and all(is_positive(top - M) for M in bounds)
            require(holds, "the ceiling is too small")


def digest(document: dict[str, Any]) -> str:
    """A checksum of the content. It proves nothing, but shows edits that leave the claims true."""
    content = {key: value for key, value in document.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def unambiguous(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. Of two values for one key, a reader might see the one that is not checked."""
    require(len(dict(pairs)) == len(pairs), "a key appears twice")
    return dict(pairs)


def refusal(data: bytes) -> str | None:
    """Why the contents of a file do not prove their claims; None if they do."""
    _work.left = MOST_WORK
    try:
        require(len(data) <= MOST_BYTES, f"it is larger than {MOST_BYTES} bytes")
        document = json.loads(data, object_pairs_hook=unambiguous)
        require(isinstance(document, dict) and "format" in document, "it is not a certificate")
        known = type(document["format"]) is int and document["format"] == FORMAT
        require(known, f"its format is {document['format']!r:.40}, but this checker reads {FORMAT}")
        require(document["sha256"] == digest(document), "it has changed since it was saved")
        for key in document.keys() - {"format", *CLAIMS, "model", "witness", "sha256"}:
            raise RefusalError(f"it states {key!r:.40}, which this checker cannot prove")
        Proof(document).check()
    except RefusalError as error:
        return f"Refused: {error}."
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        return (
            f"Refused: it is damaged, or not a certificate ({type(error).__name__}: {error!s:.80})."
        )
    finally:
        _work.left = math.inf
    return None


def read(path: "str | os.PathLike[str]") -> bytes:
    """The contents of a file, or enough of them to show that it is too large."""
    with open(path, "rb") as file:
        return file.read(MOST_BYTES + 1)


def main(arguments: Sequence[str]) -> int:
    """Print the verdict on one file, and return 0 if its claims are proved."""
    try:
        data = read(arguments[0]) if len(arguments) == 1 else None
        reason = "Usage: python checker.py FILE" if data is None else refusal(data)
    except OSError as error:
        data, reason = None, f"Refused: it cannot be read ({error})."
    if data is None or reason:
        print(str(reason).encode("ascii", "backslashreplace").decode())
        return 1
    document = json.loads(data)
    print("Verified:", ", ".join(f"{name} {json.dumps(document[name])}" for name in CLAIMS))
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
