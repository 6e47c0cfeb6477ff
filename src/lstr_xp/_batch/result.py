"""What `solve_batch` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._result import Result
from .._status import Status
from .._typing import Array

T = TypeVar("T", bound=np.generic)


class _Each(Generic[T]):
    """A field of `Result`, as a NumPy vector with an entry for each item."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, batch: "BatchResult | None", owner: Any = None) -> NDArray[T]:
        if batch is None:
            raise AttributeError(self._name)
        return np.array([getattr(item, self._name) for item in batch._items])


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """The answers of a batch. ``result[i]`` is the `Result` of one item.

    Attributes
    ----------
    x : array
        The solutions, stacked along the first axis.
    status, message : tuple
        One entry for each item.
    success, on_boundary, multiplier, x_norm, residual_norm, gradient_norm, iterations, products
        NumPy vectors on the host, with one entry for each item.
    error_bound : ndarray
        The same.
    """

    x: Array
    _items: tuple[Result, ...]  # their own x is unset

    success = _Each[np.bool_]()
    on_boundary = _Each[np.bool_]()
    multiplier = _Each[np.float64]()
    x_norm = _Each[np.float64]()
    residual_norm = _Each[np.float64]()
    gradient_norm = _Each[np.float64]()
    error_bound = _Each[np.float64]()
    iterations = _Each[np.int64]()
    products = _Each[np.int64]()

    @property
    def status(self) -> tuple[Status, ...]:
        return tuple(item.status for item in self._items)

    @property
    def message(self) -> tuple[str, ...]:
        return tuple(item.message for item in self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> Result:
        return replace(self._items[index], x=self.x[index, ...])

    def __iter__(self) -> Iterator[Result]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return (
            f"BatchResult({self.success.sum()} of {len(self)} succeeded, "
            f"iterations={self.iterations.min()}..{self.iterations.max()})"
        )
