"""Smoothing from a diffuse start: the ordinary smoothers, with a column for each diffuse number.

Given δ, any smoothed mean is x̄ + X δ, where each column of X is what the smoother makes of a
start at that column and zero data. Joining that with the posterior of δ only adds covariances.

`smooth_interval`, `smooth_with_lag` and `smooth_point` take any start, and leave a finite one to
their namesakes in `_passes`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ltvkf._core.kalman.beliefs import is_positive, to_moments
from ltvkf._core.kalman.diffuse.columns import rotation_steps
from ltvkf._core.kalman.diffuse.estimates import (
    Effect,
    add_effect,
    effect_of,
    joined,
)
from ltvkf._core.kalman.diffuse.information import Posterior, after_each, solve
from ltvkf._core.kalman.mean_rounding import may_add_up
from ltvkf._core.kalman.records import UNWANTED, Diffuse, FilterTask, Moments, Root, Smoothed
from ltvkf._core.linalg.stacks import Array, Indices, diagonal, frozen, gram, matvec, symmetrize
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Record, Steps
from ltvkf._core.run.augmented import AugmentedPass, prepared
from ltvkf._core.run.diffuse import DiffuseRun, is_one_piece
from ltvkf._core.run.driver import GUARDS, Run
from ltvkf._core.run.engines import CHOOSER
from ltvkf._core.run.far_means import CHECK_INTERVAL
from ltvkf._core.run.job import Job, checked_history, origin_after
from ltvkf._core.scan.scans import take
from ltvkf._core.system.limits import check_memory
from ltvkf.smoothing import _passes
from ltvkf.smoothing._passes import SMOOTHER_FRACTIONS, Forward, new_smoothed

# The smallest fraction of its variance that δ may keep, in any direction, once the later steps are
# added to the first. That is found by a subtraction whose errors reach every smoothed state, so it
# is ten times the smoother's own limit.
_DELTA_FRACTION = 10 * SMOOTHER_FRACTIONS["auto"]


@dataclass(frozen=True, kw_only=True)
class HeldRecord(Record):
    """A record that holds its own steps, where an ordinary one takes them from the model."""

    steps: Steps

    @classmethod
    def of(cls, model: Model, steps: Steps, first: int) -> Self:
        block = steps.block
        open_ended = block.moves == block.y.shape[1]
        return cls(model, block.y, None, True, block.gate, first, open_ended, steps=steps)

    def take(self, start: int, stop: int) -> Steps:
        return self.steps.between(start, stop)


@dataclass(frozen=True)
class Augmented:
    """The first steps of a record, filtered with δ = 0 throughout, and their columns X."""

    start: Diffuse
    steps: Steps
    forward: Forward
    given: AugmentedPass
    #: The posterior of δ given all the steps, if the filter has found it already.
    final: Posterior | None = None

    @classmethod
    def of(cls, job: Job, steps: Steps, *, warned: bool) -> Self:
        """Filter these first steps of the job, from which the gate's rejections are gone."""
        assert isinstance(job.belief, Diffuse)
        check_memory(
            8 * steps.block.y[..., 0].size * job.belief.part.columns[0].size,
            "Smooth fewer series at a time, or give P0 finite variances.",
        )
        start, steps = prepared(job.belief, steps)
        forward = Forward.of(_job(job, start.finite, steps), warned=warned)
        return cls(
            start, steps, forward, AugmentedPass.of(start, steps, forward.run, forward.history)
        )

    @classmethod
    def beside(cls, filtered: Forward, length: int) -> Self:
        """The first steps of a finished diffuse filter, whose work is reused where it can be."""
        job, run = filtered.job, _diffuse_run(filtered)
        piece = run.piece_of(length)
        if run.start and piece and length == job.record.length and job.form != "sqrt":
            given, final = piece
            job = _job(job, run.start.finite, given.steps)
            forward = Forward(job, given.history, given.run, filtered.origin, UNWANTED)
            return cls(run.start, given.steps, forward, given, final)
        # The start that the filter has padded, so that this is not done again.
        job = replace(job, belief=run.start or job.belief)
        return cls.of(job, filtered_steps(filtered, length), warned=filtered.run.warned)

    def posterior(self) -> Posterior:
        """The posterior of δ given all the steps, with an axis of time that has length 1."""
        return take(self.final or self.given.delta_update().posterior, np.s_[:, None])

    def posteriors(self, last_steps: Indices) -> Posterior:
        """The posterior of δ given the steps up to each of these."""
        stack = after_each(self.start.part.information, self.given.propagated.rows)
        return solve(take(stack, np.s_[:, last_steps + 1]))

    def effect(self, posterior: Posterior, columns: Array, steps: Indices | slice) -> Effect:
        """What δ adds to the states of these steps, which have these smoothed columns."""
        own, cov = self.given.propagated.columns.filtered, self.forward.history.filtered_cov
        return _effect(posterior, columns, own[:, steps], cov[:, steps])

    def each_column(self, smoother: Callable[[Forward], Array], steps: Indices) -> Array:
        """The columns that a smoother of means makes, for the states of these steps.

        This costs a whole smoother for each, but is as accurate as that at ill-conditioned steps.
        """
        block, columns = self.steps.block, self.given.propagated.columns.predicted
        (series, length, m), n = block.y.shape, columns.shape[2]
        # Until it is first measured a column is known, and more accurately than a filter would
        # find it. So it enters just before that.
        unmeasured = np.logical_and.accumulate(self.given.propagated.rows.terms == 0, axis=1)
        entries, each = np.minimum(unmeasured.sum(axis=1), length - 1), np.arange(series)
        without_data = block._replace(y=frozen(0.0 * block.y), shift=frozen(np.zeros((1, 1, m))))
        finite, out = self.start.finite, []
        for j, entry in enumerate(entries.T):
            entering, late = columns[each, entry, :, j], entry > 0
            drift, mean = np.zeros((series, length, n)), entering * ~late[:, None]
            drift[each[late], entry[late] - 1] = entering[late]
            belief = (
                Root(mean, finite.factor, np.zeros_like(mean))
                if isinstance(finite, Root)
                else Moments(mean, finite.cov)
            )
            own = replace(self.steps, block=without_data._replace(drift=frozen(drift)))
            out.append(smoother(Forward.of(_job(self.forward.job, belief, own), warned=True)))
        before = (steps[:, None] < entries[:, None])[:, :, None]
        return np.asarray(np.stack(out, axis=-1)[:, : len(steps)] + columns[:, steps] * before)


def _effect(posterior: Posterior, smoothed: Array, columns: Array, cov: Array) -> Effect:
    """What δ adds to states with these `smoothed` columns, and the filter's columns and cov."""
    # No measurement changes an unmeasured column, whatever rounding it has met on the way.
    if True in posterior.unmeasured:
        smoothed = np.where(posterior.unmeasured[..., None, :], columns, smoothed)
    return effect_of(posterior, smoothed, diagonal(cov))


def filtered_steps(filtered: Forward, length: int) -> Steps:
    """The first steps of a finished filter, without the measurements that its gate rejected."""
    steps = filtered.job.record.take(0, length)
    if not steps.block.gated:
        return steps
    rejected = np.isnan(filtered.history.innovations[:, :length])
    return steps.with_outputs(np.where(rejected, np.nan, steps.block.y))


def _job(job: Job, belief: Moments | Root, steps: Steps) -> Job:
    """A job like this one, on other steps and from another belief."""
    record = HeldRecord.of(job.record.model, steps, job.record.first)
    return Job(record, belief, job.form, job.engine, job.index)


def _after_the_start(filtered: Forward) -> tuple[int, Forward | None]:
    """The step from which the filter had no diffuse part, and the filter from there on, if any."""
    job, record = filtered.job, filtered.job.record
    if (resolved := _diffuse_run(filtered).resolved) is None:
        return record.length, None
    step, belief = resolved
    if (row := step - record.first) >= record.length:
        return record.length, None
    u = None if record.u is None else record.u[:, row:]
    rest = replace(record, y=record.y[:, row:], u=u, first=step)
    return row, Forward.of(replace(job, record=rest, belief=belief), warned=filtered.run.warned)


def _diffuse_run(filtered: Forward) -> DiffuseRun:
    assert isinstance(filtered.run, DiffuseRun)
    return filtered.run


def _count_work(filtered: Forward, other: Forward) -> None:
    """Have the result report the forms and the engine that another filter used for it."""
    filtered.run.count_work_of(other.run)


@np.errstate(all="ignore")
def smoothed_effect(augmented: Augmented) -> tuple[Smoothed, Effect]:
    """Every state given the whole record and δ = 0, and what δ adds to that."""
    smoothed = _passes.smooth_interval(augmented.forward)
    return smoothed, augmented.effect(augmented.posterior(), smoothed_columns(augmented), np.s_[:])


def smoothed_columns(augmented: Augmented) -> Array:
    """X given the whole record."""
    forward, given = augmented.forward, augmented.given
    if not (forward.conditionals.shape[1] or forward.sqrt_rows):
        return given.smoothed(given.propagated.columns).states
    steps = np.arange(forward.job.record.length)
    return augmented.each_column(lambda each: _passes.smooth_interval(each).mean, steps)


@np.errstate(all="ignore")
def smooth_interval(filtered: Forward) -> Smoothed:
    """Every state given the whole record."""
    if not isinstance(filtered.job.belief, Diffuse):
        return _passes.smooth_interval(filtered)
    if (out := _in_two_parts(filtered)) is None:
        augmented = Augmented.beside(filtered, filtered.job.record.length)
        out, given = _passes.smooth_interval(augmented.forward), augmented.given
        filtered_part = given.propagated.columns.filtered, augmented.forward.history.filtered_cov
        posterior = augmented.final or given.delta_update().posterior
        _add(out, given, posterior, smoothed_columns(augmented), filtered_part)
        _count_work(filtered, augmented.forward)
    return out


def _add(
    out: Smoothed,
    given: AugmentedPass,
    posterior: Posterior,
    smoothed: Array,
    filtered: tuple[Array, Array],
) -> None:
    """Add the effect of δ to as many leading rows as there are `smoothed` columns.

    `filtered` has the filter's columns and covariances for those rows.
    """
    if posterior.is_determined:
        given.engine.add_determined(out, smoothed, posterior)
    else:
        add_effect(out, _effect(take(posterior, np.s_[:, None]), smoothed, *filtered))


def _in_two_parts(filtered: Forward) -> Smoothed | None:
    """Smooth as usual back to a step at which δ is well known, and carry columns only before it.

    That halves the work. The result is None if it does not apply, or would lose digits.
    """
    record, run = filtered.job.record, _diffuse_run(filtered)
    if run.resolved is None or run.form != "auto":
        return None
    # The parts meet some way after δ is resolved. The filtered covariances are then nearer the
    # smoothed ones, so fewer digits cancel.
    first = run.resolved[0] - record.first
    later = max(2 * first, record.length // 32)
    if 2 * later > record.length or filtered.sqrt_rows:
        return None
    out = _passes.new_smoothed(filtered.history)
    left, backward_info = _passes.covariance_pass(filtered, later, out)
    if left > later:
        return None
    if later == 2 * first and (piece := run.piece_of(first)):
        left, earlier = _passes.covariance_pass(filtered, first, out, (later, backward_info))
        if left == first and _smooth_start(run, *piece, earlier, out):
            return out
    assert run.start is not None
    start, steps = prepared(run.start, filtered_steps(filtered, later))
    like = Run(start.finite, "auto", run.engine, run.job_steps, record.first, warned=run.warned)
    given = AugmentedPass.filtered(start, steps, like)
    return (
        out
        if _smooth_start(run, given, given.delta_update().posterior, backward_info, out)
        else None
    )


def _smooth_start(
    run: Run, given: AugmentedPass, posterior: Posterior, backward_info: Array, out: Smoothed
) -> bool:
    """Smooth the first steps, given the backward information [N | r] about the state after them.

    Return whether that kept its digits. The later rows of `out` stay as they are.
    """
    steps, columns, row = given.steps, given.propagated.columns, given.steps.block.y.shape[1]
    X, P = columns.predicted[:, row], to_moments(given.run.belief).cov
    if given.run.sqrt_steps or True in posterior.faint:
        return False

    # The later steps tell of δ too. With δ = mean + factor ζ and F = X factor, they leave ζ with
    # the mean Fᵀ r and the covariance I − Fᵀ N F.
    N, r, F = symmetrize(backward_info[..., :-1]), backward_info[..., -1], X @ posterior.factor
    zeta_cov = np.eye(F.shape[-1]) - F.mT @ N @ F
    if not is_positive(zeta_cov, _DELTA_FRACTION):
        return False
    root = np.linalg.cholesky(zeta_cov)
    # Woodbury's identity gives their [N | r] about the state given δ = 0.
    white = np.linalg.solve(root, F.mT)
    N_factor = (white @ N).mT
    N = N + gram(N_factor)
    known = r + matvec(N_factor, matvec(white, r)) + matvec(N, matvec(X, posterior.mean))
    mean = posterior.mean + matvec(posterior.factor, matvec(F.mT, r))
    posterior = posterior._replace(mean=mean, factor=posterior.factor @ root)

    # The smoother reads the prediction that follows its last step.
    history, end = given.history, -N @ X
    history = history._replace(predicted_cov=np.concatenate([history.predicted_cov, P[:, None]], 1))
    smoother = run.pick("smoother", steps, run.job_steps).covariance_smoother
    backward_info = np.concatenate([N, known[..., None]], axis=-1)
    if smoother(steps.block, history, 0, backward_info, out, SMOOTHER_FRACTIONS["auto"]) >= 0:
        return False
    back = given.engine.move_backward(steps.block, history, given.propagated.whitener, columns, end)
    states = np.concatenate([back.states, (X + P @ end)[:, None]], axis=1)
    last = out.mean[:, row].copy(), out.cov[:, row].copy()
    _add(out, given, posterior, states, (columns.predicted, history.predicted_cov))
    out.mean[:, row], out.cov[:, row] = last
    return True


@np.errstate(all="ignore")
def smooth_with_lag(filtered: Forward, lag: int) -> Moments:
    """Every state given `lag` more steps, or as many as there are."""
    if not isinstance(filtered.job.belief, Diffuse) or not lag:
        return _passes.smooth_with_lag(filtered, lag)
    count, rest = _after_the_start(filtered)
    length, steps = min(filtered.job.record.length, count + lag), np.arange(count)
    augmented = Augmented.beside(filtered, length)
    mean, cov = take(_passes.smooth_with_lag(augmented.forward, lag), np.s_[:, :count])
    columns = augmented.each_column(lambda each: _passes.smooth_with_lag(each, lag).mean, steps)
    posteriors = augmented.posteriors(np.minimum(steps + min(lag, length), length - 1))
    parts = [joined(mean, cov, augmented.effect(posteriors, columns, steps))]
    _count_work(filtered, augmented.forward)
    if rest is not None:
        parts.append(_passes.smooth_with_lag(rest, lag))
        _count_work(filtered, rest)
    return Moments(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))


@np.errstate(all="ignore")
def smooth_point(filtered: Forward, step: int) -> Moments:
    """x[step] given each number of later steps."""
    if not isinstance(filtered.job.belief, Diffuse):
        return _passes.smooth_point(filtered, step)
    count, rest = _after_the_start(filtered)
    if rest is not None and step >= count:
        moments = _passes.smooth_point(rest, step - count)
        _count_work(filtered, rest)
        return moments
    length = filtered.job.record.length
    augmented, steps = Augmented.beside(filtered, length), np.full(length - step, step)
    mean, cov = _passes.smooth_point(augmented.forward, step)
    columns = augmented.each_column(lambda each: _passes.smooth_point(each, step).mean, steps)
    _count_work(filtered, augmented.forward)
    posteriors = augmented.posteriors(np.arange(step, length))
    return joined(mean, cov, augmented.effect(posteriors, columns, steps))


def smooth_short(job: Job) -> tuple[Forward, Smoothed] | None:
    """Filter and smooth a short record from a diffuse start, by the compiled kernels alone.

    The general path takes longer to pass such a record from kernel to kernel than they take over
    it. This one returns None at any difficulty, and the general path starts again.
    """
    record, belief = job.record, job.belief
    if not isinstance(belief, Diffuse) or job.form != "auto" or record.model.S is not None:
        return None
    (series, length, m), n = record.y.shape, record.model.n_states
    engine = CHOOSER.if_in_use(job.engine, "covariance", "diffuse", "smoother")
    if engine is None or not is_one_piece(
        series * length, n + m, belief.part.columns.shape[2], engine.name
    ):
        return None
    steps = record.take(0, length)
    if steps.block.gated:
        return None
    (first, part), steps = prepared(belief, steps)
    if not isinstance(first, Moments):
        return None

    block, given = steps.block, checked_history(record, spare_matrices=2)
    reached, last = engine.covariance_filter(
        FilterTask(block, given, 0, GUARDS["auto"]), 0, length, first
    )
    if reached < length or (length >= CHECK_INTERVAL and may_add_up(last, length)):
        return None
    if (propagated := engine.quick_propagate(block, given, part)) is None:
        return None
    columns = propagated.columns
    if rotation_steps(block, 0, columns.predicted, propagated.rows.terms, part.information.terms):
        return None
    with np.errstate(all="ignore"):
        information, posterior, _, history, _ = engine.update_delta(
            given, propagated, each_step=True
        )
    if history is None or not posterior.is_determined:
        return None

    out, backward_info = new_smoothed(given), np.zeros((series, n, n + 1))
    if (
        engine.covariance_smoother(block, given, 0, backward_info, out, SMOOTHER_FRACTIONS["auto"])
        >= 0
    ):
        return None
    end = np.zeros(part.columns.shape)
    smoothed = engine.move_backward(block, given, propagated.whitener, columns, end)
    engine.add_determined(out, smoothed.states, posterior)
    run = Run(last, job.form, job.engine, length, length, engine_used=engine.name)
    origin = origin_after(
        run, record, Diffuse(last, propagated.part._replace(information=information))
    )
    return Forward(job, history, run, origin, UNWANTED), out
