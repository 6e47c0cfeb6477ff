"""`Operator(matvec, x_shape=...)`: the adjoint by automatic differentiation."""

from typing import Any

from .._operators.operator import Operator, is_shape
from .._typing import Array
from .flat import Side, between
from .libraries import Library
from .trees import Structure


def derived(library: Library, A: Operator, b: Array, x: Side, data: Side, batch: bool) -> Operator:
    """A on arrays, with both products. x has A's dtype, or else b's."""
    backend, lead = library.backend, tuple(b.shape[:1]) if batch else ()
    dtype = backend.working_dtype(**({"b": b.dtype} if A.dtype is None else {"A": A.dtype}))
    structure, shapes = shapes_of(A.x_shape)
    if any(shape[: len(lead)] != lead for shape in shapes):
        raise ValueError(
            f"x_shape is {A.x_shape}, but b has {lead[0]} items; in a batch, x_shape is that of "
            "all items, stacked along the first axis"
        )
    like = library.matched(dtype, backend.working_dtype(b=b.dtype))
    zero = structure.build(library.zeros(shape, like) for shape in shapes)
    if not structure.is_leaf:
        x.learn(library, zero, lead)
    x.known = True
    matvec = between(A.matvec, x, data)
    return Operator(matvec, library.adjoint(matvec, x.join(zero, b)), dtype=A.dtype)


def shapes_of(x_shape: Any) -> tuple[Structure, list[tuple[int, ...]]]:
    structure = Structure(x_shape, lambda value: not is_shape(value))
    shapes = (shape for _, shape in structure.leaves("x_shape", x_shape))
    return structure, [tuple(map(int, s if isinstance(s, tuple | list) else [s])) for s in shapes]
