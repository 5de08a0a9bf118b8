"""Comparison of two sides, in the Loewner order or for equality, up to their rounding."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.enclosure import Enclosure, exact
from ltvkf._core.inputs.arrays import read_flag
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError
from ltvkf.lemmas._arguments import read_symmetric

Relation: TypeAlias = Literal["<=", "<", "=="]

# With a larger tolerance than this, sides that agree within it have not been shown to agree.
_LARGEST_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Comparison:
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

    def __bool__(self) -> bool:
        return self.holds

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
        side, given, _, allowed = read_symmetric(name, value)
        if (wrong := np.abs(given - given.T) > allowed).any():
            i, j = np.argwhere(wrong)[0]
            raise InputError(
                f"{name} is not symmetric: entry [{i}, {j}] is {given[i, j]:.10g}, but entry "
                f"[{j}, {i}] is {given[j, i]:.10g}. The Loewner order compares symmetric matrices."
            )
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
    slack: float = 1.0,
    size: Enclosure | None = None,
) -> Comparison:
    """Compare symmetric sides. `size` is that of their terms, where both may cancel to zero."""
    difference = (right - left).symmetric()
    if not difference.exists:
        return Comparison(
            claim, relation, _shown(left), _shown(right), np.nan, np.nan, None, np.nan
        )
    D, n = difference.value, len(difference)
    sizes = (left.value, right.value, difference.error, (size or left).value)
    scale = _fill_scale(np.sqrt(np.abs([M.diagonal() for M in sizes]).max(axis=0)), D)
    # Entries this far past their diagonals decide the sign, and any more could overflow.
    scaled = np.clip(D / scale[:, None] / scale, -1e100, 1e100)
    values, vectors = np.linalg.eigh(scaled)
    errors = slack * np.minimum(difference.error / scale[:, None] / scale, 1e90).sum(axis=1)
    rounding = float(slack * 4 * n * EPS * np.abs(values).max())
    tolerance = float(errors.max()) + rounding
    if abs(values[0]) <= tolerance:
        # One row's large error must not hide another's verdict: charge each with its own.
        sign = np.sign(values[0])
        own = np.linalg.eigvalsh(scaled - sign * np.diag(errors))[0]
        rounding += float(4 * n * EPS * errors.max())
        if sign * own > rounding:
            tolerance = float(abs(values[0] - own)) + rounding
    witness = vectors[:, 0] / scale
    witness /= witness[np.abs(witness).argmax()]
    witness = frozen(witness / np.linalg.norm(witness) + 0.0)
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


def positive(name: str, M: Enclosure, relation: Relation, slack: float = 1.0) -> Comparison:
    """The claim that M is positive definite, with "<", or semidefinite, with "<="."""
    return ordered(f"0 {relation} {name}", exact(np.zeros_like(M.value)), M, relation, slack=slack)


def _shown(side: Enclosure) -> Any:
    return side.value.item() if side.value.size == 1 else frozen(side.value.copy())
