"""The names that users give to states and outputs, and to the matrices of a model."""

import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Set
from typing import Any, TypeAlias, TypeVar, cast

from ltvkf.errors import InputError

_Method = TypeVar("_Method", bound=Callable[..., None])

Names: TypeAlias = tuple[str, ...] | None


def read_names(argument: str, names: object, count: int) -> tuple[str, ...] | None:
    """`count` different strings, or None. A lone string is one name."""
    if names is None:
        return None
    if isinstance(names, Set | bytes) or not isinstance(names, Iterable):
        raise InputError(
            f"{argument} must be a sequence of strings, but is a {type(names).__name__}."
        )
    given = (names,) if isinstance(names, str) else tuple(names)
    for position, name in enumerate(given):
        if not isinstance(name, str) or not name:
            raise InputError(f"{argument}[{position}] is {name!r}, but a name must be some text.")
    if len(given) != count:
        raise InputError(f"{argument} has {len(given)} names, but the model needs {count}.")
    if len(set(given)) < count:
        repeated = Counter(given).most_common(1)[0][0]
        raise InputError(f"{argument} has {repeated!r} more than once, but names must differ.")
    return tuple(map(str, given))


def label_of(names: Names, i: int) -> str:
    """How a message refers to a state or an output: by its name in quotes, or by its number."""
    return str(i) if names is None else repr(names[i])


class _OtherLettersError(InputError, TypeError):
    """It is a `TypeError` too, as Python's own error for an unknown keyword is."""


def letter_hint(names: Collection[str]) -> str:
    """A sentence for those who write F and H, as many books do; or else nothing."""
    if "F" in names or "H" in names:
        return " The transition matrix is A, not F, and the output matrix is C, not H."
    return ""


def refusing_other_letters(method: _Method) -> _Method:
    """Have F= and H= answered with our letters. Python would only say that they are unknown."""

    @functools.wraps(method)
    def checked(*arguments: Any, **keywords: Any) -> None:
        if hint := letter_hint(keywords):
            raise _OtherLettersError(f"A model takes no F= or H=.{hint}")
        method(*arguments, **keywords)

    return cast(_Method, checked)
