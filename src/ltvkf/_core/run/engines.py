"""The choice between the NumPy kernels and the compiled ones."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, TypeAlias, cast

from ltvkf._core.inputs.arrays import read_choice
from ltvkf._core.kalman.diffuse.columns import (
    PropagatedColumns,
    SmoothedColumns,
    move_backward,
    propagate,
)
from ltvkf._core.kalman.diffuse.estimates import DeltaUpdate, add_determined, update_delta
from ltvkf._core.kalman.numpy.adjoint import adjoint
from ltvkf._core.kalman.numpy.blas_step import blas_step
from ltvkf._core.kalman.numpy.covariance_filter import covariance_filter
from ltvkf._core.kalman.numpy.covariance_smoother import covariance_smoother
from ltvkf._core.kalman.numpy.factored_filter import factored_filter
from ltvkf._core.kalman.numpy.sampling import simulate_errors
from ltvkf._core.kalman.numpy.sqrt_filter import sqrt_filter
from ltvkf._core.kalman.numpy.sqrt_smoother import sqrt_smoother
from ltvkf._core.kalman.records import Guard, Moments, Outcome, Root
from ltvkf._core.kalman.step_table import StepTable, TableStep
from ltvkf._core.linalg.stacks import Array, factor_semidefinite
from ltvkf._core.run import numba_loader

EngineName: TypeAlias = Literal["auto", "numpy", "numba"]
ENGINES: tuple[EngineName, ...] = ("auto", "numpy", "numba")

# These are seconds inside NumPy's kernels, which is a fraction of the calls' whole time. They were
# fitted to the times that importing numba and compiling a kernel take on a desktop processor.
# Numba is imported once all work has cost this much.
_IMPORT_COST = 0.15
# A kernel that is not on disk is compiled once its own work has cost this much.
_LARGE_JOB = 0.02
# Each call counts as at least this long, so that many small jobs add up to a large one.
_SHORTEST_CALL = 1e-3
# A process's first fit compiles nothing until it has cost `_FIRST_FIT_COST`, unless one pass is
# expected to take as long as compiling does.
_FIRST_FIT_COST, _COMPILING_COST = 5.0, 30.0
# When one kernel is compiled, so is any other that has cost this fraction as much.
_COMPANION = 0.125


class _CompiledKernel(NamedTuple):
    #: The function to look for in numba's cache.
    name: str
    #: With more states, NumPy's kernel is quicker, because it has BLAS.
    most_states: int


_KERNELS = {
    "covariance": _CompiledKernel("filter_sparse", 400),
    "smoother": _CompiledKernel("smooth_sparse", 400),
    "sqrt_smoother": _CompiledKernel("_smooth_factors", 64),
    "adjoint": _CompiledKernel("_pull_back", 400),
    "factored": _CompiledKernel("filter_series", 400),
    "sqrt": _CompiledKernel("filter_block", 64),
    "diffuse": _CompiledKernel("_update_delta", 400),
    "short": _CompiledKernel("_short_loglik", 400),
    "sampling": _CompiledKernel("_simulate_errors", 400),
}


class Engine(NamedTuple):
    """One set of kernels."""

    name: str
    covariance_filter: Callable[..., tuple[int, Moments]]
    factored_filter: Callable[..., tuple[int, Moments | Root]]
    sqrt_filter: Callable[..., tuple[Outcome, Root]]
    covariance_smoother: Callable[..., int]
    sqrt_smoother: Callable[..., None]
    factor: Callable[[Array], Array]
    #: Makes the function for single steps of a stream.
    single_step: Callable[[StepTable, Guard], TableStep]
    #: The backward pass of the gradient.
    adjoint: Callable[..., None]
    #: The kernels of a diffuse start. `quick_propagate` returns None for a block that needs
    #: `propagate`.
    quick_propagate: Callable[..., PropagatedColumns | None]
    propagate: Callable[..., PropagatedColumns]
    update_delta: Callable[..., DeltaUpdate]
    move_backward: Callable[..., SmoothedColumns]
    add_determined: Callable[..., None]
    simulate_errors: Callable[..., None]
    #: The log-likelihood of some first steps in one call, if the engine can do that for them.
    short_loglik: Callable[..., tuple[float, int, Moments] | None]


def _declines(*_: Any) -> None:
    """Stands for a shortcut that an engine lacks. The caller then takes the general path."""


NUMPY = Engine(
    name="numpy",
    covariance_filter=covariance_filter,
    factored_filter=factored_filter,
    sqrt_filter=sqrt_filter,
    covariance_smoother=covariance_smoother,
    sqrt_smoother=sqrt_smoother,
    factor=factor_semidefinite,
    single_step=blas_step,
    adjoint=adjoint,
    quick_propagate=_declines,
    propagate=propagate,
    update_delta=update_delta,
    move_backward=move_backward,
    add_determined=add_determined,
    simulate_errors=simulate_errors,
    short_loglik=_declines,
)


class Chooser:
    """Picks an engine for each piece of work, remembering what NumPy has cost so far."""

    def __init__(self) -> None:
        self._spent = dict.fromkeys(_KERNELS, 0.0)
        self._timed = {kernel: self._timed_numpy(kernel) for kernel in _KERNELS}
        #: Whether each kernel can be had without compiling. It is unknown until numba is imported.
        self._ready: dict[str, bool] = {}
        #: Whether a search has begun, and the total cost up to which it waits with compiling.
        self._searched, self._waits_until = False, 0.0

    @contextlib.contextmanager
    def search(self) -> Iterator[None]:
        """Mark the many passes of one fit.

        They are no sign that the process has more work to come. So the first fit, which may be the
        only one, stays with NumPy if that takes only seconds.
        """
        if self._searched:
            yield
            return
        before = dict(self._spent)
        self._searched, self._waits_until = True, sum(before.values()) + _FIRST_FIT_COST
        try:
            yield
        finally:
            self._spent, self._waits_until = before, 0.0

    def pick(self, name: EngineName, kernel: str, n: int, m: int, seconds: float) -> Engine:
        """The engine for a job on `kernel` that would take NumPy about this long."""
        if name == "numpy" or (name == "auto" and n > _KERNELS[kernel].most_states):
            return NUMPY
        if name == "auto" and not (self._pays(kernel, seconds) and numba_loader.works()):
            return self._timed[kernel]
        self._ready[kernel] = True
        return compiled(fall_back=name == "auto")

    def if_in_use(self, name: EngineName, *kernels: str) -> Engine | None:
        """The numba engine, if it was asked for or "auto" already uses it for all these kernels."""
        if name == "auto" and all(map(self._ready.get, kernels)) and numba_loader.works():
            return compiled(fall_back=True)
        return compiled() if name == "numba" else None

    def _pays(self, kernel: str, seconds: float) -> bool:
        """Whether the compiled kernel is worth what it costs to load, or to compile."""
        if self._ready.get(kernel):
            return True
        spent = sum(self._spent.values())
        total, waits = spent + seconds, spent < self._waits_until and seconds < _COMPILING_COST
        if sys.modules.get("numba") is None and (
            total < _IMPORT_COST or (waits and not numba_loader.may_have_cache())
        ):
            return False
        if kernel not in self._ready:
            self._ready[kernel] = numba_loader.is_cached(_KERNELS[kernel].name)
        # The kernel for short records replaces all of NumPy's, so all their work counts for it.
        own = total if kernel == "short" else self._spent[kernel] + seconds
        if self._ready[kernel] or waits or own < _LARGE_JOB:
            return self._ready[kernel]
        # Kernels that have shared the work are compiled now too, and not in pauses of their own.
        for other, cost in self._spent.items():
            if kernel != "short" and _COMPANION * own <= cost < _LARGE_JOB:
                self._spent[other] = _LARGE_JOB
        return True

    def _timed_numpy(self, kernel: str) -> Engine:
        def timed(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
            start = time.thread_time()  # Time spent waiting for a core is not NumPy's.
            result = function(*args, **keywords)
            self._spent[kernel] += max(time.thread_time() - start, _SHORTEST_CALL)
            return result

        return Engine._make(
            functools.partial(timed, field) if callable(field) else field for field in NUMPY
        )


CHOOSER = Chooser()


def read_engine(engine: object) -> EngineName:
    """Check the name of an engine, and that it is installed."""
    name = read_choice("engine", engine, ENGINES)
    if name == "numba":
        numba_loader.load()
    return name


def numpy_seconds(series: int, steps: int, n: int, m: int, *, sqrt: bool = False) -> float:
    """A rough estimate of NumPy's time for a job, fitted to timings on a desktop processor."""
    size = n + m
    if sqrt:
        return steps * size * (60e-6 + series * 20e-9 * size**2)
    return 60e-6 * min(steps, 2 * steps**0.5) + series * steps * (1e-7 + 1e-8 * size**2)


@functools.cache
def compiled(*, fall_back: bool = False) -> Engine:
    """The numba engine. With `fall_back`, NumPy's kernel stands in for one that cannot compile."""
    numba_loader.load()
    from ltvkf._core.kalman.numba import adjoint as compiled_adjoint
    from ltvkf._core.kalman.numba import (
        calls,
        diffuse_columns,
        diffuse_information,
        factored,
        sampling,
        short_loglik,
        single_step,
    )
    from ltvkf._core.kalman.numba import sqrt_smoother as compiled_smoother

    engine = Engine(
        name="numba",
        covariance_filter=calls.covariance_filter,
        factored_filter=factored.factored_filter,
        sqrt_filter=calls.sqrt_filter,
        covariance_smoother=calls.covariance_smoother,
        sqrt_smoother=compiled_smoother.sqrt_smoother,
        factor=calls.factor_semidefinite,
        single_step=single_step.single_step,
        adjoint=compiled_adjoint.adjoint,
        quick_propagate=diffuse_columns.propagate,
        propagate=propagate,
        update_delta=diffuse_information.update_delta,
        move_backward=diffuse_columns.move_backward,
        add_determined=diffuse_columns.add_determined,
        simulate_errors=sampling.simulate_errors,
        short_loglik=short_loglik.short_loglik,
    )
    return Engine._make(
        numba_loader.guarded(ours, theirs if fall_back else None) if callable(ours) else ours
        for ours, theirs in zip(engine, cast(Any, NUMPY), strict=True)
    )
