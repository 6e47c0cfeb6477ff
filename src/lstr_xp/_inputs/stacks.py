"""Decides whether a tuple or list of NumPy arrays is one stacked array or a tree.

A *stack* is the array that NumPy makes of arrays of one shape, along a new first axis. The question
arises for b and for the results of the caller's own `rmatvec`.

For one problem, arrays of one shape and one dtype are stacked. In a batch, the first axis of a
stack counts the items, so the entries of the tuple are either the items or the leaves of a tree.
If the shapes allow both readings, one more product decides. The items of a batch do not affect
each other, so a product must map an item of zeros to zeros. docs/inputs.md tabulates the rules.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import select_for_inputs
from .._backends.backend import Backend
from .._operators.operator import Operator
from .._typing import Array
from .trees import (
    StackLayout,
    TreeLayout,
    TreeStructure,
    VectorForm,
    as_broadcastable,
    flat_product,
    is_array_or_tree,
    is_list_of_rows,
    is_tree,
)


@dataclass(slots=True)
class ExtraProducts:
    """The number of products that the rewriting has spent, and that the engine has not seen."""

    count: int = 0


# What can be stacked


def can_stack(value: Any) -> bool:
    """Whether the value consists of nested tuples and lists of NumPy arrays of one shape."""
    return is_tree(value) and _stacked_shape(value) is not None


def stack_layout(value: Any) -> StackLayout:
    """The layout of a value that can be stacked."""
    return StackLayout(TreeStructure(value), _stacked_shape(value) or ())


def stack_option(
    backend: Backend, layout: StackLayout, name: str, option: Any, default: float
) -> Any:
    """An option that has one entry for each stacked array, as one array of the stack's shape.

    `default` takes the place of an entry that is None. Any other option is returned unchanged.
    """
    branches = layout.structure.branches
    if not branches or not isinstance(option, tuple | list) or len(option) != len(branches):
        return option
    row_shape = layout.shape[1:]
    rows = []
    for i, (branch, entry) in enumerate(zip(branches, option, strict=True)):
        path = f"{name}[{i}]"
        entry = stack_option(backend, StackLayout(branch, row_shape), path, entry, default)
        row = backend.input_array(path, default if entry is None else entry)
        row = as_broadcastable(backend, path, row, row_shape, "its part")
        rows.append(np.broadcast_to(row, row_shape))
    return np.stack(rows)


def _stacked_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of the value as one NumPy array, or None if the value has no such shape."""
    if isinstance(value, dict):
        return None
    if is_tree(value):
        shape, *other_shapes = set(map(_stacked_shape, value))
        return None if other_shapes or shape is None else (len(value), *shape)
    if is_array_or_tree(value) and not isinstance(value, np.ndarray):
        return None  # The value is an array of another library.
    try:
        return tuple(np.shape(value))
    except ValueError:  # NumPy refuses a ragged list of numbers.
        return None


def _has_named_tuple(value: Any) -> bool:
    """Whether the value is or holds a named tuple, whose names a stack would lose."""
    return is_tree(value) and (hasattr(value, "_fields") or any(map(_has_named_tuple, value)))


def _stacks_without_loss(value: Any) -> bool:
    """Whether the arrays in the value have one shape, one dtype and no names."""
    if not can_stack(value) or _has_named_tuple(value):
        return False
    leaves = TreeStructure(value).leaves("", value)
    return len({np.asarray(leaf).dtype for _, leaf in leaves}) == 1


# The decision for b


def is_b_stacked(A: Any, b: Any, batch: bool, extra: ExtraProducts) -> bool:
    """Whether a b that is given in containers is one stacked array, and not a tree."""
    if not can_stack(b) or A.rmatvec is None:
        return False
    if batch:
        return _b_lists_items(A, b, extra)
    if _stacks_without_loss(b):
        return True
    # A list of mixed dtypes is always stacked. A tuple of mixed dtypes may also be a tree.
    if isinstance(b, list) and not _has_named_tuple(b):
        return True
    return not _products_accept_tree(A, b, extra)


def _b_lists_items(A: Any, b: Any, extra: ExtraProducts) -> bool:
    """Whether the entries of a batch's b are the items. x may be a tree in either case."""
    backend = select_for_inputs(b)
    b = backend.accept("b", b)
    declared = backend.declared_dtype(A)
    dtype = backend.working_dtype(b=b.dtype, A=b.dtype if declared is None else declared)
    extra.count += 1
    try:
        image = A.rmatvec(_probe_with_zero_row(b.shape, dtype))
    except Exception:  # An rmatvec for trees may refuse an array in any way.
        return False
    if _first_row_is_zero(image, len(b)):
        return True
    leaves = TreeStructure(image).leaves("rmatvec(y)", image)
    return all(_first_row_is_zero(leaf, len(b)) for _, leaf in leaves)


def _products_accept_tree(A: Any, b: Any, extra: ExtraProducts) -> bool:
    """Whether `rmatvec` takes a tree like b, and `matvec` returns such a tree."""
    backend = select_for_inputs(b)
    layout = TreeLayout(backend, "b", b)
    declared = backend.declared_dtype(A)
    if declared is not None:
        layout.widen(declared)
    x_form = VectorForm("rmatvec(y)")
    b_form = VectorForm("matvec(x)", layout=layout)
    zero = np.zeros_like(layout.join("b", b))
    try:
        extra.count += 1
        rmatvec = StackingAdjoint(A, x_form, b_form, False, extra)
        image = backend.input_array("rmatvec(y)", rmatvec(zero))
        extra.count += 1
        matvec = flat_product(A.matvec, x_form, b_form)
        matvec(image)
    except Exception:  # Products for arrays may refuse a tree in any way.
        return False
    return True


# The decision for x


def stacking_operator(
    A: Any, x_form: VectorForm, b_form: VectorForm, dtype: Any, batch: bool, extra: ExtraProducts
) -> Operator:
    """A on single arrays, with an x that is stacked if the rules allow, and flattened otherwise."""
    rmatvec = StackingAdjoint(A, x_form, b_form, batch, extra)
    return Operator(flat_product(A.matvec, x_form, b_form), rmatvec, dtype=dtype)


class StackingAdjoint:
    """`rmatvec` on single arrays. The first result decides whether x is a stack or a tree."""

    def __init__(
        self, A: Any, x_form: VectorForm, b_form: VectorForm, batch: bool, extra: ExtraProducts
    ) -> None:
        self._rmatvec = A.rmatvec
        self._x_form = x_form
        self._b_form = b_form
        self._batch = batch
        self._extra = extra

    def __call__(self, y: Array) -> Array:
        x_form = self._x_form
        image = self._rmatvec(self._b_form.split(y))
        if not x_form.is_known:
            # If x is no stack, its form stays unknown here, and `join` looks for a tree.
            if self._batch and can_stack(image):
                image = deepcopy(image)  # The probing product may reuse these buffers.
                x_form.is_known = self._lists_items(image, y)
            elif not self._batch and _stacks_without_loss(image):
                x_form.stack = stack_layout(image)
                x_form.is_known = True
        return x_form.join(image, y)

    def _lists_items(self, image: Any, y: Array) -> bool:
        """Whether the entries of a batch's first result are the items, and not a tree's leaves."""
        if is_list_of_rows(image):
            return True
        shape = stack_layout(image).shape
        item_count = y.shape[0]
        if _has_named_tuple(image) or shape[0] != item_count:
            return False
        if shape[1] != item_count:  # The first axis of a leaf would have to count the items.
            return True
        self._extra.count += 1
        probe = self._b_form.split(_probe_with_zero_row(y.shape, y.dtype))
        return _first_row_is_zero(self._rmatvec(probe), item_count)


def _probe_with_zero_row(shape: tuple[int, ...], dtype: Any) -> Array:
    """Random rows, of which the first is zero. A batch's product maps that item to zero."""
    rows = np.random.default_rng(0).standard_normal(shape).astype(dtype)
    rows[0] = 0
    return rows


def _first_row_is_zero(value: Any, row_count: int) -> bool:
    """Whether the value stacks into `row_count` rows, of which the first is zero.

    NaN passes for zero, because the operator of one item may hold NaN.
    """
    shape = _stacked_shape(value)
    if not shape or shape[0] != row_count or _has_named_tuple(value):
        return False
    return not (abs(np.asarray(value)[0]) > 0).any()
