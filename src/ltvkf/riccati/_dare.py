"""The discrete algebraic Riccati equation, in control form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.linalg.stacks import Array, Indices, frozen
from ltvkf.riccati._arguments import read_equation
from ltvkf.riccati._curvature import COARSE
from ltvkf.riccati._diagnosis import CONTROL
from ltvkf.riccati._equation import Equation, least_correlation, pose
from ltvkf.riccati._loop import slowest_mode
from ltvkf.riccati._reduction import LOOSE, TIGHT, Stage, reduce_order, unreduced
from ltvkf.riccati._regular import solve_regular
from ltvkf.riccati._solve import as_covariance, guarded, in_given_units, solve
from ltvkf.riccati._units import spread_of


@dataclass(frozen=True, eq=False, repr=False)
class OrderReduction:
    """Ferrante's reduction: every solution is ``known + basis @ Δ @ basis.T``.

    Attributes
    ----------
    directions : (n, n − r)
        An orthonormal basis of the directions v on which all solutions agree: Xv = known v.
    known : (n, n)
        The part of X that needs no equation to be solved.
    basis : (n, r)
        A basis of the other directions. It carries the units, so it is not orthonormal.
    A, B, Q, R, S : (r, r), (r, m), (r, r), (m, m), (r, m)
        The smaller equation, which Δ solves.
    """

    directions: Array
    known: Array
    basis: Array
    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array

    def __repr__(self) -> str:
        return f"OrderReduction(states={len(self.known)}, reduced_order={len(self.A)})"


@dataclass(frozen=True, eq=False, repr=False)
class DareSolution:
    """The stabilising solution of a discrete algebraic Riccati equation.

    Attributes
    ----------
    X : (n, n)
        The solution.
    gain : (m, n)
        A stabilising K with (R + BᵀXB) K = BᵀXA + Sᵀ, for the control u = −Kx. It is the only
        one unless R + BᵀXB is singular.
    closed_loop : (n, n)
        A − BK.
    rate : float
        The spectral radius of the closed loop, below one.
    residual : float
        The largest entry of the residuals of the equations for X and K, as a fraction of the
        terms that make up that entry.
    reduced_order : int
        The order r of the equation that Ferrante's reduction leaves.
    reduction : OrderReduction
        That equation, and the directions on which all solutions agree.
    """

    X: Array
    gain: Array
    closed_loop: Array
    rate: float
    residual: float
    reduced_order: int
    reduction: OrderReduction

    def __repr__(self) -> str:
        return (
            f"DareSolution(states={len(self.X)}, inputs={len(self.gain)}, "
            f"reduced_order={self.reduced_order}, rate={self.rate:.12g}, "
            f"residual={self.residual:.1e})"
        )


def solve_dare(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, S: ArrayLike | None = None
) -> DareSolution:
    """The stabilising solution of the discrete algebraic Riccati equation, in control form.

    ::

        X = AᵀXA − (AᵀXB + S) (R + BᵀXB)⁺ (BᵀXA + Sᵀ) + Q,    ker(R + BᵀXB) ⊆ ker(AᵀXB + S)

    Any of A, R, R + BᵀXB and the closed loop may be singular. Where [[Q, S], [Sᵀ, R]] is
    semidefinite, a solution exists exactly if (A, B) is stabilisable and no motion on the unit
    circle is forced to cost nothing. The answer is checked by its residual and its closed loop.
    For a Kalman filter, call `steady_state`.

    Parameters
    ----------
    A : (n, n)
    B : (n, m)
        The system x[k+1] = A x[k] + B u[k]. A 1-D B of length n is one column.
    Q : (n, n)
    R : (m, m)
        Symmetric weights, which may be indefinite. A scalar is that multiple of the identity,
        and a 1-D array is a diagonal.
    S : (n, m), optional
        The cross term: each step costs xᵀQx + 2xᵀSu + uᵀRu.

    Returns
    -------
    DareSolution

    Raises
    ------
    NoSolutionError
        If (A, B) is not stabilisable, or the closed loop would keep an eigenvalue on the unit
        circle. The message gives the eigenvalue.
    NumericalError
        If X overflows, or no answer passes the checks and no cause is found.
    InputError
        If shapes disagree, an entry is not finite, or Q or R is not symmetric.

    Examples
    --------
    With free control, the first state of this delay line is all that costs.

    >>> solution = solve_dare([[2, -1], [1, 0]], [1, 0], [[0, 0], [0, 1]], 0)
    >>> solution.X.round(12) + 0
    array([[1., 0.],
           [0., 1.]])
    >>> solution.gain.round(12), solution.reduced_order
    (array([[ 2., -1.]]), 0)
    """
    a, b, cost, allowance = read_equation(A, B, Q, R, S)
    n = len(a)
    with guarded():
        least = least_correlation(cost)
        semidefinite = least >= -allowance
        regular = solve_regular(a, b, cost, definite=least > COARSE) if semidefinite else None
        if regular and regular.irreducible:
            X, K, closed_loop, residual, units, _ = regular
            reduction = _as_given(a, b, cost)
        else:
            equation = pose(a[None], b[None], cost[None], semidefinite=semidefinite)
            stage = reduce_order(equation, LOOSE)
            X, K, closed_loop, residual, units = regular[:5] if regular else _solve(equation, stage)
            shift = units[:n] - equation.units[:n]
            reduction = _report(
                equation, _confirm(equation, stage, in_given_units(X, shift, shift))
            )
        states, inputs = units[:n], units[n:]
        return DareSolution(
            X=in_given_units(X, states, states),
            gain=in_given_units(K, -inputs, states),
            closed_loop=in_given_units(closed_loop, -states, states),
            rate=slowest_mode(closed_loop[None])[0],
            residual=residual,
            reduced_order=len(reduction.A),
            reduction=reduction,
        )


def _solve(equation: Equation, stage: Stage) -> tuple[Array, Array, Array, float, Indices]:
    """X, K, the closed loop, the residual and their units, by the general solver."""
    solution = solve(equation, stage, CONTROL)
    final, X = solution.equation, solution.X.high
    if equation.semidefinite:
        X = as_covariance(X, final.state_sizes(X))
    return (
        X[0],
        solution.K[0],
        final.closed_loop(solution.K).high[0],
        solution.residual,
        final.units,
    )


def _as_given(A: Array, B: Array, cost: Array) -> OrderReduction:
    """The reduction that removes nothing."""
    n = len(A)
    nothing = np.zeros((n, 0)), np.zeros((n, n)), np.eye(n)
    parts = (*nothing, A, B, cost[:n, :n], cost[n:, n:], cost[:n, n:])
    return OrderReduction(*(frozen(np.array(M, np.float64)) for M in parts))


def _confirm(equation: Equation, stage: Stage, X: Array) -> Stage:
    """The reduction to report: a more cautious one, if the solution refutes a rank decision."""
    sizes = spread_of(X, equation.floor)
    if not stage.agrees_with(X, sizes):
        stage = reduce_order(equation, TIGHT)
    return stage if stage.agrees_with(X, sizes) else unreduced(equation)


def _report(equation: Equation, stage: Stage) -> OrderReduction:
    states, inputs = np.split(equation.units, [equation.n])
    r = stage.smaller.n
    # With nothing removed, the smaller equation is the user's own.
    reduced = states if r == equation.n else np.zeros(r, np.intp)
    units = np.concatenate([reduced, inputs])
    cost = in_given_units(stage.smaller.cost.high[0], units, units)
    removed = np.ldexp(stage.removed, (states.min() - states)[:, None])
    # Householder's method keeps the digits of small rows if they come last.
    rows = np.argsort(-np.abs(removed).max(axis=1, initial=0.0))
    return OrderReduction(
        directions=frozen(np.linalg.qr(removed[rows])[0][np.argsort(rows)]),
        known=in_given_units(stage.known, states, states),
        basis=in_given_units(stage.basis, states, -reduced),
        A=in_given_units(stage.smaller.A[0], -reduced, reduced),
        B=in_given_units(stage.smaller.B[0], -reduced, inputs),
        Q=cost[:r, :r],
        R=cost[r:, r:],
        S=cost[:r, r:],
    )
