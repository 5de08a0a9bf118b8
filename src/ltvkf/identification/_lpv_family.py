"""Affine LPV models as a family with an exact chain rule, and their way back to the user's units.

The parameters are the coefficients for the standardised signals, then a triangular factor of the
covariance of (w, v). A change of basis alters no prediction, so as many are held as it could move.
"""

import itertools
from typing import Any

import numpy as np
import scipy

from ltvkf._core.inputs.arrays import subscript
from ltvkf._core.linalg.stacks import Array, Mask, gram
from ltvkf._core.model.model import joint_noise
from ltvkf.errors import NumericalError
from ltvkf.identification._family import ModelFamily
from ltvkf.identification._lpv_start import EQUATIONS, Coefficients, Start, in_plain_basis
from ltvkf.identification._pass import Pass, Terms
from ltvkf.identification._penalty import Penalty
from ltvkf.identification._records import Records, Setup
from ltvkf.identification._signals import Units

#: The noise has at least this fraction of the first model's error variance in every direction,
#: which keeps the predictor's covariance regular, as the certificate needs.
NOISE_FLOOR = 1e-5
#: The prior variance of each state, in units of its mean square.
PRIOR_VARIANCE = 10.0
# The floor gives way to the noise of a given model, down to this fraction of itself. Below that the
# noise counts as singular, and is padded.
_LEAST_ROOM = 1e-4


class LPVFamily(ModelFamily):
    """The models with the shapes of a first one."""

    def __init__(
        self, start: Start, units: Units, schedules: list[Array], penalty: Penalty
    ) -> None:
        """`schedules` holds (1, p) for each record."""
        self.units, self.schedules, self.penalty = units, schedules, penalty
        self.n = n = start.terms["A"].shape[1]
        #: The prior.
        self.x0, self.P0 = np.zeros(n), PRIOR_VARIANCE * np.eye(n)
        self.shapes = {name: term.shape for name, term in start.terms.items()}
        self._lower, self._errors = np.tril_indices(len(start.noise)), start.errors
        floor = NOISE_FLOOR * np.append(np.full(n, start.errors.min()), start.errors)
        self._noise_units = np.append(np.ones(n), units.spread.y)
        room = np.linalg.eigvalsh(start.noise / np.sqrt(floor * floor[:, None]))[0]
        if start.exact and room > _LEAST_ROOM:
            self._floor = np.diag(floor * min(1.0, room / 2))
            noise = start.noise - self._floor
        else:
            # A factor with a zero column would have no slope by which to leave it.
            self._floor = np.diag(floor)
            noise = start.noise + np.diag(floor + NOISE_FLOOR * start.noise.diagonal())
        root = np.linalg.cholesky(noise)
        self.start: Array = np.concatenate([self._flatten(start.terms), root[self._lower]])
        #: How many of the parameters are coefficients of A to D and of the offsets.
        self.count = sum(term.size for name, term in start.terms.items() if name not in "GH")

    def model_at(self, params: Array) -> Start:
        """The model at `params`, less the floor of its noise, which the next family adds again."""
        terms, root = self.unpack(params)
        return Start(terms, gram(root), self._errors)

    def restart(self, params: Array, records: Records) -> Start:
        """The model at `params`, in a basis that suits it: a search can end in a skewed one."""
        pairs = zip(self.setups(params), records.data, strict=True)
        means = np.concatenate([Pass(records.task(*pair)).filtered_mean[0] for pair in pairs])
        model = self.model_at(params)
        squares = means.T @ means / len(means) + (model.noise + self._floor)[: self.n, : self.n]
        return in_plain_basis(model, squares)

    def _flatten(self, terms: Coefficients) -> Array:
        return np.concatenate([terms[name].ravel() for name in self.shapes])

    def unpack(self, params: Array) -> tuple[Coefficients, Array]:
        """The coefficients, and the factor of the noise."""
        terms, at = {}, 0
        for name, shape in self.shapes.items():
            terms[name] = params[at : (at := at + int(np.prod(shape)))].reshape(shape)
        root = np.zeros_like(self._floor)
        root[self._lower] = params[at:]
        return terms, root

    def _noise(self, root: Array, units: Array) -> Terms:
        joint, n = (gram(root) + self._floor) * units * units[:, None], self.n
        return {"Q": joint[:n, :n], "S": joint[:n, n:], "R": joint[n:, n:]}

    def setups(self, params: Array) -> list[Setup]:
        """For y less its centre, and the standardised u."""
        coefficients, root = self.unpack(params)
        constants = self._noise(root, self._noise_units)
        constants |= {"x0": self.x0, "P0": self.P0}
        if not all(np.isfinite(term).all() for term in constants.values()):
            raise NumericalError("The noise overflows float64.")
        setups, scales = [], coefficients.pop("H", None)
        for weights in self.schedules:
            terms = {name: np.array(term[None, None]) for name, term in constants.items()}
            for name, stack in coefficients.items():
                rows = weights if name in EQUATIONS[1] else weights[:-1]
                stack = stack * self.units.spread.y[:, None] if name in EQUATIONS[1] else stack
                term = np.tensordot(rows, stack, axes=1) if len(stack) > 1 else stack.copy()
                terms[name] = (term[..., 0] if name.endswith("offset") else term)[None]
            if scales is not None:
                h = weights @ scales[..., 0]
                terms["R"] = terms["R"] * h[:, None] * h[..., None]
                terms["S"] = terms["S"] * h[:-1, None]
            setups.append(Setup(terms, np.zeros((1, self.n), dtype=bool)))
        return setups

    def pull_back(
        self, params: Array, base: list[Setup], slopes: list[Terms], steps: Array
    ) -> Array:
        totals = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        for weights, slope in zip(self.schedules, slopes, strict=True):
            for name, total in totals.items():
                if name == "H":
                    total += self._by_scales(params, weights, slope)
                    continue
                rows = slope[name][0].reshape(-1, *total.shape[1:])
                rows = np.tensordot(weights[: len(rows)].T, rows, 1) if len(total) > 1 else rows
                total += rows * self.units.spread.y[:, None] if name in EQUATIONS[1] else rows
        by_root = 2 * self._noise_slope(params, slopes) @ self.unpack(params)[1]
        return np.append(self._flatten(totals), by_root[self._lower])

    def _by_scales(self, params: Array, weights: Array, slope: Terms) -> Array:
        """The derivatives by H, of R(p) = H(p) R H(p) and S(p) = S H(p)."""
        terms, root = self.unpack(params)
        noise, h = self._noise(root, self._noise_units), weights @ terms["H"][..., 0]
        each_step = 2 * (slope["R"][0] * noise["R"] * h[:, None]).sum(axis=2)
        each_step[:-1] += (slope["S"][0] * noise["S"]).sum(axis=1)
        return np.asarray(weights.T @ each_step)[..., None]

    def _noise_slope(self, params: Array, slopes: list[Terms]) -> Array:
        if "H" in self.shapes:
            scales = [weights @ self.unpack(params)[0]["H"][..., 0] for weights in self.schedules]
            slopes = [
                each | {"R": each["R"] * h[:, None] * h[..., None], "S": each["S"] * h[:-1, None]}
                for each, h in zip(slopes, scales, strict=True)
            ]
        dQ, dS, dR = (np.sum([each[name][0].sum(0) for each in slopes], axis=0) for name in "QSR")
        return joint_noise(dQ, dS / 2, dR) * self._noise_units * self._noise_units[:, None]

    def extra_curvature(self, params: Array, slopes: list[Terms]) -> Array:
        """The penalty's, and that of squaring the noise's factor, which may have no other."""
        spread = np.sqrt((gram(self.unpack(params)[1]) + self._floor).diagonal())
        scale = spread * spread[:, None]
        values, vectors = np.linalg.eigh(self._noise_slope(params, slopes) * scale)
        absolute = gram(vectors * np.sqrt(np.abs(values))) / scale
        (rows, columns), extra = self._lower, np.zeros((len(params), len(params)))
        same_column = columns == columns[:, None]
        extra[-len(rows) :, -len(rows) :] = 2 * absolute[np.ix_(rows, rows)] * same_column
        extra[: self.count, : self.count] = self.penalty.curvature(params[: self.count], self.n)
        return extra

    def held(self) -> Mask:
        """The parameters to hold so that the basis and the origin of the state are fixed."""
        terms, n = self.unpack(self.start)[0], self.n
        moves = []
        for change in np.eye(n * n).reshape(-1, n, n):
            move = {name: np.zeros(shape) for name, shape in self.shapes.items()}
            move |= {name: change @ terms[name] for name in EQUATIONS[0] if name in terms}
            moves.append(move | {"A": move["A"] - terms["A"] @ change, "C": -terms["C"] @ change})
        for shift in np.eye(n)[: n * ("state_offset" in terms), :, None]:
            move = {name: np.zeros(shape) for name, shape in self.shapes.items()}
            move["state_offset"][0] = shift
            for offset, name in (("state_offset", "A"), ("output_offset", "C")):
                move[offset][: len(terms[name])] -= terms[name] @ shift
            moves.append(move)
        # Pivoting picks the parameters that these changes move most. The weights make it prefer
        # the constants of the output equation, so that the first states are the outputs.
        weights = {name: np.ones(shape) for name, shape in self.shapes.items()}
        for name in {"C", "output_offset"} & weights.keys():
            weights[name][0, :n] = 30.0
        tangents = np.array([self._flatten(move) * self._flatten(weights) for move in moves])
        held = np.zeros(len(self.start), dtype=bool)
        held[scipy.linalg.qr(tangents, mode="r", pivoting=True)[1][: len(moves)]] = True
        # The noise's own factor stands for the constant parts of G and H.
        constants = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        for name in {"G", "H"} & constants.keys():
            constants[name][0] = 1.0
        held[np.flatnonzero(self._flatten(constants))] = True
        return held

    @property
    def state_units(self) -> Array:
        """What each standardised state is multiplied by, in the user's model."""
        return self.units.of_states(self.n)

    def coefficients(self, params: Array) -> Coefficients:
        """The coefficients for the user's signals. They are affine in the parameters."""
        centre, spread, x = self.units.centre, self.units.spread, self.state_units
        terms = {name: term.copy() for name, term in self.unpack(params)[0].items()}
        for names, rows in zip(EQUATIONS, (x, spread.y), strict=True):
            for name, columns in zip(names, (x, spread.u, np.ones(1)), strict=True):
                if name in terms:
                    terms[name] *= rows[:, None] / columns
            if names[1] in terms and names[2] in terms:
                terms[names[2]][: len(terms[names[1]])] -= terms[names[1]] @ centre.u[:, None]
        if "output_offset" in terms:
            terms["output_offset"][0] += centre.y[:, None]
        if "G" in terms:
            terms["G"] *= x[:, None] / x
        for term in terms.values():
            if len(term) > 1:
                term[1:] /= spread.p[:, None, None]
                term[0] -= np.tensordot(centre.p, term[1:], axes=1)
        return terms

    def arguments(self, params: Array) -> dict[str, Any]:
        """The arguments of the `LPVModel` for the user's signals."""
        terms = self._noise(
            self.unpack(params)[1], np.append(self.state_units, self.units.spread.y)
        )
        stacks = self.coefficients(params)
        if "H" in stacks:
            stacks, powers = _with_scaled_noise(stacks, terms["S"], terms["R"])
            terms["powers"] = powers
        for name, stack in stacks.items():
            stack = stack[..., 0] if name.endswith("offset") else stack
            terms[name] = stack if len(stack) > 1 else stack[0]
        return terms

    def entries(self, params: Array) -> tuple[Array, Array]:
        """The user's coefficients of A to D and the offsets, and their derivatives by `params`."""
        points = np.vstack([params, np.zeros_like(params), np.eye(len(params))])
        values = np.array([self._flatten(self.coefficients(point)) for point in points])
        return values[0, : self.count], (values[2:] - values[1]).T[: self.count]

    def names(self) -> tuple[str, ...]:
        """Each of the entries, as it would be looked up in the model."""
        return tuple(
            subscript(name, index[shape[0] == 1 : 2 if name.endswith("offset") else 3])
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        )[: self.count]

    def labels(self) -> tuple[str, ...]:
        """What to call each of the parameters in a message."""
        return (*self.names(), *["the noise"] * (len(self.start) - self.count))


def _with_scaled_noise(stacks: Coefficients, S: Array, R: Array) -> tuple[Coefficients, Array]:
    """The stacks with H multiplied into S and R, which is quadratic in p, and their powers."""
    h = stacks["H"][..., 0]
    pairs = list(itertools.combinations_with_replacement(range(len(h)), 2))
    products = [np.outer(h[i], h[j]) + (i != j) * np.outer(h[j], h[i]) for i, j in pairs]
    stacks = {name: stack for name, stack in stacks.items() if name != "H"}
    stacks |= {"S": S * h[:, None], "R": R * np.array(products)}
    for name, stack in stacks.items():
        if len(stack) > 1:
            stacks[name] = np.pad(stack, [(0, len(pairs) - len(stack)), (0, 0), (0, 0)])
    return stacks, np.eye(len(h), dtype=int)[pairs].sum(axis=1)[:, 1:]
