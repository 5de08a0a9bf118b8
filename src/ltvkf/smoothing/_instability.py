"""How fast the classical fixed-lag recursion fails: Kelly and Anderson's (22) to (24)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.linalg.stacks import Array, Mask, congruence, gram
from ltvkf._core.model.arguments import check_model, read_observed, read_steps
from ltvkf._core.model.model import Model, without_signals
from ltvkf._core.model.views import FoldedTerms, take_folded
from ltvkf._core.scan.scans import prefix_scan, product, take
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError, NumericalError
from ltvkf.smoothing._classical import homogeneous
from ltvkf.smoothing._without_data import job_without_data

# An eigenvalue below this share of its matrix keeps under four digits.
_RESOLVED = 1e-12
_LOG_LARGEST = 690.0
# Even with no growth, the smallest rounding that is allowed adds up within this many doublings.
_MOST_DOUBLINGS = 700


@dataclass(frozen=True, eq=False, repr=False)
class ClassicalInstability:
    """The homogeneous part z[k+1] = M z[k] of the classical fixed-lag recursion, (23).

    Unless the model is constant and in its steady state, the matrices are stacks with one row for
    each transition of the period or the record. Π is the filtered covariance.

    Attributes
    ----------
    matrix : (n, n)
        M = A + G Q Gᵀ A⁻ᵀ Π⁻¹, the inverse of the Rauch–Tung–Striebel gain.
    growth_rate : float
        The factor by which errors grow per step. In the steady state it is the spectral radius
        of M, or the root of that of one period's product. Over a record it is the largest
        average growth of √V from the first step to the last.
    eigenvalues : (n,) or None
        In the steady state, those of M or of one period's product, the largest first. They are
        the reciprocals of the filter's. None over a record, or if they are too large or too far
        apart for float64, as after a long period.
    V_matrix, V_increase_matrix : (n, n)
        V = zᵀ V_matrix z, (22), and V[k+1] − V[k] = z[k]ᵀ V_increase_matrix z[k], (24).
    lifetime : int or None
        After how many steps the rounding errors in the mean are expected to reach one standard
        deviation of the filter. None if the record ends first.
    """

    matrix: Array
    growth_rate: float
    eigenvalues: NDArray[np.complex128] | None
    V_matrix: Array
    V_increase_matrix: Array
    lifetime: int | None

    def __repr__(self) -> str:
        return f"ClassicalInstability(growth_rate={self.growth_rate:.6g}, lifetime={self.lifetime})"


def classical_instability(
    model: Model,
    P0: ArrayLike | None = None,
    *,
    steps: int | None = None,
    observed: ArrayLike | None = None,
    rounding: float = EPS,
) -> ClassicalInstability:
    """How errors grow in `unstable_fixed_lag_smooth`. The lag makes no difference.

    With S, the matrices A and G Q Gᵀ stand for what is left of them once the measurement noise
    has been taken out of the process noise.

    Parameters
    ----------
    model : Model
        The model of one series. Its inputs and offsets play no part.
    P0 : (n, n), optional
        As in `kalman_filter`. By default the steady state of a constant or periodic model.
    steps, observed : optional
        The length of a record, and which of its numbers are measured, with shape (T, m).
    rounding : float
        The error that each step adds, in standard deviations of the filter. The default suits
        float64 and states of the size of their errors: multiply it by |mean| / std for larger.

    Raises
    ------
    NoSolutionError
        If A or Π is singular, a state is diffuse, or a steady state is needed and there is none.
    InputError
        If P0 or `steps` is needed, or the record has no transition.

    Examples
    --------
    >>> classical_instability(Model(A=1, C=1, Q=1, R=2))
    ClassicalInstability(growth_rate=2, lifetime=53)
    """
    rounding = read_number("rounding", rounding, 1e-100, 1.0)
    mask = read_observed(check_model(model), observed)
    length, model = read_steps(model, steps, mask), without_signals(model)
    steady = P0 is None and length is None
    length = (model.period or 1) + 1 if steady else length
    if length is None or length < 2:
        raise InputError(f"steps must be at least 2, to have a transition, but is {length}.")
    job = job_without_data(model, P0, length, mask, "auto", "auto")
    stretch = take_folded(model, 0, length, length - 1, mask)
    history, _, B, matrix, factor = homogeneous(job)
    M, factor, seen = matrix[:, 0], factor[:, 0], ~np.isnan(history.innovations[0])
    whitener = _inverse(factor)
    with np.errstate(all="ignore"):
        # In these coordinates V is the squared length, whatever the units.
        white = whitener[1:] @ M @ factor[:-1]
        scale, total = _whole_product(white)
        eigenvalues, largest = None, np.linalg.norm(total, 2)
        if steady:
            eigenvalues = np.array(sorted(np.linalg.eigvals(total), key=abs)[::-1], dtype=complex)
            resolved = abs(eigenvalues[-1]) > _RESOLVED * largest and scale < _LOG_LARGEST
            largest = abs(eigenvalues[0])
            eigenvalues = eigenvalues * np.exp(scale) if resolved else None
        rate = float(np.exp((scale + np.log(largest)) / len(M)))
        lifetime = _lifetime(white, rounding, steady)
        increase = _increase(stretch, seen, B[:-1, 0], M)
    which = 0 if steady and model.period == 1 else np.s_[:]
    V = gram(whitener[:-1].mT)
    return ClassicalInstability(M[which], rate, eigenvalues, V[which], increase[which], lifetime)


def _inverse(M: Array) -> Array:
    return np.asarray(np.linalg.inv(M), dtype=np.float64)


def _increase(stretch: FoldedTerms, seen: Mask, B: Array, M: Array) -> Array:
    """(24), in which Π⁻¹ A⁻¹ is B⁻ᵀ. A definite Π implies that no measurement of x is exact."""
    R = stretch.R * (seen[:, :, None] & seen[:, None, :])
    std = np.sqrt(np.diagonal(R, axis1=-2, axis2=-1))
    inverse = np.divide(1.0, std, out=np.zeros_like(std), where=std > 0)
    units = inverse[:, :, None] * inverse[:, None, :]
    precision = np.linalg.pinv(R * units, hermitian=True) * units
    W = stretch.W - congruence(stretch.X, precision[:-1]) if stretch.correlated else stretch.W
    information = congruence(stretch.C.mT, precision)[1:]
    return congruence(_inverse(B).mT, W) + congruence(M.mT, information)


class _Scaled(NamedTuple):
    """exp(log_scale) × matrix, for products that would overflow."""

    log_scale: Array
    matrix: Array


def _whole_product(matrices: Array) -> tuple[float, Array]:
    def combine(early: _Scaled, late: _Scaled) -> _Scaled:
        matrix = late.matrix @ early.matrix
        size = np.abs(matrix).max(axis=(-2, -1), keepdims=True)
        return _Scaled(early.log_scale + late.log_scale + np.log(size), matrix / size)

    log_scale, matrix = product(_Scaled(np.zeros((len(matrices), 1, 1)), matrices), combine)
    return log_scale.item(), matrix[0]


class _Spread(NamedTuple):
    """Across a stretch, the covariance E of the rounding errors becomes F E Fᵀ + added."""

    F: Array
    added: Array


def _then(early: _Spread, late: _Spread) -> _Spread:
    return _Spread(late.F @ early.F, congruence(late.F, early.added) + late.added)


def _lifetime(white: Array, rounding: float, repeating: bool) -> int | None:
    """The first step at which independent errors, one for each step, add up to V = 1."""

    def sound(spread: _Spread) -> Mask:
        size: Array = np.trace(spread.added, axis1=-2, axis2=-1)
        return size < 1

    identity = np.broadcast_to(np.eye(white.shape[-1]), white.shape)
    partial, done = prefix_scan(_Spread(white, rounding**2 * identity), _then), 0
    if repeating:
        # Whole periods are counted in binary, because slow growth can take billions of them.
        powers = [take(partial, np.s_[-1:])]
        while sound(powers[-1]).all():
            if len(powers) > _MOST_DOUBLINGS:
                raise NumericalError("The growth of (23) is too slow to tell from rounding.")
            powers.append(_then(powers[-1], powers[-1]))
        survived = _Spread(identity[:1], 0 * identity[:1])
        for bit in reversed(range(len(powers))):
            if sound(longer := _then(survived, powers[bit])).all():
                survived, done = longer, done + (len(white) << bit)
        partial = _then(survived, partial)
    lasting = sound(partial)
    if lasting.all():
        return done + len(white) if repeating else None
    return done + int(lasting.argmin()) + 1
