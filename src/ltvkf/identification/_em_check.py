"""Whether EM has reached an optimum. That its steps have become small does not show it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, factor_semidefinite, gram
from ltvkf._core.model.model import joint_noise
from ltvkf._core.tolerances import TINY
from ltvkf.errors import NumericalError
from ltvkf.identification._check import check, follow_flat, survey
from ltvkf.identification._em_steps import COVARIANCES, MEANS
from ltvkf.identification._family import INVALID, Family
from ltvkf.identification._objective import Objective
from ltvkf.identification._pass import Terms
from ltvkf.identification._records import Records, Setup

#: The check keeps dense matrices of the estimated entries, and filters a few times for each.
MOST_ENTRIES = 4000


class Shortfall(NamedTuple):
    """How much log-likelihood is left to gain, and the terms in which it lies."""

    gain: float
    terms: str
    #: Outputs that are predicted exactly, and would not be with more noise.
    exact: list[int]
    #: The best terms that the check tried, with no noise where there was none.
    better: Terms


class Block(NamedTuple):
    """A coefficient, or the factor of a covariance, and which of its entries are parameters."""

    name: str
    start: Array
    free: Mask


class Entries(Family):
    """The entries of the terms that EM estimates.

    A covariance is given by its factor, so that a singular optimum is an ordinary one, and a zero
    variance that ought to grow is a saddle.
    """

    def __init__(self, base: list[Setup], names: Collection[str], diagonal: Collection[str]):
        self._base, self._blocks = base, []
        terms = {
            name: base[0].terms[name][0, 0] for name in (*MEANS, *COVARIANCES) if name in names
        }
        self._noises = len(terms.get("Q", ()))
        if "S" in terms:
            terms["Q, R and S"] = joint_noise(*(terms.pop(name) for name in "QSR"))
        for name, term in terms.items():
            if name in MEANS:
                self._blocks.append(Block(name, term, np.ones(term.shape, dtype=bool)))
            elif name in diagonal:
                self._blocks.append(Block(name, np.sqrt(term), np.eye(len(term), dtype=bool)))
            else:
                root = factor_semidefinite(term)
                self._blocks.append(Block(name, root, _triangle(root)))
        self.start: Array = np.concatenate([each.start[each.free] for each in self._blocks])
        self.owners = np.array([each.name for each in self._blocks for _ in each.start[each.free]])
        #: The entries in the zero columns of factors.
        self.noiseless: Mask = np.concatenate(
            [
                (free & ~start.any(axis=0) & (name not in MEANS))[free]
                for name, start, free in self._blocks
            ]
        )

    def _unpack(self, params: Array) -> list[tuple[Block, Array]]:
        values = []
        for block in self._blocks:
            value = np.zeros(block.start.shape)
            value[block.free] = params[self.owners == block.name]
            values.append((block, value))
        return values

    def terms(self, params: Array) -> Terms:
        """The estimated terms, as a `Model` takes them."""
        terms: Terms = {}
        g = self._noises
        for (name, *_), value in self._unpack(params):
            term = value if name in MEANS else gram(value)
            if not np.isfinite(term).all():
                raise NumericalError(f"{name} overflows float64.")
            joint = name not in (*MEANS, *COVARIANCES)
            terms |= (
                {"Q": term[:g, :g], "S": term[:g, g:], "R": term[g:, g:]} if joint else {name: term}
            )
        return terms

    def setups(self, params: Array) -> list[Setup]:
        stacks = {name: np.array(term[None, None]) for name, term in self.terms(params).items()}
        return [Setup(each.terms | stacks, each.diffuse) for each in self._base]

    def _slope(self, name: str, slopes: list[Terms]) -> Array:
        if name in slopes[0]:
            return np.asarray(np.sum([each[name][0, 0] for each in slopes], axis=0))
        dQ, dS, dR = (self._slope(part, slopes) for part in "QSR")
        return joint_noise(dQ, dS / 2, dR)

    def pull(self, params: Array, base: list[Setup], slopes: list[Terms], steps: Array) -> Array:
        parts = []
        for (name, _, free), value in self._unpack(params):
            slope = self._slope(name, slopes)
            parts.append((slope if name in MEANS else 2 * slope @ value)[free])
        return np.concatenate(parts)

    def bend(self, params: Array, slopes: list[Terms]) -> Array:
        """A factor's entry is squared into the variance of its row."""
        bend = np.zeros(len(params))
        for name, _, free in self._blocks:
            if name not in MEANS:
                slope = self._slope(name, slopes).diagonal()
                bend[self.owners == name] = 2 * np.abs(slope)[np.nonzero(free)[0]]
        return np.diag(bend)


def _triangle(root: Array) -> Mask:
    """The triangle of a factor that is triangular up to the order of its rows."""
    free, left = np.zeros(root.shape, dtype=bool), np.ones(len(root), dtype=bool)
    shares = np.abs(root) / (np.linalg.norm(root, axis=1, keepdims=True) + TINY)
    for j in range(len(root)):
        free[:, j] = left
        left[np.where(left & ~root[:, j + 1 :].any(axis=1), shares[:, j], -1.0).argmax()] = False
    return free


@np.errstate(all="ignore")
def shortfall(family: Entries, records: Records, tolerance: float) -> Shortfall:
    """Check the gradient and the curvature at the family's start."""
    start, unlimited = family.start, np.full(len(family.start), np.inf)
    objective = Objective(family, records, start, (-unlimited, unlimited))
    point = objective.best
    seen = survey(objective, point, rough=True)
    if exact := objective.exact(point):
        return Shortfall(np.inf, "", exact, {})
    flat = follow_flat(objective, seen, tolerance)
    gain = max(
        check(objective, point, seen, tolerance).gain, flat, point.cost - objective.best.cost
    )
    # The terms with a gradient, or at a saddle those that led away from it.
    scales = np.sqrt(seen.known.matrix.diagonal())
    scores = np.nan_to_num(np.abs(objective.gradient(point)) / scales, posinf=0.0)
    if not scores @ scores > tolerance + gain / 100:
        moves = np.abs(objective.best.params - start)
        scores = (
            moves * np.where(scales > 0, scales, 1e-6 / objective.steps) if moves.any() else scores
        )
    terms = dict.fromkeys(family.owners[scores >= scores.max() / 4].tolist())
    better = family.terms(np.where(family.noiseless, 0.0, objective.best.params))
    return Shortfall(gain, " and ".join(terms), [], better)


@np.errstate(all="ignore")
def rescalable(records: Records, setups: list[Setup], names: Collection[str]) -> bool:
    """Whether the likelihood grows as C shrinks and the diffuse states grow to match."""
    if "C" not in names or not (diffuse := setups[0].diffuse[0]).any():
        return False

    def loglik(factor: float) -> float:
        s = np.where(diffuse, factor, 1.0)
        factors = {"C": 1 / s, "A": s[:, None] / s, "B": s[:, None], "state_offset": s}
        if "G" not in setups[0].terms:
            factors["Q"] = s[:, None] * s
        scaled = [
            each._replace(
                terms=each.terms | {n: each.terms[n] * factors[n] for n in names if n in factors}
            )
            for each in setups
        ]
        return sum(each.loglik for each in records.errors(scaled, keep=False))

    try:
        return bool((np.diff([loglik(10.0**k) for k in range(3)]) > 0.9 * np.log(10)).all())
    except INVALID:
        return False
