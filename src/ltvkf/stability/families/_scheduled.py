"""An LPV model over a box, in the forms that the routes of a proof need."""

from dataclasses import dataclass, replace

import numpy as np

from ltvkf._core.linalg.scaling import deviations
from ltvkf._core.linalg.stacks import Array, Indices, factor_semidefinite
from ltvkf._core.model.model import joint_noise
from ltvkf.model import LPVModel
from ltvkf.stability._detectability import FAINT_ROOT
from ltvkf.stability.families._boxes import AffineSystem, corner_signs
from ltvkf.stability.families._family import CellFamily, JointTerms, in_units
from ltvkf.stability.families._order import outer, proved_ratio

# An entry below this fraction of its terms is what rounding leaves of M0 + p M1 = 0.
_CANCELLED_AT_POINT = 1e-14


@dataclass(frozen=True)
class ScheduledTerms:
    """Stacks [M0, M1, …] in variables that run over [−1, 1]: those that vary and have an effect."""

    stacks: JointTerms
    #: One row: the scale of each entry over the box, and of its rounding.
    sizes: JointTerms
    box: Array
    #: Which of the user's variables these are.
    free: Indices
    #: The user's own stacks, in the user's variables and units.
    given: JointTerms

    @classmethod
    def read(cls, model: LPVModel, box: Array) -> "ScheduledTerms":
        """The model's terms, moved to the box's centre and scaled by its half-widths."""

        def stack(M: Array) -> Array:
            return M if M.ndim == 3 else np.pad(M[None], ((0, len(box)), (0, 0), (0, 0)))

        G = np.eye(model.n_states) if model.G is None else model.G
        S = np.zeros((G.shape[-1], model.n_outputs)) if model.S is None else model.S
        N = joint_noise(stack(model.Q), stack(S), stack(model.R))
        given = JointTerms(stack(model.A), stack(model.C), stack(G), N)
        centre, radius = box[:, 0] / 2 + box[:, 1] / 2, box[:, 1] / 2 - box[:, 0] / 2
        used = np.logical_or.reduce([M[1:].any(axis=(1, 2)) for M in given])
        free = np.flatnonzero(used & (radius > 0))
        change = np.vstack([np.append(1, centre), np.diag(np.append(1, radius))[1 + free]])
        stacks = JointTerms(*(np.tensordot(change, M, axes=1) for M in given))
        reach = np.abs(change).sum(axis=0, keepdims=True)
        sizes = JointTerms(*(np.tensordot(reach, np.abs(M), axes=1) for M in given))
        spread = deviations(sizes.N)
        return cls(stacks, sizes._replace(N=outer(spread, spread)), box, free, given)

    @property
    def count(self) -> int:
        """The number of variables."""
        return len(self.free)

    def in_units(self, units: Array) -> "ScheduledTerms":
        """The same, with the states in `units`."""
        stacks, sizes = (in_units(each, self.sizes, units) for each in (self.stacks, self.sizes))
        return replace(self, stacks=stacks, sizes=sizes)

    def at(self, p: Array) -> JointTerms:
        """The terms at the points p."""
        return JointTerms(*(M[0] + np.tensordot(p, M[1:], axes=1) for M in self.stacks))

    def cleaned(self, p: Array) -> JointTerms:
        """The same, with zeros for the entries that have cancelled down to rounding."""
        pairs = zip(self.at(p), self.sizes, strict=True)
        return JointTerms(
            *(np.where(np.abs(M) > _CANCELLED_AT_POINT * size, M, 0.0) for M, size in pairs)
        )

    def schedule(self, p: Array) -> Array:
        """The points p in the user's variables."""
        fraction = np.full((len(p), len(self.box)), 0.5)
        fraction[:, self.free] = (p + 1) / 2
        low, high = self.box.T
        values: Array = np.clip(low * (1 - fraction) + high * fraction, low, high)
        return values

    def as_given(self, values: Array) -> tuple[JointTerms, JointTerms]:
        """The user's terms at the user's scheduling values, and what each entry was summed from."""
        weights = np.column_stack([np.ones(len(values)), values])
        return (
            JointTerms(*(np.tensordot(weights, M, axes=1) for M in self.given)),
            JointTerms(*(np.tensordot(np.abs(weights), np.abs(M), axes=1) for M in self.given)),
        )

    def family(self, pieces: int) -> CellFamily:
        """The box cut into `pieces` equal parts along each variable."""
        index = np.array(list(np.ndindex(*[pieces] * self.count))).reshape(
            pieces**self.count, 1, -1
        )
        corners = self.at((2 * index + 1 + corner_signs(self.count)) / pieces - 1)
        sizes = JointTerms(*(np.broadcast_to(M, (len(index), *M.shape)) for M in self.sizes))
        mixed = self.stacks.C[1:].any() or self.stacks.N[1:].any()
        return CellFamily(corners, sizes, np.ones((len(index),) * 2, dtype=bool), bool(mixed))

    def whitened(self, *, noisier: bool) -> tuple[AffineSystem, AffineSystem] | None:
        """A system with constant, independent noises, and the sizes of its entries' terms.

        The noises are above the true ones throughout the box if `noisier`, and else below them.
        """
        A, C, G, N = self.stacks
        g, corners = G.shape[-1], self.at(corner_signs(self.count)).N
        shape = N[0].copy()
        shape[:g, g:] = shape[g:, :g] = 0
        # A noise without any variance, or a constant Q on its own, needs no comparison.
        compared = np.diagonal(shape) > 0
        if not (N[1:, :g].any() or N[0, :g, g:].any()):
            compared[:g] = False
        elif noisier:
            shape += FAINT_ROOT**2 * np.diag(np.diagonal(shape))
        block = np.ix_(compared, compared)
        true = corners[:, compared][:, :, compared]
        try:
            factor = (
                proved_ratio(true, shape[block])
                if noisier
                else 1 / proved_ratio(shape[block], true)
            )
            shape[block] *= factor
            white = np.linalg.inv(np.linalg.cholesky(shape[g:, g:]))
        except np.linalg.LinAlgError:
            return None
        root = factor_semidefinite(shape[:g, :g])
        if not noisier:
            root *= (np.abs(root) > FAINT_ROOT * deviations(shape)[:g, None]).any(axis=0)
        sizes = AffineSystem(
            self.sizes.A[0], np.abs(white) @ self.sizes.C[0], self.sizes.G[0] @ np.abs(root)
        )
        return AffineSystem(A, white @ C, G @ root), sizes
