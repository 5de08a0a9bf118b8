"""Loading numba, and doing without it where it fails."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ltvkf._core.inputs.checked_copy import numpy_checked_copy, use_copier
from ltvkf._core.system.extras import require
from ltvkf._core.system.interrupts import uninterrupted
from ltvkf.errors import MissingExtraError

Result = TypeVar("Result")

# Once numba has failed, "auto" does not wait for it to fail again.
_failed = False


@functools.cache
def load() -> None:
    """Import numba and run a first kernel, or raise a `MissingExtraError` that says why not."""
    try:
        with uninterrupted():
            if require("numba", needed_for='engine="numba"', extra="fast").config.DISABLE_JIT:
                raise RuntimeError("NUMBA_DISABLE_JIT is set")
            from ltvkf._core.kalman.numba import checks
        # From now on models are checked by compiled code, and none of them should wait for it.
        for allowance in (None, 0.0):
            checks.checked_copy(np.ones((1, 1)), allowance)
    except MissingExtraError:
        raise
    except Exception as error:  # A broken installation can raise anything.
        raise _cannot_work(error) from error
    use_copier(guarded(checks.checked_copy, numpy_checked_copy))


def works() -> bool:
    """Whether "auto" can use numba. The first call loads it."""
    global _failed
    if not _failed:
        try:
            load()
        except MissingExtraError:
            _failed = True
    return not _failed


@functools.cache
def may_have_cache() -> bool:
    """Whether any kernel may be on disk. Unlike `is_cached`, this does not import numba."""
    if folder := os.environ.get("NUMBA_CACHE_DIR"):
        return any(Path(folder).glob("ltvkf_*/*.nbc"))
    home = Path(__file__).parents[1] / "kalman" / "numba" / "ir"
    # If this folder cannot be written, the cache is in the user's, which only numba knows.
    return not os.access(home, os.W_OK) or any(home.glob("__pycache__/*.nbc"))


def is_cached(kernel: str) -> bool:
    """Whether the kernel of this name is on disk. It imports numba, but compiles nothing."""
    try:
        with uninterrupted():
            from ltvkf._core.kalman.numba.ir.cache import holds
    except Exception:  # A broken installation can raise anything.
        return False
    return holds(kernel)


def guarded(
    compiled: Callable[..., Result], instead: Callable[..., Result] | None = None
) -> Callable[..., Result]:
    """`compiled`; but if one of its kernels does not compile, `instead`, or else a clear error.

    `instead` gets the same arguments, so `compiled` must not change what it reads from them
    before its last kernel has started.
    """
    from ltvkf._core.kalman.numba.ir.jit import CompilationError

    def call(*args: Any, **keywords: Any) -> Result:
        global _failed
        if instead is not None and _failed:
            return instead(*args, **keywords)
        try:
            return compiled(*args, **keywords)
        except CompilationError as error:
            if instead is None:
                raise _cannot_work(error) from error
            _failed = True
        return instead(*args, **keywords)

    return call


def _cannot_work(error: Exception) -> MissingExtraError:
    cause = str(error).strip().partition("\n")[0] or type(error).__name__
    return MissingExtraError(
        f'engine="numba" needs numba, which does not work in this process ({cause}). '
        'engine="auto" and engine="numpy" do without it.'
    )
