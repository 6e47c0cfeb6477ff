"""Tuples and lists of NumPy arrays of one shape, which may stand for one stacked array."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backends.backend import Backend
from .layout import broadcastable
from .trees import Structure, is_part, is_tree


class StackLayout(NamedTuple):
    """The containers that an array was stacked from, and its shape."""

    structure: Structure
    shape: tuple[int, ...]

    @classmethod
    def of(cls, value: Any) -> "StackLayout":
        return cls(Structure(value), stacked_shape(value) or ())

    def spread(self, backend: Backend, name: str, option: Any, absent: float) -> Any:
        """An option with an entry for each stacked array, as one array. Any other is returned.

        `absent` takes the place of an entry that is None.
        """
        branches = self.structure.branches
        if not branches or not isinstance(option, tuple | list) or len(option) != len(branches):
            return option
        shape, rows = self.shape[1:], []
        for i, (branch, entry) in enumerate(zip(branches, option, strict=True)):
            path = f"{name}[{i}]"
            entry = StackLayout(branch, shape).spread(backend, path, entry, absent)
            row = backend.input_array(path, absent if entry is None else entry)
            row = broadcastable(backend, path, row, shape, "its part")
            rows.append(np.broadcast_to(row, shape))
        return np.stack(rows)


def stacked_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of nested tuples and lists of NumPy arrays as one array, or None if it has none."""
    if isinstance(value, dict):
        return None
    if is_tree(value):
        shape, *others = set(map(stacked_shape, value))
        return None if others or shape is None else (len(value), *shape)
    if is_part(value) and not isinstance(value, np.ndarray):  # It is another library's array.
        return None
    try:
        return tuple(np.shape(value))
    except ValueError:  # It is a ragged list of numbers.
        return None


def can_stack(value: Any) -> bool:
    return is_tree(value) and stacked_shape(value) is not None


def has_names(value: Any) -> bool:
    """Whether it is or holds a named tuple, whose names a stack would lose."""
    return is_tree(value) and (hasattr(value, "_fields") or any(map(has_names, value)))


def is_uniform(value: Any) -> bool:
    """Whether stacking loses nothing: the arrays have one shape, one dtype and no names."""
    return can_stack(value) and not has_names(value) and len(set(_dtypes(value))) == 1


def _dtypes(value: Any) -> Iterator[np.dtype[Any]]:
    return (np.asarray(leaf).dtype for _, leaf in Structure(value).leaves("", value))
