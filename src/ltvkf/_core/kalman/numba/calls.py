"""The compiled kernels, behind the signatures of the NumPy ones."""

# Without this, each call would evaluate the annotations of its inner functions.
from __future__ import annotations

from typing import Any

import numpy as np

from ltvkf._core.kalman.beliefs import agree
from ltvkf._core.kalman.numba import (
    sparse_filter,
    sparse_smoother,
)
from ltvkf._core.kalman.numba.checks import factor_stack
from ltvkf._core.kalman.numba.covariance_filter import filter_steps
from ltvkf._core.kalman.numba.covariance_smoother import smooth_steps
from ltvkf._core.kalman.numba.launch import (
    Pair,
    Span,
    as_moments,
    estimated_seconds,
    has_diagonal_noise,
    in_segments,
    is_sparse,
    new_arena,
    new_padded_arena,
    own_discards,
    plan,
    sizes_for,
    split_series,
)
from ltvkf._core.kalman.numba.sqrt_filter import filter_block
from ltvkf._core.kalman.records import (
    Block,
    FilterTask,
    History,
    Moments,
    Outcome,
    Root,
    Smoothed,
    Status,
    new_history,
)
from ltvkf._core.linalg.stacks import Array, frozen, rank_tolerance, symmetrize
from ltvkf._core.system.threads import run_all, split, thread_count
from ltvkf._core.tolerances import WARM_START_RTOL


def covariance_filter(
    task: FilterTask, start: int, stop: int, belief: Moments
) -> tuple[int, Moments]:
    """As `covariance_filter.covariance_filter`."""
    block, history, offset, guard, _, _ = task
    (series, n), m = belief.mean.shape, block.y.shape[2]
    seconds = estimated_seconds(series * (stop - start), n + m)
    sizes, structure, threads = plan("filter", block, seconds)
    state = belief.mean[:, None].copy(), belief.cov[:, None].copy()
    arrays, fields = tuple(block), tuple(history)
    limits = guard.fraction, guard.every_direction, guard.noise_fraction
    sparse = structure and (m > n or is_sparse(block)) and has_diagonal_noise(block, start, stop)

    def call(some: Span, steps: Span, state: Pair, out: tuple[Array, ...]) -> int:
        span = (*some, *steps, offset)
        if sparse:
            work = new_padded_arena(n, m)
            return sparse_filter.filter_sparse((arrays, state, out, work, span, limits))
        return filter_steps(sizes, arrays, span, state, out, limits, structure, new_arena(n, m))

    if threads == 1 and series == 1:
        return call((0, 1), (start, stop), state, fields), as_moments(state)

    def outputs() -> tuple[Array, ...]:
        # With one step of one series, `own_discards` could not tell what is kept.
        return own_discards(fields) if threads > 1 and series * (stop - start) > 1 else fields

    def run(steps: Span, state: Pair) -> int | None:
        reached = call((0, 1), steps, state, outputs())
        return reached if reached < steps[1] else None

    def warm_up(steps: Span, state: Pair) -> bool:
        discarded = tuple(new_history(1, 1, n, m))
        return call((0, 1), (steps[0] - warm_steps, steps[0]), state, discarded) == steps[0]

    def same(a: Pair, b: Pair) -> bool:
        return bool(agree(as_moments(a), as_moments(b), WARM_START_RTOL).all())

    if series > 1:
        groups = split(0, series, threads)
        reached = min(run_all(lambda some: call(some, (start, stop), state, outputs()), groups))
        if reached < stop:  # Some series went further, and all must stand at the same step.
            if reached == start:
                return start, belief
            return covariance_filter(task, start, reached, belief)
        return stop, as_moments(state)
    segments, warm_steps = split_series(start, stop, threads)
    unsafe, state = in_segments(segments, state, warm_up, run, same)
    return stop if unsafe is None else unsafe, as_moments(state)


def covariance_smoother(
    block: Block, history: History, offset: int, information: Array, out: Smoothed, fraction: float
) -> int:
    """As `covariance_smoother.covariance_smoother`."""
    series, length, m = block.y.shape
    n = information.shape[1]
    seconds = 2 * estimated_seconds(series * length, n + m)
    sizes, structure, threads = plan("smoother", block, seconds)
    sparse = structure and m <= max(n // 2, 2) and not block.GS.shape[1] and is_sparse(block)

    def call(some: Span, steps: Span, state: Pair, into: tuple[Array, ...]) -> int:
        arrays, fields, span = tuple(block), tuple(history), (*some, *steps, offset)
        if sparse:
            work = new_padded_arena(n, m)
            return sparse_smoother.smooth_sparse(
                (arrays, state, fields, into, work, span, fraction)
            )
        work = new_arena(n, m)
        return smooth_steps(sizes, arrays, span, state, fields, into, fraction, structure, work)

    def run(steps: Span, state: Pair) -> int | None:
        unsafe = call((0, 1), steps, state, tuple(out))
        return unsafe if unsafe >= 0 else None

    def warm_up(steps: Span, state: Pair) -> bool:
        state[0][:], state[1][:] = 0.0, 0.0
        discarded = tuple(np.empty((1, 1, *field.shape[2:])) for field in out)
        return call((0, 1), (steps[1], steps[1] + warm_steps), state, discarded) < 0

    def same(a: Pair, b: Pair) -> bool:
        # N is the covariance of r, so the two compare as a belief does.
        first, second = (Moments(r[:, 0], symmetrize(N[:, 0])) for r, N in (a, b))
        return bool(agree(first, second, WARM_START_RTOL).all())

    state = information[:, None, :, n].copy(), information[:, None, :, :n].copy()
    if threads == 1:
        last = call((0, series), (0, length), state, tuple(out))
    elif series > 1:
        groups = split(0, series, threads)
        last = max(run_all(lambda some: call(some, (0, length), state, tuple(out)), groups))
    else:
        segments, warm_steps = split_series(0, length, threads)
        unsafe, state = in_segments(segments[::-1], state, warm_up, run, same)
        last = -1 if unsafe is None else unsafe
    information[:, None, :, n], information[:, None, :, :n] = state
    return last


def sqrt_filter(
    task: FilterTask, noise: Array, start: int, stop: int, root: Root
) -> tuple[Outcome, Root]:
    """As `sqrt_filter.sqrt_filter`."""
    block, history, offset, _, conditionals, whitened = task
    (series, n), m = root.offset.shape, block.y.shape[2]
    sources = 1 + m + n + noise.shape[3]
    targets = m + 2 * n + 1 + n * bool(conditionals.shape[1])
    conditional = conditionals.shape[2:] if conditionals.shape[1] else (0, 0)
    seconds = 10 * estimated_seconds(series * (stop - start), n + m)
    sizes = sizes_for("sqrt", seconds / 5, n, m, sources, targets, *conditional)
    fields = (root.offset, root.factor.mT, root.center)
    state: Any = tuple(array[:, None].copy() for array in fields)
    groups = split(0, series, thread_count(seconds / 3))

    def call(some: Span) -> Outcome:
        out = own_discards(history) if len(groups) > 1 else tuple(history)
        fixed = (state, out, offset, (conditionals, whitened), new_arena(max(sources, targets)))
        return Outcome(
            *filter_block(sizes, tuple(block), (noise, start), some, (start, stop), *fixed)
        )

    outcomes = run_all(call, groups)
    inaccurate = min((each.inaccurate for each in outcomes if each.inaccurate >= 0), default=-1)
    outcome = min(outcomes, key=lambda each: (each.status == Status.DONE, each.step))
    offsets, factor, center = (array[:, 0] for array in state)
    return outcome._replace(inaccurate=inaccurate), Root(offsets, factor.mT, center)


def factor_semidefinite(P: Array) -> Array:
    """As `linalg.factor_semidefinite`."""
    n = P.shape[-1]
    stack = frozen(np.ascontiguousarray(P).reshape(1, -1, n, n))
    out, seconds = np.empty_like(stack), estimated_seconds(stack.shape[1], n) / 2
    (size,) = sizes_for("factor", seconds, n)
    run_all(
        lambda span: factor_stack(size, stack, span, rank_tolerance(n), out, new_arena(n)),
        split(0, stack.shape[1], thread_count(seconds / 3)),
    )
    return out.reshape(P.shape)
