"""Prefix and sliding products under any associative rule, in O(T) work and few NumPy calls.

A stack of elements is a named tuple of arrays whose first axis is time. `combine(a, b)` is the
element for a followed by b, and must work on any leading axes.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Stack = TypeVar("Stack", bound=tuple[NDArray[Any], ...])

#: Whatever has not decayed over 2⁶⁴ repeats of an element does not decay in float64.
MAX_SQUARINGS = 64
# Up to this width, doubling takes no more than the five products a step that blocks take.
_SHORT_WIDTH = 14


def map_arrays(function: Callable[[NDArray[Any]], NDArray[Any]], stack: Stack) -> Stack:
    """The stack with `function` applied to each of its arrays."""
    return type(stack)(*map(function, stack))


def take(stack: Stack, index: Any) -> Stack:
    """The stack with each of its arrays indexed."""
    return map_arrays(lambda array: array[index], stack)


def concatenate(stacks: Sequence[Stack]) -> Stack:
    """Stacks joined in time."""
    return type(stacks[0])(*map(np.concatenate, zip(*stacks, strict=True)))


def _assign(target: Stack, index: Any, source: Stack) -> None:
    for into, values in zip(target, source, strict=True):
        into[index] = values


def product(stack: Stack, combine: Callable[[Stack, Stack], Stack]) -> Stack:
    """The product of all the elements, as a stack of one."""
    while (length := len(stack[0])) > 1:
        pairs = combine(take(stack, np.s_[: length - 1 : 2]), take(stack, np.s_[1::2]))
        stack = concatenate([pairs, take(stack, np.s_[-1:])]) if length % 2 else pairs
    return stack


def squarings(
    element: Stack, combine: Callable[[Stack, Stack], Stack], limit: int = MAX_SQUARINGS
) -> Iterator[Stack]:
    """The element repeated 1, 2, 4, … 2**limit times. Each is computed only when asked for."""
    yield element
    for _ in range(limit):
        yield (element := combine(element, element))


def square_until(
    element: Stack,
    combine: Callable[[Stack, Stack], Stack],
    done: Callable[[Stack], object],
    limit: int = MAX_SQUARINGS,
) -> Stack:
    """The doubling algorithm: the first of the `squarings` that is `done`, or else the last."""
    for power in squarings(element, combine, limit):
        if done(power):
            break
    return power


def prefix_scan(stack: Stack, combine: Callable[[Stack, Stack], Stack]) -> Stack:
    """Row k is the product of elements 0 to k."""
    length = len(stack[0])
    result = map_arrays(lambda array: np.empty(array.shape, array.dtype), stack)
    _assign(result, np.s_[:1], take(stack, np.s_[:1]))
    if length > 1:
        pairs = combine(take(stack, np.s_[: length - 1 : 2]), take(stack, np.s_[1::2]))
        odd = prefix_scan(pairs, combine)
        _assign(result, np.s_[1::2], odd)
        if length > 2:
            even = combine(take(odd, np.s_[: (length - 1) // 2]), take(stack, np.s_[2::2]))
            _assign(result, np.s_[2::2], even)
    return result


def suffix_scan(stack: Stack, combine: Callable[[Stack, Stack], Stack]) -> Stack:
    """Row k is the product of elements k to the last."""
    backward = prefix_scan(take(stack, np.s_[::-1]), lambda late, early: combine(early, late))
    return take(backward, np.s_[::-1])


def sliding_scan(stack: Stack, width: int, combine: Callable[[Stack, Stack], Stack]) -> Stack:
    """Row k is the product of elements k to k + width − 1, for 1 ≤ width ≤ T.

    Time is cut into blocks of `width`, so that each window is a suffix of one block followed by
    a prefix of the next. Nothing is ever divided out of a window: that is the instability which
    Kelly and Anderson (1971) found in fixed-lag smoothers.
    """
    length = len(stack[0])
    count = length - width + 1
    if width == 1:
        return stack
    if count == 1:
        return product(stack, combine)
    if width <= _SHORT_WIDTH:
        return _slide_by_halves(stack, width, combine)
    blocks = -(-count // width)
    # Rows past the end repeat the last element, and only reach windows that are dropped.
    rows = np.arange(width)[:, None] + width * np.arange(blocks)
    result = suffix_scan(take(stack, np.minimum(rows, length - 1)), combine)
    heads = prefix_scan(take(stack, np.minimum(rows[:-1] + width, length - 1)), combine)
    _assign(result, np.s_[1:], combine(take(result, np.s_[1:]), heads))
    steps = np.arange(count)
    return take(result, (steps % width, steps // width))


def _slide_by_halves(stack: Stack, width: int, combine: Callable[[Stack, Stack], Stack]) -> Stack:
    if width == 1:
        return stack
    if width % 2:
        most = _slide_by_halves(take(stack, np.s_[:-1]), width - 1, combine)
        return combine(most, take(stack, np.s_[width - 1 :]))
    half = width // 2
    halves = _slide_by_halves(stack, half, combine)
    return combine(take(halves, np.s_[:-half]), take(halves, np.s_[half:]))
