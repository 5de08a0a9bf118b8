"""The noises w and v given the whole record (de Jong, 1989; Koopman, 1993).

Let s = (Gᵀ r, u) be the derivatives of the log-likelihood by a shift of w[k] and of v[k], let Ω be
their covariance, and let V be that of (w, v). Given the record, (w, v) has the mean V s and the
covariance V − V Ω V. The gradient's backward pass gives s, and on data of zeros it gives −Ω / 2.
No covariance of a noise is inverted, so s and Ω exist also where a variance is zero.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ltvkf._core.kalman.beliefs import to_moments
from ltvkf._core.kalman.numpy.adjoint import Seeds, Slopes, padded_rows
from ltvkf._core.kalman.numpy.ill_conditioned import ill_conditioned_ranges
from ltvkf._core.kalman.numpy.precise_adjoint import precise_adjoint
from ltvkf._core.kalman.records import Diffuse, Moments, Root, new_history
from ltvkf._core.linalg.stacks import Array, congruence, diagonal, frozen, gram, matvec
from ltvkf._core.model.model import joint_noise
from ltvkf._core.model.record import Steps
from ltvkf._core.run.augmented import AugmentedPass, prepared
from ltvkf._core.run.driver import Belief, Run
from ltvkf._core.run.engines import EngineName
from ltvkf._core.run.estimates import Estimates, describe
from ltvkf._core.run.job import Job
from ltvkf._core.system.limits import check_memory
from ltvkf.errors import NumericalError

# A noise that a diffuse state could stand in for has a score of variance 0, which comes out as the
# rounding of a difference. Below this fraction of the difference's terms, it is taken for that.
_ABSORBED = 1e-10


@dataclass(frozen=True, eq=False)
class Disturbances:
    """The noises given the whole record. For many series, each array has a first axis of series.

    Attributes
    ----------
    state : Estimates
        Of w[k], which acts between steps k and k + 1, with shapes (T − 1, g) and (T − 1, g, g).
    output : Estimates
        Of v[k], with shapes (T, m) and (T, m, m), for missing outputs too.
    cross_cov : (T − 1, g, m)
        cov(w[k], v[k]).
    """

    state: Estimates
    output: Estimates
    cross_cov: Array
    _residuals: tuple[Array, Array] = field(kw_only=True)

    def __repr__(self) -> str:
        return f"Disturbances({describe(self.output.mean).replace('states', 'outputs')})"


def residuals_of(disturbances: Disturbances) -> tuple[Array, Array]:
    """The means of w and of v, each over its own standard deviation as an estimator."""
    return disturbances._residuals


@np.errstate(all="ignore")
def smooth_disturbances(job: Job) -> Disturbances:
    """Of a job without a gate."""
    record, model = job.record, job.record.model
    length, n, m = record.length, model.n_states, model.n_outputs
    check_memory(12 * record.series * length * (n + m) ** 2, "Smooth fewer series at a time.")
    steps = record.take(0, length)
    scores, given_delta, columns = _scores(job.belief, steps, job.engine)

    def over_steps(M: Array) -> Array:
        return padded_rows(M, 0, length) if M.shape[1] else np.zeros((1, 1, *M.shape[2:]))

    terms, g = steps.terms, steps.terms["Q"].shape[-1]
    S = over_steps(terms["S"]) if "S" in terms else np.zeros((1, 1, g, m))
    V = joint_noise(over_steps(terms["Q"]), S, terms["R"])
    if "G" in terms:
        G = over_steps(terms["G"])
        into = np.zeros((*G.shape[:2], g + m, n + m))
        into[..., :g, :n], into[..., g:, n:] = G.mT, np.eye(m)
        scores, given_delta, columns = (
            matvec(into, scores),
            congruence(into, given_delta),
            into @ columns,
        )
    mean, cov = matvec(V, scores), V - congruence(V, given_delta) + gram(V @ columns)
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise NumericalError("The smoothed disturbances overflow float64.")
    # Rounding may leave the variance of an exactly known noise just below zero.
    known = diagonal(cov) <= 0
    cov[known[..., None] | known[..., None, :]] = 0.0

    # As a variance goes to zero, its row of V points along its own score.
    rows = np.where(diagonal(V)[..., None] > 0, V / diagonal(V)[..., None], np.eye(g + m))
    whole = ((rows @ given_delta) * rows).sum(axis=-1)
    variance = whole - ((rows @ columns) ** 2).sum(axis=-1)
    informed = variance > _ABSORBED * whole
    residuals = np.where(informed, matvec(rows, scores) / np.sqrt(variance), np.nan)

    series: Any = slice(None) if record.batched else 0
    w, v, moves = slice(g), slice(g, None), slice(length - 1)
    index, names = job.index, model.state_names if model.G is None else None
    names = names or tuple(f"w{i}" for i in range(g))
    return Disturbances(
        Estimates(
            mean[series, moves, w],
            cov[series, moves, w, w],
            _index=None if index is None else index[moves],
            _names=names,
        ),
        Estimates(
            mean[series, :, v],
            cov[series, :, v, v],
            _index=index,
            _names=model.output_names or tuple(f"v{i}" for i in range(m)),
        ),
        cov[series, moves, w, v],
        _residuals=(residuals[series, moves, w], residuals[series, :, v]),
    )


def _scores(
    belief: Belief | Diffuse, steps: Steps, engine: EngineName
) -> tuple[Array, Array, Array]:
    """(r, u); its covariance if δ were known; and a factor of what estimating δ takes from that."""
    (series, length, m), n = steps.block.y.shape, steps.block.C.shape[-1]
    start = None
    if isinstance(belief, Diffuse):
        start, steps = prepared(belief, steps)
        belief = start.finite
    finite, nothing = belief, frozen(np.zeros((1, 1, n)))
    block = steps.block._replace(drift=nothing, shift=frozen(np.zeros((1, 1, m))))
    without_data = replace(steps, block=block).with_outputs(0.0 * block.y)

    def from_mean(mean: Array) -> Slopes:
        moved = (
            Root(mean, finite.factor, np.zeros_like(finite.center))
            if isinstance(finite, Root)
            else Moments(mean, finite.cov)
        )
        return _slopes(moved, without_data, engine)

    zero = from_mean(np.zeros((series, n)))
    given_delta = -joint_noise(2 * zero.W, zero.GS, 2 * zero.R)
    scores = _shifts(_slopes(finite, steps, engine))
    if start is None:
        return scores, given_delta, np.zeros((1, 1, n + m, 0))
    given = AugmentedPass.filtered(start, steps, Run(finite, "auto", engine, length, warned=True))
    posterior, columns = given.delta_update().posterior, given.propagated.columns
    # The estimate of δ, beside a factor of its covariance, in the directions that were measured.
    delta = np.concatenate([posterior.mean[..., None], posterior.factor], axis=-1)
    delta = delta - posterior.null @ (posterior.null.mT @ delta)
    if ill_conditioned_ranges(steps.block, given.history, given.run.sqrt_end):
        means = np.moveaxis(columns.predicted[:, 0] @ delta, -1, 0)
        effects = np.stack([_shifts(from_mean(mean.copy())) for mean in means], axis=-1)
    else:
        _, r, u = given.smoothed(columns)
        effects = np.concatenate([r[:, 1:], u], axis=2) @ delta[:, None]
    return scores + effects[..., 0], given_delta, effects[..., 1:]


def _shifts(slopes: Slopes) -> Array:
    return np.concatenate([slopes.drift, slopes.shift], axis=-1)


def _slopes(belief: Belief, steps: Steps, engine: EngineName) -> Slopes:
    """The derivatives of the log-likelihood by each step's noises and offsets."""
    block, (series, stop, m), n = steps.block, steps.block.y.shape, steps.block.C.shape[-1]
    history, prior = new_history(series, stop, n, m), to_moments(belief).cov.copy()
    run = Run(belief, "auto", engine, stop, warned=True)
    run.advance(steps, history, 0)
    shapes = [(1, n, n), (1, m, n), *((stop, *s) for s in ((n, n), (m, m), (n, m), (n,), (m,)))]
    out = Slopes._make(np.zeros((series, *shape)) for shape in shapes)
    if stop == 1:  # A stack over the transitions is empty, and the kernels read a row.
        block = block._replace(A=frozen(np.zeros((1, 1, n, n))), drift=np.zeros((1, 1, n)))
    adjoint, known = (
        run.pick("adjoint", steps, stop).adjoint,
        (block, history, Seeds(0, np.zeros((1, 1, m)))),
    )
    state = np.zeros((series, 1, n)), np.zeros((series, 1, n, n))
    for start, end in reversed(ill_conditioned_ranges(block, history, run.sqrt_end)):
        adjoint(*known, (end, stop), state, out)
        cov = history.predicted_cov[:, start] if start else prior
        first = history.predicted_mean[:, start], cov, [np.zeros((n, 0))] * series
        precise_adjoint(known, steps.noise_factor(start, end), range(start, end), first, state, out)
        stop = start
    adjoint(*known, (0, stop), state, out)
    return out
