"""The caller's A and L as maps on real flat vectors. A complex vector is twice as many reals."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np

from .._backends.backend import Backend, is_complex
from .._backends.vectors import LinearMap, Product, Vectors
from .._engine.problem import SingleProblem
from .._operators.complex import ComplexAdapter, ComplexConversions, FieldCase
from .._operators.operator import is_matrix_free, stands_for_matrix
from .._typing import Array


def data_map(problem: SingleProblem, real: Vectors) -> LinearMap:
    """A diag(scale)⁻¹. A real A in memory keeps its fused sweep."""
    A, backend, inverse_scale = problem.map, problem.backend, problem.inverse_scale
    if inverse_scale is None and not A.vectors.is_complex and backend.local() is backend:
        return A

    def forward(v: Array) -> Array:
        return backend.evaluated(A.forward(v if inverse_scale is None else v * inverse_scale))

    return _on_reals(
        backend, LinearMap(forward, problem.driver.apply_adjoint, A.vectors, A.cost), real
    )


def penalty_map(L: Any, problem: SingleProblem, real: Vectors) -> LinearMap:
    """L, or the identity for None."""
    if L is None:
        return LinearMap(lambda v: v, lambda u: u, real, 0)
    backend = problem.backend.local()
    with _named():
        if is_matrix_free(L):
            products = _RegularizerProducts(L, backend, problem)
            return LinearMap(products.forward, products.adjoint, real, 0)
        L = backend.accept_matrix(L)
        _check_shape(tuple(L.shape), problem.shape[1])
        if is_complex(backend.working_dtype(A=L.dtype)) and not problem.vectors.is_complex:
            raise TypeError("A is complex, but x is real; stack its real and imaginary parts")
        return _on_reals(backend, backend.matrix_map(L, problem.vectors.precision), real)


def declares_complex(L: Any) -> bool:
    dtype = np.asarray(L).dtype if isinstance(L, list | tuple) else getattr(L, "dtype", None)
    return dtype is not None and is_complex(dtype)


class _RegularizerProducts:
    """The checked products of a matrix-free L. Each Lx shows the shape and field of L's range."""

    def __init__(self, L: Any, backend: Backend, problem: SingleProblem) -> None:
        self._L, self._backend, self._precision = L, backend, problem.vectors.precision
        self._x_shape = problem.x_shape
        self._shape: tuple[int, ...] = ()
        self._adapter = self._adapter_for(image_is_complex=False)
        if stands_for_matrix(L):
            _check_shape(tuple(L.shape), problem.shape[1])
            self._x_shape = (problem.shape[1],)
        is_real = backend.declared_dtype(L) is not None and not declares_complex(L)
        self._by_parts = is_real and self._precision.is_complex

    def forward(self, v: Array) -> Array:
        image = self._apply("matvec", self._adapter.unpack_x(v), self._x_shape)
        self._shape = tuple(image.shape)
        image_is_complex = is_complex(image.dtype)
        if image_is_complex != self._adapter.packs_data:
            self._adapter = self._adapter_for(image_is_complex)
        if not prod(self._shape):
            raise ValueError(f"the regularizer's matvec returned shape {self._shape}")
        return self._adapter.pack_data(self._flat(image, image_is_complex))

    def adjoint(self, u: Array) -> Array:
        w = self._apply("rmatvec", self._adapter.unpack_data(u), self._shape)
        if tuple(w.shape) != self._x_shape:
            raise ValueError(
                f"the regularizer's rmatvec returned shape {tuple(w.shape)}, "
                f"but x has shape {self._x_shape}"
            )
        if is_complex(w.dtype) and not self._precision.is_complex:
            raise TypeError(
                f"the regularizer's rmatvec returned {w.dtype}, but x is real; return the real "
                "part, or give the regularizer a complex dtype for a complex x"
            )
        return self._adapter.pack_x(self._flat(w, self._precision.is_complex))

    def _adapter_for(self, image_is_complex: bool) -> ComplexAdapter:
        case = FieldCase.for_real_vectors(self._precision.is_complex, image_is_complex)
        return ComplexAdapter(case, ComplexConversions.of(self._backend))

    def _apply(self, name: str, vector: Array, shape: tuple[int, ...]) -> Array:
        backend = self._backend

        def product(array: Array) -> Array:
            image = backend.call(getattr(self._L, name), backend.deliver(array))
            return backend.accept(f"the result of the regularizer's {name}", image)

        apply: Product = self._adapter.by_parts(product) if self._by_parts else product
        try:
            return apply(backend.reshape(vector, shape))
        except NotImplementedError as error:
            raise TypeError(f"the regularizer does not implement {name}") from error

    def _flat(self, array: Array, as_complex: bool) -> Array:
        backend, precision = self._backend, self._precision
        array = backend.cast(array, precision.complex_name if as_complex else precision.real_name)
        return backend.reshape(array, (prod(array.shape),))


def _on_reals(backend: Backend, A: LinearMap, real: Vectors) -> LinearMap:
    if not A.vectors.is_complex:
        return A
    adapter = ComplexAdapter(FieldCase.PACKED_BOTH, ComplexConversions.of(backend))
    return LinearMap(*adapter.maps(A.forward, A.adjoint), real, A.cost)


def _check_shape(shape: tuple[int, ...], n: int) -> None:
    if len(shape) != 2 or shape[1] != n or not shape[0]:
        raise ValueError(f"A has shape {shape}, but needs one column for each of x's {n} entries")


@contextmanager
def _named() -> Iterator[None]:
    """The checks of a matrix call it A."""
    try:
        yield
    except (TypeError, ValueError) as error:
        error.args = (re.sub(r"\bA\b", "regularizer", str(error)),)
        raise
