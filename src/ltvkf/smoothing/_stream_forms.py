"""The arithmetic of the streaming smoother, in each form.

A form turns each step of the filter into a head and an element. The element says what the step
tells of the state before it, and elements multiply associatively. A step's head and the product of
the later elements give its smoothed estimate.

    form        head                                     element
    covariance  filtered moments, and cov(x[k], x[k+1])  the map of the backward information [N | r]
    sqrt        x[k] given the next coordinates          this step's coordinates given the next
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from ltvkf._core.kalman.numpy import sqrt_smoother
from ltvkf._core.kalman.numpy.covariance_smoother import (
    InformationMap,
    chain,
    corrected,
    information_maps,
)
from ltvkf._core.kalman.numpy.sqrt_filter import conditional_shape
from ltvkf._core.kalman.numpy.sqrt_smoother import BackwardConditional
from ltvkf._core.kalman.numpy.unrolled import (
    MOST_STATES,
    unrolled_chain,
    unrolled_correction,
    unrolled_information,
)
from ltvkf._core.kalman.records import FilterTask, Moments, Root, new_history
from ltvkf._core.kalman.step_table import pack_belief, unpack_belief
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.record import Steps, assemble
from ltvkf._core.run.driver import GUARDS, Belief, Run
from ltvkf._core.run.job import read_gate
from ltvkf._core.stream.state import Feed, Settings
from ltvkf._core.stream.unrolled import Unrolled, unroll_terms
from ltvkf.smoothing._passes import SMOOTHER_FRACTIONS

#: With an axis of series only if the user's data have one.
MeanAndCov: TypeAlias = tuple[Array, Array]
_Floats: TypeAlias = Sequence[float]


class FilteredStep(NamedTuple):
    """One step of the filter, as a form stores it. Only that form reads the fields."""

    head: Any
    element: Any
    #: The belief about the next step, packed.
    belief: Any


class StreamForm(Protocol):
    """The arithmetic of a form. None says that the form would lose its digits."""

    #: The product of an earlier element and a later one.
    chain: Callable[[Any, Any], Any]

    def pack(self, belief: Any) -> Any:
        """A belief as this form stores it."""

    def unpack(self, packed: Any) -> Belief:
        """The inverse of `pack`."""

    def filter(self, packed: Any, feed: Feed, quiet: bool) -> FilteredStep | None:
        """Do a step. One that is being repeated is `quiet`, because it has had its warnings."""

    def estimate(self, head: Any, product: Any, packed: Any) -> MeanAndCov | None:
        """A step's moments, given the product of any later elements and the belief after them."""


def assembled(settings: Settings, feed: Feed) -> Steps:
    """The step as the kernels want it."""
    return assemble(feed.terms, feed.y, feed.u, read_gate(settings.gate, feed.y.shape[2]), moves=1)


def _for_user(settings: Settings, moments: Moments) -> MeanAndCov:
    return moments if settings.series else (moments.mean[0], moments.cov[0])


class CovarianceForm:
    """The covariance form, for any size and any number of series."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.chain: Callable[[Any, Any], Any] = np.errstate(all="ignore")(chain)

    def pack(self, belief: Moments) -> Moments:
        return belief

    def unpack(self, packed: Moments) -> Moments:
        return packed

    def pack_step(
        self, head: tuple[Array, ...], element: InformationMap
    ) -> tuple[tuple[Array, ...], InformationMap]:
        """A head and an element that are arrays, as this form stores them."""
        return head, element

    def filter(self, packed: Moments, feed: Feed, quiet: bool) -> FilteredStep | None:
        settings, steps = self._settings, assembled(self._settings, feed)
        history = new_history(len(feed.y), 1, settings.model.n_states, feed.y.shape[2])
        engine = Run(packed, settings.form, settings.engine, 1).pick("covariance", steps, 1)
        guard = GUARDS[settings.form]
        done, belief = engine.covariance_filter(
            FilterTask(steps.block, history, 0, guard), 0, 1, packed
        )
        if not done:
            return None
        with np.errstate(all="ignore"):
            (Phi, own), B = information_maps(steps.block, history, 0)
        head = (history.filtered_mean[:, 0], history.filtered_cov[:, 0], B[0])
        return FilteredStep(head, InformationMap(Phi[0], own[0]), belief)

    def estimate(
        self, head: tuple[Array, ...], product: InformationMap | None, packed: Moments
    ) -> MeanAndCov | None:
        mean, cov, B = head
        if product is None:
            return _for_user(self._settings, Moments(mean.copy(), cov.copy()))
        with np.errstate(all="ignore"):
            new, safe = corrected(
                Moments(mean, cov), B, product.own, SMOOTHER_FRACTIONS[self._settings.form]
            )
        return _for_user(self._settings, new) if safe.all() else None


class UnrolledCovarianceForm:
    """The covariance form for one small series, on tuples of floats."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._n = n = settings.model.n_states
        self._general = CovarianceForm(settings)
        self._correct = unrolled_correction(n, SMOOTHER_FRACTIONS[settings.form])
        self.chain = unrolled_chain(n)

    def pack(self, belief: Moments) -> tuple[float, ...]:
        return tuple(pack_belief(belief).tolist())

    def unpack(self, packed: _Floats) -> Moments:
        return unpack_belief(packed, self._n)

    def pack_step(
        self, head: tuple[Array, ...], element: InformationMap
    ) -> tuple[_Floats, _Floats]:
        """A head and an element that are arrays, as this form stores them."""
        return np.concatenate(head, axis=None).tolist(), np.concatenate(element, axis=None).tolist()

    def filter(self, packed: _Floats, feed: Feed, quiet: bool) -> FilteredStep | None:
        unrolled = unroll_terms(self.settings, feed.terms)
        inputs = [] if feed.u is None else feed.u[0, 0].tolist()
        if unrolled.rows and (
            new := self.filter_unrolled(unrolled, 0, packed, feed.y[0, 0].tolist(), inputs)
        ):
            return FilteredStep(*new)
        if (general := self._general.filter(self.unpack(packed), feed, quiet)) is None:
            return None
        return FilteredStep(
            *self.pack_step(general.head, general.element), self.pack(general.belief)
        )

    def filter_unrolled(
        self, unrolled: Unrolled, row: int, packed: _Floats, y: _Floats, u: _Floats
    ) -> tuple[_Floats, _Floats, _Floats] | None:
        """The fields of `FilteredStep` by the unrolled path, or None if it declines the step."""
        inputs = unrolled.rows[row]
        values = unrolled.kernel(inputs, y, u, packed)
        if values is None or values[unrolled.nis_at] > unrolled.nis_limit:
            return None
        head, element = unrolled_information(self._n, unrolled.m)(inputs, values)
        return head, element, values[unrolled.belief_at]

    def estimate(
        self, head: _Floats, product: _Floats | None, packed: _Floats
    ) -> MeanAndCov | None:
        n = self._n
        # A head starts with the filtered mean and covariance.
        numbers = head[: n * (n + 1)] if product is None else self._correct(head, product)
        if numbers is None:
            return None
        return np.array(numbers[:n]), np.array(numbers[n:]).reshape(n, n)


class SqrtForm:
    """The square-root form."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.chain: Callable[[Any, Any], Any] = np.errstate(all="ignore")(sqrt_smoother.chain)

    def pack(self, belief: Root) -> Root:
        return belief

    def unpack(self, packed: Root) -> Root:
        return packed

    def filter(self, packed: Root, feed: Feed, quiet: bool) -> FilteredStep:
        steps = assembled(self._settings, feed)
        (series, n), m = packed.offset.shape, feed.y.shape[2]
        shape = conditional_shape(n, m + feed.terms["Q"].shape[-1])
        table = np.empty((series, 1, *shape))
        run = Run(packed, "sqrt", self._settings.engine, 1, step=feed.step, warned=quiet)
        run.advance(steps, new_history(series, 1, n, m), 0, table)
        conditional = BackwardConditional(
            *(array[0] for array in sqrt_smoother.unpack(table, n)[0])
        )
        return FilteredStep(
            sqrt_smoother.states(conditional), sqrt_smoother.coordinates(conditional), run.belief
        )

    def estimate(
        self, head: BackwardConditional, product: BackwardConditional | None, packed: Root
    ) -> MeanAndCov:
        return _for_user(self._settings, self._moments(head, product, packed))

    def in_covariance_form(
        self, head: BackwardConditional, product: BackwardConditional | None, packed: Root
    ) -> tuple[tuple[Array, ...], InformationMap]:
        """A head and an element in covariance form.

        The head takes in the `product` of the later steps, so the element is the identity.
        """
        series, n = packed.offset.shape
        across = (
            sqrt_smoother.identity_conditional((series,), head.T.shape[-1])
            if product is None
            else product
        )
        with np.errstate(all="ignore"):
            B = sqrt_smoother.cross_covariance(head, across, packed.factor)
        identity = InformationMap(np.tile(np.eye(n), (series, 1, 1)), np.zeros((series, n, n + 1)))
        return (*self._moments(head, product, packed), B), identity

    def _moments(
        self, head: BackwardConditional, product: BackwardConditional | None, packed: Root
    ) -> Moments:
        end = sqrt_smoother.prior_conditional(packed.center)
        with np.errstate(all="ignore"):
            return sqrt_smoother.moments(
                head, end if product is None else sqrt_smoother.apply(product, end)
            )


def covariance_form(settings: Settings) -> UnrolledCovarianceForm | CovarianceForm:
    """The quickest covariance form for these settings."""
    small = not settings.series and settings.model.n_states <= MOST_STATES
    return UnrolledCovarianceForm(settings) if small else CovarianceForm(settings)
