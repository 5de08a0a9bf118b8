"""The real error, step by step, of a filter that is designed on one model and run on another."""

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import as_real, check_finite
from ltvkf._core.inputs.prior import read_prior_cov, read_prior_mean
from ltvkf._core.linalg.stacks import Array, Mask, congruence
from ltvkf._core.model.arguments import read_observed, read_steps
from ltvkf._core.model.record import read_inputs
from ltvkf.errors import InputError
from ltvkf.filtering import kalman_filter
from ltvkf.mismatch._joint import Joint, Steps, check_pair, check_size, read_gains
from ltvkf.mismatch._moments import ActualCovariance, moments
from ltvkf.mismatch._optimal import whitener
from ltvkf.model import Model


@np.errstate(all="ignore")
def actual_covariance(
    design: Model,
    truth: Model,
    P0: ArrayLike,
    *,
    steps: int | None = None,
    gain: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    x0: ArrayLike = 0.0,
    u: ArrayLike | None = None,
    true_x0: ArrayLike | None = None,
    true_P0: ArrayLike | None = None,
) -> ActualCovariance:
    """The error, step by step, of the filter for `design` when the data come from `truth`.

    This is the recursion (15) to (19) of Patel and Toda, which needs no data. Any term may
    differ between the models and vary in time, and either may be unstable.

    Parameters
    ----------
    design, truth : Model
        Models with the same numbers of states and of outputs.
    P0 : (n, n)
        The covariance from which the filter starts. If it is diffuse, give `true_P0` too.
    steps : int, optional
        The length T, where the models, `gain` and `observed` do not imply it.
    gain : (n, m) or (T, n, m), optional
        Filter gains K to use instead of the Kalman gains. Each estimate is then the prediction
        plus K times the innovation, and A moves it to the next step.
    observed : (T, m) or (T,), optional
        Which numbers are measured.
    x0 : (n,), optional
        The filter's first prediction. With a wrong A or C, a state far from zero causes bias.
    u : (T, p), optional
        The input. By default it is zero.
    true_x0, true_P0 : optional
        The real distribution of x[0], where it is not (x0, P0).

    Returns
    -------
    ActualCovariance

    Raises
    ------
    InputError
        If the arguments do not fit together.
    LimitError
        If the covariances would not fit in memory.
    NumericalError
        If the error overflows.

    Examples
    --------
    >>> design = Model(A=1, C=1, Q=1, R=1)
    >>> actual_covariance(design, design.replace(R=4), P0=1, steps=2)
    ActualCovariance(states=1, steps=2, last mse=1.8, claimed=0.6)
    """
    check_pair(design, truth)
    n, m = design.n_states, design.n_outputs
    mask = read_observed(design, observed)
    given = None if gain is None else read_gains(gain, n, m)
    T = _length(design, truth, steps, mask, given)
    inputs = _read_inputs(design, truth, u, T)
    mask = np.ones((T, m), bool) if mask is None else mask
    start, (start_cov, diffuse) = read_prior_mean(x0, n)[0], read_prior_cov(P0, n)
    if diffuse.any() and (true_P0 is None or given is not None):
        raise InputError(
            "P0 is diffuse, which needs the Kalman gains and a finite true_P0 for the real x[0]."
        )
    mean, cov = _read_true_prior(
        x0 if true_x0 is None else true_x0, P0 if true_P0 is None else true_P0, n
    )

    believed, real = (Steps.of(model, T, T - 1, inputs) for model in (design, truth))
    if given is None:
        K, claimed = _kalman_gains(believed, mask, P0)
        Kp = believed.A @ K[:-1] + _noise_gains(believed, K, mask)
    else:
        K = (given[:T] if given.ndim == 3 else given) * mask[:, None, :]
        Kp = believed.A @ K[:-1]
        right = Joint.of(believed, believed, K, Kp)
        claimed = congruence(right.H, right.run(start, start_cov[0])[1]) + right.R
    joint = Joint.of(believed, real, K, Kp)
    to_both = np.vstack([np.eye(n)[joint.states], -np.eye(n)])
    first = np.concatenate([mean[joint.states], start - mean])
    return moments(joint, *joint.run(first, congruence(to_both, cov)), claimed, K)


def _length(
    design: Model, truth: Model, steps: object, mask: Mask | None, gains: Array | None
) -> int:
    rows = len(gains) if gains is not None and gains.ndim == 3 else None
    lengths = [read_steps(model, steps, mask) for model in (design, truth)]
    T = max(
        (length for length in (*lengths, rows if lengths == [None, None] else None) if length),
        default=0,
    )
    if not T:
        raise InputError("steps is needed, because nothing else gives the length of the record.")
    for model in (design, truth):
        read_steps(model, T)
    if rows is not None and (rows < T or (steps is None and rows > T)):
        raise InputError(f"gain has {rows} rows over time, but the record has {T} steps.")
    check_size(T, design)
    return T


def _read_inputs(design: Model, truth: Model, u: object, steps: int) -> Array | None:
    if u is None:
        return None
    driven = [model for model in (design, truth) if model.n_inputs] or [design]
    read = [read_inputs(model, u, steps, None, last_needed=False) for model in driven]
    if driven and u is not None:
        check_finite("u", as_real("u", u))
    inputs: Array = np.asarray(read[0], dtype=np.float64)[0]
    return inputs


def _read_true_prior(x0: object, P0: object, n: int) -> tuple[Array, Array]:
    # The filter's own prior has passed by now, so a complaint here is about the true one.
    try:
        mean, (cov, diffuse) = read_prior_mean(x0, n), read_prior_cov(P0, n)
    except InputError as error:
        raise InputError(f"true_{error}") from None
    if diffuse.any():
        raise InputError("true_P0 has inf on its diagonal, but the real x[0] needs a finite one.")
    return mean[0], cov[0]


def _kalman_gains(design: Steps, mask: Mask, P0: ArrayLike) -> tuple[Array, Array]:
    """The gains and filtered covariances, which do not depend on the values measured."""
    moves = len(design.A) > 0
    model = Model(
        A=design.A if moves else 0,
        C=design.C,
        Q=design.W if moves else 0,
        R=design.R,
        S=design.X if design.X.any() else None,
    )
    result = kalman_filter(model, np.where(mask, 0.0, np.nan), 0.0, P0)
    return np.where(mask[:, None, :], result.gain, 0.0), result.filtered.cov


def _noise_gains(design: Steps, K: Array, mask: Mask) -> Array:
    """The gain G S Σ⁻¹ from the innovation to the process noise.

    It is found as G S R⁻¹ (I − C K), which holds also while Σ is diffuse.
    """
    if not design.X.any():
        return design.X
    seen = mask[:-1]
    T = whitener(design.R[:-1] * seen[:, :, None] * seen[:, None, :]) * seen[:, None, :]
    gains: Array = design.X @ T.mT @ T @ (np.eye(mask.shape[1]) - design.C[:-1] @ K[:-1])
    return gains
