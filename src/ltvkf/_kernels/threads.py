"""Sharing work between threads. It pays for kernels that release the interpreter's lock."""

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
# Work of fewer seconds than this does not repay waking a thread.
_SHORTEST_SHARE = 1.5e-4


def thread_count(seconds: float) -> int:
    """How many threads to give work of about this long. LTVKF_THREADS sets the most."""
    if seconds < 2 * _SHORTEST_SHARE:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    setting = os.environ.get("LTVKF_THREADS", "")
    most = int(setting) if setting.isdecimal() else min(cores or 1, _MOST_THREADS)
    return max(1, min(most, int(seconds / _SHORTEST_SHARE)))


def split(start: int, stop: int, parts: int) -> list[tuple[int, int]]:
    """At most `parts` ranges of about equal length, none of them empty."""
    parts = min(parts, stop - start)
    if parts <= 1:
        return [(start, stop)]
    return list(itertools.pairwise(start + (stop - start) * i // parts for i in range(parts + 1)))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Threads are kept, since starting one takes as long as thousands of compiled steps."""
    return ThreadPoolExecutor(64, thread_name_prefix="ltvkf")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _begin(work: Callable[[], Result]) -> Callable[[], Result]:
    """Start work in another thread, and return the function that waits for its result.

    If no thread has taken it up by then, the caller does it, so waiting can never deadlock.
    """
    try:
        # The context carries NumPy's error state.
        future = _pool().submit(copy_context().run, work)
    except RuntimeError:  # The interpreter is shutting down, or has no threads.
        return work
    return lambda: work() if future.cancel() else future.result()


def run_all(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The function of each item, all at once."""
    others = [_begin(functools.partial(function, item)) for item in items[1:]]
    return [function(items[0]), *(finish() for finish in others)]
