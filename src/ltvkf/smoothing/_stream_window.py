"""The steps of a stream whose estimates are still to come, and their changes of form."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ltvkf._core.kalman.beliefs import is_well_conditioned, to_moments, to_root
from ltvkf._core.kalman.records import Root
from ltvkf._core.linalg.stacks import Array, gram
from ltvkf._core.model.step_terms import Part, terms_at
from ltvkf._core.run.driver import RETURN_SHARE, Belief
from ltvkf._core.scan.queue import SlidingProduct
from ltvkf._core.stream.state import Settings
from ltvkf.smoothing._stream_forms import Feed, Links, StreamForm, covariance_form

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
        """The steps, with the terms and arrays that a shortcut did without."""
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
