"""The file of `save` and `load`: an .npz archive with a description in JSON, and the arrays.

Format 1 has the members "kind", "format", "content" and "array0", "array1", …. "content" is JSON in
UTF-8. In it None, booleans, whole numbers and strings stand for themselves, and anything else is a
pair of a tag and a value:

    ["float", "0.1"]    ["array", "array3"]    ["tuple", […]]    ["list", […]]
    ["dict", [[key, value], …]]    ["Model", {argument: value, …}]

The last form holds one of `_CLASSES`, by the arguments of its constructor. A later format must
still read this one, so a field that a stored class gains needs a default.
"""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import as_real, read_count
from ltvkf._core.system.files import read_file, write_file
from ltvkf.components import ComponentsResult, PanelResult, Specification
from ltvkf.errors import InputError
from ltvkf.identification import EMResult, FitResult, LPVResult, Scores
from ltvkf.model import LPVModel, Model
from ltvkf.stability import Boundedness, Certificate, GramianCheck

FORMAT = 1
_KIND = "ltvkf.save"
_MODELS = (Model, LPVModel)
_STORED = (*_MODELS, Specification, FitResult, LPVResult, EMResult, ComponentsResult, PanelResult)
#: All that a file can make `load` construct.
_CLASSES = {cls.__name__: cls for cls in (*_STORED, Scores, Certificate, Boundedness, GramianCheck)}


def save(thing: Any, path: str | os.PathLike[str]) -> None:
    """Store a model or a fitted result in a file, whole or not at all.

    The file is replaced in one step, so a failure leaves what was there.

    Parameters
    ----------
    thing : Model, LPVModel, a specification of components, or the result of a fit
    path : str or Path
        It is used as it is. The file is an .npz archive.

    Raises
    ------
    InputError
        If `thing` is of another kind, or holds a function. The message gives the remedy.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(Model(A=0.9, C=1, Q=1, R=[1.0, 4.0]), f"{folder}/plant.npz")
    ...     load(f"{folder}/plant.npz")
    Model(states=1, outputs=1, steps=2, varying=R)
    """
    if type(thing) not in _STORED:
        advice = ""
        if isinstance(thing, str | os.PathLike):
            advice = " The path is the second argument."
        elif callable(getattr(thing, "save", None)):
            advice = " Use its own save method."
        raise InputError(
            f"ltvkf.save stores models and fitted results, but was given a {type(thing).__name__}."
            + advice
        )
    arrays: dict[str, NDArray[Any]] = {}
    content = json.dumps(_described(thing, type(thing).__name__, arrays)).encode()
    header = {"kind": _KIND, "format": FORMAT, "content": np.frombuffer(content, np.uint8)}
    write_file(path, header | arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """The model or result that `save` stored. Nothing in the file is run as code.

    Raises
    ------
    InputError
        If the file is damaged, was not written by `save`, or has a later format.
    OSError
        If it cannot be opened.
    """
    arrays = read_file(path)
    kind = arrays["kind"].tolist() if "kind" in arrays else None
    if kind != _KIND:
        if isinstance(kind, str) and kind.startswith("ltvkf."):
            raise InputError(f"{path} holds the state of a {kind}. Open it with {kind}.load.")
        raise InputError(f"{path} is damaged, or was not written by ltvkf.save.")
    try:
        if (version := read_count("format", arrays["format"].item())) <= FORMAT:
            thing = _rebuilt(json.loads(arrays["content"].tobytes()), arrays)
            if type(thing) not in _STORED:
                raise ValueError("it holds neither a model nor a result")
            return thing
    except KeyError as error:
        raise InputError(f"{path} is damaged: it names {error}, which is not there.") from error
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    raise InputError(
        f"{path} has format {version}, and this ltvkf reads up to {FORMAT}. Upgrade it."
    )


def _arguments(thing: Any) -> Mapping[str, Any]:
    if isinstance(thing, _MODELS):
        return thing.__getstate__()
    return {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}


def _described(value: Any, where: str, arrays: dict[str, NDArray[Any]]) -> Any:
    """A value as JSON, with its arrays added to `arrays`. `where` names it in errors."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return ["float", repr(value)]  # JSON has neither inf nor NaN.
    if type(value) in (tuple, list):
        items = (_described(each, f"{where}[{i}]", arrays) for i, each in enumerate(value))
        return [type(value).__name__, list(items)]
    if type(value) is dict:
        pairs = ([_described(each, where, arrays) for each in pair] for pair in value.items())
        return ["dict", list(pairs)]
    if type(value) in _CLASSES.values():
        named = _arguments(value).items()
        parts = {name: _described(each, f"{where}.{name}", arrays) for name, each in named}
        return [type(value).__name__, parts]
    if hasattr(value, "__array__") and not isinstance(value, np.datetime64 | np.timedelta64):
        arrays[name := f"array{len(arrays)}"] = as_real(where, value)
        return ["array", name]
    raise InputError(f"Nothing was saved: {_refusal(value, where)}")


def _refusal(value: Any, where: str) -> str:
    name = where.rpartition(".")[2]
    if not callable(value):
        remedy = "Give it as a number, a string or an array."
        if name.startswith("keys["):
            remedy = "Save dataclasses.replace(result, keys=tuple(map(str, result.keys)))."
        return f"{where} is a {type(value).__name__}, which a file cannot hold. {remedy}"
    remedy = (
        f"Give its values over the steps that you need, as in model.replace({name}="
        f"[model.{name}(k) for k in range(T)]), or save the parameters that build the model."
    )
    if name == "schedule":
        remedy = (
            "Save dataclasses.replace(result, schedule=None), keep the function in your code, and "
            "give it as p to score and simulate."
        )
    return f"{where} is a function, and a file holds no code. {remedy}"


def _rebuilt(described: Any, arrays: Mapping[str, NDArray[Any]]) -> Any:
    if described is None or isinstance(described, bool | int | str):
        return described
    tag, value = described
    if tag == "float":
        return float(value)
    if tag == "array":
        return arrays[value]
    if tag in ("tuple", "list"):
        items = [_rebuilt(each, arrays) for each in value]
        return tuple(items) if tag == "tuple" else items
    if tag == "dict":
        return {_rebuilt(key, arrays): _rebuilt(each, arrays) for key, each in value}
    return _CLASSES[tag](**{name: _rebuilt(each, arrays) for name, each in value.items()})
