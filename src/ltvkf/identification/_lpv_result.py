"""What an LPV identification returns, and how its model is scored."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.run.engines import EngineName, read_engine
from ltvkf.errors import InputError, NumericalError
from ltvkf.filtering import kalman_filter
from ltvkf.identification._lpv_data import Signals, read_signals
from ltvkf.identification._report import Report
from ltvkf.identification._result import FitResult
from ltvkf.model import LPVModel, simulate
from ltvkf.stability import Certificate

# Unless the user says otherwise, this many first steps, or a fifth of them, are not scored.
_SKIP = 50


@dataclass(frozen=True, eq=False)
class Scores:
    """Root mean square errors, one for each output.

    Attributes
    ----------
    one_step : (m,)
        Of the predictions of y[k] from the data before step k.
    simulation : (m,)
        Of the model's response to u and p, from the state that the skipped steps give. It is huge
        or inf for an unstable plant.
    steps : int
        How many steps were scored.
    """

    one_step: Array
    simulation: Array
    steps: int

    def __str__(self) -> str:
        one_step, simulation = (
            " ".join(f"{value:.4g}" for value in part) for part in (self.one_step, self.simulation)
        )
        return f"one-step RMSE {one_step}, simulation RMSE {simulation}, on {self.steps} steps"

    def __repr__(self) -> str:
        return f"Scores({self})"


def scores_of(
    lpv: LPVModel,
    prior: tuple[Array, Array],
    records: list[Signals],
    skip: int | None,
    engine: EngineName,
) -> Scores:
    """The scores over these records."""
    squares, counts, steps = np.zeros((2, lpv.n_outputs)), np.zeros(lpv.n_outputs), 0
    for record in records:
        first = min(_SKIP, len(record.y) // 5) if skip is None else skip
        if first >= len(record.y):
            raise InputError(f"skip is {first}, but a record has only {len(record.y)} steps.")
        u = record.u if lpv.n_inputs else None
        result = kalman_filter(lpv.at(record.p), record.y, *prior, u=u, engine=engine)
        rest = record.rows(first, None)
        seen = ~np.isnan(rest.y)
        with np.errstate(all="ignore"):
            free = _response(lpv, rest, result.predicted.mean[first])
            errors = np.stack([result.innovations[first:], rest.y - free])
            squares += np.where(seen, errors**2, 0.0).sum(axis=1)
        counts, steps = counts + seen.sum(axis=0), steps + len(seen)
    one_step, simulation = np.sqrt(squares / np.where(counts > 0, counts, np.nan))
    return Scores(one_step, simulation, steps)


def _response(lpv: LPVModel, record: Signals, state: Array) -> Array:
    quiet = lpv.at(record.p).replace(Q=0, R=0, S=None)
    try:
        u = record.u if lpv.n_inputs else None
        return simulate(quiet, len(record.y), state, u=u, rng=0).outputs
    except NumericalError:
        return np.full(record.y.shape, np.inf)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LPVResult(FitResult):
    """An identified LPV model, with the fields of `FitResult`. Print it for a summary.

    `params` holds the entries of A, B, C, D and the offsets, as `names` lists them. Those that fix
    the basis of the state are marked in `at_bound`, and the others' errors are for that basis.

    Attributes
    ----------
    model : LPVModel
        ``kalman_filter(model.at(p), y, x0, P0, u=u)`` is the predictor that was fitted.
    certificate : Certificate
        Of that predictor, on the training schedule and with the training data's gaps. With
        several records it is the first that fails, or else the slowest.
    training : Scores
    validation : Scores or None
    """

    model: LPVModel
    certificate: Certificate
    training: Scores
    validation: Scores | None

    def score(
        self, y: Any, u: Any, p: Any, *, skip: int | None = None, engine: EngineName = "auto"
    ) -> Scores:
        """The scores on other data, of the shapes that `identify_lpv` takes.

        The first `skip` steps of each record only settle the filter: by default 50, or a fifth.
        """
        lpv = self.model
        records = read_signals(y, u, p, (lpv.n_outputs, lpv.n_inputs, lpv.n_scheduling))
        first = None if skip is None else read_count("skip", skip, minimum=0)
        return scores_of(lpv, (self.x0, self.P0), records, first, read_engine(engine))

    def _report(self) -> Report:
        report, proof = super()._report(), self.certificate
        stable = f"not certified: {' '.join(proof.reasons)}"
        if proof.certified:
            stable = f"certified stable, with a half-life of {proof.half_life:.3g} steps"
        facts = [*report.facts, ("predictor", stable), ("training", str(self.training))]
        if self.validation is not None:
            facts.append(("validation", str(self.validation)))
        headline = f"LPV model of order {self.model.n_states}. {report.headline}"
        return report._replace(headline=headline, facts=facts)
