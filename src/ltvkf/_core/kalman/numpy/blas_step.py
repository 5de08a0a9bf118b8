"""One step of one series in covariance form, in as few calls of BLAS and LAPACK as will do it.

It follows `reference`. Up to some thirty states a call, or even a slice, costs more than its
arithmetic. So the work is done in place, on arrays and views that are made once. A belief is one
array Z, whose rows are the mean and then those of P.
"""

import importlib
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy

from ltvkf._core.kalman.records import LOG_2PI, Guard
from ltvkf._core.kalman.step_table import (
    NEW_Q,
    NEW_R,
    VALID_Q,
    VALID_R,
    StepTable,
    TableStep,
    lay_out,
)
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.system.interrupts import uninterrupted
from ltvkf._core.tolerances import STEP_COVARIANCE_RTOL, TINY


def blas_step(table: StepTable, guard: Guard) -> TableStep:
    """The step on this table."""
    return np.errstate(all="ignore")(_BlasStep(table, guard).run)


@cache
def load_blas() -> None:
    """Import SciPy's wrappers now, so that a running loop need not wait for them."""
    with uninterrupted():
        importlib.import_module("scipy.linalg")


def _product(out: Array, a: Array, b: Array, alpha: float = 1.0, beta: float = 0.0) -> Any:
    """The call that sets out = alpha a b + beta out. Either factor may be a transposed view."""
    (left, flip_left), (right, flip_right) = (
        (M.T, 0) if M.flags.c_contiguous else (M, 1) for M in (b, a)
    )
    gemm = scipy.linalg.blas.dgemm
    return partial(gemm, alpha, left, right, beta, out.T, flip_left, flip_right, 1)


def _copy(out: Array, M: Array) -> Callable[[], None]:
    return partial(out.__setitem__, ..., M)


def _mirrored(positions: Any) -> Any:
    """The positions of a symmetric matrix's entries within its upper triangle."""
    return np.minimum(positions, positions.T)


class _CovarianceCheck:
    """Whether the matrix in one place is symmetric and semidefinite, within the allowance."""

    def __init__(self, M: Array) -> None:
        self._M, self._variances, self._copy = M, M.diagonal(), np.empty_like(M)
        self._diagonal = self._copy.reshape(-1)[:: len(M) + 1]

    def passes(self) -> bool:
        M = self._M
        if M.tobytes() != M.tobytes("F"):
            spread = np.sqrt(STEP_COVARIANCE_RTOL * self._variances)
            if np.count_nonzero(np.abs(M - M.T) <= spread[:, None] * spread) < M.size:
                return False
        for shifted in (False, True):
            self._copy[...] = M
            if shifted:
                self._diagonal += STEP_COVARIANCE_RTOL * self._variances + TINY
            failed = scipy.linalg.lapack.dpotrf(self._copy.T, 1, 0, 1)[1]
            # Not every LAPACK stops at a NaN, but each carries it to the last pivot.
            if not failed and self._copy.item(-1) < math.inf:
                return True
        return False


class _BlasStep:
    def __init__(self, table: StepTable, guard: Guard) -> None:
        n, m, g, _, _ = self.shape = table.shape
        self.fraction, self.every_direction = guard.fraction, guard.every_direction
        blas, lapack, slots = scipy.linalg.blas, scipy.linalg.lapack, table.slots
        self.dot, self.axpy, self.gemv = blas.ddot, blas.daxpy, blas.dgemv
        self.potrf, self.trtri = lapack.dpotrf, lapack.dtrtri
        self.terms, self.inputs = (table.numbers[: table.starts[end]] for end in ("y", "gate"))

        belief = (n + 1, n)
        shapes = {"Z": belief, "Zf": belief, "e": (m,), "F": (m, m), "K": (n, m), "sums": (2,)}
        self.results, starts, self.at = lay_out(shapes | {"ZAt": belief, "Pn": (n, n)})
        self.Z, self.size = self.at["Z"].reshape(-1), n * (n + 1)
        self.positions = self._positions(starts)
        #: The covariance that the call ends with.
        self.last = self.at["Pn"] if g else self.at["Zf"][1:]
        self.last_flat, self.last_by_columns = self.last.reshape(-1), self.last.T
        if m:
            self._plan_update(slots, table.terms)
        if g:
            self._plan_prediction(slots, table.terms, self.at["Zf" if m else "Z"])

    def _positions(self, starts: dict[str, int]) -> Any:
        """Where in `results` each of the values is. This also makes covariances symmetric."""
        at = {
            name: starts[name] + np.arange(M.size).reshape(M.shape) for name, M in self.at.items()
        }
        before, after = ([at[name][0], _mirrored(at[name][1:])] for name in ("Z", "Zf"))
        history = [*before, *after, at["e"], _mirrored(at["F"]), at["K"], at["sums"]]
        end = [at["ZAt"][0], _mirrored(at["Pn"])] if self.shape.g else after
        return np.concatenate([*history, *end] if self.shape.m else end, axis=None)

    def _plan_update(self, slots: dict[str, Array], present: frozenset[str]) -> None:
        (n, m, _, _, _), at = self.shape, self.at
        C, R, Z, Zf, F = slots["C"], slots["R"], at["Z"], at["Zf"], at["F"]
        # Z Cᵀ, less y in the row of the mean; that times L⁻ᵀ; and L⁻¹, for F = L Lᵀ.
        outputs, Ut, whitener = np.empty((n + 1, m)), np.empty((n + 1, m)), np.empty((m, m)).T
        squares, self.y, self.gate = np.empty((m, n)), slots["y"], slots["gate"].tolist()
        self.compare = [_product(outputs, Z, C.T)]
        if "D" in present:
            self.compare.append(_product(outputs[:1], slots["u"][None], slots["D"].T, beta=1.0))
        if "output_offset" in present:
            self.compare.append(partial(self.axpy, slots["output_offset"], outputs[0]))
        self.compare += [
            partial(np.subtract, self.y, outputs[0], at["e"]),
            _copy(F, R),
            _product(F, C, outputs[1:], beta=1.0),
            _copy(whitener, F.T),
            partial(np.multiply, C, C, squares),
        ]
        self.sizes = partial(
            self.gemv, 1.0, squares.T, self.Z, 1.0, R.diagonal(), n, n + 1, 0, 1, 1
        )
        self.negate = partial(np.negative, at["e"], outputs[0])
        self.whiten = _product(Ut, outputs, whitener.T)
        self.correct = [
            _copy(Zf, Z),
            _product(Zf, Ut, Ut[1:].T, -1.0, 1.0),
            _product(at["K"], Ut[1:], whitener),
        ]
        self.whitener, self.inverse_roots, self.Ut, self.z = (
            whitener,
            whitener.diagonal(),
            Ut,
            Ut[0],
        )
        self.residual, self.identity, self.check_R = outputs[0], np.eye(m), _CovarianceCheck(R)
        self.variances = Z[1:].diagonal(), Zf[1:].diagonal()

    def _plan_prediction(self, slots: dict[str, Array], present: frozenset[str], Z: Array) -> None:
        (n, _, g, _, has_G), ZAt, Pn = self.shape, self.at["ZAt"], self.at["Pn"]
        A, Q, G, W = slots["A"], slots["Q"], slots["G"], slots["W" if has_G else "Q"]
        GQ, squares = np.empty((n, g)), np.empty((n, n))
        self.fold = [_product(GQ, G, Q), _product(W, GQ, G.T)] if has_G else []
        self.predict = [
            _product(ZAt, Z, A.T),
            _copy(Pn, W),
            _product(Pn, A, ZAt[1:], beta=1.0),
            partial(np.multiply, A, A, squares),
        ]
        if "B" in present:
            self.predict.append(_product(ZAt[:1], slots["u"][None], slots["B"].T, beta=1.0))
        if "state_offset" in present:
            self.predict.append(partial(self.axpy, slots["state_offset"], ZAt[0]))
        self.W, self.squares, self.check_Q = W.reshape(-1), squares.T, _CovarianceCheck(Q)

    def run(self, previous: Array, values: Array, flags: int) -> float:
        n, m, g, _, _ = self.shape
        # One sum of squares shows any NaN or inf. Only y may have a NaN.
        gaps = not self.dot(self.inputs, self.inputs) < math.inf
        if gaps and not self.dot(self.terms, self.terms) < math.inf:
            return math.nan
        if flags and not self._adopt(flags):
            return math.nan
        self.Z[...] = previous[-self.size :]
        loglik, lost = self._update(gaps) if m else (0.0, self.fraction)
        if loglik != loglik:
            return loglik
        if g:
            for call in self.predict:
                call()
        self.results.take(self.positions, None, values, "clip")
        belief = values[-self.size :]
        if not self.dot(belief, belief) < math.inf:
            return math.nan
        if self._exceeds_floor(lost, 0.0):
            return loglik
        # A state that is known exactly has a row of zeros, which is no loss of digits.
        self.last_flat[...] = values[-n * n :]
        return loglik if self._exceeds_floor(lost, TINY) else math.nan

    def _adopt(self, flags: int) -> bool:
        """Check the covariances that are new, and fold G into Q."""
        if flags & NEW_Q:
            if not (flags & VALID_Q or self.check_Q.passes()):
                return False
            for call in self.fold:
                call()
        return bool(not flags & NEW_R or flags & VALID_R or self.check_R.passes())

    def _update(self, gaps: bool) -> tuple[float, float]:
        """The log-likelihood, and the fraction of the prior variances that must remain. Both are
        NaN if the update is not accurate."""
        whitener, count, unsafe = self.whitener, self.shape.m, (math.nan, math.nan)
        for call in self.compare:
            call()
        if gaps:
            if not self.dot(self.residual, self.residual) < math.inf:
                return unsafe
            seen = self.y == self.y
            count = int(np.count_nonzero(seen))
            whitener[...] = np.where(seen[:, None] & seen, whitener, self.identity)
        if self.potrf(whitener, 1, 1, 1)[1] or self.trtri(whitener, 1, 0, 1)[1]:
            return unsafe
        self.negate()
        if gaps:
            whitener *= seen
            self.residual[~seen] = 0.0
        self.whiten()
        nis, sizes = self.dot(self.z, self.z), self.sizes().tolist()
        cancellation, loglik = 1.0, -0.5 * (nis + count * LOG_2PI)
        for size, inverse_root in zip(sizes, self.inverse_roots.tolist(), strict=True):
            if inverse_root:
                loglik += math.log(inverse_root)
                if (ratio := size * (inverse_root * inverse_root)) > cancellation:
                    cancellation = ratio
        lost = self.fraction * cancellation
        if not (lost < 1 and math.isfinite(loglik + sum(sizes))):
            return unsafe
        if nis > self.gate[count]:
            self.Ut[...], self.at["e"][...], loglik = 0.0, math.nan, 0.0
        for call in self.correct:
            call()
        sums = self.at["sums"]
        sums[0], sums[1] = loglik, nis
        if self.shape.g:
            before, after = self.variances
            if not min(self.axpy(before, after.copy(), len(before), -lost).tolist()) >= 0:
                return unsafe
        return loglik, lost

    def _exceeds_floor(self, lost: float, slack: float) -> bool:
        """Whether the last covariance exceeds its floor. The test overwrites it."""
        n, P = self.shape.n, self.last_flat
        if self.shape.g:
            self.gemv(-lost, self.squares, self.Z, 1.0, P, n, n + 1, 0, n + 1, 1, 1)
            self.axpy(self.W, P, n, -self.fraction, 0, n + 1, 0, n + 1)
        else:
            self.axpy(self.Z, P, n, -lost, n, n + 1, 0, n + 1)
        if not self.every_direction:
            return bool(np.count_nonzero(P[:: n + 1] >= 0) == n)
        if slack:
            P[:: n + 1] += slack
        return not self.potrf(self.last_by_columns, 1, 0, 1)[1] and P.item(-1) < math.inf
