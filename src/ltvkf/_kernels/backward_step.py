"""The smoother's recursion in many lanes at once, a chunk of steps at a time.

See `covariance_smoother` for the equations. The evidence is one array Z whose rows are those of N,
then r, then any extra rows, which are only multiplied by Φ.
"""

import numpy as np

from ltvkf._kernels.cutting import Cut, Reader, Writer
from ltvkf._kernels.lanes import diagonal, fill_gaps, from_lanes, magnitude, to_lanes, transpose
from ltvkf._kernels.layout import Block, History
from ltvkf._kernels.linalg import Array, Mask
from ltvkf._kernels.tape import Tape


class Maps:
    """What each step of the chunk in hand does to the evidence."""

    def __init__(self, block: Block, history: History, cut: Cut) -> None:
        self.cut, self._history = cut, history
        (m, n), arrays = block.C.shape[2:], {"A": block.A, "C": block.C, "K": history.gain}
        arrays |= {"e": history.innovations, "S": history.innovation_cov}
        if block.X.shape[1]:
            arrays["X"] = block.X
        self._reader = Reader(cut, arrays, by_columns=("X",))
        self.terms = self._reader.chunks | {"seen": cut.empty(m)}
        self.terms["whitener"] = cut.empty(m, m, by_columns=True)
        self.gaps, self._sizes = False, (m, n)

    def load(self, steps: range) -> None:
        """Fetch these steps of each lane."""
        self._reader.load(steps)
        self.gaps = fill_gaps(*(self.terms[name][:, : len(steps)] for name in ("e", "seen")))

    def spread_at_ends(self) -> Array:
        """The standard deviations of the prediction after each lane; inf for those that are 0."""
        ends = self.cut.over_time(self._history.predicted_cov[:, 1:])[:, :, -1]
        spread = np.sqrt(ends.diagonal().reshape(self.cut.width, -1))
        return np.where(spread > 0, spread, np.inf)

    def record(self, tape: Tape, slot: int) -> tuple[Array, Array]:
        """Φ, and L⁻¹ [C | e] with S = L Lᵀ, at one step."""
        (m, n), now = self._sizes, {name: M[..., slot, :] for name, M in self.terms.items()}
        A, C, whitener = now["A"], now["C"], now["whitener"]
        Phi, AK, white = (
            tape.scratch("Phi", n, n),
            tape.scratch("AK", n, m),
            tape.scratch("white", m, n + 1),
        )
        tape.whiten(whitener, now["S"], now["seen"] if self.gaps else None)
        tape.multiply(white[:, :n], whitener, C)
        tape.multiply(white[:, n:], whitener, now["e"][:, None])
        tape.multiply(AK, A, now["K"])
        if "X" in now:
            V, extra = tape.scratch("V", m, n), tape.scratch("extra", n, m)
            tape.multiply(V, whitener, transpose(now["X"]))
            tape.multiply(extra, transpose(V), whitener)
            tape.apply(np.add, AK, AK, extra)
        tape.multiply(Phi, AK, C)
        tape.apply(np.subtract, Phi, A, Phi)
        return Phi, white


class BackwardSweep:
    """The evidence in each lane and, given the filter's history, the smoothed moments."""

    def __init__(self, maps: Maps, history: History | None = None, extra: int = 0) -> None:
        self._maps, self._tape = maps, Tape(maps.cut.width, maps.cut.blas)
        cut, n = maps.cut, len(maps.terms["A"])
        #: Z about each step of the chunk, and about the one after it.
        self._Z = cut.empty(n + 1 + extra, n, spare=1)
        self._reader = None
        if history is not None:
            arrays = {"x": history.filtered_mean, "P": history.filtered_cov}
            self._reader = Reader(cut, arrays | {"next": history.predicted_cov[:, 1:]})
            self._Bt, self._mean = cut.empty(n, n), cut.empty(n)
            self._cov, self._cross = cut.empty(n, n), cut.empty(n, n)

    def restart(self, Z: Array) -> None:
        """Set Z in each lane, which is its first axis."""
        self._Z[:, :, 0] = to_lanes(Z, True)

    def evidence(self) -> Array:
        """A view of the latest Z, with the lane first."""
        return from_lanes(self._Z[:, :, 0])

    def run(self, steps: range) -> None:
        """Go back through one chunk."""
        self._Z[:, :, len(steps)] = self._Z[:, :, 0]
        self._maps.load(steps)
        if self._reader:
            self._reader.load(steps)
        for slot in reversed(range(len(steps))):
            self._tape.play(self._record, slot, self._maps.gaps)

    def report(self, steps: range, writer: Writer, share: float) -> Mask:
        """Write the chunk just run. Return where no variance fell below `share` of its terms."""
        assert self._reader
        count, n = len(steps), len(self._mean)
        chunks = (self._mean, self._cov, self._cross, self._Bt, self._reader.chunks["P"])
        mean, cov, cross, Bt, P = (M[..., :count, :] for M in chunks)
        writer.store(steps, (mean, cov, cross))
        terms = magnitude(transpose(Bt), diagonal(self._Z[:n, :, 1 : count + 1]), self._tape.blas)
        terms += diagonal(P)
        terms *= share
        return np.asarray(((diagonal(cov) >= terms) & np.isfinite(mean)).all(axis=0))

    def _record(self, slot: int, gaps: bool) -> None:
        tape, later, Z = self._tape, self._Z[:, :, slot + 1], self._Z[:, :, slot]
        if self._reader:
            self._record_moments(slot, self._reader, later)
        Phi, white = self._maps.record(tape, slot)
        n = len(Phi)
        N, own = tape.scratch("square", n, n), tape.scratch("tall", n + 1, n)
        tape.multiply(Z, later, Phi)
        tape.multiply(N, transpose(Phi), Z[:n])
        tape.multiply(own, transpose(white), white[:, :n])
        tape.apply(np.add, Z[:n], N, own[:n])
        tape.apply(np.add, Z[n], Z[n], own[n])

    def _record_moments(self, slot: int, reader: Reader, later: Array) -> None:
        tape, n = self._tape, len(self._mean)
        now = {name: M[..., slot, :] for name, M in (self._maps.terms | reader.chunks).items()}
        Bt, mean, cov, cross = (
            M[..., slot, :] for M in (self._Bt, self._mean, self._cov, self._cross)
        )
        square, ZBt = tape.scratch("square", n, n), tape.scratch("tall", n + 1, n)
        tape.multiply(Bt, now["A"], now["P"])
        if "X" in now:
            tape.multiply(square, now["X"], transpose(now["K"]))
            tape.apply(np.subtract, Bt, Bt, square)
        tape.multiply(ZBt, later, Bt)
        tape.apply(np.add, mean, now["x"], ZBt[n])
        tape.multiply(square, transpose(Bt), ZBt[:n])
        tape.apply(np.subtract, square, now["P"], square)
        tape.symmetrize(cov, square)
        tape.multiply(square, transpose(ZBt[:n]), now["next"])
        tape.apply(np.subtract, cross, tape.transposed(Bt, cross), square)
