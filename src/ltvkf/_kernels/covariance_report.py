"""The results of a chunk of steps in covariance form, and whether they kept their digits."""

import numpy as np

from ltvkf._kernels.covariance_step import Sweep
from ltvkf._kernels.cutting import Writer
from ltvkf._kernels.lanes import diagonal, is_definite, magnitude, multiply, symmetrized, transpose
from ltvkf._kernels.layout import LOG_2PI, Guard, History
from ltvkf._kernels.linalg import Array, Mask

_GAIN = History._fields.index("gain")


def report(sweep: Sweep, steps: range, writer: Writer, guard: Guard) -> Mask:
    """Write the history of the chunk just run. Return which steps are safe, by step and lane."""
    cut, n, count = sweep.cut, sweep.n, len(steps)
    now, gaps = sweep.inputs.at(slice(count)), sweep.inputs.gaps
    chunks = (sweep.predicted, sweep.filtered, sweep.outputs, sweep.S, sweep.whitener, sweep.U)
    Z, filtered, outputs, S, whitener, U = (M[:, :, :count] for M in chunks)
    inverse_roots = diagonal(whitener)
    safe, floor = _check_update(Z[:n], filtered[:n], inverse_roots, now, guard, cut.blas)
    if sweep.inputs.moves:
        following = sweep.predicted[:, :, 1 : count + 1]
        safe &= _check_prediction(following, floor, now, guard, cut.blas)

    innovation = 0.0 - outputs[n]
    nis = np.einsum("i...,i...->...", U[:, n], U[:, n])
    observed: Array | int = len(S)
    if gaps:
        np.copyto(innovation, np.nan, where=now["seen"] == 0)
        inverse_roots, observed = inverse_roots + (1 - now["seen"]), now["seen"].sum(axis=0)
    term = np.log(inverse_roots).sum(axis=0) - 0.5 * (nis + LOG_2PI * observed)
    if sweep.inputs.gate is not None:
        nis, rejected = sweep.nis[: len(term)], sweep.rejected[: len(term)]
        safe &= np.isfinite(term)
        innovation[:, rejected], term[rejected] = np.nan, 0.0
    safe &= np.isfinite(term)

    gain = multiply(transpose(U[:, :n]), whitener, cut.blas) if writer.keeps(_GAIN) else None
    # BLAS does not promise that UᵀU comes out exactly symmetric.
    P = symmetrized(filtered[:n]) if cut.blas else filtered[:n]
    writer.store(steps, (Z[n], Z[:n], filtered[n], P, innovation, symmetrized(S), gain, term, nis))
    return safe


def _check_update(
    P: Array, filtered: Array, inverse_roots: Array, now: dict[str, Array], guard: Guard, blas: bool
) -> tuple[Mask, Array]:
    """Which steps kept their digits, and the variances below which an update's would be lost.

    Rounding errors are about eps times the prior variances, times the cancellation in S.
    """
    variances = diagonal(P)
    size = magnitude(now["C"], variances, blas)
    size += diagonal(now["R"])
    # An infinite size gives NaN here even for a missing output, and so fails.
    size *= inverse_roots
    size *= inverse_roots
    lost = size.max(axis=0, initial=1.0) * guard.share
    floor = variances * lost
    return (diagonal(filtered) >= floor).all(axis=0) & (lost < 1), floor


def _check_prediction(
    Z: Array, floor: Array, now: dict[str, Array], guard: Guard, blas: bool
) -> Mask:
    """Which predicted covariances stand clear of the rounding errors that made them."""
    n = len(floor)
    variances, noise = diagonal(Z[:n]), diagonal(now["W"])
    floor = magnitude(now["A"], floor, blas)
    floor += guard.share * noise
    doubt = guard.every_direction and not (floor <= guard.noise_share * noise).all()
    if doubt:
        kept = is_definite(Z[:n].reshape(n, n, -1), -floor.reshape(n, -1)).reshape(floor.shape[1:])
    else:
        kept = (variances >= floor).all(axis=0)
    safe: Mask = kept & np.isfinite(np.add(variances, Z[n], out=floor)).all(axis=0)
    return safe
