"""Sharing a job out among the lanes of the `wide` kernels.

They do as much as passes their checks, and leave the rest to the ordinary kernels. One series is
cut in time, as in `launch`: each part starts early, from a wrong state that it should forget.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ltvkf._kernels.beliefs import agree, means_agree
from ltvkf._kernels.compiled import wide
from ltvkf._kernels.compiled.launch import (
    TOLERANCE,
    Pair,
    Span,
    as_moments,
    copy_pair,
    own_discards,
    sizes_for,
)
from ltvkf._kernels.compiled.matrix import Size
from ltvkf._kernels.compiled.pack import WIDTH
from ltvkf._kernels.compiled.wide import Lanes
from ltvkf._kernels.layout import Block, Guard, History, Smoothed, at_step
from ltvkf._kernels.linalg import Array, diagonal
from ltvkf._kernels.threads import run_all, split, thread_count

# Larger models fill the registers by themselves, and take long to compile in this way.
_MOST_STATES, _MOST_OUTPUTS = 4, 4
_ALL_LANES = -1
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


def suits(kernel: str, block: Block, steps: int, seconds: float) -> bool:
    """Whether that kernel can do such a job, and is compiled already or worth compiling."""
    series, (m, n) = len(block.y), block.C.shape[2:]
    enough = steps > 0 if series >= WIDTH else series == 1 and steps >= WIDTH * _SHORTEST_PART
    plain = n <= _MOST_STATES and m <= _MOST_OUTPUTS and not block.X.shape[1]
    return enough and plain and sizes_for(kernel, seconds, n, m) == _exact_sizes(block)


@np.errstate(all="ignore")
def filter_steps(
    block: Block,
    steps: Span,
    belief: Pair,
    history: History,
    offset: int,
    guard: Guard,
) -> tuple[int, Pair]:
    """Filter steps that have transitions and no gate. Return where it stopped, and the belief."""
    (start, stop), sizes = steps, _exact_sizes(block)
    terms = (block.A, block.C, block.W, block.R, block.drift, block.shift, block.y)

    def kernel(lanes: Lanes, state: Pair, keep: bool) -> int:
        out = _outputs(history, keep)
        return wide.filter_lanes(sizes, tuple(lanes), offset, state, terms, out, (*guard,))

    spread = np.sqrt(diagonal(belief[1][0, 0] + at_step(block.W, start)[0]))
    done, belief = _run(_Pass(kernel, start, stop - start, 1), belief, spread)
    return start + done, belief


@np.errstate(all="ignore")
def smooth_steps(
    block: Block,
    stop: int,
    evidence: Pair,
    history: History,
    offset: int,
    out: Smoothed,
    share: float,
) -> tuple[int, Pair]:
    """Smooth back from before `stop`. Return how many steps are left, and the evidence there."""
    sizes, terms, known = _exact_sizes(block), (block.A, block.C), history[1:7]

    def kernel(lanes: Lanes, state: Pair, keep: bool) -> int:
        into = _outputs(out, keep)
        return wide.smooth_lanes(sizes, tuple(lanes), offset, state, terms, known, into, share)

    spread = np.sqrt(diagonal(history.predicted_cov[0, offset + stop]))
    scale = 1 / np.where(spread > 0, spread, np.inf)
    done, evidence = _run(_Pass(kernel, stop, stop, -1), evidence, scale)
    return stop - done, evidence


def _exact_sizes(block: Block) -> tuple[Size, Size]:
    return (0,) * block.C.shape[3], (0,) * block.C.shape[2]


def _outputs(fields: tuple[Array, ...], keep: bool) -> tuple[Array, ...]:
    return own_discards(fields if keep else tuple(field[:1, :1] for field in fields))


def _run(work: _Pass, first: Pair, scale: Array) -> tuple[int, Pair]:
    """The number of steps done, and the state after them. `scale` is that of its vector."""
    series, _, n = first[0].shape
    threads = thread_count(series * work.steps * 2e-9 * (n * n + 2))
    if series > 1:
        return _by_series(work, first, threads)
    memory = _memory(work, first, scale, work.steps // (2 * WIDTH))
    if memory is None:
        return 0, first
    groups = min(threads, work.steps // (WIDTH * max(_SHORTEST_PART, 4 * memory)))
    return _by_time(work, first, 2 * memory, max(1, groups))


def _by_series(work: _Pass, first: Pair, threads: int) -> tuple[int, Pair]:
    """All of the steps for every series, or none."""
    series, state = len(first[0]), copy_pair(first)
    lanes = work.lanes(0, 0, work.steps, vital=_ALL_LANES)._replace(series_apart=1)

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
    length = ((work.steps - run_in) // parts - 1) | 1
    run_in = work.steps - parts * length

    def group(index: int) -> tuple[Pair, Pair, list[bool]]:
        state, after, leads = _spread(first), index * WIDTH * length, index == 0
        # The very first lane is right from its start. What the others of its group write while
        # they run in, the lane before each overwrites.
        early = work.kernel(work.lanes(after, length, run_in, int(leads)), state, leads)
        starts, failed = copy_pair(state), _ALL_LANES
        if not (leads and early & 1):
            failed = work.kernel(work.lanes(after + run_in, length, length), state, True)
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
