"""The steady state of the Kalman filter of a constant or periodic model."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.extended import Extended, extend
from ltvkf._core.linalg.stacks import Array, Indices
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import joint_noise, period_of, terms_of
from ltvkf._core.model.views import take_folded
from ltvkf.errors import InputError, LimitError, NumericalError
from ltvkf.model import Model
from ltvkf.riccati._curvature import decompose
from ltvkf.riccati._diagnosis import FILTERING
from ltvkf.riccati._equation import Equation, following, pose
from ltvkf.riccati._loop import Loop, slowest_mode
from ltvkf.riccati._newton import USABLE, Solution, residual_of
from ltvkf.riccati._reduction import LOOSE, reduce_order
from ltvkf.riccati._solve import as_covariance, guarded, in_given_units, solve
from ltvkf.riccati._starts import stabilise

_TERMS = ("A", "C", "Q", "R", "G", "S")
#: The largest period × (n + m)², which keeps the working memory to a few gigabytes.
_MOST_ENTRIES = 10_000_000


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
        H = C P Cᵀ + R, the covariance of e.
    filter_gain : (n, m)
        L = P Cᵀ H⁻¹, in x̂[k|k] = x̂[k|k−1] + L e.
    predictor_gain : (n, m)
        K = (A P Cᵀ + G S) H⁻¹, in x̂[k+1|k] = A x̂[k|k−1] + K e. Without S, it is A L.
    closed_loop : (n, n)
        A − K C, which carries the error of the prediction from one step to the next.
    rate : float
        The factor by which that error shrinks per step in the long run, below one.
    residual : float
        The largest entry of the residuals of the equations for P and K, as a fraction of the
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

    def __repr__(self) -> str:
        n, m = self.filter_gain.shape[-2:]
        return (
            f"SteadyState(states={n}, outputs={m}, period={self.period}, "
            f"rate={self.rate:.12g}, residual={self.residual:.1e})"
        )


def steady_state(model: Model) -> SteadyState:
    """The covariances and gains on which the Kalman filter of a model settles.

    The predicted covariance is the stabilising constant or periodic solution of ::

        P[k+1] = A P[k] Aᵀ + G Q Gᵀ − K H Kᵀ,    H = C P[k] Cᵀ + R,    K H = A P[k] Cᵀ + G S

    The filter reaches it from every definite prior. Any of A, Q, R and H may be singular. A
    singular H leaves part of the gains free, and that part is chosen to keep the filter stable.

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
        terms_of(model)[name].is_constant for name in _TERMS if name in terms_of(model)
    )

    def publish(stack: Array, rows: Indices, columns: Indices) -> Array:
        return in_given_units(stack[::-1] if stacked else stack[0], rows, columns)

    with guarded():
        equation = _dual_equation(model, period)
        stage = reduce_order(equation, LOOSE) if period == 1 else None
        solution = solve(equation, stage, FILTERING)
        equation, X = solution.equation, solution.X
        P, H = following(X), equation.curvature(X)
        L, K = _gains(solution, P, H)
        residual = residual_of(equation, X.high, K)
        if not (residual <= USABLE and Loop(equation.A, equation.B, K).is_stable):
            raise NumericalError(
                "C P Cᵀ + R is singular, and the part of the filter gain that this leaves free "
                "could not be chosen to make the filter stable by more than rounding."
            )
        # Joseph's form, in which the rounding of the gain is of second order.
        kept = extend(np.eye(equation.n)) - extend(equation.B) @ extend(L)
        filtered = P.congruence(kept) + equation.R.congruence(extend(L))
        sizes, closed_loop = equation.state_sizes(P.high), equation.closed_loop(K).high
        states, outputs = np.split(equation.units, [equation.n])
        innovation_cov = as_covariance(H.high, equation.input_sizes(X.high))
        return SteadyState(
            predicted_cov=publish(as_covariance(P.high, sizes), states, states),
            filtered_cov=publish(as_covariance(filtered.high, sizes), states, states),
            innovation_cov=publish(innovation_cov, outputs, outputs),
            filter_gain=publish(L.mT, states, -outputs),
            predictor_gain=publish(K.mT, states, -outputs),
            closed_loop=publish(closed_loop.mT, states, -states),
            rate=slowest_mode(closed_loop)[0],
            residual=residual,
            period=period,
        )


def _read_period(model: Model) -> int:
    period = period_of(model, _TERMS)
    if period is None:
        varying = next(name for name in _TERMS if period_of(model, [name]) is None)
        raise InputError(
            f"The model has no steady state, because {varying} varies in time and does not "
            "repeat. Give constants, or one period as a stack with periodic=True."
        )
    entries = period * (model.n_states + model.n_outputs) ** 2
    if entries > _MOST_ENTRIES:
        raise LimitError(
            f"The model repeats after {period:,} steps, so period × (n + m)² is {entries:,}, "
            f"but steady_state takes at most {_MOST_ENTRIES:,}."
        )
    return period


def _dual_equation(model: Model, period: int) -> Equation:
    """The control problem of Aᵀ and Cᵀ, backward in time, whose cost to go is P."""
    terms = take_folded(model, 0, period, period)
    noise = joint_noise(terms.W, terms.X, terms.R)
    if not np.isfinite(noise).all():
        raise NumericalError("G Q Gᵀ overflows float64. Use units that make it smaller.")
    A, B, cost = (
        np.broadcast_to(stack, (period, *stack.shape[1:]))[::-1]
        for stack in (terms.A.mT, terms.C.mT, noise)
    )
    return pose(A, B, cost, semidefinite=True)


def _gains(solution: Solution, P: Extended, H: Extended) -> tuple[Array, Array]:
    """The transposes of the filter gain and the predictor gain."""
    equation = solution.equation
    A, B, n = equation.A, equation.B, equation.n
    curvature = decompose(H, equation.input_sizes(solution.X.high), solution.threshold)
    L = curvature.solve_refined(H, extend(B.mT) @ P)
    free = curvature.kernel
    if not free.any() or equation.cost.high[:, :n, n:].any():
        return L, solution.K
    # A filter that updates with L and then predicts has K = A L, so L itself must stabilise.
    # Its error obeys (I − LC) A, in which the free part of L acts through C A.
    if not Loop(A, B, L @ A).is_stable:
        arrival = following(A)  # The filter's A[k−1], since time runs backward here.
        L = L + free @ stabilise(arrival @ (np.eye(n) - B @ L), arrival @ B @ free)
    return L, L @ A
