"""A block filtered as if its diffuse numbers δ were 0. See `kalman.diffuse` for the method."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ltvkf._core.kalman.beliefs import to_root
from ltvkf._core.kalman.diffuse.columns import Columns, SmoothedColumns, without_rounded_angles
from ltvkf._core.kalman.diffuse.estimates import widened
from ltvkf._core.kalman.diffuse.gap import rotation_steps
from ltvkf._core.kalman.diffuse.padding import added_deviations, is_plain_regression, padded
from ltvkf._core.kalman.diffuse.report import Absorbed
from ltvkf._core.kalman.diffuse.rows import Followed
from ltvkf._core.kalman.numpy.ill_conditioned import history_whitener
from ltvkf._core.kalman.records import UNWANTED, Diffuse, History, Root, new_history
from ltvkf._core.linalg.stacks import Array, frozen, matvec
from ltvkf._core.model.record import Steps, no_gate
from ltvkf._core.run.driver import RETURN_SHARE, Belief, Run
from ltvkf._core.run.engines import Engine
from ltvkf.errors import NumericalError


def prepared(belief: Diffuse, steps: Steps) -> tuple[Diffuse, Steps]:
    """The belief and the steps as the filter that takes δ as known needs them."""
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
                belief = Diffuse(widened(belief.finite, 0.0, factor, RETURN_SHARE), part)
    return belief, steps if block is steps.block else replace(steps, block=block)


class GivenDelta(NamedTuple):
    """A block, filtered as if δ were 0, and what it tells of δ."""

    steps: Steps
    run: Run
    history: History
    followed: Followed
    engine: Engine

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
    def of(cls, start: Diffuse, steps: Steps, run: Run, history: History) -> Self:
        """From the results of `run`, which has gone through the `prepared` belief and steps."""
        block, engine = steps.block, run.pick("diffuse", steps, run.job_steps)
        first = run.step - block.y.shape[1]
        hard, part = run.sqrt_end > first, start.part

        @np.errstate(all="ignore")
        def in_numpy(rotations: list[int]) -> Followed:
            whitened = _whitened(start.finite, steps, run, history)
            return engine.follow(block, history.gain, whitened, part, rotations, hard=hard)

        quick = None if hard else engine.quick_follow(block, history, part)
        followed = quick or in_numpy([])
        known = followed.columns.predicted, followed.rows.terms, part.information.terms
        if rotations := rotation_steps(block, first, *known):
            followed = in_numpy(rotations)
        elif quick:
            return cls(steps, run, history, quick, engine)
        finite = np.asarray(np.isfinite(followed.columns.predicted).all(axis=(0, 2, 3)))
        finite[:-1] &= np.isfinite(followed.rows.terms).all(axis=(0, 2))
        if not finite.all():
            raise NumericalError(
                f"The filter overflows float64 at step {first + finite.argmin()}. An unstable "
                "diffuse state has gone unobserved for too long, or the units are too large."
            )
        return cls(steps, run, history, followed, engine)

    @np.errstate(all="ignore")
    def absorbed(self, *, each_step: bool = False) -> Absorbed:
        """What is known of δ after the block."""
        return self.engine.absorb(self.history, self.followed, each_step=each_step)

    def smoothed(self, columns: Columns) -> SmoothedColumns:
        """These columns, or combinations of them, given the whole block."""
        end = np.zeros_like(columns.predicted[:, 0])
        known = self.history, self.followed.whitener, columns
        return self.engine.move_backward(self.steps.block, *known, end)


def _whitened(finite: Belief, steps: Steps, run: Run, history: History) -> Array:
    """Each step's standardised innovations z = Λ e, beside Λ."""
    whitener, safe = history_whitener(steps.block, history)
    z = matvec(whitener, np.nan_to_num(history.innovations))
    table = np.ascontiguousarray(np.concatenate([z[..., None], whitener], axis=-1))
    if not safe.all():
        # S has lost what the square-root form knew, so that is run again for its own factor.
        stop = int(np.flatnonzero(~safe.all(axis=0))[-1]) + 1
        engine, root = run.pick("sqrt", steps, stop), finite
        root = root if isinstance(root, Root) else to_root(root)
        noise, discarded = (
            steps.noise_factor(0, stop, engine.factor),
            new_history(1, 1, *history.gain.shape[2:]),
        )
        engine.sqrt_filter(steps.block, noise, 0, stop, root, discarded, 0, UNWANTED, table)
    return table
