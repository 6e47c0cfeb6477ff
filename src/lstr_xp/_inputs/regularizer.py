"""Rewrites the regulariser L of ‖L(x − center)‖ so that L acts on the engine's x.

A matrix, or an object that stands for one as SciPy's `LinearOperator` does, needs no rewriting. Any
other L becomes an `Operator` on single arrays. The caller's L may be foreign, may lack `rmatvec`,
and may take and return trees.
"""

from math import prod
from typing import Any

from .._backends.backend import Backend, dtype_name
from .._backends.vectors import Product
from .._operators.operator import Operator, stands_for_matrix
from .._typing import Array
from . import foreign
from .derived import derived_adjoint, read_x_shape
from .trees import VectorForm


def flat_regularizer(backend: Backend, L: Any, x_form: VectorForm) -> Any:
    """L as the engine takes it.

    `x_form` is shared with A. The first product of A precedes every product of L, so the form is
    known by the time that L needs it.
    """
    if foreign.is_foreign(L):
        operator = foreign.as_operator("regularizer", L)
        if foreign.takes_unpacked_tuple(L):
            operator = _with_unstacked_x(operator, x_form)
        return RegularizerAdapter(backend, operator, x_form, foreign.stated_x_shape(L)).operator()
    if isinstance(L, Operator) and L.rmatvec is None:
        backend.require_autodiff()
        return RegularizerAdapter(backend, L, x_form, L.x_shape).operator()
    has_products = all(callable(getattr(L, name, None)) for name in ("matvec", "rmatvec"))
    if has_products and not stands_for_matrix(L):
        return RegularizerAdapter(backend, L, x_form, None).operator()
    return L


class RegularizerAdapter:
    """The products of a matrix-free L, on single arrays.

    The first `matvec` shows the form of Lx, and the shape and dtype of x. So that call must precede
    the first `rmatvec`.
    """

    def __init__(self, backend: Backend, L: Any, x_form: VectorForm, x_shape: Any) -> None:
        """`x_shape` is the shape of x that L states, or None. A flat x is reshaped to it."""
        self._backend = backend
        self._L = L
        self._x_form = x_form
        self._image_form = VectorForm("the regularizer's matvec(x)")
        self._x_shape = x_shape
        self._stated = None if x_shape is None else read_x_shape(x_shape)
        # If L lacks `rmatvec`, an adjoint is derived for each dtype of x.
        self._derived_adjoints: dict[str, Product] = {}
        # These describe the x of the latest `matvec`. The dtype is empty before the first call.
        self._last_shape: tuple[int, ...] = ()
        self._last_dtype = ""

    def operator(self) -> Operator:
        return Operator(self._matvec, self._rmatvec, dtype=getattr(self._L, "dtype", None))

    def _matvec(self, x: Array) -> Array:
        self._last_shape = tuple(x.shape)
        self._last_dtype = dtype_name(x.dtype)
        return self._image_form.join(self._L.matvec(self._argument(x)), x)

    def _rmatvec(self, y: Array) -> Array:
        backend, shape, dtype = self._backend, self._last_shape, self._last_dtype
        if not dtype:
            raise RuntimeError("the regularizer's rmatvec was called before its matvec")
        if self._L.rmatvec is None:
            if dtype not in self._derived_adjoints:
                zero = backend.zeros(shape, dtype)
                self._derived_adjoints[dtype] = derived_adjoint(backend, self._matvec, zero)
            return self._derived_adjoints[dtype](y)
        name = "the regularizer's rmatvec(y)"
        image = self._L.rmatvec(self._image_form.split(y))
        if self._x_form.layout:
            return self._x_form.layout.join(name, image)
        if self._stated:
            return backend.reshape(backend.input_array(name, image), shape)
        return image

    def _argument(self, x: Array) -> Any:
        """The engine's x in the form that L takes, checked against the shape that L states."""
        if not self._stated:
            return self._x_form.split(x)
        structure, shapes = self._stated
        if self._x_form.layout:
            tree = self._x_form.split(x)
            if not structure.is_leaf:
                leaves = structure.leaves("x, for the regularizer,", tree)
                if [tuple(leaf.shape) for _, leaf in leaves] == shapes:
                    return tree
            found = "is a tree of other shapes"
        else:
            if structure.is_leaf and _may_reshape(tuple(x.shape), shapes[0]):
                return self._backend.reshape(x, shapes[0])
            found = f"has shape {tuple(x.shape)}"
        raise ValueError(f"regularizer takes the shape {self._x_shape}, but x {found}")


def _with_unstacked_x(L: Operator, x_form: VectorForm) -> Operator:
    """An L that receives a stacked x as the tuple from which x was stacked."""
    return Operator(lambda x: L.matvec(tuple(x) if x_form.stack else x), L.rmatvec)


def _may_reshape(shape: tuple[int, ...], stated: tuple[int, ...]) -> bool:
    """Whether x has the stated shape, or is a vector or a column of the stated size."""
    return shape == stated or (prod(shape) == prod(stated) and shape[1:] in ((), (1,)))
