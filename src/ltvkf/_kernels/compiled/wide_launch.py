"""Sharing a job out among the lanes of the `wide` kernels.

They do as much as passes their checks, and leave the rest to the ordinary kernels. One series is
cut in time, as in `launch`: each part starts early, from a wrong state that it should forget.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ltvkf._kernels.beliefs import agree, means_agree
from ltvkf._kernels.compiled import wide
from ltvkf._kernels.compiled.launch import TOLERANCE, Pair, as_moments, copy_pair, sizes_for
from ltvkf._kernels.compiled.pack import WIDTH
from ltvkf._kernels.compiled.wide import Lanes
from ltvkf._kernels.layout import Block, Guard, History, Smoothed, over_steps
from ltvkf._kernels.linalg import Array, diagonal, frozen
from ltvkf._kernels.threads import run_all, split

# Larger models fill the registers by themselves, and take long to compile in this way.
_MOST_STATES, _MOST_OUTPUTS = 6, 4
_FIRST_PROBE = 96
_SHORTEST_PART = 4 * _FIRST_PROBE

#: (lanes, state, whether to keep the results) ↦ the lanes that failed, as bits.
Kernel: TypeAlias = Callable[[Lanes, Pair, bool], int]


class _Pass(NamedTuple):
    """A kernel over `steps` steps, which run from `origin` in the direction ±1."""

    kernel: Kernel
    origin: int
    steps: int
    direction: int

    def lanes(self, after: int, apart: int, count: int, vital: int = 1) -> Lanes:
        """Lanes of `count` steps in series 0, of which the first sets out `after` steps in."""
        first = self.origin + after if self.direction > 0 else self.origin - after - count
        return Lanes(0, first, 0, self.direction * apart, count, vital, 1)


def suits(name: str, block: Block, steps: int, seconds: float) -> bool:
    """Whether the wide kernel of that name can do such a job, and is worth compiling for it."""
    series, (m, n) = len(block.y), block.C.shape[2:]
    enough = series >= WIDTH or (series == 1 and steps > WIDTH * _SHORTEST_PART)
    plain = n <= _MOST_STATES and m <= _MOST_OUTPUTS and not block.X.shape[1]
    return enough and plain and sizes_for(name, seconds, n, m) != (n, m)


@np.errstate(all="ignore")
def filter_steps(
    block: Block,
    steps: tuple[int, int],
    belief: Pair,
    history: History,
    offset: int,
    guard: Guard,
    threads: int,
) -> tuple[int, Pair]:
    """Filter from the first of `steps`, without a gate. Return where it stopped, and the belief."""
    (start, stop), (m, n) = steps, block.C.shape[2:]
    sizes = (0,) * n, (0,) * m
    terms = (block.A, block.C, block.W, block.R, block.drift, block.shift, block.y)

    def kernel(lanes: Lanes, state: Pair, keep: bool) -> int:
        out, options = _outputs(history, keep), (*guard, lanes.step < block.moves)
        return wide.filter_lanes(sizes, tuple(lanes), offset, state, terms, out, options)

    for until in (min(stop, block.moves), stop):
        if start < until:
            noise = over_steps(block.W[:1], start, start + 1).sum(axis=1)
            spread = np.sqrt(diagonal(belief[1][:1, 0] + noise))
            done, belief = _run(_Pass(kernel, start, until - start, 1), belief, spread, threads)
            if (start := start + done) < until:
                break
    return start, belief


@np.errstate(all="ignore")
def smooth_steps(
    block: Block,
    history: History,
    offset: int,
    evidence: Pair,
    out: Smoothed,
    share: float,
    threads: int,
) -> tuple[int, Pair]:
    """Smooth from the end of the block. Return how many steps are left, and the evidence there."""
    stop, (m, n) = block.y.shape[1], block.C.shape[2:]
    sizes = (0,) * n, (0,) * m
    known = (*history[2:7], history.predicted_cov)

    def kernel(lanes: Lanes, state: Pair, keep: bool) -> int:
        A, given, into = block.A, known, _outputs(out, keep)
        if lanes.step == block.moves:  # No transition follows, which is one that keeps nothing.
            A, given = frozen(np.zeros((1, 1, n, n))), (*known[:-1], np.zeros((1, 1, n, n)))
            into = (*into[:-1], np.empty((1, 1, n, n)))
        return wide.smooth_lanes(
            sizes, tuple(lanes), offset, state, (A, block.C), given, into, share
        )

    for until in (block.moves, 0):
        if stop > until:
            spread = np.sqrt(diagonal(history.predicted_cov[:1, offset + stop - 1]))
            nudge = 1 / np.where(spread > 0, spread, np.inf)
            done, evidence = _run(_Pass(kernel, stop, stop - until, -1), evidence, nudge, threads)
            if (stop := stop - done) > until:
                break
    return stop, evidence


def _outputs(fields: tuple[Array, ...], keep: bool) -> tuple[Array, ...]:
    """The fields, with room of the thread's own for those that are discarded."""
    return tuple(
        field if keep and field.shape[:2] != (1, 1) else np.empty((1, 1, *field.shape[2:]))
        for field in fields
    )


def _run(work: _Pass, first: Pair, scale: Array, threads: int) -> tuple[int, Pair]:
    """The number of steps done, and the state after them. `scale` is that of its vector."""
    if len(first[0]) > 1:
        return _by_series(work, first, threads)
    if work.steps < WIDTH * _SHORTEST_PART:
        # Every lane does the same steps.
        state = _spread(first)
        failed = work.kernel(work.lanes(0, 0, work.steps), state, True)
        return (0, first) if failed else (work.steps, _lane(state, 0))
    groups = max(1, min(threads, work.steps // (WIDTH * _SHORTEST_PART)))
    memory = _memory(work, first, scale, work.steps // (2 * WIDTH))
    if memory is None:
        return 0, first
    return _by_time(
        work, first, 2 * memory, max(1, min(groups, work.steps // (4 * WIDTH * memory)))
    )


def _by_series(work: _Pass, first: Pair, threads: int) -> tuple[int, Pair]:
    """All of the steps for every series, or none."""
    series, state = len(first[0]), copy_pair(first)
    lanes = work.lanes(0, 0, work.steps, vital=-1)._replace(series_apart=1)

    def run(start: int, groups: int, pair: Pair) -> int:
        return work.kernel(lanes._replace(series=start, groups=groups), pair, True)

    def share(groups: tuple[int, int]) -> int:
        start = groups[0] * WIDTH
        return run(start, groups[1] - groups[0], (state[0][start:], state[1][start:]))

    if any(run_all(share, split(0, series // WIDTH, threads))):
        return 0, first
    if series % WIDTH:  # The last group does some series again.
        last = copy_pair((first[0][-WIDTH:], first[1][-WIDTH:]))
        if run(series - WIDTH, 1, last):
            return 0, first
        state[0][-WIDTH:], state[1][-WIDTH:] = last
    return work.steps, state


def _memory(work: _Pass, first: Pair, scale: Array, most: int) -> int | None:
    """In how many steps the start is forgotten; None if in more than `most`, or if one fails."""
    state, done, count = _spread(first), 0, _FIRST_PROBE
    state[0][1] += scale * np.cos(np.arange(scale.size))
    while done + count <= most and not work.kernel(work.lanes(done, 0, count), state, False) & 1:
        done += count
        if means_agree(as_moments(_lane(state, 0)), state[0][1], TOLERANCE).all():
            return done
        count = max(_FIRST_PROBE, done // 2)
    return None


def _by_time(work: _Pass, first: Pair, run_in: int, groups: int) -> tuple[int, Pair]:
    parts = groups * WIDTH
    # An even length would map the lanes onto the same cache sets.
    length = (work.steps - run_in) // parts - 1 | 1
    run_in = work.steps - parts * length

    def group(index: int) -> tuple[Pair, Pair, list[bool]]:
        state, after, leads = _spread(first), index * WIDTH * length, index == 0
        # The very first lane is right from its start. What the others of its group write while
        # they run in, the lane before each overwrites.
        early = work.kernel(work.lanes(after, length, run_in, int(leads)), state, leads)
        starts, failed = copy_pair(state), -(early & leads)
        failed = failed or work.kernel(work.lanes(after + run_in, length, length), state, True)
        return starts, state, [not failed >> lane & 1 for lane in range(WIDTH)]

    starts, ends, safe = zip(*run_all(group, range(groups)), strict=True)
    before, after, passed = _joined(starts), _joined(ends), np.concatenate(safe)
    arrivals, departures = (after[0][:-1], after[1][:-1]), (before[0][1:], before[1][1:])
    passed[1:] &= agree(as_moments(arrivals), as_moments(departures), TOLERANCE)
    count = parts if passed.all() else int(passed.argmin())
    return (run_in + count * length, _lane(after, count - 1)) if count else (0, first)


def _spread(state: Pair) -> Pair:
    """One state in every lane."""
    return state[0].repeat(WIDTH, axis=0), state[1].repeat(WIDTH, axis=0)


def _lane(state: Pair, lane: int) -> Pair:
    return state[0][lane : lane + 1], state[1][lane : lane + 1]


def _joined(states: tuple[Pair, ...]) -> Pair:
    vectors, matrices = zip(*states, strict=True)
    return np.concatenate(vectors), np.concatenate(matrices)
