"""How kernels are compiled."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler
from numba.core.dispatcher import _FunctionCompiler
from numba.core.registry import CPUDispatcher

from ltvkf._core.kalman.numba.ir.cache import KernelCache, digest
from ltvkf._core.kalman.numba.ir.notice import Notice
from ltvkf._core.system.interrupts import uninterrupted

Function = TypeVar("Function", bound=Callable[..., Any])

#: Whether every index and shape in a kernel is checked. It is for tests, and is slow.
CHECKED = os.environ.get("LTVKF_CHECKED", "") not in ("", "0")

_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    # Fused multiply-add is the only liberty taken: the checks rely on NaN, inf and the order of
    # sums.
    "fastmath": {"contract"},
    "boundscheck": CHECKED,
    # Kernels allocate nothing, so arrays need no counts of references. Those would cost atomic
    # instructions at every step, and time to compile.
    "_nrt": False,
}
#: The same for functions that only kernels call.
PART_OPTIONS = _OPTIONS | dict.fromkeys(
    ("forceinline", "no_cpython_wrapper", "no_cfunc_wrapper"), True
)
_NOTICE = Notice()


class CompilationError(Exception):
    """Numba could not compile a kernel, which therefore has not run."""


class _Compiler(_FunctionCompiler):  # type: ignore[misc]
    """What a kernel turns to when the cache does not have it."""

    def compile(self, *signature: Any) -> Any:
        with _NOTICE.compiling():
            with uninterrupted():  # The first time, this imports most of numba.
                self.targetdescr.target_context.refresh()
            return super().compile(*signature)


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function, locals={}, targetoptions=dict(_OPTIONS))
        self._cache = KernelCache(function, _OPTIONS)
        self._compiler = _Compiler(function, self.targetdescr, self.targetoptions, {}, Compiler)

    def _compilation_chain_init_hook(self) -> None:
        """Numba would search every installed package for extensions. Only compiling needs them."""

    def _compile_for_args(self, *args: Any) -> Any:
        try:
            return super()._compile_for_args(*args)
        except Exception as error:
            raise CompilationError(f"{self.__name__} did not compile: {error}") from error


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk."""
    if function.__closure__:
        # Enclosed values are compiled in, so they must be part of the name.
        values = [cell.cell_contents for cell in function.__closure__]
        function.__qualname__ += "_" + digest([getattr(v, "__qualname__", v) for v in values])
    return cast(Function, _Kernel(function))


def part(function: Function) -> Function:
    """Compile a function that only kernels call, to be inlined into them."""
    return cast(Function, numba.jit(**PART_OPTIONS)(function))
