"""Branch and bound over the paths of a switched system, each multiplied out into a window.

Paths grow into the past. A path inherits the best score of its endings, and only the worst paths
grow further. Every long sequence ends in a path that was set aside, so the worst score among
those holds for all sequences. Gripenberg (1996) bounds the joint spectral radius in this way.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ltvkf._core.bounds.definite import proved_definite
from ltvkf._core.bounds.gramians import GramianEnclosure, compose_enclosures
from ltvkf._core.linalg.stacks import Array, Mask, gram
from ltvkf._core.linalg.triangles import invert_triangle
from ltvkf._core.scan.root_window import RootWindow, compose_roots, filtered_root, gap_root
from ltvkf._core.scan.scans import take
from ltvkf._core.tolerances import MODEL_RTOL
from ltvkf.stability._envelope import DEADBEAT_RATE
from ltvkf.stability._margins import SAFETY, TRUSTED_DISTANCE, is_resolved
from ltvkf.stability.families._family import JointTerms, step_cost
from ltvkf.stability.families._order import WIDENING, cholesky, outer, top_eigenvalues, widen
from ltvkf.stability.families._result import Ceiling, Decay

#: At a budget of 1: the windows that one search may compute, and that one length keeps growing.
PATH_WORK, _PATH_WIDTH = 40_000, 384
_LENGTH_OVERHEAD = 150
# The most small windows in memory at a time, whatever the budget.
_WINDOWS_HELD = 100_000
# A longer path must improve a score, which is a logarithm, by this much.
_SIGNIFICANT_SCORE = 2e-3
# Below this, a variance may have lost digits to underflow.
_SMALLEST_MEASURE = 1e-200


class _Found(NamedTuple):
    score: float
    length: int
    #: For each length, the worst score of its paths, before they inherit.
    by_length: list[float]


class PathSearch:
    """The searches over one switched system. Each mode must have a predecessor."""

    def __init__(self, modes: JointTerms, allowed: Mask, units: Array, budget: float) -> None:
        record = modes.record()
        steps = record.whitened()
        self._singles = steps.windows, record.perturbed().windows
        self._allowed, self._units = allowed, units
        self._effort, self._most = budget / step_cost(modes), _WINDOWS_HELD / step_cost(modes)
        # Whitening loses as many digits as R's condition has.
        rtol = MODEL_RTOL * np.linalg.cond(record.R)[:, None, None] + MODEL_RTOL * len(units)
        rounding, seen = MODEL_RTOL * steps.A_size, np.linalg.norm(steps.Z, axis=-1)
        self._seen = GramianEnclosure(steps.A, rounding, gram(steps.Z), rtol * outer(seen, seen))
        noise_error = MODEL_RTOL * modes.G.shape[-1] * outer(steps.L_size, steps.L_size)
        self._reached = GramianEnclosure(steps.A.mT, rounding.mT, gram(steps.L), noise_error)

    def _search(
        self,
        measure: Callable[[RootWindow], Array],
        needs: GramianEnclosure | None,
        score: Callable[[Array, int], Array] = lambda value, length: np.log(value),
    ) -> _Found:
        """The worst score of `measure`, which counts only where the Gramian `needs` is definite."""
        windows, gramians = self._singles, needs
        first = np.arange(len(self._allowed))
        scores, proved = np.full(len(first), np.inf), np.full(len(first), needs is None)
        aside, best, at, work = -np.inf, np.inf, 0, 0
        by_length: list[float] = []
        # Many modes need long paths, so fewer can grow side by side.
        widest = min(_PATH_WIDTH, PATH_WORK / (8 * len(first)))
        while True:
            length = len(by_length) + 1
            nominal, perturbed = map(measure, windows)
            value = (
                np.maximum(nominal, perturbed) * (1 + WIDENING)
                + SAFETY * np.abs(nominal - perturbed)
                + _SMALLEST_MEASURE
            )
            if gramians is not None:
                # Going into the past, the noise only gathers, but J is that of another state.
                definite = proved_definite(gramians.gramian, gramians.error)
                proved = definite if needs is self._seen else proved | definite
            trusted = proved & (
                np.abs(nominal - perturbed) <= TRUSTED_DISTANCE * nominal + _SMALLEST_MEASURE
            )
            own = score(np.where(trusted, value, np.inf), length)
            by_length.append(float(own.max()))
            scores = np.minimum(scores, own)
            worst = max(aside, float(scores.max()))
            if worst < best - _SIGNIFICANT_SCORE * min(1.0, abs(worst)):
                best, at = worst, length
            # Paths without any claim yet must all grow.
            hopeless = int((scores >= score(np.array(np.inf), length)).sum())
            order = np.argsort(-scores, kind="stable")
            width = max(math.ceil(widest * self._effort), hopeless)
            aside = max(aside, float(scores[order[width:]].max(initial=-np.inf)))
            growing = order[:width][scores[order[:width]] > aside]
            count = int(self._allowed.sum(axis=0)[first[growing]].sum())
            work += _LENGTH_OVERHEAD + count
            stalled = not hopeless and length > at + len(self._allowed) + 4
            if stalled or not 0 < count <= self._most or work > PATH_WORK * self._effort:
                return _Found(best, at, by_length[:at])
            rows, earlier = np.nonzero(self._allowed.T[first[growing]])
            rows = growing[rows]
            first, scores, proved = earlier, scores[rows], proved[rows]
            one, other = (
                compose_roots(take(single, earlier), take(path, rows))
                for single, path in zip(self._singles, windows, strict=True)
            )
            windows = one, other
            if needs is not None and gramians is not None:
                parts = take(needs, earlier), take(gramians, rows)
                gramians = compose_enclosures(*(parts if needs is self._seen else parts[::-1]))

    def diffuse_ceiling(self) -> Ceiling | None:
        """A ceiling for every prior, from U = W + F J⁻¹ Fᵀ, if every long path is observable."""

        def size(windows: RootWindow) -> Array:
            U = gram(windows.L) + gram(gap_root(windows))
            return np.where(is_resolved(windows.Z), top_eigenvalues(U), np.inf)

        found = self._search(size, self._seen)
        if not np.isfinite(found.score):
            return None
        bound = float(np.exp(found.score)) * (1 + WIDENING) + WIDENING**2
        return Ceiling(
            bound * np.eye(len(self._units)), bound * self._units.max() ** 2, found.length
        )

    def sharpened(self, ceiling: Ceiling) -> Ceiling:
        """The ceiling that every path leads to, from one that holds already."""
        root, units = cholesky(widen(ceiling.matrix)), self._units
        relative = units / units.max()

        def size(windows: RootWindow) -> Array:
            U = gram(windows.L) + gram(windows.F @ filtered_root(root, windows.Z))
            return top_eigenvalues(U * outer(relative, relative))

        found = self._search(size, None)
        value = float(np.exp(found.score)) * units.max() ** 2 * (1 + WIDENING)
        return ceiling._replace(value=value, start=ceiling.start + found.length)

    def decay(self, ceiling: Ceiling) -> Decay | None:
        """The envelope from γ² = μ / (1 + μ), μ = λmax(W⁻¹ F (X⁻¹ + J)⁻¹ Fᵀ), with P ≤ X."""
        root = cholesky(widen(ceiling.matrix))
        least = self._units.min()

        def against_noise(windows: RootWindow, part: Array) -> Array:
            sizes = top_eigenvalues(gram(invert_triangle(windows.L) @ part))
            return np.where(is_resolved(windows.L), sizes, np.inf)

        def mu(windows: RootWindow) -> Array:
            return against_noise(windows, windows.F @ filtered_root(root, windows.Z))

        def log_rate(mu: Array, length: int) -> Array:
            return np.maximum(-0.5 * np.log1p(1 / mu) / length, math.log(DEADBEAT_RATE))

        rate = self._search(mu, self._reached, log_rate)
        if not rate.score < 0:
            return None
        floor = self._search(
            lambda w: against_noise(w, np.diag(least / self._units)), self._reached
        )
        # What is left over at the far end of a product is a path that was still growing.
        left = max(0.0, *((each - rate.score) * (j + 1) for j, each in enumerate(rate.by_length)))
        overshoot = (
            math.sqrt(ceiling.value) / least * np.exp(floor.score / 2 + left) * (1 + WIDENING)
        )
        return Decay(float(np.nextafter(math.exp(rate.score), 1)), float(overshoot), floor.length)
