"""Why an equation has no stabilising solution, in the words of control or of filtering."""

import sys
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.bounds.hidden_modes import (
    BACKWARD_ERROR,
    Mode,
    System,
    confirm,
    hidden_mode,
    system_of,
)
from ltvkf.errors import LtvkfError, NoSolutionError, NumericalError
from ltvkf.riccati._equation import Equation
from ltvkf.riccati._newton import Failure

# A part of a phase that is smaller than this would not show in the six digits that are printed.
_UNPRINTED = 1e-6
# Eigenvalues of the pencil this near to the unit circle are examined: rounding moves one of
# multiplicity p by about EPS**(1/p). Only `confirm` decides.
_PENCIL_CANDIDATE = 1e-2
_PENCIL_TRIES = 4


class Wording(NamedTuple):
    """The parts of a message that differ between the two dual problems."""

    verdict: str
    unreached: str
    why_unreached: str
    unweighted: str


CONTROL = Wording(
    "There is no stabilising solution",
    "(A, B) is not stabilisable",
    "no input moves it",
    "The cost does not see that mode, so the optimal gain leaves it undamped. Give it weight in Q.",
)
FILTERING = Wording(
    "The filter has no stable steady state",
    "(A, C) is not detectable",
    "no measurement sees it",
    "That mode is not stabilisable from the noise: it comes to be known exactly, and the filter "
    "stops correcting it. Give it some process noise.",
)


def explain(equation: Equation, failures: list[Failure], wording: Wording) -> LtvkfError:
    """The error for an equation on which every attempt has failed. A cause must be confirmed."""
    steps = len(equation.A)
    over = f" over the period of {steps} steps" if steps > 1 else ""
    within = f"up to a relative change of {BACKWARD_ERROR:g} in the entries"
    unreached = system_of(equation.A.mT[::-1], equation.B.mT[::-1])
    stabilisable = any(failure.stabilised for failure in failures)
    if not stabilisable and (mode := hidden_mode(unreached, "outside circle")):
        return NoSolutionError(
            f"{wording.verdict}: {wording.unreached}. The mode with eigenvalue "
            f"{_describe(mode.growth, mode.phase, steps)}{over} does not decay, and "
            f"{wording.why_unreached}, {within}."
        )
    if mode := _free_mode(equation, failures) if equation.semidefinite else _pencil_mode(equation):
        cause = wording.unweighted if equation.semidefinite else "The cost is indefinite."
        return NoSolutionError(
            f"{wording.verdict}: the closed loop would keep the eigenvalue "
            f"{_describe(1.0, mode.phase, 1)}{over}, on the unit circle {within}. {cause}"
        )
    return NumericalError(
        "Undecided: no solution of the Riccati equation passed the checks of its residual and "
        "closed loop, and no mode was confirmed that rules one out. The equation is too ill "
        "conditioned for float64, as when it calls for a huge gain or its closed loop is stable "
        "by less than rounding"
        + ("." if equation.semidefinite else ", or its indefinite cost allows no solution.")
    )


def _describe(growth: float, phase: complex, steps: int) -> str:
    digits = steps * np.log10(growth)
    if digits >= sys.float_info.max_10_exp:
        return f"of modulus about 1e{digits:.0f}"
    value = phase * 10**digits
    if abs(phase.imag) < _UNPRINTED:
        return f"{value.real:.6g}"
    real = value.real if abs(phase.real) >= _UNPRINTED else 0.0
    return f"{real:.6g} ± {abs(value.imag):.6g}j (modulus {abs(value):.6g})"


def _free_mode(equation: Equation, failures: list[Failure]) -> Mode | None:
    """A motion on the unit circle that costs nothing, near the gains at which attempts ended."""
    step = np.dstack([equation.A, equation.B])
    system = system_of(step, step[:, :0], equation.cost.high)
    gains = (failure.gain for failure in reversed(failures) if failure.gain is not None)
    return next(filter(None, (hidden_mode(system, "circle", -K) for K in gains)), None)


def _pencil_mode(equation: Equation) -> Mode | None:
    """An eigenvalue on the unit circle of the pencil (1.3) of Ferrante."""
    A, B, cost, n = equation.A[0], equation.B[0], equation.cost.high[0], equation.n
    M, L = np.zeros((2, n + len(cost), n + len(cost)))
    M[:n, n:], M[n:, n:], M[n : 2 * n, :n] = np.hstack([A, B]), cost, -np.eye(n)
    L[:n, n : 2 * n], L[n:, :n] = np.eye(n), -np.hstack([A, B]).T
    if not np.isfinite(M).all():
        return None
    # The variables are the costate, x, u, and the next costate, which is one more input.
    rows = np.vstack([np.eye(n, len(M) + n, len(M)), np.hstack([M, -L[:, :n]])])[None]
    values, vectors = scipy.linalg.eig(M, L)
    distances = np.abs(np.abs(values) - 1)
    for i in np.argsort(distances)[:_PENCIL_TRIES]:
        z = np.r_[vectors[:, i], values[i] * vectors[:n, i]].astype(complex)[None]
        system = System(rows, np.abs(rows), 2 * n)
        if distances[i] < _PENCIL_CANDIDATE and (
            mode := confirm(system, z, values[i : i + 1], "circle")
        ):
            return mode
    return None
