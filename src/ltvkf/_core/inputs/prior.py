"""The distribution of x[0]."""

import math
from dataclasses import dataclass

import numpy as np

from ltvkf._core.inputs.arrays import as_real, check_finite, is_finite, read_array
from ltvkf._core.inputs.covariance import rounding_allowance
from ltvkf._core.inputs.shapes import expand, scaled_identity
from ltvkf._core.inputs.solver_rounding import as_covariances
from ltvkf._core.linalg.stacks import Array, Mask, symmetrize
from ltvkf.errors import InputError

# A scalar below this is finite and fits any type. It skips checks that short records would feel.
_PLAIN = 2**63
#: The word for a mean or covariance that the model is to give: see `model.stationary`.
STATIONARY = "stationary"


@dataclass(frozen=True)
class Prior:
    """A checked prior. Each array has a first axis of series, of length 1 where it is shared."""

    mean: Array
    #: The finite part: the rows and columns of diffuse states are zero.
    cov: Array
    diffuse: Mask


def read_prior(x0: object, P0: object, n: int, series: int | None = None) -> Prior:
    """Check (x0, P0) for n states. Each series may have its own, where there are `series`."""
    cov, diffuse = read_prior_cov(P0, n, series)
    return Prior(read_prior_mean(x0, n, series), cov, diffuse)


def read_prior_mean(x0: object, n: int, series: int | None = None) -> Array:
    """x0 with shape (1 or N, n)."""
    if x0 is None:
        raise InputError("x0 is None, but the mean of x[0] is needed. If it is unknown, give 0.")
    if isinstance(x0, (float, int)) and abs(x0) < _PLAIN:
        return np.full((1, n), float(x0)) if x0 else np.zeros((1, n))
    _refuse_words("x0", x0)
    mean = read_array("x0", x0)
    if mean.shape == (n,):
        return mean[None]
    if series and (mean.shape == (series, n) or (n == 1 and mean.shape == (series,))):
        return mean.reshape(series, n)
    if mean.ndim == 0 or mean.shape in ((n,), (n, 1), (1, n)):
        return np.full((1, n), mean.ravel())
    each = f", or ({series}, {n}) for each series" if series else ""
    raise InputError(f"x0 has shape {mean.shape}, but the model needs ({n},){each}.")


def read_prior_cov(P0: object, n: int, series: int | None = None) -> tuple[Array, Mask]:
    """The finite part of P0, with shape (1 or N, n, n), and which states are diffuse."""
    if P0 is None:
        raise InputError(
            "P0 is None, but the covariance of x[0] is needed. If nothing is known, give np.inf."
        )
    if isinstance(P0, (float, int)):
        if math.inf == P0:
            return np.zeros((1, n, n)), ~np.zeros((1, n), dtype=bool)
        if 0 <= P0 < _PLAIN:
            return scaled_identity(float(P0), n)[None], np.zeros((1, n), dtype=bool)
    _refuse_words("P0", P0)
    array = as_real("P0", P0)
    if series and n == 1 and array.shape == (series,):
        array = array.reshape(series, 1, 1)
    elif series and series == n > 1 and array.shape == (n,):
        raise InputError(
            f"P0 is a 1-D array of length {n}, and there are {n} series, so it could be one "
            "diagonal or one variance for each series. Give np.diag(P0) for the first, or "
            f"P0[:, None, None] * np.eye({n}) for the second."
        )
    elif not (series and array.shape == (series, n, n)):
        array = expand("P0", array, (n, n), over_time=False)
    cov = np.array(array, dtype=np.float64, order="C")
    diffuse = np.zeros(cov.shape[:-1], dtype=bool) if is_finite(cov) else _remove_diffuse(cov)
    cov = as_covariances("P0", cov, rounding_allowance(array.dtype))
    if cov.tobytes() != cov.mT.tobytes():
        cov = symmetrize(cov)
    return cov.reshape(-1, n, n), diffuse.reshape(-1, n)


def _refuse_words(name: str, value: object) -> None:
    if isinstance(value, str):
        if value == STATIONARY:
            raise InputError(f'{name} is "stationary", but here it must be given as numbers.')
        raise InputError(
            f'{name} is {value!r:.40}, but it must be numbers or "stationary". For a diffuse '
            "start, give P0=np.inf."
        )


def _remove_diffuse(cov: Array) -> Mask:
    """Zero the rows and columns of the states of infinite variance, and say which those are."""
    n = cov.shape[-1]
    variances = cov.reshape(*cov.shape[:-2], n * n)[..., :: n + 1]
    diffuse: Mask = variances == np.inf
    variances[diffuse] = 0.0
    try:
        check_finite("P0", cov)
    except InputError as error:
        raise InputError(
            f"{str(error)[:-1]}, except for inf on its diagonal. For a diffuse start give np.inf, "
            "or np.diag of the variances."
        ) from None
    # Beside an infinite variance, finite covariances make no difference in the limit.
    cov[diffuse] = cov.mT[diffuse] = 0.0
    return diffuse
