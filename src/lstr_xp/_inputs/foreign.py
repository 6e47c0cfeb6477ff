"""Other packages' operators, known by their attributes: `H`, `adjoint`, or `A` and `A_adjoint`."""

import inspect
from functools import partial
from typing import Any

from .._backends import select_for_inputs
from .._backends.vectors import Product
from .._engine.region import is_array
from .._operators.operator import Operator
from .._typing import Array
from . import spaces
from .trees import Structure, is_rows, is_tree


def is_foreign(A: Any) -> bool:
    """Arrays, sparse matrices and data frames may have these attributes too."""
    if hasattr(A, "matvec") or hasattr(A, "rmatvec"):
        return False
    is_matrix = is_array(A) or hasattr(type(A), "__array__") or hasattr(type(A), "nnz")
    if is_matrix and not callable(A):
        return False
    if _is_physics(A):
        return True
    return (callable(A) or hasattr(A, "__matmul__")) and (_has(A, "H") or _has(A, "adjoint"))


def adapted(name: str, A: Any) -> Operator:
    """A foreign operator as one of ours."""
    if _is_physics(A):  # its call would add noise
        return Operator(lambda x: unpacked(A.A(x)), lambda y: unpacked(A.A_adjoint(y)))
    adjoint = _adjoint(name, A)
    if spaces.has_spaces(A):
        return spaces.euclidean(name, A, adjoint)
    return Operator(_product(A), _product(adjoint))


def adapted_to(A: Any, b: Any, batch: bool) -> Operator:
    """The same, checked against b. In a batch, one that knows no batch takes each item in turn."""
    operator, stated = adapted("A", A), getattr(A, "oshape", None)
    is_batched = _is_physics(A) or hasattr(A, "forward")  # as every module of a network is
    if stated is not None and is_array(b):
        is_batched, shape = tuple(stated) == tuple(b.shape), tuple(b.shape[batch:])
        if not is_batched and tuple(stated) != shape:
            raise ValueError(f"b has shape {tuple(b.shape)}, but A.oshape is {tuple(stated)}")
    if is_batched or not batch:
        return operator
    if is_tree(b) and not is_rows(b):
        return Operator(for_each(operator.matvec), for_each(operator.rmatvec))
    # The result of matvec may come in parts, which this joins into one array.
    as_array = partial(select_for_inputs(b).input_array, "the result of matvec")
    return Operator(for_each(lambda x: as_array(operator.matvec(x))), for_each(operator.rmatvec))


def data(A: Any, b: Any) -> Any:
    """b as arrays, if it is in the form that A returns."""
    return unpacked(b) if spaces.has_spaces(A) or _is_physics(A) else _sole(b)


def input_shape(A: Any) -> Any:
    """The shape of x, if a foreign operator states it."""
    return spaces.shape_of(A.domain) if spaces.has_spaces(A) else getattr(A, "ishape", None)


def unpacked(value: Any) -> Any:
    """An element of a space, or a holder of a list of arrays, as an array or a tree."""
    if spaces.is_element(value):
        return spaces.arrays(value)
    parts = getattr(value, "x", None)
    return tuple(parts) if isinstance(parts, list) and not isinstance(value, tuple) else value


def for_each(product: Product) -> Product:
    """The product of one item as that of a stack of them."""

    def apply(stack: Any) -> Any:
        source = Structure(stack)
        parts = [part for _, part in source.leaves("b", stack)]
        backend, images = select_for_inputs(parts[0]), []
        for i in range(parts[0].shape[0]):
            image = product(source.build(part[i, ...] for part in parts))
            target = Structure(image, lambda value: is_tree(value) and not is_rows(value))
            leaves = target.leaves("the result of a product", image)
            images.append([backend.copy_input(backend.input_array(*leaf)) for leaf in leaves])
        return target.build(map(backend.xp.stack, zip(*images, strict=True)))

    return apply


def _has(A: Any, name: str) -> bool:
    """A property is not run: it may be dear, or raise."""
    return hasattr(type(A), name) or hasattr(A, name)


def _is_physics(A: Any) -> bool:
    return _has(A, "A_adjoint") and callable(getattr(A, "A", None))


def _adjoint(name: str, A: Any) -> Any:
    """The attribute may be the adjoint, its product, or a method that returns the adjoint."""
    try:
        adjoint = A.H if _has(A, "H") else A.adjoint
        if inspect.ismethod(adjoint) and not inspect.signature(adjoint).parameters:
            adjoint = adjoint()
    except NotImplementedError as error:
        raise TypeError(f"{name} ({type(A).__name__}) has no adjoint: {error}") from error
    if is_array(adjoint) or not (callable(adjoint) or hasattr(adjoint, "__matmul__")):
        raise TypeError(
            f"the adjoint of {name} ({type(A).__name__}) must be an operator, got "
            f"{type(adjoint).__name__}; pass lstr_xp.Operator(matvec, rmatvec)"
        )
    return adjoint


def _product(A: Any) -> Product:
    """A module may take the parts of a tuple as its arguments, and return a tuple of one."""
    call, spreads = A if callable(A) else A.__matmul__, takes_many(A)

    def apply(x: Array) -> Any:
        return _sole(call(*x) if spreads and isinstance(x, tuple | list) else call(x))

    return apply


def _sole(value: Any) -> Any:
    return value[0] if isinstance(value, tuple) and len(value) == 1 and is_tree(value) else value


def takes_many(A: Any) -> bool:
    """Whether A is a module that takes the parts of a tuple as its arguments."""
    if not inspect.ismethod(forward := getattr(A, "forward", None)):
        return False
    kinds = [parameter.kind for parameter in inspect.signature(forward).parameters.values()]
    return kinds[:1] == [inspect.Parameter.VAR_POSITIONAL]
