"""The time loop of a belief that may have a diffuse part. See `kalman.diffuse` for the method."""

from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from ltvkf._core.inputs.prior import Prior
from ltvkf._core.kalman.beliefs import to_moments, to_root
from ltvkf._core.kalman.diffuse.estimates import DeltaUpdate, effect_of, folded, joined
from ltvkf._core.kalman.diffuse.information import Posterior, solve
from ltvkf._core.kalman.records import (
    UNWANTED,
    Diffuse,
    DiffusePart,
    History,
    Moments,
    with_diffuse,
)
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.model.record import Steps
from ltvkf._core.run.augmented import AugmentedPass, prepared
from ltvkf._core.run.driver import Belief, Form, Run
from ltvkf._core.run.engines import EngineName
from ltvkf._core.system.limits import check_memory
from ltvkf._core.tolerances import RETURN_FRACTION

AnyBelief: TypeAlias = Belief | Diffuse

# A piece's working arrays hold about this many numbers each. A rejection repeats a gated piece.
_PIECE_NUMBERS, _LONGEST_GATED_PIECE = 1 << 18, 32
# Costs in multiplications, fitted to timings of short records: one attempt to fold δ in, and the
# overhead of a step in each engine.
_FOLDING_COST, _STEP_COST = 120_000, {"numba": 200, "numpy": 7200}


def starting_belief(prior: Prior, series: int, form: Form) -> AnyBelief:
    """The prior of each series, in the form that can hold it."""
    n = prior.mean.shape[1]
    if series > 1:
        check_memory(series * n * (n + 1), "Filter fewer series at a time.")
    moments = Moments(np.empty((series, n)), np.empty((series, n, n)))
    moments.mean[:], moments.cov[:] = prior.mean, prior.cov
    finite = to_root(moments) if form == "sqrt" else moments
    if True not in prior.diffuse:
        return finite
    columns = np.zeros((series, n, n))
    columns.reshape(series, -1)[:, :: n + 1] = prior.diffuse
    return with_diffuse(finite, columns)


@np.errstate(all="ignore")
def moments_of(belief: AnyBelief) -> Moments:
    """The mean and covariance, with ±inf in the entries that undetermined directions reach."""
    if not isinstance(belief, Diffuse):
        return to_moments(belief)
    mean, cov = to_moments(belief.finite)
    effect = effect_of(solve(belief.part.information), belief.part.columns, diagonal(cov))
    return joined(mean, cov, effect)


def is_one_piece(steps: int, size: int, q: int, engine: str) -> bool:
    """Whether carrying q diffuse numbers through these steps, of this n + m, is quicker than
    folding them in."""
    return steps * (size * size * (q + 1) + _STEP_COST[engine]) <= _FOLDING_COST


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
    #: For the smoother and the gradient: the first belief after `prepared`, and the first piece
    #: with the posterior of δ after it.
    start: Diffuse | None = None
    first_piece: tuple[AugmentedPass, Posterior] | None = None
    _next_rows: int = 0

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

    def advance(
        self, steps: Steps, history: History, row: int, conditionals: Array = UNWANTED
    ) -> None:
        """As in `Run`. There are no backward conditionals while the belief is diffuse."""
        k, length = 0, steps.block.y.shape[1]
        while self.diffuse is not None and k < length:
            stop = self._end_of_piece(steps, k, self.diffuse)
            self._piece(
                Diffuse(self.belief, self.diffuse), steps.between(k, stop), history, row + k
            )
            k = stop
        if k < length:
            super().advance(steps.between(k, length), history, row + k, conditionals)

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
        """Where to try next to fold δ in: a little after there are as many rows as numbers, and
        then at growing intervals."""
        block, (series, n, q) = steps.block, part.columns.shape
        size, left = n + block.y.shape[2], block.y.shape[1] - start
        longest = max(1, _PIECE_NUMBERS // (series * size**2))
        longest = min(left, longest, _LONGEST_GATED_PIECE if block.gated else left)
        engine = self.pick("diffuse", steps, self.job_steps).name
        if is_one_piece(series * longest, size, q, engine):
            return start + longest
        rows = self._next_rows or q + 1
        self._next_rows = min(4 * rows, _PIECE_NUMBERS) if self._next_rows else q
        counts = (~np.isnan(block.y[:, start : start + longest])).sum(axis=2).cumsum(axis=1)
        return start + min(longest, int(counts.min(axis=0).searchsorted(rows)) + 1)

    def _piece(self, belief: Diffuse, steps: Steps, history: History, row: int) -> None:
        length = steps.block.y.shape[1]
        belief, plain = prepared(belief, steps)
        self.start = self.start or belief
        if steps.block.gated:
            given, update = self._through_gate(belief, plain, steps.block.gate)
        else:
            given = AugmentedPass.filtered(belief, plain, self)
            update = given.delta_update(each_step=not self.total_only)
        if update.results is None:
            history.loglik_terms[:, row : row + length] = 0.0
            history.loglik_terms[:, row] = update.loglik
        else:
            _store(history, row, update.results)

        run, part = given.run, given.propagated.part._replace(information=update.information)
        self.count_work_of(run)
        self.step, self.sqrt_end = run.step, max(self.sqrt_end, run.sqrt_end)
        self.belief, self.diffuse, self.faint = (
            run.belief,
            part,
            bool(np.count_nonzero(update.posterior.faint)),
        )
        if False not in update.posterior.unmeasured:  # As a late dummy, δ may be long in coming.
            self._next_rows *= 8
        self.first_piece = self.first_piece or (given, update.posterior)
        if steps.block.moves == length:  # The record goes on.
            just_measured = given.propagated.counts[:, -1] > 0
            with np.errstate(all="ignore"):
                new = folded(
                    Diffuse(run.belief, part), update.posterior, just_measured, RETURN_FRACTION
                )
            self.belief, self.diffuse = new if isinstance(new, Diffuse) else (new, None)
            self.resolved = None if self.diffuse else (self.step, self.belief)

    def piece_of(self, length: int) -> tuple[AugmentedPass, Posterior] | None:
        """The first piece and the posterior of δ after it, if it had this many steps."""
        piece = self.first_piece
        return piece if piece and piece[0].steps.block.y.shape[1] == length else None

    def _through_gate(
        self, belief: Diffuse, steps: Steps, gate: Array
    ) -> tuple[AugmentedPass, DeltaUpdate]:
        rejections = np.zeros(steps.block.y.shape[:2])
        while True:
            given = AugmentedPass.filtered(belief, steps, self)
            update = given.delta_update(each_step=True)
            assert update.results is not None
            nis = update.results.nis
            if not (failed := nis > gate[update.degrees]).any():
                nis += rejections
                return given, update
            # Later steps depend on the first rejection, so they are judged again without it.
            failed &= failed.cumsum(axis=1) == 1
            rejections[failed] = nis[failed]
            steps = steps.with_outputs(np.where(failed[..., None], np.nan, steps.block.y))


def _store(history: History, row: int, results: History) -> None:
    """Write the results from `row` on, into the fields that are kept."""
    series, length = results.nis.shape
    for field, values in zip(history, results, strict=True):
        if len(field) == series and row + length <= field.shape[1]:
            field[:, row : row + length] = values
