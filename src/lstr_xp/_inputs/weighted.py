"""diag(w) A, for each form of A. A matrix is copied, and so stays a matrix."""

from math import nan, prod
from typing import Any

from .._backends.backend import Backend, dtype_name
from .._backends.runtime import loading
from .._backends.vectors import Product
from .._operators.operator import ComplexLinear, Operator, stands_for_matrix
from .._operators.products import OnReals
from .._typing import Array
from .foreign import for_each
from .layout import converted
from .weights import Weights


class WeightedProducts:
    """A matrix-free A with its rows weighted."""

    def __init__(self, backend: Backend, A: Any, weights: Weights, shape: tuple[int, ...]) -> None:
        """`shape` is that of the results of A's `matvec`."""
        self._backend, self._A, self._shape = backend, A, shape
        self._weights = [backend.reshape(array, shape) for array in weights[:2]]
        self.dtype = backend.declared_dtype(A)
        if stands_for_matrix(A):
            names = ("shape", "dims", "dimsd")
            vars(self).update({name: getattr(A, name) for name in names if hasattr(A, name)})

    def matvec(self, x: Array) -> Array:
        backend = self._backend
        image = backend.input_array("the result of matvec", self._A.matvec(x))
        if (shape := tuple(image.shape)) != self._shape:  # or it might broadcast
            raise ValueError(f"matvec returned shape {shape}, but b has shape {self._shape}")
        return backend.weigh(image, *self._weights)

    def rmatvec(self, y: Array) -> Array:
        weighted = self._backend.weigh(y, *self._weights)
        return self._backend.apply_adjoint(self._A, weighted, OnReals)


def weighted_operator(backend: Backend, A: Any, weights: Weights, batch: bool) -> Any:
    shape = tuple(weights.values.shape)
    if stands_for_matrix(A) and batch:
        check_rows(tuple(A.shape), shape, batch)
        products = _on_rows(A, "mat"), _on_rows(A, "rmat")
        A = _stacked(backend, products, A.shape, shape, backend.declared_dtype(A))
    elif stands_for_matrix(A):
        shape = (prod(shape),)
    return WeightedProducts(backend, A, weights, shape)


def weighted_matrix(backend: Backend, A: Any, weights: Weights, dtype: str) -> Any:
    """For one problem, a stack of matrices, or a batch that shares both A and the weights."""
    count = len(weights.units)
    values, kept = (backend.reshape(array, (count, A.shape[-2])) for array in weights[:2])
    if len(A.shape) == 2:
        values, kept = values[0, :], kept[0, :]
    return backend.weigh_rows(A, values, kept, dtype)


def shared_matrix(
    backend: Backend, A: Any, b: Array, weights: Weights, dtype: str
) -> tuple[Operator, Array]:
    """A and b for items that weigh one matrix each in their own way. No item gets a copy of it."""
    shape, (m, n) = tuple(b.shape), A.shape
    xp = backend.xp
    products = backend.row_products(A, len(weights.units), dtype, _tensor_products)
    if not xp.all(weights.kept):
        # In Aᴴy, a zero cannot hide a row that is not finite. Such rows spoil their own mean.
        with backend.active():
            means = products[0](backend.zeros((len(weights.units), n), dtype) + 0.5 / n)
        if not xp.all(sound := xp.isfinite(means[0, :])):
            A = backend.weigh_rows(A, converted(backend, sound, _real(weights)), sound, dtype)
            products = backend.row_products(A, len(weights.units), dtype, _tensor_products)
            spoilt = backend.reshape(backend.reshape(weights.kept, (shape[0], m)) & ~sound, shape)
            b = b + backend.masked(backend.zeros(shape, _real(weights)) + nan, spoilt)
    operator = _stacked(backend, products, (m, n), shape, dtype)
    weighted = WeightedProducts(backend, operator, weights, shape)
    return ComplexLinear(weighted.matvec, weighted.rmatvec, dtype=dtype), b


def check_rows(matrix: tuple[int, ...], b: tuple[int, ...], batch: bool) -> None:
    """Weights would broadcast where the engine refuses."""
    if len(matrix) not in ((2, 3) if batch else (2,)) or not prod(matrix):
        hint = "; use solve_batch for a stack of matrices" if len(matrix) == 3 and not batch else ""
        raise ValueError(f"A must be a matrix with entries, but has shape {matrix}{hint}")
    wanted = (*(matrix[:-2] or b[:batch]), matrix[-2])
    if b not in (wanted, (*wanted, 1)) and (*b, 1) != wanted:
        hint = "" if batch or len(b) != 2 else "; use solve_batch for several right-hand sides"
        raise ValueError(f"b has shape {b}, but A of shape {matrix} needs {wanted}{hint}")


def _stacked(
    backend: Backend,
    products: tuple[Product, Product],
    matrix: tuple[int, int],
    b: tuple[int, ...],
    dtype: Any,
) -> Operator:
    """Products on rows, in the shapes of a batch. x has columns if b has."""
    reshape, (forward, adjoint), (m, n) = backend.reshape, products, matrix
    return Operator(
        lambda x: reshape(forward(reshape(x, (b[0], n))), b),
        lambda y: reshape(adjoint(reshape(y, (b[0], m))), (b[0], n, *b[2:])),
        dtype=dtype,
    )


def _tensor_products(A: Array, b: Array) -> tuple[Product, Product]:
    """A and Aᴴ on the rows of tensors. The import is lazy because it loads PyTorch."""
    with loading:
        from .._autograd.products import matrix_products

    products = matrix_products(A, b)
    return products.forward, products.adjoint


def _on_rows(A: Any, name: str) -> Product:
    block = getattr(A, name + "mat", None)
    return (lambda rows: block(rows.T).T) if block else for_each(getattr(A, name + "vec"))


def _real(weights: Weights) -> str:
    return dtype_name(weights.values.dtype)
