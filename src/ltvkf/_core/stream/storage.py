"""A belief as named arrays, for the files of streams."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import check_finite, read_count
from ltvkf._core.inputs.covariance import check_covariance
from ltvkf._core.kalman.records import Diffuse, DiffusePart, Information, Moments, Root
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.run.diffuse import AnyBelief
from ltvkf._core.run.driver import Belief, Form
from ltvkf.errors import InputError

# How far from semidefinite a stored correlation matrix may be before the file counts as damaged.
# "auto" keeps nine digits at each step, so this leaves room for their errors to add up.
_STORED_COV_ALLOWANCE = 1e-4


def belief_arrays(belief: AnyBelief, prefix: str = "") -> dict[str, Any]:
    """The fields of a belief, with `prefix` before each name."""
    finite, part = belief if isinstance(belief, Diffuse) else (belief, None)
    fields = {"root": isinstance(finite, Root), **finite._asdict(), "diffuse_numbers": 0}
    if part is not None:
        fields |= part._asdict() | part.information._asdict()
        fields["diffuse_numbers"] = fields.pop("information").terms.shape[1]
    return {prefix + name: value for name, value in fields.items()}


def read_field(
    arrays: Mapping[str, NDArray[Any]], name: str, *shapes: tuple[int, ...], missing: bool = False
) -> Array:
    """A copy of an array that has one of these shapes, and is finite, or NaN too if `missing`."""
    array = arrays[name]
    if array.dtype.kind != "f" or array.shape not in shapes:
        raise InputError(f"{name} holds {array.dtype} of shape {array.shape}.")
    check_finite(name, array, missing=missing)
    return np.array(array, dtype=np.float64, order="C")


def read_belief(
    arrays: Mapping[str, NDArray[Any]],
    prefix: str,
    shape: tuple[int, int],
    form: Form,
    *,
    first_format: bool = False,
) -> AnyBelief:
    """The inverse of `belief_arrays`, for a mean of this shape. A missing field is a KeyError.

    In the `first_format` of `KalmanFilter`, a root held its diffuse directions as a further factor.
    """
    N, n = shape

    def field(name: str, *shapes: tuple[int, ...]) -> Array:
        return read_field(arrays, prefix + name, *shapes)

    finite: Belief
    if arrays[prefix + "root"].item():
        finite = Root(
            field("offset", (N, n)),
            field("factor", (N, n, n)),
            field("center", (N, n)),
            field("diffuse", (N, n, n), (N, n, 0)) if first_format else None,
        )
    else:
        finite = Moments(field("mean", (N, n)), field("cov", (N, n, n)))
        if form == "auto":
            check_covariance("cov", finite.cov, allowance=_STORED_COV_ALLOWANCE)
    name = prefix + "diffuse_numbers"
    if first_format or not (q := read_count(name, arrays[name].item(), minimum=0)):
        return finite
    columns, peak = (field(name, (N, n, q)) for name in ("columns", "peak"))
    terms, rounding = (field(name, (N, q)) for name in ("terms", "rounding"))
    information = Information(field("triangle", (N, q + 1, q + 1)), terms, rounding)
    age, padded = field("age", (N,)), arrays[prefix + "padded"]
    if padded.dtype != bool or padded.shape != (N, q):
        raise InputError(f"{prefix}padded holds {padded.dtype} of shape {padded.shape}.")
    return Diffuse(finite, DiffusePart(columns, information, peak, age, padded))
