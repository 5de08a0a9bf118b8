"""Units that a Riccati equation chooses for itself, so that the user's decide nothing.

All sizes here are base-2 logarithms, with −inf for zero.
"""

import numpy as np

from ltvkf._core.linalg.stacks import Array, Indices, Mask, diagonal


def natural_units(A: Array, B: Array, cost: Array) -> Indices:
    """For each state and then each input, the exponent of the root of what one unit of it costs.

    A variable costs its own weight, or that of the dearest state that it goes on to move. One
    that never costs anything is priced by the cheapest way to move it.
    """
    n = A.shape[-1]
    links = _links(A, B)
    weights = _log_sizes(cost)
    price = weights.diagonal() / 2
    price = _spread(price, links, np.ones(len(price), dtype=bool))
    while (unset := np.isinf(price)).any():
        # Only an indefinite cost has a cross term beside a zero weight.
        crossed = (weights[:, ~unset] - price[~unset]).max(axis=1, initial=-np.inf)
        price = np.where(unset, crossed, price)
        for direction, sign in ((links.T, -1), (links, 1)):
            known = np.isfinite(price)
            price = _spread(np.where(known, sign * price, -np.inf), direction, ~known)
            price = np.where(np.isfinite(price), sign * price, -np.inf)
        if np.array_equal(np.isinf(price), unset):
            price[unset.argmax()] = 0.0
    price = price + np.maximum((weights - price[:, None] - price).max(axis=1), 0.0) / 2
    price[n:] = _spread(price, links, np.arange(len(price)) >= n)[n:]
    units: Indices = np.rint(price).astype(np.intp)
    return units


def reach_units(A: Array, B: Array, units: Indices) -> tuple[Indices, Mask]:
    """`units`, with each state priced by the cheapest way to move it; and which can be moved."""
    states = np.arange(len(units)) < A.shape[-1]
    reach = _spread(np.where(states, -np.inf, -units), _links(A, B).T, states)
    reached = np.isfinite(reach)
    return np.rint(np.where(reached, -reach, units)).astype(np.intp), reached[states]


def spread_of(M: Array, floor: Array) -> Array:
    """Sizes s ≥ `floor` with |M[i, j]| ≤ s[i] s[j]: for a covariance, standard deviations."""
    size = np.maximum(np.sqrt(np.abs(diagonal(M))), floor)
    excess = (np.abs(M) / size[..., :, None] / size[..., None, :]).max(axis=-1, initial=1.0)
    spread: Array = size * np.sqrt(excess)
    return spread


def _log_sizes(stack: Array) -> Array:
    largest = np.abs(stack).max(axis=0)
    sizes: Array = np.log2(largest, out=np.full_like(largest, -np.inf), where=largest > 0)
    return sizes


def _links(A: Array, B: Array) -> Array:
    """How far variable j moves variable i in a step, discounted so that no cycle gains."""
    n, m = B.shape[-2:]
    growth = np.abs(np.linalg.eigvals(np.abs(A).max(axis=0))).max()
    links = np.full((n + m, n + m), -np.inf)
    links[:n, :n] = _log_sizes(A) - np.log2(max(growth, 1.0))
    links[:n, n:] = _log_sizes(B)
    return links


def _spread(sizes: Array, links: Array, free: Mask) -> Array:
    """The `free` sizes, raised until sizes[j] ≥ sizes[i] + links[i, j]."""
    for _ in sizes:
        raised = np.where(free, np.maximum(sizes, (sizes[:, None] + links).max(axis=0)), sizes)
        if np.array_equal(raised, sizes):
            break
        sizes = raised
    return sizes
