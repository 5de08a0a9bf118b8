"""The constants of Assumption 1 of Zhang and Zhang."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.extremes import largest_eigenvalue, largest_variance, smallest_variance
from ltvkf._core.linalg.stacks import Indices, congruence, diagonal, frozen
from ltvkf._core.linalg.triangles import cholesky_or_nan
from ltvkf._core.model.model import Model
from ltvkf.stability._record import Record, read_record
from ltvkf.stability._steps import exact_measurements


@dataclass(frozen=True, repr=False, eq=False)
class Boundedness:
    """The tightest constants of Assumption 1.

    Attributes
    ----------
    holds : bool
        Whether R is positive definite at every step, over the numbers that were measured.
    a, c, q : float
        The largest spectral norms of A, C and G Q Gᵀ.
    r_lower, r_upper : float
        The extreme eigenvalues of R, over the numbers that were measured; inf and 0 if none was.
    failing_steps : array of int
        The steps at which R is singular.
    """

    holds: bool
    a: float
    c: float
    q: float
    r_lower: float
    r_upper: float
    failing_steps: Indices

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return (
            f"Boundedness(holds={self.holds}, a={self.a:.4g}, c={self.c:.4g}, q={self.q:.4g}, "
            f"r_lower={self.r_lower:.4g}, r_upper={self.r_upper:.4g})"
        )


def boundedness(
    model: Model, *, steps: int | None = None, observed: ArrayLike | None = None
) -> Boundedness:
    """The constants of Assumption 1 of Zhang and Zhang (2019), their (8)::

        ‖A[k]‖ ≤ a,   ‖C[k]‖ ≤ c,   G Q Gᵀ[k] ≤ q I,   r_lower I ≤ R[k] ≤ r_upper I

    `steps` and `observed`, and the failures, are those of `observability`.

    Examples
    --------
    >>> from ltvkf import Model
    >>> boundedness(Model(A=[0.5, -2.0], C=1, Q=3, R=[1.0, 4.0]))
    Boundedness(holds=True, a=2, c=1, q=3, r_lower=1, r_upper=4)
    """
    record = read_record(model, steps, observed)
    with np.errstate(all="ignore"):
        return check_boundedness(record)


def check_boundedness(record: Record) -> Boundedness:
    """Assumption 1 over a record."""
    singular = exact_measurements(record)
    R = record.R
    if record.observed is not None:
        # A stand-in variance that equals a measured one changes neither extreme eigenvalue.
        stand_in = diagonal(R)[record.observed].max(initial=0.0)
        R = np.where(~record.observed[:, :, None] & np.eye(R.shape[-1], dtype=bool), stand_in, R)
    r_upper = largest_eigenvalue(R)[0]
    r_lower = 0.0 if len(singular) else smallest_variance(cholesky_or_nan(R)) if r_upper else np.inf
    noise = record.Q if record.G is None else congruence(record.G, record.Q)
    return Boundedness(
        holds=not len(singular),
        a=largest_variance(record.A) ** 0.5 if record.moves else 0.0,
        c=largest_variance(record.C) ** 0.5,
        q=largest_eigenvalue(noise)[0] if record.moves else 0.0,
        r_lower=r_lower,
        r_upper=r_upper,
        failing_steps=frozen(singular),
    )
