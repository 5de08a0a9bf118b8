"""The real error of a filter that is designed on one model and run on another.

The true state and the filter's error form one linear system, which is (15) to (19) of Patel and
Toda in block form. Its moments are followed step by step, or solved for their fixed point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import as_real, check_finite, read_array
from ltvkf._core.inputs.covariance import rounding_allowance
from ltvkf._core.inputs.prior import read_prior_cov, read_prior_mean
from ltvkf._core.inputs.shapes import expand, read_matrix_or_stack
from ltvkf._core.inputs.solver_rounding import as_covariances
from ltvkf._core.linalg.stacks import (
    Array,
    Indices,
    Mask,
    congruence,
    diagonal,
    frozen,
    matvec,
    spectral_radius,
)
from ltvkf._core.linalg.stein import SmithSolver
from ltvkf._core.model.arguments import check_one_series, read_observed, read_steps, require_steps
from ltvkf._core.model.record import read_inputs
from ltvkf._core.model.stationary import numeric_cov, numeric_mean
from ltvkf._core.model.views import FoldedTerms, first_rows, take_folded, take_terms
from ltvkf._core.scan.maps import AffineMap, compose_forward
from ltvkf._core.scan.scans import product
from ltvkf._core.system.limits import check_memory
from ltvkf.errors import InputError, NoSolutionError, NumericalError
from ltvkf.filtering import kalman_filter
from ltvkf.mismatch._design import check_pair, check_stable_filter, upstream
from ltvkf.mismatch._lyapunov import natural_scale, whitener
from ltvkf.model import Model
from ltvkf.riccati import steady_state

# Beyond this, a pole is within about 1e-13 of the circle, and rounding decides the answer.
_MOST_STATIONARY_DOUBLINGS = 48


@dataclass(frozen=True, repr=False, eq=False)
class ActualCovariance:
    """The moments of a filter's error, estimate minus state.

    Each field has a first axis of time, except in the stationary state of constant models.

    Attributes
    ----------
    predicted_cov, filtered_cov : (T, n, n)
        The covariance of the error before and after y[k] is used.
    predicted_bias, filtered_bias : (T, n)
        Its mean.
    mse : (T,) or float
        The mean squared error of the filtered estimate, bias included: (14).
    claimed_cov : (T, n, n)
        What `filtered_cov` would be if the design were right.
    gain : (T, n, m)
        The filter gain that was used.
    """

    predicted_cov: Array
    filtered_cov: Array
    predicted_bias: Array
    filtered_bias: Array
    mse: Array | float
    claimed_cov: Array
    gain: Array

    def __repr__(self) -> str:
        mse, claimed = np.ravel(self.mse), np.ravel(diagonal(self.claimed_cov).sum(axis=-1))
        when = f"steps={len(mse)}, last " if np.ndim(self.mse) else ""
        return (
            f"ActualCovariance(states={self.gain.shape[-2]}, "
            f"{when}mse={mse[-1]:.6g}, claimed={claimed[-1]:.6g})"
        )


def _check_size(steps: int, model: Model) -> None:
    """Refuse a record whose joint covariances would not fit in memory."""
    # The joint system's stacks and their temporaries, each with up to (2n)² numbers a step.
    size = max(model.n_states, model.n_outputs)
    check_memory(32 * steps * size**2, "Analyse fewer steps, or use stationary_covariance.")


def _read_gains(gain: object, n: int, m: int) -> Array:
    """One filter gain, or one for each step."""
    return read_matrix_or_stack("gain", read_array("gain", gain), (n, m))


def _terms(model: Model, steps: int, moves: int, u: Array | None = None) -> FoldedTerms:
    """The terms with a row for each of the first steps, or of the transitions between them."""
    return take_folded(model, 0, steps, moves, u=u).expanded(steps, moves)


def _input_matrices(model: Model, steps: int, moves: int, p: int) -> tuple[Array, Array]:
    """B and D likewise. One that the model lacks is zero."""
    terms = take_terms(model, 0, steps, moves)
    B, D = (
        first_rows(terms[name][0] if name in terms else np.zeros((1, size, p)), rows)
        for name, size, rows in (("B", model.n_states, moves), ("D", model.n_outputs, steps))
    )
    return B, D


def _read_input_cov(input_cov: object, design: Model, truth: Model) -> Array:
    sizes = {design.n_inputs, truth.n_inputs} - {0}
    if len(sizes) != 1:
        raise InputError(
            f"input_cov was given, but design has {design.n_inputs} inputs and truth has "
            f"{truth.n_inputs}."
        )
    p, given = sizes.pop(), as_real("input_cov", input_cov)
    full = expand(
        "input_cov", np.diag(given) if given.shape == (p,) else given, (p, p), over_time=False
    )
    return as_covariances(
        "input_cov", read_array("input_cov", full), rounding_allowance(given.dtype)
    )


@dataclass(frozen=True)
class JointSystem:
    """z[k+1] = F z + drift + noise, and filtered error = H z + shift + noise, for z = (x, e).

    e is the prediction minus the state. x holds only the `states` that e depends on, so a
    plant may be unstable wherever its model is right.
    """

    states: Indices
    F: Array
    W: Array
    drift: Array
    H: Array
    R: Array
    shift: Array

    @classmethod
    def of(cls, design: FoldedTerms, truth: FoldedTerms, K: Array, Kp: Array) -> JointSystem:
        """The system of the filter with filter gains K and predictor gains Kp."""
        moves, n = truth.drift.shape
        dA, dC, dy = design.A - truth.A, design.C - truth.C, design.shift - truth.shift
        wrong = np.asarray(dA.any(axis=(0, 1)) | dC.any(axis=(0, 1)))
        states = upstream(wrong, np.asarray(truth.A.any(axis=0)))
        r = len(states)

        F = np.zeros((moves, r + n, r + n))
        F[:, :r, :r] = truth.A[:, states][:, :, states]
        F[:, r:, :r] = (dA - Kp @ dC[:moves])[:, :, states]
        F[:, r:, r:] = design.A - Kp @ design.C[:moves]
        from_w = np.vstack([np.eye(n)[states], -np.eye(n)])
        from_v = np.concatenate([np.zeros((moves, r, Kp.shape[2])), Kp], axis=1)
        cross = from_w @ truth.GS @ from_v.mT
        W = congruence(from_w, truth.W) + congruence(from_v, truth.R[:moves]) + (cross + cross.mT)
        drift = np.hstack(
            [truth.drift[:, states], design.drift - truth.drift - matvec(Kp, dy[:moves])]
        )
        H = np.concatenate([-(K @ dC)[:, :, states], np.eye(n) - K @ design.C], axis=2)
        return cls(states, F, W, drift, H, congruence(K, truth.R), -matvec(K, dy))

    def driven(self, design: Model, truth: Model, U: Array, K: Array, Kp: Array) -> JointSystem:
        """With a white input of covariance U added, which the filter knows.

        It moves the true state by B, and reaches the error only where B or D is wrong.
        """
        steps, moves = len(K), len(Kp)
        (design_B, design_D), (B, D) = (
            _input_matrices(model, steps, moves, len(U)) for model in (design, truth)
        )
        dD = design_D - D
        into = np.concatenate([B[:, self.states], design_B - B - Kp @ dD[:moves]], axis=1)
        return replace(self, W=self.W + congruence(into, U), R=self.R + congruence(K @ dD, U))

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The mean and covariance of z at each step, from those at the first."""
        means, covs = np.empty((len(self.H), *mean.shape)), np.empty((len(self.H), *cov.shape))
        means[0], covs[0] = mean, cov
        for k, F in enumerate(self.F[: len(self.H) - 1]):
            means[k + 1] = F @ means[k] + self.drift[k]
            covs[k + 1] = congruence(F, covs[k]) + self.W[k]
        return means, covs


def _result(
    joint: JointSystem, means: Array, covs: Array, claimed: Array, K: Array, *, single: bool = False
) -> ActualCovariance:
    """The result, from the moments of z. With `single`, it has no axis of time."""
    r = len(joint.states)
    cov, bias = congruence(joint.H, covs) + joint.R, matvec(joint.H, means) + joint.shift
    mse = (diagonal(cov) + bias**2).sum(axis=1)
    if not np.isfinite(mse).all():
        raise NumericalError(
            f"The error overflows float64 at step {int(np.isfinite(mse).argmin())}: the filter "
            "is unstable, or the plant is and its model is wrong."
        )

    def own(stack: Array) -> Array:
        return frozen(np.array(stack[0] if single else stack))

    return ActualCovariance(
        predicted_cov=own(covs[:, r:, r:]),
        filtered_cov=own(cov),
        predicted_bias=own(means[:, r:]),
        filtered_bias=own(bias),
        mse=float(mse[0]) if single else own(mse),
        claimed_cov=own(claimed),
        gain=own(K),
    )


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
    input_cov: ArrayLike | None = None,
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
        The input. By default it is zero, so that a wrong B or D costs nothing.
    input_cov : (p, p), optional
        The covariance of a white input that is added to `u`, as in `stationary_covariance`.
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
    given = None if gain is None else _read_gains(gain, n, m)
    T = _length(design, truth, steps, mask, given)
    inputs = _read_inputs(design, truth, u, T)
    mask = np.ones((T, m), bool) if mask is None else mask
    x0, true_x0 = numeric_mean(design, x0), numeric_mean(truth, true_x0)
    P0, true_P0 = numeric_cov(design, P0), numeric_cov(truth, true_P0)
    start, (start_cov, diffuse) = read_prior_mean(x0, n)[0], read_prior_cov(P0, n)
    if diffuse.any() and (true_P0 is None or given is not None):
        raise InputError(
            "P0 is diffuse, which needs the Kalman gains and a finite true_P0 for the real x[0]."
        )
    mean, cov = _read_true_prior(
        x0 if true_x0 is None else true_x0, P0 if true_P0 is None else true_P0, n
    )

    believed, real = (_terms(model, T, T - 1, inputs) for model in (design, truth))
    if given is None:
        K, claimed = _kalman_gains(believed, mask, P0)
        Kp = believed.A @ K[:-1] + _noise_gains(believed, K, mask)
    else:
        K = (given[:T] if given.ndim == 3 else given) * mask[:, None, :]
        Kp = believed.A @ K[:-1]
        right = JointSystem.of(believed, believed, K, Kp)
        claimed = congruence(right.H, right.moments(start, start_cov[0])[1]) + right.R
    joint = JointSystem.of(believed, real, K, Kp)
    if input_cov is not None:
        joint = joint.driven(design, truth, _read_input_cov(input_cov, design, truth), K, Kp)
    to_both = np.vstack([np.eye(n)[joint.states], -np.eye(n)])
    first = np.concatenate([mean[joint.states], start - mean])
    return _result(joint, *joint.moments(first, congruence(to_both, cov)), claimed, K)


def _length(
    design: Model, truth: Model, steps: object, mask: Mask | None, gains: Array | None
) -> int:
    rows = len(gains) if gains is not None and gains.ndim == 3 else None
    lengths = [read_steps(model, steps, mask) for model in (design, truth)]
    T = require_steps(max(filter(None, lengths), default=rows))
    for model in (design, truth):
        read_steps(model, T)
    if rows is not None and (rows < T or (steps is None and rows > T)):
        raise InputError(f"gain has {rows} rows over time, but the record has {T} steps.")
    _check_size(T, design)
    return T


def _read_inputs(design: Model, truth: Model, u: object, steps: int) -> Array | None:
    if u is None:
        return None
    driven = [model for model in (design, truth) if model.n_inputs] or [design]
    read = [read_inputs(model, u, steps, None, last_needed=False) for model in driven]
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


def _kalman_gains(design: FoldedTerms, mask: Mask, P0: ArrayLike) -> tuple[Array, Array]:
    """The gains and filtered covariances, which do not depend on the values measured."""
    moves = len(design.A) > 0
    model = Model(
        A=design.A if moves else 0,
        C=design.C,
        Q=design.W if moves else 0,
        R=design.R,
        S=design.GS if design.GS.any() else None,
    )
    result = kalman_filter(model, np.where(mask, 0.0, np.nan), 0.0, P0)
    return np.where(mask[:, None, :], result.gain, 0.0), result.filtered.cov


def _noise_gains(design: FoldedTerms, K: Array, mask: Mask) -> Array:
    """The gain G S F⁻¹ from an innovation of covariance F to the process noise.

    It is found as G S R⁻¹ (I − C K), which holds also while a diffuse state makes F infinite.
    """
    if not design.GS.any():
        return design.GS
    seen = mask[:-1]
    T = whitener(design.R[:-1] * seen[:, :, None] * seen[:, None, :]) * seen[:, None, :]
    gains: Array = design.GS @ T.mT @ T @ (np.eye(mask.shape[1]) - design.C[:-1] @ K[:-1])
    return gains


def stationary_covariance(
    design: Model,
    truth: Model,
    *,
    gain: ArrayLike | None = None,
    input_cov: ArrayLike | None = None,
) -> ActualCovariance:
    """The error on which the filter for `design` settles when the data come from `truth`.

    This is the fixed point of (15) to (19) of Patel and Toda. The plant may be unstable in the
    states that do not reach an error of A or C, and so in all where only the noise is wrong.

    Parameters
    ----------
    design, truth : Model
        Constant or periodic, with the same numbers of states and of outputs. Offsets are counted.
    gain : (n, m) or (period, n, m), optional
        The filter gain K. By default, the design's stationary Kalman gain.
    input_cov : (p, p), optional
        The covariance of the input. It is taken to be white, of mean zero, independent of the
        noises, and known to the filter. Without this the input is zero, so that a wrong B or D
        costs nothing.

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
    return StationaryAnalysis(design, gain, input_cov).error_on(truth)


class StationaryAnalysis:
    """A design's stationary filter, found once, to be run on any number of plants."""

    def __init__(self, design: Model, gain: object, input_cov: object) -> None:
        self._design, self._input_cov = check_one_series(design, "design"), input_cov
        self._period, shape = _period("design", design), (-1, design.n_states, design.n_outputs)
        self._Kp = None
        if gain is None:
            steady = steady_state(design)
            self._K, self._Kp = (
                steady.filter_gain.reshape(shape),
                steady.predictor_gain.reshape(shape),
            )
        else:
            self._K = _read_gains(gain, *shape[1:]).reshape(shape)
        self._claimed: dict[int, Array] = {}

    @np.errstate(all="ignore")
    def error_on(self, truth: Model) -> ActualCovariance:
        design = self._design
        check_pair(design, truth)
        period = math.lcm(self._period, _period("truth", truth), len(self._K))
        _check_size(period, design)
        believed, real = (_terms(model, period, period) for model in (design, truth))
        K = np.resize(self._K, (period, *self._K.shape[1:]))
        Kp = believed.A @ K if self._Kp is None else np.resize(self._Kp, K.shape)
        if period not in self._claimed:
            right = JointSystem.of(believed, believed, K, Kp)
            cov = right.moments(*_fixed_point(right))[1]
            self._claimed[period] = congruence(right.H, cov) + right.R
        joint = JointSystem.of(believed, real, K, Kp)
        if self._input_cov is not None:
            U = _read_input_cov(self._input_cov, design, truth)
            joint = joint.driven(design, truth, U, K, Kp)
        moments = joint.moments(*_fixed_point(joint))
        return _result(joint, *moments, self._claimed[period], K, single=period == 1)


def _period(name: str, model: Model) -> int:
    if model.period is None:
        raise InputError(
            f"{name} must be constant or periodic, but it varies in time without repeating. "
            "mismatch.actual_covariance takes such models."
        )
    return model.period


def _fixed_point(joint: JointSystem) -> tuple[Array, Array]:
    """The mean and covariance of z that one period maps to themselves."""
    (F,), (W,) = product(AffineMap(joint.F, joint.W), compose_forward)
    drift = joint.drift[0]
    for step, added in zip(joint.F[1:], joint.drift[1:], strict=True):
        drift = step @ drift + added
    r = len(joint.states)
    check_stable_filter(F[r:, r:])
    if (radius := float(spectral_radius(F[:r, :r]))) >= 1:
        raise NoSolutionError(
            f"The true plant is not stable (spectral radius {radius:.6g}), and the errors in A or "
            "C pass its growth to the filter's error, which has no stationary covariance. "
            "mismatch.actual_covariance follows it step by step."
        )
    solver = SmithSolver.of(F[None], natural_scale(F, W))
    if not solver.stable.all() or len(solver.powers) > _MOST_STATIONARY_DOUBLINGS:
        raise NumericalError("The plant or the filter is too close to unstable for float64.")
    Z = solver.refined(F[None], W[None])[0]
    # The mean is Σ Fᵏ drift, and the solver's powers sum that series too.
    for power in solver.powers:
        drift = drift + power[0] @ drift
    return drift, Z
