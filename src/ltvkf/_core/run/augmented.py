"""A block filtered as if its diffuse numbers δ were 0. See `kalman.diffuse` for the method."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ltvkf._core.kalman.beliefs import to_root
from ltvkf._core.kalman.diffuse.columns import (
    Columns,
    PropagatedColumns,
    SmoothedColumns,
    rotation_steps,
    without_rounded_angles,
)
from ltvkf._core.kalman.diffuse.estimates import DeltaUpdate, widened
from ltvkf._core.kalman.diffuse.padding import added_deviations, is_plain_regression, padded
from ltvkf._core.kalman.numpy.ill_conditioned import history_whitener
from ltvkf._core.kalman.records import Diffuse, FilterTask, History, Root, new_history
from ltvkf._core.linalg.stacks import Array, frozen, matvec
from ltvkf._core.model.record import Steps, no_gate
from ltvkf._core.run.driver import GUARDS, Belief, Run
from ltvkf._core.run.engines import Engine
from ltvkf._core.tolerances import RETURN_FRACTION
from ltvkf.errors import NumericalError


def prepared(belief: Diffuse, steps: Steps) -> tuple[Diffuse, Steps]:
    """The belief and the steps for the filter that takes δ as 0: without a gate or rounded angles,
    and with `diffuse.padding` where it is needed."""
    block = steps.block
    if block.gated:
        block = block._replace(gate=frozen(no_gate(block.y.shape[2])))
    if not is_plain_regression(block):
        block = block._replace(A=without_rounded_angles(block.A))
        with np.errstate(all="ignore"):
            if np.count_nonzero(belief.part.padded) < belief.part.padded.size and np.count_nonzero(
                more := added_deviations(block, belief.part)
            ):
                part, factor = padded(belief.part, more)
                belief = Diffuse(widened(belief.finite, 0.0, factor, RETURN_FRACTION), part)
    return belief, steps if block is steps.block else replace(steps, block=block)


class AugmentedPass(NamedTuple):
    """A block, filtered as if δ were 0, and what it tells of δ."""

    steps: Steps
    run: Run
    history: History
    propagated: PropagatedColumns
    engine: Engine

    @classmethod
    def filtered(cls, start: Diffuse, steps: Steps, like: Run) -> Self:
        """Filter the `prepared` belief and steps, with the settings and at the step of `like`."""
        (series, length, m), n = steps.block.y.shape, steps.block.C.shape[3]
        run = Run(start.finite, like.form, like.engine, like.job_steps, like.step)
        run.count_work_of(like)
        history = new_history(series, length, n, m)
        run.advance(steps, history, 0)
        like.warned = run.warned
        return cls.of(start, steps, run, history)

    @classmethod
    def of(cls, start: Diffuse, steps: Steps, run: Run, history: History) -> Self:
        """From the results of `run`, which has gone through the `prepared` belief and steps."""
        block, engine = steps.block, run.pick("diffuse", steps, run.job_steps)
        first = run.step - block.y.shape[1]
        ill_conditioned, part = run.sqrt_end > first, start.part

        @np.errstate(all="ignore")
        def in_numpy(rotations: list[int]) -> PropagatedColumns:
            whitened = _whitened(start.finite, steps, run, history)
            return engine.propagate(
                block, history.gain, whitened, part, rotations, ill_conditioned=ill_conditioned
            )

        quick = None if ill_conditioned else engine.quick_propagate(block, history, part)
        propagated = quick or in_numpy([])
        known = propagated.columns.predicted, propagated.rows.terms, part.information.terms
        if rotations := rotation_steps(block, first, *known):
            propagated = in_numpy(rotations)
        elif quick:
            return cls(steps, run, history, quick, engine)
        finite = np.asarray(np.isfinite(propagated.columns.predicted).all(axis=(0, 2, 3)))
        finite[:-1] &= np.isfinite(propagated.rows.terms).all(axis=(0, 2))
        if not finite.all():
            raise NumericalError(
                f"The filter overflows float64 at step {first + finite.argmin()}. An unstable "
                "diffuse state has gone unobserved for too long, or the units are too large."
            )
        return cls(steps, run, history, propagated, engine)

    @np.errstate(all="ignore")
    def delta_update(self, *, each_step: bool = False) -> DeltaUpdate:
        """What is known of δ after the block."""
        return self.engine.update_delta(self.history, self.propagated, each_step=each_step)

    def smoothed(self, columns: Columns) -> SmoothedColumns:
        """These columns, or combinations of them, given the whole block."""
        end = np.zeros_like(columns.predicted[:, 0])
        known = self.history, self.propagated.whitener, columns
        return self.engine.move_backward(self.steps.block, *known, end)


def _whitened(finite: Belief, steps: Steps, run: Run, history: History) -> Array:
    """Each step's standardised innovations z = Λ e, beside Λ."""
    whitener, safe = history_whitener(steps.block, history)
    z = matvec(whitener, np.nan_to_num(history.innovations))
    table = np.ascontiguousarray(np.concatenate([z[..., None], whitener], axis=-1))
    if not safe.all():
        # F has lost what the square-root form knew, so that is run again for its own factor.
        stop = int(np.flatnonzero(~safe.all(axis=0))[-1]) + 1
        engine, root = run.pick("sqrt", steps, stop), finite
        root = root if isinstance(root, Root) else to_root(root)
        noise, discarded = (
            steps.noise_factor(0, stop, engine.factor),
            new_history(1, 1, *history.gain.shape[2:]),
        )
        task = FilterTask(steps.block, discarded, 0, GUARDS["auto"], whitened=table)
        engine.sqrt_filter(task, noise, 0, stop, root)
    return table
