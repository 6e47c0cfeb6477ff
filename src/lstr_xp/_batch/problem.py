"""A batch's A and b, checked, as products on matrices with one row for each item."""

from contextlib import suppress
from math import inf, prod
from typing import Any

import numpy as np

from .. import _backends
from .._backends.backend import spoils_b, spoils_matrix
from .._backends.host import as_numpy
from .._backends.vectors import SAFE, InPlaceVectors, LinearMap, Product, at_risk, precision_of
from .._engine.reduction import DenseProblem
from .._engine.region import Region, has_complex_center
from .._operators.operator import ComplexLinear, Operator, is_matrix_free, stands_for_matrix
from .._operators.products import Products
from .._operators.requests import Driver
from .._typing import Array, PerItem


class BatchProblem:
    """Like `Problem`, for b of shape (batch, ...). Each row of `b` is already in its unit."""

    forward: Product
    adjoint: Product
    x_shape: tuple[int, ...]

    def __init__(self, A: Any, b: Any, given: dict[str, Any]) -> None:
        self.matrix_free = is_matrix_free(A)
        self.backend, b = _backends.select(b, None if self.matrix_free else A, given.get("threads"))
        if not prod(b.shape) or not b.ndim or (b.ndim == 1 and not _has_one_row(A)):
            raise ValueError(
                f"b must hold a right-hand side in each row, got shape {tuple(b.shape)}"
            )
        self.size, self.cost, self.extra_products = b.shape[0], 0, 0
        self.own_products = not self.matrix_free or isinstance(A, ComplexLinear)  # no caller's
        self.any_rows = False  # the products take any number of rows, so finished items drop out
        self.over_reals = False  # see `BasisPlan.over_reals`
        self.stack: Array | None = None  # the items' own matrices
        self.finite, self._complex_x = np.ones(self.size, bool), has_complex_center(given)
        self._given_matrix = None if self.matrix_free else A
        self._given_b, self._centred = b, given.get("center") is not None
        with self.backend.active():
            b, dtype = (self._operator if self.matrix_free else self._matrix)(A, b)
            self.shape = b.shape[1], prod(self.x_shape[1:])
            self.vectors = self.backend.vectors(precision_of(dtype), max(self.shape))
            self.stacked = self.backend.stacked(precision_of(dtype))
            # Immutable libraries compile each new shape. And a product rounds differently in
            # another shape, which a second pass cannot bear: a small window makes one likely.
            self.any_rows &= isinstance(self.vectors, InPlaceVectors) and "max_vectors" not in given
            self.region = Region(given, self.backend, self.vectors, self.x_shape, self.stacked)
            self.stretch = self.region.stretch
            if self.region.center is not None:
                b = b - self.forward(self.region.center)
                self.extra_products += 1
            self.b, self.units = self._in_units(b, dtype)

    def dense(self) -> DenseProblem | None:
        """For a reduction. Items that scale a shared matrix would each need their own."""
        weights, shared = self.region.weights, self.stack is None
        if self.matrix_free or (shared and weights is not None):
            return None
        if not self.backend.has_gram(self._accepted):
            return None
        linear_map = LinearMap(self.forward, self.adjoint, self.stacked, self.cost)
        system, rows = (
            Driver(linear_map, self.b, 1.0, weights),
            self.b if shared else self.b[:, None, :],
        )
        return DenseProblem(
            self.backend, self.stacked, system, self._accepted, rows, self.units, weights
        )

    def note_stuck(self, items: PerItem) -> None:
        """For these Aᴴb reads as zero, which an A out of range would explain."""
        A, backend = self._given_matrix, self.backend
        if not len(items) or A is None or backend.flushed_entries(A) is None:
            return
        shared = A.ndim == 2 and spoils_matrix(backend, A)
        for i in items.tolist():
            if shared or (A.ndim == 3 and spoils_matrix(backend, A[i, ...])):
                self.finite[i] = False

    def _in_units(self, b: Array, dtype: str) -> tuple[Array, PerItem]:
        """Each row times its power of two. One that is out of range is noted, and becomes zero."""
        stacked = self.backend.stacked(precision_of(dtype))
        (peaks,) = stacked.read([stacked.peak(b)])
        self.finite &= peaks < inf
        if (tiny := peaks < SAFE).any() and at_risk(
            self.backend.vectors(stacked.precision, 1), 0.0, 1
        ):
            for i in np.flatnonzero(tiny).tolist():
                row, peak = self._given_b[i, ...], float(peaks[i])
                self.finite[i] &= not spoils_b(self.backend, row, peak, self._centred)
        units = np.where(self.finite, stacked.unit_for(peaks), 1.0)
        return self.backend.packed(stacked.only(self.finite, stacked.scaled(b, units))), units

    def _matrix(self, A: Any, b: Array) -> tuple[Array, str]:
        backend = self.backend
        A = self._accepted = backend.accept_matrix(A)
        shape = tuple(A.shape)
        self._check_shapes(shape, tuple(b.shape))
        dtype = backend.working_dtype(A=A.dtype, b=b.dtype)
        dtype = precision_of(dtype).complex_name if self._complex_x else dtype
        if len(shape) == 2:
            forward, adjoint, self.cost = backend.products(A, precision_of(dtype))
            self.forward, self.adjoint = _on_rows(forward), _on_rows(adjoint)
            self.any_rows = True
        elif "sparse" in f"{type(A).__module__} {getattr(A, 'layout', '')}":
            raise TypeError(f"A is a sparse stack of shape {shape}; use an Operator for it")
        else:
            self.stack = backend.cast(A, dtype)
            self.forward, self.adjoint = backend.stack_products(self.stack)
            self.cost = shape[1] * shape[2]
        return backend.reshape(backend.cast(b, dtype), (self.size, shape[-2])), dtype

    def _operator(self, A: Any, b: Array) -> tuple[Array, str]:
        backend, shape, declared = self.backend, tuple(b.shape), self.backend.declared_dtype(A)
        if is_matrix := stands_for_matrix(A):
            self._check_shapes(tuple(A.shape), shape)
            shape = self.size, A.shape[0]
            A = Operator(*(self._shared(A, name) for name in ("mat", "rmat")))
        dtype = backend.working_dtype(b=b.dtype, A=b.dtype if declared is None else declared)
        b = backend.reshape(backend.cast(b, dtype), (self.size, prod(shape[1:])))
        probe = backend.reshape(self._in_units(b, dtype)[0], shape)
        products = Products(A, backend, probe, self._complex_x, (self.size,))
        self.forward, self.adjoint = products.maps()
        self.over_reals = products.over_reals
        column = (1,) if is_matrix and len(self.x_shape) == 3 else ()
        # Items start again at different times, so all must see one dtype throughout.
        self.x_shape, self.extra_products = products.x_shape + column, 1 + products.settle()
        products.first = None
        return products.inward(b), products.dtype

    def _shared(self, A: Any, name: str) -> Product:
        """One product of an object that stands for a matrix, applied to every row."""
        block, single = getattr(A, name + "mat", None), getattr(A, name + "vec")
        xp = self.backend.xp

        def product(rows: Array) -> Array:
            if block:
                with suppress(TypeError):  # SciPy's, if `single` is missing: let that say so
                    return block(rows.T).T
            each = (single(rows[i, :]) for i in range(rows.shape[0]))
            return xp.stack([xp.asarray(image, copy=True) for image in each])

        return product

    def _check_shapes(self, matrix: tuple[int, ...], b: tuple[int, ...]) -> None:
        if len(matrix) not in (2, 3) or not prod(matrix):
            raise ValueError(f"A must be a matrix or a stack of matrices, but has shape {matrix}")
        wanted = (matrix[0] if len(matrix) == 3 else self.size, matrix[-2])
        if b not in (wanted, (*wanted, 1)) and (*b, 1) != wanted:
            raise ValueError(f"b has shape {b}, but A of shape {matrix} needs {wanted}: a row each")
        self.x_shape = self.size, matrix[-1], *b[2:]


def _has_one_row(A: Any) -> bool:
    """Whether each item's b may be a scalar."""
    shape = as_numpy("A", A).shape if isinstance(A, list | tuple) else getattr(A, "shape", ())
    return tuple(shape[-2:-1]) == (1,)


def _on_rows(on_columns: Product) -> Product:
    return lambda rows: on_columns(rows.T).T
