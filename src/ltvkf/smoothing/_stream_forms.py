"""What the streaming smoother keeps of a step, and how it multiplies those, in each form."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ltvkf._core.kalman.flat_step import pack_belief, unpack_belief
from ltvkf._core.kalman.numpy import sqrt_smoother
from ltvkf._core.kalman.numpy.covariance_lag import corrected, evidence_of
from ltvkf._core.kalman.numpy.covariance_smoother import Evidence, chain
from ltvkf._core.kalman.numpy.sqrt_filter import link_shape
from ltvkf._core.kalman.numpy.unrolled_smoother import (
    MOST_STATES,
    unrolled_chain,
    unrolled_correction,
    unrolled_evidence,
)
from ltvkf._core.kalman.records import Moments, Root, new_history
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.record import Steps, assemble
from ltvkf._core.run.driver import GUARDS, Belief, Run
from ltvkf._core.run.job import read_gate
from ltvkf._core.stream.state import Feed, Settings
from ltvkf._core.stream.unrolled import Unrolled, unroll_terms
from ltvkf.smoothing._passes import SHARES


class Filtered(NamedTuple):
    """One step of the filter, as the smoother needs it."""

    #: What turns the product of later steps into an estimate of this one.
    head: Any
    #: This step's factor in the products of earlier ones.
    element: Any
    #: The belief about the next step.
    belief: Any


class StreamForm(Protocol):
    """The arithmetic of a form. None says that the form would lose its digits."""

    chain: Callable[[Any, Any], Any]

    def hold(self, belief: Any) -> Any:
        """A belief as this form stores it."""

    def release(self, held: Any) -> Belief:
        """The inverse of `hold`."""

    def filter(self, held: Any, feed: Feed, quiet: bool) -> Filtered | None:
        """Do a step. One that is being repeated is `quiet`, because it has had its warnings."""

    def estimate(self, head: Any, product: Any, held: Any) -> tuple[Array, Array] | None:
        """A step's moments given the later ones, if any, which ended in the belief `held`."""


def assembled(settings: Settings, feed: Feed) -> Steps:
    """The step as the kernels want it."""
    return assemble(feed.terms, feed.y, feed.u, read_gate(settings.gate, feed.y.shape[2]), moves=1)


def _for_user(settings: Settings, moments: Moments) -> tuple[Array, Array]:
    return moments if settings.series else (moments.mean[0], moments.cov[0])


class ArrayEvidence:
    """The covariance form, for any size and any number of series."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.chain: Callable[[Any, Any], Any] = np.errstate(all="ignore")(chain)

    def hold(self, belief: Moments) -> Moments:
        return belief

    def release(self, held: Moments) -> Moments:
        return held

    def adopt(self, head: tuple[Array, ...], element: Evidence) -> tuple[Any, Any]:
        """A head and an element that are arrays, as this form stores them."""
        return head, element

    def filter(self, held: Moments, feed: Feed, quiet: bool) -> Filtered | None:
        settings, steps = self._settings, assembled(self._settings, feed)
        history = new_history(len(feed.y), 1, settings.model.n_states, feed.y.shape[2])
        engine = Run(held, settings.form, settings.engine, 1).pick("covariance", steps, 1)
        guard = GUARDS[settings.form]
        done, belief = engine.covariance_filter(steps.block, 0, 1, held, history, 0, guard)
        if not done:
            return None
        with np.errstate(all="ignore"):
            (Phi, own), B = evidence_of(steps.block, history, 0)
        head = (history.filtered_mean[:, 0], history.filtered_cov[:, 0], B[0])
        return Filtered(head, Evidence(Phi[0], own[0]), belief)

    def estimate(self, head: Any, product: Any, held: Any) -> tuple[Array, Array] | None:
        mean, cov, B = head
        if product is None:
            return _for_user(self._settings, Moments(mean.copy(), cov.copy()))
        with np.errstate(all="ignore"):
            new, safe = corrected(Moments(mean, cov), B, product.own, SHARES[self._settings.form])
        return _for_user(self._settings, new) if safe.all() else None


class FloatEvidence:
    """The covariance form for one small series, on tuples of floats."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._n = n = settings.model.n_states
        self._general = ArrayEvidence(settings)
        self._correct = unrolled_correction(n, SHARES[settings.form])
        self.chain = unrolled_chain(n)

    def hold(self, belief: Moments) -> tuple[float, ...]:
        return tuple(pack_belief(belief).tolist())

    def release(self, held: Sequence[float]) -> Moments:
        return unpack_belief(held, self._n)

    def adopt(self, head: tuple[Array, ...], element: Evidence) -> tuple[Any, Any]:
        """A head and an element that are arrays, as this form stores them."""
        return np.concatenate(head, axis=None).tolist(), np.concatenate(element, axis=None).tolist()

    def filter(self, held: Any, feed: Feed, quiet: bool) -> Filtered | None:
        unrolled = unroll_terms(self.settings, feed.terms)
        inputs = [] if feed.u is None else feed.u[0, 0].tolist()
        if unrolled.rows and (
            new := self.filter_unrolled(unrolled, 0, held, feed.y[0, 0].tolist(), inputs)
        ):
            return Filtered(*new)
        if (general := self._general.filter(self.release(held), feed, quiet)) is None:
            return None
        return Filtered(*self.adopt(general.head, general.element), self.hold(general.belief))

    def filter_unrolled(self, unrolled: Unrolled, row: int, held: Any, y: Any, u: Any) -> Any:
        """The fields of `Filtered` by the unrolled path, or None if it declines the step."""
        n, inputs = self._n, unrolled.rows[row]
        values = unrolled.kernel(inputs, y, u, held)
        if values is None or values[unrolled.nis_at] > unrolled.nis_limit:
            return None
        return *unrolled_evidence(n, unrolled.m)(inputs, values), values[unrolled.belief_at]

    def estimate(self, head: Any, product: Any, held: Any) -> tuple[Array, Array] | None:
        n = self._n
        numbers = head[: n * (n + 1)] if product is None else self._correct(head, product)
        if numbers is None:
            return None
        return np.array(numbers[:n]), np.array(numbers[n:]).reshape(n, n)


class Links:
    """The square-root form."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.chain: Callable[[Any, Any], Any] = np.errstate(all="ignore")(sqrt_smoother.chain)

    def hold(self, belief: Root) -> Root:
        return belief

    def release(self, held: Root) -> Root:
        return held

    def filter(self, held: Root, feed: Feed, quiet: bool) -> Filtered:
        steps, (series, n), m = assembled(self._settings, feed), held.offset.shape, feed.y.shape[2]
        shape = link_shape(n, m + feed.terms["Q"].shape[-1])
        table = np.empty((series, 1, *shape))
        run = Run(held, "sqrt", self._settings.engine, 1, step=feed.step, warned=quiet)
        run.advance(steps, new_history(series, 1, n, m), 0, table)
        link = sqrt_smoother.Link(*(array[0] for array in sqrt_smoother.unpack(table, n)[0]))
        return Filtered(sqrt_smoother.states(link), sqrt_smoother.coordinates(link), run.belief)

    def estimate(self, head: Any, product: Any, held: Root) -> tuple[Array, Array]:
        return _for_user(self._settings, self._moments(head, product, held))

    def as_evidence(self, head: Any, product: Any, held: Root) -> tuple[Any, Evidence]:
        """The step in covariance form, as if it had absorbed the later ones that end in `held`."""
        series, n = held.offset.shape
        across = (
            sqrt_smoother.identity_link((series,), head.T.shape[-1]) if product is None else product
        )
        with np.errstate(all="ignore"):
            B = sqrt_smoother.cross_covariance(head, across, held.factor)
        nothing = Evidence(np.tile(np.eye(n), (series, 1, 1)), np.zeros((series, n, n + 1)))
        return (*self._moments(head, product, held), B), nothing

    def _moments(self, head: Any, product: Any, held: Root) -> Moments:
        closed = sqrt_smoother.prior_link(held.center)
        with np.errstate(all="ignore"):
            return sqrt_smoother.moments(
                head, closed if product is None else sqrt_smoother.apply(product, closed)
            )


def covariance_form(settings: Settings) -> FloatEvidence | ArrayEvidence:
    """The quickest covariance form for these settings."""
    small = not settings.series and settings.model.n_states <= MOST_STATES
    return FloatEvidence(settings) if small else ArrayEvidence(settings)
