"""How a result states its verdict, and how it prints.

A result with a verdict inherits from `Judged`, and one that prints a report from `Printed`:

    @dataclass(frozen=True)
    class Check(Judged, Printed):
        holds: bool
        reasons: tuple[str, ...]

        def _report(self) -> Report:
            return Report("Passed" if self else "Failed", notes=self.reasons)

Pickles and `dataclasses.replace` use the names of fields, so a released field keeps its name and
the one spelling is laid over it: `holds = Alias[bool]("certified")`, or
`reasons = Reasons("reason")`. A released property is renamed, and leaves its former name behind:
`passed = Alias[bool]("holds")`.
"""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

_Value = TypeVar("_Value")

_LINE_WIDTH = 96
# Short labels are padded to this, so that reports of one kind line up whichever facts they have.
_LABEL_WIDTH = 12


class Judged:
    """A result with a verdict, which is also its truth value. A subclass gives two attributes.

    `holds` is a bool, or one for each series, of which all must hold. `reasons` is a tuple of
    sentences: why it does not hold, or remarks. It is empty only if the verdict holds.
    """

    # Declared for type checkers only: a dataclass would take these for its fields' defaults.
    if TYPE_CHECKING:

        @property
        def holds(self) -> Any: ...

        @property
        def reasons(self) -> tuple[str, ...]: ...

    def __bool__(self) -> bool:
        return bool(np.all(self.holds))


class Alias(Generic[_Value]):
    """A second name, read-only, for an attribute."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> _Value:
        return cast(_Value, self if instance is None else self.read(instance))

    def read(self, instance: object) -> Any:
        return getattr(instance, self.name)


class Reasons(Alias[tuple[str, ...]]):
    """`reasons` for a result whose field of this name holds one text, which may be empty."""

    def read(self, instance: object) -> tuple[str, ...]:
        text = getattr(instance, self.name)
        return (text,) if text else ()


class Report(NamedTuple):
    """What a result prints, from top to bottom. All of it is plain text, never markup."""

    headline: str
    #: Rows of equal length, under a header row. All columns but the first are aligned right.
    table: Sequence[Sequence[str]] = ()
    #: Pairs of a label and a text, which is wrapped beside its label.
    facts: Sequence[tuple[str, str]] = ()
    #: Paragraphs.
    notes: Sequence[str] = ()

    def text(self) -> str:
        """For a terminal."""
        lines = [self.headline]
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        for first, *rest in self.table:
            cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
            lines.append("  ".join(["", first.ljust(widths[0]), *cells]).rstrip())
        width = max([_LABEL_WIDTH, *(len(label) for label, _ in self.facts)])
        for label, text in self.facts:
            start = f"  {label:<{width}}  "
            lines.append(_wrapped(text, start, " " * len(start)))
        return "\n".join([*lines, *(_wrapped(note, "", "  ") for note in self.notes)])

    def html(self) -> str:
        """For a notebook, with all text escaped."""
        table = "".join(_row(row, "td" if i else "th") for i, row in enumerate(self.table))
        facts = "".join(
            f"<tr>{_cell(label, 'th', _LEFT)}{_cell(text, 'td', _LEFT)}</tr>"
            for label, text in self.facts
        )
        tables = [_cell(self.headline, "caption") + (table or facts)]
        if table and facts:
            tables.append(facts)
        body = "".join(f"<table>{each}</table>" for each in tables)
        return f"<div>{body}{''.join(_cell(note, 'p') for note in self.notes)}</div>"


class Printed:
    """A result that `print` and notebooks show as the `Report` which its `_report` returns."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def format_rate(rate: float) -> str:
    """A rate of decay, with enough digits to tell it from 1."""
    digits = 17 if rate >= 1 else min(17, 3 + math.ceil(-math.log10(1 - rate)))
    return f"{rate:.{digits}g}"


def _wrapped(text: str, start: str, indent: str) -> str:
    wrapped = textwrap.fill(text, _LINE_WIDTH, initial_indent=start, subsequent_indent=indent)
    return wrapped or start.rstrip()


_LEFT = ' style="text-align: left"'


def _cell(text: str, tag: str, style: str = "") -> str:
    return f"<{tag}{style}>{html.escape(text)}</{tag}>"


def _row(cells: Sequence[str], tag: str) -> str:
    return f"<tr>{''.join(_cell(cell, tag) for cell in cells)}</tr>"
