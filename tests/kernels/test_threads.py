"""Each piece of work runs exactly once, and no thread outlives its call."""

import collections
import os
import signal
import sys
import threading
import time

import numpy as np
import pytest

from ltvkf._core.system import threads
from ltvkf._core.system.interrupts import uninterrupted
from support import processes


@pytest.mark.parametrize("available", [0, 1, 3, 7])
def test_work_runs_once_however_many_threads_can_start(available, monkeypatch):
    start, started, runs = threading.Thread.start, [], collections.deque()

    def limited(thread):
        if len(started) == available:
            raise RuntimeError("can't start new thread")
        started.append(thread)
        start(thread)

    def work(item):
        runs.append(item)
        time.sleep(0.002)
        return -item

    monkeypatch.setattr(threading.Thread, "start", limited)
    assert threads.run_all(work, range(8)) == [-item for item in range(8)]
    assert sorted(runs) == list(range(8))
    assert len(started) == available
    assert not any(thread.is_alive() for thread in started)


def test_items_run_side_by_side_with_the_caller_s_error_state():
    meeting = threading.Barrier(3, timeout=60)

    def work(_):
        meeting.wait()
        return np.geterr()["over"]

    with np.errstate(over="raise"):
        assert threads.run_all(work, range(3)) == ["raise"] * 3


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("in_caller", [False, True])
def test_an_error_is_raised_only_after_the_other_work_has_ended(error, in_caller):
    meeting, ended, before = threading.Barrier(2, timeout=60), [], threading.active_count()

    def work(item):
        meeting.wait()
        if (threading.current_thread() is threading.main_thread()) == in_caller:
            raise error
        time.sleep(0.02)
        ended.append(item)

    with pytest.raises(error):
        threads.run_all(work, range(2))
    assert len(ended) == 1
    assert threading.active_count() == before


@pytest.mark.parametrize(("quota", "expected"), [(0.3, 1), (2.5, 3), (float("inf"), 8)])
def test_the_count_follows_the_quota(quota, expected, monkeypatch):
    monkeypatch.delenv("LTVKF_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "cpu_limit", lambda: quota)
    monkeypatch.setattr(threads, "_most_threads", threads._most_threads.__wrapped__)
    assert threads.thread_count(1.0) == expected


@pytest.mark.parametrize("presses", [1, 2])
def test_only_a_first_interrupt_is_held_back(presses):
    reached = []

    def press():
        with uninterrupted():
            for _ in range(presses):
                signal.raise_signal(signal.SIGINT)
            reached.append(True)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            press()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert bool(reached) == (presses == 1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_a_fork_right_after_a_call_finds_one_thread():
    code = """
import os
import numpy as np
counts = set()
os.register_at_fork(before=lambda: counts.add(len(os.listdir("/proc/self/task"))))
import ltvkf
from ltvkf._core.system.threads import run_all
ltvkf.Model(np.full((600_000, 2, 2), 0.1), [1, 0], 1, 1)
for _ in range(200):
    run_all(abs, range(4))
    if (child := os.fork()) == 0:
        os._exit(0)
    os.waitpid(child, 0)
print(counts)
"""
    assert processes.run(code, LTVKF_THREADS=4, OPENBLAS_NUM_THREADS=1) == ["{1}"]
