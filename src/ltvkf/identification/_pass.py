"""A criterion and its gradient for one record, from plain arrays, so that the work can be sent."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from ltvkf._core.inputs.prior import Prior
from ltvkf._core.kalman.diffuse.information import Posterior
from ltvkf._core.kalman.numpy.adjoint import Seeds, Slopes
from ltvkf._core.kalman.numpy.ill_conditioned import ill_conditioned_ranges
from ltvkf._core.kalman.numpy.precise_adjoint import precise_adjoint
from ltvkf._core.kalman.records import Diffuse, History, new_history
from ltvkf._core.linalg.stacks import Array, Mask, congruence, diagonal, frozen
from ltvkf._core.model.record import Steps, assemble, no_gate
from ltvkf._core.model.terms import STATE_TERMS
from ltvkf._core.run.augmented import AugmentedPass, prepared
from ltvkf._core.run.diffuse import DiffuseRun, starting_belief
from ltvkf._core.run.driver import Run
from ltvkf._core.run.engines import EngineName
from ltvkf._core.system.allocation import empty_arrays
from ltvkf.errors import NumericalError

Criterion: TypeAlias = Literal["loglik", "squared_error"]
CRITERIA: tuple[Criterion, ...] = ("loglik", "squared_error")
#: A model's terms, "x0" and "P0", each with axes of series and time of length 1 where shared.
Terms: TypeAlias = dict[str, Array]
#: Some of those, or None for all.
Names: TypeAlias = frozenset[str] | None
Pair: TypeAlias = tuple[Array, Array]

# The terms that each field of `Slopes` is made from.
_SOURCES = [
    set(names.split())
    for names in ("A", "C", "Q G", "R", "S G", "state_offset B", "output_offset D")
]
_ERROR_FIELDS = ("innovations", "innovation_cov", "loglik_terms")


class Task(NamedTuple):
    """A record with its model, and what to compute."""

    terms: Terms
    diffuse: Mask
    y: Array
    u: Array | None
    criterion: Criterion
    skip: int
    engine: EngineName
    #: Whether it is one trial of many, which makes compiling pay and a warning pointless.
    trial: bool


class Errors:
    """What the filter made of a record, from the first step that counts."""

    def __init__(self, loglik: float, each_step: Pair | Callable[[], Pair]) -> None:
        """`each_step` is the innovations and their covariances, or finds them when asked."""
        self.loglik, self._each_step = loglik, each_step

    @classmethod
    def joined(cls, pieces: "list[Errors]") -> "Errors":
        """Those of a batch of series, from those of its pieces."""
        innovations, cov = map(np.concatenate, zip(*(p._found() for p in pieces), strict=True))
        return cls(sum(piece.loglik for piece in pieces), (innovations, cov))

    @property
    def deferred(self) -> bool:
        """Whether the innovations would take another pass of the filter."""
        return callable(self._each_step)

    def of_series(self, s: int, loglik: float) -> "Errors":
        """Those of one series of a batch."""
        each_step = functools.partial(self._row, s)
        return Errors(loglik, each_step if self.deferred else each_step())

    def _row(self, s: int) -> Pair:
        return self.innovations[s : s + 1], self.cov[s : s + 1]

    def _found(self) -> Pair:
        if callable(self._each_step):
            self._each_step = self._each_step()
        return self._each_step

    @property
    def innovations(self) -> Array:
        """NaN where missing, and where a diffuse state leaves no prediction."""
        return self._found()[0]

    @property
    def cov(self) -> Array:
        return self._found()[1]

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.innovations)))

    @property
    def squared_error(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.nansum(self.innovations**2))


class DiffusePass(NamedTuple):
    """A record that has been filtered with its diffuse numbers δ taken as known.

    By Fisher's identity, the gradient is the mean over the posterior of δ of the gradient given δ.
    That is quadratic in δ. So it is the ordinary gradient at the estimate of δ, plus products of
    the smoothed columns, which are scaled to one standard deviation each.
    """

    given: AugmentedPass
    posterior: Posterior
    #: Of each series.
    loglik: Array

    @classmethod
    def of(cls, belief: Diffuse, steps: Steps, like: Run) -> Self:
        """With the settings of another filter."""
        given = AugmentedPass.filtered(*prepared(belief, steps), like)
        absorbed = given.delta_update()
        return cls(given, absorbed.posterior, absorbed.loglik)

    def measured_directions(self) -> list[Array]:
        """For each series, orthonormal columns that span what the data tell of the first state."""
        bases, posterior = [], self.posterior
        for s, first in enumerate(self.given.propagated.columns.predicted[:, 0]):
            projection = np.diag(1.0 * ~posterior.unmeasured[s])
            if (null := projection @ posterior.null[s]).any():
                values, directions = np.linalg.eigh(projection - null @ null.T)
                bases.append(first @ directions[:, values > 0.5])
            else:
                bases.append(first[:, ~posterior.unmeasured[s]])
        return bases

    def go_back(
        self, adjoint: Callable[..., None], out: Slopes, wanted: Collection[str]
    ) -> tuple[Array, Array]:
        """Fill the `wanted` fields of `out`, which starts at zero; the others are left wrong.

        Return the derivatives by x0 and P0.
        """
        block, history, posterior = self.given.steps.block, self.given.history, self.posterior
        (series, length, n, m), null = history.gain.shape, posterior.null
        factor, mean = posterior.factor, posterior.mean[..., None]
        if np.count_nonzero(null):
            factor, mean = (M - null @ (null.mT @ M) for M in (factor, mean))
        columns = self.given.propagated.columns
        innovations = history.innovations - _times(columns.outputs, mean)[..., 0]
        history = history._replace(innovations=innovations)
        scaled = columns._replace(outputs=_times(columns.outputs, factor))
        if "A" in wanted or "C" in wanted:  # No other derivative depends on the states.
            predicted, filtered = (_times(X, mean)[..., 0] for X in columns[:2])
            history = history._replace(
                predicted_mean=history.predicted_mean + predicted[:, :-1],
                filtered_mean=history.filtered_mean + filtered,
            )
            scaled = scaled._replace(filtered=_times(columns.filtered, factor))
        dx, dP = np.zeros((series, 1, n)), np.zeros((series, 1, n, n))
        adjoint(block, history, Seeds(0, np.zeros((1, 1, m))), (0, length), (dx, dP), out)

        x, r, u = self.given.smoothed(scaled)
        first, r = r[:, :1], r[:, 1:]
        pairs = {"A": (r, x), "C": (u, x), "W": (r, r), "R": (u, u), "GS": (r, u)}
        for name in pairs.keys() & wanted:
            slope, (left, right) = getattr(out, name), pairs[name]
            square = left is right
            if slope.shape[1] == 1:
                left = _steps_as_columns(left)
                right = left if square else _steps_as_columns(right)
            slope[:, :length] += left @ right.mT / (2 if square else 1)
        return dx, dP + first @ first.mT / 2


def _times(columns: Array, M: Array) -> Array:
    """Every step's columns times its series' M, in one product for each series."""
    series, length, rows, q = columns.shape
    product = columns.reshape(series, length * rows, q) @ M
    return product.reshape(series, length, rows, M.shape[-1])


def _steps_as_columns(M: Array) -> Array:
    return M.swapaxes(1, 2).reshape(len(M), 1, M.shape[2], -1)


class Pass:
    """A finished filter, from which the gradient can be had."""

    def __init__(self, task: Task, *, keep: bool = True) -> None:
        """Without `keep` only the errors are stored, which is quicker and allows no gradient."""
        self.task = task
        series, length, m = task.y.shape
        self._steps = assemble(task.terms, task.y, task.u, no_gate(m), length - 1)
        prior = Prior(task.terms["x0"][:, 0], task.terms["P0"][:, 0], task.diffuse)
        # A trial counts for many, when the engine is chosen.
        self._work = length * (100 if task.trial else 1)
        self._start = starting_belief(prior, series, "auto")
        #: The diffuse likelihoods whose difference is the criterion: of the record, and of `skip`.
        self._diffuse = self._diffuse_passes() if keep and task.criterion == "loglik" else []
        if self._diffuse:
            whole, *skipped = (each.loglik for each in self._diffuse)
            self.logliks: Array = whole - skipped[0] if skipped else whole
            each_step = functools.partial(_each_step_of, task)
            self.errors = Errors(float(self.logliks.sum()), each_step)
            return
        history = self._filtered[0] if keep else self._filter(_ERROR_FIELDS)[0]
        counted = np.s_[:, task.skip :]
        innovations, cov = history.innovations[counted], history.innovation_cov[counted]
        if task.diffuse.any():
            innovations = np.where(np.isinf(diagonal(cov)), np.nan, innovations)
        self.logliks = history.loglik_terms[counted].sum(axis=1)
        self.errors = Errors(float(self.logliks.sum()), (innovations, cov))

    def _new_run(self) -> DiffuseRun:
        run = DiffuseRun.of(self._start, "auto", self.task.engine, self._work)
        run.warned = self.task.trial
        return run

    def _filter(self, fields: tuple[str, ...]) -> tuple[History, DiffuseRun]:
        (series, length, m), n = self.task.y.shape, self.task.terms["x0"].shape[-1]
        history, run = new_history(series, length, n, m), self._new_run()
        if fields != History._fields:
            needed = {name: getattr(history, name) for name in fields}
            history = new_history(1, 1, n, m)._replace(**needed)
        run.advance(self._steps, history, 0)
        run.warn_if_faint()
        return history, run

    @functools.cached_property
    def _filtered(self) -> tuple[History, DiffuseRun]:
        return self._filter(History._fields)

    def _diffuse_passes(self) -> list[DiffusePass]:
        """Empty if there is no diffuse part, or if a step is ill-conditioned."""
        length, skip = self.task.y.shape[1], self.task.skip
        if not isinstance(self._start, Diffuse) or length <= max(skip, 1):
            return []
        passes = []
        for stop in (length, skip)[: 1 + bool(skip)]:
            done = DiffusePass.of(self._start, self._steps.between(0, stop), self._new_run())
            given = done.given
            if np.count_nonzero(done.posterior.faint):
                return []
            if given.run.sqrt_end:
                with np.errstate(all="ignore"):
                    if ill_conditioned_ranges(given.steps.block, given.history, given.run.sqrt_end):
                        return []
            passes.append(done)
        return passes

    @property
    def filtered_mean(self) -> Array:
        return self._filtered[0].filtered_mean

    def gradient(self, rows: Mapping[str, int], names: Names = None) -> Terms:
        """The derivative by each named term, in its shape, or with at most these rows."""
        task = self.task
        (series, length, m), n = task.y.shape, task.terms["x0"].shape[-1]
        terms = {name: M for name, M in task.terms.items() if names is None or name in names}
        varying = {*rows, "B", "D"} & terms.keys()
        varying |= {name for name, term in task.terms.items() if term.shape[1] != 1}
        sizes, wanted = _layout((series, length, n, m), frozenset(varying), frozenset(terms))
        out = Slopes._make(empty_arrays(sizes))
        for array in out:
            array.fill(0.0)
        with np.errstate(all="ignore"):
            dx, dP = self._go_back(out, wanted)
            slopes = _by_term(task, out) | {"x0": dx, "P0": dP}
            gradient = {}
            for name, term in terms.items():
                slope = slopes[name]
                if term.shape[1] == 1 and name not in rows:
                    slope = slope if slope.shape[1] == 1 else slope.sum(axis=1, keepdims=True)
                elif name in STATE_TERMS:
                    slope = slope[:, : rows.get(name, length - 1)]
                if len(term) < series:
                    slope = slope.sum(axis=0, keepdims=True)
                gradient[name] = slope
                if not (math.isfinite(slope.sum()) or np.isfinite(slope).all()):
                    raise NumericalError(f"The derivative by {name} overflows float64.")
        return gradient

    def _seeds(self) -> Seeds:
        task = self.task
        if task.criterion == "loglik":
            return Seeds(task.skip, np.zeros((1, 1, task.y.shape[2])))
        errors = np.zeros(task.y.shape)
        errors[:, task.skip :] = 2 * np.nan_to_num(self.errors.innovations)
        return Seeds(task.y.shape[1], errors)

    def _go_back(self, out: Slopes, wanted: list[str]) -> Pair:
        go_back = self._new_run().pick("adjoint", self._steps, self._work).adjoint
        if self._diffuse:
            state = self._diffuse[0].go_back(go_back, out, wanted)
            for skipped in self._diffuse[1:]:
                less = Slopes._make(map(np.zeros_like, out))
                for total, part in zip(
                    (*state, *out), (*skipped.go_back(go_back, less, wanted), *less), strict=True
                ):
                    total -= part
            return state
        (history, run), seeds, steps = self._filtered, self._seeds(), self._steps
        series, stop, n, _ = history.gain.shape
        flat = [np.zeros((n, 0))] * series
        if isinstance(self._start, Diffuse):
            whole = DiffusePass.of(self._start, steps, self._new_run())
            steps, flat = whole.given.steps, whole.measured_directions()
        block, state = steps.block, (np.zeros((series, 1, n)), np.zeros((series, 1, n, n)))
        if stop == 1:  # A stack over the transitions is empty, and the kernels read a row.
            still = frozen(np.zeros((1, 1, n, n)))
            block = block._replace(A=still, drift=np.zeros((1, 1, n)))
        suspects = max(
            run.sqrt_end, stop if run.diffuse else run.resolved[0] if run.resolved else 0
        )
        for start, end in reversed(ill_conditioned_ranges(block, history, suspects)):
            go_back(block, history, seeds, (end, stop), state, out)
            mean, cov = history.predicted_mean[:, start], history.predicted_cov[:, start]
            if not start:
                cov = np.broadcast_to(self.task.terms["P0"][:, 0], cov.shape)
            first = mean, cov, [basis[:, :0] for basis in flat] if start else flat
            noise = steps.noise_factor(start, end)
            precise_adjoint((block, history, seeds), noise, range(start, end), first, state, out)
            stop = start
        go_back(block, history, seeds, (0, stop), state, out)
        return state


@functools.lru_cache(maxsize=64)
def _layout(
    sizes: tuple[int, int, int, int], varying: frozenset[str], named: frozenset[str]
) -> tuple[list[tuple[int, ...]], list[str]]:
    """The shape of each field of `Slopes`, and the fields that the named terms are made from."""
    series, length, n, m = sizes
    shapes = ((n, n), (m, n), (n, n), (m, m), (n, m), (n,), (m,))
    fields = list(zip(Slopes._fields, _SOURCES, shapes, strict=True))
    return (
        [(series, length if varying & sources else 1, *shape) for _, sources, shape in fields],
        [field for field, sources, _ in fields if named & sources],
    )


def _by_term(task: Task, out: Slopes) -> Terms:
    """Undo the folding of G into the noise and of the inputs into the offsets."""
    terms, moves = task.terms, task.y.shape[1] - 1
    slopes = {"A": out.A, "C": out.C, "Q": out.W, "R": out.R, "S": out.GS}
    slopes |= {"state_offset": out.drift, "output_offset": out.shift}
    if "G" in terms:
        G = terms["G"]
        dW, dX = (M[:, : max(moves, 1)] for M in (out.W, out.GS))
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


def _each_step_of(task: Task) -> Pair:
    errors = errors_of(task)
    return errors.innovations, errors.cov


def gradient_of(task: Task, names: Names) -> Terms:
    """Filter a record, and go back through it."""
    return Pass(task).gradient({}, names)


def each_series(task: Task, names: Names, *, gradients: bool) -> list[tuple[Errors, Terms]]:
    """The errors of each series of a batch that shares no term, and its gradient if wanted."""
    done = Pass(task, keep=gradients)
    slopes = done.gradient({}, names) if gradients else {}
    return [
        (done.errors.of_series(s, loglik), {name: M[s : s + 1] for name, M in slopes.items()})
        for s, loglik in enumerate(done.logliks.tolist())
    ]
