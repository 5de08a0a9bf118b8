"""`reference.update`, `predict` and `is_accurate` for a batch of segments, a chunk at a time.

The belief is one array Z whose rows are those of P, then the mean, then any extra rows. An extra
row moves as the difference of two means does. `BatchFilter` computes only what the next step
needs. `report` then finds the other results, and checks the accuracy, for the whole chunk at once.
"""

from functools import partial

import numpy as np

from ltvkf._core.kalman.numpy.call_plan import CallPlan
from ltvkf._core.kalman.numpy.segments import ChunkReader, ChunkWriter, Segments
from ltvkf._core.kalman.records import LOG_2PI, Block, Guard, Moments
from ltvkf._core.linalg.batch_last import (
    diagonal,
    fill_gaps,
    from_batch,
    is_definite,
    magnitude,
    multiply,
    symmetrized,
    to_batch,
    transpose,
)
from ltvkf._core.linalg.stacks import Array, Mask


class ForwardInputs:
    """The model's terms and the data, for the current chunk."""

    def __init__(self, block: Block, segments: Segments) -> None:
        self.segments = segments
        #: Whether the steps are followed by transitions: all are, or there is only the last.
        self.moves = segments.start < block.moves
        self.gate = block.gate if block.gated else None
        arrays, optional = {"C": block.C, "R": block.R, "y": block.y}, {"shift": block.shift}
        if self.moves:
            arrays |= {"A": block.A, "W": block.W}
            optional |= {"GS": block.GS, "drift": block.drift}
        arrays |= {name: M for name, M in optional.items() if M.shape[1] > 1 or M.any()}
        self._reader = ChunkReader(segments, arrays, by_columns=("A", "C", "GS"))
        self.terms = self._reader.chunks
        #: y less its offsets, and 0 where it is missing.
        self.centred = segments.empty(block.y.shape[2])
        #: Whether anything is missing from the chunk. Only then is `seen` filled, with 0 or 1.
        self.gaps, self.seen = False, segments.empty(block.y.shape[2])

    def load(self, steps: range) -> None:
        """Fetch these steps of each segment."""
        self._reader.load(steps)
        now = np.s_[:, : len(steps)]
        shift = self.terms["shift"][now] if "shift" in self.terms else 0.0
        np.subtract(self.terms["y"][now], shift, out=self.centred[now])
        self.gaps = fill_gaps(self.centred[now], self.seen[now])


class BatchFilter:
    """A filter in each segment. After `run`, its arrays hold the steps of that chunk."""

    def __init__(self, inputs: ForwardInputs, first: Array) -> None:
        """`first` is Z for each segment, with the segment as its first axis."""
        segments, (_, rows, n), m = inputs.segments, first.shape, len(inputs.centred)
        self.inputs, self.n = inputs, n
        #: Z before each step, and after the last.
        self.predicted = segments.empty(rows, n, spare=1)
        self.filtered = segments.empty(rows, n)
        #: Z Cᵀ, less y in the row of the mean.
        self.outputs = segments.empty(rows, m)
        #: C P Cᵀ + R, with the rows of missing outputs too.
        self.F = segments.empty(m, m)
        #: L⁻¹ for the observed part of F = L Lᵀ, with zeros where an output is missing.
        self.whitener = segments.empty(m, m, by_columns=True)
        #: L⁻¹ times the transpose of `outputs`; zero where the gate rejected y.
        self.U = segments.empty(m, rows)
        #: Only with a gate: eᵀ F⁻¹ e, and whether it was rejected.
        self.nis = np.empty((segments.depth, segments.width))
        self.rejected = np.empty((segments.depth, segments.width), dtype=bool)
        #: Whether some steps had no measurement in any segment, and so have no `outputs` and no
        #: `F`.
        self.unmeasured = False
        self._plans: dict[str, CallPlan] = {}
        self.restart(first)

    def restart(self, first: Array) -> None:
        """Set Z in each segment."""
        self.predicted[:, :, 0], self._done = to_batch(first, True), 0

    def before(self, step: int | None = None) -> Array:
        """A view of Z before a step of the chunk, or after its last, with the segment first."""
        return from_batch(self.predicted[:, :, self._done if step is None else step])

    def run(self, steps: range) -> None:
        """Go through one chunk."""
        if self._done:
            self.restart(self.before())
        self.inputs.load(steps)
        measured, self.unmeasured = ["all"] * len(steps), False
        if self.inputs.gaps:
            some = np.asarray(self.inputs.seen[:, : len(steps)].any(axis=(0, 2)))
            some |= self.inputs.gate is not None
            measured = ["some" if each else "none" for each in some.tolist()]
            if "none" in measured:
                self.whitener[...], self.U[...], self.unmeasured = 0.0, 0.0, True
        for step, kind in enumerate(measured):
            if kind not in self._plans:
                self._plans[kind] = self._record(kind)
            self._plans[kind].play(step)
        if self.unmeasured:
            skipped = np.flatnonzero(~some)
            self.filtered[:, :, skipped] = self.predicted[:, :, skipped]
        self._done = len(steps)

    def _record(self, measured: str) -> CallPlan:
        """The step at which "all", "some" or "none" of the outputs are measured."""
        plan = self.inputs.segments.new_plan()
        if measured == "none":
            filtered = self.predicted[:, :, :-1]
        else:
            filtered = self.filtered
            self._record_update(plan, None if measured == "all" else self.inputs.seen)
        if self.inputs.moves:
            self._record_prediction(plan, filtered, self.predicted[:, :, 1:])
        else:
            plan.copy(self.predicted[:, :, 1:], filtered)
        return plan

    def _record_update(self, plan: CallPlan, seen: Array | None) -> None:
        inputs, n, outputs, F, U = self.inputs, self.n, self.outputs, self.F, self.U
        Z, C = self.predicted[:, :, :-1], inputs.terms["C"]
        plan.multiply(outputs, Z, transpose(C))
        plan.multiply(F, C, outputs[:n])
        plan.apply(np.add, F, F, inputs.terms["R"])
        plan.apply(np.subtract, outputs[n], outputs[n], inputs.centred)
        if seen is not None:  # Even a weight of 0 would not silence an infinite prediction.
            plan.call(_clear_unseen, outputs[n], seen)
        plan.whiten(self.whitener, F, seen)
        plan.multiply(U, self.whitener, transpose(outputs))
        if inputs.gate is not None:
            plan.call(partial(_apply_gate, inputs.gate), U, seen, self.nis, self.rejected)
        plan.multiply(self.filtered, transpose(U), U[:, :n])
        plan.apply(np.subtract, self.filtered, Z, self.filtered)

    def _record_prediction(self, plan: CallPlan, filtered: Array, Z: Array) -> None:
        n, m, U, terms = self.n, len(self.U), self.U, self.inputs.terms
        A, P = terms["A"], plan.scratch("P", n, n)
        plan.multiply(Z, filtered, transpose(A))
        if "GS" in terms:
            V, shared = plan.scratch("V", m, n), plan.scratch("shared", m, n)
            told = plan.scratch("told", len(Z), n)
            plan.multiply(V, self.whitener, transpose(terms["GS"]))
            if self.inputs.gate is not None:
                plan.call(_clear, V, self.rejected)
            plan.multiply(told, transpose(U), V)
            plan.apply(np.subtract, Z, Z, told)
        plan.multiply(P, A, Z[:n])
        if "GS" in terms:
            plan.multiply(shared, U[:, :n], transpose(A))
            plan.apply(np.add, shared, shared, V)
            plan.multiply(told[:n], transpose(V), shared)
            plan.apply(np.subtract, P, P, told[:n])
        plan.apply(np.add, P, P, terms["W"])
        plan.symmetrize(Z[:n], P)
        if "drift" in terms:
            plan.apply(np.add, Z[n], Z[n], terms["drift"])


def _apply_gate(gate: Array, U: Array, seen: Array | None, nis: Array, rejected: Mask) -> None:
    np.einsum("il,il->l", U[:, -1], U[:, -1], out=nis)
    np.greater(nis, gate[-1 if seen is None else seen.sum(axis=0).astype(int)], out=rejected)
    _clear(U, rejected)


def _clear_unseen(v: Array, seen: Array) -> None:
    np.copyto(v, 0.0, where=seen == 0)


def _clear(M: Array, where: Mask) -> None:
    if where.any():
        M[..., where] = 0.0


def to_array(belief: Moments) -> Array:
    """Z for each of the beliefs, with the segment first."""
    return np.concatenate([belief.cov, belief.mean[:, None]], axis=1)


def to_belief(Z: Array) -> Moments:
    """The inverse of `to_array`. Extra rows are left out."""
    n = Z.shape[-1]
    return Moments(Z[:, n].copy(), Z[:, :n].copy())


def report(batch: BatchFilter, steps: range, writer: ChunkWriter, guard: Guard) -> Mask:
    """Write the history of the chunk just run. Return which steps are safe, by step and segment.

    The others are written too, and the caller must do them again.
    """
    inputs, n, now = batch.inputs, batch.n, np.s_[..., : len(steps), :]
    chunks = (batch.predicted, batch.filtered, batch.outputs, batch.F, batch.whitener, batch.U)
    Z, filtered, outputs, F, whitener, U = (M[now] for M in chunks)
    terms, blas = {name: M[now] for name, M in inputs.terms.items()}, inputs.segments.blas
    inverse_roots = diagonal(whitener)
    safe, floor = _check_update(Z[:n], filtered[:n], inverse_roots, terms, guard, blas)
    if inputs.moves:
        safe &= _check_prediction(batch.predicted[:, :, 1:][now], floor, terms, guard, blas)

    innovation = np.subtract(0.0 * terms["y"] if inputs.gaps else 0.0, outputs[n])
    nis = np.einsum("i...,i...->...", U[:, n], U[:, n])
    observed: Array | int = len(F)
    if inputs.gaps:
        seen = inputs.seen[now]
        inverse_roots, observed = inverse_roots + (1 - seen), seen.sum(axis=0)
    term = np.log(inverse_roots).sum(axis=0) - 0.5 * (nis + LOG_2PI * observed)
    safe &= np.isfinite(term)
    if inputs.gate is not None:
        nis, rejected = batch.nis[now], batch.rejected[now]
        innovation[:, rejected], term[rejected] = np.nan, 0.0

    writer.store(steps, predicted_mean=Z[n], predicted_cov=Z[:n], filtered_mean=filtered[n])
    writer.store(steps, innovations=innovation, loglik_terms=term, nis=nis)
    if writer.keeps("filtered_cov"):
        # BLAS does not promise that UᵀU comes out exactly symmetric.
        writer.store(steps, filtered_cov=symmetrized(filtered[:n]) if blas else filtered[:n])
    if writer.keeps("innovation_cov"):
        if batch.unmeasured:
            F = (
                multiply(multiply(terms["C"], Z[:n], blas), transpose(terms["C"]), blas)
                + terms["R"]
            )
        writer.store(steps, innovation_cov=symmetrized(F))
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
    """Which updates kept their digits, and the floor that their variances had to reach."""
    variances = diagonal(P)
    size = magnitude(terms["C"], variances, blas)
    size += diagonal(terms["R"])
    # This fails for a subnormal F, and for an infinite size even if the output is missing.
    size *= inverse_roots**2
    lost = size.max(axis=0, initial=1.0) * guard.fraction
    floor = variances * lost
    return (diagonal(filtered) >= floor).all(axis=0) & (lost < 1), floor


def _check_prediction(
    Z: Array, floor: Array, terms: dict[str, Array], guard: Guard, blas: bool
) -> Mask:
    """Which predicted covariances exceed the floor that the transition has carried on."""
    n = len(floor)
    variances, noise = diagonal(Z[:n]), diagonal(terms["W"])
    floor = magnitude(terms["A"], floor, blas)
    noise_suffices = (
        guard.noise_fraction and (floor <= (guard.noise_fraction - guard.fraction) * noise).all()
    )
    safe: Mask = np.asarray(np.isfinite(np.add(variances, Z[n], order="C")).all(axis=0))
    if noise_suffices:
        return safe
    floor += guard.fraction * noise
    if guard.every_direction:
        safe &= is_definite(Z[:n].reshape(n, n, -1), -floor.reshape(n, -1)).reshape(safe.shape)
    else:
        safe &= (variances >= floor).all(axis=0)
    return safe
