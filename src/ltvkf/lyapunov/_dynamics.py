"""The error dynamics of a filter: ours, one with a fixed gain, or the log of another."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.linalg.stacks import Array, Mask, diagonal, frozen, matvec
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import Model
from ltvkf._core.model.views import given_over, take_folded
from ltvkf._core.run.results import FilterResult
from ltvkf._core.scan.scans import take
from ltvkf.errors import InputError, NumericalError
from ltvkf.lyapunov._log import Log, optimal_log, own_covariance, read_log, result_log
from ltvkf.lyapunov._loop import chain, correction, revealed_noise, transition


class Parts(NamedTuple):
    """What the analyses need besides, with one row for each step or each transition."""

    A: Array
    #: With zero rows for the numbers that were not measured.
    C: Array
    R: Array
    #: The size of the terms of each entry of `predictor`.
    size: Array
    #: The standard deviations that the process noise would have if nothing in G Q Gᵀ cancelled.
    noise_size: Array
    log: Log


@dataclass(frozen=True, eq=False)
class ErrorDynamics:
    """How a filter's mean error z moves, apart from noise.

    Attributes
    ----------
    predictor : (T − 1, n, n)
        A[k] (I − K[k] C[k]), which takes the predicted error from step k to k + 1: (18).
    filter : (T − 1, n, n)
        (I − K[k+1] C[k+1]) A[k], which does so for the filtered error: (20).
    gain : (T, n, m)
        The filter gain K, with zero columns for the numbers that were not measured.
    cov : (T, n, n) or None
        The predicted covariance P, which defines V = zᵀ P⁻¹ z.
    observed : (T, m) of bool
    """

    predictor: Array
    filter: Array
    gain: Array
    cov: Array | None
    observed: Mask
    _parts: Parts = field(repr=False)

    def __repr__(self) -> str:
        steps, n, m = self.gain.shape
        return f"ErrorDynamics(steps={steps}, states={n}, outputs={m})"


def error_dynamics(
    model: Model,
    result: FilterResult | None = None,
    *,
    gain: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    steps: int | None = None,
    observed: ArrayLike | None = None,
) -> ErrorDynamics:
    """The error dynamics (18) and (20) of a filter on this model.

    Give a `result`; or `P0` alone, for the Kalman filter from that prior; or a `gain`, with the
    `cov` that goes with it, or with `P0` to have its true error covariance computed. With S, the
    place of A is taken by A − G S R⁻¹ C.

    Parameters
    ----------
    model : Model
    result : FilterResult, optional
        Of one series, from step 0.
    gain : (n, m) or (T, n, m), optional
        The filter gain, not the predictor gain A K. Columns of missing outputs are ignored.
    cov : (n, n) or (T, n, n), optional
        The predicted covariance. It is not checked here, because `decrease` reports on it.
    P0 : (n, n), optional
        The covariance of x[0].
    steps : int, optional
        The length of the record, where nothing else implies it.
    observed : (T, m) or (T,) of bool, optional
        Which numbers were measured.

    Raises
    ------
    InputError
        If the arguments do not describe one filter over at least two steps.
    NumericalError
        If the loop, or a gain's error covariance, overflows.

    Examples
    --------
    >>> error_dynamics(Model(A=2, C=1, Q=1, R=1), gain=0.75, steps=3).predictor.ravel()
    array([0.5, 0.5])
    """
    model = check_model(model)
    if model.n_series:
        raise InputError(f"The model holds {model.n_series} series. Give the model of one.")
    if result is not None:
        if any(each is not None for each in (gain, cov, P0, steps, observed)):
            raise InputError("A result describes the filter, so give no other argument with it.")
        log = result_log(model, result)
    elif cov is not None and (gain is None or P0 is not None):
        raise InputError("cov goes with gain, and in place of P0.")
    elif gain is not None:
        log = read_log(model, gain, cov, steps, observed)
    elif P0 is not None:
        log = optimal_log(model, P0, steps, observed)
    else:
        raise InputError("Give a filter's result, or P0 for the Kalman filter, or a gain.")
    with np.errstate(all="ignore"):
        return _assemble(model, log, None if gain is None else P0)


def _assemble(model: Model, log: Log, P0: object) -> ErrorDynamics:
    steps = len(log.gain)
    stretch = take_folded(model, 0, steps, steps - 1, log.observed)
    A = np.broadcast_to(stretch.A, (steps - 1, *stretch.A.shape[1:]))
    R = np.broadcast_to(stretch.R, (steps, *stretch.R.shape[1:]))
    C, X = stretch.C * log.observed[:, :, None], stretch.X
    revealed = revealed_noise(X, R[:-1], log.observed[:-1]) if stretch.correlated else None
    move, kept = transition(A, revealed, C[:-1]), correction(log.gain, C)
    loop = chain(take(kept, np.s_[:-1]), move)
    if not (finite := np.isfinite(loop.size).all(axis=(1, 2))).all():
        raise NumericalError(f"The closed loop overflows float64 at step {finite.argmin()}.")
    if P0 is not None:
        driving = move.value @ log.gain[:-1] + (0.0 if revealed is None else revealed)
        log = log._replace(cov=own_covariance(P0, loop.value, driving, stretch, R[:-1]))
    return ErrorDynamics(
        predictor=frozen(loop.value),
        filter=frozen(kept.value[1:] @ move.value),
        gain=frozen(log.gain),
        cov=None if log.cov is None else frozen(log.cov),
        observed=frozen(log.observed),
        _parts=Parts(A, C, R, loop.size, _noise_size(model, steps), log),
    )


def _noise_size(model: Model, steps: int) -> Array:
    terms = given_over(model, 0, steps, steps - 1)
    spread = np.sqrt(np.abs(diagonal(terms["Q"][0])))
    return matvec(np.abs(terms["G"][0]), spread) if "G" in terms else spread


def check_dynamics(dynamics: object) -> ErrorDynamics:
    """Refuse anything but what `error_dynamics` returns."""
    if not isinstance(dynamics, ErrorDynamics):
        raise InputError(
            f"dynamics must be what error_dynamics returns, but is a {type(dynamics).__name__}."
        )
    return dynamics


def cov_of(dynamics: ErrorDynamics) -> Array:
    """The covariance, for the calls that cannot do without."""
    if dynamics.cov is None:
        raise InputError("V needs a covariance. Give cov or P0 along with the gain.")
    return dynamics.cov
