"""The choice between the NumPy kernels and the compiled ones."""

import functools
import sys
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias, cast

from ltvkf._kernels.blas_step import blas_step
from ltvkf._kernels.covariance_filter import covariance_filter
from ltvkf._kernels.covariance_smoother import covariance_smoother
from ltvkf._kernels.layout import Guard, Moments, Outcome, Root
from ltvkf._kernels.linalg import Array, factor_semidefinite
from ltvkf._kernels.sqrt_filter import sqrt_filter
from ltvkf._kernels.step_table import Table, TableStep
from ltvkf.filtering import _numba
from ltvkf.model._arrays import read_choice

EngineName: TypeAlias = Literal["auto", "numpy", "numba"]
ENGINES: tuple[EngineName, ...] = ("auto", "numpy", "numba")

# In seconds of NumPy's time, roughly estimated. A job below the first never waits for numba.
# Larger ones bring it in once together they have cost as much as importing it does.
_SMALL_JOB = 0.02
_IMPORT_COST = 0.4
# From here on BLAS is faster than the compiled loops.
_MOST_COMPILED_STATES = 64


class Engine(NamedTuple):
    """One set of kernels."""

    name: str
    covariance_filter: Callable[..., tuple[int, Moments]]
    #: The same on triangular factors, if the engine has a faster way than `sqrt_filter`.
    triangular_filter: Callable[..., tuple[int, Moments]] | None
    sqrt_filter: Callable[..., tuple[Outcome, Root]]
    covariance_smoother: Callable[..., int]
    factor: Callable[[Array], Array]
    #: Makes the function for single steps of a stream.
    single_step: Callable[[Table, Guard], TableStep]
    #: The number of steps in covariance form that make a change of form worth its overhead.
    worthwhile_run: int


NUMPY = Engine(
    "numpy",
    covariance_filter,
    None,
    sqrt_filter,
    covariance_smoother,
    factor_semidefinite,
    blas_step,
    8,
)


class Chooser:
    """Picks an engine for each piece of work, remembering what NumPy has cost so far."""

    def __init__(self) -> None:
        self._spent = 0.0
        self._ready: set[tuple[str, int, int]] = set()

    def pick(self, name: EngineName, kernel: str, n: int, m: int, seconds: float) -> Engine:
        """The engine for a job on `kernel` that would take NumPy about this long."""
        if name == "numpy":
            return NUMPY
        if name == "auto" and (kernel, n, m) not in self._ready:
            if seconds < _SMALL_JOB or n > _MOST_COMPILED_STATES:
                return NUMPY
            self._spent += seconds
            worthwhile = self._spent >= _IMPORT_COST or "numba" in sys.modules
            if not worthwhile:
                return NUMPY
        if name == "auto" and not _numba.works():
            return NUMPY
        engine = compiled(fall_back=name == "auto")
        if seconds >= _SMALL_JOB:
            self._ready.add((kernel, n, m))
        return engine


CHOOSER = Chooser()


def read_engine(engine: object) -> EngineName:
    """Check the name of an engine, and that it is installed."""
    name = read_choice("engine", engine, ENGINES)
    if name == "numba":
        _numba.load()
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
    _numba.load()
    from ltvkf._kernels.compiled import calls, single_step

    engine = Engine(
        "numba",
        calls.covariance_filter,
        functools.partial(calls.covariance_filter, factored=True),
        calls.sqrt_filter,
        calls.covariance_smoother,
        calls.factor_semidefinite,
        single_step.single_step,
        512,
    )
    stand_ins = NUMPY._replace(triangular_filter=_no_steps)
    return Engine._make(
        _numba.guarded(ours, theirs if fall_back else None) if callable(ours) else ours
        for ours, theirs in zip(engine, cast(Any, stand_ins), strict=True)
    )


def _no_steps(
    block: object, start: int, stop: int, belief: Moments, *rest: object, guard: Guard
) -> tuple[int, Moments]:
    """Leave every step to the square-root filter."""
    return start, belief
