"""The norm inequalities behind Theorems 1 to 6. Every quantity is rounded to the safe side."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import scipy

from ltvkf._core.bounds.enclosure import Enclosure, exact_stack, round_up
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.model.views import GivenTerms
from ltvkf._core.tolerances import EPS
from ltvkf.mismatch._design import FixedFilter
from ltvkf.mismatch._lyapunov import ceiling, natural_scale
from ltvkf.mismatch._ranges import Limits
from ltvkf.mismatch._upper import ErrorSystem

# Covers a few dozen operations on positive numbers.
SAFELY_ABOVE = 1 + 64 * EPS


def frobenius(M: Array | Enclosure) -> float:
    """An upper bound on the paper's ‖M‖."""
    entries = M.magnitude if isinstance(M, Enclosure) else M
    # BLAS scales the sum, so tiny entries do not underflow to a norm of zero.
    return float(scipy.linalg.norm(entries.ravel(), check_finite=False)) * (1 + entries.size * EPS)


def spectral(M: Array | Enclosure) -> float:
    """An upper bound on the paper's ‖M‖ₛ."""
    if isinstance(M, Enclosure):
        return spectral(M.value[0]) + frobenius(M.spread)
    if not np.isfinite(M).all():
        return math.inf
    return float(np.linalg.norm(M, 2)) * (1 + 8 * M.size * EPS)


def process_noise(plant: GivenTerms) -> Enclosure:
    """G Q Gᵀ."""
    return exact_stack(plant.G).around(exact_stack(plant.Q))


def solution_above(F: Enclosure, W: Enclosure) -> Enclosure | None:
    """A matrix that is ⪰ the Z of Z = F Z Fᵀ + W; None unless F is proved stable."""
    Z, proved = ceiling(F, W, natural_scale(F.value[0], W.value[0]))
    return Z if proved.all() else None


def error_loop(plant: GivenTerms, filter: FixedFilter) -> tuple[Enclosure, Enclosure]:
    """L A, which moves the filtered error, and the noise B of (25) that drives it."""
    noise = (filter.correction @ exact_stack(plant.G)).around(exact_stack(plant.Q))
    return filter.correction @ exact_stack(plant.A), noise + filter.gain.around(
        exact_stack(plant.R)
    )


def nominal_and_leverage(plant: GivenTerms, filter: FixedFilter) -> tuple[float, float]:
    """iᵀM⁻¹b and ‖M⁻ᵀi‖ of (22). M⁻ᵀi is the Y of Y = (LA)ᵀ Y (LA) + I, stacked."""
    F, B = error_loop(plant, filter)
    Y = solution_above(F.T, exact_stack(np.eye(len(plant.A))))
    if Y is None:
        return math.inf, math.inf
    return float((Y @ B).trace().highest[0, 0, 0]), frobenius(Y)


def covariance_above(plant: GivenTerms, filter: FixedFilter, real: GivenTerms) -> Enclosure | None:
    """A matrix that is ⪰ the stationary P of (15); None unless that is proved to exist."""
    true, believed = (np.vstack([model.A, model.C]) for model in (real, plant))
    system = ErrorSystem.of(replace(real, A=plant.A, C=plant.C), filter, true - believed)
    F, H = system.at(exact_stack(true) - exact_stack(believed))
    Z = solution_above(F, system.N.around(exact_stack(real.V)))
    return None if Z is None else H.around(Z) + filter.gain.around(exact_stack(real.R))


def state_ceiling(plant: GivenTerms, limits: Limits) -> float:
    """β, a bound on ‖U‖ₛ for the covariance U of the true state. It replaces (41), which is false.

    U − U_M solves the design's Lyapunov equation, driven by terms of norm at most
    (‖ΔA‖² + 2 ‖ΔA‖ ‖A‖ₛ) ‖U‖ₛ + ‖G‖ₛ² ‖ΔQ‖, and that equation amplifies by at most ‖W‖ₛ.
    """
    A, dA = exact_stack(plant.A), frobenius(limits.A)
    U = solution_above(A, process_noise(plant))
    W = solution_above(A, exact_stack(np.eye(len(plant.A))))
    if U is None or W is None:
        return math.inf
    margin = 1 - spectral(W) * dA * (dA + 2 * spectral(plant.A)) * SAFELY_ABOVE
    extra = spectral(W) * _square(spectral(plant.G)) * frobenius(limits.Q)
    return (spectral(U) + extra) / margin * SAFELY_ABOVE if margin > 0 else math.inf


def upper_by_norms(plant: GivenTerms, filter: FixedFilter, limits: Limits) -> float:
    """Theorem 3 where only the noise errs, Theorem 5 where only A and C do, and else both."""
    nominal, leverage = nominal_and_leverage(plant, filter)
    dA, dC, dQ, dR = (frobenius(limit) for limit in (limits.A, limits.C, limits.Q, limits.R))
    K, L, G = spectral(filter.gain), filter.correction, exact_stack(plant.G)
    noise = _square(spectral(L @ G) + K * dC * spectral(G)) * dQ + K * K * dR
    mu1 = 0.0
    if dA or dC:
        beta = state_ceiling(plant, limits)
        W = process_noise(plant)
        delta = spectral(L) * dA + K * dC * (spectral(plant.A) + dA)  # (48)
        noise += beta * delta * delta + K * dC * (K * dC * spectral(W) + 2 * spectral(L @ W))
        mu1 = math.sqrt(beta) * leverage * spectral(L @ exact_stack(plant.A)) * delta
    mu2 = max(nominal, 0.0) + leverage * noise
    bound = _square(mu1 + math.sqrt(mu1 * mu1 + mu2)) * SAFELY_ABOVE  # (46)
    return math.inf if math.isnan(bound) else bound


def _square(x: float) -> float:
    # A float's ** raises on overflow, where * gives inf.
    return x * x


def positive_root(a1: float, gained: float, lost: float, a3: float) -> float:
    """(28) with α₂ = gained − lost. `a1` and `gained` may be too large, the others too small."""
    a1, a2, a3 = a1 * SAFELY_ABOVE, gained * SAFELY_ABOVE - lost, max(a3, 0.0)
    if not math.isfinite(a1 + a2 + a3):
        return 0.0
    root = math.hypot(a2, 2 * math.sqrt(a1) * math.sqrt(a3))
    if a2 > 0:
        return 2 * a3 / (a2 + root) / SAFELY_ABOVE
    if a1 > 0:
        return (root - a2) / (2 * a1) / SAFELY_ABOVE
    return math.inf if a3 > 0 else 0.0


def least_eigenvalue(R: Array) -> float:
    """A lower bound on λmin(R)."""
    diagonal_only = not (R - np.diag(diagonal(R))).any()
    error = 0.0 if diagonal_only else 8 * R.size * EPS * spectral(R)
    return float(diagonal(R).min() if diagonal_only else np.linalg.eigvalsh(R)[0]) - error


def trace_term(A: Array, limit: Array) -> float:
    """A lower bound on (tr A)² / n within the limits, and so on Σ|λ|² (Lemma 2)."""
    least = abs(_exact_trace(A)) - _exact_trace(limit)
    return _square(float(min(max(least, Fraction(0)), Fraction(10**150)))) / len(A) / SAFELY_ABOVE


def _exact_trace(M: Array) -> Fraction:
    return sum(map(Fraction, diagonal(M)), Fraction(0))


def eigenvalue_term(A: Array) -> float:
    """A lower bound on Σ|λ(A)|².

    Computed eigenvalues alone can be far too large, where A is nearly defective.
    """
    n = len(A)
    weaker = trace_term(A, np.zeros_like(A))
    if not np.triu(A, 1).any() or not np.tril(A, -1).any():
        return float(diagonal(A) @ diagonal(A)) / (1 + (n + 2) * EPS)
    balanced = scipy.linalg.matrix_balance(A, permute=False)[0]
    values, X = np.linalg.eig(balanced)
    singular = np.linalg.svd(X, compute_uv=False)
    least = singular[-1] - 8 * n * n * EPS * singular[0]
    if not least > 0:
        return weaker
    # Bauer and Fike: the true eigenvalues pair off with these, within chains of such discs.
    rounding = (n + 4) * EPS * (np.abs(balanced) @ np.abs(X) + np.abs(X * values))
    disc = frobenius(round_up(np.abs(balanced @ X - X * values) + 2 * rounding, 4)) / least
    moduli = np.maximum(np.abs(values) - 2 * n * disc, 0.0)
    return max(weaker, float(moduli @ moduli) / (1 + (n + 8) * EPS))


def least_process_noise(plant: GivenTerms) -> float:
    """A lower bound on tr(G Q Gᵀ), (31)."""
    return float(process_noise(plant).trace().lowest[0, 0, 0])


def lower_for_noise(plant: GivenTerms, limits: Limits) -> float:
    """Theorem 4, (34) to (37); 0 where R may be singular."""
    C, dQ = exact_stack(plant.C), frobenius(limits.Q)
    least = least_eigenvalue(plant.R) - frobenius(limits.R)
    if not least > 0:
        return 0.0
    a1 = _square(spectral(C @ exact_stack(plant.A))) / least
    seen = _square(frobenius(C @ exact_stack(plant.G))) * (spectral(plant.Q) + dQ) / least
    a3 = least_process_noise(plant) - len(plant.Q) * _square(spectral(plant.G)) * dQ * SAFELY_ABOVE
    return positive_root(a1, len(plant.A) + seen, eigenvalue_term(plant.A), a3)


def lower_for_system(plant: GivenTerms, limits: Limits) -> float:
    """Theorem 6; 0 where R is singular."""
    least = least_eigenvalue(plant.R)
    if not least > 0:
        return 0.0
    information = _square(spectral(plant.C) + frobenius(limits.C)) / least
    noise = process_noise(plant).trace()
    return positive_root(
        information * _square(spectral(plant.A) + frobenius(limits.A)),
        len(plant.A) + information * float(noise.highest[0, 0, 0]),
        trace_term(plant.A, limits.A),
        float(noise.lowest[0, 0, 0]),
    )
