"""The observer, one sample at a time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_array, read_count, read_flag, read_number
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf.errors import InputError, LimitError
from ltvkf.switching._newton import polynomial_newton_step
from ltvkf.switching._roots import MAX_ROOTS, NoiseLevel
from ltvkf.switching._system import (
    BalancedSystem,
    SampleBlock,
    check_input_pair,
    check_range,
    norm,
    read_input_matrix,
    read_state,
    read_system,
)
from ltvkf.switching._tracker import Tracker, TrackStatus

_LONGEST_OBSERVER_BLOCK = 100_000
# The first format was the attributes themselves, and had no number.
_OBSERVER_FORMAT = 2


def default_block(n: int) -> int:
    """Enough samples beyond the 2n − 1 of Assumption 1 to tell the modes apart under noise."""
    return 4 * n + 4


@dataclass(frozen=True, repr=False, eq=False)
class TrackPoint:
    """The estimate of step `k`: one row of a `Track`, where the fields are described."""

    k: int
    state: Array
    mode: int
    residual: float
    misfit: float
    condition: float
    lost: bool
    restarted: bool
    alternatives: Array

    @property
    def ambiguous(self) -> bool:
        """Whether other states fit the samples as well."""
        return len(self.alternatives) > 0

    def __repr__(self) -> str:
        flags = [name for name in ("ambiguous", "lost", "restarted") if getattr(self, name)]
        return (
            f"TrackPoint(k={self.k}, mode={self.mode}, residual={self.residual:.3g}"
            f"{''.join(f', {name}=True' for name in flags)})"
        )


@dataclass(frozen=True)
class _BlockStatus:
    """What the latest block said about the states that are predicted from it."""

    lost: bool
    restarted: bool = False
    misfit: float = np.nan
    condition: float = np.nan


# The name in pickles of the first format.
_Verdict = _BlockStatus


class Observer:
    """`observe`, one sample at a time, in constant memory. The arguments are the same.

    The results are the same too, except where several states fit a block: `observe` then looks
    further ahead, while a stream reports them all until later samples decide.

    Examples
    --------
    >>> observer = Observer(2, [1, 3], block=2, causal=True)
    >>> [observer.step(y).state.round(9).tolist() for y in (3, 2, 4, 24)]
    [[nan], [2.0], [4.0], [8.0]]
    """

    def __init__(
        self,
        A: ArrayLike,
        sensors: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        block: int | None = None,
        B: ArrayLike | None = None,
        noise: float | None = None,
        causal: bool = False,
        safeguards: bool = True,
    ) -> None:
        transition, self._sensors = read_system(A, sensors)
        n = len(transition)
        # A repeated sensor would make every root of (5) a double root.
        self._system = BalancedSystem(transition, np.unique(self._sensors, axis=0))
        self._B = read_input_matrix(B, n)
        self._block = default_block(n) if block is None else read_count("block", block, minimum=n)
        self._causal = read_flag("causal", causal)
        self._safeguards = read_flag("safeguards", safeguards)
        m = len(self._system.sensors)
        if self._block > _LONGEST_OBSERVER_BLOCK:
            raise LimitError(f"block is {self._block}, but the limit is {_LONGEST_OBSERVER_BLOCK}.")
        if x0 is None and m**n > MAX_ROOTS:
            raise LimitError(
                f"With {m} sensors and {n} states there are {m}^{n} starting states to try, but "
                f"the limit is {MAX_ROOTS}. Give a guess x0."
            )
        guesses = np.empty((0, n)) if x0 is None else read_state("x0", x0, n)[None]
        with np.errstate(all="ignore"):
            guesses = guesses * self._system.units
            check_range("x0, or a power of A,", guesses, self._system.rows(self._block))
            self._tracker = Tracker(self._system, self._block, guesses, _read_noise(noise))
        #: The samples and drives from the step of the tracker's candidates onwards.
        self._y, self._drives = np.empty(0), np.empty((0, n))
        self._count = 0
        self._verdict = _BlockStatus(lost=x0 is None)

    @property
    def block(self) -> int:
        """The number of samples that each estimate is fitted to."""
        return self._block

    def step(self, y: float | None, *, u: ArrayLike | None = None) -> TrackPoint | None:
        """Take the sample y[k], NaN or None if missing, and the input u[k] that follows it.

        Returns the estimate of step k if the observer is causal. Otherwise returns that of step
        k − block + 1, or None until there is one.
        """
        sample = read_array("y", y, missing=True)
        if sample.size != 1:
            raise InputError(f"y has shape {sample.shape}, but a step takes one number.")
        check_input_pair(u, self._B)
        inputs = np.empty(0) if self._B is None else read_state("u", u, self._B.shape[1])
        return self._advance(sample.item(), self._drives_of(inputs[None])[0], ())

    def flush(self) -> list[TrackPoint]:
        """The steps that `step` has not yet returned, by prediction. The observer is unchanged."""
        verdict = _BlockStatus(self._verdict.lost)
        points, candidates = [], self._tracker.candidates
        with np.errstate(all="ignore"):
            for i in range(0 if self._causal else len(self._y)):
                candidates = self._system.predict(candidates, self._drives[max(i - 1, 0) : i])
                points.append(self._point(i, candidates, verdict))
        return points

    def _drives_of(self, inputs: Array) -> Array:
        if self._B is None:
            return np.zeros((len(inputs), len(self._system.A)))
        with np.errstate(all="ignore"):
            drives = inputs @ self._B.T * self._system.units
        check_range("B u", drives)
        return drives

    def _advance(self, y: float, drive: Array, longer: Iterable[SampleBlock]) -> TrackPoint | None:
        self._y, self._drives = np.append(self._y, y), np.vstack([self._drives, drive])
        self._count += 1
        full, point = len(self._y) == self._block, None
        with np.errstate(all="ignore"):
            if full:
                self._verdict = self._correct(self._system.block(self._y, self._drives), longer)
            if full or self._causal:
                # The causal form (11) predicts from the start of the block to its end.
                lead = len(self._y) - 1 if self._causal else 0
                candidates = self._system.predict(self._tracker.candidates, self._drives[:lead])
                point = self._point(lead, candidates, self._verdict)
            if full:
                self._tracker.predict(self._drives[0])
                self._y, self._drives = self._y[1:], self._drives[1:]
        return point

    def _correct(self, block: SampleBlock, longer: Iterable[SampleBlock]) -> _BlockStatus:
        tracker, outcome = self._tracker, TrackStatus.FOLLOWED
        if self._safeguards or not len(tracker.candidates):
            outcome = tracker.correct(block, longer)
        else:
            tracker.candidates = polynomial_newton_step(block, tracker.candidates[0])[0][None]
        state = tracker.candidates[0]
        misfit = norm(np.abs(block.errors(state)).min(axis=1))
        return _BlockStatus(
            lost=outcome is TrackStatus.LOST,
            restarted=outcome is TrackStatus.RESTARTED,
            misfit=float(misfit / block.size) if misfit else 0.0,
            condition=polynomial_newton_step(block, state)[1],
        )

    def _point(self, i: int, candidates: Array, verdict: _BlockStatus) -> TrackPoint:
        """The estimate for the i-th of the samples that are held."""
        states = candidates / self._system.units
        state = states[0] if len(states) else np.full(states.shape[1], np.nan)
        errors = self._y[i] - self._sensors @ state
        mode = -1 if np.isnan(errors).any() else int(np.abs(errors).argmin())
        return TrackPoint(
            k=self._count - len(self._y) + i,
            state=frozen(state),
            mode=mode,
            residual=float(errors[mode]),
            misfit=verdict.misfit,
            condition=verdict.condition,
            lost=verdict.lost,
            restarted=verdict.restarted,
            alternatives=frozen(states[1:]),
        )

    def __getstate__(self) -> dict[str, Any]:
        """Plain data in the user's units. The units are powers of two, so nothing is rounded."""
        units = self._system.units
        return {
            "format": _OBSERVER_FORMAT,
            "arguments": {
                "A": self._system.A * (units / units[:, None]),
                "sensors": self._sensors,
                "block": self._block,
                "B": self._B,
                "causal": self._causal,
                "safeguards": self._safeguards,
            },
            "y": self._y,
            "drives": self._drives / units,
            "count": self._count,
            "status": asdict(self._verdict),
            "tracker": self._tracker.saved(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:
            vars(self).update(state)
            return
        if state["format"] != _OBSERVER_FORMAT:
            raise InputError(
                f"This Observer was stored in format {state['format']!r:.20}, by a later version "
                f"of ltvkf. This version reads formats up to {_OBSERVER_FORMAT}."
            )
        # A guess spares the limit on the search. The tracker's own candidates replace it.
        Observer.__init__(self, x0=np.zeros(state["drives"].shape[1]), **state["arguments"])
        self._y, self._drives = state["y"], state["drives"] * self._system.units
        self._count, self._verdict = state["count"], _BlockStatus(**state["status"])
        self._tracker.restore(state["tracker"])

    def __repr__(self) -> str:
        m, n = self._sensors.shape
        return f"Observer(states={n}, sensors={m}, block={self._block}, samples={self._count})"


def _read_noise(noise: object) -> NoiseLevel:
    if noise is None:
        return NoiseLevel()
    std = read_number("noise", noise)
    if std < 0:
        raise InputError(f"noise is {std:g}, but a standard deviation cannot be negative.")
    return NoiseLevel(std, np.inf)
