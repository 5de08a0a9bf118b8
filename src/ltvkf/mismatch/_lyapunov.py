"""Trial solutions over boxes of plants, and the proofs that turn them into bounds.

A box is one member of a stack of enclosures. No proof relies on the accuracy of a solver: each
trial solution of Z = F Z Fᵀ + W is judged by an enclosure of its residual.
"""

import numpy as np

from ltvkf._core.bounds.definite import dominating_diagonal, proved_definite
from ltvkf._core.bounds.enclosure import Enclosure, exact_stack
from ltvkf._core.linalg.definite import correlation_eigen
from ltvkf._core.linalg.scaling import deviations, fill_units
from ltvkf._core.linalg.stacks import Array, Mask, diagonal, rank_tolerance, symmetrize
from ltvkf._core.linalg.stein import SmithSolver
from ltvkf._core.tolerances import EPS

# No unit is less than this fraction of the state's typical size. Gershgorin's bound divides by the
# units, so a variance that is zero at the centre of a box would make it infinite.
_LEAST_UNIT = 1e-4
# In `ceiling`, no entry of d is less than this fraction of the largest, in each state's units. The
# proof needs a positive margin in every state, and this costs a millionth of the slack.
_LEAST_RESIDUAL = 1e-6
_ATTEMPTS = 3


def linearized(solver: SmithSolver, F: Enclosure, W: Enclosure) -> Enclosure:
    """A symmetric trial solution that is linear in the parameters, and right to first order."""
    Z = solver.refined(F.value, W.value)
    drive = W.slopes
    if F.slopes is not None:
        moved = 2 * symmetrize(F.slopes @ (Z @ F.value.mT)[:, None])
        drive = moved if drive is None else moved + drive
    return exact_stack(Z, None if drive is None else solver.solve(drive))


def residual(F: Enclosure, Z: Enclosure, W: Enclosure) -> Array:
    """A bound on each entry of |F Z Fᵀ + W − Z| over the box."""
    return (F.around(Z) + W - Z).magnitude


def typical_sizes(Z: Array, scale: Array) -> Array:
    """Standard deviations to use as units, kept clear of zero."""
    return np.fmax(deviations(Z), _LEAST_UNIT * scale)


def ceiling(F: Enclosure, W: Enclosure, scale: Array) -> tuple[Enclosure, Mask]:
    """A matrix function that is ⪰ the solution Z all over each box, and where that is proved.

    Where it is proved, so is the stability of every F in the box.

    The trial solution leaves a residual ⪯ diag(d). If some X has X − F X Fᵀ ⪰ c diag(d) all over
    the box, with c > 0, no eigenvalue of F can cross the unit circle there. If X is also definite
    at the centre, all of them are inside it, and Z ⪯ trial + X / c.
    """
    solver = SmithSolver.of(F.value, scale)
    trial = linearized(solver, F, W)
    units = typical_sizes(trial.value, scale)
    d = dominating_diagonal(residual(F, trial, W), units)
    d = d + units**2 * (_LEAST_RESIDUAL * (d / units**2).max(axis=1, keepdims=True) + EPS)
    # X solves the equation for diag(forcing), but for a residual that takes `lost` from that.
    forcing = d
    for _ in range(_ATTEMPTS):
        source = exact_stack(diagonal_matrix(forcing))
        X = linearized(solver, F, source)
        lost = dominating_diagonal(residual(F, X, source), units)
        margin = ((forcing - lost) / d).min(axis=1)
        if not (solver.stable & (margin < 0.5)).any():
            break
        forcing = np.where(margin[:, None] < 0.5, d + 1.5 * lost, forcing)
    proved = (margin > 0) & proved_definite(X.value)
    return trial + X.times((1 + 4 * EPS) / margin[:, None, None]), proved


def deviations_above(Z: Enclosure) -> Array:
    """Upper bounds on the square roots of the diagonal."""
    return np.nextafter(np.sqrt(np.maximum(diagonal(Z.highest), 0.0)), np.inf)


def natural_scale(F: Array, W: Array, coupling: Array | None = None) -> Array:
    """The standard deviations of Z, where they are positive, as units for its variables."""
    coupling = np.abs(F) if coupling is None else coupling
    rough = fill_units(deviations(W), coupling)
    Z = SmithSolver.of(F[None], rough).solve(W[None])[0]
    return fill_units(deviations(Z), coupling)


def diagonal_matrix(entries: Array) -> Array:
    """The matrices that have these diagonals."""
    matrices = np.zeros((*entries.shape, entries.shape[-1]))
    np.einsum("...ii->...i", matrices)[...] = entries
    return matrices


def whitener(M: Array) -> Array:
    """A T with T M Tᵀ = I, but with zero rows for the directions in which M is not positive."""
    values, vectors, scale = correlation_eigen(M)
    root = np.sqrt(np.where(values > rank_tolerance(M.shape[-1]), values, np.inf))
    T: Array = vectors.mT / root[..., :, None] / scale[..., None, :]
    return T


def whiten_boxes(M: Enclosure) -> tuple[Enclosure, Array]:
    """A T for each box, and a number c such that T M Tᵀ ⪰ c I all over it."""
    T = exact_stack(whitener(symmetrize(M.value)))
    size = M.value.shape[-1]
    departure = (T.around(M) - exact_stack(np.eye(size))).magnitude
    return T, 1 - EPS - dominating_diagonal(departure, np.ones(size)).max(axis=1)


def noise_input(G: Array, Kp: Array) -> Array:
    """[G, −Kp], through which (w, v) drives the error of a prediction."""
    return np.concatenate([np.broadcast_to(G, (len(Kp), *G.shape)), -Kp], axis=2)
