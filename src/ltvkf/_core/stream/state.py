"""Where a streaming filter stands, and how a monitor follows it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from ltvkf._core.inputs.arrays import read_choice, read_count, read_number
from ltvkf._core.kalman.records import History
from ltvkf._core.kalman.step_table import StepTable
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Steps
from ltvkf._core.model.stationary import read_prior_of
from ltvkf._core.model.step_terms import Part
from ltvkf._core.run.diffuse import AnyBelief, starting_belief
from ltvkf._core.run.driver import FORMS, Form
from ltvkf._core.run.engines import EngineName, read_engine
from ltvkf.errors import InputError

#: A filter is "predicted" until its step is measured, and then "updated". It has "ended" if that
#: step is the last that the model's stacks describe, so that no prediction could follow.
Phase: TypeAlias = Literal["predicted", "updated", "ended"]
PHASES: tuple[Phase, ...] = ("predicted", "updated", "ended")


@dataclass(frozen=True)
class Settings:
    """What does not change along a stream."""

    model: Model
    form: Form
    engine: EngineName
    gate: float | None
    series: int | None


class Pending(NamedTuple):
    """A measurement whose noise is correlated with the coming process noise.

    `predict` needs it, so `update` keeps it here.
    """

    #: The estimate given every measurement but this one.
    belief: AnyBelief
    C: Array
    R: Array
    S: Array
    #: D u + output_offset.
    shift: Array
    y: Array


@dataclass(frozen=True)
class State:
    """All that a filter remembers."""

    belief: AnyBelief
    step: int
    loglik: Array
    phase: Phase = "predicted"
    pending: Pending | None = None


class Feed(NamedTuple):
    """What a stream is fed for one step, checked. Each array has axes of series and time."""

    step: int
    terms: dict[str, Array]
    y: Array
    u: Array | None


class Event(NamedTuple):
    """Steps that the general path has just done, for those who listen to the filter.

    After `update` the block has A = I and W = 0, and after `predict` one missing output.
    """

    step: int
    part: Part
    steps: Steps
    history: History


class PlannedEvent(NamedTuple):
    """A call that the planned path has just done, for those who listen to the filter."""

    step: int
    #: Its terms, which the next call overwrites.
    table: StepTable
    #: The values before and after, as `kalman.step_table` lays them out.
    previous: Array
    values: Array


Listener: TypeAlias = Callable[[Event | PlannedEvent], None]


def read_start(
    model: Model,
    x0: object,
    P0: object,
    *,
    form: object,
    engine: object,
    gate: object,
    series: object,
) -> tuple[Settings, AnyBelief]:
    """Check the arguments of a streaming filter or smoother."""
    held = check_model(model).n_series
    count = held if series is None else read_count("series", series)
    if held not in (None, count):
        raise InputError(f"series is {count}, but the model holds {held} series.")
    chosen = read_choice("form", form, FORMS)
    probability = None if gate is None else read_number("gate", gate, 0.0, 1.0)
    belief = starting_belief(read_prior_of(model, x0, P0, count), count or 1, chosen)
    return Settings(model, chosen, read_engine(engine), probability, count), belief


class Stream:
    """A filter that calls its listeners with each event, once it has moved on."""

    _settings: Settings
    _phase: Phase
    #: The list is replaced, never changed, so that a listener may add or remove another.
    _listeners: list[Listener]


def settings_of(stream: Stream) -> Settings:
    """The arguments that the filter was made with."""
    return stream._settings


def awaits_measurement(stream: Stream) -> bool:
    """Whether nothing has been measured yet at the filter's step."""
    return stream._phase == "predicted"


def add_listener(stream: Stream, listener: Listener) -> None:
    stream._listeners = [*stream._listeners, listener]


def remove_listener(stream: Stream, listener: Listener) -> None:
    stream._listeners = [each for each in stream._listeners if each != listener]
