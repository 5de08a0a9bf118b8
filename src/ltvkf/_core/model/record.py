"""A model together with its data, checked against each other and served in blocks."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import as_real, check_finite, subscript
from ltvkf._core.inputs.covariance import AMPLE
from ltvkf._core.inputs.regressors import (
    filled_inputs,
    filled_terms,
    has_nan,
    nan_rows,
    unknown_outputs,
)
from ltvkf._core.inputs.shapes import DESIGN_HINT
from ltvkf._core.kalman.records import Block, over_steps
from ltvkf._core.linalg.stacks import Array, Mask, congruence, factor_semidefinite, frozen
from ltvkf._core.model.arguments import check_length, check_model
from ltvkf._core.model.model import Model, constant_noise, joint_noise
from ltvkf._core.model.views import given_over
from ltvkf._core.system.warn import warn
from ltvkf.errors import InputError

# Past this many outputs, a lone row of y is likely to be a series even if R is a full matrix.
_MANY_OUTPUTS = 10


@dataclass(frozen=True)
class Steps:
    """Consecutive steps of a record, as the kernels want them."""

    block: Block
    terms: dict[str, Array]
    #: See `Guard.noise_fraction`.
    noise_fraction: float = 0.0
    #: Which outputs have NaN in a regressor, and 0 for it in the block; None if there are none.
    unknown: Mask | None = None

    def between(self, start: int, stop: int) -> "Steps":
        """Steps `start` to `stop` of these."""
        if stop - start == self.block.y.shape[1]:
            return self

        def rows(array: Array) -> Array:
            if array.shape[1] <= 1:
                return array
            return frozen(np.ascontiguousarray(array[:, start:stop]))

        *arrays, gate, moves = self.block
        block = Block._make([*map(rows, arrays), gate, min(stop, moves) - start])
        return Steps(block, {name: rows(M) for name, M in self.terms.items()}, self.noise_fraction)

    def with_outputs(self, y: Array) -> "Steps":
        """These steps with other measurements."""
        return replace(self, block=self.block._replace(y=frozen(y)))

    @np.errstate(over="ignore", invalid="ignore")  # The caller reports an overflow, with its step.
    def noise_factor(self, start: int, stop: int, factor: Any = factor_semidefinite) -> Array:
        """A factor of the covariance of (v, G w), for steps `start` to `stop` of the block."""
        moves = min(stop, self.block.moves)
        parts = {name: self.terms[name] for name in "QSGR" if name in self.terms}
        for name, array in parts.items():
            array = over_steps(array, start, stop if name == "R" else moves)
            if name != "R" and moves < stop:
                # The last step has no transition, and so no process noise.
                padded = np.zeros((len(array), stop - start, *array.shape[2:]))
                padded[:, : moves - start] = array
                array = padded
            parts[name] = array
        Q, R, G = parts["Q"], parts["R"], parts.get("G")
        m, g = R.shape[-1], Q.shape[-1]
        if "S" in parts:
            joint = factor(joint_noise(R, parts["S"].mT, Q))
            v, w = joint[..., :m, :], joint[..., m:, :]
        else:
            v, w = factor(R), factor(Q)
        if G is not None:
            w = G @ w
        leading = np.broadcast_shapes(v.shape[:2], w.shape[:2])
        noise = np.zeros((*leading, m + w.shape[2], m + g))
        noise[..., :m, : v.shape[3]], noise[..., m:, -w.shape[3] :] = v, w
        return frozen(noise)


@dataclass(frozen=True)
class Record:
    """Measurements y of shape (N, T, m) and inputs u of shape (1 or N, T or T − 1, p)."""

    model: Model
    y: NDArray[Any]
    u: NDArray[Any] | None
    #: Whether the user's y had an axis of series.
    batched: bool
    #: The largest accepted normalised innovation squared, by number of observed outputs.
    gate: Array
    #: The model's step at row 0 of y.
    first: int = 0
    #: Whether the last step is followed by a transition.
    open_ended: bool = False

    @property
    def series(self) -> int:
        return len(self.y)

    @property
    def length(self) -> int:
        return int(self.y.shape[1])

    def take(self, start: int, stop: int) -> Steps:
        """Rows `start` to `stop`. Only these are converted, so y may be a memory map."""
        model, first = self.model, self.first + start
        moves = min(stop, self.y.shape[1] - (not self.open_ended)) - start
        terms = given_over(model, first, self.first + stop, first + moves)
        y = np.ascontiguousarray(as_real("y", self.y[:, start:stop]), dtype=np.float64)
        if 1 in np.isinf(y).tobytes():  # Much quicker than `any` on a short record.
            index = np.argwhere(np.isinf(y))[0]
            where = subscript("y", (index + np.array([0, start, 0]))[not self.batched :])
            raise InputError(f"{where} is {y[tuple(index)]}. A missing number is written as NaN.")
        u = None if self.u is None else np.asarray(self.u[:, start:stop], dtype=np.float64)
        unknown = None
        if model._gaps or (u is not None and has_nan(u)):
            unknown, measured = unknown_outputs(terms, u), ~np.isnan(y)
            terms = filled_terms(terms, measured, first, names := model.output_names)
            u = None if u is None else filled_inputs(terms, u, measured, first, moves, names)
        ample = model._terms["Q"].ample and "G" not in terms and "S" not in terms
        block = _block(terms, y, u, self.gate, moves, constant_noise(model))
        return Steps(block, terms, AMPLE if ample else 0.0, unknown)

    def unknown_loadings(self) -> Mask | None:
        """Which outputs (N, T, m) have NaN in their row of C; None if there are none."""
        C = self.model._terms["C"]
        if not C.gaps:
            return None
        unknown = np.zeros(self.y.shape, dtype=bool)
        missing = np.isnan(as_real("y", self.y)).any(axis=(0, 2))
        # Only steps with a missing output can have any, so a function is called for no other.
        for start, stop in np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2):
            rows = C.take(self.first + int(start), self.first + int(stop), self.model.periodic)
            unknown[:, start:stop] = nan_rows(rows)
        return unknown if unknown.any() else None


def assemble(terms: dict[str, Array], y: Array, u: Array | None, gate: Array, moves: int) -> Steps:
    """Fold G into the noise, and the inputs into the offsets."""
    return Steps(_block(terms, y, u, gate, moves, None), terms)


def _block(
    terms: dict[str, Array], y: Array, u: Array | None, gate: Array, moves: int, W: Array | None
) -> Block:
    """`W` is G Q Gᵀ, if that is known."""
    m, n = terms["C"].shape[-2:]
    no_GS, no_drift, no_shift = _absent_terms(n, m)
    GS, G = terms.get("S"), terms.get("G")
    drift, shift = terms.get("state_offset"), terms.get("output_offset")
    if u is not None or (G is not None and (W is None or GS is not None)):
        with np.errstate(all="ignore"):  # The filter reports an overflow, with its step.
            if G is not None:
                W = congruence(G, terms["Q"]) if W is None else W
                GS = None if GS is None else G @ GS
            drift = _known_part(drift, terms.get("B"), u, moves)
            shift = _known_part(shift, terms.get("D"), u, y.shape[1])
    return Block(
        _read_only(terms["A"]),
        _read_only(terms["C"]),
        _read_only(terms["Q"] if W is None else W),
        _read_only(terms["R"]),
        no_GS if GS is None else _read_only(GS),
        no_drift if drift is None else _read_only(drift),
        no_shift if shift is None else _read_only(shift),
        _read_only(y),
        _read_only(gate),
        moves,
    )


def _read_only(array: Array) -> Array:
    # Numba compiles again for each mix of writable and read-only arrays.
    return frozen(array.view()) if array.flags.writeable else array


@functools.lru_cache(maxsize=64)
def _absent_terms(n: int, m: int) -> tuple[Array, Array, Array]:
    """The GS, drift and shift of a model that has none."""
    return frozen(np.empty((1, 0, n, m))), frozen(np.zeros((1, 1, n))), frozen(np.zeros((1, 1, m)))


def _known_part(
    offset: Array | None, matrix: Array | None, u: Array | None, steps: int
) -> Array | None:
    if matrix is None or u is None:
        return offset
    u = u[:, :steps]
    if matrix.shape[1] == 1:
        effect = u @ matrix[:, 0].mT
    else:
        effect = np.einsum("...ij,...j->...i", matrix, u)
    # inf − inf is an overflow too, which must not turn a measurement into a missing one.
    return np.fmin(effect if offset is None else effect + offset, np.inf, order="C")


def no_gate(m: int) -> Array:
    """The gate that accepts every measurement."""
    return np.full(m + 1, np.inf)


@functools.lru_cache(maxsize=64)
def _shared_no_gate(m: int) -> Array:
    return frozen(no_gate(m))


def read_record(model: Model, y: object, u: object, *, keep_mask: bool = False) -> Record:
    """Check a whole record against its model. With `keep_mask`, only `take` fills a masked y."""
    outputs, batched = read_outputs(check_model(model), y, keep_mask=keep_mask)
    series, steps = outputs.shape[:2]
    check_length(model, steps, f"y has {steps} rows")
    inputs = read_inputs(model, u, steps, series if batched else None, last_needed=False)
    return Record(model, outputs, inputs, batched, _shared_no_gate(outputs.shape[2]))


def read_outputs(model: Model, y: object, *, keep_mask: bool = False) -> tuple[NDArray[Any], bool]:
    """y with shape (N, T, m), and whether it came with an axis of series."""
    if y is None:
        raise InputError("y is None. For steps without measurements, give rows of NaN.")
    array: NDArray[Any]
    if keep_mask and isinstance(y, np.ma.MaskedArray) and y.dtype.kind in "fiub":
        array = np.ma.MaskedArray(np.asarray(y.data), y.mask)
    else:
        array = as_real("y", y)
    given, m = array.shape, model.n_outputs
    if array.ndim < 2 and (m == 1 or given == (m,)):
        array = array.reshape(-1, m)
        if m > 1:
            _warn_of_design_matrix(model)
    if array.ndim not in (2, 3) or array.shape[-1] != m:
        hint = " For many series of one output, give y[:, :, None]." if m == 1 else ""
        if _may_be_design(model) and given[-1:] in ((1,), given[:1]):
            hint = f" {DESIGN_HINT}"
        raise InputError(
            f"y has shape {given}, but the model has {m} output{'s' * (m > 1)}, so it must be "
            f"(T, {m}), or (N, T, {m}) for many series.{hint}"
        )
    if not array.size:
        raise InputError(f"y is empty: its shape is {given}.")
    batched = array.ndim == 3
    if model.n_series and (not batched or len(array) != model.n_series):
        raise InputError(
            f"y has shape {given}, but the model holds {model.n_series} series, "
            f"so it must be ({model.n_series}, T, {m})."
        )
    return array if batched else array[None], batched


def _may_be_design(model: Model) -> bool:
    """Whether C could be the regressors of one output, with a row for each step."""
    return model.n_outputs > 1 and model._terms["C"].is_constant


def _warn_of_design_matrix(model: Model) -> None:
    m, n = model.n_outputs, model.n_states
    if _may_be_design(model) and (m > _MANY_OUTPUTS or (m > n and model._terms["R"].shorthand)):
        warn(
            f"y has shape ({m},) and C has shape ({m}, {n}), which is read as one step with {m} "
            f"outputs, and not as {m} steps of one output. {DESIGN_HINT} If one step is meant, "
            "give y[None, :].",
            UserWarning,
        )


def read_inputs(
    model: Model, u: object, steps: int, series: int | None, *, last_needed: bool
) -> NDArray[Any] | None:
    """u with shape (1 or N, T, p). Its last row may be left out where nothing needs it.

    It may hold NaN, which `Record.take` refuses wherever it is used.
    """
    p = model.n_inputs
    if not p:
        if u is not None:
            raise InputError("u was given, but the model has neither B nor D to apply it with.")
        return None
    lengths = (steps,) if last_needed or model.D is not None else (steps, steps - 1)
    if u is None:
        if 0 in lengths:
            return np.zeros((1, 0, p))
        raise InputError(
            f"u is missing: the model has {'B' if model.B is not None else 'D'}, "
            f"so it needs u of shape ({steps}, {p})."
        )
    array = as_real("u", u)
    given = array.shape
    check_finite("u", array, missing=True)
    if array.ndim < 2 and (p == 1 or given == (p,)):
        array = array.reshape(-1, p)
    if array.ndim == 2 or (array.ndim == 3 and len(array) in (1, series)):
        array = array if array.ndim == 3 else array[None]
        if array.shape[1] in lengths and array.shape[2] == p:
            return array
    each = f", or ({series}, {steps}, {p}) for each series" if series else ""
    raise InputError(f"u has shape {given}, but it must be ({steps}, {p}){each}.")
