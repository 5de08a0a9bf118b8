"""The correction of one block: follow the state, notice when it is lost, and find it again."""

from collections.abc import Iterable
from dataclasses import asdict
from enum import Enum, auto
from typing import Any

import numpy as np

from ltvkf._core.linalg.stacks import Array
from ltvkf.switching._roots import (
    NOISELESS,
    Fits,
    NoiseLevel,
    Roots,
    average_metric,
    distinct,
    find_roots,
    refine,
    resolution,
)
from ltvkf.switching._system import BalancedSystem, SampleBlock, norm

#: Unless the user says so, a misfit above this fraction of the samples is not taken for noise:
#: beyond it, wrong paths fit about as well as the true one.
_PLAUSIBLE_NOISE = 0.05
_SAVED_COUNTERS = ("confirmed", "complete", "has_started", "lost_for", "unsearched_for")


class TrackStatus(Enum):
    """What became of the prediction."""

    FOLLOWED = auto()
    RESTARTED = auto()
    LOST = auto()


class Tracker:
    """The states that fit the samples so far. The first is the estimate."""

    def __init__(
        self, system: BalancedSystem, length: int, guesses: Array, level: NoiseLevel
    ) -> None:
        self.candidates = guesses
        self._system, self._length, self._level = system, length, level
        self._metric = average_metric(system.rows(length))
        #: Whether a block has confirmed the candidates, and whether they are all that fit.
        self._confirmed = self._complete = False
        self._has_started = False
        self._lost_for = self._unsearched_for = 0

    def saved(self) -> dict[str, Any]:
        """What has been learned so far, as plain data in the user's units."""
        return {
            "candidates": self.candidates / self._system.units,
            "level": asdict(self._level),
        } | {name: getattr(self, f"_{name}") for name in _SAVED_COUNTERS}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `saved` returned."""
        self.candidates = saved["candidates"] * self._system.units
        self._level = NoiseLevel(**saved["level"])
        for name in _SAVED_COUNTERS:
            setattr(self, f"_{name}", saved[name])

    def predict(self, drive: Array) -> None:
        """Move on to the next step, by (6)."""
        self.candidates = self._system.predict(self.candidates, drive[None])
        self._level = self._level.grown(self._system.growth)

    def correct(self, block: SampleBlock, longer: Iterable[SampleBlock]) -> TrackStatus:
        """Correct the candidates. `longer` blocks from the same step may settle a tie."""
        # A singular A sends different states to the same one, perhaps to rest at zero.
        self._keep(self.candidates, block)
        at_rest = self._has_started and not (block.size or self._lost_for or self.candidates.any())
        if at_rest:
            return TrackStatus.FOLLOWED
        if not self._confirmed:
            return self._start(block, longer)
        if len(self.candidates) > 1 and not self._complete:
            return self._start(block, ())

        level = self._level
        states, fits = refine(block, self.candidates, self._metric, level.std)
        misfit, spare = _best(fits)
        explained = misfit <= level.largest_misfit(spare, block.floor)
        # A wrong root can drift away so slowly that the learned level follows it. So search
        # once in every block, unless the fit is perfect.
        self._unsearched_for += 1
        if explained and (misfit <= block.floor or self._unsearched_for < self._length):
            return self._follow(states, fits, block)

        self._unsearched_for = 0
        bound = level.largest_tie(misfit, spare, block.floor)
        roots = find_roots(block, self.candidates, level, self._metric, bound)
        if roots.misfit > level.largest_misfit(roots.spare, block.floor):
            # A jump or an outlier spoils one block's worth of steps. What lasts is more noise.
            self._lost_for += 1
            lasting = self._lost_for > 2 * self._length and not level.given
            if not lasting or roots.misfit > _PLAUSIBLE_NOISE * block.size:
                return TrackStatus.LOST
            self._level = level = NoiseLevel()
        if misfit <= level.largest_tie(roots.misfit, roots.spare, block.floor):
            return self._follow(states, fits, block)
        self._adopt(self._settle(roots, block, longer), block)
        return TrackStatus.RESTARTED

    def _follow(self, states: Array, fits: Fits, block: SampleBlock) -> TrackStatus:
        misfit, spare = _best(fits)
        alive = fits.misfits <= self._level.largest_tie(misfit, spare, block.floor)
        self._level = self._level.updated(misfit, spare)
        step = norm(self._metric @ (states[0] - self.candidates[0]))
        jumped = self._lost_for > 0 and step > resolution(self._level.std, block)
        self._keep(states[alive], block)
        self._lost_for = 0
        return TrackStatus.RESTARTED if jumped or not alive[0] else TrackStatus.FOLLOWED

    def _start(self, block: SampleBlock, longer: Iterable[SampleBlock]) -> TrackStatus:
        """Find the state without relying on the candidates, which only break ties."""
        roots = find_roots(block, self.candidates, self._level, self._metric)
        level = self._level
        if not level.given and roots.misfit > level.largest_misfit(roots.spare, block.floor):
            self._level = NoiseLevel()
            roots = find_roots(block, self.candidates, self._level, self._metric)
        was_lost, first = self._lost_for > 0, not self._has_started
        self._has_started = True
        if not self._is_plausible(roots, block, self._level):
            self.candidates, self._confirmed = roots.states[:1], False
            self._lost_for += 1
            return TrackStatus.LOST
        self._adopt(self._settle(roots, block, longer if first or was_lost else ()), block)
        return TrackStatus.RESTARTED if was_lost else TrackStatus.FOLLOWED

    def _settle(self, roots: Roots, block: SampleBlock, longer: Iterable[SampleBlock]) -> Roots:
        """Look further ahead while several states fit, but not past a jump."""
        for extended in longer if len(roots.states) > 1 else ():
            level = self._level.updated(roots.misfit, roots.spare)
            further = find_roots(extended, self.candidates, self._level, self._metric)
            if not self._is_plausible(further, extended, level):
                break
            roots = further
            if len(roots.states) == 1:
                break
        return roots

    def _is_plausible(self, roots: Roots, block: SampleBlock, level: NoiseLevel) -> bool:
        limit = level.largest_misfit(roots.spare, block.floor)
        return roots.misfit <= (limit if level.given else min(limit, _PLAUSIBLE_NOISE * block.size))

    def _adopt(self, roots: Roots, block: SampleBlock) -> None:
        states = roots.states
        self._level = self._level.updated(roots.misfit, roots.spare)
        if roots.complete and not block.size and not self._level.trust:
            self._level = NOISELESS
        if len(self.candidates):
            distances = norm((states - self.candidates[0]) @ self._metric.T)
            states = states[np.argsort(distances, kind="stable")]
        self.candidates, self._complete = states, roots.complete
        self._confirmed = self._level.trust > 0
        self._lost_for = self._unsearched_for = 0

    def _keep(self, states: Array, block: SampleBlock) -> None:
        if len(states) > 1:
            states = states[distinct(states, self._metric, resolution(self._level.std, block))]
        self.candidates = states


def _best(fits: Fits) -> tuple[float, int]:
    best = fits.misfits.argmin()
    return float(fits.misfits[best]), int(fits.spare[best])
