"""What the compiler is given: a function, and two operations on pointers that it may call."""

from collections.abc import Callable
from typing import Any

from ...._typing import Array


class Source:
    """A function of scalars and contiguous arrays, which returns a float or nothing."""

    def __init__(self, function: Callable[..., Any], liberties: set[str]) -> None:
        self.function, self.liberties = function, liberties
        self.returns = function.__annotations__["return"] is not None


def onward(array: Array, i: int) -> Array:
    """In a kernel, the pointer to entry i."""
    return array[i:]


def prefetch(array: Array, i: int) -> None:
    """In a kernel, ask for entry i to be brought into the second cache. It need not exist."""
