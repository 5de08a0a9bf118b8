"""The window of a fixed-lag stream while its oldest step has a diffuse part.

Each estimate then comes from smoothing the whole window. That takes time in proportion to the lag,
but only for as many estimates as the filter needed steps to determine the diffuse states.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltvkf._core.kalman.diffuse.estimates import joined
from ltvkf._core.kalman.records import Block, Diffuse, new_history
from ltvkf._core.linalg.stacks import Array, frozen
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Steps, no_gate
from ltvkf._core.run.diffuse import AnyBelief, DiffuseRun
from ltvkf._core.run.job import Job
from ltvkf._core.stream.state import Settings
from ltvkf.smoothing._diffuse import Augmented, HeldRecord, smoothed_effect
from ltvkf.smoothing._stream_forms import Feed, assembled
from ltvkf.smoothing._stream_window import Window, in_both_forms, in_sqrt_form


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
