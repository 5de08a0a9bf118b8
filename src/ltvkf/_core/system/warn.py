"""Warnings that point at the user's line, however deep in the library they arise."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

Notice: TypeAlias = tuple[str, type[Warning]]

_PACKAGE = str(Path(__file__).parents[2])
_collector: ContextVar[list[Notice] | None] = ContextVar("ltvkf warnings", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning from the first caller outside ltvkf."""
    if (notices := _collector.get()) is not None:
        notices.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Notice]]:
    """Hold back this thread's warnings in a list, which a worker can return to its caller."""
    notices: list[Notice] = []
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)
