"""The time loop: covariance form where it is safe, square-root form where it is needed."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from ltvkf._kernels.beliefs import is_well_conditioned, to_moments, to_root
from ltvkf._kernels.layout import UNWANTED, Guard, History, Moments, Outcome, Root, Status, at_step
from ltvkf._kernels.linalg import Array, factor_semidefinite, gram
from ltvkf._warn import warn
from ltvkf.errors import AccuracyWarning, ContradictionError, NumericalError
from ltvkf.filtering._engines import CHOOSER, Engine, EngineName, numpy_seconds
from ltvkf.model._record import Record, Steps

Belief: TypeAlias = Moments | Root
Form: TypeAlias = Literal["auto", "covariance", "sqrt"]
FORMS: tuple[Form, ...] = ("auto", "covariance", "sqrt")

#: "auto" allows a step in covariance form to lose seven of its sixteen digits, in any direction.
#: A forced covariance form goes on until a variance itself is down to five.
GUARDS = {"auto": Guard(1e-7, every_direction=True), "covariance": Guard(1e-11, False)}
#: Returning to the covariance form takes a margin, or it would fail again at once.
RETURN_SHARE = 1e-6
_LONGEST_SQRT_RUN = 1 << 14
# The numbers in one block's inputs and results, which bounds the working memory.
_BLOCK_NUMBERS = 1 << 25


def spans(record: Record, start: int, stop: int, most: int | None = None) -> Iterator[range]:
    """Rows `start` to `stop`, cut into blocks of about equal length and bounded size."""
    size = record.model.n_states + record.model.n_outputs
    longest = max(1, _BLOCK_NUMBERS // (3 * record.series * size**2))
    count = -((start - stop) // min(longest, most or longest))
    for index in range(count):
        yield range(*(start + (stop - start) * i // count for i in (index, index + 1)))


class _Ordinary(NamedTuple):
    run: Callable[..., tuple[int, Moments]]
    worthwhile_run: int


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
    engine_used: str = "numpy"
    #: Whether an AccuracyWarning has been issued; one is enough.
    warned: bool = False

    @property
    def form_used(self) -> str:
        if self.form != "auto":
            return self.form
        return "sqrt" if self.sqrt_steps else "covariance"

    def filter(
        self, record: Record, start: int, stop: int, history: History, links: Array = UNWANTED
    ) -> None:
        """Go through these rows of the record, and write the same rows of the history."""
        for span in spans(record, start, stop):
            self.advance(record.take(span.start, span.stop), history, span.start, links)

    def advance(self, steps: Steps, history: History, row: int, links: Array = UNWANTED) -> None:
        """Go through a block, and write its results from `row` on."""
        length, before = steps.block.y.shape[1], self.sqrt_steps
        ordinary = self._ordinary_filter(steps, linked=links.shape[1] > 0)
        k, reach, patience, failures = 0, length, 1 if ordinary else _LONGEST_SQRT_RUN, 0
        while k < length:
            if isinstance(self.belief, Root) and ordinary:
                self._try_covariance_form(self.belief)
            unsafe = isinstance(self.belief, Moments)
            if isinstance(self.belief, Moments) and ordinary:
                start, stop = k, min(length, k + reach)
                k, self.belief = ordinary.run(steps.block, k, stop, self.belief, history, row)
                if k == stop:
                    reach *= 8
                    continue
                # Work past an unsafe step is thrown away, so repeated failures shorten the reach.
                reach, failures = 64 if failures else length, failures + 1
                if k - start >= ordinary.worthwhile_run:
                    patience = 1
            if isinstance(self.belief, Moments):
                self.belief = to_root(self.belief)
            stop = min(length, k + patience)
            self._in_sqrt_form(steps, k, stop, self.belief, history, row, links)
            if unsafe:
                self._note_failure(steps, k)
            k, patience = stop, min(2 * patience, _LONGEST_SQRT_RUN)
        self.step += length
        if self.form == "sqrt":
            self.sqrt_steps, self.sqrt_end = before + length, self.step

    def _ordinary_filter(self, steps: Steps, linked: bool) -> _Ordinary | None:
        """What does the steps that are well conditioned, if not the general square-root filter."""
        if self.form != "sqrt":
            engine = self.pick("covariance", steps, self.job_steps)
            guard = GUARDS[self.form]._replace(noise_share=steps.noise_share)
            run = functools.partial(engine.covariance_filter, guard=guard)
            return _Ordinary(run, engine.worthwhile_run)
        engine, block = self.pick("sqrt", steps, self.job_steps), steps.block
        short = block.y.shape[1] < engine.worthwhile_run
        if engine.triangular_filter is None or short or linked or block.X.shape[1]:
            return None
        run = functools.partial(engine.triangular_filter, guard=GUARDS["auto"])
        return _Ordinary(run, engine.worthwhile_run)

    def pick(self, kernel: str, steps: Steps, count: int) -> Engine:
        """The engine for `count` steps of a kernel."""
        series, _, m = steps.block.y.shape
        n = steps.block.A.shape[-1]
        seconds = numpy_seconds(series, count, n, m, sqrt=kernel == "sqrt")
        engine = CHOOSER.pick(self.engine, kernel, n, m, seconds)
        if engine.name != "numpy":
            self.engine_used = engine.name
        return engine

    def absorb(self, other: "Run") -> None:
        """Count the work that another filter has done on the same steps."""
        self.sqrt_steps = max(self.sqrt_steps, other.sqrt_steps)
        self.warned |= other.warned
        if other.engine_used != "numpy":
            self.engine_used = other.engine_used

    def _try_covariance_form(self, root: Root) -> None:
        if is_well_conditioned(gram(root.factor), RETURN_SHARE):
            self.belief = to_moments(root)

    def _note_failure(self, steps: Steps, k: int) -> None:
        if self.form != "covariance" or self.warned:
            return
        # An exact measurement leaves a variance of zero, which is no loss of digits.
        if factor_semidefinite(at_step(steps.block.R, k))[..., -1].any(axis=-1).all():
            self._warn(
                f'form="covariance" lost its accuracy at step {self.step + k}. That step was '
                'repeated in square-root form, but others may be inaccurate. Use form="auto".'
            )

    def _in_sqrt_form(
        self,
        steps: Steps,
        start: int,
        stop: int,
        root: Root,
        history: History,
        row: int,
        links: Array,
    ) -> None:
        # How long "auto" will need this form is unknown, so it is judged by its past.
        count = self.job_steps if self.form == "sqrt" else (self.sqrt_steps + stop - start) // 32
        engine = self.pick("sqrt", steps, count)
        noise = steps.noise_factor(start, stop, engine.factor)
        outcome, self.belief = engine.sqrt_filter(
            steps.block, noise, start, stop, root, history, row, links
        )
        self._report(outcome, len(root.offset))
        self.sqrt_steps += stop - start
        self.sqrt_end = self.step + stop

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
        if outcome.doubtful >= 0 and not self.warned:
            self._warn(
                f"The measurement at step {self.step + outcome.doubtful} repeats what is already "
                "known to more than eleven digits, so float64 holds little of what it adds. "
                "Results from there on may be inaccurate."
            )

    def _warn(self, message: str) -> None:
        self.warned = True
        warn(message, AccuracyWarning)
