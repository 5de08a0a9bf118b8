"""P0="stationary" in continuous time."""

from typing import Any

import numpy as np
import scipy

from ltvkf._core.continuous.dynamics import Dynamics
from ltvkf._core.inputs.prior import STATIONARY
from ltvkf._core.linalg.stacks import Array, congruence, rank_tolerance, symmetrize
from ltvkf.errors import InputError, NoSolutionError


def stated_cov(P0: Any, dynamics: Dynamics) -> Any:
    """P0 as it was given, or the covariance that "stationary" stands for."""
    return _stationary_cov(dynamics) if isinstance(P0, str) and P0 == STATIONARY else P0


def _stationary_cov(dynamics: Dynamics) -> Array:
    """The solution of F P + P Fᵀ + G Q Gᵀ = 0."""
    if not (plant := dynamics.only("FGQ")).is_constant:
        raise InputError('P0 is "stationary", but F, G or Q varies in time. Give P0 as numbers.')
    terms = {name: np.asarray(term.given) for name, term in plant.terms.items()}
    F, (units, _) = scipy.linalg.matrix_balance(terms["F"], permute=False, separate=True)
    values, vectors = np.linalg.eig(F)
    mode = int(values.real.argmax())
    if values[mode].real >= -rank_tolerance(len(F)) * np.abs(values).max():
        raise NoSolutionError(
            f'P0 is "stationary", but F has a mode with eigenvalue {values[mode]:.6g}, mostly in '
            f"state {np.abs(vectors[:, mode]).argmax()}, which does not decay."
        )
    W = congruence(terms["G"], terms["Q"]) if "G" in terms else terms["Q"]
    scale = np.outer(units, units)
    return symmetrize(scipy.linalg.solve_continuous_lyapunov(F, -W / scale) * scale)
