"""The least-squares problem for δ: gathering its rows, and reading its rank and solution."""

from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.records import Information
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, matvec
from ltvkf._core.scan.scans import map_arrays, prefix_scan
from ltvkf._core.tolerances import (
    EPS,
    FAINT_MARGIN,
    FAINT_SINGULAR_VALUE,
    GRADED_COLUMNS,
    ROW_ROUNDING,
)


class Posterior(NamedTuple):
    """δ given some rows: `mean` + `factor` ζ with white ζ, and anything along the null space."""

    mean: Array
    factor: Array
    #: Which columns of `factor` rest on fewer than five digits.
    faint: Mask
    #: An orthonormal basis of the null space, filled up with columns of zeros.
    null: Array
    #: What `factor` would be along the null space, if rounding hid as much as it can.
    hidden: Array
    #: The numbers that no measurement has involved. They are apart from all the above.
    unmeasured: Mask
    rank: Array
    #: The logarithm of the product of U's nonzero singular values.
    log_volume: Array
    #: The least sum of squares.
    squares: Array

    @property
    def is_determined(self) -> bool:
        """Whether the rows determine all of δ, to five digits or more."""
        missing = self.rank - self.mean.shape[-1]
        return not (np.count_nonzero(missing) or np.count_nonzero(self.faint))


class Rows(NamedTuple):
    """The whitened rows [C X | e] of each step, and the fields of `Information` for them alone."""

    rows: Array
    terms: Array
    rounding: Array


def _merged(early: Information, late: Information) -> Information:
    triangle = np.linalg.qr(np.concatenate([early.triangle, late.triangle], axis=-2), mode="r")
    terms = np.hypot(early.terms, late.terms)
    # Each merger rounds too, which adds up in a stream.
    rounding = np.hypot(np.hypot(early.rounding, late.rounding), 2 * EPS * terms)
    return Information(np.asarray(triangle), terms, rounding)


def after_all(before: Information, new: Rows) -> Information:
    """The information after the last step."""
    rows = new.rows.reshape(len(new.rows), -1, new.rows.shape[-1])
    return _merged(before, Information(rows, *(np.hypot.reduce(x, axis=1) for x in new[1:])))


def after_each(before: Information, new: Rows) -> Information:
    """The information before the first step, and after each."""
    series, steps, m, size = new.rows.shape
    triangles = np.zeros((series, steps, size, size))
    triangles[:, :, :m] = new.rows if m <= size else np.linalg.qr(new.rows, mode="r")
    fields = zip(before, (triangles, new.terms, new.rounding), strict=True)
    stack = Information(*(np.concatenate([a[None], b.swapaxes(0, 1)]) for a, b in fields))
    # In a scan each row is rounded log T times, and not T times.
    return map_arrays(lambda array: array.swapaxes(0, 1), prefix_scan(stack, _merged))


def solve(information: Information) -> Posterior:
    """The posterior, for any leading axes. Each column is judged at the scale of its own terms."""
    triangle, terms, rounding = information
    q = terms.shape[-1]
    unmeasured = terms == 0
    largest = terms.max(axis=-1, keepdims=True)
    scale = np.where(unmeasured, np.where(largest > 0, largest, 1.0), terms)
    U, u = triangle[..., :q, :q] / scale[..., None, :], triangle[..., :q, q]
    noise = (rounding / scale).max(axis=-1, initial=ROW_ROUNDING)
    limit = np.maximum(FAINT_SINGULAR_VALUE, FAINT_MARGIN * noise)

    # Where the inverse shows that every singular value is above the limit, no more is needed.
    pivots, identity = np.abs(diagonal(U)), np.eye(q)
    regular = np.asarray((pivots > limit[..., None]).all(axis=-1))
    right = np.concatenate([np.broadcast_to(identity, U.shape), u[..., None]], axis=-1)
    solved = np.linalg.solve(np.where(regular[..., None, None], U, identity), right)
    regular &= (solved[..., :q] ** 2).sum(axis=(-2, -1)) * limit**2 < 1
    solved /= scale[..., None]
    posterior = Posterior(
        mean=solved[..., q],
        factor=solved[..., :q],
        faint=np.zeros(terms.shape, dtype=bool),
        null=np.zeros(U.shape),
        hidden=np.zeros(U.shape),
        unmeasured=unmeasured,
        rank=np.full(noise.shape, float(q)),
        log_volume=np.log(np.where(regular[..., None], pivots, 1.0) * scale).sum(axis=-1),
        squares=triangle[..., q, q] ** 2,
    )
    if not regular.all():
        rest = ~regular
        residual = posterior.squares[rest]
        found = _by_singular_values(U[rest], u[rest], scale[rest], noise[rest], limit[rest])
        found = found._replace(unmeasured=unmeasured[rest], squares=found.squares + residual)
        for field, values in zip(posterior, found, strict=True):
            field[rest] = values
    return posterior


def _by_singular_values(U: Array, u: Array, scale: Array, noise: Array, limit: Array) -> Posterior:
    # The smallest come first, so that the leading columns of V span the null space.
    W, values, Vt = np.linalg.svd(U)
    W, values, V = W[..., ::-1], values[:, ::-1], Vt.mT[..., ::-1]
    kept = values > noise[:, None]
    values = np.where(kept, values, 1.0)
    factor, null = V * (kept / values)[:, None], V * ~kept[:, None]
    # One step of refinement makes U δ accurate, and not only δ.
    mean = matvec(factor, matvec(W.mT, u))
    mean += matvec(factor, matvec(W.mT, u - matvec(U, mean)))
    left = matvec(W.mT, u - matvec(U, mean)) * ~kept

    errors = noise[:, None] * (1 + np.linalg.norm(factor, axis=-1))
    basis, log_spread = _orthonormal(null, errors, scale, ~kept)
    return Posterior(
        mean=mean / scale,
        factor=factor / scale[..., None],
        faint=kept & (values <= limit[:, None]),
        null=basis,
        hidden=null / (noise[:, None] * scale)[..., None],
        unmeasured=~kept,
        rank=kept.sum(axis=-1),
        # Jacobi's identity for complementary minors undoes the scaling.
        log_volume=np.log(values * scale).sum(axis=-1) + log_spread,
        squares=(left**2).sum(axis=-1),
    )


def _orthonormal(null: Array, errors: Array, scale: Array, used: Mask) -> tuple[Array, Array]:
    """A basis of the null space that is orthonormal in δ's own units, and the log of the volume
    that `null` spans there. `errors` are those of its rows."""
    order = np.argsort(scale, axis=-1, kind="stable")
    each = np.arange(len(null))[:, None]
    null, errors, scale = null[each, order], errors[each, order], scale[each, order]
    # Undoing the scale would magnify a row's rounding beyond the true entries of other rows.
    errors = np.minimum(errors, 0.5 / null.shape[-1])
    null[np.linalg.norm(null, axis=-1) <= errors] = 0.0
    graded = (scale[:, -1] > GRADED_COLUMNS * scale[:, 0]) & (used.sum(axis=-1) > 1)
    if graded.any():
        null[graded] = _echelon(null[graded], errors[graded])
    basis, triangle = np.linalg.qr(null / scale[..., None])
    basis[each, order] = basis * used[:, None]
    return basis, np.log(np.where(used, np.abs(diagonal(triangle)), 1.0)).sum(axis=-1)


def _echelon(null: Array, errors: Array) -> Array:
    """The rows in a basis that Gram and Schmidt's method makes from them, in their order.

    A row that the earlier ones explain to within its error gets exact zeros in the later columns.
    """
    echelon, basis = np.zeros_like(null), np.zeros_like(null)
    each, found = np.arange(len(null)), np.zeros(len(null), dtype=np.intp)
    for i in range(null.shape[1]):
        left = null[:, i]
        for _ in range(2):
            known = matvec(basis, left)
            echelon[:, i] += known
            left = left - matvec(basis.mT, known)
        size = np.linalg.norm(left, axis=-1)
        new = size > errors[:, i]
        basis[each[new], found[new]] = left[new] / size[new, None]
        echelon[each[new], i, found[new]] = size[new]
        found += new
    return echelon
