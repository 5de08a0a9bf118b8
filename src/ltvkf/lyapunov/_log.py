"""A filter's gains and covariances over a record, from wherever they come."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.inputs.arrays import as_real, check_finite
from ltvkf._core.inputs.prior import read_prior_cov
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.linalg.stacks import Array, Mask, congruence, diagonal, symmetrize
from ltvkf._core.model.arguments import read_observed, read_steps
from ltvkf._core.model.model import Model, without_signals
from ltvkf._core.model.views import FoldedTerms
from ltvkf._core.run.results import FilterResult, origin_of
from ltvkf._core.system.limits import check_memory
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError, NumericalError
from ltvkf.filtering import KalmanFilter

# The most arrays of T (n + m)² numbers that an analysis holds at a time.
_ARRAYS = 16


class Log(NamedTuple):
    """One row for each step. `cov` is the predicted covariance."""

    gain: Array
    cov: Array | None
    observed: Mask
    #: The spacing of the floats that these were given in.
    precision: float = EPS


def result_log(model: Model, result: object) -> Log:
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


def optimal_log(model: Model, P0: Any, steps: object, observed: object) -> Log:
    """The Kalman filter's log. Gains do not depend on data, so it is run on zeros."""
    mask = _read_length(model, steps, observed)
    # Unlike kalman_filter, a stream may stop before the model's stacks do.
    result = KalmanFilter(without_signals(model), 0.0, P0).run(np.where(mask, 0.0, np.nan))
    return Log(result.gain, result.predicted.cov, mask)


def read_log(model: Model, gain: object, cov: object, steps: object, observed: object) -> Log:
    """The user's gains, and covariances if there are any."""
    n, m = model.n_states, model.n_outputs
    given = {"gain": _read_stack("gain", gain, (n, m))}
    if cov is not None:
        given["cov"] = _read_stack("cov", cov, (n, n))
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


def _read_stack(name: str, value: object, shape: tuple[int, int]) -> NDArray[Any]:
    array = expand(name, as_real(name, value), shape)
    if array.ndim > 3:
        raise InputError(f"{name} has shape {array.shape}, but it must be that of one series.")
    return array


def _read_length(model: Model, steps: object, observed: object) -> Mask:
    """The mask of what was measured, which also gives the length of the record."""
    mask = read_observed(model, observed)
    count = read_steps(model, steps, mask)
    if count is None:
        raise InputError("steps is needed, because nothing that was given has a length.")
    if count < 2:
        raise InputError(f"Error dynamics need at least 2 steps, but the record has {count}.")
    size = model.n_states + model.n_outputs
    check_memory(_ARRAYS * count * size**2, "Take a shorter record, or attach a Monitor.")
    return np.ones((count, model.n_outputs), dtype=bool) if mask is None else mask


def own_covariance(
    P0: object, loop: Array, driving: Array, stretch: FoldedTerms, R: Array
) -> Array:
    """The true covariance of the error (15), which goes to loop · error − driving · v + G w."""
    prior, diffuse = read_prior_cov(P0, loop.shape[-1])
    if diffuse.any():
        raise InputError("P0 has an infinite variance, which a gain of your own cannot remove.")
    noise = stretch.W + congruence(driving, R)
    if stretch.correlated:
        noise -= 2 * symmetrize(driving @ stretch.X.mT)
    cov = np.empty((len(loop) + 1, *loop.shape[1:]))
    cov[0] = prior[0]
    for k, F in enumerate(loop):
        cov[k + 1] = congruence(F, cov[k]) + noise[k]
    if not (finite := np.isfinite(cov).all(axis=(1, 2))).all():
        raise NumericalError(
            f"The error covariance of this gain overflows float64 at step {finite.argmin()}. "
            "Leave P0 out, and measure the growth with exponents."
        )
    return cov
