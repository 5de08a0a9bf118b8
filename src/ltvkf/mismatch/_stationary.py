"""The error on which a filter settles when it is run on a plant other than its design."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.linalg.stacks import Array, congruence
from ltvkf.errors import InputError, NoSolutionError, NumericalError
from ltvkf.mismatch._design import check_stable_filter
from ltvkf.mismatch._joint import Joint, Steps, check_pair, check_size, read_gains
from ltvkf.mismatch._lyapunov import Lyapunov, natural_scale, spectral_radius
from ltvkf.mismatch._moments import ActualCovariance, moments
from ltvkf.model import Model
from ltvkf.riccati import steady_state

# Beyond this, a pole is within about 1e-13 of the circle, and rounding decides the answer.
_MOST_DOUBLINGS = 48


@np.errstate(all="ignore")
def stationary_covariance(
    design: Model, truth: Model, *, gain: ArrayLike | None = None
) -> ActualCovariance:
    """The error on which the filter for `design` settles when the data come from `truth`.

    This is the fixed point of (15) to (19) of Patel and Toda. The plant may be unstable in the
    states that do not reach an error of A or C, and so in all where only the noise is wrong.

    Parameters
    ----------
    design, truth : Model
        Constant or periodic, with the same numbers of states and of outputs. Offsets are counted,
        and the input is taken to be zero.
    gain : (n, m) or (period, n, m), optional
        The filter gain K. By default, the design's stationary Kalman gain.

    Returns
    -------
    ActualCovariance
        Without an axis of time if all is constant, and else with a row for each step of a period.

    Raises
    ------
    InputError
        If the arguments do not fit together, or a model neither is constant nor repeats.
    NoSolutionError
        If the filter is unstable, or its error depends on an unstable state.
    NumericalError
        If either is stable by no more than rounding.

    Examples
    --------
    >>> design = Model(A=2, C=1, Q=0, R=1)
    >>> stationary_covariance(design, design.replace(R=2))
    ActualCovariance(states=1, mse=1.5, claimed=0.75)
    """
    check_pair(design, truth)
    n, m = design.n_states, design.n_outputs
    periods = [_period("design", design), _period("truth", truth)]
    if gain is None:
        steady = steady_state(design)
        K, Kp = (np.reshape(M, (-1, n, m)) for M in (steady.filter_gain, steady.predictor_gain))
    else:
        K = read_gains(gain, n, m).reshape(-1, n, m)
    period = math.lcm(*periods, len(K))
    check_size(period, design)
    believed, real = (Steps.of(model, period, period, None) for model in (design, truth))
    K = np.resize(K, (period, n, m))
    Kp = np.resize(Kp, (period, n, m)) if gain is None else believed.A @ K

    right, joint = Joint.of(believed, believed, K, Kp), Joint.of(believed, real, K, Kp)
    claimed = congruence(right.H, right.run(*_fixed_point(right))[1]) + right.R
    return moments(joint, *joint.run(*_fixed_point(joint)), claimed, K, single=period == 1)


def _period(name: str, model: Model) -> int:
    if model.period is None:
        raise InputError(
            f"{name} must be constant or periodic, but it varies in time without repeating. "
            "mismatch.actual_covariance takes such models."
        )
    return model.period


def _fixed_point(joint: Joint) -> tuple[Array, Array]:
    """The mean and covariance of z that one period maps to themselves."""
    F, W, push = joint.F[0], joint.W[0], joint.push[0]
    for k in range(1, len(joint.F)):
        step = joint.F[k]
        F, W, push = step @ F, congruence(step, W) + joint.W[k], step @ push + joint.push[k]
    r = len(joint.states)
    check_stable_filter(F[r:, r:])
    if (radius := spectral_radius(F[:r, :r])) >= 1:
        raise NoSolutionError(
            f"The true plant is not stable (spectral radius {radius:.6g}), and the errors in A or "
            "C pass its growth to the filter's error, which has no stationary covariance. "
            "mismatch.actual_covariance follows it step by step."
        )
    solver = Lyapunov.of(F[None], natural_scale(F, W))
    if not solver.stable.all() or len(solver.powers) > _MOST_DOUBLINGS:
        raise NumericalError("The plant or the filter is too close to unstable for float64.")
    Z = solver.refined(F[None], W[None])[0]
    # The mean is Σ Fᵏ push, and the solver's powers sum that series too.
    for power in solver.powers:
        push = push + power[0] @ push
    return push, Z
