"""The time loop: covariance form where it is safe, square-root form where it is needed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from ltvkf._core.kalman.beliefs import is_well_conditioned, to_moments, to_root
from ltvkf._core.kalman.numpy.factored_filter import Noise
from ltvkf._core.kalman.records import (
    UNWANTED,
    Block,
    FilterTask,
    Guard,
    History,
    Moments,
    Outcome,
    Root,
    Status,
    at_step,
)
from ltvkf._core.linalg.stacks import Array, factor_semidefinite, frozen, gram
from ltvkf._core.model.record import Record, Steps
from ltvkf._core.run.engines import CHOOSER, Engine, EngineName, numpy_seconds
from ltvkf._core.run.far_means import (
    CHECK_INTERVAL,
    Destination,
    about_own_means,
    rounding_memory,
    warn_of_rounding,
)
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import AUTO_FRACTION, FEWEST_ROUNDINGS, FORCED_FRACTION, RETURN_FRACTION
from ltvkf.errors import AccuracyWarning, ContradictionError, NumericalError

Belief: TypeAlias = Moments | Root
Form: TypeAlias = Literal["auto", "covariance", "sqrt"]
FORMS: tuple[Form, ...] = ("auto", "covariance", "sqrt")

GUARDS = {
    "auto": Guard(AUTO_FRACTION, every_direction=True),
    "covariance": Guard(FORCED_FRACTION, every_direction=False),
}
# These only tune speed, and were fitted to records that fail at regular intervals. A change of form
# takes about as long as this many steps.
_WORTHWHILE_RUN = 32
_SHORT_LOOKAHEAD, _LONGEST_SQRT_RUN = 64, 1 << 14
# The numbers in one block's inputs and results, which bounds the working memory.
_FILTER_BLOCK_NUMBERS = 1 << 25


def spans(record: Record, start: int, stop: int, most: int | None = None) -> Iterator[range]:
    """Rows `start` to `stop`, cut into blocks of about equal length and bounded size."""
    size = record.model.n_states + record.model.n_outputs
    longest = max(1, _FILTER_BLOCK_NUMBERS // (3 * record.series * size**2))
    count = -((start - stop) // min(longest, most or longest))
    for index in range(count):
        yield range(*(start + (stop - start) * i // count for i in (index, index + 1)))


def _has_exact_output(block: Block) -> bool:
    """Whether an output has no noise at any step, which the covariance form could never take."""
    R = block.R
    return R.shape[1] == 1 and 0.0 in R[0, 0].diagonal().tolist()


def _is_singular(R: Array) -> bool:
    return not factor_semidefinite(R)[..., -1].any(axis=-1).all()


class _Pacing:
    """How many steps each form is given, in a block that needs more than one form.

    Changing form takes time, and a quick form's work past its failure is thrown away. So while
    failures come close together, the slower forms get ever more steps and the quicker ones few.
    """

    def __init__(self, length: int) -> None:
        #: The most steps that the first form of a round is given.
        self.lookahead = self._length = length
        #: The steps that the square-root form takes before a quicker one is tried again. The
        #: factored form takes `_WORTHWHILE_RUN` times as many.
        self.fallback_steps = 1
        self._needed_sqrt = False

    def note_progress(self, steps: int) -> None:
        """A failure that comes after this many good steps may be an isolated one."""
        if steps >= _WORTHWHILE_RUN:
            self.fallback_steps = 1

    def note_sqrt_needed(self) -> None:
        """Once may be only a vague prior. From the second time on, more failures are expected."""
        self.lookahead = _SHORT_LOOKAHEAD if self._needed_sqrt else self._length
        self._needed_sqrt = True

    def stay_longer(self) -> None:
        """Double the next fallback."""
        self.fallback_steps = min(2 * self.fallback_steps, _LONGEST_SQRT_RUN)

    def look_further(self) -> None:
        """Reward a round that took all the steps it was given."""
        self.lookahead *= 8


@dataclass
class Run:
    """A filter on its way through a record. Beliefs are replaced, never changed in place."""

    belief: Belief
    form: Form
    engine: EngineName
    #: The number of steps in the whole job, which decides whether compiled kernels pay.
    job_steps: int
    #: The model's step that `belief` is about.
    step: int = 0
    sqrt_steps: int = 0
    #: The step after the last one that was computed in square-root form.
    sqrt_end: int = 0
    #: Whether any step was computed in factored form, which is a square-root form too.
    factored: bool = False
    engine_used: str = "numpy"
    #: Whether an AccuracyWarning has been issued; one is enough.
    warned: bool = False
    _far_from_zero: bool = False

    @property
    def form_used(self) -> str:
        if self.form != "auto":
            return self.form
        return "sqrt" if self.sqrt_steps or self.factored else "covariance"

    def filter(
        self,
        record: Record,
        start: int,
        stop: int,
        history: History,
        conditionals: Array = UNWANTED,
    ) -> None:
        """Go through these rows of the record, and write the same rows of the history."""
        for span in spans(record, start, stop):
            self.advance(record.take(span.start, span.stop), history, span.start, conditionals)

    def advance(
        self, steps: Steps, history: History, row: int, conditionals: Array = UNWANTED
    ) -> None:
        """Go through a block, and write its results from `row` on."""
        length, first, before = steps.block.y.shape[1], self.belief, self.sqrt_steps
        self._in_quickest_forms(steps, history, row, conditionals)
        if self._far_from_zero or self.step % CHECK_INTERVAL + length >= CHECK_INTERVAL:
            out = Destination(history, row, conditionals)
            self._mend_rounding(first, steps, out, needed_sqrt=self.sqrt_steps > before)
        self.step += length
        if self.form == "sqrt":
            self.sqrt_steps, self.sqrt_end = before + length, self.step

    def _mend_rounding(
        self,
        first: Belief,
        steps: Steps,
        out: Destination,
        *,
        needed_sqrt: bool,
    ) -> None:
        """If rounding may have added up in the means, filter the block again about those means."""
        block, length = steps.block, steps.block.y.shape[1]
        memory = rounding_memory(block, self.belief, self.step + length, out.history, out.row)
        self._far_from_zero = memory is not None
        if memory is None:
            return
        # About another origin, exact outputs that repeat each other would seem to contradict.
        if length < FEWEST_ROUNDINGS or (needed_sqrt and _is_singular(block.R)):
            self.warned = self.warned or warn_of_rounding(memory, self.job_steps, 1)
            return

        def again(belief: Belief, steps: Steps, *results: Any) -> Belief:
            run = Run(belief, self.form, self.engine, self.job_steps, self.step, warned=True)
            run._in_quickest_forms(steps, *results)
            self.sqrt_end = max(self.sqrt_end, run.sqrt_end)
            return run.belief

        self.belief = about_own_means(again, first, self.belief, steps, out)
        self.warned = self.warned or warn_of_rounding(memory, self.job_steps, length)

    def _in_quickest_forms(
        self, steps: Steps, history: History, row: int, conditionals: Array = UNWANTED
    ) -> None:
        """Filter a block, with each step in the quickest form that is accurate there.

        From quickest to safest, the forms are covariance, factored and square-root. Each round
        starts with the quickest that can hold the belief. A form stops at the first step that it
        cannot take, and the next takes over from there for a while.
        """
        block, length = steps.block, steps.block.y.shape[1]
        fraction, every_direction, _ = GUARDS["auto" if self.form == "sqrt" else self.form]
        guard = Guard(fraction, every_direction, steps.noise_fraction)
        task = FilterTask(block, history, row, guard, conditionals)
        if conditionals.shape[1]:  # Only the square-root form finds backward conditionals.
            self._in_sqrt_form(steps, task, 0, length)
            return
        only_roots = self.form == "sqrt" or _has_exact_output(block)
        k, pacing = 0, None
        while k < length:
            start, stop = k, length if pacing is None else min(length, k + pacing.lookahead)
            tries_covariance = not only_roots and self._holds_covariance()
            if tries_covariance:
                k = self._in_covariance_form(steps, task, k, stop)
                if k == length:
                    return
            pacing = pacing or _Pacing(length)
            if k == stop:
                pacing.look_further()
                continue

            failed_at = k
            pacing.note_progress(k - start)
            if not only_roots:
                stop = min(length, k + _WORTHWHILE_RUN * pacing.fallback_steps)
            k = self._in_factored_form(steps, task, k, stop)
            if k < stop:
                pacing.note_progress(k - start)
                pacing.note_sqrt_needed()
                k = self._in_sqrt_form(steps, task, k, min(length, k + pacing.fallback_steps))
            pacing.stay_longer()
            if tries_covariance:
                self._note_failure(steps, failed_at)
            elif k == stop:
                pacing.look_further()

    def _holds_covariance(self) -> bool:
        """Whether the belief is in covariance form, to which it returns if that is safe."""
        root = self.belief
        if isinstance(root, Moments):
            return True
        if not is_well_conditioned(gram(root.factor), RETURN_FRACTION):
            return False
        self.belief = to_moments(root)
        return True

    def _in_covariance_form(self, steps: Steps, task: FilterTask, start: int, stop: int) -> int:
        kernel = self.pick("covariance", steps, self.job_steps).covariance_filter
        k, self.belief = kernel(task, start, stop, self.belief)
        return k

    def _in_factored_form(self, steps: Steps, task: FilterTask, start: int, stop: int) -> int:
        noise = Noise(*(frozen(steps.terms.get(name, UNWANTED).view()) for name in "QGS"))
        kernel = self.pick("factored", steps, self.job_steps).factored_filter
        k, self.belief = kernel(task, noise, start, stop, self.belief)
        self.factored |= k > start
        return k

    def pick(self, kernel: str, steps: Steps, count: int) -> Engine:
        """The engine for `count` steps of a kernel."""
        series, _, m = steps.block.y.shape
        n = steps.block.A.shape[-1]
        seconds = numpy_seconds(series, count, n, m, sqrt=kernel in ("factored", "sqrt"))
        engine = CHOOSER.pick(self.engine, kernel, n, m, seconds)
        if engine.name != "numpy":
            self.engine_used = engine.name
        return engine

    def count_work_of(self, other: "Run") -> None:
        """Count the work that another filter has done on the same steps."""
        self.sqrt_steps = max(self.sqrt_steps, other.sqrt_steps)
        self.factored |= other.factored
        self.warned |= other.warned
        if other.engine_used != "numpy":
            self.engine_used = other.engine_used

    def _note_failure(self, steps: Steps, k: int) -> None:
        """Warn if a forced covariance form has failed at step k of the block."""
        if self.form != "covariance" or self.warned:
            return
        # An exact measurement leaves a variance of zero, which is no loss of digits.
        if not _is_singular(at_step(steps.block.R, k)):
            self._warn(
                f'form="covariance" lost its accuracy at step {self.step + k}. That step was '
                'repeated in square-root form, but others may be inaccurate. Use form="auto".'
            )

    def _in_sqrt_form(self, steps: Steps, task: FilterTask, start: int, stop: int) -> int:
        root = to_root(self.belief) if isinstance(self.belief, Moments) else self.belief
        # How long "auto" will need this form is unknown, so it is judged by its past.
        count = self.job_steps if self.form == "sqrt" else (self.sqrt_steps + stop - start) // 32
        engine = self.pick("sqrt", steps, count)
        noise = steps.noise_factor(start, stop, engine.factor)
        outcome, self.belief = engine.sqrt_filter(task, noise, start, stop, root)
        self._report(outcome, len(root.offset))
        self.sqrt_steps += stop - start
        self.sqrt_end = self.step + stop
        return stop

    def _report(self, outcome: Outcome, series: int) -> None:
        where = f"step {self.step + outcome.step}"
        if series > 1:
            where += f" of series {outcome.series}"
        if outcome.status == Status.OVERFLOW:
            raise NumericalError(
                f"The filter overflows float64 at {where}. An unstable state has gone unobserved "
                "for too long, or the units are too large."
            )
        if outcome.status == Status.CONTRADICTION:
            raise ContradictionError(
                f"The measurement at {where} is impossible: the model says that it is exact, and "
                "it contradicts what is already known exactly. If it is noisy, give it a "
                "positive variance in R."
            )
        if outcome.inaccurate >= 0 and not self.warned:
            self._warn(
                f"The measurement at step {self.step + outcome.inaccurate} repeats what is already "
                "known to more than eleven digits, so float64 holds little of what it adds. "
                "Results from there on may be inaccurate."
            )

    def _warn(self, message: str) -> None:
        self.warned = True
        warn(message, AccuracyWarning)
