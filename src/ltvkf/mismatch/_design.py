"""A constant design model and the gains of the filter that is built on it."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.bounds.enclosure import Enclosure, exact_stack
from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.linalg.stacks import Array, Indices, Mask, symmetrize
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import joint_noise, period_of
from ltvkf._core.model.views import take_terms
from ltvkf.errors import InputError, NoSolutionError
from ltvkf.mismatch._lyapunov import spectral_radius
from ltvkf.model import Model
from ltvkf.riccati import steady_state


@dataclass(frozen=True)
class Plant:
    """The matrices of a constant model."""

    A: Array
    C: Array
    G: Array
    #: The covariance [[Q, S], [Sᵀ, R]] of (w, v).
    V: Array

    @property
    def Q(self) -> Array:
        return self.V[: self.G.shape[1], : self.G.shape[1]]

    @property
    def R(self) -> Array:
        return self.V[self.G.shape[1] :, self.G.shape[1] :]

    @property
    def correlated(self) -> bool:
        """Whether S is not zero."""
        return bool(self.V[: self.G.shape[1], self.G.shape[1] :].any())


@dataclass(frozen=True)
class Filter:
    """A stable filter with fixed gains. Its matrices are enclosed, as products are rounded."""

    gain: Enclosure
    predictor_gain: Enclosure
    #: I − K C, (18).
    kept: Enclosure
    #: A − Kp C, which moves the prediction's error.
    loop: Enclosure


def check_one_model(name: str, model: object) -> Model:
    """Refuse anything but the model of one series."""
    checked = check_model(model, name)
    if checked.n_series:
        raise InputError(
            f"{name} holds {checked.n_series} series, but this call takes the model of one."
        )
    return checked


def read_plant(name: str, model: object) -> Plant:
    """The matrices of a model whose A, C, G, Q, R and S are constant."""
    checked = check_one_model(name, model)
    for term in "ACGQRS":
        if period_of(checked, term) != 1:
            raise InputError(
                f"{name} must be constant, but its {term} varies in time. "
                "mismatch.actual_covariance takes models that vary."
            )
    terms = {key: array[0, 0] for key, array in take_terms(checked, 0, 1, 1).items()}
    Q, R = symmetrize(terms["Q"]), symmetrize(terms["R"])
    V = joint_noise(Q, terms.get("S", np.zeros((len(Q), len(R)))), R)
    return Plant(terms["A"], terms["C"], terms.get("G", np.eye(len(Q))), V)


def read_filter(design: Model, plant: Plant, gain: object) -> Filter:
    """The filter with this gain, or else with the design's stationary Kalman gain."""
    m, n = plant.C.shape
    A, C = exact_stack(plant.A), exact_stack(plant.C)
    if gain is None:
        steady = steady_state(design)
        K = exact_stack(np.reshape(steady.filter_gain, (-1, n, m))[0])
        Kp = exact_stack(np.reshape(steady.predictor_gain, (-1, n, m))[0])
    else:
        K = exact_stack(expand("gain", read_array("gain", gain), (n, m), over_time=False))
    if gain is not None or not plant.correlated:
        Kp = A @ K
    loop = A - Kp @ C
    check_stable_filter(loop.value[0])
    return Filter(K, Kp, exact_stack(np.eye(n)) - K @ C, loop)


def check_stable_filter(loop: Array) -> None:
    """Refuse a filter whose own error does not decay."""
    radius = spectral_radius(loop) if np.isfinite(loop).all() else np.inf
    if radius >= 1:
        raise NoSolutionError(
            f"The filter is not stable: its closed loop has spectral radius {radius:.6g}, so its "
            "error has no stationary covariance. gain is the filter gain K, and the loop is "
            "A (I - K C)."
        )


def check_no_drift(design: Model, states: Indices) -> None:
    """Refuse an offset that gives these states a mean, which a wrong A or C turns into bias."""
    offset = design.state_offset
    if offset is not None and (callable(offset) or offset[..., states].any()):
        raise InputError(
            "design has a state_offset. With a wrong A or C it biases the filter, and the bounds "
            "are for a state of mean zero. Measure the state from its operating point, or use "
            "mismatch.stationary_covariance, which counts the bias."
        )


def upstream(states: Mask, links: Mask) -> Indices:
    """These states, and all that feed them, where links[i, j] says that j feeds i."""
    while not ((wider := states | links[states].any(axis=0)) == states).all():
        states = wider
    return np.flatnonzero(states)
