"""Matplotlib's modules, imported when they are first needed, and text that it takes literally."""

from typing import Any

from ltvkf._core.system.extras import require


def matplotlib(module: str = "") -> Any:
    """Matplotlib or one of its modules, or an error that says how to install it."""
    return require(f"matplotlib.{module}".rstrip("."), needed_for="ltvkf.plot", extra="plot")


def literal(text: object) -> str:
    """Text that shows as it was typed, also in a legend that the user makes later."""
    shown = str(text)
    if matplotlib().rcParams["text.parse_math"]:
        shown = shown.replace("$", r"\$")
    # Legends leave out a label that starts with an underscore.
    return f"\N{ZERO WIDTH SPACE}{shown}" if shown.startswith("_") else shown
