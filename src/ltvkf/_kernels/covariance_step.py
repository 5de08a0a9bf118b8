"""The recursion of the covariance form, in many lanes at once, a chunk of steps at a time.

The lanes may be series, stretches of one record, or a single one. The belief is one array Z whose
rows are those of P, then the mean, then any extra rows, which move as differences of means do.
Only what the next step needs is done here; `covariance_report` does the rest for a whole chunk.
"""

import numpy as np

from ltvkf._kernels.cutting import Cut, Reader
from ltvkf._kernels.lanes import fill_gaps, from_lanes, to_lanes, transpose
from ltvkf._kernels.layout import Block, Moments
from ltvkf._kernels.linalg import Array, Mask
from ltvkf._kernels.tape import Tape


class Inputs:
    """The terms of the chunk in hand. y has had its offsets taken off, and is 0 where missing."""

    def __init__(self, block: Block, cut: Cut) -> None:
        self.cut = cut
        #: Whether the steps are followed by transitions: all are, or there is only the last.
        self.moves = cut.start < block.moves
        self.gate = block.gate if np.isfinite(block.gate).any() else None
        arrays = {"C": block.C, "R": block.R, "y": block.y}
        if _present(block.shift):
            arrays["shift"] = block.shift
        if self.moves:
            arrays |= {"A": block.A, "W": block.W}
            optional = {"X": block.X, "drift": block.drift}
            arrays |= {name: array for name, array in optional.items() if _present(array)}
        self._reader = Reader(cut, arrays, by_columns=("A", "C", "X"))
        self.terms = dict(self._reader.chunks)
        self._measured = self.terms["y"]
        self.terms |= {name: cut.empty(block.y.shape[2]) for name in ("y", "seen")}
        #: Whether anything is missing from the chunk. Only then is "seen" filled, with 0 or 1.
        self.gaps = False

    def load(self, steps: range) -> None:
        """Fetch these steps of each lane."""
        self._reader.load(steps)
        now, measured = self.at(slice(len(steps))), self._measured[:, : len(steps)]
        np.subtract(measured, now.get("shift", 0.0), out=now["y"])
        self.gaps = fill_gaps(now["y"], now["seen"])

    def at(self, slots: int | slice) -> dict[str, Array]:
        """The terms at one or more steps of the chunk."""
        return {name: chunk[..., slots, :] for name, chunk in self.terms.items()}


def _present(array: Array) -> bool:
    return array.shape[1] > 1 or bool(array.any())


class Sweep:
    """A filter in each lane. After `run`, its arrays hold the steps of that chunk."""

    def __init__(self, inputs: Inputs, first: Array) -> None:
        """`first` is Z for each lane, with the lane as its first axis."""
        cut, (_, rows, n), m = inputs.cut, first.shape, len(inputs.terms["R"])
        self.inputs, self.cut, self.n = inputs, cut, n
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
        #: With a gate: eᵀ S⁻¹ e, and whether it was rejected.
        self.nis, self.rejected = cut.empty(), np.zeros((cut.depth, cut.width), dtype=bool)
        self._tape = Tape(cut.width, cut.blas)
        self._done = 0
        self.restart(first)

    def restart(self, first: Array) -> None:
        """Set Z in each lane."""
        self.predicted[:, :, 0], self._done = to_lanes(first, True), 0

    def before(self, slot: int | None = None) -> Array:
        """A view of Z before a step of the chunk, or after its last, with the lane first."""
        slot = self._done if slot is None else slot
        return from_lanes(self.predicted[:, :, slot])

    def run(self, steps: range) -> None:
        """Go through one chunk."""
        if self._done:
            self.restart(self.before())
        self.inputs.load(steps)
        for slot in range(len(steps)):
            self._tape.play(self._record, slot, self.inputs.gaps)
        self._done = len(steps)

    def _record(self, slot: int, gaps: bool) -> None:
        tape, n, now = self._tape, self.n, self.inputs.at(slot)
        chunks = (self.predicted, self.filtered, self.outputs, self.S, self.whitener, self.U)
        Z, filtered, outputs, S, whitener, U = (M[:, :, slot] for M in chunks)
        tape.multiply(outputs, Z, transpose(now["C"]))
        tape.multiply(S, now["C"], outputs[:n])
        tape.apply(np.add, S, S, now["R"])
        tape.apply(np.subtract, outputs[n], outputs[n], now["y"])
        seen = now["seen"] if gaps else None
        tape.whiten(whitener, S, seen)
        tape.multiply(U, whitener, transpose(outputs))
        if self.inputs.gate is not None:
            gate = self.inputs.gate
            tape.call(_apply_gate, gate, U, seen, self.nis[slot], self.rejected[slot])
        tape.multiply(filtered, transpose(U), U[:, :n])
        tape.apply(np.subtract, filtered, Z, filtered)
        following = self.predicted[:, :, slot + 1]
        if self.inputs.moves:
            self._record_prediction(slot, following, filtered, whitener, U)
        else:
            tape.copy(following, filtered)

    def _record_prediction(
        self, slot: int, Z: Array, filtered: Array, whitener: Array, U: Array
    ) -> None:
        tape, n, m, now = self._tape, self.n, len(U), self.inputs.at(slot)
        A, P = now["A"], tape.scratch("P", n, n)
        tape.multiply(Z, filtered, transpose(A))
        if "X" in now:
            V, shared = tape.scratch("V", m, n), tape.scratch("shared", m, n)
            told = tape.scratch("told", len(Z), n)
            tape.multiply(V, whitener, transpose(now["X"]))
            if self.inputs.gate is not None:
                tape.call(np.copyto, V, 0.0, "same_kind", self.rejected[slot])
            tape.multiply(told, transpose(U), V)
            tape.apply(np.subtract, Z, Z, told)
        tape.multiply(P, A, Z[:n])
        if "X" in now:
            tape.multiply(shared, U[:, :n], transpose(A))
            tape.apply(np.add, shared, shared, V)
            tape.multiply(told[:n], transpose(V), shared)
            tape.apply(np.subtract, P, P, told[:n])
        tape.apply(np.add, P, P, now["W"])
        tape.symmetrize(Z[:n], P)
        if "drift" in now:
            tape.apply(np.add, Z[n], Z[n], now["drift"])


def _apply_gate(gate: Array, U: Array, seen: Array | None, nis: Array, rejected: Mask) -> None:
    np.einsum("il,il->l", U[:, -1], U[:, -1], out=nis)
    np.greater(nis, gate[-1 if seen is None else seen.sum(axis=0).astype(int)], out=rejected)
    np.copyto(U, 0.0, where=rejected)


def to_array(belief: Moments) -> Array:
    """Z for each of the beliefs, with the lane first."""
    return np.concatenate([belief.cov, belief.mean[:, None]], axis=1)


def to_belief(Z: Array) -> Moments:
    """The inverse of `to_array`. Extra rows are left out."""
    n = Z.shape[-1]
    return Moments(Z[:, n].copy(), Z[:, :n].copy())
