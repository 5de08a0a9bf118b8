"""The observer over a whole record."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ltvkf._core.inputs.arrays import read_flag
from ltvkf._core.linalg.stacks import Array, Indices, Mask, frozen
from ltvkf.errors import InputError
from ltvkf.model import Model
from ltvkf.switching._stream import Observer, default_block
from ltvkf.switching._system import (
    BalancedSystem,
    SampleBlock,
    read_inputs,
    read_samples,
    read_system,
)

#: How many steps ahead `observe` looks to decide between states that fit a block equally well.
_LOOKAHEAD = 512


@dataclass(frozen=True, repr=False, eq=False)
class Track:
    """The result of `observe`. Row k of each field belongs to step k.

    Attributes
    ----------
    states : (T, n)
        The estimates of x[k].
    modes : (T,)
        The sensor whose reading is closest to y[k], counting from 0; the first, in a tie.
        It is −1 where the sample is missing or there is no estimate.
    residuals : (T,)
        y[k] less the reading of that sensor; NaN where the mode is −1.
    misfit : (T,)
        The length of the residuals over the block behind the estimate, relative to its samples.
    condition : (T,)
        Condition number of that block's Jacobian (12) at the estimate, with its columns scaled to
        unit length; inf at a degenerate root. This and `misfit` are NaN in rows without a block.
    ambiguous : (T,) bool
        Where other states fit the samples as well.
    alternatives : tuple of T arrays, each (r, n)
        Those other states: at most 15, and only examples where there is a continuum.
    lost : (T,) bool
        Where no state fits the block. The row holds the prediction from the last block that did
        fit or, before there is one, the state that fits least badly.
    restarted : (T,) bool
        Where the prediction was given up for a state that fits better.
    block : int
        The number of samples in a block.
    """

    states: Array
    modes: Indices
    residuals: Array
    misfit: Array
    condition: Array
    ambiguous: Mask
    lost: Mask
    restarted: Mask
    alternatives: tuple[Array, ...]
    block: int
    _terms: tuple[Array, Array, Array | None] = field(kw_only=True)

    @property
    def n_sensors(self) -> int:
        """How many sensors the modes choose among."""
        return len(self._terms[1])

    def to_model(self, R: ArrayLike, *, Q: ArrayLike = 0.0) -> Model:
        """The `Model` whose C[k] is the sensor of `modes[k]`, for `smooth` and the rest.

        R and Q are the covariances of the measurement and process noise. C[k] is zero where the
        mode is −1 or the track is lost, so those samples do not move the estimate. Covariances
        from this model take the modes as certain.
        """
        A, sensors, B = self._terms
        known = (self.modes >= 0) & ~self.lost
        return Model(A, (sensors[self.modes] * known[:, None])[:, None, :], Q, R, B=B)

    def __repr__(self) -> str:
        steps, n = self.states.shape
        counts = {name: getattr(self, name).sum() for name in ("ambiguous", "lost", "restarted")}
        flags = "".join(f", {name}={count}" for name, count in counts.items() if count)
        return f"Track(steps={steps}, states={n}, block={self.block}{flags})"


def observe(
    A: ArrayLike,
    sensors: ArrayLike,
    y: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    block: int | None = None,
    B: ArrayLike | None = None,
    u: ArrayLike | None = None,
    noise: float | None = None,
    causal: bool = False,
    safeguards: bool = True,
) -> Track:
    """Estimate the state when each sample comes from one of several sensors, in an unknown order.

    ::

        x[k+1] = A x[k] + B u[k]        y[k] = sensors[θ[k]] @ x[k] + small noise

    Each x[k] is estimated as a root of the polynomial map (5) of the block y[k : k+block],
    starting from the prediction A x̂[k−1]. The last block − 1 rows are predictions. A search over
    paths of modes finds the first root, and finds the state again after it has jumped.

    Parameters
    ----------
    A : (n, n)
        Transition matrix. It may be singular.
    sensors : (m, n)
        One row for each mode. A dead sensor is a row of zeros.
    y : (T,)
        The samples, with NaN for missing ones.
    x0 : (n,), optional
        A guess of x[0]. Of several states that fit, the closest is followed.
    block : int, optional
        At least n. The default is 4n + 4, or T if that is less and `causal` is false.
    B, u : (n, p) and (T, p) or (T − 1, p), optional
        Known inputs.
    noise : float, optional
        The standard deviation of the measurement noise. By default it is learned from the
        residuals, as long as it is below 5% of the samples.
    causal : bool
        Whether row k uses no sample after y[k]. It is then the prediction (11) from the block
        that ends at k. The first block − 1 rows are predicted from `x0`, or are NaN without it.
    safeguards : bool
        If false, this is the paper's observer exactly: one Newton step (7) for each block, which
        converges only locally, and notices neither a lost track nor an ambiguity.

    Returns
    -------
    Track

    Raises
    ------
    InputError
        If shapes disagree, or y is shorter than the block.
    LimitError
        If there is no `x0` and mⁿ is above 4096. With `x0`, such a system is followed locally.
    NumericalError
        If the state overflows.

    Examples
    --------
    >>> A, sensors = np.array([[0.8, -0.6], [0.6, 0.8]]), np.array([[1, 0], [0.3, 1]])
    >>> x = [np.linalg.matrix_power(A, k) @ [2, 1] for k in range(8)]
    >>> y = np.sum(sensors[[0, 1, 1, 0, 1, 0, 0, 1]] * x, axis=1)
    >>> track = observe(A, sensors, y)
    >>> track.states[0], track.modes
    (array([2., 1.]), array([0, 1, 1, 0, 1, 0, 0, 1]))
    """
    transition, rows = read_system(A, sensors)
    samples, n = read_samples(y), len(transition)
    causal = read_flag("causal", causal)
    if block is None and not causal:
        block = max(n, min(default_block(n), len(samples)))
    observer = Observer(
        transition, rows, x0, block=block, B=B, noise=noise, causal=causal, safeguards=safeguards
    )
    length = observer.block
    if len(samples) < length and not causal:
        raise InputError(f"y has {len(samples)} samples, but a block needs {length}.")
    drives = observer._drives_of(read_inputs(u, observer._B, len(samples)))

    points = []
    for k, sample in enumerate(samples):
        ahead = slice(max(k + 1 - length, 0), k + 1 if causal else None)
        longer = _longer_blocks(observer._system, samples[ahead], drives[ahead], length)
        if point := observer._advance(sample, drives[k], longer):
            points.append(point)
    points += observer.flush()

    def column(name: str) -> NDArray[Any]:
        return frozen(np.array([getattr(point, name) for point in points]))

    return Track(
        states=column("state"),
        modes=column("mode"),
        residuals=column("residual"),
        misfit=column("misfit"),
        condition=column("condition"),
        ambiguous=column("ambiguous"),
        lost=column("lost"),
        restarted=column("restarted"),
        alternatives=tuple(point.alternatives for point in points),
        block=length,
        _terms=(transition, rows, observer._B),
    )


def _longer_blocks(
    system: BalancedSystem, y: Array, drives: Array, length: int
) -> Iterator[SampleBlock]:
    """Ever longer blocks from the start of y."""
    while length < min(len(y), _LOOKAHEAD):
        length = min(2 * length, _LOOKAHEAD)
        yield system.block(y[:length], drives[:length])
