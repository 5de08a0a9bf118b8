"""Summaries of fits as text and as HTML, and lines of progress."""

import html
import itertools
import math
import sys
import textwrap
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ltvkf._core.linalg.stacks import Mask
from ltvkf.errors import InputError

_SECONDS_BETWEEN_LINES = 1.0
_MOST_NAMED = 12


class Report(NamedTuple):
    """A headline, a table whose first row is its header, labelled facts, and notes."""

    headline: str
    table: Sequence[Sequence[str]]
    facts: Sequence[tuple[str, str]]
    notes: Sequence[str]

    def text(self) -> str:
        """For a terminal."""
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        lines = [self.headline]
        for first, *rest in self.table:
            cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
            lines.append("  ".join(["", first.ljust(widths[0]), *cells]).rstrip())
        width = max(len(label) for label, _ in self.facts)
        lines += [f"  {label:<{width}}  {value}" for label, value in self.facts]
        return "\n".join([*lines, *(textwrap.fill(note, 96) for note in self.notes)])

    def html(self) -> str:
        """For a notebook, with all text escaped."""

        def table(rows: Sequence[Sequence[str]], header: bool) -> str:
            tags = ["th" if header and not i else "td" for i in range(len(rows))]
            body = (
                "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
                for tag, row in zip(tags, rows, strict=True)
            )
            return f"<table>{''.join(body)}</table>" if rows else ""

        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        tables = table(self.table, header=True) + table(self.facts, header=False)
        return f"<div><p><b>{html.escape(self.headline)}</b></p>{tables}{notes}</div>"


def listed(names: Sequence[str], which: Mask) -> str:
    """The marked names, or the first of them."""
    chosen = list(dict.fromkeys(itertools.compress(names, which)))
    return ", ".join(chosen[:_MOST_NAMED]) + (", …" if len(chosen) > _MOST_NAMED else "")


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
