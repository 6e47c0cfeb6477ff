"""Trees of arrays, and their flattening into the single vectors that the engine takes.

A *tree* is a nest of tuples, lists and dicts, and its *leaves* are the arrays in that nest. The
*path* of a leaf is its name in a message, such as ``b['slopes'][0]``. A tree is flattened by
concatenating the entries of its leaves. In a batch, the first axis of every leaf counts the items,
and the flattened tree has one row for each item.

`TreeStructure` describes the containers of a tree, and `TreeLayout` adds the shapes and dtypes of
the leaves. `VectorForm` records whether the domain or the range of an operator consists of trees.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from .._backends import select_for_inputs
from .._backends.backend import Backend, dtype_name, is_complex
from .._backends.host import as_numpy
from .._backends.vectors import Product, precision_of
from .._engine.region import is_array, lacks_column_axis
from .._operators.operator import Operator
from .._typing import Array

CONTAINERS = (tuple, list, dict)


# Recognising and walking trees


def is_tree(value: Any) -> bool:
    """Whether the value is a dict, or a tuple or list that holds an array or a tree.

    A sequence of plain numbers, or of such sequences, stands for one array and is not a tree.
    """
    if not isinstance(value, CONTAINERS):
        return False
    return isinstance(value, dict) or any(map(is_array_or_tree, value))


def is_array_or_tree(value: Any) -> bool:
    """Whether the value is a tree or an array. A NumPy array without axes counts as a number."""
    if isinstance(value, Number):
        return False
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return is_tree(value) or is_array(value)


def is_list_of_rows(value: Any) -> bool:
    """Whether the value is a (nested) list of NumPy arrays of one shape, all real or all complex.

    Such a list is one array even for another package's operator. In a batch, it lists the items.
    """
    if not isinstance(value, list) or not value:
        return False
    for row in value:
        if not isinstance(row, np.ndarray) and is_array_or_tree(row) and not is_list_of_rows(row):
            return False
    try:
        return len({(np.shape(row), np.iscomplexobj(row)) for row in value}) == 1
    except ValueError:  # NumPy refuses a ragged row.
        return False


def is_tree_but_not_rows(value: Any) -> bool:
    return is_tree(value) and not is_list_of_rows(value)


def map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """A copy of nested containers, with the function applied to all that is not a container."""
    if isinstance(value, dict):
        return {key: map_leaves(function, part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return _sequence(type(value), [map_leaves(function, part) for part in value])
    return function(value)


def first_leaf(tree: Any) -> Any:
    """The first leaf of a tree, or an empty tuple if the tree has no leaf."""
    for _, leaf in TreeStructure(tree).leaves("", tree):
        return leaf
    return ()


class TreeStructure:
    """The containers of a tree, without its leaves.

    The entries of a dict keep the order that they have in the tree given to the constructor.
    """

    def __init__(self, tree: Any, is_node: Callable[[Any], bool] = is_tree) -> None:
        """`is_node` tells a container from a leaf."""
        self._container: type[Any] | None = None
        self._children: dict[Any, TreeStructure] = {}
        if is_node(tree):
            self._container = type(tree)
            keys = tree if isinstance(tree, dict) else range(len(tree))
            self._children = {key: TreeStructure(tree[key], is_node) for key in keys}

    @property
    def is_leaf(self) -> bool:
        return self._container is None

    @property
    def branches(self) -> list["TreeStructure"]:
        return list(self._children.values())

    def build(self, leaves: Iterator[Array]) -> Any:
        """The tree of this structure that holds the given leaves in order."""
        if self._container is None:
            return next(leaves)
        parts = [child.build(leaves) for child in self._children.values()]
        if issubclass(self._container, dict):
            return dict(zip(self._children, parts, strict=True))
        return _sequence(self._container, parts)

    def leaves(self, name: str, tree: Any, broadcast: bool = False) -> Iterator[tuple[str, Any]]:
        """The path and the value of each leaf of a tree, which must have this structure.

        If `broadcast` is true, a number or None may stand for a branch. That value is then repeated
        for every leaf of the branch.
        """
        if self._container is None:
            yield name, tree
        elif broadcast and not isinstance(tree, CONTAINERS) and not getattr(tree, "ndim", 0):
            for child in self._children.values():
                yield from child.leaves(name, tree, broadcast)
        else:
            self._check_container(name, tree)
            for key, child in self._children.items():
                yield from child.leaves(f"{name}[{key!r}]", tree[key], broadcast)

    def _check_container(self, name: str, tree: Any) -> None:
        if self._container and issubclass(self._container, dict):
            fits = isinstance(tree, dict) and tree.keys() == self._children.keys()
            wanted = f"a dict with the keys {list(self._children)}"
        else:
            fits = isinstance(tree, tuple | list) and len(tree) == len(self._children)
            wanted = f"a tuple or list of length {len(self._children)}"
        if not fits:
            raise ValueError(f"{name} must be {wanted}, got {_description(tree)}")


def _sequence(container: Any, parts: list[Any]) -> Any:
    """The parts in a named tuple, a list or a tuple, according to the type `container`."""
    if hasattr(container, "_make"):
        return container._make(parts)
    return parts if issubclass(container, list) else tuple(parts)


def _description(value: Any) -> str:
    if isinstance(value, dict):
        return f"the keys {list(value)}"
    if isinstance(value, tuple | list):
        return f"one of length {len(value)}"
    return f"an array of shape {tuple(value.shape)}" if is_array(value) else type(value).__name__


# Flattening a tree


class LeafOption(NamedTuple):
    """The value that an option such as `scale` or `weights` has at one leaf."""

    path: str
    value: Any
    leaf_shape: tuple[int, ...]


class TreeLayout:
    """The structure, shapes and dtypes of a tree, which say where each leaf lies in the vector.

    The dtype of the vector is the promotion of the leaves' dtypes. If those dtypes differ, `split`
    returns each leaf in its own dtype, which widens if a product returns a wider one for the leaf.
    """

    def __init__(
        self, backend: Backend, name: str, tree: Any, batch_shape: tuple[int, ...] = ()
    ) -> None:
        """`batch_shape` holds the number of items in a batch, and is empty for one problem."""
        self.structure = TreeStructure(tree)
        self._backend = backend
        self._batch_shape = batch_shape
        self._shapes: list[tuple[int, ...]] = []
        self._dtypes: list[str] = []
        for path, leaf in self.structure.leaves(name, tree):
            leaf = backend.input_array(path, leaf)
            shape = tuple(leaf.shape)
            if shape[: len(batch_shape)] != batch_shape:
                raise ValueError(
                    f"{path} has shape {shape}, but the batch has {batch_shape[0]} items"
                )
            self._shapes.append(shape)
            self._dtypes.append(backend.working_dtype(**{path: leaf.dtype}))
        if not self._shapes:
            raise ValueError(f"{name} is empty: it holds no array")
        self._sizes = [prod(shape[len(batch_shape) :]) for shape in self._shapes]

    @property
    def dtype(self) -> str:
        return _promoted(*self._dtypes)

    def widen(self, dtype: Any) -> None:
        """Promote the dtype of each leaf with the dtype that an operator declares."""
        self._dtypes = [self._backend.working_dtype(b=own, A=dtype) for own in self._dtypes]

    def join(self, name: str, tree: Any) -> Array:
        """The vector of a tree. The vector is a copy, so a product may reuse its buffers."""
        backend = self._backend
        leaves = []
        for i, (path, leaf) in enumerate(self.structure.leaves(name, tree)):
            leaf = backend.input_array(path, leaf)
            if tuple(leaf.shape) != self._shapes[i]:
                raise ValueError(f"{path} has shape {tuple(leaf.shape)}, not {self._shapes[i]}")
            if dtype_name(leaf.dtype) != self._dtypes[i]:
                found = backend.working_dtype(**{path: leaf.dtype})
                self._dtypes[i] = _promoted(self._dtypes[i], found)
            leaves.append(leaf)
        return self._concatenate(leaves, self.dtype)

    def split(self, vector: Array) -> Any:
        """The tree of a vector, with contiguous leaves. This is the inverse of `join`."""
        backend = self._backend
        offsets = accumulate(self._sizes, initial=0)
        parts = [vector[..., start:stop] for start, stop in pairwise(offsets)]
        if len(set(self._dtypes)) > 1:
            parts = list(map(partial(cast_or_real_part, backend), parts, self._dtypes))
        contiguous = map(backend.packed, parts)
        return self.structure.build(map(backend.reshape, contiguous, self._shapes))

    def option_at_leaves(self, name: str, option: Any, default: float) -> list[LeafOption]:
        """The value of an option at each leaf, with `default` in place of None."""
        leaves = self.structure.leaves(name, option, broadcast=True)
        return [
            LeafOption(path, default if value is None else value, shape)
            for (path, value), shape in zip(leaves, self._shapes, strict=True)
        ]

    def join_option(self, name: str, option: Any, default: float, b_dtype: str) -> Array:
        """An option on x as a vector, in the precision that x has in a solve with this b."""
        has_mixed_dtypes = len(set(self._dtypes)) > 1
        at_leaves = self.option_at_leaves(name, option, default)
        leaves = []
        for at_leaf, leaf_dtype in zip(at_leaves, self._dtypes, strict=True):
            dtype = leaf_dtype if has_mixed_dtypes else _promoted(leaf_dtype, b_dtype)
            leaf = _broadcast_option(self._backend, at_leaf, dtype)
            if is_complex(leaf.dtype) and is_complex(self.dtype) and not is_complex(leaf_dtype):
                raise TypeError(f"{at_leaf.path} is complex, but its part of x is real")
            leaves.append(leaf)
        return self._concatenate(leaves, _promoted(*(dtype_name(leaf.dtype) for leaf in leaves)))

    def _concatenate(self, leaves: Sequence[Array], dtype: str) -> Array:
        backend = self._backend
        parts = [
            backend.reshape(backend.cast(leaf, dtype), (*self._batch_shape, size))
            for leaf, size in zip(leaves, self._sizes, strict=True)
        ]
        return backend.xp.concat(parts, axis=-1)


def _promoted(*dtypes: str) -> str:
    return dtypes[0] if len(set(dtypes)) == 1 else np.result_type(*dtypes).name


def cast_or_real_part(backend: Backend, array: Array, dtype: str) -> Array:
    """The array in this dtype. A cast from complex to real takes the real part."""
    if is_complex(array.dtype) and not is_complex(dtype):
        array = backend.xp.real(array)
    return backend.cast(array, dtype)


def as_broadcastable(
    backend: Backend, name: str, array: Array, shape: tuple[int, ...], target: str
) -> Array:
    """An option in a form that broadcasts to `shape`. A vector is turned to fit a column.

    `target` names the array of that shape in the error message.
    """
    own_shape = tuple(array.shape)
    if lacks_column_axis(own_shape, shape):
        return backend.reshape(array, (*own_shape, 1))
    lengths = zip(own_shape[::-1], shape[::-1], strict=False)
    if len(own_shape) > len(shape) or any(have not in (1, want) for have, want in lengths):
        raise ValueError(f"{name} has shape {own_shape}, but {target} has shape {shape}")
    return array


def _broadcast_option(backend: Backend, option: LeafOption, dtype: str) -> Array:
    """An option for one leaf of x, in the shape of the leaf and in the precision of `dtype`."""
    path, value, shape = option
    precision = precision_of(dtype)
    array = backend.input_array(path, value) if is_array(value) else as_numpy(path, value)
    found = backend.working_dtype(**{path: array.dtype})
    dtype = precision.complex_name if is_complex(found) else precision.real_name
    array = backend.cast(array, dtype) if is_array(value) else backend.adopt(array, dtype)
    array = as_broadcastable(backend, path, array, shape, "its part of x")
    return backend.xp.broadcast_to(array, shape)


# Flattening an operator


class StackLayout(NamedTuple):
    """The containers that `stacks.py` has read as one array, and the shape of that array."""

    structure: TreeStructure
    shape: tuple[int, ...]


class VectorForm:
    """Whether the vectors in an operator's domain or range are single arrays or trees.

    `split` turns an array of the engine into the caller's form, and `join` turns the result of a
    product back. The form of the range of A is that of b. The form of the domain is unknown until
    `rmatvec` has returned its first result.
    """

    __slots__ = ("_batch", "_name", "array_options", "is_known", "layout", "stack")

    def __init__(
        self,
        name: str,
        batch: bool = False,
        layout: TreeLayout | None = None,
        is_known: bool = False,
    ) -> None:
        """`name` is what messages call a vector of this form, such as "rmatvec(y)"."""
        self._name = name
        self._batch = batch
        self.is_known = is_known or layout is not None
        # The layout is set if the vectors are trees.
        self.layout = layout
        # The stack is set if the vectors are stacked arrays, but never in a batch.
        self.stack: StackLayout | None = None
        # These options were given as single arrays, which is an error if x proves to be a tree.
        self.array_options: list[str] = []

    def join(self, image: Any, argument: Array) -> Array:
        """The result of a product in a form that a backend accepts.

        The product's `argument` supplies the array library and the number of items.
        """
        if not self.is_known:
            # In a batch, a list of rows holds the items and not the leaves of a tree.
            if is_tree(image) and not (self._batch and is_list_of_rows(image)):
                batch_shape = tuple(argument.shape[:1]) if self._batch else ()
                self.set_tree(select_for_inputs(argument), image, batch_shape)
            self.is_known = True
        return self.layout.join(self._name, image) if self.layout else image

    def split(self, array: Array) -> Any:
        return self.layout.split(array) if self.layout else array

    def set_tree(self, backend: Backend, tree: Any, batch_shape: tuple[int, ...]) -> None:
        """Record that the vectors are trees like this one."""
        if self.array_options:
            name = self.array_options[0]
            raise ValueError(f"{name} is one array, but x is a tree; give a number or such a tree")
        self.layout = TreeLayout(backend, self._name, tree, batch_shape)
        self.is_known = True


def flat_product(product: Product, source: VectorForm, target: VectorForm) -> Product:
    """A product between the caller's forms, as a product between single arrays."""
    return lambda array: target.join(product(source.split(array)), array)


def flat_operator(A: Any, x_form: VectorForm, b_form: VectorForm, dtype: Any) -> Operator:
    """A on single arrays. A tuple of arrays from `rmatvec` is always a tree, and never stacked."""
    matvec = flat_product(A.matvec, x_form, b_form)
    rmatvec = flat_product(A.rmatvec, b_form, x_form)
    return Operator(matvec, rmatvec, dtype=dtype)
