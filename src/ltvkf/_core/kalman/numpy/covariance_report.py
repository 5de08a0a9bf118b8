"""The results of a chunk of steps in covariance form, and whether they kept their digits."""

import numpy as np

from ltvkf._core.kalman.numpy.chunks import Writer
from ltvkf._core.kalman.numpy.covariance_step import Sweep
from ltvkf._core.kalman.records import LOG_2PI, Guard
from ltvkf._core.linalg.batch_last import (
    diagonal,
    is_definite,
    magnitude,
    multiply,
    symmetrized,
    transpose,
)
from ltvkf._core.linalg.stacks import Array, Mask


def report(sweep: Sweep, steps: range, writer: Writer, guard: Guard) -> Mask:
    """Write the history of the chunk just run. Return which steps are safe, by step and lane.

    The others are written too, and the caller must do them again.
    """
    inputs, n, now = sweep.inputs, sweep.n, np.s_[..., : len(steps), :]
    chunks = (sweep.predicted, sweep.filtered, sweep.outputs, sweep.S, sweep.whitener, sweep.U)
    Z, filtered, outputs, S, whitener, U = (M[now] for M in chunks)
    terms, blas = {name: M[now] for name, M in inputs.terms.items()}, inputs.cut.blas
    inverse_roots = diagonal(whitener)
    safe, floor = _check_update(Z[:n], filtered[:n], inverse_roots, terms, guard, blas)
    if inputs.moves:
        safe &= _check_prediction(sweep.predicted[:, :, 1:][now], floor, terms, guard, blas)

    innovation = np.subtract(0.0 * terms["y"] if inputs.gaps else 0.0, outputs[n])
    nis = np.einsum("i...,i...->...", U[:, n], U[:, n])
    observed: Array | int = len(S)
    if inputs.gaps:
        seen = inputs.seen[now]
        inverse_roots, observed = inverse_roots + (1 - seen), seen.sum(axis=0)
    term = np.log(inverse_roots).sum(axis=0) - 0.5 * (nis + LOG_2PI * observed)
    safe &= np.isfinite(term)
    if inputs.gate is not None:
        nis, rejected = sweep.nis[now], sweep.rejected[now]
        innovation[:, rejected], term[rejected] = np.nan, 0.0

    writer.store(steps, predicted_mean=Z[n], predicted_cov=Z[:n], filtered_mean=filtered[n])
    writer.store(steps, innovations=innovation, loglik_terms=term, nis=nis)
    if writer.keeps("filtered_cov"):
        # BLAS does not promise that UᵀU comes out exactly symmetric.
        writer.store(steps, filtered_cov=symmetrized(filtered[:n]) if blas else filtered[:n])
    if writer.keeps("innovation_cov"):
        if sweep.unmeasured:
            S = (
                multiply(multiply(terms["C"], Z[:n], blas), transpose(terms["C"]), blas)
                + terms["R"]
            )
        writer.store(steps, innovation_cov=symmetrized(S))
    if writer.keeps("gain"):
        writer.store(steps, gain=multiply(transpose(U[:, :n]), whitener, blas))
    return safe


def _check_update(
    P: Array,
    filtered: Array,
    inverse_roots: Array,
    terms: dict[str, Array],
    guard: Guard,
    blas: bool,
) -> tuple[Mask, Array]:
    """Which steps kept their digits, and the variances below which an update's would be lost.

    Rounding errors are about eps times the prior variances, times the cancellation in S.
    """
    variances = diagonal(P)
    size = magnitude(terms["C"], variances, blas)
    size += diagonal(terms["R"])
    # This fails for a subnormal S, and for an infinite size even if the output is missing.
    size *= inverse_roots**2
    lost = size.max(axis=0, initial=1.0) * guard.share
    floor = variances * lost
    return (diagonal(filtered) >= floor).all(axis=0) & (lost < 1), floor


def _check_prediction(
    Z: Array, floor: Array, terms: dict[str, Array], guard: Guard, blas: bool
) -> Mask:
    """Which predicted covariances stand clear of the rounding errors that made them."""
    n = len(floor)
    variances, noise = diagonal(Z[:n]), diagonal(terms["W"])
    floor = magnitude(terms["A"], floor, blas)
    ample = guard.noise_share and (floor <= (guard.noise_share - guard.share) * noise).all()
    safe: Mask = np.asarray(np.isfinite(np.add(variances, Z[n], order="C")).all(axis=0))
    if ample:
        return safe
    floor += guard.share * noise
    if guard.every_direction:
        safe &= is_definite(Z[:n].reshape(n, n, -1), -floor.reshape(n, -1)).reshape(safe.shape)
    else:
        safe &= (variances >= floor).all(axis=0)
    return safe
