"""Measurements that are lost independently at random: bounds on the expected covariance."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ltvkf._core.inputs.arrays import read_number
from ltvkf._core.linalg.scaling import deviations, power_of_two
from ltvkf._core.linalg.stacks import Array, congruence, frozen, spectral_radius, symmetrize
from ltvkf._core.model.model import Model
from ltvkf._core.report import Report
from ltvkf._core.tolerances import EPS
from ltvkf.errors import InputError
from ltvkf.stability._saved import Saved, claims_of, format_bound
from ltvkf.stability.families._arguments import check_constant, read_modes
from ltvkf.stability.families._counterexamples import confirmed
from ltvkf.stability.families._family import Graph, JointTerms, settling, state_units, stated
from ltvkf.stability.families._prove import checked
from ltvkf.stability.families._steps import StateChannel, attained
from ltvkf.stability.families._witness import PRIOR_RANGES

# The critical probability is approached to within this.
_CRITICAL_STEP = 1e-4
# The noise that the searches add to each state, as a fraction of its variance without losses.
_ADDED_VARIANCE = 1e-9
# The claims lie this factor above the fixed point, and the prior's share is as much again.
_EXPECTED_ROOM = 1.002
_GAIN_ITERATIONS = 30
# The noise added to states without any grows by the first factor, up to so many times, while the
# start is later than this and the other states' ceilings stay within the last factor.
_MORE_ADDED, _SOONER_ROUNDS, _SOON_ENOUGH, _PRICE_OF_SOONER = 100.0, 12, 1000, 1.25
# The spectral radius is lowered by this many times what a change of A's last bits does to it.
_RADIUS_SAFETY = 100


@dataclass(frozen=True, repr=False, eq=False)
class RandomLossCertificate(Saved):
    """Whether the expected covariance stays bounded when measurements are lost at random.

    The claims are about the mean over all patterns of loss. A single run can exceed them.

    Attributes
    ----------
    holds, bounded : bool
        Whether every expected variance has a ceiling. That has passed `ltvkf.verify`'s check.
    outcome : {"proved", "unbounded", "undecided"}
    reasons : tuple of str
        Why it does not hold.
    arrival : float
        The probability that a measurement arrives.
    critical : (float, float)
        Below the first probability the expected covariance diverges from any definite prior.
        From the second on it is bounded; that is 1 where no such probability was proved.
    variances : (n,)
        Ceilings on the expected predicted variances, from step `start` on; inf if there are none.
    ceiling : float
        The same for the largest eigenvalue of the expected covariance.
    start : int
    largest_prior : float
        The claims hold for P0 ≤ largest_prior · I. A diffuse prior has no finite expectation.
    state_names : tuple of str, or None
    proof : str or None
        The text that `save` writes.
    """

    outcome: str
    reasons: tuple[str, ...]
    arrival: float
    critical: tuple[float, float]
    variances: Array
    ceiling: float = math.inf
    start: int = 0
    largest_prior: float = math.inf
    state_names: tuple[str, ...] | None = None
    proof: str | None = None

    @property
    def holds(self) -> bool:
        """Whether the outcome is "proved"."""
        return self.outcome == "proved"

    def __repr__(self) -> str:
        return f"RandomLossCertificate(outcome={self.outcome!r}, critical={self.critical})"

    def _changed(self, claims: dict[str, Any]) -> list[str]:
        arrival = json.loads(claims["proof"])["model"]["arrival"]
        return super()._changed(claims | {"arrival": arrival})

    def _report(self) -> Report:
        verdict = "Bounded on average" if self.holds else self.outcome.capitalize()
        rows = [("why", why) for why in self.reasons]
        low, high = format_bound(self.critical[0], lower=True), format_bound(self.critical[1])
        rows.append(("critical", f"a probability between {low} and {high}"))
        if self.holds:
            prior = format_bound(self.largest_prior, 3, lower=True)
            since = f"from step {self.start} on, for every prior up to {prior}"
            ceiling = format_bound(self.ceiling)
            rows.append(("covariance", f"at most {ceiling} in expectation, {since}"))
            rows.append(("checked", "exactly, in rational arithmetic"))
        headline = f"{verdict}: each measurement arrives with probability {self.arrival:g}"
        return Report(headline, self._table(), rows)


class _LossyObserver(NamedTuple):
    """A model with G = I, in units near its standard deviations, and one gain for all arrivals."""

    A: Array
    C: Array
    N: Array
    gain: Array

    def operator(self, arrival: float) -> Array:
        """What a step does to the expected covariance, but for the noise, as a matrix."""
        loop = self.A - self.gain @ self.C
        return arrival * np.kron(loop, loop) + (1 - arrival) * np.kron(self.A, self.A)

    def steady(self, arrival: float, noise: Array, discount: float = 1.0) -> Array | None:
        """The expected covariance that this definite noise sustains; None if it diverges."""
        try:
            X = np.linalg.solve(
                np.eye(noise.size) - self.operator(arrival) / discount, noise.ravel()
            )
            X = symmetrize(np.asarray(X, float).reshape(noise.shape))
            return X if np.isfinite(np.linalg.cholesky(X)).all() else None
        except np.linalg.LinAlgError:
            return None

    def covariance(self, arrival: float, added: float | Array) -> Array | None:
        """The steady expected covariance, with `added` more variance in each state."""
        n = len(self.A)
        seen = congruence(np.hstack([np.eye(n), -self.gain]), self.N)
        return self.steady(
            arrival, arrival * seen + (1 - arrival) * self.N[:n, :n] + added * np.eye(n)
        )

    def tuned(self, X: Array) -> "_LossyObserver":
        """With the best gain for the covariance X."""
        n = len(X)
        innovation, cross = (
            congruence(self.C, X) + self.N[n:, n:],
            self.A @ X @ self.C.T + self.N[:n, n:],
        )
        return self._replace(gain=cross @ np.linalg.pinv(innovation, hermitian=True))

    def lowered(self, target: float) -> tuple["_LossyObserver", float]:
        """Follow the best gain from an arrival of 1 down toward `target`, while it is stable."""
        observer, arrival, step = self, 1.0, 0.25
        while arrival > target and step >= _CRITICAL_STEP:
            trial = max(target, arrival - step)
            if (X := observer.covariance(trial, 1.0)) is None:
                step /= 2
            else:
                observer, arrival = observer.tuned(X), trial
        return observer, arrival


def certify_random_loss(model: Model, arrival: float) -> RandomLossCertificate:
    """Bound the expected covariance when each measurement arrives with a given probability.

    Arrivals are independent, and the filter knows of each loss. The bound is the fixed point of
    the modified Riccati equation of Sinopoli and others (2004).

    Parameters
    ----------
    model : Model
        A constant model. A loss takes the whole of y[k].
    arrival : float
        From 0 to 1.

    Returns
    -------
    RandomLossCertificate

    Raises
    ------
    InputError
        If the model is not constant, or `arrival` is not a probability.
    LimitError
        Beyond 40 states, outputs or noises.

    Examples
    --------
    >>> from ltvkf import Model
    >>> certificate = certify_random_loss(Model(A=1.25, C=1, Q=1, R=2.5), 0.6)
    >>> certificate.bounded, [round(each, 2) for each in certificate.critical]
    (True, [0.36, 0.36])
    """
    model = check_constant(model, "model")
    arrival = read_number("arrival", arrival)
    if not 0 <= arrival <= 1:
        raise InputError(f"arrival is {arrival:g}, but it must be a probability, from 0 to 1.")
    terms = read_modes([model])
    with np.errstate(all="ignore"):
        low, high, proof = _least_arrival(terms.A[0]), 1.0, None
        if start := _without_losses(terms):
            observer, units = start
            # The gain at the very edge has no room for the exact check.
            edge = observer.lowered(low)[1]
            trials = [0.0] * (low == 0) + [edge + _CRITICAL_STEP * 4**k for k in range(6)]
            high = next((q for q in trials if q < 1 and _prove(terms, observer, units, q)), 1.0)
            proof = _prove_soon(terms, observer, units, arrival)
        hidden = None if proof or start else confirmed(np.zeros(1, dtype=np.intp), terms)
    unknown = frozen(np.full(model.n_states, np.inf))
    blank = RandomLossCertificate(
        "proved", (), arrival, (low, high), unknown, state_names=model.state_names
    )
    if proof:
        claims = {k: x for k, x in claims_of(proof).items() if hasattr(blank, k)}
        return replace(blank, critical=(min(low, arrival), min(high, arrival)), **claims)
    if hidden and "not detectable" in hidden.reason:
        return replace(
            blank, reasons=(hidden.reason,), outcome="unbounded" if arrival < low else "undecided"
        )
    if arrival < low:
        reason = f"Below a probability of {low:.4g}, runs of losses outgrow their rarity."
        return replace(blank, outcome="unbounded", reasons=(reason,))
    reason = f"Undecided: no bound was proved at {arrival:g}, and divergence only below {low:.4g}."
    return replace(blank, outcome="undecided", reasons=(reason,))


def _least_arrival(A: Array) -> float:
    """With k losses in a row the variance grows by ρ(A)²ᵏ, which (1 − arrival)ᵏ must outweigh."""
    nudged = A * np.random.default_rng(0).uniform(1 - 8 * EPS, 1 + 8 * EPS, (4, *A.shape))
    radius = float(spectral_radius(A))
    radius = float(radius - _RADIUS_SAFETY * np.abs(spectral_radius(nudged) - radius).max())
    return 1 - 1 / radius / radius if radius > 1 else 0.0


def _without_losses(terms: JointTerms) -> tuple[_LossyObserver, Array] | None:
    """An observer that is stable if nothing is lost, and its units."""
    first, (m, n) = np.zeros(1, dtype=np.intp), terms.C.shape[1:]
    graph = Graph(first, first, first, lambda letters, _: terms.pick(letters))
    units = state_units(JointTerms(*map(np.abs, terms)))
    if not (reached := attained(StateChannel(graph, units, np.arange(n), np.arange(m)))):
        return None
    spread = deviations(reached.covariance[0]) * units
    (A, C, G, N), scale = (M[0] for M in terms), power_of_two(spread)
    outputs = power_of_two(deviations(congruence(C * spread, np.eye(n)) + N[-m:, -m:]))
    mixing = np.block(
        [[G / scale[:, None], np.zeros((n, m))], [np.zeros((m, G.shape[1])), np.diag(1 / outputs)]]
    )
    observer = _LossyObserver(
        A * scale / scale[:, None], C * scale / outputs[:, None], congruence(mixing, N), 0 * C.T
    )
    P = congruence(np.diag(units / scale), reached.covariance[0])
    return observer.tuned(P), np.concatenate([scale, outputs])


def _prove_soon(
    terms: JointTerms, observer: _LossyObserver, units: Array, arrival: float
) -> str | None:
    """A state without noise settles for ever, so its lowest ceiling would start far too late."""
    if not (proof := _prove(terms, observer, units, arrival)):
        return None
    quiet, claims = np.isin(range(len(observer.A)), settling(terms)), claims_of(proof)
    allowed = np.where(quiet, np.inf, _PRICE_OF_SOONER * claims["variances"])
    for k in range(1, 1 + _SOONER_ROUNDS * quiet.any()):
        added = _ADDED_VARIANCE * np.where(quiet, _MORE_ADDED**k, 1.0)
        late = claims["start"] > _SOON_ENOUGH
        if not (late and (trial := _prove(terms, observer, units, arrival, added))):
            break
        if ((found := claims_of(trial))["variances"] > allowed).any():
            break
        if found["start"] < claims["start"]:
            proof, claims = trial, found
    return proof


def _prove(
    terms: JointTerms,
    observer: _LossyObserver,
    units: Array,
    arrival: float,
    added: float | Array = _ADDED_VARIANCE,
) -> str | None:
    """`units` are those of the states, and then of the outputs."""
    observer, reached = observer.lowered(arrival)
    n, X = len(observer.A), None
    for _ in range(_GAIN_ITERATIONS if reached <= arrival else 0):
        before, X = X, observer.covariance(arrival, added)
        if X is None or (
            before is not None and np.trace(before) < _EXPECTED_ROOM**0.1 * np.trace(X)
        ):
            break
        observer = observer.tuned(X)
    if X is None or (X := observer.covariance(arrival, added)) is None:
        return None
    contraction = float(spectral_radius(observer.operator(arrival)))
    X, discount, states = X * _EXPECTED_ROOM, (1 + 3 * contraction) / 4, units[:n]
    if discount >= 1 or (Y := observer.steady(arrival, X * _EXPECTED_ROOM, discount)) is None:
        return None
    white, bound = (
        np.linalg.inv(np.linalg.cholesky(X)),
        _EXPECTED_ROOM * states[:, None] * X * states,
    )
    ceiling, g = (float(np.linalg.eigvalsh(M)[-1]) for M in (bound, 2 * congruence(white, Y)))
    prior = PRIOR_RANGES[0] * ceiling * _EXPECTED_ROOM
    excess = 2 * prior * float(np.linalg.norm(white / states, 2)) ** 2
    witness = {
        "to_states": np.diag(1 / states).tolist(),
        "from_states": np.diag(states).tolist(),
        **{name: [] for name in ("cuts", "edges", "information", "descent")},
        "X": [X.tolist()],
        "Y": [Y.tolist()],
        "gain": (observer.gain / units[n:]).tolist(),
        "g": g,
        "discount": discount,
        "excess": excess,
        "slack": _EXPECTED_ROOM**0.5,
    }
    model = {
        "kind": "random loss",
        "arrival": arrival,
        **stated(JointTerms(*(M[0] for M in terms))),
    }
    steps = math.log(excess * g / (_EXPECTED_ROOM**0.5 - 1)) / -math.log(discount)
    claims = {"rate": 1.0, "overshoot": None, "start": 1 + math.ceil(steps), "ceiling": ceiling}
    claims |= {"variances": np.diagonal(bound).tolist(), "largest_prior": prior}
    return checked({**claims, "model": model, "witness": witness}).text
