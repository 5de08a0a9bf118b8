"""One state, estimated again and again as later measurements arrive."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.kalman.numpy import sqrt_smoother
from ltvkf._core.kalman.numpy.covariance_lag import corrected, evidence_of
from ltvkf._core.kalman.numpy.covariance_smoother import Evidence, chain
from ltvkf._core.kalman.records import Moments, put
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.model import Model
from ltvkf._core.run.driver import Form
from ltvkf._core.run.engines import EngineName
from ltvkf._core.run.estimates import Estimates, labelled
from ltvkf._core.run.job import read_arguments
from ltvkf._core.run.results import FilterResult, result_fields
from ltvkf._core.scan.scans import concatenate, prefix_scan, take
from ltvkf.errors import InputError
from ltvkf.smoothing import _diffuse
from ltvkf.smoothing._passes import SHARES, Forward


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FixedPointResult(FilterResult):
    """The fields of `FilterResult`, and one state given more and more of the record.

    Attributes
    ----------
    smoothed : Estimates
        Row j of its T − step rows is x[step] given y up to step + j.
    step : int
    """

    smoothed: Estimates
    step: int

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """As `FilterResult.to_frame`. A smoothed row stands beside the last y that it uses."""
        mean, cov = (np.full_like(a, np.nan) for a in (self.filtered.mean, self.filtered.cov))
        mean[..., self.step :, :], cov[..., self.step :, :, :] = (
            self.smoothed.mean,
            self.smoothed.cov,
        )
        return FilterResult.to_frame(replace(self, smoothed=Estimates(mean, cov)), names)


def fixed_point_smooth(
    model: Model,
    y: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    step: int,
    u: ArrayLike | None = None,
    form: Form = "auto",
    engine: EngineName = "auto",
    gate: float | None = None,
) -> FixedPointResult:
    """Estimate x[step] from the measurements up to `step`, up to `step` + 1, and so on.

    The first estimate is the filter's and the last is that of `smooth`. The other arguments and
    the failures are those of `kalman_filter`.

    Examples
    --------
    >>> result = fixed_point_smooth(Model(A=1, C=1, Q=1, R=1), [2, None, 4], x0=0, P0=1, step=0)
    >>> 7 * result.smoothed.mean.ravel()
    array([ 7.,  7., 10.])
    """
    step = read_count("step", step, minimum=0)
    job = read_arguments(model, y, x0, P0, u, form, engine, gate).job()
    if step >= (length := job.record.length):
        raise InputError(f"step is {step}, but y has {length} rows, so the last is {length - 1}.")
    forward = Forward.of(job)
    mean, cov = smooth_point(forward, step)
    if not job.record.batched:
        mean, cov = mean[0], cov[0]
    index = range(step, length) if job.index is None else job.index[step:]
    fields = result_fields(forward.history, forward.run, forward.origin, job.index, job.record)
    return FixedPointResult(**fields, smoothed=labelled(Estimates(mean, cov), index), step=step)


def smooth_point(forward: Forward, step: int) -> Moments:
    """x[step] given each number of later steps."""
    return _diffuse.smooth_point(forward, step, _from_finite_start)


def _from_finite_start(forward: Forward, step: int) -> Moments:
    """By links up to the last hard step, and by evidence after it."""
    history, record = forward.history, forward.job.record
    out = Moments(history.filtered_mean[:, step:].copy(), history.filtered_cov[:, step:].copy())
    hard = forward.hard_rows
    if hard <= step:
        with np.errstate(all="ignore"):
            B = evidence_of(record.take(step, step + 1).block, history, step)[1][0]
        if (unsafe := _by_evidence(forward, step, step + 1, B, out)) is None:
            return out
        forward.note_loss(step)
        hard = unsafe + 1
    while _by_evidence(forward, step, hard, _by_links(forward, step, hard, out), out) is not None:
        forward.note_loss(step)
        hard = min(record.length, step + 4 * (hard - step))
    return out


def _by_links(forward: Forward, step: int, stop: int, out: Moments) -> Array:
    """Write the rows that end before `stop`. Return cov(x[step], x[stop]) given those steps."""
    root, n = forward.link(stop), out.mean.shape[-1]
    own = sqrt_smoother.states(sqrt_smoother.unpack(forward.links[:, step : step + 1], n)[0])
    size = own.T.shape[-1]
    across = sqrt_smoother.identity_link((1, len(out.mean)), size)
    # Each piece starts at a step that the product so far already covers.
    for start in range(step, stop, forward.scan_steps()):
        rows = np.s_[:, start : min(stop, start + forward.scan_steps() + 1)]
        link, centers = sqrt_smoother.unpack(forward.links[rows], n)
        later = sqrt_smoother.coordinates(take(link, np.s_[1:]))
        products = prefix_scan(concatenate([across, later]), sqrt_smoother.chain)
        closed = sqrt_smoother.apply(products, sqrt_smoother.prior_link(centers))
        put(
            out,
            start - step,
            sqrt_smoother.moments(sqrt_smoother.repeated(own, len(centers)), closed),
        )
        across = take(products, np.s_[-1:])
    cross: Array = sqrt_smoother.cross_covariance(own, across, root.factor)[0]
    return cross


def _by_evidence(forward: Forward, step: int, first: int, B: Array, out: Moments) -> int | None:
    """Write the rows that end at `first` or later. Return the first unsafe step, if any."""
    record, (series, n, _) = forward.job.record, B.shape
    known = Moments(out.mean[:, first - step - 1], out.cov[:, first - step - 1])
    across = Evidence(np.tile(np.eye(n), (1, series, 1, 1)), np.zeros((1, series, n, n + 1)))
    for start in range(first, record.length, forward.scan_steps()):
        block = record.take(start, min(record.length, start + forward.scan_steps())).block
        with np.errstate(all="ignore"):
            maps, _ = evidence_of(block, forward.history, start)
            products = prefix_scan(concatenate([across, maps]), chain)
            moments, safe = corrected(known, B, products.own[1:], SHARES[forward.job.form])
        if not safe.all():
            return start + int(safe.all(axis=1).argmin())
        put(out, start - step, moments)
        across = take(products, np.s_[-1:])
    return None
