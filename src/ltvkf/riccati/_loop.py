"""A constant or periodic closed loop: its Lyapunov equation, and how surely it is stable."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.stacks import Array, congruence, symmetrize
from ltvkf._core.scan.scans import prefix_scan, product, suffix_scan
from ltvkf._core.tolerances import EPS

#: A loop that a relative change this small in its entries could destabilise is not stable.
MARGIN = 64 * EPS
# How many of the slowest modes are tested for it.
_TESTED_MODES = 8
_MOST_SQUARINGS = 52


class _Passage(NamedTuple):
    """Some steps of the loop: their transition, and the cost that they gather."""

    F: Array
    W: Array


class _Scaled(NamedTuple):
    """The matrices F · 2**exponent."""

    F: Array
    exponent: Array


def _join(early: _Passage, late: _Passage) -> _Passage:
    return _Passage(late.F @ early.F, early.W + congruence(early.F.mT, late.W))


def _join_scaled(early: _Scaled, late: _Scaled) -> _Scaled:
    F = late.F @ early.F
    exponent = np.frexp(np.abs(F).max(axis=(-2, -1)))[1]
    return _Scaled(np.ldexp(F, -exponent[:, None, None]), early.exponent + late.exponent + exponent)


def slowest_mode(transitions: Array) -> tuple[float, complex]:
    """The growth per step of a period's dominant eigenvalue, and its phase, of modulus one."""
    F, exponent = product(_Scaled(transitions, np.zeros(len(transitions))), _join_scaled)
    values = np.linalg.eigvals(F[0])
    value = complex(values[np.abs(values).argmax()])
    if value == 0:
        return 0.0, 1.0
    steps = len(transitions)
    return float(abs(value) ** (1 / steps) * 2 ** (exponent[0] / steps)), value / abs(value)


def _balance(F: Array) -> Array:
    """Units in which no state has a much larger transient than another.

    LAPACK's balancing leaves a slow chain of integrators as it is, and gives a nearly nilpotent
    matrix scales so extreme that they magnify the rounding in a Lyapunov equation.
    """
    energy = np.eye(len(F))
    for _ in range(_MOST_SQUARINGS):
        if not 1e-2 < np.abs(F).max() < 1e60 or energy.max() > 1e120:
            break
        energy, F = energy + F.T @ energy @ F, F @ F
    exponents = np.frexp(np.maximum(energy.diagonal(), 1.0))[1] // 2
    scales: Array = np.ldexp(1.0, exponents.min() - exponents)
    return scales


class Loop:
    """The transitions A − BK of one period. Raises LinAlgError if they are not finite."""

    def __init__(self, A: Array, B: Array, K: Array) -> None:
        self.transitions = A - B @ K
        self._terms = np.abs(A) + np.abs(B) @ np.abs(K)
        self._passages = _Passage(self.transitions, np.zeros_like(A))
        self._to_end = suffix_scan(self._passages, _join).F
        if not np.isfinite(self._to_end).all():
            raise np.linalg.LinAlgError("the closed loop overflows")
        self._balance = _balance(self._to_end[0])
        balanced = self._to_end[0] * (self._balance / self._balance[:, None])
        self._T, self._Z = scipy.linalg.rsf2csf(*scipy.linalg.schur(balanced))
        self.radius = float(np.abs(self._T.diagonal()).max())

    @property
    def is_stable(self) -> bool:
        """Whether the loop is stable by more than rounding."""
        return self.radius < 1 and self.margin > MARGIN

    @cached_property
    def margin(self) -> float:
        """The relative change in A, B and K that could put a mode on the unit circle."""
        return self.margin_against(self._terms)

    def margin_against(self, changes: Array) -> float:
        """The multiple of these changes to the entries that could put a mode on the circle.

        It is 1/ρ(|(Φ − zI)⁻¹| E), with E the change in the period's transition Φ, at the points
        z nearest to the slow modes. No choice of units changes it.
        """
        values = self._T.diagonal()
        values = values[(np.abs(values) > 0.5) & (values.imag >= -EPS)]
        if not len(values):
            return np.inf
        values = values[np.argsort(np.abs(np.abs(values) - 1))[:_TESTED_MODES]]
        identity = np.eye(len(self._T))[None]
        before = np.concatenate([identity, prefix_scan(self._passages, _join).F[:-1]])
        after = np.concatenate([self._to_end[1:], identity])
        total = (np.abs(after) @ changes @ np.abs(before)).sum(axis=0)
        points = np.unique(values / np.abs(values))[:, None, None]
        try:
            response = np.abs(np.linalg.inv(self._to_end[0] - points * identity)) @ total
            return float(1 / np.abs(np.linalg.eigvals(response)).max())
        except np.linalg.LinAlgError:
            return 0.0

    def accumulate(self, cost: Array) -> Array:
        """The periodic X with X[k] = F[k]ᵀ X[k+1] F[k] + cost[k], for a stable loop F."""
        gathered = suffix_scan(_Passage(self.transitions, cost), _join).W
        first = self._solve_period(gathered[0])
        X = gathered + congruence(self._to_end.mT, first)
        X[0] = first
        return X

    def _solve_period(self, cost: Array) -> Array:
        """X = ΦᵀXΦ + cost, a column at a time in Schur coordinates."""
        T, Z, scale = self._T, self._Z, np.outer(self._balance, self._balance)
        lower, identity = T.conj().T, np.eye(len(T))
        Y = Z.conj().T @ (cost * scale) @ Z
        for j in range(len(T)):
            right = Y[:, j] + lower @ (Y[:, :j] @ T[:j, j])
            Y[:, j] = scipy.linalg.blas.ztrsv(identity - T[j, j] * lower, right, lower=1)
        return symmetrize((Z @ Y @ Z.conj().T).real / scale)
