"""Smoothing from a diffuse start: the ordinary smoothers, with a column for each diffuse number.

Given δ, any smoothed mean is x̄ + X δ, where each column of X is what the smoother makes of a
start at that column and zero data. Joining that with the posterior of δ only adds covariances.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ltvkf._kernels.diffuse.columns import move_backward
from ltvkf._kernels.diffuse.estimates import Effect, effect_of, joined, with_infinities
from ltvkf._kernels.diffuse.information import Posterior, after_all, after_each, solve
from ltvkf._kernels.layout import Diffuse, Moments, Root, Smoothed
from ltvkf._kernels.linalg import Array, diagonal, frozen
from ltvkf._kernels.scans import take
from ltvkf.filtering._diffuse import GivenDelta, prepared
from ltvkf.filtering._job import Job
from ltvkf.model._memory import check_memory
from ltvkf.model._model import Model
from ltvkf.model._record import Record, Steps
from ltvkf.smoothing import _passes
from ltvkf.smoothing._passes import Forward


@dataclass(frozen=True, kw_only=True)
class HeldRecord(Record):
    """A record whose steps have been taken already, and altered."""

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
    """The first steps of a record, filtered with δ never folded in."""

    start: Diffuse
    steps: Steps
    forward: Forward
    given: GivenDelta

    @classmethod
    def of(cls, job: Job, steps: Steps, *, warned: bool) -> Self:
        """For the first steps of the job, from which the gate's rejections have been removed."""
        assert isinstance(job.belief, Diffuse)
        check_memory(
            8 * steps.block.y[..., 0].size * job.belief.part.columns[0].size,
            "Smooth fewer series at a time, or give P0 finite variances.",
        )
        start, steps = prepared(job.belief, steps)
        forward = Forward.of(_job(job, start.finite, steps), warned=warned)
        return cls(start, steps, forward, GivenDelta.of(start, steps, forward.run, forward.history))

    @classmethod
    def beside(cls, filtered: Forward, length: int) -> Self:
        """For the first steps of the filter whose results are reported."""
        steps = filtered.job.record.take(0, length)
        if steps.block.gated:
            rejected = np.isnan(filtered.history.innovations[:, :length])
            steps = steps.with_outputs(np.where(rejected, np.nan, steps.block.y))
        return cls.of(filtered.job, steps, warned=filtered.run.warned)

    def posterior(self) -> Posterior:
        """Of δ given all the steps, with an axis of time that has length 1."""
        information = after_all(self.start.part.information, self.given.followed.rows)
        return take(solve(information), np.s_[:, None])

    def posteriors(self, last_steps: Array) -> Posterior:
        """Of δ given the steps up to each of these."""
        stack = after_each(self.start.part.information, self.given.followed.rows)
        return solve(take(stack, np.s_[:, last_steps + 1]))

    def effect(self, posterior: Posterior, columns: Array, steps: Array | slice) -> Effect:
        """What δ adds to the states of these steps, which have these smoothed columns."""
        # No measurement changes an unmeasured column, whatever rounding it has met on the way.
        unmeasured = posterior.unmeasured[..., None, :]
        if unmeasured.any():
            columns = np.where(unmeasured, self.given.followed.columns.filtered[:, steps], columns)
        return effect_of(posterior, columns, diagonal(self.forward.history.filtered_cov[:, steps]))

    def each_column(self, smoother: Callable[[Forward], Array], steps: Array) -> Array:
        """The columns that a smoother of means makes, for the states of these steps.

        This costs a whole smoother for each, but is as accurate as that is at hard steps.
        """
        block, columns = self.steps.block, self.given.followed.columns.predicted
        (series, length, m), (n, q) = block.y.shape, columns.shape[2:]
        # Until the first measurement the columns are known, and more accurately than a filter
        # would find them. So they enter just before it.
        seen = ~np.isnan(block.y).all(axis=2)
        entry, each = np.where(seen.any(axis=1), seen.argmax(axis=1), length - 1), np.arange(series)
        entering, late = columns[each, entry], entry > 0
        silent = block._replace(y=frozen(0.0 * block.y), shift=frozen(np.zeros((1, 1, m))))
        finite, out = self.start.finite, []
        for j in range(q):
            drift, mean = np.zeros((series, length, n)), entering[..., j] * ~late[:, None]
            drift[each[late], entry[late] - 1] = entering[late, :, j]
            belief = (
                Root(mean, finite.factor, np.zeros_like(mean))
                if isinstance(finite, Root)
                else Moments(mean, finite.cov)
            )
            own = replace(self.steps, block=silent._replace(drift=frozen(drift)))
            out.append(smoother(Forward.of(_job(self.forward.job, belief, own), warned=True)))
        before = (steps < entry[:, None])[..., None, None]
        return np.stack(out, axis=-1)[:, : len(steps)] + columns[:, steps] * before


def _job(job: Job, belief: Moments | Root, steps: Steps) -> Job:
    """A job like this one, on other steps and from another belief."""
    record = HeldRecord.of(job.record.model, steps, job.record.first)
    return replace(job, record=record, belief=belief)


def _after_the_start(filtered: Forward) -> tuple[int, Forward | None]:
    """The step from which the filter had no diffuse part, and the filter from there on, if any."""
    job, record = filtered.job, filtered.job.record
    if filtered.run.resolved is None:
        return record.length, None
    step, belief = filtered.run.resolved
    if (row := step - record.first) >= record.length:
        return record.length, None
    u = None if record.u is None else record.u[:, row:]
    rest = replace(record, y=record.y[:, row:], u=u, first=step)
    return row, Forward.of(replace(job, record=rest, belief=belief), warned=filtered.run.warned)


def _count_work(filtered: Forward, *others: Forward) -> None:
    for other in others:
        filtered.run.absorb(other.run)


@np.errstate(all="ignore")
def smoothed_effect(augmented: Augmented) -> tuple[Smoothed, Effect]:
    """Every state given the whole record and δ = 0, and what δ adds to that."""
    forward, given = augmented.forward, augmented.given
    smoothed = _passes.smooth_interval(forward)
    if forward.links.shape[1]:
        steps = np.arange(forward.job.record.length)
        columns = augmented.each_column(lambda each: _passes.smooth_interval(each).mean, steps)
    else:
        known = (forward.history, given.whitened.whitener, given.followed.columns)
        end = np.zeros_like(augmented.start.part.columns)
        columns = move_backward(augmented.steps.block, *known, end).states
    return smoothed, augmented.effect(augmented.posterior(), columns, np.s_[:])


@np.errstate(all="ignore")
def smooth_interval(filtered: Forward) -> Smoothed:
    """Every state given the whole record."""
    if not isinstance(filtered.job.belief, Diffuse):
        return _passes.smooth_interval(filtered)
    augmented = Augmented.beside(filtered, filtered.job.record.length)
    (mean, cov, cross), effect = smoothed_effect(augmented)
    _count_work(filtered, augmented.forward)
    cross += effect.factor[:, :-1] @ effect.factor[:, 1:].mT
    if effect.flat is not None:
        cross = with_infinities(cross, effect.flat[:, :-1], effect.flat[:, 1:])
    return Smoothed(*joined(mean, cov, effect), cross)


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
def smooth_point(
    filtered: Forward, step: int, ordinary: Callable[[Forward, int], Moments]
) -> Moments:
    """x[step] given each number of later steps, by way of the `ordinary` fixed-point smoother."""
    if not isinstance(filtered.job.belief, Diffuse):
        return ordinary(filtered, step)
    count, rest = _after_the_start(filtered)
    if rest is not None and step >= count:
        moments = ordinary(rest, step - count)
        _count_work(filtered, rest)
        return moments
    length = filtered.job.record.length
    augmented, steps = Augmented.beside(filtered, length), np.full(length - step, step)
    mean, cov = ordinary(augmented.forward, step)
    columns = augmented.each_column(lambda each: ordinary(each, step).mean, steps)
    _count_work(filtered, augmented.forward)
    posteriors = augmented.posteriors(np.arange(step, length))
    return joined(mean, cov, augmented.effect(posteriors, columns, steps))
