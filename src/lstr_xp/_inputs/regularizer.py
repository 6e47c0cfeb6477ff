"""L in any form as a matrix, an object that stands for one, or an `Operator` on arrays like x."""

from math import prod
from typing import Any

from .._backends.backend import Backend, dtype_name
from .._backends.vectors import Product
from .._operators.operator import Operator, stands_for_matrix
from .._typing import Array
from . import foreign
from .derived import derived_adjoint, shapes_of
from .flat import Side


def plain_regularizer(backend: Backend, L: Any, x: Side) -> Any:
    """`x` is that of A, whose first product comes before any of L."""
    if foreign.is_foreign(L):
        adapted = foreign.adapted("regularizer", L)
        if foreign.takes_many(L):
            adapted = _on_parts(adapted, x)
        return Regularizer(backend, adapted, x, foreign.input_shape(L))()
    if isinstance(L, Operator) and L.rmatvec is None:
        backend.require_autodiff()
        return Regularizer(backend, L, x, L.x_shape)()
    has_products = all(callable(getattr(L, name, None)) for name in ("matvec", "rmatvec"))
    return Regularizer(backend, L, x, None)() if has_products and not stands_for_matrix(L) else L


class Regularizer:
    """Learns the form of Lx from the first `matvec`, which must precede the first `rmatvec`."""

    def __init__(self, backend: Backend, L: Any, x: Side, x_shape: Any) -> None:
        """`x_shape` is what L states, or None. A flat x is reshaped to it."""
        self._backend, self._L, self._x, self._x_shape = backend, L, x, x_shape
        self._image = Side("the regularizer's matvec(x)")
        self._stated = None if x_shape is None else shapes_of(x_shape)
        self._adjoints: dict[str, Product] = {}  # the derived ones, for each dtype of x
        self._last: tuple[tuple[int, ...], str] = (), ""  # the shape and dtype of x

    def __call__(self) -> Operator:
        return Operator(self._matvec, self._rmatvec, dtype=getattr(self._L, "dtype", None))

    def _matvec(self, x: Array) -> Array:
        self._last = tuple(x.shape), dtype_name(x.dtype)
        return self._image.join(self._L.matvec(self._argument(x)), x)

    def _rmatvec(self, y: Array) -> Array:
        backend, (shape, dtype) = self._backend, self._last
        if not dtype:
            raise RuntimeError("the regularizer's rmatvec was called before its matvec")
        if self._L.rmatvec is None:
            if dtype not in self._adjoints:
                zero = backend.zeros(shape, dtype)
                self._adjoints[dtype] = derived_adjoint(backend, self._matvec, zero)
            return self._adjoints[dtype](y)
        name, image = "the regularizer's rmatvec(y)", self._L.rmatvec(self._image.split(y))
        if self._x.layout:
            return self._x.layout.join(name, image)
        return backend.reshape(backend.input_array(name, image), shape) if self._stated else image

    def _argument(self, x: Array) -> Any:
        if not self._stated:
            return self._x.split(x)
        structure, shapes = self._stated
        if self._x.layout:
            tree = self._x.split(x)
            parts = [] if structure.is_leaf else structure.leaves("x, for the regularizer,", tree)
            if [tuple(part.shape) for _, part in parts] == shapes:
                return tree
        elif structure.is_leaf and _fits(tuple(x.shape), shapes[0]):
            return self._backend.reshape(x, shapes[0])
        found = "is a tree of other shapes" if self._x.layout else f"has shape {tuple(x.shape)}"
        raise ValueError(f"regularizer takes the shape {self._x_shape}, but x {found}")


def _on_parts(L: Operator, x: Side) -> Operator:
    """L with a stacked x handed to it as the tuple that x was stacked from."""
    return Operator(lambda value: L.matvec(tuple(value) if x.stack else value), L.rmatvec)


def _fits(shape: tuple[int, ...], stated: tuple[int, ...]) -> bool:
    """A vector or a column may take any shape of its size."""
    return shape == stated or (prod(shape) == prod(stated) and shape[1:] in ((), (1,)))
