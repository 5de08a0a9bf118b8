"""Which windows have a Gramian that is proved positive definite, and the shortest length that does.

A Gramian only grows with its window, so a start that passes at one length passes at every longer
one. That matters for unstable plants, whose long Gramians lose their small directions to rounding.
Where even the first Gramian of full rank has lost them, as after a long gap, a start inherits the
proof of the next one, provided that the step between them is invertible.
"""

import numpy as np

from ltvkf._core.bounds.definite import proved_inverse_root
from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.bounds.gramians import GramianEnclosure, compose_enclosures
from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal, spectral_radius
from ltvkf._core.scan.scans import prefix_scan, product, sliding_scan, take
from ltvkf.stability._record import check_size

# Matrix entries spent in each round on following a sample of starts through every length.
_SAMPLE_ENTRIES = 1 << 17
# The longest of the lengths 1, 2, 4, … that are tried for a sharper proof.
_LONGEST_DOUBLING = 512
# Matrix entries in the longest window that a repeating model is given to clear rounding.
_HORIZON_ENTRIES = 1 << 18
# A step counts as invertible if its inverse is known to this relative accuracy. An inherited proof
# is weakened by ten times as much, which stays negligible over thousands of steps.
_INVERSE_RTOL = 1e-7


class WindowSearch:
    """The windows over a stack of steps. If those are one period, the windows wrap around."""

    def __init__(self, steps: GramianEnclosure, repeats: bool) -> None:
        self.steps, self.repeats = steps, repeats
        self.length: int = len(steps.F)
        self.n: int = steps.F.shape[-1]
        #: For each start, the best proof so far: X with the Gramian above (Xᵀ X)⁻¹, and tr Xᵀ X.
        self.roots = np.full(steps.F.shape, np.nan)
        self.traces = np.full(self.length, np.inf)
        #: For each start, the shortest length that is proved.
        self.lengths = np.full(self.length, np.inf)
        #: A start that fails at every length tried, once one is found.
        self.witness: int | None = None
        self._latest: tuple[int, GramianEnclosure] | None = None

    def starts(self, window: int) -> int:
        """How many windows of this length there are."""
        return self.length if self.repeats else self.length - window + 1

    def passed(self, window: int) -> Mask:
        """Which of the windows of this length are proved so far."""
        passed: Mask = np.isfinite(self.lengths[: self.starts(window)])
        return passed

    def slide(self, window: int) -> GramianEnclosure:
        """Every window of this length, with its proof noted."""
        if self._latest is None or self._latest[0] != window:
            windows = sliding_scan(self._unrolled(window), window, compose_enclosures)
            self._note_all(windows, window)
            self._latest = window, windows
        return self._latest[1]

    def try_doublings(self, window: int) -> None:
        """Note the proofs at lengths 1, 2, 4, … below `window`."""
        top = min(window, _LONGEST_DOUBLING)
        windows, length = self._unrolled(top), 1
        self._note_all(windows, length)
        while 2 * length < top:
            early, late = take(windows, np.s_[:-length]), take(windows, np.s_[length:])
            windows, length = compose_enclosures(early, late), 2 * length
            self._note_all(windows, length)

    def shortest(self, low: int, high: int) -> int | None:
        """The shortest length from `low` to `high` at which every window passes, if any does.

        A sample of the unproved starts is grown one step at a time, to a depth that rises as
        needed. The lengths that the sample needed are then tried on all starts at once.
        """
        window, depth, first_round = low, min(2 * self.n, high), True
        while len(unproved := np.flatnonzero(~self.passed(window))):
            count = min(len(unproved), max(2, _SAMPLE_ENTRIES // (depth * self.n**2)))
            sample = unproved[np.linspace(0, len(unproved) - 1, count).astype(np.intp)]
            needed = self._needed(sample, depth)
            found = needed[needed <= depth]
            window = max(window, int(found.max(initial=0)))
            if len(found) < count and depth == high:
                window = max(window, self._inherit(high))
                failed = sample[(needed > depth) & np.isinf(self.lengths[sample])]
                if len(failed):
                    self.witness = int(failed[0])
                    return None
                continue
            if len(found) < count:
                depth = min(4 * depth, high)
            if len(unproved) > 4 * count and 2 * len(found) >= count:
                self.slide(int(found.max() if first_round else np.median(found)))
                first_round = False
        return window

    def horizon(self) -> int:
        """How far to search a model that repeats.

        By Cayley–Hamilton, n periods give the Gramian its full rank. But where the model is sampled
        fast, or has modes close together, only a longer window lifts it clear of rounding.
        """
        enough, length = self.n * self.length, self.length
        if 2 * length * self.n**2 > _HORIZON_ENTRIES:
            return enough
        whole = product(self.steps, compose_enclosures)
        while length * self.n**2 <= _HORIZON_ENTRIES and np.isfinite(whole.error).all():
            if np.isfinite(proved_inverse_root(whole.gramian, whole.error)).all():
                # A window from any other start holds this one, if it is a period longer.
                return max(enough, length + self.length - 1)
            whole, length = compose_enclosures(whole, whole), 2 * length
        return enough

    def blind_direction(self, start: int, window: int) -> Array:
        """A direction that the Gramian from `start` lacks.

        It is read at the shortest length that has the highest rank, where rounding is least.
        """
        grown = take(self._grow(np.array([start]), window), np.s_[:, 0])
        lengths = np.unique(np.geomspace(1, window, 200).round().astype(np.intp))
        gramians, errors = grown.gramian[lengths - 1], grown.error[lengths - 1]
        scale = np.sqrt(diagonal(errors))
        scale = np.where(scale > 0, scale, 1.0)
        scaled = gramians / scale[:, :, None] / scale[:, None, :]
        scaled[~np.isfinite(scaled).all(axis=(1, 2))] = 0.0
        values, vectors = np.linalg.eigh(scaled)
        best = int((values > self.n).sum(axis=1).argmax())
        direction: Array = vectors[best, :, 0] / np.nan_to_num(scale[best], posinf=1.0)
        return direction

    def _inherit(self, high: int) -> int:
        """Carry proofs back through invertible steps; return the longest length that this used."""
        if not self.passed(1).any():
            return 1
        self.try_doublings(longest := min(4 * self.n, high))
        earlier = np.flatnonzero(~self.passed(1))
        while len(earlier):
            later = (earlier + 1) % self.length
            able = np.isinf(self.lengths[earlier]) & (self.lengths[later] < high)
            able &= self.repeats | (later > earlier)
            earlier, later = earlier[able], later[able]
            inverses = _proved_inverses(self.steps.F[earlier], self.steps.F_error[earlier])
            # The Gramian from k is at least Aᵀ O A, with O that from k + 1.
            roots = (1 + 10 * _INVERSE_RTOL) * self.roots[later] @ inverses.mT
            self._note(earlier, roots, self.lengths[later] + 1)
            earlier = earlier[np.isfinite(self.lengths[earlier])]
            longest = int(self.lengths[earlier].max(initial=longest))
            earlier = (earlier - 1) % self.length
        return longest

    def _unrolled(self, window: int) -> GramianEnclosure:
        if not self.repeats:
            return self.steps
        check_size(self.length + window - 1, self.n)
        return take(self.steps, np.arange(self.length + window - 1) % self.length)

    def _grow(self, starts: Indices, depth: int) -> GramianEnclosure:
        """Row i holds the windows of length i + 1 from these starts."""
        rows = np.arange(depth)[:, None] + starts
        return prefix_scan(take(self.steps, rows % self.length), compose_enclosures)

    def _needed(self, starts: Indices, depth: int) -> Indices:
        """The first length at which each start passes or runs off the record; else `depth` + 1."""
        grown = self._grow(starts, depth)
        roots = proved_inverse_root(grown.gramian, grown.error)
        lengths = np.arange(1, depth + 1)[:, None]
        fits = self.repeats | (starts + lengths <= self.length)
        passes = np.isfinite(square_sum(roots)) & fits
        settled = passes | ~fits
        first = settled.argmax(axis=0)
        proved = np.flatnonzero(passes.any(axis=0))
        self._note(starts[proved], roots[first[proved], proved], first[proved] + 1.0)
        return np.where(settled.any(axis=0), first + 1, depth + 1)

    def _note_all(self, windows: GramianEnclosure, length: int) -> None:
        roots = proved_inverse_root(windows.gramian[: self.length], windows.error[: self.length])
        self._note(np.arange(len(roots)), roots, length)

    def _note(self, starts: Indices, roots: Array, length: Array | int) -> None:
        traces = square_sum(roots)
        self.lengths[starts] = np.minimum(
            self.lengths[starts], np.where(np.isfinite(traces), length, np.inf)
        )
        better = traces < self.traces[starts]
        self.traces[starts[better]] = traces[better]
        self.roots[starts[better]] = roots[better]


def _proved_inverses(F: Array, error: Array) -> Array:
    """The inverses; NaN for each matrix that is close to singular, given its error."""
    identity = np.eye(F.shape[-1])
    regular = np.isfinite(np.linalg.slogdet(F)[1])[:, None, None]
    inverses = np.linalg.inv(np.where(regular, F, identity))
    residual = np.abs(identity - inverses @ F) + np.abs(inverses) @ error
    # The spectral radius is the norm in the best units.
    return np.where((spectral_radius(residual) < _INVERSE_RTOL)[:, None, None], inverses, np.nan)
