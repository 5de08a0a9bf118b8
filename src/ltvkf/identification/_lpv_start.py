"""A first model of the signals, by least squares or from the user.

The first kind holds under feedback and for unstable plants. It follows predictor-based subspace
identification (van Wingerden and Verhaegen, 2009), keeping only the first order in p. A long ARX
model gives the part of the next outputs that the past explains; its principal components are the
states; and regression on those gives the matrices.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.stacks import Array, congruence
from ltvkf._core.model.model import Model, joint_noise
from ltvkf.errors import InputError
from ltvkf.identification._signals import LPVRecord, Units
from ltvkf.model import LPVModel

#: Each term of the mean as a stack of coefficients. An offset is a matrix of one column.
#: Scheduled noise is G(p) w and H(p) v, where H holds a diagonal as one column.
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


class Start(NamedTuple):
    """A model of the standardised signals, whose states have a mean square of 1."""

    terms: Coefficients
    #: The covariance of (w, v), which is positive definite.
    noise: Array
    #: The variance of each output's prediction error.
    errors: Array
    #: Whether the noise should be taken as it is, where that is possible, and not be padded.
    exact: bool = False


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


def principal_states(
    records: list[LPVRecord], counts: Mapping[str, int], lags: int, depth: int
) -> tuple[list[Array], Array]:
    """Candidate states from step `lags` on, and how much of the next outputs each explains.

    `depth` is how many of (1, p) weigh the past.
    """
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
    x, singular, _ = np.linalg.svd(ahead, full_matrices=False)
    scale = np.sqrt(len(ahead))
    return np.split(x * scale, np.cumsum([len(each) for each in pasts])[:-1]), singular / scale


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


def without_gaps(records: list[LPVRecord], lags: int) -> list[LPVRecord]:
    """The records that are long enough for a regression, with their gaps interpolated."""
    return [each._replace(y=_filled(each.y)) for each in records if len(each.y) > lags + 1]


def first_model(
    records: list[LPVRecord], counts: Mapping[str, int], n: int, lags: int, depth: int
) -> Start:
    """`counts` says how many coefficients each term has: 1, or one more than p has variables."""
    records = without_gaps(records, lags)
    states = [x[:, :n] for x in principal_states(records, counts, lags, depth)[0]]
    (dynamics, w), (output, v) = (_equation(records, states, counts, names) for names in EQUATIONS)
    residuals = np.column_stack([w, v])
    noise = residuals.T @ residuals / len(residuals)
    errors = np.maximum(noise.diagonal(), _LEAST_ERROR)
    start = Start(dynamics | output, noise + np.diag(_NOISE_PADDING * errors), errors[n:])
    return in_plain_basis(start, np.eye(n))


def given_model(
    model: Model | LPVModel, units: Units, counts: Mapping[str, int], errors: Array
) -> Start:
    """The user's model for the standardised signals. `errors` are in the user's units.

    Each term is read at the centre of p, and one spread to either side of it.
    """
    centre, spread, n = units.centre, units.spread, model.n_states
    x = units.of_states(n)

    def at(p: Array) -> Model:
        return model.at(p.squeeze()) if isinstance(model, LPVModel) else model

    middle = at(centre.p)
    sides = [(at(centre.p + step), at(centre.p - step)) for step in np.diag(spread.p)]

    def stack(name: str, shape: tuple[int, int]) -> Array:
        if getattr(middle, name) is None:
            return np.zeros((1 + len(sides), *shape))
        slopes = [(getattr(up, name) - getattr(down, name)) / 2 for up, down in sides]
        return np.reshape([getattr(middle, name), *slopes], (-1, *shape))

    terms = {}
    for names, rows in zip(EQUATIONS, (x, spread.y), strict=True):
        widths = (n, len(spread.u), 1)
        M, N, offset = (stack(name, (len(rows), w)) for name, w in zip(names, widths, strict=True))
        for name, given in zip(names, (M, N, offset), strict=True):
            if given[(count := counts.get(name, 0)) :].any():
                raise InputError(
                    f"start has {'a scheduled ' * bool(count)}{name}, but this fit has none. Give "
                    "the same scheduled, feedthrough and offsets as for the start."
                )
        offset += N @ centre.u[:, None]
        offset[0] -= centre.y[:, None] if names is EQUATIONS[1] else 0.0
        for name, term in zip(names, (M * x, N * spread.u, offset), strict=True):
            if name in counts:
                terms[name] = term[: counts[name]] / rows[:, None]
    G, m = np.eye(n) if middle.G is None else middle.G, len(spread.y)
    S = np.zeros((G.shape[1], m)) if middle.S is None else middle.S
    scales = np.append(x, spread.y)
    noise = joint_noise(congruence(G, middle.Q), G @ S, middle.R) / scales / scales[:, None]
    if "G" in counts:
        terms["G"] = stack("G", G.shape) @ np.linalg.pinv(G) * x / x[:, None]
        terms["G"][0] = np.eye(n)
    if "H" in counts:
        variances = stack("R", (m, m)).diagonal(axis1=1, axis2=2)[..., None]
        terms["H"] = variances / np.where(variances[0] > 0, 2 * variances[0], np.inf)
        terms["H"][0] = 1.0
    return Start(terms, noise, np.maximum(errors / spread.y**2, _LEAST_ERROR), exact=True)


def padded(noise: Array) -> Array:
    """A covariance that a search can leave in any direction."""
    return noise + np.diag(_NOISE_PADDING * noise.diagonal())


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
        term = term if name in (*EQUATIONS[1], "H") else forward @ term
        terms[name] = term @ back if name in ("A", "C", "G") else term
    if independent:
        terms["C"][0, :n] = np.eye(len(lead), n)
    if "G" in terms:
        terms["G"][0] = np.eye(n)
    both = scipy.linalg.block_diag(forward, np.eye(len(start.errors)))
    return Start(terms, congruence(both, start.noise), start.errors)
