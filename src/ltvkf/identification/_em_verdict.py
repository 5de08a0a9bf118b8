"""When EM stops, and what it then says. That its steps have become small shows no optimum."""

from typing import NamedTuple, TypeAlias

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, factor_semidefinite, gram
from ltvkf._core.model.model import joint_noise
from ltvkf._core.tolerances import TINY
from ltvkf.errors import NumericalError
from ltvkf.identification._check import check, follow_flat, local_curvature
from ltvkf.identification._family import INVALID, ModelFamily
from ltvkf.identification._information import RESPONSE
from ltvkf.identification._objective import (
    ALMOST_EXACT,
    Objective,
    exact_outputs,
    noiseless_outputs,
    unbounded,
    whiten,
)
from ltvkf.identification._pass import Errors, Terms
from ltvkf.identification._records import Records, Setup

#: The terms that EM can estimate.
COVARIANCES = ("Q", "R", "S")
STATE_MEANS, OUTPUT_MEANS = ("A", "B", "state_offset"), ("C", "D", "output_offset")
MEANS = (*STATE_MEANS, *OUTPUT_MEANS)
#: For each estimated term, and for "x0", the entries that may move.
Unknowns: TypeAlias = dict[str, Mask]
_NOT_FACTORED = (*MEANS, "x0")

#: The check keeps dense matrices of the estimated entries, and filters a few times for each.
MOST_CHECKED_ENTRIES = 4000

# A likelihood that gains this much in an iteration is watched for being unbounded.
_STEEP_GAIN = 0.01
# EM gives up when, at its present pace, the optimum is this many iterations away.
_HOPELESS_ITERATIONS = 1e6
# Within this much log-likelihood of the optimum, a few of the check's Newton steps are taken.
_NEAR_OPTIMUM = 0.01
_MOST_EM_NEWTON_STEPS = 4


class Shortfall(NamedTuple):
    """How much log-likelihood is left to gain, and the terms in which it lies."""

    gain: float
    terms: str
    #: Outputs that are predicted exactly, and would not be with more noise.
    exact: list[int]
    #: The best terms that the check tried, with no noise where there was none.
    better: Terms


class EstimatedTerm(NamedTuple):
    """A coefficient, or the factor of a covariance, and which of its entries are parameters."""

    name: str
    start: Array
    free: Mask
    #: The part of a covariance that is not estimated.
    rest: Array | float = 0.0


class Entries(ModelFamily):
    """The entries of the terms that EM estimates.

    A covariance is given by its factor, so that a singular optimum is an ordinary one, and a zero
    variance that ought to grow is a saddle.
    """

    def __init__(self, base: list[Setup], unknowns: Unknowns):
        self._base, self._blocks = base, []
        names = [name for name in (*MEANS, *COVARIANCES) if name in unknowns]
        terms = {name: base[0].terms[name][0, 0] for name in names}
        self._noises = len(terms.get("Q", ()))
        if "S" in terms:
            terms["Q, R and S"] = joint_noise(*(terms.pop(name) for name in "QSR"))
        if "x0" in unknowns:
            means = np.concatenate([each.terms["x0"][:, 0] for each in base])
            terms["x0"] = means[: len(unknowns["x0"])]
        for name, term in terms.items():
            free = unknowns.get(name, np.ones(term.shape, dtype=bool))
            if name in _NOT_FACTORED:
                self._blocks.append(EstimatedTerm(name, term, free))
                continue
            root, triangle = np.zeros(term.shape), np.zeros(term.shape, dtype=bool)
            for rows in np.unique(free[free.diagonal()], axis=0):
                block = np.ix_(rows, rows)
                root[block] = factor_semidefinite(term[block])
                triangle[block] = _triangle(root[block])
            self._blocks.append(EstimatedTerm(name, root, triangle, np.where(free, 0.0, term)))
        self.start: Array = np.concatenate([each.start[each.free] for each in self._blocks])
        self.owners = np.array([each.name for each in self._blocks for _ in each.start[each.free]])
        #: The entries in the zero columns of factors.
        self.noiseless: Mask = np.concatenate(
            [
                (free & ~start.any(axis=0) & (name not in _NOT_FACTORED))[free]
                for name, start, free, _ in self._blocks
            ]
        )

    def _unpack(self, params: Array) -> list[tuple[EstimatedTerm, Array]]:
        values = []
        for block in self._blocks:
            value = block.start.copy()
            value[block.free] = params[self.owners == block.name]
            values.append((block, value))
        return values

    def terms(self, params: Array) -> Terms:
        """The estimated terms, as a `Model` takes them, and x0 as a `Prior` holds it."""
        terms: Terms = {}
        g = self._noises
        for (name, _, _, rest), value in self._unpack(params):
            term = value if name in _NOT_FACTORED else gram(value) + rest
            if not np.isfinite(term).all():
                raise NumericalError(f"{name} overflows float64.")
            joint = name not in (*_NOT_FACTORED, *COVARIANCES)
            terms |= (
                {"Q": term[:g, :g], "S": term[:g, g:], "R": term[g:, g:]} if joint else {name: term}
            )
        return terms

    def setups(self, params: Array) -> list[Setup]:
        terms = self.terms(params)
        mean = terms.pop("x0", None)
        setups = [each.with_constants(terms) for each in self._base]
        return setups if mean is None else with_mean(setups, mean)

    def _slope(self, name: str, slopes: list[Terms]) -> Array:
        if name in slopes[0]:
            return np.asarray(np.sum([each[name][0, 0] for each in slopes], axis=0))
        dQ, dS, dR = (self._slope(part, slopes) for part in "QSR")
        return joint_noise(dQ, dS / 2, dR)

    def pull_back(
        self, params: Array, base: list[Setup], slopes: list[Terms], steps: Array
    ) -> Array:
        parts = []
        for (name, _, free, _), value in self._unpack(params):
            slope = by_mean(slopes, len(value)) if name == "x0" else self._slope(name, slopes)
            parts.append((slope if name in _NOT_FACTORED else 2 * slope @ value)[free])
        return np.concatenate(parts)

    def extra_curvature(self, params: Array, slopes: list[Terms]) -> Array:
        """A factor's entry is squared into the variance of its row."""
        extra = np.zeros(len(params))
        for name, _, free, _ in self._blocks:
            if name not in _NOT_FACTORED:
                slope = self._slope(name, slopes).diagonal()
                extra[self.owners == name] = 2 * np.abs(slope)[np.nonzero(free)[0]]
        return np.diag(extra)


def with_mean(setups: list[Setup], mean: Array) -> list[Setup]:
    """With this x0, which has one row, or one for each record or series."""
    parts = [mean] * len(setups) if len(mean) == 1 else np.split(mean, len(setups))
    pairs = zip(setups, parts, strict=True)
    return [each._replace(terms=each.terms | {"x0": part[:, None]}) for each, part in pairs]


def by_mean(slopes: list[Terms], rows: int) -> Array:
    """The derivatives by an x0 of so many rows."""
    each_record = np.concatenate([each["x0"][:, 0] for each in slopes])
    return each_record.sum(axis=0, keepdims=True) if rows == 1 else each_record


def _triangle(root: Array) -> Mask:
    """The triangle of a factor that is triangular up to the order of its rows."""
    free, left = np.zeros(root.shape, dtype=bool), np.ones(len(root), dtype=bool)
    fractions = np.abs(root) / (np.linalg.norm(root, axis=1, keepdims=True) + TINY)
    for j in range(len(root)):
        free[:, j] = left
        left[np.where(left & ~root[:, j + 1 :].any(axis=1), fractions[:, j], -1.0).argmax()] = False
    return free


@np.errstate(all="ignore")
def shortfall(family: Entries, records: Records, tolerance: float) -> Shortfall:
    """Check the gradient and the curvature at the family's start."""
    start, unlimited = family.start, np.full(len(family.start), np.inf)
    objective = Objective(family, records, start, (-unlimited, unlimited))
    point = objective.best
    local = local_curvature(objective, point, rough=True)
    if exact := objective.exact(point):
        return Shortfall(np.inf, "", exact, {})
    flat = follow_flat(objective, local, tolerance)
    gain = max(
        check(objective, point, local, tolerance).gain, flat, point.cost - objective.best.cost
    )
    # The terms with a gradient, or at a saddle those that led away from it.
    scales = np.sqrt(local.total.matrix.diagonal())
    scores = np.nan_to_num(np.abs(objective.gradient(point)) / scales, posinf=0.0)
    if not scores @ scores > tolerance + gain / 100:
        moves = np.abs(objective.best.params - start)
        scores = (
            moves * np.where(scales > 0, scales, RESPONSE / objective.steps)
            if moves.any()
            else scores
        )
    terms = dict.fromkeys(family.owners[scores >= scores.max() / 4].tolist())
    better = family.terms(np.where(family.noiseless, 0.0, objective.best.params))
    return Shortfall(gain, " and ".join(terms), [], better)


@np.errstate(all="ignore")
def grows_by_rescaling(records: Records, setups: list[Setup], unknowns: Unknowns) -> bool:
    """Whether the likelihood grows as C shrinks and the diffuse states grow to match."""
    terms = setups[0].terms
    names = [n for n in unknowns if n != "x0" and not terms[n][0, 0][~unknowns[n]].any()]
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

    try:  # Each diffuse state gains log 10 for every factor of 10.
        return bool((np.diff([loglik(10.0**k) for k in range(3)]) > 0.9 * np.log(10)).all())
    except INVALID:
        return False


class Judge:
    """Decides when EM stops, and says why."""

    def __init__(
        self,
        records: Records,
        unknowns: Unknowns,
        tolerance: float,
        first: tuple[list[Setup], list[Errors]],
    ) -> None:
        """`first` is the starting model, and what the filter made of it."""
        self._records, self._unknowns = records, unknowns
        self._tolerance, (self._first_setups, self._first) = tolerance, first
        # After a failed check, the next waits until this much of what it found has been gained.
        self._target = -np.inf
        #: Terms from which the next iteration should start, if there are any.
        self.newton: Terms = {}
        self._newton_steps = 0

    @np.errstate(all="ignore")
    def _exact(self, errors: list[Errors], slack: float = 1.0) -> list[int]:
        now = list(map(whiten, errors, self._records.sizes))
        if not any(each.exact(slack).any() for each in now):
            return []
        return exact_outputs(now, list(map(whiten, self._first, self._records.sizes)), slack)

    @np.errstate(all="ignore")
    def _noiseless(self, setups: list[Setup], errors: list[Errors]) -> list[int]:
        """The outputs that have become exact at steps where a diffuse state hides that."""
        found: set[int] = set()
        for data, each, *models in zip(
            self._records.data, errors, setups, self._first_setups, strict=True
        ):
            hidden = np.isnan(each.innovations) & ~np.isnan(data.y)
            now, first = (noiseless_outputs(model.terms, hidden) for model in models)
            found.update(np.nonzero(now & ~first)[-1].tolist())
        return sorted(found)

    def verdict(
        self,
        setups: list[Setup],
        errors: tuple[list[Errors], list[Errors]],
        history: list[float],
        gain: float,
        left: int,
    ) -> str | None:
        """None to go on, an empty string at an optimum, or else what went wrong.

        `errors` are those of the model that is kept, and of the last step's, which gained `gain`.
        """
        tolerance, last = self._tolerance, gain <= 0 or not left
        watched = last or (gain > _STEEP_GAIN and not len(history) % 4)
        if watched and (outputs := self._exact(errors[0]) or self._exact(errors[1])):
            return unbounded(outputs)
        jumped, self.newton = bool(self.newton), {}
        slow = jumped or (_remaining(history) < tolerance and history[-1] > self._target)
        if not (last or slow):
            return None
        if outputs := self._noiseless(setups, errors[0]):
            return unbounded(outputs)
        if grows_by_rescaling(self._records, setups, self._unknowns):
            return (
                "The likelihood is unbounded: it grows as C shrinks and the diffuse states grow "
                "to match. Fix C, or give those states a finite P0."
            )
        reason = f"The limit of {len(history) - 1} iterations was reached."
        if gain < tolerance or jumped:
            family = Entries(setups, self._unknowns)
            if len(family.start) > MOST_CHECKED_ENTRIES:
                return (
                    f"EM has come to rest, but its {len(family.start)} entries are too many to "
                    f"check that this is an optimum. The limit is {MOST_CHECKED_ENTRIES}."
                )
            missed = shortfall(family, self._records, tolerance)
            if missed.exact:
                return unbounded(missed.exact)
            if missed.gain < tolerance:
                return ""
            if left and missed.gain < _NEAR_OPTIMUM and self._newton_steps < _MOST_EM_NEWTON_STEPS:
                self.newton, self._newton_steps = missed.better, self._newton_steps + 1
                return None
            self._target = history[-1] + max(missed.gain - tolerance / 2, missed.gain / 2)
            amount = f"about {missed.gain:.2g}" if np.isfinite(missed.gain) else "more"
            if missed.gain > _HOPELESS_ITERATIONS * max(gain, 0.0):
                reason = (
                    f"EM cannot move {missed.terms}, or too slowly to matter, although that would "
                    f"gain {amount} in log-likelihood. That happens where noise is zero or tiny, "
                    "and at a saddle point. Start from other values, or use ltvkf.fit."
                )
            elif not last:
                return None
            else:
                reason += f" Moving {missed.terms} would gain {amount} in log-likelihood."
        outputs = self._exact(errors[0], slack=ALMOST_EXACT)
        return unbounded(outputs, sure=False) if outputs else reason


def _remaining(history: list[float]) -> float:
    """The sum of the gains from the last one on, if they shrink at the slowest recent rate."""
    if len(history) < 5:
        return np.inf
    gains = np.diff(history[-5:])
    rate = (gains[1:] / gains[:-1]).max()
    return float(gains[-1] / (1 - rate)) if rate < 1 else np.inf
