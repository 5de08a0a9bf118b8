"""Lyapunov exponents, by re-orthogonalising a frame at every step."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.run.estimates import short
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError
from ltvkf.lyapunov._dynamics import ErrorDynamics, check_dynamics

# A direction that is left with this share of its terms, for each state, has been wiped out.
_WIPED_OUT = 16 * EPS


@dataclass(frozen=True, eq=False)
class Exponents:
    """How fast errors shrank or grew over a record. It is a measurement, and no bound.

    Attributes
    ----------
    values : (n,)
        The mean logarithm of the growth per step, largest first. −inf stands for a direction
        that some step wipes out, up to rounding.
    steps : int
        The number of transitions that were averaged.
    """

    values: Array
    steps: int

    @property
    def rate(self) -> float:
        """The factor per step on the slowest error."""
        return math.exp(self.values[0])

    @property
    def half_life(self) -> float:
        """The steps in which that error halves; inf if it does not shrink."""
        return float(math.log(0.5) / self.values[0]) if self.values[0] < 0 else math.inf

    def __repr__(self) -> str:
        shown = f"values={short(self.values)}" if len(self.values) <= 6 else f"n={len(self.values)}"
        return f"Exponents({shown}, rate={self.rate:.6g}, steps={self.steps})"


def exponents(dynamics: ErrorDynamics, *, skip: int | None = None) -> Exponents:
    """Measure the Lyapunov exponents of the predictor's loop, which are also the filter's.

    The product of the loop's matrices is never formed, so nothing underflows however long the
    record. For a constant loop they tend to the logarithms of its eigenvalues' moduli, with an
    error of the order of 1/T at worst.

    Parameters
    ----------
    dynamics : ErrorDynamics
    skip : int, optional
        The transitions to leave out of the average, while the filter and the frame settle. By
        default, the first tenth.

    Examples
    --------
    >>> from ltvkf import Model
    >>> from ltvkf.lyapunov import error_dynamics
    >>> round(exponents(error_dynamics(Model(A=2, C=1, Q=1, R=1), gain=0.95, steps=999)).rate, 9)
    0.1
    """
    moves, n, _ = check_dynamics(dynamics).predictor.shape
    skip = moves // 10 if skip is None else read_count("skip", skip, minimum=0)
    if skip >= moves:
        raise InputError(f"skip is {skip}, but the record has only {moves} transitions.")
    unit = _units(dynamics)
    loop, sizes = (M * unit / unit[:, None] for M in (dynamics.predictor, dynamics._parts.size))
    # A frame along the axes could lie in a null space or an invariant subspace. This one won't.
    rng = np.random.default_rng(0)
    frame, totals = np.linalg.qr(rng.normal(size=(n, n)))[0], np.zeros(n)
    factorize, expand = scipy.linalg.lapack.dgeqrf, scipy.linalg.lapack.dorgqr
    for k in range(moves):
        packed, reflections, *_ = factorize(loop[k] @ frame)
        growth = np.abs(packed.diagonal())
        alive = growth > n * _WIPED_OUT * (sizes[k] @ np.abs(frame)).max(axis=0)
        frame = expand(packed, reflections)[0]
        rank = len(alive) if alive.all() else int(alive.argmin())
        if k >= skip:
            totals[:rank] += np.log(growth[:rank])
            totals[rank:] = -np.inf
        elif rank < n:
            frame = np.linalg.qr(np.c_[frame[:, :rank], rng.normal(size=(n, n - rank))])[0]
    return Exponents(np.sort(totals)[::-1] / (moves - skip), moves - skip)


def _units(dynamics: ErrorDynamics) -> Array:
    """A size for each state, in which the frame's rounding harms none more than another."""
    if dynamics.cov is not None:
        variances = diagonal(dynamics.cov)
        usable = (variances > 0) & (variances < np.inf)
        if usable.any(axis=0).all():
            spreads: Array = np.sqrt(np.nanmedian(np.where(usable, variances, np.nan), axis=0))
            return spreads
    # Without a covariance: the units in which the couplings are nearest to 1, in logarithm.
    coupling = dynamics._parts.size.max(axis=0)
    to, source = np.nonzero(coupling)
    identity = np.eye(len(coupling))
    logs = np.linalg.lstsq(identity[to] - identity[source], np.log(coupling[to, source]))[0]
    units: Array = np.exp(logs)
    return units
