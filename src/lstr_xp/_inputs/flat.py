"""An operator on trees as one on arrays."""

from typing import Any

from .._backends import select_for_inputs
from .._backends.backend import Backend
from .._backends.vectors import Product
from .._operators.operator import Operator
from .._typing import Array
from .layout import Layout
from .stacks import StackLayout
from .trees import is_rows, is_tree


class Side:
    """x or the data, which may be a tree. That of x shows only in the first product."""

    __slots__ = ("_batch", "_name", "known", "layout", "options", "stack")

    def __init__(self, name: str, batch: bool = False, layout: Layout | None = None) -> None:
        self._name, self._batch, self.layout, self.known = name, batch, layout, bool(layout)
        self.options: list[str] = []  # those that were given as arrays, which no tree can take
        self.stack: StackLayout | None = (
            None  # what one problem's array was stacked from, if anything
        )

    def join(self, value: Any, other: Array) -> Array:
        """A product's result, in a form that a backend accepts. `other` is what it was given."""
        if not self.known:
            if is_tree(value) and not (self._batch and is_rows(value)):  # which are the items
                lead = tuple(other.shape[:1]) if self._batch else ()
                self.learn(select_for_inputs(other), value, lead)
            self.known = True
        return self.layout.join(self._name, value) if self.layout else value

    def learn(self, backend: Backend, tree: Any, lead: tuple[int, ...]) -> None:
        for name in self.options:
            raise ValueError(f"{name} is one array, but x is a tree; give a number or such a tree")
        self.layout, self.known = Layout(backend, self._name, tree, lead), True

    def split(self, array: Array) -> Any:
        return self.layout.split(array) if self.layout else array


def between(product: Product, source: Side, target: Side) -> Product:
    return lambda array: target.join(product(source.split(array)), array)


def flattened(A: Any, x: Side, data: Side, dtype: Any) -> Operator:
    """A on arrays. Every tuple from `rmatvec` is a tree."""
    return Operator(between(A.matvec, x, data), between(A.rmatvec, data, x), dtype=dtype)


def first_image(backend: Backend, A: Operator, b: Array) -> Array:
    """Aᴴ0, for the structure and the dtype of x."""
    dtype = backend.working_dtype(b=b.dtype, A=b.dtype if A.dtype is None else A.dtype)
    with backend.active():
        image = backend.call(A.rmatvec, backend.zeros(tuple(b.shape), dtype))
        return backend.accept("the result of rmatvec", image)
