"""The time loop of a belief that may have a diffuse part. See `_kernels.diffuse` for the method."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from ltvkf._kernels.beliefs import to_moments, to_root
from ltvkf._kernels.diffuse.columns import move_forward, without_rounded_angles
from ltvkf._kernels.diffuse.estimates import effect_of, folded, joined, widened
from ltvkf._kernels.diffuse.information import Posterior, after_all, after_each, solve
from ltvkf._kernels.diffuse.padding import added_deviations, padded
from ltvkf._kernels.diffuse.report import log_likelihood, report
from ltvkf._kernels.diffuse.rows import Followed, Whitened, follow
from ltvkf._kernels.hard_steps import safe_whitener
from ltvkf._kernels.layout import (
    UNWANTED,
    Diffuse,
    DiffusePart,
    History,
    Moments,
    Root,
    new_history,
    with_diffuse,
)
from ltvkf._kernels.linalg import Array, diagonal, frozen, matvec
from ltvkf._kernels.scans import take
from ltvkf.errors import NumericalError
from ltvkf.filtering._driver import RETURN_SHARE, Belief, Form, Run
from ltvkf.filtering._engines import EngineName
from ltvkf.model._memory import check_memory
from ltvkf.model._prior import Prior
from ltvkf.model._record import Steps, no_gate

AnyBelief: TypeAlias = Belief | Diffuse

# A piece's working arrays hold about this many numbers each. A rejection repeats a gated piece.
_PIECE_NUMBERS, _LONGEST_GATED_PIECE = 1 << 18, 32


def starting_belief(prior: Prior, series: int, form: Form) -> AnyBelief:
    """The prior of each series, in the form that can hold it."""
    n = prior.mean.shape[1]
    if series > 1:
        check_memory(series * n * (n + 1), "Filter fewer series at a time.")
    moments = Moments(np.empty((series, n)), np.empty((series, n, n)))
    moments.mean[:], moments.cov[:] = prior.mean, prior.cov
    finite = to_root(moments) if form == "sqrt" else moments
    if not prior.diffuse.any():
        return finite
    columns = np.empty((series, n, n))
    columns[:] = prior.diffuse[:, :, None] * np.eye(n)
    return with_diffuse(finite, columns)


@np.errstate(all="ignore")
def moments_of(belief: AnyBelief) -> Moments:
    """The mean and covariance, with ±inf in the entries that undetermined directions reach."""
    if not isinstance(belief, Diffuse):
        return to_moments(belief)
    mean, cov = to_moments(belief.finite)
    effect = effect_of(solve(belief.part.information), belief.part.columns, diagonal(cov))
    return joined(mean, cov, effect)


@np.errstate(all="ignore")
def prepared(belief: Diffuse, steps: Steps) -> tuple[Diffuse, Steps]:
    """The belief and the steps as the filter that takes δ as known needs them."""
    block = steps.block
    block = block._replace(
        A=without_rounded_angles(block.A), gate=frozen(no_gate(block.y.shape[2]))
    )
    if not belief.part.padded.all() and (added := added_deviations(block, belief.part)).any():
        part, factor = padded(belief.part, added)
        belief = Diffuse(widened(belief.finite, 0.0, factor, RETURN_SHARE), part)
    return belief, replace(steps, block=block)


class GivenDelta(NamedTuple):
    """A block, filtered as if δ were 0, and what it tells of δ."""

    run: Run
    history: History
    whitened: Whitened
    followed: Followed

    @classmethod
    def filtered(cls, start: Diffuse, steps: Steps, like: Run) -> Self:
        """Filter the `prepared` belief and steps, from where another filter stands."""
        (series, length, m), n = steps.block.y.shape, steps.block.C.shape[3]
        run = Run(start.finite, like.form, like.engine, like.job_steps, like.step)
        run.absorb(like)
        history = new_history(series, length, n, m)
        run.advance(steps, history, 0)
        like.warned = run.warned
        return cls.of(start, steps, run, history)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, start: Diffuse, steps: Steps, run: Run, history: History) -> Self:
        """From the results of `run`, which has gone through the `prepared` belief and steps."""
        block, length = steps.block, steps.block.y.shape[1]
        seen = ~np.isnan(history.innovations)
        terms = matvec(block.C * block.C, diagonal(history.predicted_cov)) + diagonal(block.R)
        whitener, safe = safe_whitener(history.innovation_cov, seen, terms)
        z = matvec(whitener, np.where(seen, history.innovations, 0.0))
        if not safe.all():
            # S has lost what the square-root form knew, so that gives its own factor.
            stop = int(np.flatnonzero(~safe.all(axis=0))[-1]) + 1
            table = _whitened_by_sqrt_form(start.finite, steps, run, stop)
            z[:, :stop], whitener[:, :stop] = table[..., 0], table[..., 1:]
        whitened, first = Whitened(z, whitener), run.step - length
        how = {"step": first, "hard": run.sqrt_end > first}
        followed = follow(block, history, whitened, start.part, move=move_forward, **how)
        if not np.isfinite(followed.rows.terms.sum() + followed.part.peak.sum()):
            finite = np.isfinite(followed.columns.predicted).all(axis=(0, 2, 3))
            raise NumericalError(
                f"The filter overflows float64 at step {first + finite.argmin()}. An unstable "
                "diffuse state has gone unobserved for too long, or the units are too large."
            )
        return cls(run, history, whitened, followed)


def _whitened_by_sqrt_form(finite: Belief, steps: Steps, run: Run, stop: int) -> Array:
    (series, _, m), n = steps.block.y.shape, steps.block.C.shape[3]
    engine, table = run.pick("sqrt", steps, stop), np.zeros((series, stop, m, 1 + m))
    root = finite if isinstance(finite, Root) else to_root(finite)
    noise, discarded = steps.noise_factor(0, stop, engine.factor), new_history(1, 1, n, m)
    engine.sqrt_filter(steps.block, noise, 0, stop, root, discarded, 0, UNWANTED, table)
    return table


@dataclass
class DiffuseRun(Run):
    """A `Run` whose `belief` is only the finite part, for as long as there is a `diffuse` one."""

    diffuse: DiffusePart | None = None
    #: Whether only the sum of the log-likelihood's terms is wanted, which is far quicker.
    total_only: bool = False
    #: The step from which there was no diffuse part, and the belief about it.
    resolved: tuple[int, Belief] | None = None
    #: Whether the data determine some direction of δ, but to fewer than five digits.
    faint: bool = False
    _piece_length: int = 0

    @classmethod
    def of(
        cls, belief: AnyBelief, form: Form, engine: EngineName, job_steps: int, step: int = 0
    ) -> Self:
        """A filter that starts from this belief about `step`."""
        if isinstance(belief, Diffuse):
            return cls(belief.finite, form, engine, job_steps, step, diffuse=belief.part)
        return cls(belief, form, engine, job_steps, step)

    @property
    def whole(self) -> AnyBelief:
        """The belief with both of its parts."""
        return self.belief if self.diffuse is None else Diffuse(self.belief, self.diffuse)

    def advance(self, steps: Steps, history: History, row: int, links: Array = UNWANTED) -> None:
        """As in `Run`. There are no links while the belief is diffuse."""
        k, length = 0, steps.block.y.shape[1]
        while self.diffuse is not None and k < length:
            stop = self._end_of_piece(steps, k, self.diffuse)
            with np.errstate(all="ignore"):
                self._piece(
                    Diffuse(self.belief, self.diffuse), steps.between(k, stop), history, row + k
                )
            k = stop
        if k < length:
            super().advance(steps.between(k, length), history, row + k, links)

    def warn_if_faint(self) -> None:
        """At the end of a record, say if it holds more than float64 could take from it."""
        if self.faint and not self.warned:
            self._warn(
                f"The data up to step {self.step - 1} determine a combination of the diffuse "
                "states to fewer than five digits. The variances that depend on it are given as "
                "inf, and the log-likelihood may be inaccurate. If the regressors are nearly "
                "collinear, centre them or drop one."
            )

    def _end_of_piece(self, steps: Steps, start: int, part: DiffusePart) -> int:
        """Where to try next to fold δ in: once there are as many rows as numbers, and then at
        intervals that double."""
        block, (series, n, q) = steps.block, part.columns.shape
        longest = max(1, _PIECE_NUMBERS // (series * (n + block.y.shape[2]) ** 2))
        longest = min(longest, _LONGEST_GATED_PIECE) if block.gated else longest
        counts = (~np.isnan(block.y[:, start : start + longest])).sum(axis=2).cumsum(axis=1)
        enough = np.flatnonzero(counts.min(axis=0) >= max(q, self._piece_length))
        length = int(enough[0]) + 1 if len(enough) else counts.shape[1]
        self._piece_length = 2 * max(self._piece_length, q // 4 + 1) if self._piece_length else 1
        return start + length

    def _piece(self, belief: Diffuse, steps: Steps, history: History, row: int) -> None:
        gate, length = steps.block.gate, steps.block.y.shape[1]
        belief, plain = prepared(belief, steps)
        information = belief.part.information
        if self.total_only and not steps.block.gated:
            given = GivenDelta.filtered(belief, plain, self)
            total = given.whitened.log_densities.sum(axis=1)
            if information.triangle.any():
                total -= log_likelihood(solve(information))
            information = after_all(information, given.followed.rows)
            posterior = solve(information)
            history.loglik_terms[:, row : row + length] = 0.0
            history.loglik_terms[:, row] = total + log_likelihood(posterior)
        else:
            rejections = np.zeros(plain.block.y.shape[:2])
            while True:
                given = GivenDelta.filtered(belief, plain, self)
                stack = after_each(information, given.followed.rows)
                posteriors = solve(stack)
                results, degrees = report(given.history, given.whitened, given.followed, posteriors)
                if not (failed := results.nis > gate[degrees]).any():
                    break
                # Later steps depend on the first rejection, so they are judged again without it.
                failed &= failed.cumsum(axis=1) == 1
                rejections[failed] = results.nis[failed]
                plain = plain.with_outputs(np.where(failed[..., None], np.nan, plain.block.y))
            _store(history, row, results._replace(nis=results.nis + rejections))
            information, posterior = (take(each, np.s_[:, -1]) for each in (stack, posteriors))
        self._go_on(given, given.followed.part._replace(information=information), posterior)

    def _go_on(self, given: GivenDelta, part: DiffusePart, posterior: Posterior) -> None:
        run = given.run
        self.absorb(run)
        self.step, self.sqrt_end = run.step, max(self.sqrt_end, run.sqrt_end)
        just_measured = given.whitened.counts[:, -1] > 0
        belief = folded(Diffuse(run.belief, part), posterior, just_measured, RETURN_SHARE)
        self.belief, self.diffuse = belief if isinstance(belief, Diffuse) else (belief, None)
        self.faint = bool(posterior.faint.any())
        if self.diffuse is None:
            self.resolved = self.step, self.belief


def _store(history: History, row: int, results: History) -> None:
    """Write the results from `row` on, into the fields that are kept."""
    series, length = results.nis.shape
    for field, values in zip(history, results, strict=True):
        if len(field) == series and row + length <= field.shape[1]:
            field[:, row : row + length] = values
