"""The backward passes from a finite prior, and where one form hands over to the other.

The covariance form smooths from the end of the record back to the last step at which it, or the
filter, would lose its digits. Everything before that is smoothed in square-root form, so an
ill-conditioned start costs only its own steps. The step at which they meet is the junction.
"""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.kalman.beliefs import is_well_conditioned, to_moments, to_root
from ltvkf._core.kalman.numpy import sqrt_smoother
from ltvkf._core.kalman.numpy.covariance_smoother import (
    InformationMap,
    chain,
    corrected,
    covariance_lag,
    information_maps,
)
from ltvkf._core.kalman.numpy.sqrt_filter import conditional_shape
from ltvkf._core.kalman.records import (
    UNWANTED,
    Diffuse,
    History,
    Moments,
    Root,
    Smoothed,
    new_history,
    put,
    scan_steps,
)
from ltvkf._core.linalg.stacks import Array, gram, matvec, symmetrize
from ltvkf._core.model.model import sizes_of
from ltvkf._core.run.driver import Run, spans
from ltvkf._core.run.forecast import Origin
from ltvkf._core.run.job import Job
from ltvkf._core.scan.scans import concatenate, prefix_scan, suffix_scan, take
from ltvkf._core.system.allocation import empty_arrays
from ltvkf._core.system.limits import check_memory
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import AUTO_FRACTION, FORCED_FRACTION
from ltvkf.errors import AccuracyWarning

#: The smallest fraction of its terms that a smoothed variance may be, in covariance form. "auto"
#: allows five digits to cancel, two fewer than in the filter, whose errors are in those terms
#: already. A forced covariance form goes on until only five digits are left.
SMOOTHER_FRACTIONS = {"auto": 1e-5, "covariance": FORCED_FRACTION}
# The smallest eigenvalue that the predicted correlation matrix may have at a junction. The smoothed
# covariance is divided by that matrix there, which may cost seven digits, as a filter step may.
_JUNCTION_FRACTION = AUTO_FRACTION
# Where the forms cannot meet at a step, they next try this many times further on. So all the tries
# together cost only a third more than the last.
_JUNCTION_GROWTH = 4


@dataclass
class Forward:
    """A finished filter, as the backward passes read it."""

    job: Job
    history: History
    run: Run
    origin: Origin
    #: The backward conditionals of as many leading steps as have been asked for.
    conditionals: Array

    @classmethod
    def of(cls, job: Job, *, warned: bool = False) -> "Forward":
        """Run the job's filter."""
        wanted = job.form == "sqrt" and not isinstance(job.belief, Diffuse)
        table = new_conditionals(job, job.record.length) if wanted else UNWANTED
        return cls(job, *job.filter(spare_matrices=2, conditionals=table, warned=warned), table)

    def make_conditionals(self, steps: int) -> Root:
        """Make the backward conditionals of the first steps, and return the belief after them."""
        run = self.run
        job, record = self.job, self.job.record
        if job.form != "sqrt":
            assert not isinstance(job.belief, Diffuse)
            root = job.belief if isinstance(job.belief, Root) else to_root(job.belief)
            run = Run(root, "sqrt", job.engine, steps, record.first, warned=self.run.warned)
            self.conditionals = new_conditionals(job, steps)
            discarded = new_history(1, 1, record.model.n_states, record.model.n_outputs)
            run.filter(record, 0, steps, discarded, self.conditionals)
            self.run.count_work_of(run)
        assert isinstance(run.belief, Root)
        return run.belief

    @property
    def sqrt_rows(self) -> int:
        """How many rows there are up to the last that the filter did in square-root form."""
        return max(0, self.run.sqrt_end - self.job.record.first)

    def scan_steps(self) -> int:
        """How many steps to scan at a time."""
        return scan_steps(self.history.filtered_cov)

    def warn_of_loss(self, row: int) -> None:
        """Warn, if the covariance form was forced, that it failed at this row."""
        if self.job.form == "covariance" and not self.run.warned:
            step, self.run.warned = self.job.record.first + row, True
            warn(
                f'form="covariance" lost its accuracy in smoothing step {step}. The steps up to it '
                'were repeated in square-root form, but others may be inaccurate. Use form="auto".',
                AccuracyWarning,
            )


def new_conditionals(job: Job, steps: int) -> Array:
    """Room for the backward conditionals of `steps` steps."""
    sizes = sizes_of(job.record.model)
    shape = conditional_shape(sizes.states, sizes.outputs + sizes.noises)
    check_memory(
        job.record.series * steps * shape[0] * shape[1],
        "Smooth fewer series at a time, or use FixedLagSmoother.",
    )
    return np.empty((job.record.series, steps, *shape))


def new_smoothed(history: History) -> Smoothed:
    """Room for the smoother's results."""
    series, length, n = history.filtered_mean.shape
    matrices = empty_arrays([(series, length, n, n), (series, length - 1, n, n)])
    return Smoothed(*empty_arrays([(series, length, n)]), *matrices)


def smooth_interval(forward: Forward) -> Smoothed:
    """Every state given the whole record."""
    out, length = new_smoothed(forward.history), forward.job.record.length
    sqrt_rows, _ = covariance_pass(forward, forward.sqrt_rows, out)
    if not sqrt_rows:
        return out
    # One safe step is done in both forms, for its covariance with the step before it.
    steps, end = sqrt_rows + 1, None
    while end is None:
        steps = min(steps, length)
        root = forward.make_conditionals(steps)
        if steps == length:
            end = sqrt_smoother.prior_conditional(root.center[None])
        elif (end := _state_at_junction(root, out, steps)) is None:
            steps *= _JUNCTION_GROWTH
    engine = forward.run.pick("sqrt_smoother", forward.job.record.take(0, 1), steps)
    engine.sqrt_smoother(forward.conditionals, steps, end, out)
    return out


def covariance_pass(
    forward: Forward, first: int, out: Smoothed, since: tuple[int, Array] | None = None
) -> tuple[int, Array]:
    """Smooth back from the end to row `first`, while that is safe.

    Return how many leading rows are still to be smoothed and, if that is `first`, the backward
    information [N | r] about row `first`. `since` is an earlier such result, to go on from.
    """
    record, run = forward.job.record, forward.run
    n = record.model.n_states
    stop, backward_info = record.length, np.zeros((record.series, n, n + 1))
    if since is not None:
        stop, backward_info = since
        backward_info = backward_info.copy()
    for span in reversed(list(spans(record, first, stop))):
        steps = record.take(span.start, span.stop)
        unsafe = run.pick("smoother", steps, record.length).covariance_smoother(
            steps.block,
            forward.history,
            span.start,
            backward_info,
            out,
            SMOOTHER_FRACTIONS[run.form],
        )
        if unsafe >= 0:
            forward.warn_of_loss(span.start + unsafe)
            return span.start + unsafe + 1, backward_info
    return first, backward_info


def _state_at_junction(
    root: Root, out: Smoothed, step: int
) -> sqrt_smoother.BackwardConditional | None:
    """The smoothed state at `step` in the root's coordinates; None if that would lose digits."""
    if not is_well_conditioned(gram(root.factor), _JUNCTION_FRACTION):
        return None
    std = np.sqrt((root.factor**2).sum(axis=-1, keepdims=True))
    std[std == 0] = 1.0
    inverse = np.linalg.pinv(root.factor / std) / std.mT
    n = inverse.shape[-1]
    # A coordinate that no state depends on keeps its variance of 1.
    unused = np.eye(n) * ~root.factor.any(axis=-2, keepdims=True)
    cov = symmetrize(inverse @ out.cov[:, step] @ inverse.mT) + unused
    if np.linalg.eigvalsh(cov).min() < SMOOTHER_FRACTIONS["auto"]:
        return None
    # Subtracting the root's own mean, not the filter's, lets its rounding errors cancel.
    center = root.center + matvec(inverse, out.mean[:, step] - to_moments(root).mean)
    return sqrt_smoother.prior_conditional(center[None])._replace(
        Z=np.asarray(np.linalg.cholesky(cov[None]))
    )


def smooth_with_lag(forward: Forward, lag: int) -> Moments:
    """Every state given `lag` more steps, or as many as there are."""
    history, record = forward.history, forward.job.record
    length, n = record.length, record.model.n_states
    out = Moments(history.filtered_mean.copy(), history.filtered_cov.copy())
    lag = min(lag, length - 1)
    if not lag:
        return out
    # Pieces overlap by the lag, so they are made long enough for that not to count.
    piece = max(forward.scan_steps(), 4 * lag)
    sqrt_rows = forward.sqrt_rows
    for start in reversed(range(sqrt_rows, length, piece)):
        count = min(piece, length - start)
        block = record.take(start, min(length, start + count + lag)).block
        moments, safe = covariance_lag(
            block, history, start, lag, count, SMOOTHER_FRACTIONS[forward.job.form]
        )
        put(out, start, moments)
        if not safe.all():
            sqrt_rows = start + int(np.flatnonzero(~safe.all(axis=1))[-1]) + 1
            forward.warn_of_loss(sqrt_rows - 1)
            break
    # An ill-conditioned start should not cost a whole lag of square-root steps.
    junction = sqrt_rows
    while 0 < 2 * junction <= lag:
        if _lag_across_junction(forward, sqrt_rows, junction, lag, out):
            return out
        junction *= _JUNCTION_GROWTH
    if sqrt_rows:
        forward.make_conditionals(min(length, sqrt_rows + lag))
    for start in range(0, sqrt_rows, piece):
        count = min(piece, sqrt_rows - start)
        conditional, centers = sqrt_smoother.unpack(
            forward.conditionals[:, start : start + count + lag], n
        )
        put(out, start, sqrt_smoother.lag_conditionals(conditional, centers, lag, count))
    return out


def _lag_across_junction(
    forward: Forward, count: int, junction: int, lag: int, out: Moments
) -> bool:
    """Smooth `count` steps, in square-root form only up to `junction`. Say if that was safe."""
    record, root = forward.job.record, forward.make_conditionals(junction)
    conditional, _ = sqrt_smoother.unpack(forward.conditionals, record.model.n_states)
    series, size = record.series, conditional.T.shape[-1]
    later = [
        sqrt_smoother.coordinates(take(conditional, np.s_[1:])),
        sqrt_smoother.identity_conditional((1, series), size),
    ]
    across = take(suffix_scan(concatenate(later), sqrt_smoother.chain), np.s_[:count])
    own = sqrt_smoother.states(take(conditional, np.s_[:count]))
    center = np.broadcast_to(root.center, (count, *root.center.shape))
    known = sqrt_smoother.moments(
        own, sqrt_smoother.apply(across, sqrt_smoother.prior_conditional(center))
    )
    stop = min(record.length, count + lag)
    with np.errstate(all="ignore"):
        maps, _ = information_maps(record.take(junction, stop).block, forward.history, junction)
        ends = np.minimum(np.arange(count) + lag, stop - 1) - junction
        backward_info = prefix_scan(maps, chain).own[ends]
        B = sqrt_smoother.cross_covariance(own, across, root.factor)
        moments, safe = corrected(known, B, backward_info, SMOOTHER_FRACTIONS["auto"])
    put(out, 0, moments)
    return bool(safe.all())


def smooth_point(forward: Forward, step: int) -> Moments:
    """x[step] given each number of later steps."""
    history, record = forward.history, forward.job.record
    out = Moments(history.filtered_mean[:, step:].copy(), history.filtered_cov[:, step:].copy())
    sqrt_rows = forward.sqrt_rows
    if sqrt_rows <= step:
        with np.errstate(all="ignore"):
            _, B = information_maps(record.take(step, step + 1).block, history, step)
        if (unsafe := _point_in_covariance_form(forward, step, step + 1, B[0], out)) is None:
            return out
        forward.warn_of_loss(step)
        sqrt_rows = unsafe + 1
    while (
        _point_in_covariance_form(
            forward, step, sqrt_rows, _point_in_sqrt_form(forward, step, sqrt_rows, out), out
        )
        is not None
    ):
        forward.warn_of_loss(step)
        sqrt_rows = min(record.length, step + _JUNCTION_GROWTH * (sqrt_rows - step))
    return out


def _point_in_sqrt_form(forward: Forward, step: int, stop: int, out: Moments) -> Array:
    """Write x[step] given y up to each step before `stop`, in square-root form.

    Return cov(x[step], x[stop]) given all of those.
    """
    root, n = forward.make_conditionals(stop), out.mean.shape[-1]
    own = sqrt_smoother.states(sqrt_smoother.unpack(forward.conditionals[:, step : step + 1], n)[0])
    size = own.T.shape[-1]
    across = sqrt_smoother.identity_conditional((1, len(out.mean)), size)
    # Each piece starts at a step that the product so far already covers.
    for start in range(step, stop, forward.scan_steps()):
        rows = np.s_[:, start : min(stop, start + forward.scan_steps() + 1)]
        conditional, centers = sqrt_smoother.unpack(forward.conditionals[rows], n)
        later = sqrt_smoother.coordinates(take(conditional, np.s_[1:]))
        products = prefix_scan(concatenate([across, later]), sqrt_smoother.chain)
        given_data = sqrt_smoother.apply(products, sqrt_smoother.prior_conditional(centers))
        put(
            out,
            start - step,
            sqrt_smoother.moments(sqrt_smoother.repeated(own, len(centers)), given_data),
        )
        across = take(products, np.s_[-1:])
    cross: Array = sqrt_smoother.cross_covariance(own, across, root.factor)[0]
    return cross


def _point_in_covariance_form(
    forward: Forward, step: int, first: int, B: Array, out: Moments
) -> int | None:
    """Write x[step] given y up to each step from `first` on, in covariance form.

    B is cov(x[step], x[first]) given the earlier steps. Return the first unsafe step, if any.
    """
    record, (series, n, _) = forward.job.record, B.shape
    known = Moments(out.mean[:, first - step - 1], out.cov[:, first - step - 1])
    across = InformationMap(np.tile(np.eye(n), (1, series, 1, 1)), np.zeros((1, series, n, n + 1)))
    for start in range(first, record.length, forward.scan_steps()):
        block = record.take(start, min(record.length, start + forward.scan_steps())).block
        with np.errstate(all="ignore"):
            maps, _ = information_maps(block, forward.history, start)
            products = prefix_scan(concatenate([across, maps]), chain)
            moments, safe = corrected(
                known, B, products.own[1:], SMOOTHER_FRACTIONS[forward.job.form]
            )
        if not safe.all():
            return start + int(safe.all(axis=1).argmin())
        put(out, start - step, moments)
        across = take(products, np.s_[-1:])
    return None
