"""A stream's estimate, replaced by its user."""

from dataclasses import replace

import numpy as np

from ltvkf._core.inputs.prior import Prior, read_prior_cov, read_prior_mean
from ltvkf._core.kalman.beliefs import to_moments
from ltvkf._core.kalman.records import Diffuse, Moments, Root
from ltvkf._core.linalg.stacks import Array, matvec
from ltvkf._core.run.diffuse import AnyBelief, moments_of, starting_belief
from ltvkf._core.stream.state import Settings, State
from ltvkf.errors import InputError


def with_estimate(settings: Settings, state: State, mean: object, cov: object) -> State:
    """The state with this mean and covariance. None keeps the one that it has."""
    n, series, pending = settings.model.n_states, settings.series, state.pending
    old = moments_of(state.belief).mean
    try:
        new = old if mean is None else np.broadcast_to(read_prior_mean(mean, n, series), old.shape)
        spread = None if cov is None else read_prior_cov(cov, n, series)
    except InputError as error:
        raise InputError(str(error).replace("x0", "mean").replace("P0", "cov")) from None
    if spread is not None:
        if pending is not None:
            raise InputError(
                f"Step {state.step} has a measurement that is correlated with its process noise, "
                "and a new cov would not say how. Call predict before reset."
            )
        return replace(state, belief=starting_belief(Prior(new, *spread), len(old), settings.form))
    if pending is not None:
        # `predict` does this measurement again. Moved with the state, it has the same innovation.
        change = new - old
        pending = pending._replace(
            belief=_with_mean(pending.belief, moments_of(pending.belief).mean + change),
            shift=pending.shift - matvec(pending.C, change[:, None]),
        )
    return replace(state, belief=_with_mean(state.belief, new), pending=pending)


def _with_mean(belief: AnyBelief, mean: Array) -> AnyBelief:
    """The belief in the same form, so that a factor or a diffuse part loses nothing."""
    if isinstance(belief, Diffuse):
        from_diffuse = moments_of(belief).mean - to_moments(belief.finite).mean
        return belief._replace(finite=_with_mean(belief.finite, mean - from_diffuse))  # type: ignore[arg-type]
    if isinstance(belief, Root):
        return belief._replace(offset=mean.copy(), center=np.zeros_like(belief.center))
    return Moments(mean.copy(), belief.cov)
