"""The public names of ltvkf, with their parameters, as plain data."""

import dataclasses
import importlib
import inspect

import ltvkf


def _parameters(function):
    """Each as its name, with `*` before it if it is keyword-only and `=` after it if optional."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # A built-in, such as an exception's constructor.
        return []
    stars = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    return [
        stars.get(p.kind.name, "") + p.name + "=" * (p.default is not p.empty)
        for p in parameters
        if not p.name.startswith("_")
    ]


def public_interface():
    """Each name's parameters. Attributes and modules have none."""
    found, modules = {}, [ltvkf]
    for module in modules:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(thing):
                modules.append(importlib.import_module(thing.__name__))
            is_result = dataclasses.is_dataclass(thing)
            found[path] = _parameters(thing) if callable(thing) and not is_result else []
            if inspect.isclass(thing) and not issubclass(thing, BaseException):
                fields = [field.name for field in dataclasses.fields(thing)] if is_result else []
                for member in {*dir(thing), *fields}:
                    value = getattr(thing, member, None)
                    if not member.startswith("_"):
                        routine = inspect.isfunction(value) or inspect.ismethod(value)
                        found[f"{path}.{member}"] = _parameters(value) if routine else []
    return dict(sorted(found.items()))
