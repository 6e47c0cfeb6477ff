"""Whether the tuples and lists of the caller's own operator are stacked arrays or trees.

For one problem, NumPy arrays of one shape and dtype are stacked. In a batch, the first axis of a
stack counts the items, so the entries are either the items or the leaves of a tree. Where the
shapes allow both, a product tells which: the items of a batch do not affect each other.
"""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

from .._backends import select_for_inputs
from .._operators.operator import Operator
from .._typing import Array
from .flat import Side, between
from .layout import Layout
from .posed import Rewritten
from .stacks import StackLayout, can_stack, has_names, is_uniform, stacked_shape
from .trees import Structure, is_rows


def stacks_b(posed: Rewritten, batch: bool) -> bool:
    """Whether a b that is given in containers is one array."""
    b = posed.b
    if not can_stack(b) or posed.A.rmatvec is None:
        return False
    if batch:
        return _b_holds_items(posed)
    # A list of mixed dtypes has always been stacked. A tuple of them may also be a tree.
    if is_uniform(b) or (isinstance(b, list) and not has_names(b)):
        return True
    return not _works_on_tree(posed)


def stacking(posed: Rewritten, A: Any, data: Side, dtype: Any, batch: bool) -> Operator:
    """A on arrays, with an x that is stacked if it can be."""
    count = partial(_count_product, posed) if batch else None
    rmatvec = StackingAdjoint(A, posed.x, data, count)
    return Operator(between(A.matvec, posed.x, data), rmatvec, dtype=dtype)


class StackingAdjoint:
    """`rmatvec` on arrays. Its first result decides whether x is a stacked array or a tree."""

    def __init__(self, A: Any, x: Side, data: Side, count: Callable[[], None] | None) -> None:
        """`count` is given for a batch, and is called for a product that the engine cannot see."""
        self._rmatvec, self._x, self._data, self._count = A.rmatvec, x, data, count

    def __call__(self, y: Array) -> Array:
        x, image = self._x, self._product(y)
        if not x.known:
            if self._count and can_stack(image):
                image = deepcopy(image)  # The next product may reuse these buffers.
                x.known = self._holds_items(image, y, self._count)
            elif not self._count and is_uniform(image):
                x.stack, x.known = StackLayout.of(image), True
            self._count = None  # This breaks a cycle of references through `posed`.
        return x.join(image, y)

    def _product(self, y: Array) -> Any:
        return self._rmatvec(self._data.split(y))

    def _holds_items(self, image: Any, y: Array, count: Callable[[], None]) -> bool:
        """Whether the entries of a batch's first result are the items, and not a tree's leaves."""
        if is_rows(image):
            return True
        shape, size = StackLayout.of(image).shape, y.shape[0]
        if has_names(image) or shape[0] != size:
            return False
        if shape[1] != size:
            return True
        count()
        return _first_row_is_zero(self._product(_probe_rows(y.shape, y.dtype)), size)


def _b_holds_items(posed: Rewritten) -> bool:
    """Whether the entries of a batch's b are the items. x may still be a tree."""
    backend = select_for_inputs(posed.b)
    b, declared = backend.accept("b", posed.b), backend.declared_dtype(posed.A)
    dtype = backend.working_dtype(b=b.dtype, A=b.dtype if declared is None else declared)
    _count_product(posed)
    try:
        image = posed.A.rmatvec(_probe_rows(b.shape, dtype))
    except Exception:  # An rmatvec for trees may refuse an array in any way.
        return False
    if _first_row_is_zero(image, len(b)):
        return True
    leaves = Structure(image).leaves("rmatvec(y)", image)
    return all(_first_row_is_zero(leaf, len(b)) for _, leaf in leaves)


def _works_on_tree(posed: Rewritten) -> bool:
    """Whether `rmatvec` takes a tree like b, and `matvec` returns one."""
    backend = select_for_inputs(posed.b)
    layout = Layout(backend, "b", posed.b)
    if (declared := backend.declared_dtype(posed.A)) is not None:
        layout.widen(declared)
    x, data = Side("rmatvec(y)"), Side("matvec(x)", layout=layout)
    zero = np.zeros_like(layout.join("b", posed.b))
    try:
        _count_product(posed)
        image = backend.input_array("rmatvec(y)", StackingAdjoint(posed.A, x, data, None)(zero))
        _count_product(posed)
        between(posed.A.matvec, x, data)(image)
    except Exception:  # Products for arrays may refuse a tree in any way.
        return False
    return True


def _probe_rows(shape: tuple[int, ...], dtype: Any) -> Array:
    """Random rows, of which the first is zero. A batch's product maps that item to zero."""
    rows = np.random.default_rng(0).standard_normal(shape).astype(dtype)
    rows[0] = 0
    return rows


def _first_row_is_zero(value: Any, count: int) -> bool:
    """Whether the value stacks into `count` rows, of which the first is zero.

    NaN passes for zero, because the operator of one item may hold it.
    """
    shape = stacked_shape(value)
    if not shape or shape[0] != count or has_names(value):
        return False
    return not (abs(np.asarray(value)[0]) > 0).any()


def _count_product(posed: Rewritten) -> None:
    posed.products += 1
