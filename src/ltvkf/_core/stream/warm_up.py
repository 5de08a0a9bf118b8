"""How "auto" brings numba to a long stream: in another thread, while the stream goes on."""

import os
import sys
import threading

from ltvkf._core.kalman.records import Guard
from ltvkf._core.kalman.step_table import StepShape, Table
from ltvkf._core.run import numba_loader
from ltvkf._core.run.engines import compiled
from ltvkf.errors import MissingExtraError

# In seconds of NumPy's time: about what loading the kernel costs, without and with numba imported.
_WORTH_IMPORTING, _WORTH_LOADING = 0.4, 0.1


class WarmUp:
    """Adds up what single steps have cost in NumPy, and has their kernel compiled once it pays."""

    def __init__(self) -> None:
        #: Whether the compiled step can be had without waiting.
        self.ready = False
        self._spent = 0.0
        self._thread: threading.Thread | None = None

    def spend(self, seconds: float) -> bool:
        """Count steps that NumPy is about to do, and return `ready`."""
        if self._thread is None and not self.ready:
            self._spent += seconds
            if self._spent >= (_WORTH_LOADING if "numba" in sys.modules else _WORTH_IMPORTING):
                self._start()
        return self.ready

    def wait(self) -> None:
        """Return once no compilation is under way."""
        thread = self._thread
        if thread is not None and thread.is_alive() and thread is not threading.current_thread():
            thread.join()

    def _start(self) -> None:
        # It is no daemon, because a process that exits while LLVM is at work may crash.
        self._thread = threading.Thread(target=self._load, name="ltvkf-warm-up", daemon=False)
        if hasattr(os, "register_at_fork"):  # A child would inherit numba's locks while held.
            os.register_at_fork(before=self.wait)
        try:
            self._thread.start()
        except RuntimeError:  # No thread can start, so the stream stays with NumPy.
            return

    def _load(self) -> None:
        if numba_loader.works() and threading.main_thread().is_alive():
            try:
                compiled().single_step(Table(StepShape(1, 1, 1, 0, False)), Guard(0.0, False))
            except MissingExtraError:  # "auto" answers wherever NumPy can.
                return
            self.ready = True


WARM_UP = WarmUp()
