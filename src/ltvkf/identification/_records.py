"""One record or several, checked once, and their filters run here or on an executor."""

import concurrent.futures
import itertools
import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ltvkf._core.inputs.arrays import read_choice, read_count
from ltvkf._core.inputs.prior import Prior
from ltvkf._core.inputs.regressors import filled_inputs, has_nan
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.model.arguments import check_length, check_model
from ltvkf._core.model.model import Model, has_nan_regressors
from ltvkf._core.model.record import read_record
from ltvkf._core.model.stationary import SOURCES, PartialPrior, StationaryStart, read_partial_prior
from ltvkf._core.model.views import take_terms
from ltvkf._core.run.engines import EngineName, read_engine
from ltvkf._core.system.limits import check_memory
from ltvkf._core.system.threads import split
from ltvkf.errors import ExecutorError, InputError, LtvkfError
from ltvkf.identification._pass import (
    CRITERIA,
    Criterion,
    Errors,
    Names,
    Pass,
    Task,
    Terms,
    each_series,
    errors_of,
    gradient_of,
)

Result = TypeVar("Result")

# A batch of series goes to an executor in at most this many pieces.
_MOST_EXECUTOR_PIECES = 16
# Several models are filtered as one batch if their histories hold about this many numbers in all.
_SIDE_BY_SIDE = 1 << 19
_SECONDS_BETWEEN_LINES = 1.0


class Setup(NamedTuple):
    """The model and the prior of one record."""

    terms: Terms
    diffuse: Mask
    #: How the prior depends on the model, if it is stationary.
    start: StationaryStart | None = None

    def own_terms(self) -> Terms:
        """The terms, less the parts of the prior that follow from the others."""
        return self.terms if self.start is None else self.start.without_derived(self.terms)

    def with_constants(self, terms: Terms) -> "Setup":
        """With these matrices for some terms, which a stationary prior follows."""
        stacks = {name: np.array(term[None, None]) for name, term in terms.items()}
        if (start := self.start) is not None:
            start = StationaryStart.of(start.model.replace(**terms), start.given)
            stacks |= {"x0": start.prior.mean[:, None], "P0": start.prior.cov[:, None]}
        return Setup(self.terms | stacks, self.diffuse, start)

    def total(self, slopes: Terms) -> Terms:
        """Derivatives by the terms, with what these do through a stationary prior."""
        return slopes if self.start is None else self.start.pull_back(slopes)


def _with_prior(names: Names, setups: list[Setup]) -> Names:
    """The terms whose derivatives `Setup.total` needs to find those by the named ones."""
    if names is None or (start := setups[0].start) is None or names.isdisjoint(SOURCES):
        return names
    return names | {name for name, part in (("x0", start.mean), ("P0", start.cov)) if part}


def shapes_of(setups: list[Setup]) -> list[dict[str, tuple[int, ...]]]:
    """The shape of each term of each record."""
    return [{name: term.shape for name, term in each.terms.items()} for each in setups]


class Data(NamedTuple):
    """y of shape (N, T, m), and u of shape (1 or N, T or T − 1, p)."""

    y: Array
    u: Array | None
    #: u as it was given, if that holds NaN. `u` has 0 in its place.
    u_with_gaps: Array | None = None


def is_several(y: object, m: int) -> bool:
    """Whether y is a list of records, and not a list of the rows of one."""
    if not isinstance(y, list | tuple) or not y:
        return False
    first = y[0]
    if not hasattr(first, "__len__") or getattr(first, "ndim", 1) == 0 or not len(first):
        return False
    rows = getattr(first, "ndim", 1) > 1 or isinstance(next(iter(first)), list | tuple | np.ndarray)
    return rows or (m == 1 and len(first) > 1)


def one_each(name: str, value: Any, count: int) -> list[Any]:
    """An argument that goes with a list of records."""
    if value is None:
        return [None] * count
    if not isinstance(value, list | tuple) or len(value) != count:
        raise InputError(
            f"y is a list of {count} records, so {name} must be a list of {count} too."
        )
    return list(value)


@dataclass
class Records:
    """The data of a fit, and how to filter them."""

    data: list[Data]
    #: How many records or series may each have a prior of their own; None for one plain record.
    priors: int | None
    criterion: Criterion
    skip: int
    engine: EngineName
    executor: concurrent.futures.Executor | None
    _latest: tuple[list[Setup], list[Pass]] | None = None

    @cached_property
    def sizes(self) -> list[Array]:
        """The largest magnitude of each output of each series, which sets its rounding."""
        return [np.fmax.reduce(np.abs(d.y), 1, keepdims=True, initial=0.0) for d in self.data]

    @cached_property
    def observed(self) -> int:
        """How many numbers of y count."""
        return sum(int((~np.isnan(each.y[:, self.skip :])).sum()) for each in self.data)

    def prior(self, x0: object, P0: object, n: int) -> Prior:
        """Check a prior against the records."""
        return read_partial_prior(x0, P0, n, self.priors)

    def setups(
        self, built: Model | Sequence[Model], prior: Prior, *, own_only: bool = False
    ) -> list[Setup]:
        """The arrays of each record's model and prior, or only what `Setup.own_terms` gives."""
        setups, several = [], len(self.data) > 1
        shared: dict[tuple[int, int], Terms] = {}
        for index, model in enumerate(models_of(built, len(self.data))):
            y, _, u = self.data[index]
            length = y.shape[1]
            if (id(model), length) not in shared or has_nan_regressors(model):
                check_length(model, length, f"y has {length} rows")
                observed = ~np.isnan(y) if has_nan_regressors(model) else None
                shared[id(model), length] = take_terms(model, 0, length, length - 1, observed)
            if u is not None:  # Other parameters may use a NaN that the first did not.
                filled_inputs(shared[id(model), length], u, ~np.isnan(y), 0, length - 1)
            own, start = prior, None
            if several:
                parts = (_part(M, (index, index + 1)) for M in (own.mean, own.cov, own.diffuse))
                own = replace(own, mean=next(parts), cov=next(parts), diffuse=next(parts))
            if isinstance(own, PartialPrior) and not (own_only and model.n_series is None):
                start = StationaryStart.of(model, own)
                own = start.prior
                if start.period > max(1, length - 1):
                    raise InputError(
                        f"Derivatives through a stationary prior need a record that is longer "
                        f"than the model's period of {start.period}, but y has {length} rows."
                    )
            first = {"x0": own.mean[:, None], "P0": own.cov[:, None]}
            setups.append(Setup(shared[id(model), length] | first, own.diffuse, start))
        return setups

    def task(self, setup: Setup, data: Data, *, trial: bool = True) -> Task:
        """The work for one record."""
        options = self.criterion, self.skip, self.engine, trial
        return Task(setup.terms, setup.diffuse, data.y, data.u, *options)

    def errors(self, setups: list[Setup], *, trial: bool = True, keep: bool = True) -> list[Errors]:
        """Filter every record. `keep` says that the gradient is likely to be asked for next."""
        tasks = self._tasks(setups, trial)
        if self.executor is not None:
            return list(map(Errors.joined, self._send(errors_of, list(map(_pieces, tasks)))))
        if not keep:
            return [errors_of(task) for task in tasks]
        self._latest = None  # Free the old histories before making new ones.
        self._latest = setups, [Pass(task) for task in tasks]
        return [each.errors for each in self._latest[1]]

    def gradients(self, setups: list[Setup], names: Names = None) -> list[Terms]:
        """The derivatives of each record's criterion by its named terms."""
        found = self._gradients(setups, _with_prior(names, setups))
        return list(map(Setup.total, setups, found))

    def _gradients(self, setups: list[Setup], names: Names) -> list[Terms]:
        if self.executor is not None:
            work = partial(gradient_of, names=names)
            found = self._send(work, list(map(_pieces, self._tasks(setups))))
            return [
                {
                    name: _join([each[name] for each in pieces], shared=len(term) == 1)
                    for name, term in setup.terms.items()
                    if name in pieces[0]
                }
                for setup, pieces in zip(setups, found, strict=True)
            ]
        if self._latest is None or self._latest[0] is not setups:
            self.errors(setups)
        assert self._latest is not None
        return [each.gradient({}, names) for each in self._latest[1]]

    def are_short(self, models: int, n: int) -> bool:
        """Whether filtering with so many models of n states takes mostly Python's overhead."""
        size = sum(y.shape[1] * (n + y.shape[2]) ** 2 for y, *_ in self.data)
        return models * size <= _SIDE_BY_SIDE and all(len(each.y) == 1 for each in self.data)

    def side_by_side(
        self, models: list[list[Setup]], names: Names, *, gradients: bool
    ) -> list[tuple[list[Errors], list[Terms]]]:
        """The errors and derivatives of short records under each of several models.

        A record is filtered once, as a batch with a series for each model.
        """
        tasks = [
            self.task(_stacked(setups), data._replace(y=data.y.repeat(len(models), axis=0)))
            for data, *setups in zip(self.data, *models, strict=True)
        ]
        work = partial(each_series, names=_with_prior(names, models[0]), gradients=gradients)
        if self.executor is None:
            found = list(map(work, tasks))
        else:
            found = [whole for (whole,) in self._send(work, [[task] for task in tasks])]
        return [
            (
                [errors for errors, _ in model],
                [
                    s.total(slopes)
                    for s, (_, slopes) in zip(setups, model, strict=True)
                    if gradients
                ],
            )
            for setups, model in zip(models, zip(*found, strict=True), strict=True)
        ]

    def _tasks(self, setups: list[Setup], trial: bool = True) -> list[Task]:
        return [self.task(*pair, trial=trial) for pair in zip(setups, self.data, strict=True)]

    def _send(
        self, function: Callable[[Task], Result], tasks: list[list[Task]]
    ) -> list[list[Result]]:
        """The results for the pieces of each record, in an order that no worker affects."""
        assert self.executor is not None
        futures: list[list[concurrent.futures.Future[Result]]] = []
        try:
            for parts in tasks:
                futures.append([self.executor.submit(function, part) for part in parts])
            return [[future.result() for future in pieces] for pieces in futures]
        except LtvkfError:
            raise
        except Exception as error:
            # Not a ValueError, which the search would take for a trial with an invalid model.
            raise ExecutorError(
                f"The executor failed to filter a record, so the fit was abandoned. A worker may "
                f"have died. It reported {type(error).__name__}: {error}"
            ) from error
        finally:
            for future in itertools.chain(*futures):
                future.cancel()


def _part(array: Any, span: tuple[int, int]) -> Any:
    """These series of an array, which stays shared if it is."""
    return array if array is None or len(array) == 1 else array[slice(*span)]


def _stacked(setups: list[Setup]) -> Setup:
    terms = {name: np.concatenate([s.terms[name] for s in setups]) for name in setups[0].terms}
    return Setup(terms, np.concatenate([each.diffuse for each in setups]))


def _join(pieces: list[Array], shared: bool) -> Array:
    return np.sum(pieces, axis=0) if shared else np.concatenate(pieces)


def _pieces(task: Task) -> list[Task]:
    return [
        task._replace(
            terms={name: _part(term, span) for name, term in task.terms.items()},
            **{name: _part(getattr(task, name), span) for name in ("diffuse", "y", "u")},
        )
        for span in split(0, len(task.y), _MOST_EXECUTOR_PIECES)
    ]


def models_of(built: Any, count: int | None = None, name: str = "model") -> list[Model]:
    """The model of each record, from one that they share or from a list."""
    if not isinstance(built, list | tuple) or not built:
        return [check_model(built, name)] * (count or 1)
    if count is not None and len(built) != count:
        raise InputError(f"There are {len(built)} models, but y holds {count} record(s).")
    models = [check_model(model, name) for model in built]
    if len({model.n_states for model in models}) > 1:
        raise InputError("The models of the records must all have the same number of states.")
    return models


def read_records(
    built: Any,
    y: Any,
    u: Any,
    *,
    criterion: object = "loglik",
    skip: int = 0,
    engine: object = "auto",
    executor: Any = None,
) -> Records:
    """Check the data against their model or models, and the options of the filter."""
    several = is_several(y, models_of(built)[0].n_outputs)
    outputs, inputs = (y, one_each("u", u, len(y))) if several else ([y], [u])
    data, priors, steps = [], len(outputs) if several else None, 0
    for index, model in enumerate(models_of(built, len(outputs))):
        try:
            record = read_record(model, outputs[index], inputs[index])
            if record.batched and several:
                raise InputError(f"y has shape {record.y.shape}, but a listed record is (T, m).")
            steps += record.series * record.length
            check_history(steps, model.n_states + model.n_outputs)
            checked = record.take(0, record.length).block.y
        except InputError as error:
            raise type(error)(f"In record {index}: {error}") if several else error from None
        priors = record.series if record.batched else priors
        given = None if record.u is None else record.u.astype(np.float64)
        if given is not None and has_nan(given):
            data.append(Data(checked, np.nan_to_num(given), given))
        else:
            data.append(Data(checked, given))
    return Records(data, priors, *read_options(criterion, skip, engine, executor))


def check_history(steps: int, size: int) -> None:
    """Refuse data whose history and derivatives cannot fit in memory; `size` is n + m."""
    check_memory(6 * steps * size**2, "A gradient keeps the filter's history. Use less data.")


def read_options(
    criterion: object, skip: int, engine: object, executor: Any
) -> tuple[Criterion, int, EngineName, concurrent.futures.Executor | None]:
    """The last fields of `Records`, checked."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, but is a {type(executor).__name__}."
        )
    chosen = read_choice("criterion", criterion, CRITERIA)
    return chosen, skip, read_engine(engine), executor


def read_progress(progress: object) -> Callable[[int, float], None]:
    """The function to call with each iteration's number and the best log-likelihood so far."""
    if callable(progress):
        return progress
    if not isinstance(progress, bool):
        raise InputError(f"progress must be True, False or a function, but is {progress!r:.60}.")
    last = -math.inf

    def show(iteration: int, loglik: float) -> None:
        nonlocal last
        if progress and time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            print(f"iteration {iteration}: log-likelihood {loglik:.10g}", file=sys.stderr)

    return show


def read_skip(skip: object, burn: object) -> int:
    """The leading steps that do not count. `burn` is the argument's former name."""
    count = read_count("skip", skip, minimum=0)
    if burn is None:
        return count
    if count:
        raise InputError("skip and burn are the same argument. Give only skip.")
    return read_count("burn", burn, minimum=0)
