"""`Operator(matvec, x_shape=...)`: the adjoint by automatic differentiation."""

from functools import partial
from typing import Any

import numpy as np

from .._backends.backend import Backend, dtype_name
from .._backends.vectors import Product, precision_of
from .._engine.region import is_array
from .._operators.operator import Operator, is_shape
from .._typing import Array
from .flat import Side, between
from .layout import converted
from .trees import Structure


def derived(backend: Backend, A: Operator, b: Array, x: Side, data: Side, batch: bool) -> Operator:
    """A on arrays, with both products. x has A's dtype, or else b's."""
    lead = tuple(b.shape[:1]) if batch else ()
    dtype = backend.working_dtype(**({"b": b.dtype} if A.dtype is None else {"A": A.dtype}))
    structure, shapes = shapes_of(A.x_shape)
    if any(shape[: len(lead)] != lead for shape in shapes):
        raise ValueError(
            f"x_shape is {A.x_shape}, but b has {lead[0]} items; in a batch, x_shape is that of "
            "all items, stacked along the first axis"
        )
    b_precision = precision_of(backend.working_dtype(b=b.dtype))
    like = np.result_type(dtype, b_precision.real_name).name
    zero = structure.build(backend.zeros(shape, like) for shape in shapes)
    if not structure.is_leaf:
        x.learn(backend, zero, lead)
    x.known = True
    matvec = between(A.matvec, x, data)
    return Operator(matvec, derived_adjoint(backend, matvec, x.join(zero, b)), dtype=A.dtype)


def derived_adjoint(backend: Backend, matvec: Product, zero: Array) -> Product:
    """The adjoint of a map that is linear over the reals, and takes arrays like `zero`."""
    return backend.derive_adjoint(matvec, zero, partial(_as_cotangent, backend))


def _as_cotangent(backend: Backend, image: Any, y: Array) -> Array:
    """y in the dtype of `image`, which is a result of `matvec` and must have the shape of y."""
    if not is_array(image):
        raise TypeError(f"matvec returned a {type(image).__name__}, but b is one array")
    shape = tuple(image.shape)
    if shape != tuple(y.shape):
        raise ValueError(f"matvec returned shape {shape}, but b has shape {tuple(y.shape)}")
    return converted(backend, y, dtype_name(image.dtype))


def shapes_of(x_shape: Any) -> tuple[Structure, list[tuple[int, ...]]]:
    structure = Structure(x_shape, lambda value: not is_shape(value))
    shapes = (shape for _, shape in structure.leaves("x_shape", x_shape))
    return structure, [tuple(map(int, s if isinstance(s, tuple | list) else [s])) for s in shapes]
