"""The adjoint of ``Operator(matvec, x_shape=...)``, by automatic differentiation.

A linear map is its own Jacobian, so Aᴴy is the vector-Jacobian product of `matvec` with the
cotangent y, at any x. The backends of PyTorch and JAX compute that product at x = 0.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backends.backend import Backend, dtype_name
from .._backends.vectors import Product, precision_of
from .._engine.region import is_array
from .._operators.operator import Operator, is_shape
from .._typing import Array
from .trees import TreeStructure, VectorForm, cast_or_real_part, flat_product


class ShapeTree(NamedTuple):
    """The structure and the leaves' shapes that an `x_shape` states. One shape is a single leaf."""

    structure: TreeStructure
    shapes: list[tuple[int, ...]]


def read_x_shape(x_shape: Any) -> ShapeTree:
    structure = TreeStructure(x_shape, lambda value: not is_shape(value))
    shapes = []
    for _, shape in structure.leaves("x_shape", x_shape):
        lengths = shape if isinstance(shape, tuple | list) else [shape]
        shapes.append(tuple(map(int, lengths)))
    return ShapeTree(structure, shapes)


def with_derived_adjoint(
    backend: Backend, A: Operator, b: Array, x_form: VectorForm, b_form: VectorForm, batch: bool
) -> Operator:
    """A on single arrays, with both products.

    A `VectorForm` says whether a vector is one array or a tree. This function also fills in
    `x_form`, from `A.x_shape`.

    x has the dtype that A declares, or else that of b. Its precision is at least that of b.
    """
    batch_shape = tuple(b.shape[:1]) if batch else ()
    if A.dtype is None:
        dtype = backend.working_dtype(b=b.dtype)
    else:
        dtype = backend.working_dtype(A=A.dtype)
    structure, shapes = read_x_shape(A.x_shape)
    if any(shape[: len(batch_shape)] != batch_shape for shape in shapes):
        raise ValueError(
            f"x_shape is {A.x_shape}, but b has {batch_shape[0]} items; in a batch, x_shape is "
            "that of all items, stacked along the first axis"
        )
    b_precision = precision_of(backend.working_dtype(b=b.dtype))
    x_dtype = np.result_type(dtype, b_precision.real_name).name
    zero = structure.build(backend.zeros(shape, x_dtype) for shape in shapes)
    if not structure.is_leaf:
        x_form.set_tree(backend, zero, batch_shape)
    x_form.is_known = True
    matvec = flat_product(A.matvec, x_form, b_form)
    rmatvec = derived_adjoint(backend, matvec, x_form.join(zero, b))
    return Operator(matvec, rmatvec, dtype=A.dtype)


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
    return cast_or_real_part(backend, y, dtype_name(image.dtype))
