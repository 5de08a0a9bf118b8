"""Alarms for when a running filter leaves its assumptions.

    the filter's events → `_steps` → `_screens`, for single steps → `_checks` → alarms

This file only passes steps along and keeps the alarms. `_checks` says how to add a check.
"""

import collections
import itertools
import math
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any, Self

import numpy as np

from ltvkf._core.inputs.arrays import read_choice, read_count, read_number
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.run.innovations import plain
from ltvkf._core.stream.state import (
    Event,
    PlannedEvent,
    add_listener,
    awaits_measurement,
    remove_listener,
    settings_of,
)
from ltvkf._core.system.limits import check_memory
from ltvkf.errors import InputError
from ltvkf.filtering import KalmanFilter
from ltvkf.lyapunov._checks import CHECKS, Alarm, Kind, MonitorCheck, MonitorOptions
from ltvkf.lyapunov._screens import SCREENS, Screen
from ltvkf.lyapunov._steps import Gatherer, WatchedSteps, single, stacked

# The most arrays of one window's n × n matrices that the checks hold at a time.
_CHECK_ARRAYS = 48
# Without a callback, the steps that a screen cannot settle are checked this many at a time.
_UNSETTLED_STEPS = 64


class Monitor:
    """Watches a `KalmanFilter` from now on, in constant memory, and changes none of its results.

    A step is judged when the filter moves on from it. An alarm is raised when a check begins to
    fail, and not again until that check has passed in between. The checks are:

    - "silence": an output has been missing or rejected for a whole window.
    - "observability": no stretch within the window determines the state.
    - "ceiling" and "floor": an eigenvalue of the predicted covariance is past the given limit.
    - "contraction": over the window, √V shrank more slowly than `rate`.
    - "nis": the window's innovations are too large or too small for the model.

    Parameters
    ----------
    kf : KalmanFilter
    window : int, optional
        The number of steps that each check looks back on. By default 50, or 4n if that is more.
    false_alarm : float
        The probability that the NIS check is failing at any one step, if the model is right.
        Only that check depends on the measured values.
    ceiling, floor : float, optional
        Limits such as a certificate's. They apply once a window has passed.
    rate : float
        The largest acceptable factor per step on √V.
    ignore : iterable of str
        Checks to leave out, such as "observability" for a model that is only detectable.
    on_alarm : callable, optional
        Called with each `Alarm`. If it raises, the filter's call does too, after it has moved on.
    keep : int
        How many of the latest alarms `alarms` holds.

    Examples
    --------
    >>> from ltvkf import Model
    >>> kf = KalmanFilter(Model(A=1, C=[[1], [1]], Q=1, R=1), x0=0, P0=1)
    >>> monitor = Monitor(kf, window=3, on_alarm=print)
    >>> for y in (1.0, -1.0, 0.5):
    ...     _ = kf.step([y, None])
    Step 2: output 1 has been missing or rejected for 3 steps.
    """

    def __init__(
        self,
        kf: KalmanFilter,
        *,
        window: int | None = None,
        false_alarm: float = 1e-6,
        ceiling: float | None = None,
        floor: float | None = None,
        rate: float = 0.999999,
        ignore: Iterable[Kind] = (),
        on_alarm: Callable[[Alarm], object] | None = None,
        keep: int = 1000,
    ) -> None:
        if not isinstance(kf, KalmanFilter):
            raise InputError(f"kf must be a KalmanFilter, but is a {type(kf).__name__}.")
        if on_alarm is not None and not callable(on_alarm):
            raise InputError(f"on_alarm must be a function of an Alarm, but is {on_alarm!r:.60}.")
        n, self._series = kf.model.n_states, settings_of(kf).series
        window = max(50, 4 * n) if window is None else read_count("window", window)
        check_memory(_CHECK_ARRAYS * window * (self._series or 1) * n * n, "Take a shorter window.")
        highest, lowest = _read_limits(ceiling, floor)
        self._options = MonitorOptions(
            states=n,
            # A step that has been measured in part is not watched.
            first=kf.k + (not awaits_measurement(kf)),
            window=window,
            false_alarm=read_number("false_alarm", false_alarm, 0.0, 0.5),
            rate=read_number("rate", rate, 0.0, math.nextafter(1.0, 2.0)),
            ceiling=highest,
            floor=lowest,
        )
        names = ignore if isinstance(ignore, Iterable) and not isinstance(ignore, str) else [ignore]
        ignored = {read_choice("ignore", name, tuple(CHECKS)) for name in names}
        wanted = (kind for kind, check in CHECKS.items() if check.is_wanted(self._options))
        self._kinds = [kind for kind in wanted if kind not in ignored]
        self._checks: dict[Kind, MonitorCheck] = {}
        #: The step that comes next, if none goes unseen.
        self._expected: int | None = None
        self._alarms: collections.deque[Alarm] = collections.deque(maxlen=read_count("keep", keep))
        self._counts = dict.fromkeys(self._kinds, 0)
        #: Each check's verdicts and values at the latest step that it has judged.
        self._failing: dict[Kind, Mask] = {}
        self._readings: dict[Kind, Array] = {}
        #: By kind, series and output.
        self._active: dict[tuple[Kind, int | None, int | None], Alarm] = {}
        self._gatherer = Gatherer(n, kf.model.n_outputs, settings_of(kf).gate)
        self._kf, self._on_alarm, self._steps = kf, on_alarm, 0

        # Single steps of one series go to the screens, and reach a check only when they must.
        self._screens: dict[Kind, Screen] | None = None
        self._recent: collections.deque[WatchedSteps] = collections.deque(
            maxlen=window + _UNSETTLED_STEPS
        )
        #: The step that each check takes next, and the first that its screen could not settle.
        self._next: dict[Kind, int] = {}
        self._unsettled: dict[Kind, int] = {}
        #: `_failing` in plain numbers, or None while the check has unsettled steps.
        self._verdicts: dict[Kind, Any] = dict.fromkeys(self._kinds, False)
        add_listener(kf, self._listen)

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """The latest alarms, oldest first."""
        self._catch_up(self._unsettled)
        return tuple(self._alarms)

    @property
    def active(self) -> tuple[Alarm, ...]:
        """The alarms whose checks are still failing."""
        self._catch_up(self._unsettled)
        return tuple(self._active.values())

    @property
    def counts(self) -> dict[Kind, int]:
        """How many alarms each check has raised in all."""
        self._catch_up(self._unsettled)
        return dict(self._counts)

    @property
    def readings(self) -> dict[Kind, Any]:
        """Each check's value at the last step, with a first axis of series if there are many.

        "silence" is in steps, for each output. "observability" is the number of steps since the
        start of the latest stretch that was seen to determine the state. "nis" is per degree of
        freedom. A value that needs more steps, or a finite covariance, is NaN.
        """
        self._catch_up(self._checks)
        which = np.s_[:] if self._series else 0
        return {kind: plain(self._readings[kind].copy()[which]) for kind in self._checks}

    def detach(self) -> None:
        """Stop watching, which gives the filter its speed back. A `with` block ends with this."""
        remove_listener(self._kf, self._listen)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.detach()

    def __repr__(self) -> str:
        failing = sorted({alarm.kind for alarm in self.active})
        return (
            f"Monitor(steps={self._steps}, alarms={sum(self._counts.values())}, active={failing})"
        )

    def _listen(self, event: Event | PlannedEvent) -> None:
        raised = self._screen(event) if isinstance(event, PlannedEvent) else self._check(event)
        # Last, so that the monitor is up to date whatever the callback does.
        if self._on_alarm is not None:
            for alarm in raised:
                self._on_alarm(alarm)

    @np.errstate(all="ignore")
    def _check(self, event: Event) -> list[Alarm]:
        """Give an event's steps to every check."""
        raised: list[Alarm] = []
        for steps in self._gatherer.take(event):
            length = len(steps.A)
            if steps.first < self._options.first and length == 1:
                continue
            self._catch_up(self._checks)
            self._begin(steps.first, length)
            found = self._record(self._judge(kind, steps) for kind in self._checks)
            raised += found if self._on_alarm else []
            if not self._series:
                rows = range(max(0, length - self._options.window), length)
                self._recent.extend(single(steps, row) for row in rows)
                while len(self._recent) > self._options.window:
                    self._recent.popleft()
                self._screens = None
        return raised

    @np.errstate(all="ignore")
    def _screen(self, event: PlannedEvent) -> list[Alarm]:
        """Give a single step to the screens."""
        step = self._gatherer.take_quick(event)
        if step is None or step.first < self._options.first:
            return []
        self._begin(step.first, 1)
        if self._screens is None:
            self._screens = self._new_screens()
        self._recent.append(step)
        verdicts, unsettled = self._verdicts, self._unsettled
        for kind, screen in self._screens.items():
            if not screen.unchanged(step, verdicts[kind]):
                unsettled.setdefault(kind, step.first)
                verdicts[kind] = None
        if unsettled and (
            self._on_alarm or step.first + 1 - min(unsettled.values()) >= _UNSETTLED_STEPS
        ):
            return self._catch_up(unsettled)
        return []

    def _begin(self, first: int, count: int) -> None:
        """Count new steps, and start the checks afresh if these do not follow the last."""
        # Steps go unseen if a callback raises. No window may reach across such a gap.
        if first != self._expected:
            self._catch_up(self._unsettled)
            self._checks = {kind: CHECKS[kind](self._options) for kind in self._kinds}
            self._next, self._screens = dict.fromkeys(self._checks, first), None
            self._recent.clear()
        self._expected = first + count
        self._steps += count

    def _new_screens(self) -> dict[Kind, Screen]:
        """Screens that have seen the last window, all of which the checks have judged."""
        screens = {kind: SCREENS.get(kind, Screen)(self._options) for kind in self._kinds}
        steps = list(self._recent)[-self._options.window :]
        for kind, screen in screens.items() if steps else ():
            for step in steps:
                screen.unchanged(step, None)
            screen.note(steps[-1].first, self._readings[kind][0])
        return screens

    def _catch_up(self, kinds: Container[Kind]) -> list[Alarm]:
        """Bring these checks to the latest step, and return the alarms that they raise."""
        if not kinds or not self._recent:
            return []
        last = self._recent[-1].first
        behind = [kind for kind in self._checks if kind in kinds and self._next[kind] <= last]
        with np.errstate(all="ignore"):
            return self._record(self._judge_recent(kind, last) for kind in behind)

    def _judge_recent(self, kind: Kind, last: int) -> Iterator[Alarm]:
        # A check looks back one window at most, so the settled steps before that are passed over.
        wanted = self._unsettled.get(kind, last)
        start = max(self._next[kind], wanted - self._options.window * CHECKS[kind].looks_back)
        steps = stacked(list(self._recent)[start - last - 1 :])
        yield from self._judge(kind, steps, settled=wanted - start)
        self._unsettled.pop(kind, None)
        if self._screens is not None:
            self._screens[kind].note(last, self._readings[kind][0])

    def _record(self, by_check: Iterable[Iterable[Alarm]]) -> list[Alarm]:
        found = sorted(itertools.chain.from_iterable(by_check), key=lambda alarm: alarm.step)
        self._alarms.extend(found)
        return found

    def _judge(self, kind: Kind, steps: WatchedSteps, settled: int = 0) -> Iterator[Alarm]:
        """The alarms of these steps, of which the first `settled` only fill the check's window."""
        reading = self._checks[kind].read(steps)
        failing = reading.failing
        before = self._failing.get(kind, np.zeros_like(failing[:1]))
        failing[:settled] = before
        changed = failing != np.concatenate([before, failing[:-1]])
        self._failing[kind], self._readings[kind] = failing[-1:].copy(), reading.value[-1].copy()
        self._next[kind], self._verdicts[kind] = steps.first + len(failing), failing[-1, 0].tolist()
        for row, series, *output in np.argwhere(changed).tolist():
            at = (row, series, *output)
            where = (series if self._series else None, output[0] if output else None)
            if not failing[at]:
                del self._active[kind, *where]
                continue
            limit = float(np.broadcast_to(reading.limit, failing.shape)[at])
            alarm = Alarm(steps.first + row, kind, float(reading.value[at]), limit, *where)
            self._active[kind, *where] = alarm
            self._counts[kind] += 1
            yield alarm


def _read_limits(ceiling: Any, floor: Any) -> tuple[float, float]:
    """inf and 0 stand for no limit. They are what a certificate that claims nothing has."""
    highest, lowest = np.inf, 0.0
    if ceiling is not None and not np.array_equal(ceiling, highest):
        highest = read_number("ceiling", ceiling, 0.0)
    if floor is not None and not np.array_equal(floor, lowest):
        lowest = read_number("floor", floor, 0.0, highest)
    return highest, lowest
