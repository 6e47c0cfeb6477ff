"""A tree of arrays as one vector, or as one row for each item of a batch."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from .._backends.backend import Backend, dtype_name, is_complex
from .._backends.host import as_numpy
from .._backends.vectors import precision_of
from .._engine.region import is_array, lacks_column_axis
from .._typing import Array
from .trees import Structure


class Layout:
    """The structure, shapes and dtypes of a tree.

    The vector has the promotion of the dtypes. If they differ, each leaf is handed out in its own,
    which widens once a product shows that the leaf needs more.
    """

    def __init__(self, backend: Backend, name: str, tree: Any, lead: tuple[int, ...] = ()) -> None:
        """`lead` is the shape of the batch."""
        self._backend, self._lead, self.structure = backend, lead, Structure(tree)
        self._shapes, self._dtypes = [], []
        for path, leaf in self.structure.leaves(name, tree):
            leaf = backend.input_array(path, leaf)
            if tuple(leaf.shape[: len(lead)]) != lead:
                shape = tuple(leaf.shape)
                raise ValueError(f"{path} has shape {shape}, but the batch has {lead[0]} items")
            self._shapes.append(tuple(leaf.shape))
            self._dtypes.append(backend.working_dtype(**{path: leaf.dtype}))
        if not self._shapes:
            raise ValueError(f"{name} is empty: it holds no array")
        self._sizes = [prod(shape[len(lead) :]) for shape in self._shapes]

    @property
    def dtype(self) -> str:
        return promoted(*self._dtypes)

    def widen(self, dtype: Any) -> None:
        """Promote each leaf with the dtype that an operator declares."""
        working = self._backend.working_dtype
        self._dtypes = [working(b=own, A=dtype) for own in self._dtypes]

    def join(self, name: str, tree: Any) -> Array:
        """The vector of a tree like the first. It is a copy, so a product may reuse its buffers."""
        backend, leaves = self._backend, []
        for i, (path, leaf) in enumerate(self.structure.leaves(name, tree)):
            leaves.append(leaf := backend.input_array(path, leaf))
            if tuple(leaf.shape) != self._shapes[i]:
                raise ValueError(f"{path} has shape {tuple(leaf.shape)}, not {self._shapes[i]}")
            if dtype_name(leaf.dtype) != self._dtypes[i]:
                found = backend.working_dtype(**{path: leaf.dtype})
                self._dtypes[i] = promoted(self._dtypes[i], found)
        return self.concat(leaves, self.dtype)

    def concat(self, leaves: Sequence[Array], dtype: str) -> Array:
        backend, pairs = self._backend, zip(leaves, self._sizes, strict=True)
        parts = [backend.reshape(backend.cast(leaf, dtype), (*self._lead, n)) for leaf, n in pairs]
        return backend.xp.concat(parts, axis=-1)

    def split(self, vector: Array) -> Any:
        """The inverse of `join`. Each leaf is contiguous."""
        backend, ends = self._backend, pairwise(accumulate(self._sizes, initial=0))
        parts = [vector[..., start:stop] for start, stop in ends]
        if len(set(self._dtypes)) > 1:
            parts = [*map(partial(converted, backend), parts, self._dtypes)]
        packed = map(backend.packed, parts)
        return self.structure.build(map(backend.reshape, packed, self._shapes))

    def parts(self, name: str, value: Any, absent: float) -> list[tuple[str, Any, tuple[int, ...]]]:
        """An option's path, value and shape at each leaf. `absent` takes the place of None."""
        pairs = zip(self.structure.leaves(name, value, spread=True), self._shapes, strict=True)
        return [(path, absent if part is None else part, shape) for (path, part), shape in pairs]

    def spread(self, name: str, value: Any, absent: float, like: str) -> Array:
        """An option on x as a vector, in the precision that x has beside data of dtype `like`."""
        backend, leaves, mixed = self._backend, [], len(set(self._dtypes)) > 1
        for (path, part, shape), own in zip(
            self.parts(name, value, absent), self._dtypes, strict=True
        ):
            precision = own if mixed else promoted(own, like)
            leaves.append(leaf := _broadcast_option(backend, path, part, shape, precision))
            if is_complex(leaf.dtype) and is_complex(self.dtype) and not is_complex(own):
                raise TypeError(f"{path} is complex, but its part of x is real")
        return self.concat(leaves, promoted(*(dtype_name(leaf.dtype) for leaf in leaves)))


def promoted(*dtypes: str) -> str:
    return dtypes[0] if len(set(dtypes)) == 1 else np.result_type(*dtypes).name


def converted(backend: Backend, array: Array, dtype: str) -> Array:
    """The array in this dtype. A cast from complex to real takes the real part."""
    if is_complex(array.dtype) and not is_complex(dtype):
        array = backend.xp.real(array)
    return backend.cast(array, dtype)


def broadcastable(
    backend: Backend, name: str, array: Array, shape: tuple[int, ...], target: str
) -> Array:
    """An option in a form that broadcasts to the shape of `target`. A vector also fits a column."""
    own = tuple(array.shape)
    if lacks_column_axis(own, shape):
        return backend.reshape(array, (*own, 1))
    pairs = zip(own[::-1], shape[::-1], strict=False)
    if len(own) > len(shape) or any(have not in (1, want) for have, want in pairs):
        raise ValueError(f"{name} has shape {own}, but {target} has shape {shape}")
    return array


def _broadcast_option(
    backend: Backend, name: str, value: Any, shape: tuple[int, ...], dtype: str
) -> Array:
    """An option for one leaf of x, in the shape of the leaf and in the precision of `dtype`."""
    precision = precision_of(dtype)
    array = backend.input_array(name, value) if is_array(value) else as_numpy(name, value)
    found = backend.working_dtype(**{name: array.dtype})
    dtype = precision.complex_name if is_complex(found) else precision.real_name
    array = backend.cast(array, dtype) if is_array(value) else backend.adopt(array, dtype)
    array = broadcastable(backend, name, array, shape, "its part of x")
    return backend.xp.broadcast_to(array, shape)
