"""The recursion of the covariance form, in many lanes at once, a chunk of steps at a time.

The lanes may be series, stretches of one record, or a single one. The belief is one array Z whose
rows are those of P, then the mean, then any extra rows, which move as differences of means do.
Only what the next step needs is done here; `covariance_report` does the rest for a whole chunk.
"""

from functools import partial

import numpy as np

from ltvkf._core.kalman.numpy.call_plan import Tape
from ltvkf._core.kalman.numpy.chunks import Reader
from ltvkf._core.kalman.numpy.segments import Cut
from ltvkf._core.kalman.records import Block, Moments
from ltvkf._core.linalg.batch_last import fill_gaps, from_lanes, to_lanes, transpose
from ltvkf._core.linalg.stacks import Array, Mask


class Inputs:
    """The terms of the chunk in hand."""

    def __init__(self, block: Block, cut: Cut) -> None:
        self.cut = cut
        #: Whether the steps are followed by transitions: all are, or there is only the last.
        self.moves = cut.start < block.moves
        self.gate = block.gate if block.gated else None
        arrays, optional = {"C": block.C, "R": block.R, "y": block.y}, {"shift": block.shift}
        if self.moves:
            arrays |= {"A": block.A, "W": block.W}
            optional |= {"X": block.X, "drift": block.drift}
        arrays |= {name: M for name, M in optional.items() if M.shape[1] > 1 or M.any()}
        self._reader = Reader(cut, arrays, by_columns=("A", "C", "X"))
        self.terms = self._reader.chunks
        #: y less its offsets, and 0 where it is missing.
        self.centred = cut.empty(block.y.shape[2])
        #: Whether anything is missing from the chunk. Only then is `seen` filled, with 0 or 1.
        self.gaps, self.seen = False, cut.empty(block.y.shape[2])

    def load(self, steps: range) -> None:
        """Fetch these steps of each lane."""
        self._reader.load(steps)
        now = np.s_[:, : len(steps)]
        shift = self.terms["shift"][now] if "shift" in self.terms else 0.0
        np.subtract(self.terms["y"][now], shift, out=self.centred[now])
        self.gaps = fill_gaps(self.centred[now], self.seen[now])


class Sweep:
    """A filter in each lane. After `run`, its arrays hold the steps of that chunk."""

    def __init__(self, inputs: Inputs, first: Array) -> None:
        """`first` is Z for each lane, with the lane as its first axis."""
        cut, (_, rows, n), m = inputs.cut, first.shape, len(inputs.centred)
        self.inputs, self.n = inputs, n
        #: Z before each step, and after the last.
        self.predicted = cut.empty(rows, n, spare=1)
        self.filtered = cut.empty(rows, n)
        #: Z Cᵀ, less y in the row of the mean.
        self.outputs = cut.empty(rows, m)
        #: C P Cᵀ + R, with the rows of missing outputs too.
        self.S = cut.empty(m, m)
        #: L⁻¹ for the observed part of S = L Lᵀ, with zeros where an output is missing.
        self.whitener = cut.empty(m, m, by_columns=True)
        #: L⁻¹ times the transpose of `outputs`; zero where the gate rejected y.
        self.U = cut.empty(m, rows)
        #: Only with a gate: eᵀ S⁻¹ e, and whether it was rejected.
        self.nis = np.empty((cut.depth, cut.width))
        self.rejected = np.empty((cut.depth, cut.width), dtype=bool)
        #: Whether some steps had no measurement in any lane, and so have no `outputs` and no `S`.
        self.unmeasured = False
        self._tapes: dict[str, Tape] = {}
        self.restart(first)

    def restart(self, first: Array) -> None:
        """Set Z in each lane."""
        self.predicted[:, :, 0], self._done = to_lanes(first, True), 0

    def before(self, step: int | None = None) -> Array:
        """A view of Z before a step of the chunk, or after its last, with the lane first."""
        return from_lanes(self.predicted[:, :, self._done if step is None else step])

    def run(self, steps: range) -> None:
        """Go through one chunk."""
        if self._done:
            self.restart(self.before())
        self.inputs.load(steps)
        measured, self.unmeasured = ["all"] * len(steps), False
        if self.inputs.gaps:
            some = self.inputs.seen[:, : len(steps)].any(axis=(0, 2)) | (
                self.inputs.gate is not None
            )
            measured = ["some" if each else "none" for each in some.tolist()]
            if "none" in measured:
                self.whitener[...], self.U[...], self.unmeasured = 0.0, 0.0, True
        for step, kind in enumerate(measured):
            if kind not in self._tapes:
                self._tapes[kind] = self._record(kind)
            self._tapes[kind].play(step)
        if self.unmeasured:
            skipped = np.flatnonzero(~some)
            self.filtered[:, :, skipped] = self.predicted[:, :, skipped]
        self._done = len(steps)

    def _record(self, measured: str) -> Tape:
        """The step at which "all", "some" or "none" of the outputs are measured."""
        tape = self.inputs.cut.new_tape()
        if measured == "none":
            filtered = self.predicted[:, :, :-1]
        else:
            filtered = self.filtered
            self._record_update(tape, None if measured == "all" else self.inputs.seen)
        if self.inputs.moves:
            self._record_prediction(tape, filtered, self.predicted[:, :, 1:])
        else:
            tape.copy(self.predicted[:, :, 1:], filtered)
        return tape

    def _record_update(self, tape: Tape, seen: Array | None) -> None:
        inputs, n, outputs, S, U = self.inputs, self.n, self.outputs, self.S, self.U
        Z, C = self.predicted[:, :, :-1], inputs.terms["C"]
        tape.multiply(outputs, Z, transpose(C))
        tape.multiply(S, C, outputs[:n])
        tape.apply(np.add, S, S, inputs.terms["R"])
        tape.apply(np.subtract, outputs[n], outputs[n], inputs.centred)
        if seen is not None:  # Even a weight of 0 would not silence an infinite prediction.
            tape.call(_clear_unseen, outputs[n], seen)
        tape.whiten(self.whitener, S, seen)
        tape.multiply(U, self.whitener, transpose(outputs))
        if inputs.gate is not None:
            tape.call(partial(_apply_gate, inputs.gate), U, seen, self.nis, self.rejected)
        tape.multiply(self.filtered, transpose(U), U[:, :n])
        tape.apply(np.subtract, self.filtered, Z, self.filtered)

    def _record_prediction(self, tape: Tape, filtered: Array, Z: Array) -> None:
        n, m, U, terms = self.n, len(self.U), self.U, self.inputs.terms
        A, P = terms["A"], tape.scratch("P", n, n)
        tape.multiply(Z, filtered, transpose(A))
        if "X" in terms:
            V, shared = tape.scratch("V", m, n), tape.scratch("shared", m, n)
            told = tape.scratch("told", len(Z), n)
            tape.multiply(V, self.whitener, transpose(terms["X"]))
            if self.inputs.gate is not None:
                tape.call(_clear, V, self.rejected)
            tape.multiply(told, transpose(U), V)
            tape.apply(np.subtract, Z, Z, told)
        tape.multiply(P, A, Z[:n])
        if "X" in terms:
            tape.multiply(shared, U[:, :n], transpose(A))
            tape.apply(np.add, shared, shared, V)
            tape.multiply(told[:n], transpose(V), shared)
            tape.apply(np.subtract, P, P, told[:n])
        tape.apply(np.add, P, P, terms["W"])
        tape.symmetrize(Z[:n], P)
        if "drift" in terms:
            tape.apply(np.add, Z[n], Z[n], terms["drift"])


def _apply_gate(gate: Array, U: Array, seen: Array | None, nis: Array, rejected: Mask) -> None:
    np.einsum("il,il->l", U[:, -1], U[:, -1], out=nis)
    np.greater(nis, gate[-1 if seen is None else seen.sum(axis=0).astype(int)], out=rejected)
    _clear(U, rejected)


def _clear_unseen(v: Array, seen: Array) -> None:
    np.copyto(v, 0.0, where=seen == 0)


def _clear(M: Array, lanes: Mask) -> None:
    if lanes.any():
        M[..., lanes] = 0.0


def to_array(belief: Moments) -> Array:
    """Z for each of the beliefs, with the lane first."""
    return np.concatenate([belief.cov, belief.mean[:, None]], axis=1)


def to_belief(Z: Array) -> Moments:
    """The inverse of `to_array`. Extra rows are left out."""
    n = Z.shape[-1]
    return Moments(Z[:, n].copy(), Z[:, :n].copy())
