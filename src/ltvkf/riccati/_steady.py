"""The steady state of the Kalman filter of a constant or periodic model."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ltvkf._core.inputs.arrays import read_choice
from ltvkf._core.linalg.extended import Extended, extend
from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import joint_noise, period_of, terms_of
from ltvkf._core.model.statespace import Library, constant_matrices, numbered, write_statespace
from ltvkf._core.model.views import take_folded
from ltvkf._core.scan.maps import slowest_mode
from ltvkf.errors import InputError, LimitError, NumericalError
from ltvkf.model import Model
from ltvkf.riccati._diagnosis import FILTERING
from ltvkf.riccati._equation import Equation, following, pose, pseudo_inverse
from ltvkf.riccati._newton import LARGEST_RESIDUAL, ClosedLoop, Solution, residual_of
from ltvkf.riccati._reduction import REDUCTION_RANK, reduce_order
from ltvkf.riccati._solve import as_covariance, guarded, in_given_units, solve, stabilise

_COVARIANCE_TERMS = ("A", "C", "Q", "R", "G", "S")
#: The largest period × (n + m)², which keeps the working memory to a few gigabytes.
_MOST_PERIOD_ENTRIES = 10_000_000


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState:
    """The covariances and gains on which a Kalman filter settles.

    For a periodic model each array has a first axis of length `period`, and row k holds at the
    steps k, k + period, and so on. Below, e is the innovation y[k] − C x̂[k|k−1].

    Attributes
    ----------
    predicted_cov : (n, n)
        P, the covariance of x[k] before y[k] is seen.
    filtered_cov : (n, n)
        The covariance of x[k] after y[k] is seen.
    innovation_cov : (m, m)
        F = C P Cᵀ + R, the covariance of e.
    filter_gain : (n, m)
        K = P Cᵀ F⁻¹, in x̂[k|k] = x̂[k|k−1] + K e.
    predictor_gain : (n, m)
        Kp = (A P Cᵀ + G S) F⁻¹, in x̂[k+1|k] = A x̂[k|k−1] + Kp e. Without S, it is A K.
    closed_loop : (n, n)
        A − Kp C, which carries the error of the prediction from one step to the next.
    rate : float
        The factor by which that error shrinks per step in the long run, below one.
    residual : float
        The largest entry of the residuals of the equations for P and Kp, as a fraction of the
        terms that make up that entry.
    period : int
        The period of A, C, Q, R, G and S together; 1 if they are constant.
    """

    predicted_cov: Array
    filtered_cov: Array
    innovation_cov: Array
    filter_gain: Array
    predictor_gain: Array
    closed_loop: Array
    rate: float
    residual: float
    period: int
    #: The model's B, C, D and names, for `to_statespace`; or else why there can be no such system.
    _plant: dict[str, Any] | str = field(
        default="This SteadyState does not have its model's matrices. Call steady_state again.",
        kw_only=True,
    )

    def to_statespace(
        self,
        dt: Any = True,
        *,
        library: Library = "scipy",
        estimate: Literal["filtered", "predicted"] = "filtered",
    ) -> Any:
        """The estimator as a discrete-time system, with inputs [u; y] and output x̂[k|k].

        Its state is the prediction x̂[k|k−1]. With e = y − C x̂[k|k−1] − D u::

            x̂[k+1|k] = A x̂[k|k−1] + B u + Kp e        x̂[k|k] = x̂[k|k−1] + K e

        Parameters
        ----------
        dt, library
            As in `Model.to_statespace`. In python-control, the inputs are named as that plant's
            inputs and outputs are, and the outputs "xhat[i]", or each state's name with "_hat".
        estimate : {"filtered", "predicted"}
            "predicted" makes the output x̂[k|k−1], which depends on neither u[k] nor y[k].

        Raises
        ------
        InputError
            If the model is periodic, has offsets, or has a B or D that varies.

        Examples
        --------
        >>> estimator = steady_state(Model(A=2, C=1, Q=0, R=1, B=1)).to_statespace(0.1)
        >>> estimator.A, estimator.B, estimator.C, estimator.D
        (array([[0.5]]), array([[1. , 1.5]]), array([[0.25]]), array([[0.  , 0.75]]))
        """
        if isinstance(self._plant, str):
            raise InputError(self._plant)
        B, C, D, states, outputs = (self._plant[key] for key in (*"BCD", "states", "outputs"))
        (m, n), p = C.shape, B.shape[1]
        K, Kp = self.filter_gain.reshape(n, m), self.predictor_gain.reshape(n, m)
        if read_choice("estimate", estimate, ("filtered", "predicted")) == "predicted":
            K = np.zeros((n, m))
        loop, feedthrough = self.closed_loop.reshape(n, n).copy(), np.hstack([K @ -D, K])
        return write_statespace(
            (loop, np.hstack([B - Kp @ D, Kp]), np.eye(n) - K @ C, feedthrough),
            dt,
            library,
            inputs=[*numbered("u", p), *(outputs or numbered("y", m))],
            states=states or numbered("x", n),
            outputs=[f"{name}_hat" for name in states] if states else numbered("xhat", n),
        )

    def __repr__(self) -> str:
        n, m = self.filter_gain.shape[-2:]
        return (
            f"SteadyState(states={n}, outputs={m}, period={self.period}, "
            f"rate={self.rate:.12g}, residual={self.residual:.1e})"
        )


def steady_state(model: Model) -> SteadyState:
    """The covariances and gains on which the Kalman filter of a model settles.

    The predicted covariance is the stabilising constant or periodic solution of ::

        P[k+1] = A P[k] Aᵀ + G Q Gᵀ − Kp F Kpᵀ,    F = C P[k] Cᵀ + R,    Kp F = A P[k] Cᵀ + G S

    The filter reaches it from every definite prior. Any of A, Q, R and F may be singular. A
    singular F leaves part of the gains free, and that part is chosen to keep the filter stable.

    Parameters
    ----------
    model : Model
        Its A, C, Q, R, G and S must be constant or periodic. Its other terms play no part.

    Returns
    -------
    SteadyState

    Raises
    ------
    NoSolutionError
        If (A, C) is not detectable, or the filter would keep an eigenvalue on the unit circle
        because no noise reaches that mode. The message gives the eigenvalue.
    NumericalError
        If P overflows, or no answer passes the checks and no cause is found.
    InputError
        If the model varies without repeating, or holds several series.
    LimitError
        If period × (n + m)² is above 10 million.

    Examples
    --------
    >>> steady = steady_state(Model(A=2, C=1, Q=0, R=1))
    >>> steady.predicted_cov, steady.filter_gain, steady.predictor_gain
    (array([[3.]]), array([[0.75]]), array([[1.5]]))

    A random walk that is measured exactly, at every second step:

    >>> model = Model(A=1, C=[[[1]], [[0]]], Q=1, R=0, periodic=True)
    >>> steady_state(model).predicted_cov.ravel()
    array([2., 1.])
    """
    period = _read_period(check_model(model))
    stacked = not all(
        terms_of(model)[name].is_constant for name in _COVARIANCE_TERMS if name in terms_of(model)
    )

    def publish(stack: Array, rows: Indices, columns: Indices) -> Array:
        return in_given_units(stack[::-1] if stacked else stack[0], rows, columns)

    with guarded():
        equation = _dual_equation(model, period)
        reduction = reduce_order(equation, REDUCTION_RANK) if period == 1 else None
        solution = solve(equation, reduction, FILTERING)
        equation, X = solution.equation, solution.X
        P, F = following(X), equation.hessian(X)
        # These are the gains of the dual problem, and so transposed.
        K, Kp = _gains(solution, P, F)
        residual = residual_of(equation, X.high, Kp)
        if not (residual <= LARGEST_RESIDUAL and ClosedLoop(equation.A, equation.B, Kp).is_stable):
            raise NumericalError(
                "C P Cᵀ + R is singular, and the part of the filter gain that this leaves free "
                "could not be chosen to make the filter stable by more than rounding."
            )
        # Joseph's form, in which the rounding of the gain is of second order.
        kept = extend(np.eye(equation.n)) - extend(equation.B) @ extend(K)
        filtered = P.congruence(kept) + equation.R.congruence(extend(K))
        sizes, closed_loop = equation.state_sizes(P.high), equation.closed_loop(Kp).high
        states, outputs = np.split(equation.units, [equation.n])
        innovation_cov = as_covariance(F.high, equation.input_sizes(X.high))
        return SteadyState(
            predicted_cov=publish(as_covariance(P.high, sizes), states, states),
            filtered_cov=publish(as_covariance(filtered.high, sizes), states, states),
            innovation_cov=publish(innovation_cov, outputs, outputs),
            filter_gain=publish(K.mT, states, -outputs),
            predictor_gain=publish(Kp.mT, states, -outputs),
            closed_loop=publish(closed_loop.mT, states, -states),
            rate=slowest_mode(closed_loop)[0],
            residual=residual,
            period=period,
            _plant=_plant_of(model, period),
        )


def _plant_of(model: Model, period: int) -> dict[str, Any] | str:
    """Plain data rather than the model, whose B may be a long stack or a function."""
    if period > 1:
        return f"The filter repeats after {period} steps, but a state-space system is constant."
    try:
        matrices = constant_matrices(terms_of(model), "BCD")
    except InputError as obstacle:
        return str(obstacle)
    names = {"states": model.state_names, "outputs": model.output_names}
    return {name: matrices[name] for name in "BCD"} | names


def _read_period(model: Model) -> int:
    period = period_of(model, _COVARIANCE_TERMS)
    if period is None:
        varying = next(name for name in _COVARIANCE_TERMS if period_of(model, [name]) is None)
        raise InputError(
            f"The model has no steady state, because {varying} varies in time and does not "
            "repeat. Give constants, or one period as a stack with periodic=True."
        )
    entries = period * (model.n_states + model.n_outputs) ** 2
    if entries > _MOST_PERIOD_ENTRIES:
        raise LimitError(
            f"The model repeats after {period:,} steps, so period × (n + m)² is {entries:,}, "
            f"but steady_state takes at most {_MOST_PERIOD_ENTRIES:,}."
        )
    return period


def _dual_equation(model: Model, period: int) -> Equation:
    """The control problem of Aᵀ and Cᵀ, backward in time, whose cost to go is P."""
    terms = take_folded(model, 0, period, period)
    noise = joint_noise(terms.W, terms.GS, terms.R)
    if not np.isfinite(noise).all():
        raise NumericalError("G Q Gᵀ overflows float64. Use units that make it smaller.")
    A, B, cost = (
        np.broadcast_to(stack, (period, *stack.shape[1:]))[::-1]
        for stack in (terms.A.mT, terms.C.mT, noise)
    )
    return pose(A, B, cost, semidefinite=True)


def _gains(solution: Solution, P: Extended, F: Extended) -> tuple[Array, Array]:
    """The transposes of the filter gain and the predictor gain."""
    equation = solution.equation
    A, B, n = equation.A, equation.B, equation.n
    inverse = pseudo_inverse(F, equation.input_sizes(solution.X.high), solution.threshold)
    K = inverse.solve_refined(F, extend(B.mT) @ P)
    free = inverse.kernel
    if not free.any() or equation.cost.high[:, :n, n:].any():
        return K, solution.K
    # A filter that updates with K and then predicts has Kp = A K, so K itself must stabilise.
    # Its error obeys (I − K C) A, in which the free part of K acts through C A.
    if not ClosedLoop(A, B, K @ A).is_stable:
        arrival = following(A)  # The filter's A[k−1], since time runs backward here.
        K = K + free @ stabilise(arrival @ (np.eye(n) - B @ K), arrival @ B @ free)
    return K, K @ A
