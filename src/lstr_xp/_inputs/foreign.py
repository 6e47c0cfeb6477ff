"""Adapts the operators of other packages, called *foreign* here, to `Operator`.

An operator is recognised by its attributes, so none of these packages is imported:

=======  ==========================================  ====================================
Package  Attributes                                  Other conventions
=======  ==========================================  ====================================
SigPy    a call, and `H`                             `ishape` and `oshape` state shapes.
MRpro    a call, and `H`                             Tuples hold arguments and results.
deepinv  `A` and `A_adjoint`                         A `TensorList` holds several arrays.
ODL      a call, `adjoint`, `domain` and `range`     Vectors are elements of spaces.
others   a call or ``@``, and `H` or `adjoint`
=======  ==========================================  ====================================

ODL's spaces have their own inner products. With ⟨x, z⟩ = zᴴVx in the domain, and W in place of V in
the range, ODL's adjoint is A* = V⁻¹AᴴW. LSTR needs the conjugate transpose, which is Aᴴ = VA*W⁻¹.
V and W must be multiples of the identity on each factor of a product space.
"""

import inspect
from collections.abc import Callable
from functools import partial
from math import isclose, prod
from operator import mul, truediv
from typing import Any

import numpy as np

from .._backends import select_for_inputs
from .._backends.vectors import Product
from .._engine.region import is_array
from .._operators.operator import Operator
from .._typing import Array
from .trees import TreeStructure, is_tree, is_tree_but_not_rows

# A space's weight is measured on three vectors, and counts as uniform if the three values agree to
# this relative tolerance. The margin is heuristic. A smaller one could refuse a uniform space for
# the rounding of its inner product in single precision, and a larger one admits a less exact Aᴴ.
UNIFORM_WEIGHT_RTOL = 1e-4

# An embedding maps an element of one factor of a product space to an element of the whole space.
Embedding = Callable[[Any], Any]


# Recognising an operator


def is_foreign(A: Any) -> bool:
    if hasattr(A, "matvec") or hasattr(A, "rmatvec"):
        return False
    # Arrays, sparse matrices and data frames may have an attribute such as `H` too.
    is_matrix = is_array(A) or hasattr(type(A), "__array__") or hasattr(type(A), "nnz")
    if is_matrix and not callable(A):
        return False
    if _is_deepinv_physics(A):
        return True
    return _can_be_applied(A) and (_has_attribute(A, "H") or _has_attribute(A, "adjoint"))


def takes_unpacked_tuple(A: Any) -> bool:
    """Whether A is a module whose `forward` takes the parts of a tuple as separate arguments."""
    forward = getattr(A, "forward", None)
    if not inspect.ismethod(forward):
        return False
    kinds = [parameter.kind for parameter in inspect.signature(forward).parameters.values()]
    return kinds[:1] == [inspect.Parameter.VAR_POSITIONAL]


def stated_x_shape(A: Any) -> Any:
    """The shape of x that a foreign operator states, or None."""
    if not _has_spaces(A):
        return getattr(A, "ishape", None)
    return None if _is_product_space(A.domain) else getattr(A.domain, "shape", None)


def _has_attribute(A: Any, name: str) -> bool:
    """`hasattr` that does not evaluate a property, which may be expensive or may raise."""
    return hasattr(type(A), name) or hasattr(A, name)


def _can_be_applied(A: Any) -> bool:
    return callable(A) or hasattr(A, "__matmul__")


def _is_deepinv_physics(A: Any) -> bool:
    return _has_attribute(A, "A_adjoint") and callable(getattr(A, "A", None))


def _has_spaces(A: Any) -> bool:
    return all(hasattr(getattr(A, side, None), "element") for side in ("domain", "range"))


def _is_product_space(space: Any) -> bool:
    return hasattr(space, "spaces")


# Vectors


def b_as_arrays(A: Any, b: Any) -> Any:
    """b as an array or a tree, if b was given in the form that the foreign A returns."""
    if _has_spaces(A) or _is_deepinv_physics(A):
        return as_arrays(b)
    return _unwrap_singleton(b)


def as_arrays(value: Any) -> Any:
    """An ODL element or a deepinv `TensorList` as an array or a tree. Other values are kept."""
    if hasattr(getattr(value, "space", None), "element"):
        return _element_as_arrays(value)
    tensors = getattr(value, "x", None)
    if isinstance(tensors, list) and not isinstance(value, tuple):
        return tuple(tensors)
    return value


def _element_as_arrays(element: Any) -> Any:
    """An element of a space as an array, or as a tuple for a product space."""
    if hasattr(element.space, "spaces"):
        return tuple(map(_element_as_arrays, element.parts))
    return element.asarray()


def _unwrap_singleton(value: Any) -> Any:
    """The entry of a tuple that holds one array or tree. Other values are kept."""
    return value[0] if isinstance(value, tuple) and len(value) == 1 and is_tree(value) else value


# Products


def as_operator(name: str, A: Any) -> Operator:
    """A foreign operator as an `Operator` on arrays or trees. Messages call it `name`."""
    if _is_deepinv_physics(A):  # Calling the object itself would add noise.
        return Operator(lambda x: as_arrays(A.A(x)), lambda y: as_arrays(A.A_adjoint(y)))
    adjoint = _adjoint(name, A)
    if _has_spaces(A):
        return _euclidean_operator(name, A, adjoint)
    return Operator(_product(A), _product(adjoint))


def as_operator_for_b(A: Any, b: Any, batch: bool) -> Operator:
    """The foreign A as an `Operator`, checked against b.

    In a batch, an operator that does not take whole batches is applied to each item in turn.
    """
    operator = as_operator("A", A)
    b_shape = getattr(A, "oshape", None)
    # Every PyTorch module has `forward`, and takes whole batches.
    takes_batches = _is_deepinv_physics(A) or hasattr(A, "forward")
    if b_shape is not None and is_array(b):
        takes_batches = tuple(b_shape) == tuple(b.shape)
        item_shape = tuple(b.shape[1:] if batch else b.shape)
        if not takes_batches and tuple(b_shape) != item_shape:
            raise ValueError(f"b has shape {tuple(b.shape)}, but A.oshape is {tuple(b_shape)}")
    if takes_batches or not batch:
        return operator
    rmatvec = item_by_item(operator.rmatvec)
    if is_tree_but_not_rows(b):
        return Operator(item_by_item(operator.matvec), rmatvec)
    # b is one array, so a result of matvec that comes in parts must be joined into one array.
    as_array = partial(select_for_inputs(b).input_array, "the result of matvec")
    return Operator(item_by_item(lambda x: as_array(operator.matvec(x))), rmatvec)


def item_by_item(product: Product) -> Product:
    """The product of a batch, from the product of one item. Both may take and return trees."""

    def apply(batch: Any) -> Any:
        source = TreeStructure(batch)
        arguments = [leaf for _, leaf in source.leaves("b", batch)]
        backend = select_for_inputs(arguments[0])
        images = []
        for i in range(arguments[0].shape[0]):
            image = product(source.build(leaf[i, ...] for leaf in arguments))
            target = TreeStructure(image, is_tree_but_not_rows)
            leaves = target.leaves("the result of a product", image)
            # The leaves are copied because the next product may reuse their buffers.
            images.append([backend.copy_input(backend.input_array(*leaf)) for leaf in leaves])
        return target.build(map(backend.xp.stack, zip(*images, strict=True)))

    return apply


def _adjoint(name: str, A: Any) -> Any:
    """The adjoint of A, as an object that can be called or that supports ``@``.

    `H` or `adjoint` may be an operator, a method that applies it, or a method that returns it.
    """
    try:
        adjoint = A.H if _has_attribute(A, "H") else A.adjoint
        if inspect.ismethod(adjoint) and not inspect.signature(adjoint).parameters:
            adjoint = adjoint()
    except NotImplementedError as error:
        raise TypeError(f"{name} ({type(A).__name__}) has no adjoint: {error}") from error
    if is_array(adjoint) or not _can_be_applied(adjoint):
        raise TypeError(
            f"the adjoint of {name} ({type(A).__name__}) must be an operator, got "
            f"{type(adjoint).__name__}; pass lstr_xp.Operator(matvec, rmatvec)"
        )
    return adjoint


def _product(A: Any) -> Product:
    """x ↦ Ax. A module may take the parts of x as arguments, and return a tuple of one array."""
    call = A if callable(A) else A.__matmul__
    unpacks = takes_unpacked_tuple(A)

    def apply(x: Array) -> Any:
        image = call(*x) if unpacks and isinstance(x, tuple | list) else call(x)
        return _unwrap_singleton(image)

    return apply


# Spaces with weighted inner products


def _euclidean_operator(name: str, A: Any, adjoint: Any) -> Operator:
    """An operator between spaces as one on arrays, with Aᴴ = VA*W⁻¹ as its `rmatvec`."""
    if not all(hasattr(space, "zero") for space in (A.domain, A.range)):
        raise TypeError(f"{name} ({type(A).__name__}) must map arrays to arrays, not to numbers")
    V = _space_weights(name, A.domain, lambda element: element)
    W = _space_weights(name, A.range, lambda element: element)

    def matvec(x: Any) -> Any:
        return _element_as_arrays(A(A.domain.element(x)))

    def rmatvec(y: Any) -> Any:
        image = _element_as_arrays(adjoint(A.range.element(_apply_weights(truediv, y, W))))
        return _apply_weights(mul, image, V)

    return Operator(matvec, rmatvec)


def _apply_weights(operation: Callable[[Any, float], Any], value: Any, weights: Any) -> Any:
    """Multiply or divide each array of the value by the weight of its space."""
    if not isinstance(weights, list):
        return operation(value, weights)
    return tuple(_apply_weights(operation, *pair) for pair in zip(value, weights, strict=True))


def _space_weights(name: str, space: Any, embed: Embedding) -> Any:
    """The weight of a space's inner product, or a nested list of weights for a product space.

    A product space may weigh its factors, so each weight is measured in the whole space, to which
    `embed` leads.
    """
    if _is_product_space(space):
        return [
            _space_weights(name, factor, _factor_embedding(space, i, embed))
            for i, factor in enumerate(space.spaces)
        ]
    shape = tuple(space.shape)
    first_unit_vector = np.eye(1, prod(shape))
    ones = np.ones_like(first_unit_vector)
    ramp = np.linspace(0, 1, ones.size + 1)[1:]
    measured = []
    for entries in (first_unit_vector, ones, ramp):
        element = embed(space.element(entries.reshape(shape)))
        measured.append(abs(element.inner(element)) / np.square(entries).sum())
    if not all(isclose(weight, measured[0], rel_tol=UNIFORM_WEIGHT_RTOL) for weight in measured):
        raise ValueError(
            f"{name} has a space whose inner product weighs its entries unevenly, {space!r}; pass "
            "lstr_xp.Operator(matvec, rmatvec), with the conjugate transpose"
        )
    return float(measured[0])


def _factor_embedding(space: Any, i: int, embed: Embedding) -> Embedding:
    """The embedding of factor i of a product space, given the embedding of that product space."""
    zeros = [factor.zero() for factor in space.spaces]
    return lambda element: embed(space.element([*zeros[:i], element, *zeros[i + 1 :]]))
