"""The names that users give to states and outputs."""

from collections import Counter
from collections.abc import Iterable, Set
from typing import TypeAlias

from ltvkf.errors import InputError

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
