"""The lemmas' arguments, with the rounding that they may have gathered before they reached us."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.bounds.enclosure import Enclosure
from ltvkf._core.inputs.arrays import as_real, read_array
from ltvkf._core.inputs.covariance import rounding_allowance
from ltvkf._core.linalg.stacks import Array, symmetrize
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError

#: The roundings that each entry is taken to have been through.
_ROUNDINGS = 16


def doubt_of(array: NDArray[Any]) -> float:
    """The relative error allowed in each entry, which is larger for float32."""
    spacing = float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else EPS
    return max(_ROUNDINGS * EPS, 2 * spacing)


def read_matrix(
    name: str, value: object, rows: int | None = None, columns: int | None = None
) -> Enclosure:
    """A matrix with the given sizes. A 1-D array is a column, unless only a row fits."""
    array = as_real(name, value)
    M = read_array(name, array)
    if M.ndim < 2:
        M = M.reshape(1, -1) if rows == 1 or (columns or 1) > 1 else M.reshape(-1, 1)
    if M.ndim > 2 or not M.size or (rows or len(M), columns or M.shape[1]) != M.shape:
        wanted = f"({rows or 'rows'}, {columns or 'columns'})"
        raise InputError(f"{name} has shape {array.shape}, but it must be a matrix of {wanted}.")
    return Enclosure(M, doubt_of(array) * np.abs(M))


def read_square(name: str, value: object, size: int | None = None) -> Enclosure:
    """A square matrix."""
    M = read_matrix(name, value, size, size)
    if len(M) != len(M.T):
        raise InputError(f"{name} has shape {np.shape(as_real(name, value))}, but must be square.")
    return M


class NearlySymmetric(NamedTuple):
    """A square matrix that ought to be symmetric."""

    part: Enclosure
    whole: Array
    #: The size of each entry's terms, and the asymmetry that their rounding can explain.
    terms: Array
    allowed: Array


def read_symmetric(name: str, value: object, size: int | None = None) -> NearlySymmetric:
    """A square matrix, with its symmetric part."""
    array = as_real(name, value)
    M = read_square(name, array, size).value
    spread = np.sqrt(np.abs(M.diagonal()))
    # A covariance is a sum of products, whose terms are as large as the standard deviations.
    terms = np.maximum(symmetrize(np.abs(M)), np.outer(spread, spread))
    allowed = rounding_allowance(array.dtype) * terms
    error = doubt_of(array) * terms
    if (np.abs(M - M.T) <= allowed).all():
        error += np.abs(M - M.T)
    return NearlySymmetric(Enclosure(symmetrize(M), error), M, terms, allowed)


def read_vector(name: str, value: object, size: int | None = None) -> Enclosure:
    """A vector, as a column."""
    return read_matrix(name, value, size, 1)
