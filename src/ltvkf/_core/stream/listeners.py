"""How a monitor follows a streaming filter."""

from collections.abc import Callable
from typing import TypeAlias

from ltvkf._core.stream.plans import QuickEvent
from ltvkf._core.stream.state import Event, Phase, Settings

Listener: TypeAlias = Callable[[Event | QuickEvent], None]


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
