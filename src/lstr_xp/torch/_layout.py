"""A tensor or a pytree of tensors, seen as one real vector."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

DTYPES = torch.float32, torch.float64, torch.complex64, torch.complex128


class Layout:
    """The leaves in order. A complex entry counts as two, so fn need not be holomorphic."""

    def __init__(self, name: str, tree: Any) -> None:
        paths, self._structure = pytree.tree_flatten_with_path(tree)
        leaves = [_checked(name + pytree.keystr(path), leaf) for path, leaf in paths]
        self._kinds = [(_real(leaf).shape, leaf.dtype) for leaf in leaves]
        self._sizes = [prod(shape) for shape, _ in self._kinds]
        self.size = sum(self._sizes)
        if not self.size:
            raise ValueError(f"{name} is empty")
        self.device = leaves[0].device
        if others := {leaf.device for leaf in leaves} - {self.device}:
            raise ValueError(f"{name} has tensors on both {self.device} and {others.pop()}")
        dtypes = [leaf.dtype.to_real() for leaf in leaves]
        self.dtype: torch.dtype = reduce(torch.promote_types, dtypes)
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        # What the caller sees: a lone tensor keeps its shape.
        self.shape = tuple(self._kinds[0][0]) if isinstance(tree, Tensor) else (self.size,)

    def flatten(self, tree: Any) -> Tensor:
        """A new vector."""
        return self.join(pytree.tree_leaves(tree))

    def unflatten(self, vector: Tensor) -> Any:
        """A tree of new tensors, with the shapes and dtypes of the first."""
        return self.tree(self.split(vector))

    def join(self, leaves: Sequence[Tensor]) -> Tensor:
        return torch.cat([_real(leaf).reshape(-1) for leaf in leaves])

    def split(self, vector: Tensor) -> list[Tensor]:
        leaves = []
        for part, (shape, dtype) in zip(
            vector.split_with_sizes(self._sizes), self._kinds, strict=True
        ):
            leaf = part.reshape(shape).to(dtype.to_real(), copy=True)
            leaves.append(torch.complex(*leaf.unbind(-1)) if dtype.is_complex else leaf)
        return leaves

    def tree(self, leaves: Sequence[Tensor]) -> Any:
        return pytree.tree_unflatten(leaves, self._structure)

    def vector(self, name: str, given: Any) -> Tensor:
        """The caller's real tensor of `shape`, flat."""
        if not isinstance(given, Tensor) or given.is_complex():
            found = getattr(given, "dtype", type(given).__name__)
            raise TypeError(f"{name} must be a real tensor of shape {self.shape}, got {found}")
        if given.shape not in (self.shape, (self.size,)):
            raise ValueError(f"{name} must have shape {self.shape}, got {tuple(given.shape)}")
        return given.reshape(-1)


def _real(leaf: Tensor) -> Tensor:
    return torch.view_as_real(leaf.resolve_conj()) if leaf.is_complex() else leaf


def _checked(name: str, leaf: Any) -> Tensor:
    if not isinstance(leaf, Tensor):
        module = isinstance(leaf, torch.nn.Module)
        hint = "; use dict(module.named_parameters()) and functional_call" if module else ""
        raise TypeError(f"{name} must be a tensor, got {type(leaf).__name__}{hint}")
    if leaf.dtype not in DTYPES:
        raise TypeError(f"{name} has dtype {leaf.dtype}; use single or double precision")
    if leaf.layout is not torch.strided:
        raise TypeError(f"{name} has layout {leaf.layout}; use to_dense()")
    return leaf
