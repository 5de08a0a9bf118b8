"""A model's terms over a range of steps, as plain arrays. There are three views of them.

- `GivenTerms` has A, C, G, Q, R and S as the user gave them. `take_terms` has the same by name,
  for many series, and with the inputs and offsets.
- `FoldedTerms` has G folded into the noise, and the inputs into the offsets. The kernels' `Block`
  is the same for many series, with their measurements.
- `whitened.WhitenedTerms` has square roots of white, uncorrelated noises.

In each, a stack has time as its first axis, of length 1 if the term is constant. The terms of the
state equation have a row for each transition, and the others one for each step.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ltvkf._core.inputs.regressors import filled_terms
from ltvkf._core.linalg.stacks import Array, Mask, congruence, matvec, symmetrize
from ltvkf._core.model.arguments import check_one_series, covered_steps
from ltvkf._core.model.model import Model, check_joint_noise, joint_noise
from ltvkf._core.model.terms import STATE_TERMS


@dataclass(frozen=True)
class GivenTerms:
    """The matrices of one series, or of one step. An absent G is I, and an absent S is 0."""

    A: Array
    C: Array
    G: Array
    Q: Array
    R: Array
    S: Array

    @cached_property
    def V(self) -> Array:
        """The covariance [[Q, S], [Sᵀ, R]] of (w, v), where each step has a transition."""
        return joint_noise(self.Q, self.S, self.R)

    @property
    def correlated(self) -> bool:
        """Whether S is not zero."""
        return bool(self.S.any())

    def first_step(self) -> "GivenTerms":
        """Row 0 of each stack: the matrices of a constant model, without an axis of time."""
        return GivenTerms(*(getattr(self, field.name)[0] for field in fields(GivenTerms)))


@dataclass(frozen=True)
class FoldedTerms:
    """x[k+1] = A x + drift + noise and y = C x + shift + v, for one series."""

    A: Array
    C: Array
    #: G Q Gᵀ, the covariance of the noise as it enters the state.
    W: Array
    R: Array
    #: G S, the covariance of that noise with v.
    GS: Array
    #: B u + state_offset.
    drift: Array
    #: D u + output_offset.
    shift: Array

    @property
    def correlated(self) -> bool:
        """Whether GS is not zero."""
        return bool(self.GS.any())

    def expanded(self, steps: int, moves: int) -> "FoldedTerms":
        """Views with a row for each of the steps or transitions, even of constant terms."""
        A, W, GS, drift = (first_rows(M, moves) for M in (self.A, self.W, self.GS, self.drift))
        C, R, shift = (first_rows(M, steps) for M in (self.C, self.R, self.shift))
        return FoldedTerms(A, C, W, R, GS, drift, shift)


def first_rows(stack: Array, count: int) -> Array:
    """The first `count` rows of a stack, as a view, with a constant repeated."""
    return np.broadcast_to(stack[:count], (count, *stack.shape[1:]))


def take_given(
    model: Model, start: int, stop: int, moves_stop: int | None = None, observed: Mask | None = None
) -> GivenTerms:
    """Steps `start` to `stop`, with the terms of the state equation to `moves_stop`.

    By default those go as far as the model has them, which is `stop` or one step less. Q and R
    are exactly symmetric. `observed` is as in `take_terms`.
    """
    terms = _take_one_series(model, start, stop, moves_stop, observed)
    Q, R = symmetrize(terms["Q"]), symmetrize(terms["R"])
    G = terms["G"] if "G" in terms else np.eye(model.n_states)[None]
    S = terms["S"] if "S" in terms else np.zeros((1, Q.shape[-1], R.shape[-1]))
    return GivenTerms(terms["A"], terms["C"], G, Q, R, S)


def take_folded(
    model: Model,
    start: int,
    stop: int,
    moves_stop: int | None = None,
    observed: Mask | None = None,
    *,
    u: Array | None = None,
) -> FoldedTerms:
    """As `take_given`, folded. Row 0 of `u` is the input at `start`; without `u` it is zero."""
    if moves_stop is None:
        moves_stop = _last_move(model, stop)
    terms = _take_one_series(model, start, stop, moves_stop, observed)
    n, m = model.n_states, model.n_outputs

    def known_part(matrix: str, offset: str, rows: int, size: int) -> Array:
        total = terms[offset] if offset in terms else np.zeros((1, size))
        return (
            total if u is None or matrix not in terms else total + matvec(terms[matrix], u[:rows])
        )

    G, Q, S = terms.get("G"), terms["Q"], terms.get("S")
    return FoldedTerms(
        A=terms["A"],
        C=terms["C"],
        W=symmetrize(Q) if G is None else congruence(G, Q),
        R=symmetrize(terms["R"]),
        GS=np.zeros((1, n, m)) if S is None else S if G is None else G @ S,
        drift=known_part("B", "state_offset", moves_stop - start, n),
        shift=known_part("D", "output_offset", stop - start, m),
    )


def _last_move(model: Model, stop: int) -> int:
    return int(min(stop, covered_steps(model)[1]))


def _take_one_series(
    model: Model, start: int, stop: int, moves_stop: int | None, observed: Mask | None
) -> dict[str, Array]:
    check_one_series(model)
    moves_stop = _last_move(model, stop) if moves_stop is None else moves_stop
    return {name: M[0] for name, M in take_terms(model, start, stop, moves_stop, observed).items()}


def take_terms(
    model: Model, start: int, stop: int, moves_stop: int, observed: Mask | None = None
) -> dict[str, Array]:
    """Each term, with axes of series and time that have length 1 where it is shared.

    Terms of the state equation end at `moves_stop`, because the last step of a record needs none.
    NaN in a regressor is refused, unless `observed` says that it is not used. It is then 0.
    """
    terms = given_over(model, start, stop, moves_stop)
    if not model._gaps:
        return terms
    measured = np.ones((1, 1), bool) if observed is None else observed
    return filled_terms(
        terms, measured.reshape(-1, *measured.shape[-2:]), start, model.output_names
    )


def given_over(model: Model, start: int, stop: int, moves_stop: int) -> dict[str, Array]:
    """As `take_terms`, with any NaN left in."""
    terms = model._terms
    if "S" in terms and moves_stop > start and any(callable(terms[name].given) for name in "QRS"):
        check_joint_noise(model, start, moves_stop)
    taken: dict[str, Any] = {name: term.fixed for name, term in terms.items()}
    for term in model._varying:
        end = moves_stop if term.name in STATE_TERMS else stop
        taken[term.name] = term.take(start, end, model.periodic)
    return taken
