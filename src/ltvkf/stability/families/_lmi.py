"""Linear matrix inequalities on a graph, by a primal–dual interior-point method.

The unknowns are a symmetric matrix for each node and one number t, which is maximised. The method
is Mehrotra's predictor–corrector with the scaling of Nesterov and Todd. No claim rests on it.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy

from ltvkf._core.linalg.stacks import Array, Indices, symmetrize

_LMI_ITERATIONS = 50
# Each step goes this part of the way to the boundary of the cone.
_TO_BOUNDARY = 0.95
# The multipliers start well above their final size, so that the iterates become feasible early.
_FIRST_MULTIPLIER = 1e3
# The start's infeasibility counts as gone once it has shrunk to this part of itself.
_INFEASIBILITY_LEFT = 1e-11
# Added to the unit diagonal of the normal equations, which are singular to rounding near the end.
_NORMAL_SHIFT = 1e-14
# Up to this many unknowns, dense factorisation is faster than sparse.
_DENSE_UNKNOWNS = 700
# From this many unknowns at each node, the operators are applied as products and never formed.
_LARGE_BLOCK = 100


class Inequalities(NamedTuple):
    """A stack of conditions  constant − t · margin + Σ weight · Tᵀ X[node] T ≥ 0."""

    terms: Sequence[tuple[float, Indices, Array]]
    constant: Array | float = 0.0
    margin: Array | float = 0.0
    #: Where this is positive, that multiple of each log-determinant joins the objective.
    barrier: float = 0.0

    def value(self, X: Array, t: float) -> Array:
        """The left sides."""
        total = sum(weight * T.mT @ X[node] @ T for weight, node, T in self.terms)
        return symmetrize(np.asarray(total + self.constant - t * self.margin))


@cache
def _triangle(size: int) -> tuple[Indices, Indices, Array]:
    i, j = np.triu_indices(size)
    return i, j, np.where(i == j, 1.0, np.sqrt(2))


def _pack(M: Array) -> Array:
    i, j, weight = _triangle(M.shape[-1])
    packed: Array = M[..., i, j] * weight
    return packed


def _unpack(packed: Array, size: int) -> Array:
    i, j, weight = _triangle(size)
    M = np.empty((*packed.shape[:-1], size, size))
    M[..., i, j] = M[..., j, i] = packed / weight
    return M


class _ScaledStack:
    """One stack, in the coordinates in which its slack S and its multiplier Z are one diagonal."""

    def __init__(self, stack: Inequalities, S: Array, Z: Array, value: Array) -> None:
        slack_root, root = np.linalg.cholesky(S), np.linalg.cholesky(Z)
        U, self.diagonal, Vt = np.linalg.svd(root.mT @ slack_root)
        scale = self.diagonal[:, None, :] ** -0.5
        self.R, self.R_inverse = root @ U * scale, slack_root @ Vt.mT * scale
        self.size, self.barrier = S.shape[-1], stack.barrier
        self.point = self.diagonal[:, :, None] * np.eye(self.size)
        self.residual = self.R.mT @ (value - S) @ self.R
        self.by_t = -_pack(self.R.mT @ (stack.margin + 0 * S) @ self.R)
        self.terms = [(weight, node, T @ self.R) for weight, node, T in stack.terms]
        self.unknown = self.terms[0][2].shape[-2]
        self.large = len(_triangle(self.unknown)[0]) >= _LARGE_BLOCK
        a, b, outer = _triangle(self.size)
        self.by_node: list[tuple[Indices, Array]] = []
        for weight, node, scaled in () if self.large else self.terms:
            i, j, inner = _triangle(self.unknown)
            left, right = scaled[..., a] * (weight / 2 * outer), scaled[..., b]
            G = (left[:, i] * right[:, j] + left[:, j] * right[:, i]) * inner[:, None]
            if self.by_node:  # The terms of a loop nearly cancel: that must precede squaring.
                loops = self.by_node[0][0] == node
                self.by_node[0][1][loops] += G[loops]
                if loops.all():
                    continue
                G[loops] = 0
            self.by_node.append((node, G))

    def adjoint(self, packed: Array) -> list[tuple[Indices, Array]]:
        if not self.large:
            return [(node, (G @ packed[..., None])[..., 0]) for node, G in self.by_node]
        M = _unpack(packed, self.size)
        return [(node, weight * _pack(T @ M @ T.mT)) for weight, node, T in self.terms]

    def change(self, step: Array, dt: float) -> Array:
        if self.large:
            X = _unpack(step, self.unknown)
            moved = sum(weight * T.mT @ X[node] @ T for weight, node, T in self.terms)
            return symmetrize(moved + dt * _unpack(self.by_t, self.size) + self.residual)
        packed = sum((step[node, None] @ G)[:, 0] for node, G in self.by_node) + dt * self.by_t
        change: Array = _unpack(packed, self.size) + self.residual
        return change

    def reach(self, change: Array) -> float:
        """The longest step, up to 1, that stays well inside the cone."""
        root = np.sqrt(self.diagonal)
        least = np.linalg.eigvalsh(change / root[:, None] / root[..., None])[:, 0].min()
        return float(_TO_BOUNDARY / max(_TO_BOUNDARY, -least))


def _adjoint(stacks: list[_ScaledStack], packed: list[Array], nodes: int) -> tuple[Array, float]:
    total = np.zeros((nodes, len(_triangle(stacks[0].unknown)[0])))
    for stack, vector in zip(stacks, packed, strict=True):
        for node, part in stack.adjoint(vector):
            np.add.at(total, node, part)
    return total, sum(float((s.by_t * v).sum()) for s, v in zip(stacks, packed, strict=True))


def _factorise(stacks: list[_ScaledStack], nodes: int) -> Callable[[Array], Array]:
    """A solver of the normal equations for the matrices. They are as sparse as the graph."""
    if stacks[0].large:
        return _block_cholesky(_large_blocks(stacks), nodes)
    places, blocks = [], []
    for stack in stacks:
        (first, G), *rest = stack.by_node
        places.append(first * (nodes + 1))
        blocks.append(G @ G.mT)
        for second, H in rest:
            cross = G @ H.mT
            places += [second * (nodes + 1), first * nodes + second, second * nodes + first]
            blocks += [H @ H.mT, cross, cross.mT]
    where, slot = np.unique(np.concatenate(places), return_inverse=True)
    size = blocks[0].shape[-1]
    adder = scipy.sparse.csr_array((np.ones(len(slot)), (slot, np.arange(len(slot)))))
    data = (adder @ np.concatenate(blocks).reshape(len(slot), -1)).reshape(-1, size, size)
    rows, columns = np.divmod(where, nodes)
    scale = np.diagonal(data[rows == columns], axis1=1, axis2=2) ** -0.5
    data *= scale[rows, :, None] * scale[columns, None, :]
    data[rows == columns] += _NORMAL_SHIFT * np.eye(size)
    if nodes * size <= _DENSE_UNKNOWNS:
        dense = np.zeros((nodes, size, nodes, size))
        dense[rows, :, columns] = data
        square = dense.reshape(nodes * size, -1).T
        factor = scipy.linalg.cho_factor(square, overwrite_a=True, check_finite=False)
        solve = partial(scipy.linalg.cho_solve, factor, check_finite=False)
    else:
        sparse = scipy.sparse.bsr_array((data, columns, np.searchsorted(rows, range(nodes + 1))))
        options = {"SymmetricMode": True}
        solve = scipy.sparse.linalg.splu(
            sparse.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options
        ).solve
    return lambda right: scale * solve((scale * right).ravel()).reshape(nodes, size)


def _large_blocks(stacks: list[_ScaledStack]) -> dict[tuple[int, int], Array]:
    """The blocks (p, q) of the normal equations with p ≥ q, as symmetric Kronecker products."""
    i, j, weight = _triangle(stacks[0].unknown)
    blocks: dict[tuple[int, int], Array] = {}
    for stack in stacks:
        for (a, rows, T), (b, columns, other) in itertools.product(stack.terms, repeat=2):
            for p, q, U in zip(rows.tolist(), columns.tolist(), T @ other.mT, strict=True):
                if p >= q:
                    left, right = a * b / 2 * weight * U[:, i], U[:, j]
                    block = left[i] * right[j]
                    block += left[j] * right[i]
                    blocks[p, q] = blocks[p, q] + block if (p, q) in blocks else block
    return {place: weight[:, None] * block for place, block in blocks.items()}


def _block_cholesky(blocks: dict[tuple[int, int], Array], nodes: int) -> Callable[[Array], Array]:
    """Eliminate the nodes one by one, always that with the fewest neighbours."""
    left, eliminated = set(range(nodes)), []
    while left:
        k = min(sorted(left), key=lambda k: sum(k in place for place in blocks))
        left.remove(k)
        pivot = blocks.pop((k, k))
        pivot[np.diag_indices_from(pivot)] *= 1 + _NORMAL_SHIFT
        solve = partial(
            scipy.linalg.solve_triangular, np.linalg.cholesky(pivot), lower=True, check_finite=False
        )
        near = [p for p in sorted(left) if (max(p, k), min(p, k)) in blocks]
        rows = {p: solve(blocks.pop((k, p)) if k > p else blocks.pop((p, k)).T) for p in near}
        for q, p in itertools.combinations_with_replacement(near, 2):
            blocks[p, q] = blocks.get((p, q), 0.0) - rows[p].T @ rows[q]
        eliminated.append((k, solve, rows))

    def solve_all(right: Array) -> Array:
        x = right.copy()
        for k, solve, rows in eliminated:
            x[k] = solve(x[k])
            for p, row in rows.items():
                x[p] -= x[k] @ row
        for k, solve, rows in reversed(eliminated):
            x[k] = solve(x[k] - sum(row @ x[p] for p, row in rows.items()), trans="T")
        return x

    return solve_all


def maximise(
    stacks: Sequence[Inequalities], nodes: int, accuracy: float, least: float
) -> tuple[Array, float] | None:
    """Matrices with t within this fraction of its largest value; None if that is below `least`."""
    size = stacks[0].terms[0][2].shape[-2]
    X, t, best = np.zeros((nodes, size, size)), 0.0, None
    S = [np.eye(V.shape[-1]) + 0 * V for V in (stack.value(X, t) for stack in stacks)]
    Z, primal, dual = [_FIRST_MULTIPLIER * each for each in S], 1.0, 1.0
    for _ in range(_LMI_ITERATIONS):
        try:
            with np.errstate(all="ignore"):
                values = [stack.value(X, t) for stack in stacks]
                scaled = [_ScaledStack(*each) for each in zip(stacks, S, Z, values, strict=True)]
                gap = sum(float(np.abs(s.diagonal**2 - s.barrier).sum()) for s in scaled)
                if t > least and all(np.linalg.eigvalsh(V)[:, 0].min() > 0 for V in values):
                    best = X, t
                    if gap < accuracy * t:
                        break
                if max(primal, dual) < _INFEASIBILITY_LEFT and t + gap < least:
                    break
                step, dt, dS, dZ = _direction(scaled, nodes)
                forward, back = (min(map(_ScaledStack.reach, scaled, d)) for d in (dS, dZ))
        except (np.linalg.LinAlgError, RuntimeError):
            break
        X, t = X + forward * _unpack(step, size), t + forward * dt
        primal, dual = primal * (1 - forward), dual * (1 - back)
        S = [
            s.R_inverse @ (s.point + forward * d) @ s.R_inverse.mT
            for s, d in zip(scaled, dS, strict=True)
        ]
        Z = [s.R @ (s.point + back * d) @ s.R.mT for s, d in zip(scaled, dZ, strict=True)]
    return best


def _direction(
    stacks: list[_ScaledStack], nodes: int
) -> tuple[Array, float, list[Array], list[Array]]:
    solve = _factorise(stacks, nodes)
    border = _adjoint(stacks, [s.by_t for s in stacks], nodes)[0]
    along = solve(border)
    # The Schur complement of t, as a sum of squares, so that it cannot cancel.
    corner = sum(float(((s.change(-along, 1.0) - s.residual) ** 2).sum()) for s in stacks)

    def newton(target: float, second: list[Array]) -> tuple[Array, float, list[Array], list[Array]]:
        wanted = [
            (max(target, s.barrier) * np.eye(s.size) - s.point**2 - each)
            / symmetrize(s.diagonal[:, None] + 0 * each)
            for s, each in zip(stacks, second, strict=True)
        ]
        packed = [_pack(s.point + D - s.residual) for s, D in zip(stacks, wanted, strict=True)]
        right, for_t = _adjoint(stacks, packed, nodes)
        dt = (1 + for_t - float((along * right).sum())) / corner
        step = solve(right) - dt * along
        dS = [s.change(step, dt) for s in stacks]
        return step, dt, dS, [D - d for D, d in zip(wanted, dS, strict=True)]

    _, _, dS, dZ = newton(0.0, [0 * s.point for s in stacks])
    forward, back = (min(map(_ScaledStack.reach, stacks, d)) for d in (dS, dZ))
    plain = [each for each in zip(stacks, dS, dZ, strict=True) if not each[0].barrier]
    now = sum(float((s.diagonal**2).sum()) for s, _, _ in plain)
    then = sum(float(((s.point + forward * a) * (s.point + back * b)).sum()) for s, a, b in plain)
    target = (then / now) ** 2 * now / sum(s.diagonal.size for s, _, _ in plain)
    second = [symmetrize(a @ b) * (not s.barrier) for s, a, b in zip(stacks, dS, dZ, strict=True)]
    return newton(target, second)
