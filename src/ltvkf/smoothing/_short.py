"""Smoothing a short record from a diffuse start, with nothing between the compiled kernels.

The general path takes longer to pass such a record from kernel to kernel than they take over it.
This one has no answer to any difficulty: it gives up, and the general path starts again.
"""

import numpy as np

from ltvkf._core.kalman.diffuse.gap import rotation_steps
from ltvkf._core.kalman.mean_rounding import may_add_up
from ltvkf._core.kalman.records import UNWANTED, Diffuse, Moments, Smoothed
from ltvkf._core.run.augmented import prepared
from ltvkf._core.run.diffuse import is_one_piece
from ltvkf._core.run.driver import GUARDS, Run
from ltvkf._core.run.engines import CHOOSER
from ltvkf._core.run.far_means import CHECK_INTERVAL
from ltvkf._core.run.job import Job, checked_history, origin_after
from ltvkf.smoothing._passes import SHARES, Forward, new_smoothed


def smooth_short(job: Job) -> tuple[Forward, Smoothed] | None:
    """The filter's results and the smoother's, or None."""
    record, belief = job.record, job.belief
    if not isinstance(belief, Diffuse) or job.form != "auto" or record.model.S is not None:
        return None
    (series, length, m), n = record.y.shape, record.model.n_states
    engine = CHOOSER.if_in_use(job.engine, "covariance", "diffuse", "smoother")
    if engine is None or not is_one_piece(series * length, n + m, engine.name):
        return None
    steps = record.take(0, length)
    if steps.block.gated:
        return None
    (first, part), steps = prepared(belief, steps)
    if not isinstance(first, Moments):
        return None

    block, given = steps.block, checked_history(record, spare_matrices=2)
    reached, last = engine.covariance_filter(block, 0, length, first, given, 0, GUARDS["auto"])
    if reached < length or (length >= CHECK_INTERVAL and may_add_up(last, length)):
        return None
    if (followed := engine.quick_follow(block, given, part)) is None:
        return None
    columns = followed.columns
    if rotation_steps(block, 0, columns.predicted, followed.rows.terms, part.information.terms):
        return None
    with np.errstate(all="ignore"):
        information, posterior, _, history, _ = engine.absorb(given, followed, each_step=True)
    if history is None or not posterior.is_determined:
        return None

    out, evidence = new_smoothed(given), np.zeros((series, n, n + 1))
    if engine.covariance_smoother(block, given, 0, evidence, out, SHARES["auto"]) >= 0:
        return None
    end = np.zeros(part.columns.shape)
    smoothed = engine.move_backward(block, given, followed.whitener, columns, end)
    engine.add_determined(out, smoothed.states, posterior)
    run = Run(last, job.form, job.engine, length, length, engine_used=engine.name)
    origin = origin_after(
        run, record, Diffuse(last, followed.part._replace(information=information))
    )
    return Forward(job, history, run, origin, UNWANTED), out
