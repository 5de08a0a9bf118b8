"""The smoother's recursion in many lanes at once, a chunk of steps at a time.

See `covariance_smoother` for the equations. The evidence is one array Z whose rows are those of N,
then r, then any extra rows, which are only multiplied by Φ.
"""

import numpy as np

from ltvkf._core.kalman.numpy.call_plan import Tape
from ltvkf._core.kalman.numpy.chunks import Reader, Writer
from ltvkf._core.kalman.numpy.segments import Cut
from ltvkf._core.kalman.records import Block, History
from ltvkf._core.linalg.batch_last import (
    diagonal,
    fill_gaps,
    from_lanes,
    magnitude,
    to_lanes,
    transpose,
)
from ltvkf._core.linalg.stacks import Array, Mask


class BackwardInputs:
    """The terms of the chunk in hand that the evidence depends on."""

    def __init__(self, block: Block, history: History, cut: Cut) -> None:
        """Row k of the history is step k of the block."""
        self.cut, self.history = cut, history
        arrays = {"A": block.A, "C": block.C, "K": history.gain}
        arrays |= {"e": history.innovations, "S": history.innovation_cov}
        if block.X.shape[1]:
            arrays["X"] = block.X
        self._reader = Reader(cut, arrays, by_columns=("X",))
        self.terms = self._reader.chunks
        #: Whether anything is missing from the chunk. Only then is `seen` filled, with 0 or 1.
        self.gaps, self.seen = False, cut.empty(block.y.shape[2])

    def load(self, steps: range) -> None:
        """Fetch these steps of each lane."""
        self._reader.load(steps)
        self.gaps = fill_gaps(self.terms["e"][:, : len(steps)], self.seen[:, : len(steps)])


class BackwardSweep:
    """The evidence in each lane."""

    def __init__(self, inputs: BackwardInputs, extra: int = 0) -> None:
        self._inputs, self._n = inputs, len(inputs.terms["A"])
        #: Z about each step of the chunk, and about the one after it.
        self._Z = inputs.cut.empty(self._n + 1 + extra, self._n, spare=1)
        self._tapes: dict[bool, Tape] = {}

    def restart(self, Z: Array) -> None:
        """Set Z in each lane, which is its first axis."""
        self._Z[:, :, 0] = to_lanes(Z, True)

    def evidence(self) -> Array:
        """A view of the latest Z, with the lane first."""
        return from_lanes(self._Z[:, :, 0])

    def run(self, steps: range) -> None:
        """Go back through one chunk."""
        self._Z[:, :, len(steps)] = self._Z[:, :, 0]
        self._inputs.load(steps)
        if (gaps := self._inputs.gaps) not in self._tapes:
            self._tapes[gaps] = self._inputs.cut.new_tape()
            self._record(self._tapes[gaps], self._inputs.seen if gaps else None)
        for step in reversed(range(len(steps))):
            self._tapes[gaps].play(step)

    def _record(self, tape: Tape, seen: Array | None) -> None:
        terms, n, Z = self._inputs.terms, self._n, self._Z[:, :, :-1]
        A, C, m = terms["A"], terms["C"], len(terms["C"])
        whitener, white = transpose(tape.scratch("whitener", m, m)), tape.scratch("white", m, n + 1)
        tape.whiten(whitener, terms["S"], seen)
        tape.multiply(white[:, :n], whitener, C)
        tape.multiply(white[:, n:], whitener, terms["e"][:, None])

        Phi, gain = tape.scratch("Phi", n, n), tape.scratch("gain", n, m)
        tape.multiply(gain, A, terms["K"])
        if "X" in terms:
            V, extra = tape.scratch("V", m, n), tape.scratch("extra", n, m)
            tape.multiply(V, whitener, transpose(terms["X"]))
            tape.multiply(extra, transpose(V), whitener)
            tape.apply(np.add, gain, gain, extra)
        tape.multiply(Phi, gain, C)
        tape.apply(np.subtract, Phi, A, Phi)

        N, own = tape.scratch("square", n, n), tape.scratch("tall", n + 1, n)
        tape.multiply(Z, self._Z[:, :, 1:], Phi)
        tape.multiply(N, transpose(Phi), Z[:n])
        tape.multiply(own, transpose(white), white[:, :n])
        tape.apply(np.add, Z[:n], N, own[:n])
        tape.apply(np.add, Z[n], Z[n], own[n])


class SmoothingSweep(BackwardSweep):
    """The same, with the smoothed moments."""

    def __init__(self, inputs: BackwardInputs, writer: Writer, share: float) -> None:
        super().__init__(inputs)
        cut, history, n = inputs.cut, inputs.history, self._n
        arrays = {"x": history.filtered_mean, "P": history.filtered_cov}
        self._reader = Reader(cut, arrays | {"next": history.predicted_cov[:, 1:]})
        self._results, self._Bt = (cut.empty(n), cut.empty(n, n), cut.empty(n, n)), cut.empty(n, n)
        self._writer, self._share = writer, share

    def smooth(self, steps: range) -> Mask:
        """Run and write one chunk. Return where no variance fell below `share` of its terms."""
        self._reader.load(steps)
        self.run(steps)
        now = np.s_[..., : len(steps), :]
        mean, cov, cross = (M[now] for M in self._results)
        self._writer.store(steps, mean=mean, cov=cov, cross_cov=cross)
        later = diagonal(self._Z[: self._n, :, 1:][now])
        terms = magnitude(transpose(self._Bt[now]), later, self._inputs.cut.blas)
        terms += diagonal(self._reader.chunks["P"][now])
        terms *= self._share
        return np.asarray(((diagonal(cov) >= terms) & np.isfinite(mean)).all(axis=0))

    def _record(self, tape: Tape, seen: Array | None) -> None:
        n, Bt, (mean, cov, cross) = self._n, self._Bt, self._results
        terms = self._inputs.terms | self._reader.chunks
        square, ZBt = tape.scratch("square", n, n), tape.scratch("tall", n + 1, n)
        tape.multiply(Bt, terms["A"], terms["P"])
        if "X" in terms:
            tape.multiply(square, terms["X"], transpose(terms["K"]))
            tape.apply(np.subtract, Bt, Bt, square)
        tape.multiply(ZBt, self._Z[:, :, 1:], Bt)
        tape.apply(np.add, mean, terms["x"], ZBt[n])
        tape.multiply(square, transpose(Bt), ZBt[:n])
        tape.apply(np.subtract, square, terms["P"], square)
        tape.symmetrize(cov, square)
        tape.multiply(square, transpose(ZBt[:n]), terms["next"])
        tape.apply(np.subtract, cross, tape.transposed(Bt, cross), square)
        super()._record(tape, seen)
