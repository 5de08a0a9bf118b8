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

# In seconds inside NumPy's kernels, which is a fraction of the calls' whole time. Numba is imported
# once all work has cost the first. A kernel that is not cached is then compiled once its own work
# has cost the second, to which each call adds at least the third.
_IMPORT_COST, _LARGE_JOB, _SHORTEST_CALL = 0.15, 0.02, 1e-3
# A first search compiles nothing until it has cost the first of these, unless it is expected to
# cost the second, which is about as long as compiling takes.
_PATIENCE, _COMPILING_COST = 5.0, 30.0
# A kernel has shared the work of another if it has cost this fraction as much.
_COMPANION = 0.125
# For each kind of work, the name of its compiled kernel, and the most states at which that is
# as fast as NumPy's, which has BLAS.
_KERNELS = {
    "covariance": ("filter_sparse", 400),
    "smoother": ("smooth_sparse", 400),
    "sqrt_smoother": ("_smooth_factors", 64),
    "adjoint": ("_pull_back", 400),
    "factored": ("filter_series", 400),
    "sqrt": ("filter_block", 64),
    "diffuse": ("_update_delta", 400),
    "short": ("_short_loglik", 400),
    "sampling": ("_simulate_errors", 400),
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
    #: The kernels of a diffuse start. The first may leave a block to the second.
    quick_propagate: Callable[..., PropagatedColumns | None]
    propagate: Callable[..., PropagatedColumns]
    update_delta: Callable[..., DeltaUpdate]
    move_backward: Callable[..., SmoothedColumns]
    add_determined: Callable[..., None]
    simulate_errors: Callable[..., None]
    #: The log-likelihood of some first steps in one call, if the engine can do that for them.
    short_loglik: Callable[..., tuple[float, int, Moments] | None]


NUMPY = Engine(
    "numpy",
    covariance_filter,
    factored_filter,
    sqrt_filter,
    covariance_smoother,
    sqrt_smoother,
    factor_semidefinite,
    blas_step,
    adjoint,
    lambda *_: None,
    propagate,
    update_delta,
    move_backward,
    add_determined,
    simulate_errors,
    lambda *_: None,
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
        """The many passes of one fit. They are no sign that the process has more work to come, so
        the first fit, which may be the only one, stays with NumPy if that is done in seconds."""
        if self._searched:
            yield
            return
        before = dict(self._spent)
        self._searched, self._waits_until = True, sum(before.values()) + _PATIENCE
        try:
            yield
        finally:
            self._spent, self._waits_until = before, 0.0

    def pick(self, name: EngineName, kernel: str, n: int, m: int, seconds: float) -> Engine:
        """The engine for a job on `kernel` that would take NumPy about this long."""
        if name == "numpy" or (name == "auto" and n > _KERNELS[kernel][1]):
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
        if self._ready.get(kernel):
            return True
        spent = sum(self._spent.values())
        total, waits = spent + seconds, spent < self._waits_until and seconds < _COMPILING_COST
        if sys.modules.get("numba") is None and (
            total < _IMPORT_COST or (waits and not numba_loader.may_have_cache())
        ):
            return False
        if kernel not in self._ready:
            self._ready[kernel] = numba_loader.is_cached(_KERNELS[kernel][0])
        # NumPy has no kernel for short records, which stands in for all the others.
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
    """A rough estimate of NumPy's time for a job."""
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
        "numba",
        calls.covariance_filter,
        factored.factored_filter,
        calls.sqrt_filter,
        calls.covariance_smoother,
        compiled_smoother.sqrt_smoother,
        calls.factor_semidefinite,
        single_step.single_step,
        compiled_adjoint.adjoint,
        diffuse_columns.propagate,
        propagate,
        diffuse_information.update_delta,
        diffuse_columns.move_backward,
        diffuse_columns.add_determined,
        sampling.simulate_errors,
        short_loglik.short_loglik,
    )
    return Engine._make(
        numba_loader.guarded(ours, theirs if fall_back else None) if callable(ours) else ours
        for ours, theirs in zip(engine, cast(Any, NUMPY), strict=True)
    )
