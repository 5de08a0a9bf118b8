"""The discrete algebraic Riccati equation, in control form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import as_real, read_array
from ltvkf._core.inputs.covariance import check_symmetric, rounding_allowance
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.linalg.definite import SEMIDEFINITE, least_correlation
from ltvkf._core.linalg.stacks import Array, frozen, symmetrize
from ltvkf._core.model.model import joint_noise
from ltvkf._core.scan.maps import slowest_mode
from ltvkf.errors import InputError
from ltvkf.riccati._diagnosis import CONTROL
from ltvkf.riccati._equation import FLOAT64_RANK, Equation, entry_sizes, pose
from ltvkf.riccati._reduction import (
    CAUTIOUS_REDUCTION_RANK,
    REDUCTION_RANK,
    Reduction,
    reduce_order,
    unreduced,
)
from ltvkf.riccati._regular import ScaledSolution, solve_regular
from ltvkf.riccati._solve import as_covariance, guarded, in_given_units, solve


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
    a, b, cost, allowance = _read_equation(A, B, Q, R, S)
    n = len(a)
    with guarded():
        least = float(least_correlation(cost))
        semidefinite = least >= -allowance
        regular = solve_regular(a, b, cost, definite=least > FLOAT64_RANK) if semidefinite else None
        if regular and regular.irreducible:
            found, report = regular.solution, _as_given(a, b, cost)
        else:
            equation = pose(a[None], b[None], cost[None], semidefinite=semidefinite)
            reduction = reduce_order(equation, REDUCTION_RANK)
            found = regular.solution if regular else _solve(equation, reduction)
            shift = found.units[:n] - equation.units[:n]
            confirmed = _confirm(equation, reduction, in_given_units(found.X, shift, shift))
            report = _report(equation, confirmed)
        X, K, closed_loop, residual, units = found
        states, inputs = units[:n], units[n:]
        return DareSolution(
            X=in_given_units(X, states, states),
            gain=in_given_units(K, -inputs, states),
            closed_loop=in_given_units(closed_loop, -states, states),
            rate=slowest_mode(closed_loop[None])[0],
            residual=residual,
            reduced_order=len(report.A),
            reduction=report,
        )


def _solve(equation: Equation, reduction: Reduction) -> ScaledSolution:
    """The solution by the general solver."""
    solution = solve(equation, reduction, CONTROL)
    final, X = solution.equation, solution.X.high
    if equation.semidefinite:
        X = as_covariance(X, final.state_sizes(X))
    closed_loop = final.closed_loop(solution.K).high[0]
    return ScaledSolution(X[0], solution.K[0], closed_loop, solution.residual, final.units)


def _as_given(A: Array, B: Array, cost: Array) -> OrderReduction:
    """The reduction that removes nothing."""
    n = len(A)
    nothing = np.zeros((n, 0)), np.zeros((n, n)), np.eye(n)
    parts = (*nothing, A, B, cost[:n, :n], cost[n:, n:], cost[:n, n:])
    return OrderReduction(*(frozen(np.array(M, np.float64)) for M in parts))


def _confirm(equation: Equation, reduction: Reduction, X: Array) -> Reduction:
    """The reduction to report: a more cautious one, if the solution refutes a rank decision."""
    sizes = entry_sizes(X, equation.floor)
    if not reduction.agrees_with(X, sizes):
        reduction = reduce_order(equation, CAUTIOUS_REDUCTION_RANK)
    return reduction if reduction.agrees_with(X, sizes) else unreduced(equation)


def _report(equation: Equation, reduction: Reduction) -> OrderReduction:
    states, inputs = np.split(equation.units, [equation.n])
    r = reduction.smaller.n
    # With nothing removed, the smaller equation is the user's own.
    reduced = states if r == equation.n else np.zeros(r, np.intp)
    units = np.concatenate([reduced, inputs])
    cost = in_given_units(reduction.smaller.cost.high[0], units, units)
    removed = np.ldexp(reduction.removed, (states.min() - states)[:, None])
    # Householder's method keeps the digits of small rows if they come last.
    rows = np.argsort(-np.abs(removed).max(axis=1, initial=0.0))
    return OrderReduction(
        directions=frozen(np.linalg.qr(removed[rows])[0][np.argsort(rows)]),
        known=in_given_units(reduction.known, states, states),
        basis=in_given_units(reduction.basis, states, -reduced),
        A=in_given_units(reduction.smaller.A[0], -reduced, reduced),
        B=in_given_units(reduction.smaller.B[0], -reduced, inputs),
        Q=cost[:r, :r],
        R=cost[r:, r:],
        S=cost[:r, r:],
    )


def _read_equation(
    A: object, B: object, Q: object, R: object, S: object
) -> tuple[Array, Array, Array, float]:
    """A, B, the joint cost, and how far rounding may have left that from semidefinite."""
    given = {"A": A, "B": B, "Q": Q, "R": R, "S": 0.0 if S is None else S}
    for name, value in given.items():
        if value is None:
            raise InputError(f"{name} is None, but the equation needs it. For none at all, give 0.")
    arrays = {name: read_array(name, value) for name, value in given.items()}
    for name, array in arrays.items():
        if array.size == 0 or array.ndim > 2:
            raise InputError(f"{name} has shape {array.shape}, but it must be one nonempty matrix.")
    n = next((len(arrays[name]) for name in "ABQ" if arrays[name].ndim == 2), 1)
    if arrays["B"].ndim:
        m = arrays["B"].shape[1] if arrays["B"].ndim == 2 else arrays["B"].size if n == 1 else 1
    else:
        m = len(arrays["R"]) if arrays["R"].ndim and not arrays["B"] else n
    shapes = {"A": (n, n), "B": (n, m), "Q": (n, n), "R": (m, m), "S": (n, m)}
    full = {name: expand(name, arrays[name], shapes[name], over_time=False) for name in given}
    dtypes = [as_real(name, given[name]).dtype for name in "QRS"]
    allowance = max(map(rounding_allowance, dtypes))
    for name in "QR":
        check_symmetric(name, full[name], 2 * allowance)
    cost = joint_noise(symmetrize(full["Q"]), full["S"], symmetrize(full["R"]))
    shorter = any(dtype.kind == "f" and dtype.itemsize < 8 for dtype in dtypes)
    return full["A"], full["B"], cost, allowance if shorter else SEMIDEFINITE
