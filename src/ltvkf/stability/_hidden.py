"""The confirmed claim that a periodic model is not detectable, or not stabilisable."""

import numpy as np

from ltvkf._core.bounds.hidden_modes import Mode, System, covariance_sizes, hidden_mode
from ltvkf._core.linalg.stacks import Array, diagonal
from ltvkf._core.model.model import joint_noise
from ltvkf.stability._record import Record, over


def unseen_mode(record: Record, sizes: Record | None = None) -> Mode | None:
    """A mode that does not decay and gives no output. None proves nothing.

    `sizes` holds what each entry was summed from, where that is more than the entry itself.
    """
    rows, terms = (
        np.concatenate([over(M, record.moves) for M in (each.A, each.C)], axis=1)
        for each in (record, sizes or record)
    )
    return hidden_mode(System(rows, np.abs(terms), rows.shape[-1]), "outside circle")


def unreached_mode(record: Record, sizes: Record | None = None) -> Mode | None:
    """A mode that does not decay and feels no noise but that which the measurements reveal.

    Backward in time, x becomes Aᵀx + Cᵀu, with v = Gᵀx and [[Q, S], [Sᵀ, R]] [v; u] = 0. This
    form subtracts nothing from Q, so the check is of the model's own numbers.
    """
    n, g = record.A.shape[-1], record.Q.shape[-1]
    rows, terms = _adjoint_rows(record), np.abs(_adjoint_rows(sizes or record))
    terms[:, n + g :, n:] = covariance_sizes(diagonal(terms[:, n + g :, n:]))
    terms[:, n : n + g, n:] = 0
    gain, noise = rows[:, n : n + g, :n], rows[:, n + g :, n:]
    if record.S is not None:
        spread = np.sqrt(diagonal(noise))[:, g:, None]
        revealed = np.linalg.solve(noise[:, g:, g:] / spread / spread.mT, noise[:, g:, :g] / spread)
        gain = np.concatenate([gain, -revealed / spread @ gain], axis=1)
    return hidden_mode(System(rows, terms, n), "outside circle", gain)


def _adjoint_rows(record: Record) -> Array:
    n, g = record.A.shape[-1], record.Q.shape[-1]
    noise = record.Q if record.S is None else joint_noise(record.Q, record.S, record.R)
    size = n + noise.shape[-1]
    rows = np.zeros((record.moves, size + g, size))
    rows[:, :n, :n], rows[:, n + g :, n:] = record.A.mT, noise
    rows[:, n : n + g, :n] = np.eye(n) if record.G is None else record.G.mT
    rows[:, n : n + g, n : n + g] = -np.eye(g)
    if record.S is not None:
        rows[:, :n, n + g :] = record.C.mT
    return rows[::-1]
