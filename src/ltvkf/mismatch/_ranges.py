"""The ranges of the errors in A, C, Q and R, as a box with one axis for each uncertain entry."""

from dataclasses import dataclass

import numpy as np
import scipy

from ltvkf._core.bounds.enclosure import Enclosure
from ltvkf._core.bounds.hidden_modes import hidden_mode, system_of
from ltvkf._core.inputs.arrays import read_array, subscript
from ltvkf._core.inputs.covariance import check_symmetric, rounding_allowance
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.linalg.definite import is_semidefinite
from ltvkf._core.linalg.scaling import deviations, rescale, to_correlation
from ltvkf._core.linalg.stacks import Array, Indices, Mask, spectral_radius
from ltvkf._core.model.views import GivenTerms
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError
from ltvkf.mismatch._search import starting_points

# The bisections that find the last valid covariance on a line. Only tightness depends on them.
_BISECTIONS = 16

# How often `least_stable` moves to the corner that the gradient points to.
_CORNER_MOVES = 6


@dataclass(frozen=True)
class Limits:
    """The largest absolute error of each entry."""

    A: Array
    C: Array
    Q: Array
    R: Array


def read_limits(plant: GivenTerms, **given: object) -> Limits:
    """Check the arguments dA, dC, dQ and dR. One that is absent or None is zero."""
    return Limits(
        *(_read_limit(name, given.get(f"d{name}"), getattr(plant, name).shape) for name in "ACQR")
    )


def _read_limit(term: str, value: object, shape: tuple[int, ...]) -> Array:
    name = f"d{term}"
    array = read_array(name, 0.0 if value is None else value)
    if (array < 0).any():
        index = tuple(np.argwhere(array < 0)[0]) if array.ndim else ()
        raise InputError(
            f"{subscript(name, index)} is {array[index]:g}, but {name} holds the largest "
            "absolute errors, which cannot be negative."
        )
    if array.ndim == 0:
        return np.full(shape, array)
    if term in "QR" and array.shape == shape[:1]:
        return np.diag(array)
    array = expand(name, array, shape, over_time=False)
    if term not in "QR":
        return array
    check_symmetric(name, array, rounding_allowance(array.dtype), f"It must be, as {term} is.")
    return np.maximum(array, array.T)


class Ranges:
    """The box. A point of it lists truth minus design: first for [A; C], then for V = cov(w, v).

    Parts that plainly hold no covariance are cut off: negative variances, and correlations
    above one.
    """

    def __init__(self, plant: GivenTerms, limits: Limits) -> None:
        self.plant, self.limits = plant, limits
        g, size = len(limits.Q), len(plant.V)
        self.system_limit = np.vstack([limits.A, limits.C])
        self.noise_limit = np.zeros((size, size))
        self.noise_limit[:g, :g], self.noise_limit[g:, g:] = limits.Q, limits.R
        self._system = np.nonzero(self.system_limit)
        self._noise = rows, columns = np.nonzero(np.triu(self.noise_limit))
        self._count = len(self._system[0])
        self.is_noise: Mask = np.arange(self._count + len(rows)) >= self._count
        self.is_variance: Mask = np.concatenate([np.zeros(self._count, bool), rows == columns])
        #: The parts of V that are independent of each other, by name.
        self.blocks = {"Q": slice(0, g), "R": slice(g, size)}
        if plant.correlated:
            self.blocks = {"[[Q, S], [S.T, R]]": slice(0, size)}

        std = deviations(plant.V + self.noise_limit)
        largest = (1 + 8 * EPS) * std[rows] * std[columns]
        entries, limit = plant.V[self._noise], self.noise_limit[self._noise]
        low = np.where(rows == columns, -entries, np.nextafter(-largest - entries, -np.inf))
        high = np.nextafter(largest - entries, np.inf)
        system = self.system_limit[self._system]
        self.low: Array = np.concatenate([-system, np.clip(low, -limit, 0.0)])
        self.high: Array = np.concatenate([system, np.clip(high, 0.0, limit)])

    def errors(self, points: Array) -> tuple[Array, Array]:
        """The errors of [A; C] and of V at each point."""
        system = np.zeros((*points.shape[:-1], *self.system_limit.shape))
        noise = np.zeros((*points.shape[:-1], *self.noise_limit.shape))
        system[..., self._system[0], self._system[1]] = points[..., : self._count]
        for rows, columns in (self._noise, self._noise[::-1]):
            noise[..., rows, columns] = points[..., self._count :]
        return system, noise

    def point(self, system: Array) -> Array:
        """The point with this error of [A; C], and none of V."""
        return np.concatenate([system[self._system], np.zeros(len(self._noise[0]))])

    def gradient(self, system: Array, noise: Array) -> Array:
        """The gradient along the box's axes, from those with respect to [A; C] and to V."""
        both = (noise + noise.mT)[:, self._noise[0], self._noise[1]]
        gradient = np.hstack([system[:, self._system[0], self._system[1]], both])
        return np.where(self.is_variance, gradient / 2, gradient)

    def relative_widths(self, scale: Array) -> Array:
        """How large each range is in natural units, for states of the typical sizes `scale`."""
        noise = deviations(self.plant.V + self.noise_limit)
        outputs = (np.abs(self.plant.C) + self.limits.C) @ scale + noise[len(self.limits.Q) :]
        system = scale / np.concatenate([scale, outputs])[:, None]
        units = self.gradient(system[None], 1 / np.outer(noise, noise)[None])[0]
        widths: Array = np.nan_to_num((self.high - self.low) * units)
        return widths

    def enclose(self, low: Array, high: Array, axes: Indices) -> tuple[Enclosure, Enclosure]:
        """The errors of [A; C] and of V over each box. Only `axes` get slopes of their own."""
        centre = low / 2 + high / 2
        half = np.maximum(high - centre, centre - low) * (1 + 2 * EPS)
        steps = np.zeros((len(low), len(axes), low.shape[1]))
        steps[:, np.arange(len(axes)), axes] = half[:, axes]
        half[:, axes] = 0.0
        moving = (~self.is_noise[axes]).any(), self.is_noise[axes].any()
        system, noise = (
            Enclosure(value, error, slopes if moves else None)
            for value, slopes, error, moves in zip(
                self.errors(centre), self.errors(steps), self.errors(half), moving, strict=True
            )
        )
        return system, noise

    def made_valid(self, points: Array, anchor: Array) -> Array:
        """The points, with each indefinite covariance drawn towards the valid point `anchor`."""
        points = points.copy()
        for block in self.blocks.values():
            inside = np.zeros_like(self.is_noise)
            inside[self._count :] = (block.start <= self._noise[0]) & (self._noise[0] < block.stop)
            if inside.any() and len(bad := np.flatnonzero(~self._is_valid(points, block))):
                way = np.where(inside, anchor - points[bad], 0.0)
                fraction = np.ones((len(bad), 1))
                for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
                    fraction[self._is_valid(points[bad] + (fraction - step) * way, block)] -= step
                points[bad] = np.where(inside, anchor - (1 - fraction) * way, points[bad])
        return np.clip(points, self.low, self.high)

    def _is_valid(self, points: Array, block: slice) -> Mask:
        V = (self.plant.V + self.errors(points)[1])[:, block, block]
        return is_semidefinite(V, 4 * V.shape[1] * EPS)

    def indefinite_blocks(self) -> dict[str, bool]:
        """The covariances that the ranges may make indefinite, and whether an example was found."""
        found = {}
        for name, block in self.blocks.items():
            V, limit = self.plant.V[block, block], self.noise_limit[block, block]
            units = to_correlation(V + limit)[1]
            V, limit = rescale(V, units), rescale(limit, units)
            rounding = min(np.linalg.eigvalsh(V)[0], 0.0) - 8 * len(V) * EPS
            if np.linalg.eigvalsh(V - np.diag(limit.sum(axis=1)))[0] >= rounding:
                continue
            # The least of vᵀ V v is at the corner that the signs of v pick.
            directions = np.linalg.eigh(V)[1].T
            for _ in range(4):
                signs = np.where(directions < 0, -1.0, 1.0)
                values, vectors = np.linalg.eigh(V - limit * signs[:, :, None] * signs[:, None])
                directions = vectors[:, :, 0]
            found[name] = bool(values.min() < rounding)
        return found


def is_unstable(A: Array) -> bool:
    """Whether A is confirmed to have a mode that does not decay, up to rounding in its entries."""
    return hidden_mode(system_of(A[None], A[None, :0]), "outside circle") is not None


def least_stable(A: Array, limit: Array) -> tuple[float, Array]:
    """The largest spectral radius found among the corners of A ± limit, and that corner's error."""
    if not limit.any():
        return float(spectral_radius(A)), limit
    n = len(A)
    starts = starting_points(-limit.ravel(), limit.ravel(), 8 if n <= 20 else 2)
    largest, worst = -1.0, limit
    # The design itself comes last, since the error that is returned should not be zero.
    for error in starts[::-1].reshape(-1, n, n):
        for _ in range(_CORNER_MOVES):
            values, left, right = scipy.linalg.eig(A + error, left=True)
            top = np.abs(values).argmax()
            if np.abs(values[top]) > largest and error.any():
                largest, worst = float(np.abs(values[top])), error
            u, v = left[:, top].conj(), right[:, top]
            # A positive multiple of the gradient of |λ|.
            rise = (np.conj(values[top] * (u @ v)) * np.outer(u, v)).real
            corner = np.where(rise < 0, -limit, limit)
            if (corner == error).all():
                break
            error = corner
    own = float(spectral_radius(A))
    if largest < 1 <= own:
        return own, np.zeros_like(limit)
    return largest, worst
