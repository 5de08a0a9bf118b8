"""Auxiliary residuals (Harvey and Koopman, 1992), which tell breaks from outliers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ltvkf._core.linalg.stacks import Array
from ltvkf._core.report import Printed, Report
from ltvkf._core.run.disturbances import Disturbances, residuals_of
from ltvkf._core.run.estimates import labels_of, names_of, to_frame
from ltvkf.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class AuxiliaryResiduals(Printed):
    """Standardised smoothed disturbances. Print it for the largest of each.

    Under the model each is standard normal, but neighbours are correlated. One is NaN where the
    data say nothing of that noise. For many series, each array has a first axis of series.

    Attributes
    ----------
    state : (T − 1, g)
        A large value in row k marks a break between steps k and k + 1.
    output : (T, m)
        A large value marks an outlier.
    """

    state: Array
    output: Array
    _names: tuple[tuple[str, ...], tuple[str, ...]] = field(kw_only=True)
    _index: Any = field(kw_only=True)

    def _columns(self) -> dict[tuple[str, str], Array]:
        last = np.full((*self.state.shape[:-2], 1, self.state.shape[-1]), np.nan)
        arrays = {"state": np.concatenate([self.state, last], axis=-2), "output": self.output}
        return {
            (kind, name): values[..., i]
            for (kind, values), names in zip(arrays.items(), self._names, strict=True)
            for i, name in enumerate(names)
        }

    def to_frame(self) -> Any:
        """A DataFrame with the index of y, and columns (state or output, name)."""
        return to_frame(self._columns(), self._index)

    def __repr__(self) -> str:
        return f"AuxiliaryResiduals(state={self.state.shape}, output={self.output.shape})"

    def _report(self) -> Report:
        table = [("noise", "largest", "at")]
        for (kind, name), values in self._columns().items():
            if not np.isnan(values).all():
                *series, k = where = np.unravel_index(np.nanargmax(np.abs(values)), values.shape)
                label = str(k if self._index is None else self._index[k])
                label += "".join(f" of series {s}" for s in series)
                table.append((f"{kind} {name}", f"{values[where]:.3g}", label))
        return Report("Auxiliary residuals", table)


def auxiliary_residuals(result: Any) -> AuxiliaryResiduals:
    """Each smoothed disturbance, over the standard deviation that it has as an estimator.

    Where a noise has variance 0, this is the limit as that goes to 0: the t statistic of a single
    shock at that step (de Jong and Penzer, 1998). So a break shows also in a constant state.

    Parameters
    ----------
    result : SmoothResult, or the fit of a sum of components

    Examples
    --------
    >>> from ltvkf import Model, smooth
    >>> result = smooth(Model(A=1, C=1, Q=0, R=1), [0, 0, 5, 5], x0=0, P0=np.inf)
    >>> auxiliary_residuals(result).state.ravel().round(2)
    array([2.89, 5.  , 2.89])
    """
    smoothed = result.smooth() if callable(getattr(result, "smooth", None)) else result
    if not isinstance(found := getattr(smoothed, "disturbances", None), Disturbances):
        raise InputError(
            f"result must be what smooth returns, with its disturbances, but this "
            f"{type(result).__name__} has none."
        )
    names = names_of(found.state) or (), names_of(found.output) or ()
    return AuxiliaryResiduals(*residuals_of(found), _names=names, _index=labels_of(found.output))
