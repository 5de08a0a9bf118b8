"""Sharing work between threads. It pays for kernels that release the interpreter's lock.

No thread outlives the call that started it: it could write to results that the user already
holds, and it would make a later fork unsafe.
"""

import collections
import contextlib
import functools
import itertools
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from contextvars import copy_context
from typing import TypeVar

from ltvkf._core.system.interrupts import uninterrupted
from ltvkf._core.system.limits import cpu_limit

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
# Work of fewer seconds than this does not repay starting a thread.
_LEAST_SECONDS_PER_THREAD = 3e-4
# Before a fork: the longest wait for joined threads to vanish, and the pause between looks.
_FORK_WAIT_SECONDS, _FORK_POLL_SECONDS = 0.1, 1e-4
# The system's numbers for the threads that ended last.
_ended: collections.deque[int | None] = collections.deque(maxlen=64)


def thread_count(seconds: float) -> int:
    """How many threads to give work of about this long. LTVKF_THREADS sets the most."""
    if seconds < 2 * _LEAST_SECONDS_PER_THREAD:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    setting = os.environ.get("LTVKF_THREADS", "")
    most = int(setting) if setting.isdecimal() else min(cores or 1, _most_threads())
    return max(1, min(most, int(seconds / _LEAST_SECONDS_PER_THREAD)))


@functools.cache
def _most_threads() -> int:
    return math.ceil(min(_MOST_THREADS, cpu_limit()))


def split(start: int, stop: int, parts: int) -> list[tuple[int, int]]:
    """At most `parts` ranges of about equal length, none of them empty."""
    parts = min(parts, stop - start)
    if parts <= 1:
        return [(start, stop)]
    return list(itertools.pairwise(start + (stop - start) * i // parts for i in range(parts + 1)))


def run_all(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The function of each item, computed once, on as many threads as will start."""
    if len(items) == 1:
        return [function(items[0])]
    waiting = collections.deque(enumerate(items))
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}

    def work() -> None:
        while True:
            try:
                index, item = waiting.popleft()  # This is atomic, so no item is taken twice.
            except IndexError:
                return
            try:
                results[index] = function(item)
            except BaseException as error:
                errors[index] = error
                waiting.clear()

    threads = []
    try:
        with contextlib.suppress(RuntimeError):  # The process is at its limit, or shutting down.
            for _ in items[1:]:
                # The context carries NumPy's error state.
                threads.append(threading.Thread(target=copy_context().run, args=(work,)))
                threads[-1].start()
        work()
    finally:
        waiting.clear()
        join_all(threads)
    if errors:
        interrupts = (error for error in errors.values() if not isinstance(error, Exception))
        raise next(interrupts, errors[min(errors)])
    return [results[index] for index in range(len(items))]


def join_all(threads: Sequence[threading.Thread]) -> None:
    """Wait for those that were started."""
    with uninterrupted():
        for thread in threads:
            if thread.is_alive():
                thread.join()
            _ended.append(thread.native_id)


def _let_threads_vanish() -> None:
    """Linux counts a thread for a moment after it is joined, and a fork would warn of it."""
    deadline = time.monotonic() + _FORK_WAIT_SECONDS
    with contextlib.suppress(IndexError):
        while True:
            task = f"/proc/self/task/{_ended.pop()}"
            while os.path.exists(task) and time.monotonic() < deadline:
                time.sleep(_FORK_POLL_SECONDS)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_let_threads_vanish)
