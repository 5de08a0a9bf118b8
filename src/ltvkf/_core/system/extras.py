"""Import of optional dependencies, at the moment when they are needed."""

import importlib
from types import ModuleType

from ltvkf.errors import MissingExtraError


def require(module: str, *, needed_for: str, extra: str | None = None) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        remedy = f"`pip install {package}`"
        if extra is not None:
            remedy += f', or `pip install ".[{extra}]"` in a clone of ltvkf'
        raise MissingExtraError(
            f"{needed_for} needs {package}, which could not be imported ({error}). "
            f"Install it with {remedy}."
        ) from error
