"""A criterion and its gradient for one record, from plain arrays, so that the work can be sent."""

import functools
import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ltvkf._kernels.adjoint import Seeds, Slopes, adjoint
from ltvkf._kernels.allocation import empty_arrays
from ltvkf._kernels.hard_adjoint import hard_adjoint
from ltvkf._kernels.hard_steps import hard_stretches
from ltvkf._kernels.layout import new_history
from ltvkf._kernels.linalg import Array, Mask, congruence, diagonal, frozen
from ltvkf.errors import NumericalError
from ltvkf.filtering._driver import Run, starting_belief
from ltvkf.filtering._engines import EngineName
from ltvkf.model._prior import Prior
from ltvkf.model._record import assemble, no_gate
from ltvkf.model._terms import STATE_TERMS

Criterion: TypeAlias = Literal["loglik", "squared_error"]
CRITERIA: tuple[Criterion, ...] = ("loglik", "squared_error")
#: A model's terms, "x0" and "P0", each with axes of series and time of length 1 where shared.
Terms: TypeAlias = dict[str, Array]

# The terms that each field of `Slopes` is made from.
_SOURCES = ("A", "C", "Q G", "R", "S G", "state_offset B", "output_offset D")
_ERROR_FIELDS = ("innovations", "innovation_cov", "loglik_terms")


class Task(NamedTuple):
    """A record with its model, and what to compute."""

    terms: Terms
    diffuse: Mask
    y: Array
    u: Array | None
    criterion: Criterion
    burn: int
    engine: EngineName
    #: Whether it is one trial of many, which makes compiling pay and a warning pointless.
    trial: bool


@dataclass(frozen=True)
class Errors:
    """What the filter made of a record, from the first step that counts."""

    loglik: float
    #: The innovations; NaN where missing, and where a diffuse state leaves no prediction.
    innovations: Array
    cov: Array

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.innovations)))

    @property
    def squared_error(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.nansum(self.innovations**2))


class Pass:
    """A finished filter, from which the gradient can be had."""

    def __init__(self, task: Task, *, keep: bool = True) -> None:
        """Without `keep` only the errors are stored, which is quicker and allows no gradient."""
        self.task = task
        (series, length, m), n = task.y.shape, task.terms["x0"].shape[-1]
        self._steps = assemble(task.terms, task.y, task.u, no_gate(m), length - 1)
        prior = Prior(task.terms["x0"][:, 0], task.terms["P0"][:, 0], task.diffuse)
        self._work = length * (100 if task.trial else 1)
        belief = starting_belief(prior, series, "auto")
        self._run = Run(belief, "auto", task.engine, self._work, warned=task.trial)
        if task.trial and self._compiled():
            _compiled_module().expect_many(series * length, n, m)
        history = new_history(series, length, n, m)
        if not keep:
            needed = {name: getattr(history, name) for name in _ERROR_FIELDS}
            history = new_history(1, 1, n, m)._replace(**needed)
        self._history = history
        self._run.advance(self._steps, history, 0)
        innovations, cov = (
            history.innovations[:, task.burn :],
            history.innovation_cov[:, task.burn :],
        )
        if task.diffuse.any():
            innovations = np.where(np.isinf(diagonal(cov)), np.nan, innovations)
        self.errors = Errors(float(history.loglik_terms[:, task.burn :].sum()), innovations, cov)

    @property
    def filtered_mean(self) -> Array:
        return self._history.filtered_mean

    def gradient(self, rows: Mapping[str, int]) -> Terms:
        """The criterion's derivative by each term, in its shape, or with at most these rows."""
        task = self.task
        series, length, n, m = self._history.gain.shape
        varying = {*rows, "B", "D"} & task.terms.keys()
        varying |= {name for name, term in task.terms.items() if term.shape[1] != 1}
        shapes = ((n, n), (m, n), (n, n), (m, m), (n, m), (n,), (m,))
        sizes = [
            (series, length if varying.intersection(names.split()) else 1, *shape)
            for names, shape in zip(_SOURCES, shapes, strict=True)
        ]
        out = Slopes._make(empty_arrays(sizes))
        for field in out:
            field.fill(0.0)
        with np.errstate(all="ignore"):
            dx, dP = self._go_back(out)
            slopes = _by_term(task, out) | {"x0": dx, "P0": dP}
            gradient = {}
            for name, term in task.terms.items():
                slope = slopes[name]
                if term.shape[1] == 1 and name not in rows:
                    slope = slope.sum(axis=1, keepdims=True)
                elif name in STATE_TERMS:
                    slope = slope[:, : rows.get(name, length - 1)]
                if len(term) < series:
                    slope = slope.sum(axis=0, keepdims=True)
                gradient[name] = slope
                total = slope.sum()
                if not (np.isfinite(total) or np.isfinite(slope).all()):
                    raise NumericalError(f"The derivative by {name} overflows float64.")
        return gradient

    def _compiled(self) -> bool:
        return self._run.pick("adjoint", self._steps, self._work).name == "numba"

    def _seeds(self) -> Seeds:
        task = self.task
        if task.criterion == "loglik":
            return Seeds(task.burn, np.zeros((1, 1, task.y.shape[2])))
        errors = np.zeros(task.y.shape)
        errors[:, task.burn :] = 2 * np.nan_to_num(self.errors.innovations)
        return Seeds(task.y.shape[1], errors)

    def _go_back(self, out: Slopes) -> tuple[Array, Array]:
        block, history, seeds = self._steps.block, self._history, self._seeds()
        series, stop, n, _ = history.gain.shape
        if stop == 1:  # A stack over the transitions is empty, and the kernels read a row.
            still = frozen(np.zeros((1, 1, n, n)))
            block = block._replace(A=still, drift=np.zeros((1, 1, n)))
        go_back = _compiled_module().adjoint if self._compiled() else adjoint
        state = np.zeros((series, 1, n)), np.zeros((series, 1, n, n))
        for start, end in reversed(hard_stretches(block, history, self._run.sqrt_end)):
            go_back(block, history, seeds, (end, stop), state, out)
            noise, first = self._steps.noise_factor(start, end), self._belief(start)
            hard_adjoint((block, history, seeds), noise, range(start, end), first, state, out)
            stop = start
        go_back(block, history, seeds, (0, stop), state, out)
        return state

    def _belief(self, k: int) -> tuple[Array, Array, Mask]:
        mean, cov = self._history.predicted_mean[:, k], self._history.predicted_cov[:, k]
        if k:
            return mean, cov, np.zeros(mean.shape, dtype=bool)
        finite = np.broadcast_to(self.task.terms["P0"][:, 0], cov.shape)
        return mean, finite, np.broadcast_to(self.task.diffuse, mean.shape)


@functools.cache
def _compiled_module() -> ModuleType:
    return importlib.import_module("ltvkf._kernels.compiled.adjoint")


def _by_term(task: Task, out: Slopes) -> Terms:
    """Undo the folding of G into the noise and of the inputs into the offsets."""
    terms, moves = task.terms, task.y.shape[1] - 1
    slopes = {"A": out.A, "C": out.C, "Q": out.W, "R": out.R, "S": out.X}
    slopes |= {"state_offset": out.drift, "output_offset": out.shift}
    if "G" in terms:
        G = terms["G"]
        dW, dX = (M[:, : max(moves, 1)] for M in (out.W, out.X))
        slopes |= {"Q": congruence(G.mT, dW), "G": 2 * dW @ G @ terms["Q"]}
        if "S" in terms:
            parts = slopes["G"], dX @ terms["S"].mT
            if parts[0].shape[1] != parts[1].shape[1]:  # Then G is constant, and only sums count.
                parts = parts[0].sum(axis=1, keepdims=True), parts[1].sum(axis=1, keepdims=True)
            slopes |= {"S": G.mT @ dX, "G": parts[0] + parts[1]}
    for name, slope, rows in (("B", out.drift, moves), ("D", out.shift, moves + 1)):
        if name in terms and task.u is not None:
            slopes[name] = slope[:, :rows, :, None] * task.u[:, :rows, None, :]
    return slopes


def errors_of(task: Task) -> Errors:
    """Filter a record."""
    return Pass(task, keep=False).errors


def gradient_of(task: Task) -> Terms:
    """Filter a record, and go back through it."""
    return Pass(task).gradient({})
