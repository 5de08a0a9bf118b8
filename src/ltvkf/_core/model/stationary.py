"""Priors that start some states, or all, from the model's stationary distribution."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.inputs.names import label_of
from ltvkf._core.inputs.prior import STATIONARY, Prior, read_prior
from ltvkf._core.linalg.stacks import Array, Indices, Mask, congruence, matvec, symmetrize
from ltvkf._core.linalg.stein import SchurSolver
from ltvkf._core.model.model import Model, period_of, terms_of
from ltvkf._core.system.limits import check_memory
from ltvkf.errors import InputError, NoSolutionError, NumericalError

#: The terms that the stationary distribution depends on.
SOURCES = frozenset({"A", "G", "Q", "state_offset"})
# An eigenvalue this near the unit circle may be one on it, as a rotation's is after rounding.
_ON_UNIT_CIRCLE = 1e-13
# A sum by squaring is kept if its residual is below this fraction of the standard deviations'
# products. That is a few hundred roundings; powers that grow before they decay leave more.
_SQUARING_RESIDUAL = 1e-13


@dataclass(frozen=True)
class PartialPrior(Prior):
    """A prior with zeros where a model is to give the stationary mean or covariance."""

    stationary_mean: Mask
    stationary_cov: Mask


def read_partial_prior(x0: object, P0: object, n: int, series: int | None) -> Prior:
    """As `read_prior`. Each of x0 and P0 may be "stationary", or a list with that for a state."""
    (x0, means), (P0, covs) = _without_words("x0", x0, n), _without_words("P0", P0, n)
    prior = read_prior(x0, P0, n, series)
    if means is None and covs is None:
        return prior
    means, covs = (np.zeros(n, bool) if each is None else each for each in (means, covs))
    return PartialPrior(prior.mean, prior.cov, prior.diffuse, means, covs)


def read_prior_of(model: Model, x0: object, P0: object, series: int | None = None) -> Prior:
    """Check (x0, P0), and take from the model what they call "stationary"."""
    prior = read_partial_prior(x0, P0, model.n_states, series)
    return StationaryStart.of(model, prior).prior if isinstance(prior, PartialPrior) else prior


def numeric_cov(model: Model, P0: Any) -> Any:
    """P0 as it was given, or as a matrix if it says "stationary". For the model of one series."""
    if _without_words("P0", P0, model.n_states)[1] is None:
        return P0
    prior = read_prior_of(model, 0.0, P0)
    return prior.cov[0] + np.diag(np.where(prior.diffuse[0], np.inf, 0.0))


def numeric_mean(model: Model, x0: Any) -> Any:
    """The same for x0."""
    if _without_words("x0", x0, model.n_states)[1] is None:
        return x0
    return read_prior_of(model, x0, 0.0).mean[0]


def _without_words(name: str, value: Any, n: int) -> tuple[Any, Mask | None]:
    """The value with 0 for "stationary", and the states that had the word, if any did."""
    if isinstance(value, str) and value == STATIONARY:
        return 0.0, np.ones(n, dtype=bool)
    if not isinstance(value, list | tuple):
        return value, None
    marked = [isinstance(entry, str) and entry == STATIONARY for entry in value]
    if not any(marked):
        return value, None
    numbers = [0.0 if word else entry for word, entry in zip(marked, value, strict=True)]
    if len(value) != n or not all(isinstance(each, int | float | np.number) for each in numbers):
        raise InputError(
            f'{name} lists "stationary", so it needs that word or a number for each of the {n} '
            f"states, but it is {value!r:.80}."
        )
    return np.diag(numbers) if name == "P0" else numbers, np.array(marked)


class _Period(NamedTuple):
    """One period of the dynamics of some states that no others drive. Axes are (series, time)."""

    states: Indices
    A: Array
    #: The product over the period, without an axis of time, and its largest eigenvalue's modulus.
    monodromy: Array
    radius: float

    @classmethod
    def of(cls, model: Model, name: str, marked: Mask, sources: tuple[str, ...]) -> "_Period":
        terms, states = terms_of(model), np.flatnonzero(marked)
        if (period := period_of(model, sources)) is None:
            varying = next(
                each for each in sources if each in terms and not terms[each].is_constant
            )
            raise InputError(
                f'{name} is "stationary", but {varying} varies in time and is not periodic, so the '
                f"model has no stationary state. Give {name} as numbers."
            )
        check_memory(4 * period * model.n_states**2, "The model's period is too long.")
        A = terms["A"].take(0, period, model.periodic)
        if len(states) < len(marked):
            A = A[:, :, states]
            if (driven := A.any(axis=(0, 1)) & ~marked).any():
                i, j = np.argwhere(driven)[0]
                raise NoSolutionError(
                    f'{name} calls {state_label(model, states[i])} "stationary", but it is driven '
                    f"by {state_label(model, j)}, which is not."
                )
            A = A[..., states]
        A = np.broadcast_to(A, (len(A), period, *A.shape[2:])) if A.shape[1] < period else A
        product = A[:, 0]
        for k in range(1, period):
            product = A[:, k] @ product
        if not np.isfinite(product).all():
            raise NumericalError("The product of A over its period overflows float64.")
        radii = np.abs(np.linalg.eigvals(product)).max(axis=1)
        if (radius := float(radii.max())) >= 1 - _ON_UNIT_CIRCLE:
            raise _no_stationary_state(model, name, states, product, int(radii.argmax()), period)
        return cls(states, A, product, radius)

    def means(self, offset: Array) -> list[Array]:
        """The mean at each step of the period."""
        steps = [(self.A[:, k], _row(offset, k)) for k in range(self.A.shape[1])]
        total = np.zeros(len(self.states))
        for A, push in steps:
            total = matvec(A, total) + push
        means = [_solve(np.eye(len(self.states)) - self.monodromy, total)]
        for A, push in steps[:-1]:
            means.append(matvec(A, means[-1]) + push)
        return means

    def covariances(self, W: Array) -> list[Array]:
        """The covariance at each step of the period."""
        total, period = W[:, 0], self.A.shape[1]
        for k in range(1, period):
            total = congruence(self.A[:, k], total) + _row(W, k)
        covs = [_stein(self.monodromy, total, self.radius)]
        for k in range(period - 1):
            covs.append(congruence(self.A[:, k], covs[-1]) + _row(W, k))
        return covs


def _row(term: Array, k: int) -> Array:
    return term[:, k % term.shape[1]]


def _solve(M: Array, vector: Array) -> Array:
    return np.asarray(np.linalg.solve(M, vector[..., None])[..., 0])


def _stein(F: Array, W: Array, radius: float) -> Array:
    """Z = F Z Fᵀ + W for stacks. Squaring keeps exact zeros, and does not depend on units."""
    n, Z, power = F.shape[-1], W, F
    # So many terms take even one Jordan block of size n below rounding.
    for _ in range(math.ceil(math.log2((2 * n + 40) / (1 - radius)))):
        Z, power = Z + power @ Z @ power.mT, power @ power
    Z = symmetrize(Z)
    sizes = np.sqrt(np.abs(Z).max(axis=-1) if _is_indefinite(W) else np.abs(Z.diagonal(0, 1, 2)))
    limit = _SQUARING_RESIDUAL * sizes[:, :, None] * sizes[:, None, :]
    accurate = (np.abs(F @ Z @ F.mT + W - Z) <= limit) & np.isfinite(Z)
    if not accurate.all():
        F, W = np.broadcast_to(F, Z.shape), np.broadcast_to(W, Z.shape)
        for s in np.flatnonzero(~accurate.all(axis=(1, 2))):
            Z[s] = SchurSolver(F[s]).solve(W[s])
    return Z


def _is_indefinite(W: Array) -> bool:
    """Whether W is plainly no covariance, so that its diagonal does not bound its entries."""
    variances = W.diagonal(0, 1, 2)
    return bool(
        (variances < 0).any() or (4 * variances[:, None] * variances[..., None] < W * W).any()
    )


def state_label(model: Model, i: int) -> str:
    """How a message names a state."""
    return f"state {label_of(model.state_names, i)}"


def _no_stationary_state(
    model: Model, name: str, states: Indices, products: Array, series: int, period: int
) -> NoSolutionError:
    values, vectors = np.linalg.eig(products[series])
    mode = int(np.abs(values).argmax())
    value = values[mode] if values[mode].imag else values[mode].real
    where = state_label(model, states[np.abs(vectors[:, mode]).argmax()])
    matrix = "A" if period == 1 else f"the product of A over its period of {period}"
    matrix += f" in series {series}" * (len(products) > 1)
    return NoSolutionError(
        f'{name} is "stationary", but the model has no stationary state: {matrix} has a mode with '
        f"eigenvalue {value:.6g}, of modulus {abs(value):.6g}, mostly in {where}. It does not "
        'decay. Start such states as diffuse, as in P0=[np.inf, "stationary"].'
    )


class StationaryStart(NamedTuple):
    """A prior that a model has completed, and what its derivatives need."""

    model: Model
    given: PartialPrior
    prior: Prior
    #: The dynamics of the states whose mean is stationary, and that mean at each of their steps.
    mean: tuple[_Period, list[Array]] | None
    #: The same for the covariance, with Q and with these states' rows of G, if there is a G.
    cov: tuple[_Period, list[Array], Array, Array | None] | None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: Model, given: PartialPrior) -> "StationaryStart":
        terms, x0, P0, mean, cov = terms_of(model), given.mean, given.cov, None, None

        def over(name: str, period: _Period) -> Array:
            return terms[name].take(0, period.A.shape[1], model.periodic)

        if given.stationary_mean.any():
            if model.B is not None:
                raise InputError(
                    'x0 is "stationary", but the model has B, and the input before step 0 is not '
                    "known. Give x0 as numbers, or a constant input as state_offset."
                )
            period = _Period.of(model, "x0", given.stationary_mean, ("A", "state_offset"))
            offset = np.zeros((1, 1, model.n_states))
            offset = over("state_offset", period) if "state_offset" in terms else offset
            mean = period, period.means(offset[..., period.states])
            x0 = x0 + np.zeros((len(mean[1][0]), 1))
            x0[:, period.states] = mean[1][0]
        if given.stationary_cov.any():
            period = _Period.of(model, "P0", given.stationary_cov, ("A", "G", "Q"))
            block, Q = (period.states[:, None], period.states), over("Q", period)
            G = over("G", period)[:, :, period.states] if "G" in terms else None
            W = Q[:, :, *block] if G is None else congruence(G, Q)
            cov = period, period.covariances(W), Q, G
            P0 = P0 + np.zeros((len(cov[1][0]), 1, 1))
            P0[:, *block] = cov[1][0]
        if not (np.isfinite(x0).all() and np.isfinite(P0).all()):
            raise NumericalError("The stationary state overflows float64.")
        diffuse = (
            given.diffuse if len(P0) == len(given.diffuse) else given.diffuse.repeat(len(P0), 0)
        )
        return cls(model, given, Prior(x0, P0, diffuse), mean, cov)

    def without_derived(self, terms: dict[str, Array]) -> dict[str, Array]:
        """Terms or their derivatives, with zeros in the parts of x0 and P0 that the model gives."""
        terms = dict(terms)
        if self.mean and "x0" in terms:
            terms["x0"] = terms["x0"].copy()
            terms["x0"][..., self.mean[0].states] = 0.0
        if self.cov and "P0" in terms:
            terms["P0"], states = terms["P0"].copy(), self.cov[0].states
            terms["P0"][..., states[:, None], states] = 0.0
        return terms

    @np.errstate(all="ignore")
    def pull_back(self, slopes: dict[str, Array]) -> dict[str, Array]:
        """Turn derivatives by the stationary x0 and P0 into ones by the terms that they come from.

        Each array has axes of series and time. A term that varies has a row for each transition.
        """
        out = {name: M.copy() if name in SOURCES else M for name, M in slopes.items()}

        def add(name: str, k: int, where: tuple[Any, ...], part: Array) -> None:
            if name in out:
                total = out[name][:, k if out[name].shape[1] > 1 else 0]
                total[:, *where] += part if len(total) > 1 else part.sum(axis=0)

        if self.mean and "x0" in slopes:
            period, means = self.mean
            states, identity = period.states, np.eye(len(period.states))
            costate = _solve(identity - period.monodromy.mT, slopes["x0"][:, 0, states])
            for k in reversed(range(len(means))):
                add("state_offset", k, (states,), costate)
                add("A", k, (states[:, None], states), costate[:, :, None] * means[k][:, None])
                costate = matvec(period.A[:, k].mT, costate)
        if self.cov and "P0" in slopes:
            period, covs, Q, G = self.cov
            block = period.states[:, None], period.states
            adjoint = _stein(period.monodromy.mT, slopes["P0"][:, 0, *block], period.radius)
            for k in reversed(range(len(covs))):
                A = period.A[:, k]
                add("A", k, block, 2 * adjoint @ A @ covs[k])
                if G is None:
                    add("Q", k, block, adjoint)
                else:
                    add("Q", k, (), congruence(_row(G, k).mT, adjoint))
                    add("G", k, (period.states,), 2 * adjoint @ _row(G, k) @ _row(Q, k))
                adjoint = congruence(A.mT, adjoint)
        return self.without_derived(out)

    @property
    def period(self) -> int:
        """How many transitions the derivatives reach."""
        return max(int(part[0].A.shape[1]) for part in (self.mean, self.cov) if part)
