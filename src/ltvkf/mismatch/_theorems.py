"""Theorems 1 to 6 of Patel and Toda. `bounds` is tighter, and takes all errors together."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.enclosure import exact_stack
from ltvkf._core.model.views import GivenTerms
from ltvkf.errors import InputError
from ltvkf.mismatch import _norms
from ltvkf.mismatch._design import check_no_drift, check_pair, read_filter, read_plant
from ltvkf.mismatch._lyapunov import whiten_boxes
from ltvkf.mismatch._ranges import read_limits
from ltvkf.model import Model


def _read_uncorrelated(name: str, model: object) -> GivenTerms:
    plant = read_plant(name, model)
    if plant.correlated:
        raise InputError(
            f"The theorems assume independent noises, but {name} has an S that is not zero. "
            "mismatch.bounds takes such models."
        )
    return plant


@np.errstate(all="ignore")
def theorem1(design: Model, truth: Model, *, gain: ArrayLike | None = None) -> float:
    """An upper bound on the stationary mean squared error of a filter on one known plant.

    The error's covariance solves P = (LA) P (LA)ᵀ + B + D, where L = I − KC, B is the noise that
    the design expects, and D holds all that the mismatch adds. With Y = (LA)ᵀ Y (LA) + I,
    (22) reads tr P ≤ tr(Y B) + ‖Y‖ ‖D‖, in Frobenius norms.

    Parameters
    ----------
    design, truth : Model
        Constant models of the same sizes, without S. Inputs and offsets are not counted.
    gain : (n, m), optional
        The filter gain K. By default, the design's stationary Kalman gain.

    Returns
    -------
    float
        The bound; inf if the error sees a true state that is not stable.

    Raises
    ------
    InputError
        If a model varies or has S, the sizes differ, or the filter is not stable.

    Examples
    --------
    >>> design = Model(A=0.5, C=1, Q=1, R=1)
    >>> round(theorem1(design, design.replace(R=2)), 4)
    0.8296
    """
    plant, real = _read_uncorrelated("design", design), _read_uncorrelated("truth", truth)
    check_pair(design, truth)
    filter = read_filter(design, plant, gain)
    nominal, leverage = _norms.nominal_and_leverage(plant, filter)
    P = _norms.covariance_above(plant, filter, real)
    if P is None:
        return math.inf
    # (22) holds for any matrix that is ⪰ P, with D defined by the same equation.
    F, B = _norms.error_loop(plant, filter)
    bound = (nominal + leverage * _norms.frobenius(P - F.around(P) - B)) * _norms.SAFELY_ABOVE
    return math.inf if math.isnan(bound) else bound


@np.errstate(all="ignore")
def theorem2(model: Model) -> float:
    """A lower bound on the stationary mean squared error of the optimal filter of a model.

    It is the positive root (28) of α₁ p² + α₂ p = α₃, with α₁ = ‖AᵀCᵀR⁻¹CA‖ₛ,
    α₂ = n + tr(CᵀR⁻¹C GQGᵀ) − Σ|λᵢ(A)|² and α₃ = tr(GQGᵀ). It is exact for one state.

    Parameters
    ----------
    model : Model
        Constant, without S. A may be unstable.

    Returns
    -------
    float
        The bound; 0 if R is singular.

    Raises
    ------
    InputError
        If the model varies or has S.

    Examples
    --------
    >>> round(theorem2(Model(A=0.5, C=1, Q=1, R=1)), 4)
    0.5311
    """
    plant = _read_uncorrelated("model", model)
    # T R Tᵀ ⪰ least I, so R⁻¹ ⪯ TᵀT / least.
    T, floors = whiten_boxes(exact_stack(plant.R))
    least = float(floors[0])
    if not least > 0:
        return 0.0
    C = T @ exact_stack(plant.C)
    norm = _norms.spectral(C @ exact_stack(plant.A))
    seen = float((C @ exact_stack(plant.G)).around(exact_stack(plant.Q)).trace().highest[0, 0, 0])
    return _norms.positive_root(
        norm * norm / least,
        len(plant.A) + seen / least,
        _norms.eigenvalue_term(plant.A),
        _norms.least_process_noise(plant),
    )


@np.errstate(all="ignore")
def theorem3(
    design: Model,
    *,
    dQ: ArrayLike | None = None,
    dR: ArrayLike | None = None,
    gain: ArrayLike | None = None,
) -> float:
    """An upper bound on a filter's stationary mean squared error where only Q and R are wrong.

    (33) is tr(Y B) + ‖Y‖ (‖LG‖ₛ² ‖dQ‖ + ‖K‖ₛ² ‖dR‖), in the terms of `theorem1`.

    Parameters
    ----------
    design : Model
        Constant, without S. A may be unstable.
    dQ, dR : (g, g) and (m, m), optional
        The largest absolute error of each entry, as for `bounds`.
    gain : (n, m), optional
        The filter gain K. By default, the design's stationary Kalman gain.

    Raises
    ------
    InputError
        If the design varies or has S, a range is not valid, or the filter is not stable.

    Examples
    --------
    >>> design = Model(A=[[-1 / 3, 0], [0.1, -0.25]], G=[[1], [0]], C=[1, 0], Q=10, R=5)
    >>> round(theorem3(design, dQ=1), 3)
    3.567
    """
    plant = _read_uncorrelated("design", design)
    limits = read_limits(plant, dQ=dQ, dR=dR)
    return _norms.upper_by_norms(plant, read_filter(design, plant, gain), limits)


@np.errstate(all="ignore")
def theorem4(design: Model, *, dQ: ArrayLike | None = None, dR: ArrayLike | None = None) -> float:
    """A lower bound on the optimal filter's mean squared error where only Q and R are wrong.

    (34) is `theorem2` with each α moved as far as ‖dQ‖ and ‖dR‖ allow.

    Parameters
    ----------
    design : Model
        Constant, without S. A may be unstable.
    dQ, dR : (g, g) and (m, m), optional
        The largest absolute error of each entry, as for `bounds`.

    Returns
    -------
    float
        The bound; 0 if ‖dR‖ reaches the least eigenvalue of R.

    Raises
    ------
    InputError
        If the design varies or has S, or a range is not valid.

    Examples
    --------
    >>> design = Model(A=[[-1 / 3, 0], [0.1, -0.25]], G=[[1], [0]], C=[1, 0], Q=10, R=5)
    >>> round(theorem4(design, dQ=1), 3)
    2.208
    """
    plant = _read_uncorrelated("design", design)
    return _norms.lower_for_noise(plant, read_limits(plant, dQ=dQ, dR=dR))


@np.errstate(all="ignore")
def theorem5(
    design: Model,
    *,
    dA: ArrayLike | None = None,
    dC: ArrayLike | None = None,
    gain: ArrayLike | None = None,
) -> float:
    """An upper bound on a filter's stationary mean squared error where only A and C are wrong.

    (46) needs a bound β on the norm of the true state's covariance. The paper's (41) is false,
    so this uses β = ‖U‖ₛ / (1 − ‖W‖ₛ (‖dA‖² + 2 ‖dA‖ ‖A‖ₛ)), where U = A U Aᵀ + GQGᵀ and
    W = A W Aᵀ + I. A need not be diagonalisable.

    Parameters
    ----------
    design : Model
        Constant, without S or a state offset. Its input is taken to be zero.
    dA, dC : (n, n) and (m, n), optional
        The largest absolute error of each entry, as for `bounds`.
    gain : (n, m), optional
        The filter gain K. By default, the design's stationary Kalman gain.

    Returns
    -------
    float
        The bound; inf if A is not stable, or the denominator of β is not positive.

    Raises
    ------
    InputError
        If the design varies or has S, a range is not valid, or the filter is not stable.

    Examples
    --------
    >>> design = Model(A=[[-1 / 3, 0], [0.1, -0.25]], G=[[1], [0]], C=[1, 0], Q=10, R=5)
    >>> round(theorem5(design, dA=[[0.1, 0], [0, 0]]), 3)
    4.174
    """
    plant = _read_uncorrelated("design", design)
    limits = read_limits(plant, dA=dA, dC=dC)
    if limits.A.any() or limits.C.any():
        check_no_drift(design, np.arange(len(plant.A)))
    return _norms.upper_by_norms(plant, read_filter(design, plant, gain), limits)


@np.errstate(all="ignore")
def theorem6(design: Model, *, dA: ArrayLike | None = None, dC: ArrayLike | None = None) -> float:
    """A lower bound on the optimal filter's mean squared error where only A and C are wrong.

    It is `theorem2` with α₁ ≤ (‖C‖ₛ + ‖dC‖)² ‖R⁻¹‖ₛ (‖A‖ₛ + ‖dA‖)², and with Σ|λᵢ|² replaced
    by max(0, |tr A| − tr dA)² / n.

    Parameters
    ----------
    design : Model
        Constant, without S. A may be unstable.
    dA, dC : (n, n) and (m, n), optional
        The largest absolute error of each entry, as for `bounds`.

    Returns
    -------
    float
        The bound; 0 if R is singular.

    Raises
    ------
    InputError
        If the design varies or has S, or a range is not valid.

    Examples
    --------
    >>> design = Model(A=[[-1 / 3, 0], [0.1, -0.25]], G=[[1], [0]], C=[1, 0], Q=10, R=5)
    >>> round(theorem6(design, dA=[[0.1, 0], [0, 0]]), 3)
    2.506
    """
    plant = _read_uncorrelated("design", design)
    return _norms.lower_for_system(plant, read_limits(plant, dA=dA, dC=dC))
