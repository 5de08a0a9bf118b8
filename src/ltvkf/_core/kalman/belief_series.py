"""Taking the beliefs of many series apart, and putting them together."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ltvkf._core.kalman.beliefs import to_root
from ltvkf._core.kalman.records import Diffuse, DiffusePart, Information, Moments, Root
from ltvkf._core.scan.scans import concatenate


def some_series(belief: Any, start: int, stop: int) -> Any:
    """Series `start` to `stop` of a belief, or of any part of one."""
    if isinstance(belief, np.ndarray):
        return belief[start:stop]
    return type(belief)(*(some_series(part, start, stop) for part in belief))


def joined_series(beliefs: Sequence[Moments | Root | Diffuse]) -> Root | Diffuse:
    """One belief that holds the series of all these, in the form that can hold any."""
    finite = [each.finite if isinstance(each, Diffuse) else each for each in beliefs]
    roots = [each if isinstance(each, Root) else to_root(each) for each in finite]
    sizes = [each.part.columns.shape[2] for each in beliefs if isinstance(each, Diffuse)]
    if not sizes:
        return concatenate(roots)
    (series, n), q = concatenate(roots).offset.shape, max(sizes)
    information = Information(np.zeros((series, q + 1, q + 1)), *np.zeros((2, series, q)))
    columns, peak = np.zeros((2, series, n, q))
    whole = DiffusePart(columns, information, peak, np.zeros(series), np.zeros((series, q), bool))
    start = 0
    for belief, root in zip(beliefs, roots, strict=True):
        if isinstance(belief, Diffuse):
            _put(whole, belief.part, start)
        start += len(root.offset)
    return Diffuse(concatenate(roots), whole)


def _put(whole: Any, part: Any, start: int) -> None:
    """Write a diffuse part from series `start` on. Its numbers become the last of δ."""
    if isinstance(part, np.ndarray):
        whole[(slice(start, start + len(part)), *(slice(-n, None) for n in part.shape[1:]))] = part
    else:
        for into, each in zip(whole, part, strict=True):
            _put(into, each, start)
