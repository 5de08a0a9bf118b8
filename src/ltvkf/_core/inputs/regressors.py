"""NaN in regressors, which is harmless wherever no measured output and no transition uses it.

Kernels get 0 in its place, and whatever is computed from that 0 is reported as NaN.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import subscript
from ltvkf._core.inputs.names import Names, label_of
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf.errors import InputError

#: The terms that may hold NaN, if they vary in time.
REGRESSORS = ("C", "D", "output_offset")


class UsedNaNError(InputError):
    """A regressor of NaN is used. The fault is the data's, so a fit must not steer around it."""


def has_nan(array: NDArray[Any]) -> bool:
    """Whether any entry is NaN, found without a mask as large as the array."""
    if array.size < 4096:
        return bool(np.count_nonzero(array != array))
    return bool(np.isnan(array.min()))


def nan_rows(matrices: Array) -> Mask:
    """Which rows hold NaN."""
    return np.asarray(np.isnan(matrices).any(axis=-1))


def unknown_outputs(terms: Mapping[str, Array], u: Array | None = None) -> Mask:
    """Which outputs have NaN in a regressor, with axes of series and time that may be shared."""
    unknown = nan_rows(terms["C"])
    if "output_offset" in terms:
        unknown = unknown | np.isnan(terms["output_offset"])
    if "D" in terms:
        unknown = unknown | nan_rows(terms["D"])
        if u is not None:
            unknown = unknown | _reached(terms["D"], u).any(axis=-1)
    return unknown


def filled_terms(
    terms: Mapping[str, Array], measured: Mask, first: int, names: Names = None
) -> dict[str, Array]:
    """The terms from step `first` with 0 for NaN, which no `measured` output (N, T, m) may use."""
    filled = dict(terms)
    for name in REGRESSORS:
        if name in terms and has_nan(terms[name]):
            gaps = np.isnan(terms[name])
            used = gaps & (measured if name == "output_offset" else measured[..., None])
            if used.any():
                series, row, *entry = np.argwhere(used)[0]
                where = subscript(name, (first + row, *entry))
                raise UsedNaNError(
                    _measured(where, label_of(names, entry[0]), first + row, series, len(used))
                )
            filled[name] = np.where(gaps, 0.0, terms[name])
    return filled


def filled_inputs(
    terms: Mapping[str, Array],
    u: Array,
    measured: Mask,
    first: int,
    moves: int,
    names: Names = None,
) -> Array:
    """u with 0 for NaN, which neither a `measured` output nor one of `moves` transitions uses."""
    if not has_nan(u):
        return u
    if "B" in terms and (used := _reached(terms["B"], u[:, :moves])).any():
        _, row, state, column = np.argwhere(used)[0]
        raise UsedNaNError(
            f"{subscript('u', (first + row, column))} is nan, but B applies it to state {state} "
            f"in the move from step {first + row}, so it must be finite."
        )
    if "D" in terms and (used := _reached(terms["D"], u) & measured[..., None]).any():
        series, row, output, column = np.argwhere(used)[0]
        where = subscript("u", (first + row, column))
        raise UsedNaNError(
            _measured(where, label_of(names, output), first + row, series, len(used))
        )
    return np.where(np.isnan(u), 0.0, u)


def undefined_slopes(u: Array, y: Array) -> dict[str, Mask]:
    """The entries of B and D, by series and step, that would use a NaN of u were they not 0."""
    gaps = np.isnan(u)[:, :, None, :]
    steps = y.shape[1]
    undefined = {"B": gaps & (np.arange(u.shape[1]) < steps - 1)[:, None, None]}
    if u.shape[1] == steps:
        undefined["D"] = gaps & ~np.isnan(y)[..., None]
    return undefined


def with_unknown(cov: Array, unknown: Mask) -> Array:
    """Covariances of the outputs, with NaN in the rows and columns of the unknown ones."""
    return np.where(unknown[..., :, None] | unknown[..., None, :], np.nan, cov)


def _reached(matrix: Array, u: Array) -> Mask:
    """Which entries of B or D multiply a NaN. An entry of exactly 0 does not use its input."""
    reached: Mask = (matrix != 0) & np.isnan(u)[:, :, None, :]
    return reached


def _measured(where: str, output: str, step: int, series: int, count: int) -> str:
    return (
        f"{where} is nan, but output {output} uses it, and is measured at step {step}"
        f"{f' of series {series}' * (count > 1)}. A regressor may be NaN only where the outputs "
        "that use it are missing."
    )
