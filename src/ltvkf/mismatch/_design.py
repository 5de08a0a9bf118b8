"""The design model, checked, and the gains of the filter that is built on it."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.bounds.enclosure import Enclosure, exact_stack
from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.linalg.stacks import Array, Indices, Mask, spectral_radius
from ltvkf._core.model.arguments import check_one_series
from ltvkf._core.model.model import period_of
from ltvkf._core.model.views import GivenTerms, take_given
from ltvkf.errors import InputError, NoSolutionError
from ltvkf.model import Model
from ltvkf.riccati import steady_state


@dataclass(frozen=True)
class FixedFilter:
    """A stable filter with fixed gains. Its matrices are enclosed, as products are rounded."""

    gain: Enclosure
    predictor_gain: Enclosure
    #: I − K C, (18).
    correction: Enclosure
    #: A − Kp C, which moves the prediction's error.
    loop: Enclosure


def read_plant(name: str, model: object) -> GivenTerms:
    """The matrices of a model whose A, C, G, Q, R and S are constant."""
    checked = check_one_series(model, name)
    for term in "ACGQRS":
        if period_of(checked, term) != 1:
            raise InputError(
                f"{name} must be constant, but its {term} varies in time. "
                "mismatch.actual_covariance takes models that vary."
            )
    return take_given(checked, 0, 1, 1).first_step()


def read_filter(design: Model, plant: GivenTerms, gain: object) -> FixedFilter:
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
    return FixedFilter(K, Kp, exact_stack(np.eye(n)) - K @ C, loop)


def check_stable_filter(loop: Array) -> None:
    """Refuse a filter whose own error does not decay."""
    radius = float(spectral_radius(loop))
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


def upstream(states: Mask, coupled: Mask) -> Indices:
    """These states, and all that feed them, where coupled[i, j] says that j feeds i."""
    while not ((wider := states | coupled[states].any(axis=0)) == states).all():
        states = wider
    return np.flatnonzero(states)


def check_pair(design: object, truth: object) -> None:
    """Refuse two models that do not describe the same states and outputs."""
    first, second = check_one_series(design, "design"), check_one_series(truth, "truth")
    sizes = [(model.n_states, model.n_outputs) for model in (first, second)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"truth has (states, outputs) = {sizes[1]}, but design has {sizes[0]}. To leave a "
            "state out of the filter, give the design that state with zeros in A, C and Q."
        )
