"""A checked model's rates, and its windows over any intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ltvkf._core.continuous.coefficients import Coefficient
from ltvkf._core.continuous.constant import constant_windows
from ltvkf._core.continuous.flow import WARNED_ERROR, is_finite, is_measured, speed
from ltvkf._core.continuous.integrators import Integration
from ltvkf._core.continuous.rounding import checked_varying, improve_constant, warn_of_errors
from ltvkf._core.continuous.times import Intervals
from ltvkf._core.continuous.varying import varying_windows
from ltvkf._core.linalg.batch_last import is_definite, to_batch
from ltvkf._core.linalg.definite import SEMIDEFINITE
from ltvkf._core.linalg.scaling import deviations, rescale, to_correlation
from ltvkf._core.linalg.stacks import (
    Array,
    Indices,
    Mask,
    diagonal,
    factor_semidefinite,
    gram,
    matvec,
    symmetrize,
)
from ltvkf._core.scan.scans import map_arrays, take
from ltvkf._core.scan.window import Window
from ltvkf._core.system.warn import warn
from ltvkf._core.tolerances import EPS
from ltvkf.errors import AccuracyWarning, NumericalError

# The fraction of its feeding states' deviation that a state takes as its least unit. Its square is
# about √EPS: far above a variance that is only rounding, and far below most that are real.
_BORROWED_UNIT = 1e-4


@dataclass(frozen=True)
class Dynamics:
    """The terms F and Q, with any of G, B, H, R and the signals u and z as functions of t.

    Each window's b and η have a column for each input and then for each output, to be multiplied
    by values that are held over the interval. A signal given as a function takes one column.
    """

    terms: Mapping[str, Coefficient]
    #: Which outputs are measured; None for all.
    observed: Mask | None = None
    #: Whether to exchange noise with information and F with −Fᵀ, as (A.4) does with (A.5).
    dual: bool = False

    @property
    def n(self) -> int:
        return self.terms["F"].shape[0]

    @property
    def is_constant(self) -> bool:
        return all(term.is_constant for term in self.terms.values())

    def only(self, names: str) -> "Dynamics":
        """Without the terms whose letters are not in `names`."""
        return replace(self, terms={key: term for key, term in self.terms.items() if key in names})

    def rates(self, t: Array, rows: Indices | None = None) -> Window:
        """The coefficients of the window's equation, at each of the times `t`."""
        rows = np.zeros(len(t), np.intp) if rows is None else rows
        values = {name: term.at(t, rows) for name, term in self.terms.items()}
        n, F = self.n, values["F"]
        noise = self._noise(values) if self._constant_noise is None else self._constant_noise
        drive = values.get("B", np.empty((n, 0)))
        if "u" in values:
            drive = drive @ values["u"][..., None]
        information = sensor_drive = np.empty((n, 0))
        if "H" in values:
            information, sensor_drive = self._constant_sensor or self._sensor(values)
            if "z" in values:
                sensor_drive = sensor_drive @ values["z"][..., None]
            p, m = drive.shape[-1], sensor_drive.shape[-1]
            drive, sensor_drive = drive @ np.eye(p, p + m), sensor_drive @ np.eye(m, p + m, p)
        if self.dual:
            F, noise, information = -F.mT, np.zeros((n, n)), noise
            drive = sensor_drive = np.empty((n, 0))
        rates = Window(F, noise, information, drive, sensor_drive)
        if not np.isfinite(noise).all() or not np.isfinite(information).all():
            raise NumericalError("G Q G.T or H.T inv(R) H overflows float64. Change the units.")
        return map_arrays(lambda part: _for_each(part, len(t)), rates)

    def _constants(self, names: str) -> dict[str, Array] | None:
        terms = {name: term for name, term in self.terms.items() if name in names}
        if not all(term.is_constant for term in terms.values()):
            return None
        return {name: np.asarray(term.given) for name, term in terms.items()}

    @cached_property
    def _constant_noise(self) -> Array | None:
        values = self._constants("GQ")
        return None if values is None else self._noise(values)

    @cached_property
    def _constant_sensor(self) -> tuple[Array, Array] | None:
        values = self._constants("HR")
        return None if values is None else self._sensor(values)

    @np.errstate(all="ignore")  # `rates` reports an overflow.
    def _noise(self, values: Mapping[str, Array]) -> Array:
        if "Q" not in values:
            return np.zeros((self.n, self.n))
        return (
            gram(values["G"] @ factor_semidefinite(values["Q"])) if "G" in values else values["Q"]
        )

    @np.errstate(all="ignore")
    def _sensor(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """HᵀR⁻¹H and HᵀR⁻¹, for the outputs that are measured."""
        H = values["H"]
        identity = np.eye(H.shape[-2])
        R = values.get("R", identity)
        if self.observed is not None:
            H = H * self.observed[:, None]
            R = np.where(self.observed & self.observed[:, None], R, identity)
        scaled, std = to_correlation(R)
        whiten = np.linalg.inv(np.linalg.cholesky(scaled)) / std[..., None, :]
        white = whiten @ H
        return gram(white.mT), white.mT @ whiten

    def windows(self, intervals: Intervals, how: Integration, *, checked: bool = True) -> Window:
        """The window of each interval. Unless `checked`, the caller must judge the result."""
        with np.errstate(all="ignore"):
            if self.is_constant and how.method == "auto":
                lengths, first, back = np.unique(intervals.length, True, True)
                rates = take(self.rates(np.zeros(1)), 0)
                warned = checked and _warn_of_lost_phase(rates.F, lengths.max(initial=0.0))
                windows = constant_windows(rates, lengths)
                if not warned and not is_measured(rates):
                    errors = improve_constant(rates, lengths, windows)
                    if checked:
                        warn_of_errors(
                            np.where(is_finite(windows), errors, 0), take(intervals, first)
                        )
                self._make_semidefinite(windows, take(intervals, first))
                windows = map_arrays(lambda part: part.take(back, axis=0), windows)
            else:
                if checked and self.n > 1 and "H" not in self.terms and not self.dual:
                    windows, errors = checked_varying(self.rates, intervals, how)
                    warn_of_errors(errors, intervals, how.rtol)
                else:
                    windows = varying_windows(self.rates, intervals, how)
                windows.W[:] = symmetrize(windows.W)
                if is_measured(windows):
                    windows.J[:] = symmetrize(windows.J)
                self._make_semidefinite(windows, intervals)
        if checked and not all(np.isfinite(part).all() for part in windows):
            start, length, row = take(intervals, is_finite(windows).argmin())
            raise NumericalError(
                f"The solution overflows float64 in interval {row}, from t = {start:.12g} to "
                f"{start + length:.12g}. The system grows too much in so long a time."
            )
        return windows

    def _make_semidefinite(self, windows: Window, intervals: Intervals) -> None:
        """Make semidefinite the W and J that errors of computation have left just short of it."""
        for M in (windows.W, windows.J):
            rows = np.flatnonzero(indefinite(M)) if M.size else np.zeros(0, np.intp)
            rows = rows[np.isfinite(M[rows]).all(axis=(1, 2))]
            if len(rows):
                start, length, row = take(intervals, rows)
                rates = self.rates(start + length / 2, row)
                moment = length / np.maximum(1.0, speed(rates) * length)
                coupling = np.abs(rates.F) * moment[:, None, None]
                M[rows] = nearest_semidefinite(M[rows], coupling if M is windows.W else coupling.mT)


def _for_each(part: Array, count: int) -> Array:
    if part.ndim == 3:
        return part
    return part[None] if count == 1 else np.broadcast_to(part, (count, *part.shape))


def _warn_of_lost_phase(F: Array, length: float) -> bool:
    modes = np.linalg.eigvals(F)
    radians = np.abs(modes.imag) * length / np.maximum(1.0, np.abs(modes.real) * length)
    if lost := bool(EPS * radians.max() > WARNED_ERROR):
        warn(
            f"F turns through {radians.max():.3g} radians in one interval, so rounding alone "
            f"changes the result by about {EPS * radians.max():.1g} of its size.",
            AccuracyWarning,
        )
    return lost


def indefinite(M: Array) -> Mask:
    """Which matrices fail `is_semidefinite`, found by Cholesky, which is quicker on long stacks."""
    return ~is_definite(to_batch(M, blas=False), SEMIDEFINITE * diagonal(M).T)


def nearest_semidefinite(M: Array, coupling: Array) -> Array:
    """M without its negative eigenvalues, which rounding or truncation has left.

    A variance that is zero by cancellation is all error, and is no unit to measure in. It borrows
    one from the states that feed it through `coupling`, so that its errors do not spread to them.
    """
    own = spread = deviations(M)
    for _ in range(M.shape[-1] - 1):
        spread = np.maximum(own, _BORROWED_UNIT * matvec(coupling, spread))
    values, vectors = np.linalg.eigh(rescale(M, spread))
    return gram(spread[..., None] * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :])
