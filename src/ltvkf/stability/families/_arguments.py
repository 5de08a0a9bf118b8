"""The arguments of the certificates of families, checked, and the limits on their size."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ltvkf._core.inputs.arrays import as_real, read_array, read_number
from ltvkf._core.linalg.stacks import Array, Mask
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import Model, joint_noise, period_of
from ltvkf._core.model.views import take_given
from ltvkf.errors import InputError, LimitError
from ltvkf.stability.families._family import JointTerms

MAX_MODES, MAX_SIZE, MAX_VARIABLES, MAX_BUDGET = 512, 40, 6, 20


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse a family that is too large to search."""
    if count > limit:
        raise LimitError(f"There are {count} {what}, but a family may have at most {limit}.")


def read_budget(budget: object) -> float:
    """The multiple of the default work that each search may do."""
    value = read_number("budget", budget, 0)
    if value > MAX_BUDGET:
        raise LimitError(f"budget is {value:g}, but it may be at most {MAX_BUDGET}.")
    return value


def check_constant(model: object, name: str) -> Model:
    """Refuse anything but one model whose covariance follows the same step for ever."""
    model = check_model(model, name)
    varying = [term for term in "ACQRGS" if period_of(model, term) != 1]
    if varying or model.n_series:
        fault = f"its {varying[0]} varies in time" if varying else "it holds several series"
        raise InputError(f"{name} must be one constant model, but {fault}.")
    return model


def read_modes(modes: object) -> JointTerms:
    """The modes as stacks. Those with fewer outputs or noises are filled up with idle ones."""
    if not isinstance(modes, Iterable) or isinstance(modes, str):
        raise InputError(f"modes must be a list of ltvkf.Model, but is a {type(modes).__name__}.")
    models = [check_constant(mode, f"modes[{i}]") for i, mode in enumerate(modes)]
    if not models:
        raise InputError("modes is empty, but it needs at least one model.")
    check_limit(len(models), MAX_MODES, "modes")
    n = models[0].n_states
    for i, model in enumerate(models):
        if model.n_states != n:
            raise InputError(f"modes[{i}] has {model.n_states} states, but modes[0] has {n}.")
    given = [take_given(model, 0, 1).first_step() for model in models]
    m, g = max(len(each.R) for each in given), max(n, *(len(each.Q) for each in given))
    check_limit(max(m, g), MAX_SIZE, "states, outputs or noises")
    C, G, Q, S = (np.zeros((len(given), *shape)) for shape in ((m, n), (n, g), (g, g), (g, m)))
    R = np.tile(np.eye(m), (len(given), 1, 1))
    for i, each in enumerate(given):
        outputs, noises = len(each.R), len(each.Q)
        C[i, :outputs], R[i, :outputs, :outputs] = each.C, each.R
        G[i, :, :noises], Q[i, :noises, :noises] = each.G, each.Q
        S[i, :noises, :outputs] = each.S
        if not C[i].any() and not S[i].any():
            R[i] = np.eye(m)  # Nothing is measured, so R has no effect and may be singular.
    return JointTerms(np.array([each.A for each in given], float), C, G, joint_noise(Q, S, R))


def read_transitions(transitions: object, count: int) -> Mask:
    """Which mode may follow which; all of them by default."""
    if transitions is None:
        return np.ones((count, count), dtype=bool)
    array = as_real("transitions", transitions)
    if array.shape != (count, count):
        raise InputError(
            f"transitions has shape {array.shape}, but there are {count} modes, so it must be "
            f"({count}, {count})."
        )
    if len(wrong := np.argwhere((array != 0) & (array != 1))):
        i, j = wrong[0]
        raise InputError(
            f"transitions[{i}][{j}] is {array[i, j]}, but it must be True or False. For a matrix "
            "of probabilities, give transitions > 0."
        )
    allowed: Mask = array != 0
    return allowed


def read_box(box: object, count: int) -> Array:
    """One row (low, high) for each scheduling variable."""
    array = read_array("box", box)
    if array.size == 2 * count and (array.ndim == 1 and count < 2):
        array = array.reshape(count, 2)
    if array.shape != (count, 2):
        raise InputError(
            f"box has shape {array.shape}, but the model has {count} scheduling variables, so it "
            f"must be ({count}, 2): one pair (low, high) for each."
        )
    for i, (low, high) in enumerate(array):
        if low > high:
            raise InputError(f"box[{i}] is ({low:g}, {high:g}), but low must not exceed high.")
    return array


def read_rates(rates: Any, count: int) -> Array:
    """One row (low, high) of signed changes for each variable; infinite where there is no limit."""
    limits = np.tile([-np.inf, np.inf], (count, 1))
    if rates is None:
        return limits
    several = isinstance(rates, Iterable) and getattr(rates, "shape", None) != ()
    listed: list[Any] = list(rates) if several else [rates]
    if count == 1 and len(listed) == 2 and not any(map(np.ndim, listed)):
        listed = [listed]
    if len(listed) != count:
        raise InputError(
            f"rates has {len(listed)} entries, but the model has {count} scheduling variables."
        )
    for j, entry in enumerate(listed):
        given = as_real(f"rates[{j}]", np.inf if entry is None else entry).astype(float)
        pair = given if given.ndim else np.array([-given, given])
        if pair.shape != (2,) or not (pair[0] <= pair[1] and pair[0] < np.inf > -pair[1]):
            raise InputError(
                f"rates[{j}] is {entry!r}, but it must be the largest change in a step, which is "
                "not negative, or a pair (low, high) of signed changes."
            )
        limits[j] = pair
    return limits
