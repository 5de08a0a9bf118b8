"""The three assumptions of Zhang and Zhang: bounded terms, observability and controllability."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.extremes import largest_eigenvalue, largest_variance, smallest_variance
from ltvkf._core.bounds.gramians import GramianEnclosure
from ltvkf._core.linalg.stacks import Array, Indices, congruence, diagonal, frozen, unit_direction
from ltvkf._core.linalg.triangles import cholesky_or_nan
from ltvkf._core.model.model import Model
from ltvkf._core.model.views import first_rows
from ltvkf._core.model.whitened import WhitenedTerms
from ltvkf._core.report import Judged
from ltvkf._core.scan.scans import take
from ltvkf._core.tolerances import MODEL_RTOL
from ltvkf.stability import _reasons
from ltvkf.stability._record import ModelRecord, check_window, read_record, read_window
from ltvkf.stability._search import WindowSearch

# A Gramian's lower bound is sharp if its error bound costs it less than this fraction. Three digits
# are all that a certificate prints.
_SHARP_GRAMIAN = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class Boundedness(Judged):
    """The tightest constants of Assumption 1.

    Attributes
    ----------
    holds : bool
        Whether R is positive definite at every step, over the numbers that were measured.
    reasons : tuple of str
        Why it does not hold; empty if it does.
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

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why it does not hold; empty if it does."""
        return () if self.holds else (_reasons.singular_noise(self.failing_steps),)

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


def check_boundedness(record: ModelRecord) -> Boundedness:
    """Assumption 1 over a record."""
    singular = record.exact_steps()
    R = record.R
    if record.observed is not None:
        # A stand-in variance that equals a measured one changes neither extreme eigenvalue.
        stand_in = diagonal(R)[record.observed].max(initial=0.0)
        R = np.where(~record.observed[:, :, None] & np.eye(R.shape[-1], dtype=bool), stand_in, R)
    r_upper = largest_eigenvalue(R)[0]
    r_lower = 0.0 if len(singular) else smallest_variance(cholesky_or_nan(R)) if r_upper else np.inf
    noise = congruence(record.G, record.Q)
    return Boundedness(
        holds=not len(singular),
        a=largest_variance(record.A) ** 0.5 if record.moves else 0.0,
        c=largest_variance(record.C) ** 0.5,
        q=largest_eigenvalue(noise)[0] if record.moves else 0.0,
        r_lower=r_lower,
        r_upper=r_upper,
        failing_steps=frozen(singular),
    )


@dataclass(frozen=True, repr=False, eq=False)
class GramianCheck(Judged):
    """The Gramians of every window of one length, and whether all are positive definite.

    Attributes
    ----------
    kind : str
        "observability" or "controllability".
    holds : bool
        Whether every Gramian is proved positive definite, rounding included.
    reasons : tuple of str
        Where and in which direction the check fails; empty if it holds.
    window : int
        The length of the windows. After a search that failed, the longest tried.
    gramians : (windows, n, n)
        Row j starts at step j. Entries that overflow are inf.
    lower, upper : float
        lower · I ≤ each Gramian ≤ upper · I. `lower` is 0 unless the check holds.
    worst_step : int
        The start of the window with the smallest eigenvalue, or of one that fails.
    weakest_direction : (n,)
        The unit vector that this window sees, or reaches, least.
    failing_steps : array of int
        The starts of the windows that are not proved positive definite.
    """

    kind: str
    holds: bool
    window: int
    gramians: Array
    lower: float
    upper: float
    worst_step: int
    weakest_direction: Array
    failing_steps: Indices

    @property
    def reasons(self) -> tuple[str, ...]:
        """Where and in which direction the check fails; empty if it holds."""
        return () if self.holds else (explain_failure(self),)

    def __repr__(self) -> str:
        return (
            f"GramianCheck({self.kind}, holds={self.holds}, window={self.window}, "
            f"lower={self.lower:.4g}, upper={self.upper:.4g}, worst_step={self.worst_step})"
        )


def explain_failure(check: GramianCheck, *, correlated: bool = False) -> str:
    """Why Assumption 2 or 3 fails. With `correlated`, the noise is what S leaves of Q."""
    name, fault = "2 (observability, UCO)", "the measurements do not see"
    if check.kind == "controllability":
        noise = "the noise that S leaves unexplained" if correlated else "the process noise"
        name, fault = "3 (controllability, UCC)", f"{noise} does not reach"
    steps = _reasons.name_steps(check.failing_steps)
    direction = _reasons.name_direction(check.weakest_direction)
    return (
        f"Assumption {name} fails with a window of {check.window}, starting at {steps}: from step "
        f"{check.worst_step}, {fault} the direction {direction}, or too faintly to tell from "
        "rounding."
    )


def observability(
    model: Model,
    window: int | None = None,
    *,
    steps: int | None = None,
    observed: ArrayLike | None = None,
) -> GramianCheck:
    """Check uniform complete observability (UCO), in time linear in the number of steps.

    The Gramian of the window that starts at step j is (9) of Zhang and Zhang (2019)::

        sum of Φ(i, j)ᵀ C[i]ᵀ C[i] Φ(i, j)   over i = j, …, j + window − 1

    Parameters
    ----------
    model : Model
    window : int, optional
        The number of steps in a window. By default, the shortest that works.
    steps : int, optional
        The length of the record, where the model does not imply it. Without it, a constant or
        periodic model gives the windows that start in one period, which stand for all time.
    observed : (T, m) or (T,) of bool, optional
        Which numbers were measured. The others count as unobserved.

    Returns
    -------
    GramianCheck
        Its `lower` and `upper` are the paper's α₁ and α₂.

    Raises
    ------
    InputError
        If the window is longer than the record, or the record has no length.

    Examples
    --------
    >>> from ltvkf import Model
    >>> observability(Model(A=2, C=1, Q=1, R=1), 3).gramians
    array([[[21.]]])
    >>> observability(Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=1, R=1)).window
    2
    """
    window = read_window(window)
    record = read_record(model, steps, observed, terms="AC", window=window)
    with np.errstate(all="ignore"):
        return check_observability(record, window, record.steps)


def controllability(
    model: Model, window: int | None = None, *, steps: int | None = None
) -> GramianCheck:
    """Check uniform complete controllability (UCC) by the process noise.

    The Gramian of the window that starts at step j is (10) of Zhang and Zhang (2019)::

        sum of Φ(j + window, i + 1) G Q Gᵀ[i] Φ(j + window, i + 1)ᵀ   over i = j, …, j + window − 1

    The arguments and failures are those of `observability`. S plays no part here, whereas
    `certify` checks the noise that is left once the measurements have revealed their part of it.

    Returns
    -------
    GramianCheck
        Its `lower` and `upper` are the paper's β₁ and β₂.

    Examples
    --------
    >>> from ltvkf import Model
    >>> tracker = Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=[[0, 0], [0, 1]], R=1)
    >>> controllability(tracker, 1).holds, controllability(tracker, 2).holds
    (False, True)
    """
    window = read_window(window)
    record = read_record(model, steps, None, terms="AQG")
    if not record.repeats:
        check_window(window or 1, record.moves, "transitions")
    with np.errstate(all="ignore"):
        return check_controllability(record.unmeasured(), record.repeats, window, record.moves)


def check_observability(record: ModelRecord, window: int | None, longest: int) -> GramianCheck:
    """UCO at this window, or at the shortest that works: up to `longest`, on a record."""
    if not record.repeats:
        check_window(window or 1, record.steps, "steps")
    A = record.A
    if len(A) != 1 and record.moves < record.steps:
        A = np.concatenate([A, np.zeros((1, *A.shape[1:]))])  # No Gramian reads the last A.
    size = np.abs(record.C)
    error = MODEL_RTOL * (1 + size.shape[1]) * (size.mT @ size)
    parts = (A, MODEL_RTOL * np.abs(A), record.C.mT @ record.C, error)
    steps = GramianEnclosure(*(first_rows(M, record.steps) for M in parts))
    return _check("observability", WindowSearch(steps, record.repeats), window, longest)


def check_controllability(
    steps: WhitenedTerms, repeats: bool, window: int | None, longest: int
) -> GramianCheck:
    """UCC, which is UCO of the transposed steps taken backward."""
    size = steps.L_size[:, :, None]
    error = MODEL_RTOL * (1 + steps.L.shape[-1]) * (size * size.mT)
    parts = (steps.A.mT, MODEL_RTOL * steps.A_size.mT, steps.L @ steps.L.mT, error)
    dual = take(GramianEnclosure(*(first_rows(M, steps.count) for M in parts)), np.s_[::-1])
    return _check("controllability", WindowSearch(dual, repeats), window, longest)


def _check(kind: str, search: WindowSearch, window: int | None, longest: int) -> GramianCheck:
    searching = window is None
    if window is None:
        longest = search.horizon() if search.repeats else longest
        window = search.shortest(1, longest) or longest
    windows = search.slide(window)
    if search.witness is None:
        # Where rounding eats into a long Gramian, a shorter one gives the better lower bound.
        inverse_diagonal = (search.roots[: len(windows.F)] ** 2).sum(axis=1)
        sharp = (inverse_diagonal * diagonal(windows.error) < _SHARP_GRAMIAN).all()
        if not (searching or sharp):
            search.try_doublings(window)
        search.shortest(window, window)
    failing = np.flatnonzero(~search.passed(window))
    if search.witness is None:
        roots = search.roots[: len(windows.F)]
        largest, worst = largest_eigenvalue(roots @ roots.mT)
        lower, direction = 1 / largest, np.linalg.eigh(roots[worst].T @ roots[worst])[1][:, -1]
    else:
        lower, worst = 0.0, search.witness
        direction = search.blind_direction(worst, window)
    gramians = np.where(np.isnan(windows.gramian), np.inf, windows.gramian)
    upper = largest_eigenvalue(gramians)[0] + search.n * windows.error.max()
    starts = np.arange(len(gramians))
    if kind == "controllability":
        starts = (search.length - window - starts) % search.length
    return GramianCheck(
        kind=kind,
        holds=search.witness is None,
        window=window,
        gramians=frozen(gramians[starts]),
        lower=float(lower),
        upper=float(np.nan_to_num(upper, nan=np.inf, posinf=np.inf)),
        worst_step=int(starts[worst]),
        weakest_direction=frozen(unit_direction(direction)),
        failing_steps=frozen(np.sort(starts[failing])),
    )
