"""The steps of a stream whose estimates are still to come, and their changes of form.

`LagWindow` keeps a sliding product of the steps' elements, so an estimate takes the same time
whatever the lag. `DiffuseWindow` stands in for it while the oldest step has a diffuse part.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any, Final, NamedTuple, TypeAlias

import numpy as np

from ltvkf._core.kalman.beliefs import is_well_conditioned, to_moments, to_root
from ltvkf._core.kalman.diffuse.estimates import joined
from ltvkf._core.kalman.records import Block, Diffuse, Root, new_history
from ltvkf._core.linalg.stacks import Array, frozen, gram
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Steps, no_gate
from ltvkf._core.model.step_terms import Part, terms_at
from ltvkf._core.run.diffuse import AnyBelief, DiffuseRun
from ltvkf._core.run.driver import Belief
from ltvkf._core.run.job import Job
from ltvkf._core.scan.queue import SlidingProduct
from ltvkf._core.stream.state import Feed, Settings
from ltvkf._core.tolerances import RETURN_FRACTION
from ltvkf.smoothing._diffuse import Augmented, HeldRecord, smoothed_effect
from ltvkf.smoothing._stream_forms import (
    MeanAndCov,
    SqrtForm,
    StreamForm,
    assembled,
    covariance_form,
)


class _Unsafe(Enum):
    UNSAFE = "unsafe"


#: The step was not taken, as where the form would lose its digits, and nothing was changed.
UNSAFE: Final = _Unsafe.UNSAFE
#: What comes of adding a step: the moments of one that leaves, None if none does, or `UNSAFE`.
Leaving: TypeAlias = MeanAndCov | _Unsafe | None
# The unrolled path keeps (k, None, y, u) with lists of floats, and `feeds` makes a `Feed` of it.
_AnyFeed: TypeAlias = tuple[int, dict[str, Array] | None, Any, Any]


class LagWindow:
    """Up to `lag` steps. Each keeps its data and belief, so another form can repeat them."""

    __slots__ = ("_entries", "_lag", "_product", "_settings", "form", "packed")

    def __init__(self, settings: Settings, lag: int, belief: Belief) -> None:
        """An empty window, in the form of the belief."""
        self._settings, self._lag = settings, lag
        self.form = _form_of(settings, belief)
        #: The belief about the coming step, as the form stores it.
        self.packed: Any = self.form.pack(belief)
        # (feed, belief before it, head, element) for each step, the oldest first. They are
        # plain tuples, because making a named one would be a noticeable part of a step.
        self._entries: deque[tuple[_AnyFeed, Any, Any, Any]] = deque()
        # The product of the elements of all steps but the oldest.
        self._product = SlidingProduct(self.form.chain)

    def __len__(self) -> int:
        return len(self._entries)

    def push(self, feed: _AnyFeed, head: Any, element: Any, packed: Any) -> Leaving:
        """Add a step that has been filtered, and the belief after it."""
        entries, product, estimate = self._entries, self._product, None
        if not self._lag:
            self.packed = packed
            return self.form.estimate(head, None, packed)
        if entries:
            extended = product.extended(element)
            if len(entries) == self._lag:
                _, _, oldest_head, _ = entries[0]
                estimate = self.form.estimate(oldest_head, product.total(extended), packed)
                if estimate is None:
                    return UNSAFE
            product.push(element, extended)
        entries.append((feed, self.packed, head, element))
        self.packed = packed
        if estimate is not None:
            entries.popleft()
            product.pop()
        return estimate

    def feed(self, feed: Feed, *, quiet: bool = False) -> Leaving:
        """Filter a step and `push` it."""
        filtered = self.form.filter(self.packed, feed, quiet)
        return UNSAFE if filtered is None else self.push(feed, *filtered)

    def remaining(self) -> list[MeanAndCov] | None:
        """The moments of each step given all of them, or None if the form would lose digits."""
        estimates = []
        for head, product in self._backward():
            if (estimate := self.form.estimate(head, product, self.packed)) is None:
                return None
            estimates.append(estimate)
        return estimates[::-1]

    def _backward(self) -> Iterator[tuple[Any, Any]]:
        """Each head, the newest first, with the product of all the later elements."""
        product = None
        for _, _, head, element in reversed(self._entries):
            yield head, product
            product = element if product is None else self.form.chain(element, product)

    def in_covariance_form(self) -> "LagWindow | None":
        """This square-root window, going on in covariance form if its belief allows that."""
        root, form = self.packed, self.form
        assert isinstance(form, SqrtForm)
        with np.errstate(all="ignore"):
            if not is_well_conditioned(gram(root.factor), RETURN_FRACTION):
                return None
        new = LagWindow(self._settings, self._lag, to_moments(root))
        pack_step = covariance_form(self._settings).pack_step
        steps = [pack_step(*form.in_covariance_form(*pair, root)) for pair in self._backward()]
        for (feed, before, _, _), (head, element) in zip(self._entries, steps[::-1], strict=True):
            if new._entries:
                new._product.push(element, new._product.extended(element))
            new._entries.append((feed, before, head, element))
        return new

    def in_sqrt_form(self) -> "LagWindow":
        """These steps, repeated in square-root form."""
        return in_sqrt_form(self._settings, self._lag, self.first_belief, self.feeds())

    def refill(self, feeds: Sequence[Feed]) -> bool:
        """Repeat another window's steps in this one, and say whether all were safe."""
        return all(self.feed(feed, quiet=True) is not UNSAFE for feed in feeds)

    @property
    def first_belief(self) -> Belief:
        """The belief before the oldest step."""
        packed = next((before for _, before, _, _ in self._entries), self.packed)
        return packed if isinstance(packed, Root) else self.form.unpack(packed)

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
        """How many steps were done in square-root form before the covariance form took over.

        It is None if that has not happened.
        """
        if isinstance(self.form, SqrtForm):
            return None
        return sum(isinstance(before, Root) for _, before, _, _ in self._entries)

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


def _form_of(settings: Settings, belief: Belief) -> StreamForm:
    return SqrtForm(settings) if isinstance(belief, Root) else covariance_form(settings)


def in_sqrt_form(settings: Settings, lag: int, belief: Belief, feeds: Sequence[Feed]) -> LagWindow:
    """The window of these steps in square-root form, which is always safe."""
    window = LagWindow(settings, lag, belief if isinstance(belief, Root) else to_root(belief))
    window.refill(feeds)
    return window


def in_both_forms(
    settings: Settings, lag: int, belief: Belief, feeds: Sequence[Feed], junction: int
) -> LagWindow | None:
    """The window with `junction` steps in square-root form and the rest not, if that is safe."""
    window: LagWindow | None = LagWindow(settings, lag, belief)
    if junction:
        window = in_sqrt_form(settings, lag, belief, feeds[:junction]).in_covariance_form()
    return window if window is not None and window.refill(feeds[junction:]) else None


class _DiffuseEntry(NamedTuple):
    feed: Feed
    before: AnyBelief
    #: The step, without any measurement that the gate rejected.
    block: Block


class DiffuseWindow(NamedTuple):
    """Up to `lag` steps of which the oldest has a diffuse part, and the belief about the next.

    Each estimate comes from smoothing the whole window. That takes time in proportion to the lag,
    but only for as many estimates as the filter needed steps to determine the diffuse states.
    """

    settings: Settings
    lag: int
    belief: AnyBelief
    entries: tuple[_DiffuseEntry, ...] = ()

    @property
    def first_belief(self) -> AnyBelief:
        """The belief before the oldest step."""
        return self.entries[0].before if self.entries else self.belief

    def feeds(self) -> list[Feed]:
        return [entry.feed for entry in self.entries]

    def extended(self, feed: Feed, *, quiet: bool = False) -> "DiffuseWindow":
        """The window with one more step."""
        settings, steps = self.settings, assembled(self.settings, feed)
        history = new_history(len(feed.y), 1, settings.model.n_states, feed.y.shape[2])
        run = DiffuseRun.of(self.belief, settings.form, settings.engine, 1, feed.step)
        run.warned = quiet
        run.advance(steps, history, 0)
        block = steps.block._replace(y=np.where(np.isnan(history.innovations), np.nan, feed.y))
        return self._replace(
            belief=run.whole, entries=(*self.entries, _DiffuseEntry(feed, self.belief, block))
        )

    def fed(self, feed: Feed) -> tuple["DiffuseWindow | LagWindow", MeanAndCov | None]:
        """The window that follows a step, and the moments of one that leaves it."""
        window = self.extended(feed)
        if len(window.entries) <= self.lag:
            return window, None
        estimate, window = window.remaining()[0], window._replace(entries=window.entries[1:])
        if isinstance(window.first_belief, Diffuse):
            return window, estimate
        return window_of(self.settings, self.lag, window.first_belief, window.feeds()), estimate

    @np.errstate(all="ignore")
    def remaining(self) -> list[MeanAndCov]:
        """The moments of each step given all of them."""
        if not self.entries:
            return []
        settings, steps = self.settings, _as_one_block([entry.block for entry in self.entries])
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
) -> DiffuseWindow | LagWindow:
    """The window of these steps. `junction` is as in `LagWindow`."""
    if isinstance(belief, Diffuse):
        window = DiffuseWindow(settings, lag, belief)
        for feed in feeds:
            window = window.extended(feed, quiet=True)
        return window
    cheaper = None if junction is None else in_both_forms(settings, lag, belief, feeds, junction)
    # A step that was only just safe when it was pickled may not be so on another machine.
    return in_sqrt_form(settings, lag, belief, feeds) if cheaper is None else cheaper


def _as_one_block(blocks: Sequence[Block]) -> Steps:
    """Single steps as one block. Those with fewer outputs than others get missing ones."""
    series, n = len(blocks[0].y), blocks[0].A.shape[-1]
    m = max(block.y.shape[2] for block in blocks)
    shapes = {"A": (n, n), "C": (m, n), "W": (n, n), "R": (m, m), "GS": (n, m)}
    arrays = {
        name: np.zeros((series, len(blocks), *shape))
        for name, shape in (shapes | {"drift": (n,), "shift": (m,), "y": (m,)}).items()
    }
    joint = Block(**arrays, gate=no_gate(m), moves=len(blocks))
    joint.y[:], joint.R[:] = np.nan, np.eye(m)
    for k, block in enumerate(blocks):
        for name, into in arrays.items():
            if (values := getattr(block, name)).shape[1]:
                into[:, k][(slice(None), *map(slice, values.shape[2:]))] = values[:, 0]
    terms = {"Q": joint.W, "R": joint.R, "S": joint.GS}
    if not joint.GS.any():
        joint, _ = joint._replace(GS=joint.GS[:1, :0].copy()), terms.pop("S")
    return Steps(Block._make([*map(frozen, joint[:-1]), joint.moves]), terms)
