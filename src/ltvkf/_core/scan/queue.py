"""The product of a queue, at an amortised three multiplications for each element."""

from collections.abc import Callable
from typing import Any


class SlidingProduct:
    """A queue in two stacks: the products of the older elements, and the newer ones themselves.

    Nothing is ever divided out, so each rounding error leaves with the elements that made it.
    `combine(a, b)` is the element for a followed by b.
    """

    __slots__ = ("_combine", "_newer", "_newer_product", "older")

    def __init__(self, combine: Callable[[Any, Any], Any]) -> None:
        self._combine = combine
        #: Products that end at the newest of the older elements. The longest is last.
        self.older: list[Any] = []
        self._newer: list[Any] = []
        self._newer_product: Any = None

    def extended(self, element: Any) -> Any:
        """The product of the newer elements and one more, for `total` and `push`."""
        return self._combine(self._newer_product, element) if self._newer else element

    def total(self, extended: Any) -> Any:
        """The product that the whole queue would have after `push`."""
        return self._combine(self.older[-1], extended) if self.older else extended

    def push(self, element: Any, extended: Any) -> None:
        """Add an element at the newer end."""
        self._newer.append(element)
        self._newer_product = extended

    def pop(self) -> None:
        """Drop the oldest element."""
        if not self.older:
            self.turn_over()
        self.older.pop()

    def turn_over(self) -> None:
        """Make every element an older one. There must be none of those yet."""
        older, combine = self.older, self._combine
        for element in reversed(self._newer):
            older.append(combine(element, older[-1]) if older else element)
        self._newer = []
