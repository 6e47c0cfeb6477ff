"""A batch's A and b, checked, as products on matrices with one row for each item."""

from contextlib import suppress
from math import inf, prod
from typing import Any

import numpy as np

from .._backends.backend import spoils_b, spoils_matrix
from .._backends.batched import BatchedVectors
from .._backends.host import as_numpy
from .._backends.vectors import (
    FLUSH_SAFE_SIZE,
    InPlaceVectors,
    LinearMap,
    Product,
    flushing_may_spoil,
    precision_of,
)
from .._engine.problem import Problem, found_zero_gradient
from .._engine.reduction import DenseProblem
from .._iteration.outcome import Outcome
from .._operators.operator import ComplexLinear, Operator, stands_for_matrix
from .._operators.products import OperatorProducts
from .._operators.requests import Driver
from .._status import Status
from .._typing import Array, PerItem


class BatchProblem(Problem):
    """A problem whose b has shape (batch, ...). Each row of `b` is already in its own unit.

    An item with a bad b raises no error. It is marked in `finite`, and solved with a b of zero.
    """

    size: int  # The number of items.
    batched_vectors: BatchedVectors
    adjoint: Product
    stack: Array | None = None  # The items' own matrices, unless they share one or have none.
    finite: PerItem  # This is false for an item whose b is not finite, or whose A or b is spoilt.

    def __init__(self, A: Any, b: Any, given: dict[str, Any]) -> None:
        super().__init__(A, b, given)
        # The products are the library's own, and were not written by the caller.
        self.own_products = not self.matrix_free or isinstance(A, ComplexLinear)
        # The products take any number of rows, so finished items drop out. That needs a shared
        # matrix. Immutable libraries would compile each new shape. And a product rounds differently
        # in another shape, which a second pass cannot bear: `max_vectors` makes such a pass likely.
        self.any_rows = (
            not self.matrix_free
            and self.stack is None
            and isinstance(self.vectors, InPlaceVectors)
            and "max_vectors" not in given
        )

    def can_be_reduced(self) -> bool:
        """Items that scale a shared matrix would each need a factor of their own."""
        scales_shared_matrix = self.stack is None and self.inverse_scale is not None
        return not scales_shared_matrix and super().can_be_reduced()

    def dense(self) -> DenseProblem:
        linear_map = LinearMap(self.forward, self.adjoint, self.batched_vectors, self.cost)
        driver = Driver(linear_map, self.b, 1.0, self.inverse_scale)
        rows = self.b if self.stack is None else self.b[:, None, :]
        return DenseProblem(
            self.backend,
            self.batched_vectors,
            driver,
            self._matrix,
            rows,
            self.b_units,
            self.inverse_scale,
        )

    def _check_b_shape(self, A: Any) -> None:
        shape = self._b_shape
        if not shape or not prod(shape) or (len(shape) == 1 and not _has_one_row(A)):
            raise ValueError(f"b must hold a right-hand side in each row, got shape {shape}")
        self.size = shape[0]
        self.finite = np.ones(self.size, bool)

    def _x_shape_for(self, matrix_shape: tuple[int, ...]) -> tuple[int, ...]:
        if len(matrix_shape) not in (2, 3) or not prod(matrix_shape):
            raise ValueError(
                f"A must be a matrix or a stack of matrices, but has shape {matrix_shape}"
            )
        b_shape = self._b_shape
        items = matrix_shape[0] if len(matrix_shape) == 3 else self.size
        wanted = (items, matrix_shape[-2])
        if b_shape not in (wanted, (*wanted, 1)) and (*b_shape, 1) != wanted:
            raise ValueError(
                f"b has shape {b_shape}, but A of shape {matrix_shape} needs {wanted}: a row each"
            )
        return self.size, matrix_shape[-1], *b_shape[2:]

    def _take_matrix(self, b: Array, dtype: str) -> Array:
        backend, A = self.backend, self._matrix
        shape = tuple(A.shape)
        if len(shape) == 2:
            forward, adjoint, self.cost = backend.products(A, precision_of(dtype))
            self.forward = _on_rows(forward)
            self.adjoint = _on_rows(adjoint)
        elif "sparse" in f"{type(A).__module__} {getattr(A, 'layout', '')}":
            raise TypeError(f"A is a sparse stack of shape {shape}; use an Operator for it")
        else:
            self.stack = backend.cast(A, dtype)
            self.forward, self.adjoint = backend.stack_products(self.stack)
            self.cost = shape[1] * shape[2]
        b = backend.reshape(backend.cast(b, dtype), (self.size, shape[-2]))
        self._choose_kernels(b, dtype)
        return b

    def _take_operator(self, A: Any, given_b: Array) -> Array:
        backend = self.backend
        u_shape = self._b_shape
        column_axis: tuple[int, ...] = ()
        operator = A
        if stands_for_matrix(A):
            column_axis = self._x_shape_for(tuple(A.shape))[2:]
            u_shape = (self.size, A.shape[0])
            operator = Operator(self._shared_product(A, "mat"), self._shared_product(A, "rmat"))
        dtype = self._operator_dtype(A, given_b)
        b = backend.reshape(backend.cast(given_b, dtype), (self.size, prod(u_shape[1:])))
        u = backend.reshape(self._in_units(b, given_b, dtype)[0], u_shape)
        products = OperatorProducts(operator, backend, u, self._complex_x, (self.size,))
        self.forward, self.adjoint = products.maps()
        self.over_reals = products.over_reals
        self.cost = 0
        self.x_shape = products.x_shape + column_axis
        # Items start again at different times, so all must see one dtype throughout.
        self.extra_products = 1 + products.fix_data_dtype()
        products.first = None
        b = products.to_working(b)
        self._choose_kernels(b, products.dtype)
        return b

    def _choose_kernels(self, b: Array, dtype: str) -> None:
        self._dtype = dtype
        self.shape = (b.shape[1], prod(self.x_shape[1:]))
        self.vectors = self.backend.vectors(precision_of(dtype), max(self.shape))
        self.batched_vectors = self.backend.batched_vectors(precision_of(dtype))

    def _shared_product(self, A: Any, prefix: str) -> Product:
        """One product of an object that stands for a matrix, applied to every row."""
        on_columns = getattr(A, prefix + "mat", None)
        on_vector = getattr(A, prefix + "vec")
        xp = self.backend.xp

        def product(rows: Array) -> Array:
            if on_columns:
                # SciPy raises this if the product on a vector is missing. Let that product say so.
                with suppress(TypeError):
                    return on_columns(rows.T).T
            images = (on_vector(rows[i, :]) for i in range(rows.shape[0]))
            return xp.stack([xp.asarray(image, copy=True) for image in images])

        return product

    def _take_b(self, b: Array, given_b: Array) -> None:
        self.b, self.b_units = self._in_units(b, given_b, self._dtype)

    def _in_units(self, b: Array, given_b: Array, dtype: str) -> tuple[Array, PerItem]:
        """Each row times its unit, and the units. A bad row is marked, and becomes zero."""
        backend = self.backend
        batched_vectors = backend.batched_vectors(precision_of(dtype))
        (peaks,) = batched_vectors.read([batched_vectors.peak(b)])
        self.finite &= peaks < inf
        is_tiny = peaks < FLUSH_SAFE_SIZE
        # Asked about a size of zero, `flushing_may_spoil` says whether the device flushes subnormal
        # numbers.
        if is_tiny.any() and flushing_may_spoil(
            backend.vectors(batched_vectors.precision, 1), 0.0, 1
        ):
            for i in np.flatnonzero(is_tiny).tolist():
                if spoils_b(backend, given_b[i, ...], float(peaks[i]), self._is_centred):
                    self.finite[i] = False
        b_units = np.where(self.finite, batched_vectors.unit_for(peaks), 1.0)
        return backend.packed(
            batched_vectors.only(self.finite, batched_vectors.scaled(b, b_units))
        ), b_units

    def _refuse_spoilt(self, outcome: Any, is_out_of_range: PerItem) -> None:
        outcome.status[is_out_of_range] = Status.NOT_FINITE
        outcome.errors.bound[is_out_of_range] = inf
        self._mark_spoilt_matrices(outcome)

    def _mark_spoilt_matrices(self, outcome: Outcome) -> None:
        """Mark the items whose Aᴴb reads as zero only because their A is spoilt."""
        A, backend = self._given_matrix, self.backend
        suspects = np.flatnonzero(found_zero_gradient(outcome))
        if not len(suspects) or A is None or backend.flushed_entries(A) is None:
            return
        is_shared_spoilt = A.ndim == 2 and spoils_matrix(backend, A)
        for i in suspects.tolist():
            if is_shared_spoilt or (A.ndim == 3 and spoils_matrix(backend, A[i, ...])):
                self.finite[i] = False


def _has_one_row(A: Any) -> bool:
    """Whether each item's b may be a scalar."""
    shape = as_numpy("A", A).shape if isinstance(A, list | tuple) else getattr(A, "shape", ())
    return tuple(shape[-2:-1]) == (1,)


def _on_rows(on_columns: Product) -> Product:
    return lambda rows: on_columns(rows.T).T
