"""Comparisons up to rounding, and the verdict of a lemma that is made of them.

Every matrix is an `Enclosure`, which starts with the rounding error that the user's numbers may
already have.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ltvkf._core.bounds.enclosure import Enclosure, exact
from ltvkf._core.inputs.arrays import as_real, read_array, read_flag
from ltvkf._core.inputs.covariance import check_symmetric, rounding_allowance, symmetry_scale
from ltvkf._core.linalg.stacks import Array, frozen, symmetrize, unit_direction
from ltvkf._core.report import Judged, Printed, Report
from ltvkf._core.tolerances import EPS, MODEL_RTOL
from ltvkf.errors import InputError

Relation: TypeAlias = Literal["<=", "<", "=="]

# With a larger tolerance than this, sides that agree within it have not been shown to agree.
_LARGEST_TOLERANCE = 1e-3
# At unit diagonal, an entry this large decides the sign, and the square of a larger could overflow.
# Errors are capped far lower, so that they cannot hide an entry that was capped.
_ENTRY_CAP, _ERROR_CAP = 1e100, 1e90
# The error of a symmetric eigenvalue solver, for each row, relative to the largest eigenvalue.
_EIGENVALUE_ROUNDING = 4 * EPS


def data_error(array: NDArray[Any]) -> float:
    """The relative error allowed in each entry, which is larger for float32."""
    spacing = float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else EPS
    return max(MODEL_RTOL, 2 * spacing)


def read_matrix(
    name: str, value: object, rows: int | None = None, columns: int | None = None
) -> Enclosure:
    """A matrix with the given sizes. A 1-D array is a column, unless only a row fits."""
    array = as_real(name, value)
    M = read_array(name, array)
    if M.ndim < 2:
        M = M.reshape(1, -1) if rows == 1 or (columns or 1) > 1 else M.reshape(-1, 1)
    if M.ndim > 2 or not M.size or (rows or len(M), columns or M.shape[1]) != M.shape:
        wanted = f"({rows or 'rows'}, {columns or 'columns'})"
        raise InputError(f"{name} has shape {array.shape}, but it must be a matrix of {wanted}.")
    return Enclosure(M, data_error(array) * np.abs(M))


def read_square(name: str, value: object, size: int | None = None) -> Enclosure:
    """A square matrix."""
    M = read_matrix(name, value, size, size)
    if len(M) != len(M.T):
        raise InputError(f"{name} has shape {np.shape(as_real(name, value))}, but must be square.")
    return M


class NearlySymmetric(NamedTuple):
    """A square matrix that ought to be symmetric."""

    part: Enclosure
    whole: Array
    #: The size of each entry's terms, and the asymmetry that their rounding can explain.
    terms: Array
    allowed: Array


def read_symmetric(name: str, value: object, size: int | None = None) -> NearlySymmetric:
    """A square matrix, with its symmetric part."""
    array = as_real(name, value)
    M = read_square(name, array, size).value
    terms = symmetry_scale(M)
    allowed = rounding_allowance(array.dtype) * terms
    error = data_error(array) * terms
    if (np.abs(M - M.T) <= allowed).all():
        error += np.abs(M - M.T)
    return NearlySymmetric(Enclosure(symmetrize(M), error), M, terms, allowed)


def read_vector(name: str, value: object, size: int | None = None) -> Enclosure:
    """A vector, as a column."""
    return read_matrix(name, value, size, 1)


@dataclass(frozen=True, eq=False)
class Comparison(Judged):
    """One statement of the form left ≤ right, left < right or left = right.

    Attributes
    ----------
    claim : str
        The statement.
    relation : {"<=", "<", "=="}
    left, right : float or (n, n)
        The two sides; NaN where one does not exist, or overflows.
    margin : float
        The smallest eigenvalue of right − left, in the units in which each diagonal entry of the
        larger side is 1. For an equality, minus the largest relative difference.
    tolerance : float
        How far the rounding of the data and of the arithmetic can have moved `margin` from zero.
    witness : (n,) or None
        For matrices in order: a unit vector v along which the claim is weakest, or false.
    gap : float
        vᵀ (right − left) v, in the data's own units; right − left for numbers.
    """

    claim: str
    relation: Relation
    left: Any
    right: Any
    margin: float
    tolerance: float
    witness: Array | None
    gap: float

    @property
    def holds(self) -> bool:
        """Whether it is true. A strict claim must be so beyond rounding, any other up to it."""
        return self.margin > self.tolerance or (self.relation != "<" and self.tight)

    @property
    def tight(self) -> bool:
        """Whether the sides are equal, along the witness, up to a rounding that is small."""
        return abs(self.margin) <= self.tolerance <= _LARGEST_TOLERANCE

    @property
    def refuted(self) -> bool:
        """Whether it is false beyond rounding."""
        return self.margin < -self.tolerance

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why it does not hold; empty if it does."""
        if self.holds:
            return ()
        if self.refuted:
            return (f"{self.claim} is false, with a margin of {self.margin:.3g}.",)
        if self.tight:
            return (f"{self.claim} is false: the sides are equal up to rounding.",)
        if np.isnan(self.margin):
            return (f"{self.claim} is not shown: a side does not exist, or overflows.",)
        return (f"{self.claim} is not shown: rounding is too large to tell.",)

    def __repr__(self) -> str:
        return f"Comparison({self.claim!r}, holds={self.holds}, margin={self.margin:.3g})"


@np.errstate(all="ignore")
def loewner(left: ArrayLike, right: ArrayLike, *, strict: bool = False) -> Comparison:
    """Whether left ≤ right in the Loewner order: whether right − left is semidefinite.

    The verdict is the same for D left D and D right D, for any positive diagonal D.

    Parameters
    ----------
    left, right : (n, n)
        Symmetric matrices. Beside a matrix, a number stands for that multiple of the identity.
    strict : bool
        Ask whether right − left is positive definite, beyond what rounding could explain.

    Raises
    ------
    InputError
        If a side is not symmetric or not finite, or the sizes differ.

    Examples
    --------
    >>> loewner(0, [[1, 1], [1, 1]]).holds, loewner(0, [[1, 1], [1, 1]], strict=True).holds
    (True, False)
    >>> loewner(np.diag([1, 2e-30]), np.diag([5, 1e-30])).witness
    array([0., 1.])
    """
    relation: Relation = "<" if read_flag("strict", strict) else "<="
    sides = []
    for name, value in (("left", left), ("right", right)):
        side, given, _, _ = read_symmetric(name, value)
        remark = "The Loewner order compares symmetric matrices."
        check_symmetric(name, given, rounding_allowance(as_real(name, value).dtype), remark)
        sides.append(side)
    identity = np.eye(max(map(len, sides)))
    for i, value in enumerate((left, right)):
        if len(sides[i]) == 1 and not np.ndim(value):
            sides[i] = Enclosure(sides[i].value * identity, sides[i].error * identity)
    if len(sides[0]) != len(sides[1]):
        raise InputError(f"left is {sides[0].value.shape}, but right is {sides[1].value.shape}.")
    return ordered(f"left {relation} right", sides[0], sides[1], relation)


def ordered(
    claim: str,
    left: Enclosure,
    right: Enclosure,
    relation: Relation = "<=",
    *,
    allowance: float = 1.0,
    size: Enclosure | None = None,
) -> Comparison:
    """Compare symmetric sides, with the tolerance multiplied by `allowance`.

    `size` is that of their terms, for when both sides may cancel to zero.
    """
    difference = (right - left).symmetric()
    if not difference.exists:
        return Comparison(
            claim, relation, _shown(left), _shown(right), np.nan, np.nan, None, np.nan
        )
    D, n = difference.value, len(difference)
    sizes = (left.value, right.value, difference.error, (size or left).value)
    scale = _fill_scale(np.sqrt(np.abs([M.diagonal() for M in sizes]).max(axis=0)), D)
    # Entries this far past their diagonals decide the sign, and any more could overflow.
    scaled = np.clip(D / scale[:, None] / scale, -_ENTRY_CAP, _ENTRY_CAP)
    values, vectors = np.linalg.eigh(scaled)
    errors = allowance * np.minimum(difference.error / scale[:, None] / scale, _ERROR_CAP).sum(
        axis=1
    )
    rounding = float(allowance * n * _EIGENVALUE_ROUNDING * np.abs(values).max())
    tolerance = float(errors.max()) + rounding
    if abs(values[0]) <= tolerance:
        # One row's large error must not hide another's verdict, so each is shifted by its own.
        sign = np.sign(values[0])
        own = np.linalg.eigvalsh(scaled - sign * np.diag(errors))[0]
        rounding += float(n * _EIGENVALUE_ROUNDING * errors.max())
        if sign * own > rounding:
            tolerance = float(abs(values[0] - own)) + rounding
    witness = frozen(unit_direction(vectors[:, 0] / scale))
    sides, gap = (_shown(left), _shown(right)), float(witness @ D @ witness)
    return Comparison(
        claim, relation, *sides, float(values[0]), tolerance, witness if n > 1 else None, gap
    )


def _fill_scale(scale: Array, D: Array) -> Array:
    """Units for the rows whose diagonal is zero on both sides, so that any other entry shows."""
    empty = scale == 0
    beside = np.where(empty, np.sqrt(np.abs(D)), np.abs(D) / scale).max(axis=1)
    return np.where(empty, np.where(beside > 0, beside, 1.0), scale)


def equal(claim: str, left: Array, right: Array, allowed: Array, size: Array) -> Comparison:
    """Compare entry by entry, relative to `size`, and report the worst entry."""
    difference = right - left
    size = np.where(size > 0, size, 1.0)
    excess, tolerances = np.abs(difference) / size, allowed / size
    failing = excess > tolerances
    worst = np.where(failing, excess, -1.0).argmax() if failing.any() else tolerances.argmax()
    margin = -float(excess.flat[worst] if failing.any() else excess.max()) + 0.0
    sides, gap = (_shown(exact(left)), _shown(exact(right))), float(difference.flat[worst])
    return Comparison(claim, "==", *sides, margin, float(tolerances.flat[worst]), None, gap)


def positive(name: str, M: Enclosure, relation: Relation, allowance: float = 1.0) -> Comparison:
    """The claim that M is positive definite, with "<", or semidefinite, with "<="."""
    return ordered(
        f"0 {relation} {name}", exact(np.zeros_like(M.value)), M, relation, allowance=allowance
    )


def _shown(side: Enclosure) -> Any:
    return side.value.item() if side.value.size == 1 else frozen(side.value.copy())


@dataclass(frozen=True, eq=False)
class Verdict(Judged, Printed):
    """What a lemma says of given matrices. Its truth value is `holds`.

    The conclusions are evaluated even where a hypothesis is unmet, to show what then breaks.
    `left`, `right`, `margin` and `witness` are those of the first refuted conclusion, or else of
    the first.

    Attributes
    ----------
    lemma : str
        Where the lemma is stated.
    hypotheses, conclusions : tuple of Comparison
    equivalence : bool
        Whether the lemma says that its two conclusions are both true or both false.
    """

    lemma: str
    hypotheses: tuple[Comparison, ...]
    conclusions: tuple[Comparison, ...]
    equivalence: bool = False

    @property
    def unmet(self) -> tuple[Comparison, ...]:
        """The hypotheses that do not hold, each with its own margin and witness."""
        return tuple(each for each in self.hypotheses if not each.holds)

    @property
    def conclusion_holds(self) -> bool | None:
        """Whether the conclusion is true, hypotheses aside; None if float64 cannot tell."""
        holds = [each.holds for each in self.conclusions]
        refuted = [each.refuted for each in self.conclusions]
        if all(holds):
            return True
        if not self.equivalence:
            return False if any(refuted) else None
        if any(refuted) and any(each.margin > each.tolerance for each in self.conclusions):
            return False
        # A strict claim that is an equality up to rounding is false too.
        false = [each.refuted or (each.tight and not each.holds) for each in self.conclusions]
        return True if all(false) else None

    @property
    def status(self) -> Literal["holds", "hypothesis unmet", "conclusion fails", "undecided"]:
        """The verdict in words. An unmet hypothesis comes first."""
        if self.unmet:
            return "hypothesis unmet"
        if self.conclusion_holds is None:
            return "undecided"
        return "holds" if self.conclusion_holds else "conclusion fails"

    @property
    def holds(self) -> bool:
        """Whether the hypotheses are met and the conclusion is true."""
        return self.status == "holds"

    @property
    def reasons(self) -> tuple[str, ...]:
        """What is wrong with the hypotheses, or else with the conclusions; empty if it holds."""
        faulty = () if self.holds else self.unmet or self.conclusions
        return tuple(reason for each in faulty for reason in each.reasons)

    @property
    def _main(self) -> Comparison:
        return next((each for each in self.conclusions if each.refuted), self.conclusions[0])

    @property
    def left(self) -> Any:
        """The smaller side."""
        return self._main.left

    @property
    def right(self) -> Any:
        """The larger side."""
        return self._main.right

    @property
    def margin(self) -> float:
        """By how much the right exceeds the left, relative to their size."""
        return self._main.margin

    @property
    def witness(self) -> Array | None:
        """The direction in which a matrix inequality is weakest, or false."""
        return self._main.witness

    def __repr__(self) -> str:
        return f"Verdict({self.lemma}: {self.status}, margin={self.margin:.3g})"

    def _report(self) -> Report:
        facts = []
        for kind, claims in (("given", self.hypotheses), ("then", self.conclusions)):
            for index, each in enumerate(claims):
                label = "iff" if kind == "then" and index and self.equivalence else kind
                answer = (
                    "yes" if each.holds else "no" if each.refuted or each.tight else "not shown"
                )
                margin = "" if np.isnan(each.margin) else f", margin {each.margin:.3g}"
                facts.append((label, f"{each.claim}: {answer}{margin}"))
        return Report(f"{self.lemma}: {self.status}", facts=facts)


def allowance(size: int) -> float:
    """The factor on a conclusion's tolerance which covers hypotheses met only within theirs."""
    return 4.0 * size


def assume(
    given: list[Comparison],
    name: str,
    value: object,
    sign: Relation | None,
    size: int | None = None,
) -> Enclosure:
    """Read a matrix, and add to `given` that it is symmetric and has this sign."""
    M, whole, terms, allowed = read_symmetric(name, value, size)
    if len(M) > 1:
        given.append(equal(f"{name} is symmetric", whole, whole.T, allowed, terms))
    if sign is not None:
        given.append(positive(name, M, sign))
    return M
