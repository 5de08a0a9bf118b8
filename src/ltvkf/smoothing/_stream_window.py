"""The steps of a stream whose estimates are still to come, and their changes of form."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.kalman.beliefs import is_well_conditioned, to_moments, to_root
from ltvkf._core.kalman.diffuse.estimates import joined
from ltvkf._core.kalman.records import Block, Diffuse, Root, new_history
from ltvkf._core.linalg.stacks import Array, frozen, gram
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Steps, no_gate
from ltvkf._core.model.step_terms import Part, terms_at
from ltvkf._core.run.diffuse import AnyBelief, DiffuseRun
from ltvkf._core.run.driver import RETURN_SHARE, Belief
from ltvkf._core.run.job import Job
from ltvkf._core.scan.queue import SlidingProduct
from ltvkf._core.stream.state import Feed, Settings
from ltvkf.smoothing._diffuse import Augmented, HeldRecord, smoothed_effect
from ltvkf.smoothing._stream_forms import Links, StreamForm, assembled, covariance_form

#: The form would lose its digits, and nothing was changed.
UNSAFE: Any = object()


class Window:
    """Up to `lag` steps. Each keeps its data and belief, so another form can repeat them."""

    __slots__ = ("_entries", "_lag", "_product", "_settings", "form", "held")

    def __init__(self, settings: Settings, lag: int, belief: Belief) -> None:
        """An empty window, in the form of the belief."""
        self._settings, self._lag = settings, lag
        form: Any = Links if isinstance(belief, Root) else covariance_form
        self.form: StreamForm = form(settings)
        #: The belief about the coming step.
        self.held: Any = self.form.hold(belief)
        # (feed, belief before it, head, element) for each step, the oldest first.
        self._entries: deque[tuple[Any, ...]] = deque()
        # Of the elements of all but the oldest.
        self._product = SlidingProduct(self.form.chain)

    def __len__(self) -> int:
        return len(self._entries)

    def push(self, feed: tuple[Any, ...], head: Any, element: Any, held: Any) -> Any:
        """Add a step. Return the moments of one that leaves, None if none does, or `UNSAFE`."""
        entries, product, estimate = self._entries, self._product, None
        if not self._lag:
            self.held = held
            return self.form.estimate(head, None, held)
        if entries:
            extended = product.extended(element)
            if len(entries) == self._lag:
                estimate = self.form.estimate(entries[0][2], product.total(extended), held)
                if estimate is None:
                    return UNSAFE
            product.push(element, extended)
        entries.append((feed, self.held, head, element))
        self.held = held
        if estimate is not None:
            entries.popleft()
            product.pop()
        return estimate

    def feed(self, feed: Feed, *, quiet: bool = False) -> Any:
        """Filter a step and `push` it."""
        filtered = self.form.filter(self.held, feed, quiet)
        return UNSAFE if filtered is None else self.push(feed, *filtered)

    def remaining(self) -> list[tuple[Array, Array]] | None:
        """The moments of each step given all of them, or None if the form would lose digits."""
        estimates = []
        for head, product in self._backward():
            if (estimate := self.form.estimate(head, product, self.held)) is None:
                return None
            estimates.append(estimate)
        return estimates[::-1]

    def _backward(self) -> Iterator[tuple[Any, Any]]:
        """Each head, the newest first, with the product of all the later elements."""
        product = None
        for _, _, head, element in reversed(self._entries):
            yield head, product
            product = element if product is None else self.form.chain(element, product)

    def in_covariance_form(self) -> "Window | None":
        """This square-root window, going on in covariance form if its belief allows that."""
        root, links = self.held, self.form
        assert isinstance(links, Links)
        with np.errstate(all="ignore"):
            if not is_well_conditioned(gram(root.factor), RETURN_SHARE):
                return None
        new = Window(self._settings, self._lag, to_moments(root))
        adopt = covariance_form(self._settings).adopt
        steps = [adopt(*links.as_evidence(*pair, root)) for pair in self._backward()]
        for (feed, before, _, _), (head, element) in zip(self._entries, steps[::-1], strict=True):
            if new._entries:
                new._product.push(element, new._product.extended(element))
            new._entries.append((feed, before, head, element))
        return new

    def in_sqrt_form(self) -> "Window":
        """These steps, repeated in square-root form."""
        return in_sqrt_form(self._settings, self._lag, self.first_belief, self.feeds())

    def refill(self, feeds: Sequence[Feed]) -> bool:
        """Repeat another window's steps in this one, and say whether all were safe."""
        return all(self.feed(feed, quiet=True) is not UNSAFE for feed in feeds)

    @property
    def first_belief(self) -> Belief:
        """The belief before the oldest step."""
        held = self._entries[0][1] if self._entries else self.held
        return held if isinstance(held, Root) else self.form.release(held)

    def feeds(self) -> list[Feed]:
        """The steps, with the terms and arrays that the unrolled path did without."""
        feeds = []
        for (k, terms, y, u), *_ in self._entries:
            if terms is None:
                terms = terms_at(self._settings.model, k, Part.BOTH, {})
                y, u = np.array([[y]], dtype=float), np.array([[u]], dtype=float) if u else None
            feeds.append(Feed(k, terms, y, u))
        return feeds

    @property
    def junction(self) -> int | None:
        """How many of the steps were done in square-root form, if the covariance form has begun."""
        if isinstance(self.form, Links):
            return None
        return sum(isinstance(entry[1], Root) for entry in self._entries)

    @property
    def older(self) -> int:
        """How many elements are in the older stack of the sliding product."""
        return len(self._product.older)

    def regroup(self, older: int) -> None:
        """Group the products as a window with this `older` did, so that they round alike."""
        self._product = product = SlidingProduct(self.form.chain)
        for count, (*_, element) in enumerate(self._entries):
            if count:
                product.push(element, product.extended(element))
            if count == older:
                product.turn_over()


def in_sqrt_form(settings: Settings, lag: int, belief: Belief, feeds: Sequence[Feed]) -> Window:
    """The window of these steps in square-root form, which is always safe."""
    window = Window(settings, lag, belief if isinstance(belief, Root) else to_root(belief))
    window.refill(feeds)
    return window


def in_both_forms(
    settings: Settings, lag: int, belief: Belief, feeds: Sequence[Feed], junction: int
) -> Window | None:
    """The window with `junction` steps in square-root form and the rest not, if that is safe."""
    window: Window | None = Window(settings, lag, belief)
    if junction:
        window = in_sqrt_form(settings, lag, belief, feeds[:junction]).in_covariance_form()
    return window if window is not None and window.refill(feeds[junction:]) else None


class _Entry(NamedTuple):
    feed: Feed
    before: AnyBelief
    #: The step, without any measurement that the gate rejected.
    block: Block


class DiffuseWindow(NamedTuple):
    """Up to `lag` steps, and the belief about the next."""

    settings: Settings
    lag: int
    held: AnyBelief
    entries: tuple[_Entry, ...] = ()

    @property
    def first_belief(self) -> AnyBelief:
        """The belief before the oldest step."""
        return self.entries[0].before if self.entries else self.held

    def feeds(self) -> list[Feed]:
        return [entry.feed for entry in self.entries]

    def extended(self, feed: Feed, *, quiet: bool = False) -> "DiffuseWindow":
        """The window with one more step."""
        settings, steps = self.settings, assembled(self.settings, feed)
        history = new_history(len(feed.y), 1, settings.model.n_states, feed.y.shape[2])
        run = DiffuseRun.of(self.held, settings.form, settings.engine, 1, feed.step)
        run.warned = quiet
        run.advance(steps, history, 0)
        block = steps.block._replace(y=np.where(np.isnan(history.innovations), np.nan, feed.y))
        return self._replace(
            held=run.whole, entries=(*self.entries, _Entry(feed, self.held, block))
        )

    def fed(self, feed: Feed) -> tuple["DiffuseWindow | Window", tuple[Array, Array] | None]:
        """The window that follows a step, and the moments of one that leaves it."""
        window = self.extended(feed)
        if len(window.entries) <= self.lag:
            return window, None
        estimate, window = window.remaining()[0], window._replace(entries=window.entries[1:])
        if isinstance(window.first_belief, Diffuse):
            return window, estimate
        return window_of(self.settings, self.lag, window.first_belief, window.feeds()), estimate

    @np.errstate(all="ignore")
    def remaining(self) -> list[tuple[Array, Array]]:
        """The moments of each step given all of them."""
        if not self.entries:
            return []
        settings, steps = self.settings, _joined([entry.block for entry in self.entries])
        _, length, m = steps.block.y.shape
        # Only the sizes of this model are read.
        sizes = Model(1, np.zeros((m, settings.model.n_states)), 1, 1)
        record = HeldRecord.of(sizes, steps, first=self.entries[0].feed.step)
        job = Job(record, self.first_belief, settings.form, settings.engine)
        given, effect = smoothed_effect(Augmented.of(job, steps, warned=True))
        mean, cov = joined(given.mean, given.cov, effect)
        series = np.s_[:] if settings.series else 0
        return [(mean[series, k].copy(), cov[series, k].copy()) for k in range(length)]


def window_of(
    settings: Settings, lag: int, belief: AnyBelief, feeds: Sequence[Feed], junction: int | None = 0
) -> DiffuseWindow | Window:
    """The window of these steps. `junction` is as in `Window`."""
    if isinstance(belief, Diffuse):
        window = DiffuseWindow(settings, lag, belief)
        for feed in feeds:
            window = window.extended(feed, quiet=True)
        return window
    quick = None if junction is None else in_both_forms(settings, lag, belief, feeds, junction)
    # Another machine's rounding can also tip a step that was only just safe.
    return in_sqrt_form(settings, lag, belief, feeds) if quick is None else quick


def _joined(blocks: Sequence[Block]) -> Steps:
    """Single steps as one block. Those with fewer outputs than others get missing ones."""
    series, n = len(blocks[0].y), blocks[0].A.shape[-1]
    m = max(block.y.shape[2] for block in blocks)
    shapes = ((n, n), (m, n), (n, n), (m, m), (n, m), (n,), (m,), (m,))
    arrays = [np.zeros((series, len(blocks), *shape)) for shape in shapes]
    joint = Block._make([*arrays, no_gate(m), len(blocks)])
    joint.y[:], joint.R[:] = np.nan, np.eye(m)
    for k, block in enumerate(blocks):
        for into, values in zip(arrays, block[:8], strict=True):
            if values.shape[1]:
                into[:, k][(slice(None), *map(slice, values.shape[2:]))] = values[:, 0]
    terms = {"Q": joint.W, "R": joint.R, "S": joint.X}
    if not joint.X.any():
        joint, _ = joint._replace(X=joint.X[:1, :0].copy()), terms.pop("S")
    return Steps(Block._make([*map(frozen, joint[:-1]), joint.moves]), terms)
