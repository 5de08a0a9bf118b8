"""The gradient across ill-conditioned steps, such as vague priors and repeated measurements.

The filter is run again on the joint vector (x, v, G w), one output at a time, with the diffuse
directions as a factor of their own. Each operation is then differentiated in reverse. That needs
only +, −, ×, ÷ and a square root, so the same code runs in float64 and in long decimal numbers.

Diffuse steps come here only beside ill-conditioned ones, or for the squared-error criterion. The
diffuse directions have then been chosen on the whole record, so the order in which outputs
resolve them changes no result.
"""

import decimal
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.kalman.beliefs import agree
from ltvkf._core.kalman.numpy.adjoint import Seeds, Slopes
from ltvkf._core.kalman.records import LOG_2PI, Block, History, Moments
from ltvkf._core.linalg.stacks import Array, factor_semidefinite
from ltvkf._core.tolerances import (
    DECIMAL_DIGITS,
    DECIMAL_VARIANCE_RTOL,
    DEPENDENCE_RTOL,
    REPLAY_RTOL,
    REPLAY_VARIANCE_RTOL,
)

Numbers: TypeAlias = NDArray[Any]

_CONTEXT = decimal.Context(prec=DECIMAL_DIGITS, traps=[])


class _Arithmetic(NamedTuple):
    lift: Callable[[Any], Any]
    #: A variance below this fraction of its terms has cancelled, and is zero.
    cancelled: Any
    dependent: Any


_FLOAT = _Arithmetic(np.float64, REPLAY_VARIANCE_RTOL, DEPENDENCE_RTOL)
_DECIMAL = _Arithmetic(
    np.frompyfunc(_CONTEXT.create_decimal_from_float, 1, 1),
    decimal.Decimal(str(DECIMAL_VARIANCE_RTOL)),
    decimal.Decimal(str(DEPENDENCE_RTOL)),
)


class _Belief(NamedTuple):
    """A mean, a finite covariance and diffuse directions; or the derivatives by those."""

    x: Numbers
    P: Numbers
    D: Numbers


class _Update(NamedTuple):
    output: int
    before: _Belief
    c: Numbers
    e: Any
    Pc: Numbers
    F: Any
    K: Numbers
    #: Dᵀ c, and an orthonormal basis of the rest, if the output resolved a diffuse direction.
    resolved: tuple[Numbers, Numbers] | None


class _RecordedStep(NamedTuple):
    k: int
    A: Numbers
    updates: list[_Update]
    #: The filtered mean, cov(x[k+1], x[k]) and the diffuse directions of x[k].
    moved: _Belief


def _row(array: Array, series: int, k: int) -> Array:
    row: Array = array[series if len(array) > 1 else 0, k if k < array.shape[1] else 0]
    return row


def _product(a: Numbers, b: Numbers, rtol: Any) -> Numbers:
    """a b, with zeros in place of what has cancelled to this fraction of its terms."""
    product: Numbers = a @ b
    if product.size:
        product *= abs(product) > rtol * (abs(a) @ abs(b))
    return product


def _complement(a: Numbers) -> Numbers:
    """An orthonormal basis of the vectors orthogonal to a, by a reflection onto its largest."""
    pivot, norm = int(abs(a).argmax()), np.sqrt(a @ a)
    v = a.copy()
    v[pivot] += norm if a[pivot] > 0 else -norm
    reflection = np.eye(len(a), dtype=int) - v[:, None] * (v / (norm * abs(v[pivot])))
    return np.asarray(np.delete(reflection, pivot, axis=1))


def _observe(
    belief: _Belief, output: int, c: Numbers, y: Any, exact: bool, how: _Arithmetic
) -> tuple[_Belief, _Update | None]:
    x, P, D = belief
    e, Pc, a = y - c @ x, P @ c, _product(c, D, how.dependent)
    F, resolved = c @ Pc, None
    if (a != 0).any():
        K, resolved = D @ a / (a @ a), (a, _complement(a))
        half = K[:, None] * (Pc - K * (F / 2))
        change, D = half + half.T, _product(D, resolved[1], how.dependent)
    else:
        rtol = max(how.cancelled, how.dependent**2) if exact else how.cancelled
        if rtol * ((c * c) @ P.diagonal()) >= F:  # An exact repeat, which adds nothing.
            return belief, None
        K = Pc / F
        change = K[:, None] * Pc
    after = P - change
    alive = after.diagonal() > how.cancelled * P.diagonal()
    after *= alive[:, None] & alive
    return _Belief(x + K * e, after, D), _Update(output, belief, c, e, Pc, F, K, resolved)


def _forward(
    block: Block, noise: Array, s: int, span: range, belief: _Belief, how: _Arithmetic
) -> tuple[list[_RecordedStep], _Belief]:
    lift = how.lift
    steps: list[_RecordedStep] = []
    m, n = block.C.shape[2:]
    w = np.s_[n + m :]
    for k in span:
        factor = _row(noise, s, k - span.start)
        if not steps or noise.shape[1] > 1:
            root = lift(factor)
            noise_cov, exact = root @ root.T, bool(factor[:m].any(axis=0).sum() < m)
        shapes = ((2 * n + m,), (2 * n + m, 2 * n + m), (2 * n + m, belief.D.shape[1]))
        joint = _Belief(*(np.zeros(shape, dtype=belief.x.dtype) for shape in shapes))
        joint.x[:n], joint.P[:n, :n], joint.D[:n] = belief
        joint.P[n:, n:] = noise_cov
        rows = lift(np.concatenate([_row(block.C, s, k), np.eye(m, m + n)], axis=1))
        y, shift, updates = block.y[s, k], _row(block.shift, s, k), []
        for i in np.flatnonzero(~np.isnan(y)).tolist():
            joint, update = _observe(joint, i, rows[i], lift(y[i]) - lift(shift[i]), exact, how)
            updates += [update] if update else []
        A = lift(_row(block.A, s, k))
        cross = A @ joint.P[:n] + joint.P[w]
        steps.append(_RecordedStep(k, A, updates, _Belief(joint.x[:n], cross[:, :n], joint.D[:n])))
        belief = _Belief(
            A @ joint.x[:n] + joint.x[w] + lift(_row(block.drift, s, k)),
            cross[:, :n] @ A.T + cross[:, w],
            _product(A, joint.D[:n], how.dependent),
        )
    return steps, belief


def _reverse(update: _Update, slope: _Belief, counted: int) -> tuple[_Belief, Numbers, Any]:
    """The derivatives by the belief before an update, by its c, and by its innovation."""
    _, (x, P, D), c, e, Pc, F, K, resolved = update
    dx, dP, dD = slope
    dPK = dP @ K
    de, dF, dPc = K @ dx, K @ dPK, -2 * dPK
    if resolved is None:
        z = e / F
        dF += counted * (z * z - 1 / F) / 2 - de * z
        de, dPc, dc = de - counted * z, dPc + dx * z, 0
    else:
        a, rest = resolved
        dK = (dx * e - 2 * (dP @ Pc - F * dPK)) / (a @ a)
        dD = dD @ rest.T
        da = dK @ D - K @ dD - a * (2 * (dK @ K) + counted / (a @ a))
        dD, dc = dD + dK[:, None] * a + c[:, None] * da, D @ da
    dPc = dPc + dF * c
    half = (dPc / 2)[:, None] * c
    return _Belief(dx - de * c, dP + half + half.T, dD), dc + dF * Pc + P @ dPc - de * x, de


def _backward(
    steps: list[_RecordedStep],
    slope: _Belief,
    known: tuple[Block, History, Seeds],
    s: int,
    out: Slopes,
) -> _Belief:
    block, history, seeds = known
    m, n = block.C.shape[2:]
    lift = (_DECIMAL if slope.x.dtype == object else _FLOAT).lift

    def spread(A: Numbers, M: Numbers) -> Numbers:
        return np.concatenate([A.T @ M, np.zeros((m, *M.shape[1:]), dtype=M.dtype), M])

    for k, A, updates, moved in reversed(steps):
        dx, dP, dD = slope
        dA = dx[:, None] * moved.x + 2 * (dP @ moved.P) + dD @ moved.D.T
        joint = _Belief(spread(A, dx), spread(A, spread(A, dP).T), spread(A, dD))
        errors = _row(seeds.errors, s, k)
        dC, dshift = -np.outer(errors, history.predicted_mean[s, k]), -errors
        for update in reversed(updates):
            joint, dc, de = _reverse(update, joint, int(k >= seeds.first))
            dC[update.output] += dc[:n].astype(float)
            dshift[update.output] -= float(de)
        v, w, dP = np.s_[n : n + m], np.s_[n + m :], (joint.P + joint.P.T) / 2
        noise = (dP[w, w], dP[v, v], 2 * dP[w, v])
        for into, values in zip(out, (dA, dC, *noise, dx, dshift), strict=True):
            _row(into, s, k)[...] += values.astype(float)
        direct = lift(errors) @ lift(_row(block.C, s, k))
        slope = _Belief(joint.x[:n] - direct, dP[:n, :n], joint.D[:n])
    return slope


def _reproduces(steps: list[_RecordedStep], end: _Belief, history: History, s: int) -> bool:
    """Whether a pass in float64 found what the square-root filter did, and so lost no digits."""
    for k, _, updates, _ in steps:
        parts = [
            np.log(u.resolved[0] @ u.resolved[0]) if u.resolved else np.log(u.F) + u.e**2 / u.F
            for u in updates
        ]
        twice = -2 * history.loglik_terms[s, k] - len(parts) * LOG_2PI
        if not abs(sum(parts) - twice) <= REPLAY_RTOL * (1 + abs(twice)):
            return False
    following = np.s_[s : s + 1, steps[-1].k + 1]
    if following[1] == history.nis.shape[1]:
        return True
    truth = Moments(history.predicted_mean[following], history.predicted_cov[following])
    return bool(agree(truth, Moments(end.x[None], end.P[None]), REPLAY_RTOL).all())


def precise_adjoint(
    known: tuple[Block, History, Seeds],
    noise: Array,
    span: range,
    first: tuple[Array, Array, Sequence[Array]],
    state: tuple[Array, Array],
    out: Slopes,
) -> None:
    """As `adjoint.adjoint`. `first` is each series' mean, finite covariance and diffuse directions.

    `noise` is a factor of the covariance of (v, G w); its row 0 over time is the span's first.
    """
    block, history, _ = known
    with decimal.localcontext(_CONTEXT):
        for s, (mean, cov, flat) in enumerate(zip(*first, strict=True)):
            factor = factor_semidefinite(cov)
            for how in (_FLOAT, _DECIMAL) if flat.size else (_DECIMAL,):
                root = how.lift(factor)
                belief = _Belief(how.lift(mean), root @ root.T, how.lift(flat))
                steps, end = _forward(block, noise, s, span, belief, how)
                if how is _FLOAT and _reproduces(steps, end, history, s):
                    break
            slope = _Belief(*map(how.lift, (state[0][s, 0], state[1][s, 0], np.zeros(end.D.shape))))
            state[0][s, 0], state[1][s, 0], _ = _backward(steps, slope, known, s, out)
