"""The fixed-lag smoother, one step at a time.

A step tries the unrolled path of `_core.stream`, and then takes a general one. This module reads
the call and chooses the form; `_stream_window` holds the steps, and `_stream_forms` the arithmetic.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.kalman.records import (
    belief_as_data,
    belief_from_data,
)
from ltvkf._core.linalg.stacks import factor_semidefinite
from ltvkf._core.model.model import Model
from ltvkf._core.model.step_terms import Part, check_correlation, check_names, terms_at
from ltvkf._core.run.diffuse import AnyBelief
from ltvkf._core.run.driver import Form
from ltvkf._core.run.engines import EngineName
from ltvkf._core.run.estimates import Estimates, describe, labelled
from ltvkf._core.run.far_means import check_stream
from ltvkf._core.stream.general import check_covered, read_data
from ltvkf._core.stream.state import Feed, Settings, read_start
from ltvkf._core.stream.unrolled import NOT_UNROLLED, plain_numbers, unroll_model
from ltvkf._core.system.warn import warn
from ltvkf.errors import AccuracyWarning, InputError
from ltvkf.smoothing._stream_forms import MeanAndCov, SqrtForm, UnrolledCovarianceForm
from ltvkf.smoothing._stream_window import (
    UNSAFE,
    DiffuseWindow,
    LagWindow,
    Leaving,
    in_both_forms,
    window_of,
)

# The square-root form runs for at least this many steps at a time.
_SHORTEST_SQRT_RUN = 4


@dataclass(frozen=True, eq=False, repr=False)
class LaggedEstimate(Estimates):
    """The smoothed estimate of one step. For many series, arrays have a first axis of series.

    Attributes
    ----------
    mean : (n,)
    cov : (n, n)
    step : int
        The k of the state that is estimated.
    """

    step: int

    def __repr__(self) -> str:
        fields = super().__repr__().removeprefix("Estimates(").replace("steps", "series")
        return f"LaggedEstimate(step={self.step}, {fields}"


@dataclass(frozen=True, eq=False, repr=False)
class RemainingEstimates(Estimates):
    """The last steps of a stream: stacked, and as a sequence of `LaggedEstimate`.

    Attributes
    ----------
    mean : (count, n), or (N, count, n) for many series
    cov : (count, n, n) or (N, count, n, n)
    steps : range
        The k of each row.
    """

    steps: range

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, row: int | slice) -> Any:
        steps, mean, cov = self.steps[row], self.mean[..., row, :], self.cov[..., row, :, :]
        if isinstance(steps, range):
            return labelled(RemainingEstimates(mean, cov, steps), list(steps))
        return LaggedEstimate(mean, cov, steps)

    def __iter__(self) -> Iterator[LaggedEstimate]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"RemainingEstimates(first={self.steps.start}, {describe(self.mean)})"


class FixedLagSmoother:
    """A fixed-lag smoother that is fed as data arrive, and stays accurate for ever.

    The estimates are the optimal ones, those of `fixed_lag_smooth`. Memory is proportional to the
    lag. The average cost of a step does not depend on it: one step in every `lag` does work for
    the others. A call that raises an error leaves the smoother as it was, and it can be pickled
    whenever its model can.

    Parameters
    ----------
    model, x0, P0, form, engine, gate, series
        As in `KalmanFilter`.
    lag : int
        How many later measurements each estimate waits for. With 0 this is the filter.

    Examples
    --------
    >>> smoother = FixedLagSmoother(Model(A=0.5, C=1, Q=1, R=1), x0=0, P0=1, lag=1)
    >>> smoother.step(1.0) is None
    True
    >>> smoother.step(2.0)
    LaggedEstimate(step=0, mean=[0.705882], std=[0.685994])
    >>> list(smoother.flush())
    [LaggedEstimate(step=1, mean=[1.17647], std=[0.727607])]
    """

    def __init__(
        self,
        model: Model,
        x0: ArrayLike,
        P0: ArrayLike,
        *,
        lag: int,
        form: Form = "auto",
        engine: EngineName = "auto",
        gate: float | None = None,
        series: int | None = None,
    ) -> None:
        settings, belief = read_start(
            model, x0, P0, form=form, engine=engine, gate=gate, series=series
        )
        self._start(settings, read_count("lag", lag, minimum=0), belief)

    def _start(self, settings: Settings, lag: int, belief: AnyBelief) -> None:
        self._settings, self._lag, self._unrolled = settings, lag, NOT_UNROLLED
        self._window = window_of(settings, lag, belief, [])
        self._k, self._ended, self._warned = 0, False, False
        #: How many steps of an ill-conditioned start to do in square-root form.
        self._sqrt_opening = _SHORTEST_SQRT_RUN + lag // 64
        #: The first step at which the covariance form may take over.
        self._retry = self._sqrt_opening
        #: The next step at which to check that rounding errors are not adding up in the mean.
        self._next_check: float = 1

    @property
    def model(self) -> Model:
        """The model."""
        return self._settings.model

    @property
    def lag(self) -> int:
        """How many later measurements each estimate waits for."""
        return self._lag

    @property
    def k(self) -> int:
        """How many steps have been fed."""
        return self._k

    def step(self, y: Any, u: ArrayLike | None = None, **terms: Any) -> LaggedEstimate | None:
        """Use y[k], and return the estimate of x[k − lag], or None until there is one.

        None or NaN is a missing measurement. Any term of `Model` may be given as a keyword, and
        replaces the model's for this step. The failures are those of `KalmanFilter.step`.
        """
        if self._k >= self._next_check:
            self._next_check = check_stream(self.model, self._k, self._belief(), terms)
        moments = UNSAFE if terms else self._try_unrolled(y, u)
        if moments is UNSAFE:
            moments = self._general(y, u, terms)
        self._k += 1
        if moments is None:
            return None
        mean, cov = moments
        return LaggedEstimate(mean, cov, self._k - 1 - self._lag)

    def peek(self) -> RemainingEstimates:
        """The steps that `step` has not yet returned, each given all that has been fed."""
        moments = (window := self._window).remaining()
        if moments is None and isinstance(window, LagWindow):
            self._warn_of_loss()
            moments = window.in_sqrt_form().remaining()
        assert moments is not None
        series, n = self._settings.series, self.model.n_states
        leading = (series, len(moments)) if series else (len(moments),)
        mean, cov = np.empty((*leading, n)), np.empty((*leading, n, n))
        for row, each in enumerate(moments):
            mean[..., row, :], cov[..., row, :, :] = each
        steps = range(self._k - len(moments), self._k)
        return labelled(RemainingEstimates(mean, cov, steps), steps)

    def flush(self) -> RemainingEstimates:
        """Return what `peek` does, and let go of those steps.

        The stream may go on. Each step is returned once, so the next `lag` calls return None.
        """
        remaining = self.peek()
        self._window = window_of(self._settings, self._lag, self._belief(), [])
        return remaining

    def __getstate__(self) -> dict[str, Any]:
        # Only data are kept, so that a pickle outlives changes to the private classes.
        window = self._window
        return belief_as_data(window.first_belief) | {
            "settings": dict(vars(self._settings)),
            "lag": self._lag,
            "feeds": [tuple(feed) for feed in window.feeds()],
            "junction": window.junction if isinstance(window, LagWindow) else None,
            "older": window.older if isinstance(window, LagWindow) else 0,
            "progress": (self._k, self._ended, self._warned, self._retry),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        belief = belief_from_data(saved)
        self._start(Settings(**saved["settings"]), saved["lag"], belief)
        self._k, self._ended, self._warned, self._retry = saved["progress"]
        feeds = [Feed(*feed) for feed in saved["feeds"]]
        self._window = window_of(self._settings, self._lag, belief, feeds, saved["junction"])
        if isinstance(self._window, LagWindow):
            self._window.regroup(saved["older"])

    def __repr__(self) -> str:
        return f"FixedLagSmoother(k={self._k}, lag={self._lag}, {self.model!r})"

    def _belief(self) -> AnyBelief:
        window = self._window
        return window.form.unpack(window.packed) if isinstance(window, LagWindow) else window.belief

    def _try_unrolled(self, y: Any, u: Any) -> Leaving:
        """Do the step by the unrolled path. Anything unusual, errors too, is `UNSAFE` here."""
        k, window, unrolled = self._k, self._window, self._unrolled
        if (
            type(window) is not LagWindow
            or type(form := window.form) is not UnrolledCovarianceForm
            or self._ended
        ):
            return UNSAFE
        if k >= unrolled.stop:
            unrolled = self._unrolled = unroll_model(form.settings, k, Part.BOTH)
        if not unrolled.rows:
            return UNSAFE
        measured = plain_numbers(y, unrolled.m)
        inputs = plain_numbers(u, unrolled.p) if unrolled.p else () if u is None else None
        if measured is None or inputs is None:
            return UNSAFE
        row = (k - unrolled.first) % len(unrolled.rows)
        filtered = form.filter_unrolled(unrolled, row, window.packed, measured, inputs)
        return UNSAFE if filtered is None else window.push((k, None, measured, inputs), *filtered)

    def _general(self, y: Any, u: Any, given: Mapping[str, Any]) -> MeanAndCov | None:
        """Read and check the step, and do it in the first form that is safe, or raise."""
        feed, last = self._read(y, u, given)
        if isinstance(self._window, DiffuseWindow):
            (self._window, oldest), self._ended = self._window.fed(feed), last
            return oldest
        retry = self._retry
        for window, changed in self._windows_for(self._window, feed):
            # A change of form goes over the whole window, so changes are kept a window apart.
            retry = self._k + max(len(window), _SHORTEST_SQRT_RUN) if changed else retry
            if (moments := window.feed(feed)) is not UNSAFE:
                break
        assert moments is not UNSAFE
        self._window, self._retry, self._ended = window, retry, last
        return moments

    def _windows_for(self, window: LagWindow, feed: Feed) -> Iterator[tuple[LagWindow, bool]]:
        """Windows to try the step on, the cheapest first, and which are new. The last is safe."""
        may_change = self._k >= self._retry
        if isinstance(window.form, SqrtForm):
            wanted = may_change and self._settings.form != "sqrt"
            if wanted and (cheaper := window.in_covariance_form()) is not None:
                yield cheaper, True
            yield window, False
            return
        yield window, False
        # An exact measurement leaves a variance of zero, which is no loss of digits.
        if factor_semidefinite(feed.terms["R"])[..., -1].any(axis=-1).all():
            self._warn_of_loss()
        # A huge P0 fails only when the first estimate is due, and only the first steps need the
        # square-root form.
        if may_change and self._k == len(window) >= 2 * self._sqrt_opening:
            steps = (self._settings, self._lag, window.first_belief, window.feeds())
            if (mended := in_both_forms(*steps, self._sqrt_opening)) is not None:
                yield mended, True
        yield window.in_sqrt_form(), True

    def _read(self, y: Any, u: Any, given: Mapping[str, Any]) -> tuple[Feed, bool]:
        """The step, checked, and whether the model has no transition to follow it."""
        k = self._k
        check_names(given, Part.BOTH)
        if self._ended:
            raise InputError(
                f"Step {k - 1} was the last that the model's stacks describe. "
                "Call flush for the remaining estimates."
            )
        part = check_covered(self.model, k, "predicted", Part.BOTH, given)
        terms = terms_at(self.model, k, part, given)
        if "S" in terms:
            check_correlation(self.model, terms, k)
        return Feed(k, terms, *read_data(self._settings, k, terms, y, u)), part is not Part.BOTH

    def _warn_of_loss(self) -> None:
        if self._settings.form == "covariance" and not self._warned:
            warn(
                f'form="covariance" lost its accuracy at step {self._k}. The steps that were '
                "waiting were repeated in square-root form, but others may be inaccurate. "
                'Use form="auto".',
                AccuracyWarning,
            )
            self._warned = True
