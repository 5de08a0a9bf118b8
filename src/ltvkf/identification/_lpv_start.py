"""The signals of an LPV identification, and a first model of them by least squares.

That model holds under feedback and for unstable plants. It follows predictor-based subspace
identification (van Wingerden and Verhaegen, 2009), keeping only the first order in p. A long ARX
model gives the part of the next outputs that the past explains; its principal components are the
states; and regression on those gives the matrices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.linalg.stacks import Array, congruence
from ltvkf.errors import InputError
from ltvkf.identification._records import one_each

#: Each term of the mean as a stack of coefficients. An offset is a matrix of one column.
Coefficients = dict[str, Array]
EQUATIONS = (("A", "B", "state_offset"), ("C", "D", "output_offset"))
# Data without noise leave errors that are rounding; this is the least that is modelled.
_LEAST_ERROR = 1e-12
# The outputs serve as states if every combination of them is at least this large.
_LEAST_OUTPUT_STATE = 0.05
# The prior precision of the ARX coefficients.
_RIDGE = 100.0
# Regressors that are dependent to this fraction are left out: they would keep under six digits.
_REGRESSION_RCOND = 1e-10
# This fraction is added to each variance of the residuals, to make their covariance definite.
_NOISE_PADDING = 0.05


class LPVRecord(NamedTuple):
    """One record: y (T, m), u (T, inputs) and p (T, variables). u may have no columns."""

    y: Array
    u: Array
    p: Array

    def rows(self, start: int | None, stop: int | None) -> "LPVRecord":
        """These steps."""
        return LPVRecord(*(signal[start:stop] for signal in self))

    @property
    def weights(self) -> Array:
        """What multiplies each coefficient of a scheduled term: (1, p) at each step."""
        return np.column_stack([np.ones(len(self.p)), self.p])


def read_signals(y: Any, u: Any, p: Any, like: Sequence[int] | None = None) -> list[LPVRecord]:
    """One record, an array of them, or a list of arrays. `like` gives the numbers of columns."""
    listed = isinstance(y, list | tuple) and bool(y) and all(getattr(each, "ndim", 0) for each in y)
    if listed and (np.ndim(y[0]) > 1 or len(y[0]) > len(y)):
        given = list(zip(y, one_each("u", u, len(y)), one_each("p", p, len(y)), strict=True))
    elif (outputs := read_array("y", y, missing=True)).ndim == 3:
        others = (
            None if each is None else list(read_array(name, each))
            for name, each in (("u", u), ("p", p))
        )
        inputs, schedules = (
            one_each(name, each, len(outputs)) for name, each in zip("up", others, strict=True)
        )
        given = list(zip(outputs, inputs, schedules, strict=True))
    else:
        given = [(outputs, u, p)]
    records = [_read_one(*each) for each in given]
    like = like or [signal.shape[1] for signal in records[0]]
    for record in records:
        for name, signal, width in zip("yup", record, like, strict=True):
            # A model with nothing scheduled has no variables, and ignores p.
            if signal.shape[1] != width and (width or name != "p"):
                raise InputError(f"{name} has {signal.shape[1]} columns, but it must have {width}.")
    return records


def _read_one(y: object, u: object, p: object) -> LPVRecord:
    signals: list[Array] = []
    for name, value in (("y", y), ("u", u), ("p", p)):
        if value is None and name == "u":
            signals.append(np.empty((len(signals[0]), 0)))
            continue
        array = read_array(name, value, missing=name == "y")
        if (
            array.ndim not in (1, 2)
            or not array.size
            or (signals and len(array) != len(signals[0]))
        ):
            steps = len(signals[0]) if signals else "T"
            raise InputError(
                f"{name} has shape {array.shape}, but it must be ({steps},) or ({steps}, columns)."
            )
        signals.append(array.reshape(len(array), -1))
    return LPVRecord(*signals)


@dataclass(frozen=True)
class Units:
    """The centre and the spread of each column of the signals."""

    centre: LPVRecord
    spread: LPVRecord

    @classmethod
    def of(cls, records: list[LPVRecord], offsets: bool) -> "Units":
        """Without offsets in the model, y and u are only scaled."""
        centres, spreads = [], []
        for name, parts in zip("yup", zip(*records, strict=True), strict=True):
            values = np.concatenate(parts)
            for i, column in enumerate(values.T):
                seen = column[~np.isnan(column)]
                if not len(seen) or (np.ptp(seen) == 0 and (name != "u" or offsets or not seen[0])):
                    raise InputError(
                        f"Column {i} of {name} never changes, so the data say nothing of its part "
                        "in the model. Leave it out."
                    )
            centres.append(np.nanmean(values, axis=0) * (offsets or name == "p"))
            spreads.append(np.sqrt(np.nanmean((values - centres[-1]) ** 2, axis=0)))
        return cls(LPVRecord(*centres), LPVRecord(*spreads))

    def standardise(self, record: LPVRecord) -> LPVRecord:
        """A record in these units."""
        parts = zip(record, self.centre, self.spread, strict=True)
        return LPVRecord(*((signal - centre) / spread for signal, centre, spread in parts))


class Start(NamedTuple):
    """A model of the standardised signals, whose states have a mean square of 1."""

    terms: Coefficients
    #: The covariance of (w, v), which is positive definite.
    noise: Array
    #: The variance of each output's prediction error.
    errors: Array


def _regress(regressors: Array, targets: Array) -> Array:
    return np.asarray(np.linalg.lstsq(regressors, targets, rcond=_REGRESSION_RCOND)[0])


def _shrunk(regressors: Array, targets: Array) -> Array:
    """Ridge regression. The states are partial sums, which huge terms that cancel would spoil."""
    left, singular, right = np.linalg.svd(regressors, full_matrices=False)
    explained = left.T @ targets
    errors = np.maximum(np.mean((targets - left @ explained) ** 2, axis=0), _LEAST_ERROR)
    weights = singular[:, None] / (singular[:, None] ** 2 + _RIDGE * errors)
    return np.asarray(right.T @ (weights * explained))


def _filled(y: Array) -> Array:
    steps, seen = np.arange(len(y)), ~np.isnan(y)
    pairs = zip(y.T, seen.T, strict=True)
    return np.column_stack(
        [np.interp(steps, steps[on], part[on]) if on.any() else 0.0 * steps for part, on in pairs]
    )


def _times(weights: Array, values: Array) -> Array:
    return (weights[:, :, None] * values[:, None]).reshape(len(values), -1)


def _signals(
    record: LPVRecord, counts: Mapping[str, int], names: tuple[str, ...], x: Array
) -> Array:
    """What the coefficients of one equation multiply, at the last len(x) steps."""
    weights, ones = record.weights[-len(x) :], np.ones((len(x), 1))
    values = dict(zip(names, (x, record.u[-len(x) :], ones), strict=True))
    parts = [_times(weights[:, : counts[name]], values[name]) for name in names if name in counts]
    return np.concatenate(parts, axis=1)


def _states(
    records: list[LPVRecord], counts: Mapping[str, int], n: int, lags: int, depth: int
) -> list[Array]:
    """Estimates of x from step `lags` on. `depth` is how many of (1, p) weigh the past."""
    pasts, presents = [], []
    for record in records:
        ones = np.ones((len(record.y), int("state_offset" in counts)))
        z = _times(record.weights[:, :depth], np.column_stack([record.y, record.u, ones]))
        pasts.append(np.concatenate([z[lags - j : len(z) - j] for j in range(1, lags + 1)], axis=1))
        now = _signals(record, counts, EQUATIONS[1], pasts[-1][:, :0])
        # Only a scheduled C lets p[k] bear on y[k].
        scheduled = _times(record.p[lags:], pasts[-1])[:, : None if counts["C"] > 1 else 0]
        presents.append(np.column_stack([now, scheduled]))
    past, y = np.concatenate(pasts), np.concatenate([record.y[lags:] for record in records])
    width = past.shape[1]
    markov = _shrunk(np.column_stack([past, np.concatenate(presents)]), y)[:width]
    shifts = range(0, width, width // lags)
    ahead = np.concatenate([past[:, : width - j] @ markov[j:] for j in shifts], axis=1)
    if "state_offset" in counts:
        ahead -= ahead.mean(axis=0)
    x = np.linalg.svd(ahead, full_matrices=False)[0][:, :n] * np.sqrt(len(ahead))
    return np.split(x, np.cumsum([len(each) for each in pasts])[:-1])


def _equation(
    records: list[LPVRecord], states: list[Array], counts: Mapping[str, int], names: tuple[str, ...]
) -> tuple[Coefficients, Array]:
    """The coefficients of one equation, and its residuals."""
    pairs = list(zip(records, states, strict=True))
    regressors = np.concatenate([_signals(record, counts, names, x)[:-1] for record, x in pairs])
    following = names is EQUATIONS[0]
    targets = np.concatenate([x[1:] if following else each.y[-len(x) : -1] for each, x in pairs])
    solution = _regress(regressors, targets)
    terms, at = {}, 0
    for name, width in zip(names, (states[0].shape[1], records[0].u.shape[1], 1), strict=True):
        if name in counts:
            rows = solution[at : (at := at + counts[name] * width)]
            terms[name] = rows.reshape(counts[name], width, -1).mT
    return terms, targets - regressors @ solution


def first_model(
    records: list[LPVRecord], counts: Mapping[str, int], n: int, lags: int, depth: int
) -> Start:
    """`counts` says how many coefficients each term has: 1, or one more than p has variables."""
    records = [each._replace(y=_filled(each.y)) for each in records if len(each.y) > lags + 1]
    states = _states(records, counts, n, lags, depth)
    (dynamics, w), (output, v) = (_equation(records, states, counts, names) for names in EQUATIONS)
    residuals = np.column_stack([w, v])
    noise = residuals.T @ residuals / len(residuals)
    errors = np.maximum(noise.diagonal(), _LEAST_ERROR)
    start = Start(dynamics | output, noise + np.diag(_NOISE_PADDING * errors), errors[n:])
    return in_plain_basis(start, np.eye(n))


def in_plain_basis(start: Start, squares: Array) -> Start:
    """The same model with uncorrelated states of unit size, except that the outputs come first.

    `squares` is the mean of x xᵀ in the present basis.
    """
    (values, vectors), n = np.linalg.eigh(squares), len(squares)
    whiten = (vectors / np.sqrt(np.maximum(values, _LEAST_ERROR * values[-1]))).T
    lead = start.terms["C"][0, :n] @ np.linalg.inv(whiten)
    _, singular, rows = np.linalg.svd(lead)
    independent = singular[-1] > _LEAST_OUTPUT_STATE
    forward = np.concatenate([lead, rows[len(lead) :]]) @ whiten if independent else whiten
    back, terms = np.linalg.inv(forward), dict(start.terms)
    for name, term in terms.items():
        term = term if name in EQUATIONS[1] else forward @ term
        terms[name] = term @ back if name in ("A", "C", "G") else term
    if independent:
        terms["C"][0, :n] = np.eye(len(lead), n)
    if "G" in terms:
        terms["G"][0] = np.eye(n)
    both = scipy.linalg.block_diag(forward, np.eye(len(start.errors)))
    return Start(terms, congruence(both, start.noise), start.errors)
