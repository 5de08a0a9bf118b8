"""The Hessian at a candidate optimum: whether it is one, and how uncertain its place is."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.linalg.stacks import Array, Mask, symmetrize
from ltvkf.identification._family import Family
from ltvkf.identification._information import Information
from ltvkf.identification._objective import Objective, Point

# The Hessian comes from gradients this many standard errors apart.
_STEP = 2e-3
# Curvature of less than this share of the information cannot be told from none.
_LEVEL = 1e-3
# A parameter with more than this share in such a direction is not determined.
_INVOLVED = 0.03
# The Hessian agrees with the information if it is within this factor of it in every direction.
_AGREEMENT = 30.0


@dataclass(frozen=True)
class Curvature:
    """The cost near a point, over the parameters that are not held at a bound."""

    #: The covariance of the estimates, in the directions that the data determine.
    cov: Array
    #: How many such directions there are.
    rank: int
    #: The parameters that the data do not determine.
    undetermined: Mask
    newton: Array
    #: What Newton's step promises to save.
    gain: float
    #: Directions of negative curvature, each of the length that promises to save 1.
    downhill: list[Array]
    #: Whether the Hessian is much like the information.
    agrees: bool


def _slope_change(objective: Objective[Family], point: Point, basis: Array, j: int) -> Array:
    """Row j of the Hessian in the basis; NaN if no valid model lies along it."""
    step, found = _STEP, np.full(basis.shape[1], np.nan)
    for _ in range(6):
        shrink = 0.05
        for signed in (step, -step):
            other = objective.probe(point.params + signed * basis[:, j], keep=True)
            if other is not None:
                found = (objective.gradient(other) - objective.gradient(point)) @ basis / signed
                # The information understates the curvature at a variance's root near zero.
                spread = np.sqrt(abs(found[j]))
                if not step * spread > 3 * _STEP:
                    return np.asarray(found)
                shrink = max(_STEP / (step * spread), 1e-2)
                break
        step *= shrink
    return found


def curvature(
    objective: Objective[Family], point: Point, known: Information, free: Mask
) -> Curvature | None:
    """The Hessian's verdict, or None where invalid models lie too close to compute it."""
    (basis, flat), undetermined = known.directions(free), known.undetermined(free)
    rank, both = basis.shape[1], np.hstack([basis, flat])
    rows = np.zeros((both.shape[1], both.shape[1]))
    objective.prepare(point, list(point.params + _STEP * both.T), gradients=True)
    for j in range(len(rows)):
        rows[j] = _slope_change(objective, point, both, j)
    hessian, slope = rows[:rank, :rank], objective.gradient(point) @ basis
    if not (np.isfinite(hessian).all() and np.isfinite(slope).all()):
        return None
    # Each entry's error is in proportion to the curvatures of its row and its column.
    sizes = np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1.0))
    values, axes = np.linalg.eigh(symmetrize(hessian) / sizes / sizes[:, None])
    axes = axes / sizes[:, None]
    curved, directions, slope = values > _LEVEL, basis @ axes, slope @ axes
    if not curved.all():
        level = np.abs(directions[free][:, ~curved] / known.spectrum(free)[0][:, None])
        undetermined[free] |= (level > _INVOLVED * np.linalg.norm(level, axis=0)).any(axis=1)
    cov = directions[:, curved] / values[curved] @ directions[:, curved].T
    if known.scatter is not None:
        cov = cov @ known.scatter @ cov
    stiffness = np.maximum(np.abs(values), _LEVEL)
    moves = -slope / stiffness
    downhill = [directions[:, 0] * np.sqrt(-2 / values[0])] if rank and values[0] < 0 else []
    if flat.size:
        # A saddle can lie where there is no information, as for a product of two zeros.
        rows = np.where(np.isfinite(rows), rows, 0.0)
        coupling = rows[rank:, :rank] @ axes
        schur = symmetrize(rows[rank:, rank:]) - coupling / stiffness @ coupling.T
        least, ways = np.linalg.eigh(np.where(np.isfinite(schur), schur, 0.0))
        if least[0] < 0:
            way = flat @ ways[:, 0] - directions @ (ways[:, 0] @ coupling / stiffness)
            downhill.append(way * np.sqrt(-2 / least[0]))
    agrees = bool((values > 1 / _AGREEMENT).all() and (sizes**2 < _AGREEMENT).all())
    gain = -float(slope @ moves) / 2
    return Curvature(
        cov, int(curved.sum()), undetermined, directions @ moves, gain, downhill, agrees
    )
