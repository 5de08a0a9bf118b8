"""What the filter's kernels read and write, in either engine.

Every array starts with an axis of series and, except for beliefs, one of time. An axis of
length 1 stands for all series or all steps: an input is then shared, and an output is discarded.
"""

import functools
from enum import IntEnum
from typing import Any, NamedTuple, cast

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.system.allocation import empty_arrays

LOG_2PI = float(np.log(2 * np.pi))
#: An optional result of the square-root filter that is not wanted: it has no rows over time.
UNWANTED = np.empty((1, 0, 1, 1))
# Scans make temporaries, so they work on pieces of about this many numbers.
_SCAN_NUMBERS = 1 << 18


class Block(NamedTuple):
    """The model and the data over consecutive steps."""

    A: Array
    C: Array
    #: G Q Gᵀ.
    W: Array
    R: Array
    #: G S; it has no rows over time where there is no S.
    GS: Array
    #: B u + state_offset.
    drift: Array
    #: D u + output_offset.
    shift: Array
    y: Array
    #: The largest accepted normalised innovation squared, by number of observed outputs.
    gate: Array
    #: How many of the steps are followed by a transition: all, or all but the last.
    moves: int

    @property
    def gated(self) -> bool:
        """Whether any measurement can be rejected."""
        return bool(self.gate[-1] < np.inf)


class History(NamedTuple):
    """The results of each step."""

    predicted_mean: Array
    predicted_cov: Array
    filtered_mean: Array
    filtered_cov: Array
    innovations: Array
    innovation_cov: Array
    gain: Array
    loglik_terms: Array
    nis: Array


#: The places of those fields, for compiled code. It gets plain tuples, which are quicker to pass.
PREDICTED_MEAN, PREDICTED_COV, FILTERED_MEAN, FILTERED_COV = range(4)
INNOVATIONS, INNOVATION_COV, GAIN, LOGLIK_TERMS, NIS = range(4, 9)


class Smoothed(NamedTuple):
    """The smoother's results. Row k of `cross_cov` is cov(x[k], x[k+1])."""

    mean: Array
    cov: Array
    cross_cov: Array


class Moments(NamedTuple):
    """A belief in covariance form."""

    mean: Array
    cov: Array


class _RootFields(NamedTuple):
    offset: Array
    factor: Array
    center: Array


class Root(_RootFields):
    """A belief in square-root form: x = offset + factor ξ, where ξ ~ N(center, I).

    Holding the mean in `center` lets a huge mean with a huge variance be corrected without
    cancellation.
    """

    __slots__ = ()

    def __new__(cls, offset: Array, factor: Array, center: Array, flat: Any = None) -> "Root":
        """A root stored in format 1 also has diffuse directions, and so may be a `Diffuse`."""
        root = super().__new__(cls, offset, factor, center)
        return root if flat is None else cast(Root, with_diffuse(root, flat))


class Information(NamedTuple):
    """What measurements tell of the diffuse numbers δ: U δ = u + white noise."""

    #: [U | u] over [0 | the norm of the residuals], upper triangular, of shape (q + 1, q + 1).
    triangle: Array
    #: The norm that each column of U would have if its terms had never cancelled.
    terms: Array
    #: An estimate of the norm of each column's rounding error.
    rounding: Array


class DiffusePart(NamedTuple):
    """The part X δ of a state, where δ holds q numbers that had no prior."""

    #: X, of shape (n, q). A series with fewer diffuse numbers has columns of zeros.
    columns: Array
    information: Information
    #: The size at which each entry of X has been rounded, which may be more than it is now.
    peak: Array
    #: For how many steps X has changed, and so gathered rounding errors.
    age: Array
    #: Which columns have had a finite variance added. See `diffuse.padding`.
    padded: Mask


class Diffuse(NamedTuple):
    """A belief x = x̄ + X δ, in which `finite` is the distribution of x̄ (de Jong, 1991)."""

    finite: Moments | Root
    part: DiffusePart


def belief_as_data(belief: Moments | Root | Diffuse) -> dict[str, Any]:
    """Dictionaries of arrays, so that a pickle names no private class."""
    finite, part = belief if isinstance(belief, Diffuse) else (belief, None)
    diffuse = part and part._asdict() | {"information": part.information._asdict()}
    return {"belief": finite._asdict(), "diffuse": diffuse}


def belief_from_data(data: dict[str, Any]) -> Moments | Root | Diffuse:
    """The inverse of `belief_as_data`."""
    finite: Moments | Root = (Moments if "cov" in data["belief"] else Root)(
        *data["belief"].values()
    )
    if (part := data.get("diffuse")) is None:
        return finite
    information = Information(**part["information"])
    return Diffuse(finite, DiffusePart(**part | {"information": information}))


def with_diffuse(finite: Moments | Root, columns: Array) -> Moments | Root | Diffuse:
    """The belief with nothing known along these columns, of shape (N, n, q)."""
    if np.count_nonzero(used := columns.any(axis=(0, 1))) < used.size:
        columns = np.ascontiguousarray(columns[..., used])
    series, _, q = columns.shape
    if not q:
        return finite
    nothing = Information(
        np.zeros((series, q + 1, q + 1)), np.zeros((series, q)), np.zeros((series, q))
    )
    padded = np.zeros((series, q), dtype=bool)
    return Diffuse(finite, DiffusePart(columns, nothing, np.abs(columns), np.zeros(series), padded))


class Guard(NamedTuple):
    """The limits of the covariance form. See `reference.is_accurate`."""

    #: The smallest fraction of its terms that a variance may be.
    fraction: float
    #: Whether that holds in every direction, or only for each state by itself.
    every_direction: bool
    #: A fraction f for which W ⪰ f diag(W) is known. A predicted covariance is at least W, so this
    #: often proves it accurate without factoring it.
    noise_fraction: float = 0.0


class FilterTask(NamedTuple):
    """What stays the same while the forms of the filter take turns on a block."""

    block: Block
    #: Step k of the block is written to row `offset` + k of this, and of the two optional results.
    history: History
    offset: int
    #: Only the covariance form reads it.
    guard: Guard
    #: Only the square-root form writes these two: each step's backward conditional, and each
    #: output's standardised innovation beside the derivatives of that by y.
    conditionals: Array = UNWANTED
    whitened: Array = UNWANTED


class Status(IntEnum):
    """Why a square-root kernel stopped."""

    DONE = 0
    OVERFLOW = 1
    CONTRADICTION = 2


class Outcome(NamedTuple):
    """How a square-root kernel ended. Steps count from the start of the block."""

    status: int
    step: int
    series: int
    #: The first step whose result rounding may have spoiled, or −1.
    inaccurate: int


def history_shapes(n: int, m: int) -> tuple[tuple[int, ...], ...]:
    """The shape of each field of a `History` at one step."""
    return (n,), (n, n), (n,), (n, n), (m,), (m, m), (n, m), (), ()


@functools.lru_cache(maxsize=64)
def _history_shapes_over(series: int, steps: int, n: int, m: int) -> tuple[tuple[int, ...], ...]:
    return tuple((series, steps, *shape) for shape in history_shapes(n, m))


def new_history(series: int, steps: int, n: int, m: int) -> History:
    """Room for the results of `steps` steps."""
    shapes = _history_shapes_over(series, steps, n, m)
    if series * steps * (n + m) ** 2 < 50_000:  # Too small to share blocks.
        return History(*map(np.empty, shapes))
    # Vectors lie apart from matrices, so that whoever keeps only the means keeps little else.
    vectors, matrices = (
        iter(empty_arrays([shape for shape in shapes if (len(shape) == 4) == is_matrix]))
        for is_matrix in (False, True)
    )
    return History(*(next(matrices if len(shape) == 4 else vectors) for shape in shapes))


def at_step(array: Array, k: int) -> Array:
    """Step k of an input, for every series."""
    return array[:, min(k, array.shape[1] - 1)]


def over_steps(array: Array, start: int, stop: int) -> Array:
    """Steps `start` to `stop` of an input, which stays shared if it is."""
    return array if array.shape[1] == 1 else array[:, start:stop]


def store(history: History, row: int, values: tuple[Array, ...]) -> None:
    """Write one step's results, each with series first, into the fields that are kept."""
    for field, value in zip(history, values, strict=True):
        if row < field.shape[1] and len(field) >= len(value):
            field[:, row] = value


def put(out: Smoothed | Moments, start: int, moments: Moments) -> None:
    """Write moments that have time first into the rows of `out` from `start`."""
    rows = np.s_[:, start : start + len(moments.mean)]
    out.mean[rows], out.cov[rows] = moments.mean.swapaxes(0, 1), moments.cov.swapaxes(0, 1)


def scan_steps(covariances: Array) -> int:
    """How many of these steps to scan at a time."""
    return max(2, _SCAN_NUMBERS // covariances[:, 0].size)
