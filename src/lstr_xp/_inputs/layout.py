"""A tree of arrays as one vector, or as one row for each item of a batch."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from .._backends.backend import dtype_name, is_complex
from .._typing import Array
from .libraries import Library
from .trees import Structure


class Layout:
    """The structure, shapes and dtypes of a tree.

    The vector has the promotion of the dtypes. If they differ, each leaf is handed out in its own,
    which widens once a product shows that the leaf needs more.
    """

    def __init__(self, library: Library, name: str, tree: Any, lead: tuple[int, ...] = ()) -> None:
        """`lead` is the shape of the batch."""
        self._library, self._lead, self.structure = library, lead, Structure(tree)
        self._shapes, self._dtypes = [], []
        for path, leaf in self.structure.leaves(name, tree):
            leaf = library.array(path, leaf)
            if tuple(leaf.shape[: len(lead)]) != lead:
                shape = tuple(leaf.shape)
                raise ValueError(f"{path} has shape {shape}, but the batch has {lead[0]} items")
            self._shapes.append(tuple(leaf.shape))
            self._dtypes.append(library.backend.working_dtype(**{path: leaf.dtype}))
        if not self._shapes:
            raise ValueError(f"{name} is empty: it holds no array")
        self._sizes = [prod(shape[len(lead) :]) for shape in self._shapes]

    @property
    def dtype(self) -> str:
        return promoted(*self._dtypes)

    def widen(self, dtype: Any) -> None:
        """Promote each leaf with the dtype that an operator declares."""
        working = self._library.backend.working_dtype
        self._dtypes = [working(b=own, A=dtype) for own in self._dtypes]

    def join(self, name: str, tree: Any) -> Array:
        """The vector of a tree like the first. It is a copy, so a product may reuse its buffers."""
        library, leaves = self._library, []
        for i, (path, leaf) in enumerate(self.structure.leaves(name, tree)):
            leaves.append(leaf := library.array(path, leaf))
            if tuple(leaf.shape) != self._shapes[i]:
                raise ValueError(f"{path} has shape {tuple(leaf.shape)}, not {self._shapes[i]}")
            if dtype_name(leaf.dtype) != self._dtypes[i]:
                found = library.backend.working_dtype(**{path: leaf.dtype})
                self._dtypes[i] = promoted(self._dtypes[i], found)
        return self.concat(leaves, self.dtype)

    def concat(self, leaves: Sequence[Array], dtype: str) -> Array:
        backend, pairs = self._library.backend, zip(leaves, self._sizes, strict=True)
        parts = [backend.reshape(backend.cast(leaf, dtype), (*self._lead, n)) for leaf, n in pairs]
        return backend.xp.concat(parts, axis=-1)

    def split(self, vector: Array) -> Any:
        """The inverse of `join`. Each leaf is contiguous."""
        backend, ends = self._library.backend, pairwise(accumulate(self._sizes, initial=0))
        parts = [vector[..., start:stop] for start, stop in ends]
        if len(set(self._dtypes)) > 1:
            parts = [*map(self._library.converted, parts, self._dtypes)]
        packed = map(backend.packed, parts)
        return self.structure.build(map(backend.reshape, packed, self._shapes))

    def parts(self, name: str, value: Any, absent: float) -> list[tuple[str, Any, tuple[int, ...]]]:
        """An option's path, value and shape at each leaf. `absent` takes the place of None."""
        pairs = zip(self.structure.leaves(name, value, spread=True), self._shapes, strict=True)
        return [(path, absent if part is None else part, shape) for (path, part), shape in pairs]

    def spread(self, name: str, value: Any, absent: float, like: str) -> Array:
        """An option on x as a vector, in the precision that x has beside data of dtype `like`."""
        library, leaves, mixed = self._library, [], len(set(self._dtypes)) > 1
        for (path, part, shape), own in zip(
            self.parts(name, value, absent), self._dtypes, strict=True
        ):
            precision = own if mixed else promoted(own, like)
            leaves.append(leaf := library.spread(path, part, shape, "its part of x", precision))
            if is_complex(leaf.dtype) and is_complex(self.dtype) and not is_complex(own):
                raise TypeError(f"{path} is complex, but its part of x is real")
        return self.concat(leaves, promoted(*(dtype_name(leaf.dtype) for leaf in leaves)))


def promoted(*dtypes: str) -> str:
    return dtypes[0] if len(set(dtypes)) == 1 else np.result_type(*dtypes).name
