"""A filter for its covariances alone, which depend on where the gaps are but not on the data."""

import numpy as np

from ltvkf._core.inputs.arrays import read_choice
from ltvkf._core.inputs.prior import read_prior
from ltvkf._core.linalg.stacks import Mask
from ltvkf._core.model.arguments import calling_time
from ltvkf._core.model.model import Model
from ltvkf._core.model.record import Record, no_gate
from ltvkf._core.run.diffuse import starting_belief
from ltvkf._core.run.driver import FORMS
from ltvkf._core.run.engines import read_engine
from ltvkf._core.run.job import Job
from ltvkf._core.system.limits import check_memory, check_time
from ltvkf.errors import InputError
from ltvkf.riccati import steady_state


def job_without_data(
    model: Model, P0: object, steps: int, observed: Mask | None, form: object, engine: object
) -> Job:
    """The first `steps` steps of a model `without_signals`. P0 = None is the steady state."""
    n, m, series = model.n_states, model.n_outputs, model.n_series
    if P0 is None:
        if model.period is None or series:
            raise InputError(
                "P0 is needed: only a constant or periodic model of one series has a steady "
                "state to start from."
            )
        P0 = steady_state(model).predicted_cov.reshape(-1, n, n)[0]
    check_memory((series or 1) * steps * (n + m) ** 2, "Ask for fewer steps.")
    check_time(
        steps, calling_time(model) + 300 * (series or 1) * (n + m) ** 2, "Ask for fewer steps."
    )
    y = np.zeros((1, 1)) if observed is None else np.where(observed[:steps], 0.0, np.nan)
    y = np.broadcast_to(y, (series or 1, steps, m))
    record = Record(model, y, None, bool(series), no_gate(m))
    prior = read_prior(0, P0, n, series)
    form, engine = read_choice("form", form, FORMS), read_engine(engine)
    return Job(record, starting_belief(prior, record.series, form), form, engine)
