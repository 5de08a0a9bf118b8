"""Lost measurements as a switched system."""

from dataclasses import replace

import numpy as np

from ltvkf._core.inputs.arrays import read_count
from ltvkf._core.linalg.stacks import Mask
from ltvkf._core.model.model import Model
from ltvkf.stability.families._arguments import MAX_MODES, check_constant, check_limit
from ltvkf.stability.families._result import FamilyCertificate
from ltvkf.stability.families._switched import certify_switched


def dropout_modes(model: Model, max_lost: int) -> tuple[list[Model], Mask]:
    """The modes and transitions of a model that loses at most `max_lost` measurements in a row.

    Mode 0 is the model. Mode j is the j-th loss in a row: it has C = 0 and no S.

    Parameters
    ----------
    model : Model
        A constant model. A loss takes the whole of y[k].
    max_lost : int
        From 0 to 127.

    Returns
    -------
    modes : list of Model
    transitions : (max_lost + 1, max_lost + 1) of bool
        The arguments of `certify_switched`.

    Raises
    ------
    InputError
        If the model is not constant, or `max_lost` is not a whole number in that range.

    Examples
    --------
    >>> from ltvkf import Model
    >>> dropout_modes(Model(A=1, C=1, Q=1, R=1), 2)[1].astype(int).tolist()
    [[1, 1, 0], [1, 0, 1], [1, 0, 0]]
    """
    model, count = check_constant(model, "model"), read_count("max_lost", max_lost, minimum=0)
    check_limit(count, MAX_MODES - 1, "losses in a row")
    lost = model.replace(C=np.zeros((model.n_outputs, model.n_states)), S=None)
    transitions = np.eye(count + 1, k=1, dtype=bool)
    transitions[:, 0] = True
    return [model, *[lost] * count], transitions


def certify_dropouts(model: Model, max_lost: int, *, budget: float = 1.0) -> FamilyCertificate:
    """Prove that the filter is stable whenever at most `max_lost` measurements in a row are lost.

    This is `certify_switched` on `dropout_modes`, and has their arguments and failures.

    Returns
    -------
    FamilyCertificate
        In a counterexample, 0 is a step with a measurement, and j is the j-th loss in a row.

    Examples
    --------
    >>> from ltvkf import Model
    >>> round(certify_dropouts(Model(A=1, C=1, Q=1, R=1), 3).ceiling, 1)  # 2 + √8
    4.8
    """
    modes, transitions = dropout_modes(model, max_lost)
    scope = f"at most {max_lost} measurement{'s' * (len(modes) != 2)} lost in a row"
    return replace(certify_switched(modes, transitions, budget=budget), scope=scope)
