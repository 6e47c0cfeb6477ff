"""The caller's A and b, checked and turned into what the iteration works on."""

from math import inf, prod
from typing import Any

from .. import _backends
from .._backends.backend import Backend, spoils_b, spoils_matrix
from .._backends.vectors import LinearMap, Product, SweepReply, precision_of, unit_for
from .._iteration.outcome import Outcome
from .._operators.operator import is_matrix_free, stands_for_matrix
from .._operators.products import Products
from .._operators.requests import Driver
from .._result import Result, make_result
from .._status import Status
from .._typing import Array, PerItem
from .reduction import DenseProblem
from .region import Region, has_complex_center


class Problem:
    """min ‖Ãz − b̃‖ on flat vectors, with Ã = A diag(scale)⁻¹ and b̃ = b − A center."""

    def __init__(
        self, A: Any, b: Any, given: dict[str, Any], keep: bool, complex_x: bool = False
    ) -> None:
        """If `keep`, the problem outlives the call, and must not see later changes to b."""
        self.matrix_free = is_matrix_free(A)
        self.backend, b = _backends.select(b, None if self.matrix_free else A, given.get("threads"))
        self.extra_products = 0  # beyond those that the iteration asks for
        self._first: SweepReply | None = None
        self._products: Products | None = None
        self._given_matrix = None if self.matrix_free else A
        self.over_reals = False  # see `BasisPlan.over_reals`
        self._b_shape, self._complex_x = tuple(b.shape), complex_x or has_complex_center(given)
        if not prod(b.shape):
            raise ValueError(f"b is empty, with shape {tuple(b.shape)}")
        with self.backend.active():
            given_b = b
            linear_map, b = (self._operator if self.matrix_free else self._matrix)(A, b)
            self.vectors, self.cost = linear_map.vectors, linear_map.cost
            self.shape = b.shape[0], prod(self.x_shape)
            self.region, weights = None, None
            if "scale" in given or "center" in given:
                self.region = Region(given, self.backend, self.vectors, self.x_shape)
                weights = self.region.weights
            self.stretch = self.region.stretch if self.region else 1.0
            if keep:
                b = self._b = self.vectors.copy(b)
            if self.region and self.region.center is not None:
                b = self._shifted(linear_map, b, self.region.center)
            centred = given.get("center") is not None
            self._spoilt = spoils_b(self.backend, given_b, self._peak, centred)
            again = self._products.as_at_first if self._products and self._first else None
            self.system = Driver(linear_map, b, self.unit, weights, self._first, again)
            self._first, self.map, self.b, self.weights = None, linear_map, b, weights

    def has_gram(self) -> bool:
        return not self.matrix_free and self.backend.has_gram(self._accepted)

    def dense(self) -> DenseProblem:
        rows = self.vectors.scaled(self.b, self.unit)[None, :]
        return DenseProblem(
            self.backend, self.vectors, self.system, self._accepted, rows, self.unit, self.weights
        )

    def result(self, outcome: Outcome, finish: Product | None = None) -> Result:
        """The outcome in the caller's variable, shape and library. `finish` may adjust that x."""
        spoilt = bool(self.region and self.region.restore(outcome)) or self._spoilt
        if spoilt or (is_stuck(outcome) and spoils_matrix(self.backend, self._given_matrix)):
            outcome.status, outcome.errors.bound = Status.NOT_FINITE, inf
        outcome.cost.products, self.extra_products = outcome.cost.products + self.extra_products, 0
        x = self.backend.reshape(finish(outcome.x) if finish else outcome.x, self.x_shape)
        return make_result(self.backend.deliver(x), outcome)

    def own_vectors(self) -> tuple[Array, dict[str, Array]]:
        """A kept problem's b and region, as arguments that pose it again. They never change."""
        backend = self.backend
        with backend.active():
            b = self._products.outward(self._b) if self._products else self._b
            region = self.region.options() if self.region else {}
            return backend.deliver(backend.reshape(b, self._b_shape)), region

    def _matrix(self, A: Any, b: Array) -> tuple[LinearMap, Array]:
        backend = self.backend
        A = self._accepted = backend.accept_matrix(A)
        self.x_shape = _x_shape(tuple(A.shape), tuple(b.shape))
        dtype = backend.working_dtype(A=A.dtype, b=b.dtype)
        dtype = precision_of(dtype).complex_name if self._complex_x else dtype
        b = self._flat(b, dtype)
        return backend.matrix_map(A, precision_of(dtype)), b

    def _operator(self, A: Any, b: Array) -> tuple[LinearMap, Array]:
        backend, shape, x_shape = self.backend, tuple(b.shape), None
        if stands_for_matrix(A):
            # PyLops also states the natural shapes of x and b.
            natural = len(shape) > 1 and shape == getattr(A, "dimsd", None)
            x_shape = tuple(A.dims) if natural else _x_shape(tuple(A.shape), shape)
            shape = (prod(shape),)
        declared = backend.declared_dtype(A)
        dtype = backend.working_dtype(b=b.dtype, A=b.dtype if declared is None else declared)
        b = self._flat(b, dtype)
        u = b * self.unit
        products = self._products = Products(A, backend, backend.reshape(u, shape), self._complex_x)
        self.x_shape = products.x_shape if x_shape is None else x_shape
        n = prod(products.x_shape)
        if prod(self.x_shape) != n:
            raise ValueError(f"rmatvec returned {n} entries, but A has shape {tuple(A.shape)}")
        u, self.over_reals = products.inward(u), products.over_reals
        vectors = backend.vectors(precision_of(products.dtype), max(n, u.shape[0]))
        self._first, products.first = (u, vectors.copy(products.first), vectors.square(u)), None
        return LinearMap(*products.maps(), vectors, 0), products.inward(b)

    def _flat(self, b: Array, dtype: str) -> Array:
        """b as a vector. Sets `unit`, in which the norm of b neither over- nor underflows."""
        b = self.backend.reshape(self.backend.cast(b, dtype), (prod(b.shape),))
        if not (peak := _peak(self.backend, b)) < inf:
            raise ValueError(f"b must be finite, but holds {peak}")
        self._peak, self.unit = peak, unit_for(peak, precision_of(dtype))
        return b

    def _shifted(self, linear_map: LinearMap, b: Array, center: Array) -> Array:
        b = b - linear_map.forward(center)
        self.extra_products, self._first = 1 + (self._first is not None), None
        self._peak = _peak(self.backend, b)
        self.unit = self.vectors.unit_for(self._peak)
        return b


def is_stuck(outcome: Outcome) -> PerItem:
    """Whether Aᴴb was found to be zero, though b is not."""
    return (outcome.residual_norm != 0) & (outcome.x_norm == 0) & (outcome.multiplier == 0)


def _peak(backend: Backend, b: Array) -> float:
    return backend.peaks(b[None, :])[0]


def _x_shape(matrix: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of x for a matrix: a column if b is one."""
    if len(matrix) != 2:
        hint = "; use solve_batch for a stack of matrices" if len(matrix) == 3 else ""
        raise ValueError(f"A must be a matrix, but has shape {matrix}{hint}")
    m, n = matrix
    if not m or not n:
        raise ValueError(f"A is empty, with shape {matrix}")
    if b in ((m,), (m, 1)) or (m, b) == (1, ()):
        return (n, *b[1:])
    several = len(b) == 2 and m in b
    hint = "; use solve_batch for several right-hand sides, one in each row" if several else ""
    raise ValueError(f"b has shape {b}, but A of shape {matrix} needs ({m},) or ({m}, 1){hint}")
