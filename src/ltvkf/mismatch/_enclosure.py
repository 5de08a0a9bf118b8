"""Matrix arithmetic over a box of parameters, with rounding accounted for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal
from ltvkf._core.tolerances import EPS

# More than any sum of products loses to underflow, and itself clear of the slow subnormals.
_UNDERFLOW = 1e-280


def round_up(value: Array, operations: int) -> Array:
    """An upper bound on a result that `operations` roundings of positive numbers gave."""
    return value * (1 + (operations + 2) * EPS) + _UNDERFLOW


@dataclass(frozen=True)
class Enclosure:
    """For each box, a matrix function M with |M(t) − mid − Σ t[i] slopes[i]| ≤ radius.

    This holds entry by entry, in exact arithmetic, for all t in [−1, 1]^p. Sums and products
    keep it true: what is not linear in t goes into the radius, and so does rounding. The radius
    therefore shrinks with the square of the box's width.
    """

    #: (boxes, rows, columns). A first axis of length 1 is shared by all boxes.
    mid: Array
    #: (boxes, p, rows, columns). None where the matrix does not depend on t.
    slopes: Array | None
    radius: Array

    @cached_property
    def spread(self) -> Array:
        """A bound on |M(t) − mid|."""
        if self.slopes is None:
            return self.radius
        return round_up(np.abs(self.slopes).sum(axis=1) + self.radius, self.slopes.shape[1])

    @cached_property
    def magnitude(self) -> Array:
        """A bound on |M(t)|."""
        return round_up(np.abs(self.mid) + self.spread, 1)

    @property
    def highest(self) -> Array:
        """An upper bound on each entry."""
        return np.nextafter(self.mid + self.spread, np.inf)

    @property
    def lowest(self) -> Array:
        """A lower bound on each entry."""
        return np.nextafter(self.mid - self.spread, -np.inf)

    @property
    def T(self) -> "Enclosure":
        slopes = None if self.slopes is None else self.slopes.mT
        return Enclosure(self.mid.mT, slopes, self.radius.mT)

    def flattened(self) -> "Enclosure":
        """A wider enclosure that does not depend on t."""
        return Enclosure(self.mid, None, self.spread)

    def below(self, scale: Array) -> "Enclosure":
        """A matrix function without a radius that is ⪯ M, for a symmetric M in units `scale`."""
        slopes = None if self.slopes is None else _mirrored(self.slopes)
        mid = _mirrored(self.mid)
        cut = dominating_diagonal(self.radius, scale)
        np.einsum("bii->bi", mid)[...] = np.nextafter(diagonal(mid) - cut, -np.inf)
        return exact(mid, slopes)

    def take(self, boxes: Indices) -> "Enclosure":
        """Only these boxes."""

        def pick(array: Array) -> Array:
            return array if len(array) == 1 else array[boxes]

        slopes = None if self.slopes is None else pick(self.slopes)
        return Enclosure(pick(self.mid), slopes, pick(self.radius))

    def block(self, rows: slice | Indices, columns: slice | Indices) -> "Enclosure":
        """Only these rows and columns."""
        slopes = None if self.slopes is None else self.slopes[..., rows, :][..., columns]
        return Enclosure(
            self.mid[:, rows][..., columns], slopes, self.radius[:, rows][..., columns]
        )

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.mid, None if self.slopes is None else -self.slopes, self.radius)

    def __add__(self, other: "Enclosure") -> "Enclosure":
        rounding = EPS * (self.magnitude + other.magnitude)
        radius = round_up(self.radius + other.radius + rounding, 4)
        return Enclosure(self.mid + other.mid, _sum(self.slopes, other.slopes), radius)

    def __sub__(self, other: "Enclosure") -> "Enclosure":
        return self + -other

    def __matmul__(self, other: "Enclosure") -> "Enclosure":
        inner = self.mid.shape[-1]
        slopes = _sum(
            None if self.slopes is None else self.slopes @ other.mid[:, None],
            None if other.slopes is None else self.mid[:, None] @ other.slopes,
        )
        rounding = (inner + 2) * EPS * self.magnitude
        radius = (
            np.abs(self.mid) @ other.radius
            + self.radius @ np.abs(other.mid)
            + self.spread @ other.spread
            + rounding @ other.magnitude
        )
        return Enclosure(self.mid @ other.mid, slopes, round_up(radius, inner + 6))

    def times(self, factor: Array) -> "Enclosure":
        """The product, entry by entry, with exact numbers that have three axes."""
        slopes = None if self.slopes is None else self.slopes * factor[:, None]
        radius = np.abs(factor) * (self.radius + EPS * self.magnitude)
        return Enclosure(self.mid * factor, slopes, round_up(radius, 3))

    def total(self) -> "Enclosure":
        """The sum of all entries, as a 1 by 1 matrix."""
        rows, columns = self.mid.shape[1:]
        return exact(np.ones((1, rows))) @ self @ exact(np.ones((columns, 1)))

    def around(self, inner: "Enclosure") -> "Enclosure":
        """M inner Mᵀ."""
        return self @ inner @ self.T


def exact(matrix: Array, slopes: Array | None = None) -> Enclosure:
    """The function matrix + Σ t[i] slopes[i] itself."""
    mid = matrix[None] if matrix.ndim == 2 else matrix
    return Enclosure(mid, slopes, np.zeros_like(mid))


def _mirrored(M: Array) -> Array:
    return np.triu(M) + np.triu(M, 1).mT


def _sum(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second


def diagonal_matrix(entries: Array) -> Array:
    """The matrices that have these diagonals."""
    matrices = np.zeros((*entries.shape, entries.shape[-1]))
    np.einsum("...ii->...i", matrices)[...] = entries
    return matrices


def dominating_diagonal(magnitude: Array, scale: Array) -> Array:
    """A d with −diag(d) ⪯ M ⪯ diag(d) for every symmetric M within `magnitude`.

    This is Gershgorin's theorem in the units `scale`, which may be any positive numbers.
    """
    weighted = np.maximum(magnitude, magnitude.mT) / scale[..., None, :]
    return round_up(weighted.sum(axis=-1) * scale, magnitude.shape[-1] + 2)


def correlation_eigen(M: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and vectors of M scaled to a unit diagonal, and the scale.

    A matrix that is not finite gets negative eigenvalues.
    """
    variances = np.abs(diagonal(M))
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    scaled = M / scale[..., :, None] / scale[..., None, :]
    finite = np.isfinite(scaled).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, scaled, -np.eye(M.shape[-1])))
    return values, vectors, scale


def surely_definite(M: Array) -> Mask:
    """Whether each symmetric M is positive definite by more than rounding can account for."""
    definite: Mask = correlation_eigen(M)[0][..., 0] > 4 * (M.shape[-1] + 1) ** 2 * EPS
    return definite
