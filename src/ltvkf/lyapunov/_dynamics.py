"""The error dynamics of a filter: ours, one with a fixed gain, or the log of another."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import check_finite
from ltvkf._core.inputs.prior import read_prior_cov
from ltvkf._core.inputs.shapes import read_matrix_or_stack
from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, Mask, congruence, diagonal, frozen, matvec, symmetrize
from ltvkf._core.model.arguments import check_one_series, read_observed, read_steps, require_steps
from ltvkf._core.model.model import Model, without_signals
from ltvkf._core.model.stationary import numeric_cov
from ltvkf._core.model.views import FoldedTerms, first_rows, given_over, take_folded
from ltvkf._core.run.results import FilterResult, origin_of
from ltvkf._core.scan.scans import take
from ltvkf._core.system.limits import check_memory
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError, NumericalError
from ltvkf.filtering import KalmanFilter
from ltvkf.lyapunov._loop import chain, correction, revealed_noise, transition
from ltvkf.stability import GramianCheck, observability

# The most arrays of T (n + m)² numbers that an analysis holds at a time.
_ANALYSIS_ARRAYS = 16


class Log(NamedTuple):
    """A filter's gains and predicted covariances, with one row for each step."""

    gain: Array
    cov: Array | None
    observed: Mask
    #: The machine epsilon of the type that these were given in.
    precision: float = EPS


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
    # What the analyses need besides, as plain data, so that a pickle names no private class.
    _A: Array
    #: With zero rows for the numbers that were not measured.
    _C: Array
    _R: Array
    #: The size of the terms of each entry of `predictor`, which is the scale of its rounding.
    _loop_size: Array
    #: The standard deviations that the process noise would have if nothing in G Q Gᵀ cancelled.
    _noise_size: Array
    #: As in `Log`.
    _precision: float

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parts" in state:
            *arrays, log = state.pop("_parts")
            state |= zip(("_A", "_C", "_R", "_loop_size", "_noise_size"), arrays, strict=True)
            state["_precision"] = log.precision
        vars(self).update(state)

    def __repr__(self) -> str:
        steps, n, m = self.gain.shape
        return f"ErrorDynamics(steps={steps}, states={n}, outputs={m})"


class Parts(tuple[Any, ...]):
    """How pickles of the first release hold the private fields of `ErrorDynamics`."""

    def __new__(cls, *fields: Any) -> Parts:
        return super().__new__(cls, fields)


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
    model = check_one_series(model)
    if result is not None:
        if any(each is not None for each in (gain, cov, P0, steps, observed)):
            raise InputError("A result describes the filter, so give no other argument with it.")
        log = _result_log(model, result)
    elif cov is not None and (gain is None or P0 is not None):
        raise InputError("cov goes with gain, and in place of P0.")
    elif gain is not None:
        log = _read_log(model, gain, cov, steps, observed)
    elif P0 is not None:
        log = _optimal_log(model, P0, steps, observed)
    else:
        raise InputError("Give a filter's result, or P0 for the Kalman filter, or a gain.")
    with np.errstate(all="ignore"):
        return _assemble(model, log, None if gain is None else numeric_cov(model, P0))


def closed_loop_observability(dynamics: ErrorDynamics, window: int | None = None) -> GramianCheck:
    """The Gramians (34) of every window, with Φ̄ the product of the predictor's loop::

        sum of Φ̄(i, j)ᵀ C[i]ᵀ C[i] Φ̄(i, j)   over i = j, …, j + window − 1

    By Lemma 5, whatever the gain, they are positive definite exactly where the plant's are.

    Parameters
    ----------
    dynamics : ErrorDynamics
    window : int, optional
        By default, the shortest with which the plant is observable.

    Returns
    -------
    GramianCheck
        As from `observability`. Its `lower` and `upper` are the paper's ᾱ₁ and ᾱ₂.

    Examples
    --------
    >>> dynamics = error_dynamics(Model(A=2, C=1, Q=1, R=1), gain=0.75, steps=3)
    >>> closed_loop_observability(dynamics, 3).gramians
    array([[[1.3125]]])
    """
    _, n, m = check_dynamics(dynamics).gain.shape
    plant = Model(dynamics._A, dynamics._C, np.eye(n), np.eye(m))
    opened = observability(plant, window)
    closed = observability(plant.replace(A=dynamics.predictor), opened.window)
    closed = replace(closed, kind="closed-loop observability")
    if opened.holds:
        return closed
    # Rounding in A (I − K C) can seem to show a direction that the plant hides.
    return replace(
        closed,
        holds=False,
        lower=0.0,
        worst_step=opened.worst_step,
        weakest_direction=opened.weakest_direction,
        failing_steps=np.union1d(opened.failing_steps, closed.failing_steps),
    )


def _assemble(model: Model, log: Log, P0: object) -> ErrorDynamics:
    steps = len(log.gain)
    terms = take_folded(model, 0, steps, steps - 1, log.observed)
    A, R = first_rows(terms.A, steps - 1), first_rows(terms.R, steps)
    C = terms.C * log.observed[:, :, None]
    revealed = revealed_noise(terms.GS, R[:-1], log.observed[:-1]) if terms.correlated else None
    move, kept = transition(A, revealed, C[:-1]), correction(log.gain, C)
    loop = chain(take(kept, np.s_[:-1]), move)
    if not (finite := np.isfinite(loop.size).all(axis=(1, 2))).all():
        raise NumericalError(f"The closed loop overflows float64 at step {finite.argmin()}.")
    if P0 is not None:
        driving = move.value @ log.gain[:-1] + (0.0 if revealed is None else revealed)
        log = log._replace(cov=_own_covariance(P0, loop.value, driving, terms, R[:-1]))
    return ErrorDynamics(
        predictor=frozen(loop.value),
        filter=frozen(kept.value[1:] @ move.value),
        gain=frozen(log.gain),
        cov=None if log.cov is None else frozen(log.cov),
        observed=frozen(log.observed),
        _A=A,
        _C=C,
        _R=R,
        _loop_size=loop.size,
        _noise_size=_noise_size(model, steps),
        _precision=log.precision,
    )


def _noise_size(model: Model, steps: int) -> Array:
    terms = given_over(model, 0, steps, steps - 1)
    std = deviations(terms["Q"][0])
    return matvec(np.abs(terms["G"][0]), std) if "G" in terms else std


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


def _result_log(model: Model, result: object) -> Log:
    """The log of one of our own results."""
    if not isinstance(result, FilterResult):
        raise InputError(
            f"result must be a filter's result, but is a {type(result).__name__}. For gains of "
            "your own, use gain=."
        )
    if result.gain.shape[1:] != (model.n_states, model.n_outputs):
        raise InputError(
            f"result has gains of shape {result.gain.shape}, but one series of this model has "
            f"(T, {model.n_states}, {model.n_outputs}). For series i of many, give "
            "gain=result.gain[i], cov=result.predicted.cov[i] and observed=result.observed[i]."
        )
    steps, origin = len(result.gain), origin_of(result)
    if (first := origin.step + origin.y.shape[1] - steps) and model.period != 1:
        raise InputError(
            f"result starts at step {first} of a model that varies in time. Give a model that "
            "starts there, with the result's gain=, cov= and observed=."
        )
    _read_length(model, steps, None)
    return Log(result.gain.copy(), result.predicted.cov.copy(), result.observed)


def _optimal_log(model: Model, P0: Any, steps: object, observed: object) -> Log:
    """The Kalman filter's log. Gains do not depend on data, so it is run on zeros."""
    mask = _read_length(model, steps, observed)
    # Unlike kalman_filter, a stream may stop before the model's stacks do.
    result = KalmanFilter(without_signals(model), 0.0, P0).run(np.where(mask, 0.0, np.nan))
    return Log(result.gain, result.predicted.cov, mask)


def _read_log(model: Model, gain: object, cov: object, steps: object, observed: object) -> Log:
    """The user's gains, and covariances if there are any."""
    n, m = model.n_states, model.n_outputs
    given = {"gain": read_matrix_or_stack("gain", gain, (n, m))}
    if cov is not None:
        given["cov"] = read_matrix_or_stack("cov", cov, (n, n))
    lengths = {name: len(array) for name, array in given.items() if array.ndim == 3}
    if steps is None and lengths:
        steps = next(iter(lengths.values()))
    mask = _read_length(model, steps, observed)
    for name, length in lengths.items():
        if length != len(mask):
            raise InputError(f"{name} has {length} rows over time, but the record has {len(mask)}.")
    gains = np.where(mask[:, None, :], given["gain"], 0.0).astype(np.float64)
    check_finite("gain", gains)
    covs = None
    if cov is not None:
        covs = np.broadcast_to(given["cov"], (len(mask), n, n)).astype(np.float64, order="C")
        diffuse = diagonal(covs) == np.inf
        check_finite("cov", np.where(diffuse[:, :, None] & diffuse[:, None, :], 0.0, covs))
    spacings = [float(np.finfo(M.dtype).eps) for M in given.values() if M.dtype.kind == "f"]
    return Log(gains, covs, mask, max([EPS, *spacings]))


def _read_length(model: Model, steps: object, observed: object) -> Mask:
    """The mask of what was measured, which also gives the length of the record."""
    mask = read_observed(model, observed)
    count = require_steps(read_steps(model, steps, mask))
    if count < 2:
        raise InputError(f"Error dynamics need at least 2 steps, but the record has {count}.")
    size = model.n_states + model.n_outputs
    check_memory(_ANALYSIS_ARRAYS * count * size**2, "Take a shorter record, or attach a Monitor.")
    return np.ones((count, model.n_outputs), dtype=bool) if mask is None else mask


def _own_covariance(P0: object, loop: Array, driving: Array, terms: FoldedTerms, R: Array) -> Array:
    """The true covariance of the error (15), which goes to loop · error − driving · v + G w."""
    prior, diffuse = read_prior_cov(P0, loop.shape[-1])
    if diffuse.any():
        raise InputError("P0 has an infinite variance, which a gain of your own cannot remove.")
    noise = terms.W + congruence(driving, R)
    if terms.correlated:
        noise -= 2 * symmetrize(driving @ terms.GS.mT)
    cov = np.empty((len(loop) + 1, *loop.shape[1:]))
    cov[0] = prior[0]
    # Not a scan: products of the loop can overflow along a mode that no noise reaches.
    for k, F in enumerate(loop):
        cov[k + 1] = congruence(F, cov[k]) + noise[k]
    if not (finite := np.isfinite(cov).all(axis=(1, 2))).all():
        raise NumericalError(
            f"The error covariance of this gain overflows float64 at step {finite.argmin()}. "
            "Leave P0 out, and measure the growth with exponents."
        )
    return cov
