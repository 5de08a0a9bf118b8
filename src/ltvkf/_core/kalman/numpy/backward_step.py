"""`reference.backward_step` for a batch of segments, a chunk of steps at a time.

The backward information is one array Z whose rows are those of N, then r, then any extra rows,
which are only multiplied by Φ.
"""

import numpy as np

from ltvkf._core.kalman.numpy.call_plan import CallPlan
from ltvkf._core.kalman.numpy.segments import ChunkReader, ChunkWriter, Segments
from ltvkf._core.kalman.records import Block, History
from ltvkf._core.linalg.batch_last import (
    diagonal,
    fill_gaps,
    from_batch,
    magnitude,
    to_batch,
    transpose,
)
from ltvkf._core.linalg.stacks import Array, Mask


class BackwardInputs:
    """The model's terms and the filter's results, for the current chunk."""

    def __init__(self, block: Block, history: History, segments: Segments) -> None:
        """Row k of the history is step k of the block."""
        self.segments, self.history = segments, history
        arrays = {"A": block.A, "C": block.C, "K": history.gain}
        arrays |= {"e": history.innovations, "F": history.innovation_cov}
        if block.GS.shape[1]:
            arrays["GS"] = block.GS
        self._reader = ChunkReader(segments, arrays, by_columns=("GS",))
        self.terms = self._reader.chunks
        #: Whether anything is missing from the chunk. Only then is `seen` filled, with 0 or 1.
        self.gaps, self.seen = False, segments.empty(block.y.shape[2])

    def load(self, steps: range) -> None:
        """Fetch these steps of each segment."""
        self._reader.load(steps)
        self.gaps = fill_gaps(self.terms["e"][:, : len(steps)], self.seen[:, : len(steps)])


class BatchBackwardPass:
    """The backward information in each segment."""

    def __init__(self, inputs: BackwardInputs, extra: int = 0) -> None:
        self._inputs, self._n = inputs, len(inputs.terms["A"])
        #: Z about each step of the chunk, and about the one after it.
        self._Z = inputs.segments.empty(self._n + 1 + extra, self._n, spare=1)
        self._plans: dict[bool, CallPlan] = {}

    def restart(self, Z: Array) -> None:
        """Set Z in each segment, which is its first axis."""
        self._Z[:, :, 0] = to_batch(Z, True)

    def information(self) -> Array:
        """A view of the latest Z, with the segment first."""
        return from_batch(self._Z[:, :, 0])

    def run(self, steps: range) -> None:
        """Go back through one chunk."""
        self._Z[:, :, len(steps)] = self._Z[:, :, 0]
        self._inputs.load(steps)
        if (gaps := self._inputs.gaps) not in self._plans:
            self._plans[gaps] = self._inputs.segments.new_plan()
            self._record(self._plans[gaps], self._inputs.seen if gaps else None)
        for step in reversed(range(len(steps))):
            self._plans[gaps].play(step)

    def _record(self, plan: CallPlan, seen: Array | None) -> None:
        terms, n, Z = self._inputs.terms, self._n, self._Z[:, :, :-1]
        A, C, m = terms["A"], terms["C"], len(terms["C"])
        whitener, white = transpose(plan.scratch("whitener", m, m)), plan.scratch("white", m, n + 1)
        plan.whiten(whitener, terms["F"], seen)
        plan.multiply(white[:, :n], whitener, C)
        plan.multiply(white[:, n:], whitener, terms["e"][:, None])

        Phi, gain = plan.scratch("Phi", n, n), plan.scratch("gain", n, m)
        plan.multiply(gain, A, terms["K"])
        if "GS" in terms:
            V, extra = plan.scratch("V", m, n), plan.scratch("extra", n, m)
            plan.multiply(V, whitener, transpose(terms["GS"]))
            plan.multiply(extra, transpose(V), whitener)
            plan.apply(np.add, gain, gain, extra)
        plan.multiply(Phi, gain, C)
        plan.apply(np.subtract, Phi, A, Phi)

        N, own = plan.scratch("square", n, n), plan.scratch("tall", n + 1, n)
        plan.multiply(Z, self._Z[:, :, 1:], Phi)
        plan.multiply(N, transpose(Phi), Z[:n])
        plan.multiply(own, transpose(white), white[:, :n])
        plan.apply(np.add, Z[:n], N, own[:n])
        plan.apply(np.add, Z[n], Z[n], own[n])


class BatchSmoother(BatchBackwardPass):
    """The same, with the smoothed moments."""

    def __init__(self, inputs: BackwardInputs, writer: ChunkWriter, fraction: float) -> None:
        super().__init__(inputs)
        segments, history, n = inputs.segments, inputs.history, self._n
        arrays = {"x": history.filtered_mean, "P": history.filtered_cov}
        self._reader = ChunkReader(segments, arrays | {"next": history.predicted_cov[:, 1:]})
        self._results, self._Bt = (
            (segments.empty(n), segments.empty(n, n), segments.empty(n, n)),
            segments.empty(n, n),
        )
        self._writer, self._share = writer, fraction

    def smooth(self, steps: range) -> Mask:
        """Run and write one chunk. Return where no variance fell below `fraction` of its terms."""
        self._reader.load(steps)
        self.run(steps)
        now = np.s_[..., : len(steps), :]
        mean, cov, cross = (M[now] for M in self._results)
        self._writer.store(steps, mean=mean, cov=cov, cross_cov=cross)
        later = diagonal(self._Z[: self._n, :, 1:][now])
        terms = magnitude(transpose(self._Bt[now]), later, self._inputs.segments.blas)
        terms += diagonal(self._reader.chunks["P"][now])
        terms *= self._share
        return np.asarray(((diagonal(cov) >= terms) & np.isfinite(mean)).all(axis=0))

    def _record(self, plan: CallPlan, seen: Array | None) -> None:
        n, Bt, (mean, cov, cross) = self._n, self._Bt, self._results
        terms = self._inputs.terms | self._reader.chunks
        square, ZBt = plan.scratch("square", n, n), plan.scratch("tall", n + 1, n)
        plan.multiply(Bt, terms["A"], terms["P"])
        if "GS" in terms:
            plan.multiply(square, terms["GS"], transpose(terms["K"]))
            plan.apply(np.subtract, Bt, Bt, square)
        plan.multiply(ZBt, self._Z[:, :, 1:], Bt)
        plan.apply(np.add, mean, terms["x"], ZBt[n])
        plan.multiply(square, transpose(Bt), ZBt[:n])
        plan.apply(np.subtract, square, terms["P"], square)
        plan.symmetrize(cov, square)
        plan.multiply(square, transpose(ZBt[:n]), terms["next"])
        plan.apply(np.subtract, cross, plan.transposed(Bt, cross), square)
        super()._record(plan, seen)
