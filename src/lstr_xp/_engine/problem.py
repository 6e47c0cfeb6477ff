"""The caller's A and b, checked and turned into what the iteration works on.

The iteration solves min ‖Ãz − b̃‖ in a ball, on flat vectors, with

    Ã = A diag(inverse_scale),   b̃ = b − A center,   z = scale ⊙ (x − center).

It multiplies b̃ by a *unit*, a power of two, so that ‖b̃‖² neither overflows nor underflows.

Some devices flush subnormal numbers to zero. A vector is *spoilt* if it has lost entries that
matter in this way, or is beyond the range of its dtype. Its result gets `Status.NOT_FINITE`.
"""

from abc import ABC, abstractmethod
from math import inf, prod
from typing import Any

from .. import _backends
from .._backends.backend import spoils_b, spoils_matrix
from .._backends.batched import BatchedVectors
from .._backends.vectors import LinearMap, Product, SweepReply, Vectors, precision_of, unit_for
from .._iteration.outcome import Outcome
from .._operators.operator import is_matrix_free, stands_for_matrix
from .._operators.products import OperatorProducts
from .._operators.requests import Driver
from .._result import Result, make_result
from .._status import Status
from .._typing import Array, PerItem
from .reduction import DenseProblem
from .region import Region, has_complex_center


class Problem(ABC):
    """The steps from the caller's A and b to Ã and b̃, and from z back to the caller's x.

    `SingleProblem` and `BatchProblem` supply what depends on the number of right-hand sides.
    """

    # A subclass sets these when it takes the matrix or the operator.
    x_shape: tuple[int, ...]  # The shape in which the caller gets x.
    shape: tuple[int, int]  # The (m, n) of one item.
    cost: int  # The cost of a product, in entries of a dense matrix. Zero stands for unknown.
    forward: Product  # The product with A, without the scale.
    vectors: Vectors  # The kernels for one vector.
    batched_vectors: BatchedVectors | None = None  # The kernels for the rows of a batch.
    over_reals = False  # The products are linear over ℝ only: see `BasisPlan.over_reals`.

    # These keep their defaults unless there is a `scale` or a `center`.
    region: Region | None = None
    inverse_scale: Array | None = None
    magnification = 1.0  # The factor by which `scale` may magnify a relative error in z.

    def __init__(
        self, A: Any, b: Any, given: dict[str, Any], keep: bool = False, complex_x: bool = False
    ) -> None:
        """`given` holds the checked options. `complex_x` makes x complex even for real data.

        If `keep`, the problem outlives the call, and must not see later changes to b.
        """
        self.matrix_free = is_matrix_free(A)
        self._given_matrix = None if self.matrix_free else A
        backend, given_b = _backends.select(b, self._given_matrix, given.get("threads"))
        self.backend = backend
        # The products that were made outside the iteration, and that no result has counted yet.
        self.extra_products = 0
        self._is_centred = "center" in given
        self._b_shape = tuple(given_b.shape)
        self._check_b_shape(A)
        self._complex_x = complex_x or (self._is_centred and has_complex_center(given))
        with backend.active():
            if self.matrix_free:
                b = self._take_operator(A, given_b)
            else:
                self._matrix = backend.accept_matrix(A)
                self.x_shape = self._x_shape_for(tuple(self._matrix.shape))
                dtype = backend.working_dtype(A=self._matrix.dtype, b=given_b.dtype)
                if self._complex_x:
                    dtype = precision_of(dtype).complex_name
                b = self._take_matrix(given_b, dtype)
            if self._is_centred or "scale" in given:
                self.region = Region(
                    given, backend, self.vectors, self.x_shape, self.batched_vectors
                )
                self.inverse_scale = self.region.inverse_scale
                self.magnification = self.region.magnification
            if keep:
                b = self._kept_b = self.vectors.copy(b)
            if self.region and self._is_centred:
                b = b - self.forward(self.region.center)
                self.extra_products += 1
            self._take_b(b, given_b)

    def can_be_reduced(self) -> bool:
        """Whether A is a dense matrix whose Gram matrix the backend can form."""
        return not self.matrix_free and self.backend.has_gram(self._matrix)

    def restore(self, outcome: Outcome) -> None:
        """Turn the outcome's z into x, refuse a spoilt x, and add the products not yet counted."""
        is_out_of_range = self.region.restore(outcome) if self.region else False
        self._refuse_spoilt(outcome, is_out_of_range)
        outcome.cost.products += self.extra_products
        self.extra_products = 0

    def deliver(self, x: Array) -> Array:
        """A flat x in the caller's shape and library."""
        return self.backend.deliver(self.backend.reshape(x, self.x_shape))

    def _operator_dtype(self, A: Any, b: Array) -> str:
        """The dtype in which b is first given to an operator, whose products may then widen it."""
        declared = self.backend.declared_dtype(A)
        return self.backend.working_dtype(b=b.dtype, A=b.dtype if declared is None else declared)

    @abstractmethod
    def dense(self) -> DenseProblem:
        """What a reduction needs of this problem, which `can_be_reduced`."""

    @abstractmethod
    def _check_b_shape(self, A: Any) -> None:
        """Refuse a b that no A of this kind could fit."""

    @abstractmethod
    def _x_shape_for(self, matrix_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of x for a matrix of this shape. Raises an error unless b fits the matrix."""

    @abstractmethod
    def _take_matrix(self, b: Array, dtype: str) -> Array:
        """Set up the products with `_matrix`. Returns b, flat and in the working dtype."""

    @abstractmethod
    def _take_operator(self, A: Any, b: Array) -> Array:
        """Set up the caller's own products. Returns b, flat and in the working dtype."""

    @abstractmethod
    def _take_b(self, b: Array, given_b: Array) -> None:
        """Hold b̃ and choose its unit. `given_b` is the caller's, before any cast or shift."""

    @abstractmethod
    def _refuse_spoilt(self, outcome: Outcome, is_out_of_range: PerItem) -> None:
        """Withhold success where x is out of range, or where A or b is spoilt."""


class SingleProblem(Problem):
    """A problem with one right-hand side. Its `driver` serves the requests of the iteration."""

    map: LinearMap  # A, whose sweep may fuse the two products.
    # These are set only for an operator. The product Aᴴb that showed the shape of x also serves as
    # the first product of the iteration.
    _products: OperatorProducts | None = None
    _first_reply: SweepReply | None = None

    def dense(self) -> DenseProblem:
        rows = self.vectors.scaled(self.b, self.unit)[None, :]
        return DenseProblem(
            self.backend,
            self.vectors,
            self.driver,
            self._matrix,
            rows,
            self.unit,
            self.inverse_scale,
        )

    def result(self, outcome: Outcome, finish: Product | None = None) -> Result:
        """The outcome in the caller's variable, shape and library. `finish` may adjust that x."""
        self.restore(outcome)
        x = finish(outcome.x) if finish else outcome.x
        return make_result(self.deliver(x), outcome)

    def own_vectors(self) -> tuple[Array, dict[str, Array]]:
        """A kept problem's b and region, as arguments that pose it again. They never change."""
        backend = self.backend
        with backend.active():
            b = self._products.from_working(self._kept_b) if self._products else self._kept_b
            region = self.region.options() if self.region else {}
            return backend.deliver(backend.reshape(b, self._b_shape)), region

    def _check_b_shape(self, A: Any) -> None:
        if not prod(self._b_shape):
            raise ValueError(f"b is empty, with shape {self._b_shape}")

    def _x_shape_for(self, matrix_shape: tuple[int, ...]) -> tuple[int, ...]:
        """x is a column if b is one."""
        b_shape = self._b_shape
        if len(matrix_shape) != 2:
            hint = "; use solve_batch for a stack of matrices" if len(matrix_shape) == 3 else ""
            raise ValueError(f"A must be a matrix, but has shape {matrix_shape}{hint}")
        m, n = matrix_shape
        if not m or not n:
            raise ValueError(f"A is empty, with shape {matrix_shape}")
        if b_shape in ((m,), (m, 1)) or (m == 1 and b_shape == ()):
            return (n, *b_shape[1:])
        hint = ""
        if len(b_shape) == 2 and m in b_shape:
            hint = "; use solve_batch for several right-hand sides, one in each row"
        raise ValueError(
            f"b has shape {b_shape}, but A of shape {matrix_shape} needs ({m},) or ({m}, 1){hint}"
        )

    def _take_matrix(self, b: Array, dtype: str) -> Array:
        b = self._flatten_b(b, dtype)
        self._set_map(self.backend.matrix_map(self._matrix, precision_of(dtype)), b)
        return b

    def _take_operator(self, A: Any, b: Array) -> Array:
        backend = self.backend
        u_shape = self._b_shape
        declared_x_shape = None
        if stands_for_matrix(A):
            # PyLops also states the natural shapes of x and b.
            if len(u_shape) > 1 and u_shape == getattr(A, "dimsd", None):
                declared_x_shape = tuple(A.dims)
            else:
                declared_x_shape = self._x_shape_for(tuple(A.shape))
            u_shape = (prod(u_shape),)
        b = self._flatten_b(b, self._operator_dtype(A, b))
        u = b * self.unit
        products = OperatorProducts(A, backend, backend.reshape(u, u_shape), self._complex_x)
        self._products = products
        self.x_shape = products.x_shape if declared_x_shape is None else declared_x_shape
        n = prod(products.x_shape)
        if prod(self.x_shape) != n:
            raise ValueError(f"rmatvec returned {n} entries, but A has shape {tuple(A.shape)}")
        u = products.to_working(u)
        self.over_reals = products.over_reals
        vectors = backend.vectors(precision_of(products.dtype), max(n, u.shape[0]))
        self._first_reply = (u, vectors.copy(products.first), vectors.square(u))
        products.first = None
        linear_map = LinearMap(*products.maps(), vectors, 0)
        b = products.to_working(b)
        self._set_map(linear_map, b)
        return b

    def _set_map(self, linear_map: LinearMap, b: Array) -> None:
        self.map = linear_map
        self.forward = linear_map.forward
        self.vectors = linear_map.vectors
        self.cost = linear_map.cost
        self.shape = (b.shape[0], prod(self.x_shape))

    def _flatten_b(self, b: Array, dtype: str) -> Array:
        """b as a vector of this dtype. Its largest entry is checked, and sets the unit."""
        b = self.backend.reshape(self.backend.cast(b, dtype), (prod(b.shape),))
        self._b_peak = self.backend.peaks(b[None, :])[0]
        if not self._b_peak < inf:
            raise ValueError(f"b must be finite, but holds {self._b_peak}")
        self.unit = unit_for(self._b_peak, precision_of(dtype))
        return b

    def _take_b(self, b: Array, given_b: Array) -> None:
        if self._is_centred:
            # The shift has changed b, so its unit and an operator's first product are out of date.
            if self._first_reply:
                self.extra_products += 1
                self._first_reply = None
            self._b_peak = self.backend.peaks(b[None, :])[0]
            self.unit = self.vectors.unit_for(self._b_peak)
        self._is_b_spoilt = spoils_b(self.backend, given_b, self._b_peak, self._is_centred)
        first = self._first_reply
        repeat_first = self._products.repeat_first_product if self._products and first else None
        self.b = b
        self.driver = Driver(self.map, b, self.unit, self.inverse_scale, first, repeat_first)
        self._first_reply = None  # The driver frees these vectors once they have been used.

    def _refuse_spoilt(self, outcome: Outcome, is_out_of_range: PerItem) -> None:
        if (
            is_out_of_range
            or self._is_b_spoilt
            or (found_zero_gradient(outcome) and spoils_matrix(self.backend, self._given_matrix))
        ):
            outcome.status = Status.NOT_FINITE
            outcome.errors.bound = inf


def found_zero_gradient(outcome: Outcome) -> PerItem:
    """Whether Aᴴb was found to be zero, though b is not. A spoilt A would explain that."""
    return (outcome.residual_norm != 0) & (outcome.x_norm == 0) & (outcome.multiplier == 0)
