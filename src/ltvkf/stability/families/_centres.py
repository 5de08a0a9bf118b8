"""One covariance that every corner maps into itself, by convex optimisation. It is a candidate.

With Z = X⁻¹, W = L Lᵀ and ρ = 1, the Riccati step maps X below X exactly if

    [ Z       ρ Z A    Z L ]
    [ ρ Aᵀ Z  Z + J    0   ]  >  0
    [ Lᵀ Z    0        I   ]

which is linear in Z. At ρ = 0 that is easy. The method of centres raises ρ from there, and
returns to the analytic centre after each rise.
"""

import numpy as np

from ltvkf._core.linalg.stacks import Array, congruence, gram
from ltvkf._core.linalg.triangles import invert_triangle, triangle
from ltvkf.stability.families._family import JointTerms
from ltvkf.stability.families._order import cholesky, inverse, top_eigenvalues

#: At a budget of 1: the most steps of Newton's method, and the entries that they may handle.
_CENTRE_STEPS, _NEWTON_ENTRIES = 1500, 3e7
# The fraction of the way to the boundary that ρ goes, and the decrement that counts as centred.
_CENTRE_ADVANCE, _CENTRED = 0.7, 0.5
_LEAST_NOISE = 0.03


def _inequality(corners: JointTerms) -> tuple[Array, Array, Array, Array]:
    """A basis for Z, and the matrix above: its constant, its terms in Z, and those in ρ Z."""
    steps = corners.record().whitened()
    count, n = steps.A.shape[:2]
    rows, columns = np.triu_indices(n)
    basis = np.zeros((len(rows), n, n))
    basis[range(len(rows)), rows, columns] = basis[range(len(rows)), columns, rows] = 1
    first, second, third = (slice(i * n, (i + 1) * n) for i in range(3))
    constant = np.zeros((count, 3 * n, 3 * n))
    constant[:, second, second], constant[:, third, third] = gram(steps.Z), np.eye(n)
    plain, scaled = np.zeros((2, len(basis), *constant.shape))
    plain[..., first, first] = plain[..., second, second] = basis[:, None] / 2
    # A little noise in every state keeps Z bounded.
    plain[..., first, third] = basis[:, None] @ triangle(steps.L, _LEAST_NOISE * np.eye(n))
    scaled[..., first, second] = basis[:, None] @ steps.A
    return basis, constant, plain + plain.mT, scaled + scaled.mT


def central_covariance(corners: JointTerms, budget: float) -> Array | None:
    """An X well inside the inequalities of all corners; None if none is found. Raises as
    `cholesky` does.
    """
    count, n = corners.A.shape[:2]
    entries = count * n**2 * (n * (n + 1) / 2) * 9
    most = int(budget * min(_CENTRE_STEPS, _NEWTON_ENTRIES / entries))
    if most < 50 or entries > _NEWTON_ENTRIES / 20:
        return None
    basis, constant, plain, scaled = _inequality(corners)
    on_diagonal = np.linalg.trace(basis)
    noise = np.tensordot(on_diagonal, plain, axes=1)[:, :n, 2 * n :]
    z, rho = on_diagonal / (2 * top_eigenvalues(gram(noise)).max()), 0.0
    identity = np.broadcast_to(np.eye(3 * n), constant.shape).ravel()
    for _ in range(most):
        terms = plain + rho * scaled
        white = invert_triangle(cholesky(constant + np.tensordot(z, terms, axes=1)))
        # Newton's step on the barrier is a problem of least squares.
        design = (white @ terms @ white.mT).reshape(len(z), -1).T
        norms = np.linalg.norm(design, axis=0)
        step = np.linalg.lstsq(design / norms, identity)[0] / norms
        decrement = np.linalg.norm(design @ step)
        if decrement > _CENTRED:
            z = z + step / (1 + decrement)
            continue
        if rho == 1:
            return inverse(np.tensordot(z, basis, axes=1))
        room = 1 / top_eigenvalues(congruence(white, -np.tensordot(z, scaled, axes=1))).max()
        if not room * most > min(rho, 1 - rho):
            break
        rho = min(1.0, rho + _CENTRE_ADVANCE * float(room))
    return None
