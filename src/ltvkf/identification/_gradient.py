"""The gradient of the log-likelihood, or of the squared prediction error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.inputs.arrays import as_real
from ltvkf._core.inputs.regressors import undefined_slopes
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.arguments import check_model
from ltvkf._core.model.model import Model, terms_of
from ltvkf._core.model.terms import Term
from ltvkf._core.run.engines import EngineName
from ltvkf.identification._pass import Criterion, Pass
from ltvkf.identification._records import is_several, read_records, read_skip


@dataclass(frozen=True, eq=False, kw_only=True)
class Gradient:
    """A criterion and its derivatives: a change dM of a term M adds ``(gradient.M * dM).sum()``.

    Attributes
    ----------
    value : float
        The criterion, summed over all series.
    criterion : str
    A, C, Q, R, B, D, G, S, state_offset, output_offset : ndarray or None
        Each has the shape of the model's attribute, and is None where that is. A function of k
        gets one row for each step that uses it. Those of Q and R are symmetric.
    x0, P0 : (n,) and (n, n), with a first axis of series where each has its own
        They are zero, up to rounding, for diffuse states. They are zero for stationary ones too,
        whose effect is in the derivatives by A, G, Q and `state_offset`.
    """

    value: float
    criterion: str
    A: Array
    C: Array
    Q: Array
    R: Array
    x0: Array
    P0: Array
    B: Array | None = None
    D: Array | None = None
    G: Array | None = None
    S: Array | None = None
    state_offset: Array | None = None
    output_offset: Array | None = None

    def __repr__(self) -> str:
        names = " ".join(name for name, value in vars(self).items() if np.ndim(value))
        return f"Gradient({self.criterion}={self.value:.8g}, by={names})"


def gradient(
    model: Model,
    y: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    *,
    u: ArrayLike | None = None,
    criterion: Criterion = "loglik",
    skip: int = 0,
    engine: EngineName = "auto",
    burn: int | None = None,
) -> Gradient:
    """The exact derivatives of a criterion by every term of the model and by the prior.

    One backward pass gives them all. It inverts neither A nor a covariance of the state.

    Parameters
    ----------
    model, y, x0, P0, u, engine
        As for `kalman_filter`.
    criterion : {"loglik", "squared_error"}
        The log-likelihood, or Σ ‖y[k] − ŷ[k | k−1]‖² over the observed numbers. The latter leaves
        out those whose prediction has infinite variance.
    skip : int
        The number of first steps that are filtered, but do not count.

    Raises
    ------
    InputError, ContradictionError, NumericalError, LimitError
        As `kalman_filter` does. NumericalError also if a derivative overflows.

    Notes
    -----
    The criterion jumps where a change makes an exact repeat of a measurement informative, or
    brings a lost diffuse state into view. The derivatives hold for the changes that do neither.
    The derivative by a zero of B or D is NaN if any other value would bring in a NaN of u.

    Examples
    --------
    With variance F = P0 + R = 2, the derivative by R is (y² / F² − 1 / F) / 2:

    >>> gradient(Model(A=1, C=1, Q=1, R=1), [2.0], x0=0, P0=1).R.round(12)
    array([[0.25]])
    """
    if is_several(y, check_model(model).n_outputs):
        y = as_real("y", y)
    records = read_records(
        model, y, u, criterion=criterion, skip=read_skip(skip, burn), engine=engine
    )
    (setup,) = records.setups(model, records.prior(x0, P0, model.n_states))
    done = Pass(records.task(setup, records.data[0], trial=False))
    length = records.data[0].y.shape[1]
    stacks = {name: term for name, term in terms_of(model).items() if not term.is_constant}
    slopes = done.gradient(
        {name: length if term.rows == length else length - 1 for name, term in stacks.items()}
    )
    slopes = setup.total(slopes)
    if (given := records.data[0].u_with_gaps) is not None:
        for name, undefined in undefined_slopes(given, records.data[0].y).items():
            if name in slopes:
                shared = tuple(axis for axis in (0, 1) if slopes[name].shape[axis] == 1)
                where = np.asarray(undefined.any(axis=shared, keepdims=True))
                where = where[:, : slopes[name].shape[1]]
                slopes[name] = np.where(where, np.nan, slopes[name])
    fields = {name: _as_given(term, slopes[name]) for name, term in terms_of(model).items()}
    for name in ("x0", "P0"):
        fields[name] = slopes[name][:, 0] if len(slopes[name]) > 1 else slopes[name][0, 0]
    value = done.errors.loglik if criterion == "loglik" else done.errors.squared_error
    return Gradient(value=value, criterion=criterion, **fields)


def _as_given(term: Term, slope: Array) -> Array:
    """A derivative with axes of series and time, in the shape in which the model holds the term."""
    if callable(term.given):
        return np.asarray(slope[0])
    if term.rows is not None and term.rows != slope.shape[1]:
        # Rows that no step uses get zeros, and those that a period repeats get sums.
        periods = -(-slope.shape[1] // term.rows)
        padded = np.zeros((len(slope), periods * term.rows, *term.shape))
        padded[:, : slope.shape[1]] = slope
        slope = padded.reshape(len(slope), periods, term.rows, *term.shape).sum(axis=1)
    return slope.reshape(term.given.shape)
