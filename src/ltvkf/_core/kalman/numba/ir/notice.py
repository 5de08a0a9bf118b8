"""The line that says why a call is taking so long."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator

from ltvkf._core.system.threads import join_all

# In seconds. Compilations that are less than the second apart count as one.
_PATIENCE, _PAUSE = 2.0, 30.0
_LINE = (
    "ltvkf: compiling numba kernels, which takes some seconds at their first use. "
    "(LTVKF_QUIET=1 hides this line.)"
)


class Notice:
    """Adds up the time spent compiling. Numba compiles in one thread at a time."""

    def __init__(self) -> None:
        self._spent, self._last_end, self._said = 0.0, time.monotonic(), False

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        start = time.monotonic()
        if start - self._last_end > _PAUSE:
            self._spent, self._said = 0.0, False
        timer = threading.Timer(max(0.0, _PATIENCE - self._spent), self._say)
        try:
            with contextlib.suppress(RuntimeError):  # No thread can start.
                timer.start()
            yield
        finally:
            timer.cancel()
            join_all([timer])
            self._last_end = time.monotonic()
            self._spent += self._last_end - start
        if self._spent >= _PATIENCE:
            self._say()

    def _say(self) -> None:
        if self._said or os.environ.get("LTVKF_QUIET", "") not in ("", "0"):
            return
        self._said = True
        with contextlib.suppress(AttributeError, OSError, ValueError):  # There is no stderr.
            sys.stderr.write(_LINE + "\n")
            sys.stderr.flush()
