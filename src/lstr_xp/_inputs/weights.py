"""Weighted least squares: min ‖w ⊙ (Ax − b)‖ is the plain problem for diag(w) A and w ⊙ b.

A row with w = 0 is *dropped*, and the other rows are *kept*. A dropped row may hold NaN or inf, so
every multiplication by w also masks the dropped rows.

Weights that are very large or very small are multiplied by a *unit* ω, a power of two that brings
the largest weight near 1. Each item of a batch has its own unit. x does not depend on ω, but the
engine sees ω‖r‖, ω²‖g‖ and ω²λ. The last section of this file converts such numbers between the
caller's units and the engine's.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf, nan, prod
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .._backends.backend import Backend, dtype_name, is_complex
from .._backends.numpy.backend import NumpyBackend
from .._backends.runtime import loading
from .._backends.vectors import Product, precision_of
from .._batch.result import BatchedHistories, ItemResults
from .._engine.region import is_array
from .._iteration.outcome import Iteration
from .._operators.complex import RealArgumentProduct
from .._operators.operator import ComplexLinear, Operator, stands_for_matrix
from .._result import Result
from .._subproblem.goal import Goal, Multiplier, NoiseNorm
from .._typing import Array, HostArray
from .foreign import item_by_item
from .trees import LeafOption, TreeLayout, as_broadcastable, cast_or_real_part

# The exponent of a unit is clipped to ±1021, so that both u and 1/u are normal doubles.
MAX_UNIT_EXPONENT = np.finfo(float).maxexp - 3

# The engine's value of each of these is the caller's value times this power of the unit.
UNIT_POWER_OF_FIELD = {"residual_norm": 1, "gradient_norm": 2, "multiplier": 2}
# A radius bounds x, and so does not depend on the unit.
UNIT_POWER_OF_GOAL: dict[type[Goal], int] = {NoiseNorm: 1, Multiplier: 2}

T = TypeVar("T")


# Reading the weights


class Weights(NamedTuple):
    """The checked weights, in the shape of b, in its library and in the working precision."""

    # The caller's weights times their item's unit.
    values: Array
    # The mask is true where w > 0, even if the value has underflowed to zero.
    kept: Array
    # Each item has one power of two.
    units: HostArray
    # All items of the batch have the same weights.
    is_shared: bool


class LeafWeights(NamedTuple):
    """The checked weights for one leaf of b, still in their own library and precision."""

    backend: Backend
    # Each item has one row.
    rows: Array
    # The largest weight of each row.
    maxima: HostArray
    is_shared: bool


def read_weights(
    backend: Backend, given: Any, b: Array, layout: TreeLayout | None, dtype: str, batch: bool
) -> Weights:
    """Check the option `weights`, and bring it into the form of the flattened b.

    `layout` is that of b if b was a tree, and `dtype` is the working dtype.
    """
    shape = tuple(b.shape)
    real_dtype = precision_of(dtype).real_name
    if layout:
        options = layout.option_at_leaves("weights", given, 1.0)
    else:
        options = [LeafOption("weights", given, shape)]
    leaves = [_read_leaf(backend, option, batch) for option in options if prod(option.leaf_shape)]
    units = _choose_units(np.max([leaf.maxima for leaf in leaves], axis=0), real_dtype)
    converted = [_in_working_precision(backend, leaf, units, real_dtype) for leaf in leaves]
    values, masks = zip(*converted, strict=True)
    return Weights(
        values=backend.reshape(backend.xp.concat(list(values), axis=1), shape),
        kept=backend.reshape(backend.xp.concat(list(masks), axis=1), shape),
        units=units,
        is_shared=all(leaf.is_shared for leaf in leaves),
    )


def _read_leaf(b_backend: Backend, option: LeafOption, batch: bool) -> LeafWeights:
    name, value, shape = option
    # Numbers and lists are read by NumPy, which can hold weights outside the range of b's dtype.
    backend = b_backend if is_array(value) else NumpyBackend(1)
    array = backend.input_array(name, value)
    dtype = backend.working_dtype(**{name: array.dtype})
    if is_complex(dtype):
        raise TypeError(f"{name} must be real, but has dtype {dtype}")
    array = as_broadcastable(backend, name, backend.cast(array, dtype), shape, "b")
    is_shared = array.ndim < len(shape) or array.shape[:1] == (1,)
    item_count = shape[0] if batch else 1
    rows_shape = (item_count, prod(shape) // item_count)
    rows = backend.reshape(backend.xp.broadcast_to(array, shape), rows_shape)
    detached = backend.accept(name, rows)
    maxima = np.array(backend.peaks(detached))
    if not maxima.max() < inf:
        raise ValueError(f"{name} must be finite, but holds {maxima.max()}")
    minimum = float(backend.xp.min(detached))
    if minimum < 0:
        raise ValueError(f"{name} must be at least 0, but holds {minimum}")
    return LeafWeights(backend, rows, maxima, is_shared)


def _choose_units(maxima: HostArray, real_dtype: str) -> HostArray:
    """The unit of each item, from the item's largest weight.

    The unit is 1 if that weight lies between about eps and 1/eps, and otherwise brings it near 1.
    """
    exponents = np.frexp(maxima)[1]
    is_moderate = abs(exponents) <= np.finfo(real_dtype).nmant
    shifts = np.clip(-exponents, -MAX_UNIT_EXPONENT, MAX_UNIT_EXPONENT)
    units: HostArray = np.ldexp(1.0, np.where(is_moderate, 0, shifts))
    return units


def _in_working_precision(
    backend: Backend, leaf: LeafWeights, units: HostArray, real_dtype: str
) -> tuple[Array, Array]:
    """A leaf's weights times the units, and its mask of kept rows, as arrays of `backend`."""
    source = leaf.backend
    kept = leaf.rows > 0
    # The unit is applied before any cast to a narrower dtype, in which w may be out of range.
    wide_dtype = np.result_type(dtype_name(leaf.rows.dtype), real_dtype).name
    rows = source.cast(leaf.rows, wide_dtype)
    if (units != 1).any():
        rows = source.weigh(rows, source.adopt(units[:, None], wide_dtype), kept)
    if source is backend:
        return backend.cast(rows, real_dtype), kept
    return backend.adopt(rows, real_dtype), backend.adopt(kept, "bool")


# The weighted b


def weighted_b(backend: Backend, b: Array, weights: Weights, dtype: str) -> Array:
    """w ⊙ b in the precision of `dtype`. A real b stays real."""
    precision = precision_of(dtype)
    b = backend.cast(b, precision.complex_name if is_complex(b.dtype) else precision.real_name)
    weighted = backend.weigh(b, weights.values, weights.kept)
    limits = np.finfo(precision.name)
    underflowed = weights.kept & (weights.values < float(limits.tiny))
    if backend.xp.any(underflowed):
        # A weight that has underflowed is wrong by less than `tiny`. That error is harmless unless
        # the entry of b is so large that the error exceeds the rounding of the largest in w ⊙ b.
        item_count = len(weights.units)
        affected = _item_maxima(backend, backend.masked(b, underflowed), item_count)
        largest = _item_maxima(backend, weighted, item_count)
        if (affected * float(limits.tiny) > largest * float(limits.eps)).any():
            raise ValueError(
                f"weights span more than the range of {precision.real_name}, and so does b; "
                "rescale the rows of A and b"
            )
    return weighted


def _item_maxima(backend: Backend, array: Array, item_count: int) -> HostArray:
    """The largest magnitude in each item of an array that is shaped like b."""
    rows_shape = (item_count, prod(array.shape) // item_count)
    return np.array(backend.peaks(backend.reshape(backend.accept("b", array), rows_shape)))


# The weighted A


class WeightedProducts:
    """diag(w) A for a matrix-free A. If A stands for a matrix, this object does too."""

    def __init__(self, backend: Backend, A: Any, weights: Weights, shape: tuple[int, ...]) -> None:
        """`shape` is that of the results of A's `matvec`."""
        self._backend = backend
        self._A = A
        self._shape = shape
        self._values = backend.reshape(weights.values, shape)
        self._kept = backend.reshape(weights.kept, shape)
        self.dtype = backend.declared_dtype(A)
        if stands_for_matrix(A):
            for name in ("shape", "dims", "dimsd"):  # PyLops has the last two.
                if hasattr(A, name):
                    setattr(self, name, getattr(A, name))

    def matvec(self, x: Array) -> Array:
        image = self._backend.input_array("the result of matvec", self._A.matvec(x))
        shape = tuple(image.shape)
        if shape != self._shape:  # Broadcasting against the weights could hide a wrong shape.
            raise ValueError(f"matvec returned shape {shape}, but b has shape {self._shape}")
        return self._backend.weigh(image, self._values, self._kept)

    def rmatvec(self, y: Array) -> Array:
        weighted = self._backend.weigh(y, self._values, self._kept)
        return self._backend.apply_adjoint(self._A, weighted, RealArgumentProduct)


def weighted_operator(backend: Backend, A: Any, weights: Weights, batch: bool) -> Any:
    """diag(w) A for a matrix-free A, at one entrywise multiplication for each product."""
    shape = tuple(weights.values.shape)
    if stands_for_matrix(A) and batch:
        check_b_fits_matrix(tuple(A.shape), shape, batch)
        products = (_on_rows(A, "matmat", "matvec"), _on_rows(A, "rmatmat", "rmatvec"))
        A = _batch_operator(backend, products, A.shape, shape, backend.declared_dtype(A))
    elif stands_for_matrix(A):
        shape = (prod(shape),)
    return WeightedProducts(backend, A, weights, shape)


def weighted_matrix(backend: Backend, A: Any, weights: Weights, dtype: str) -> Any:
    """A weighted copy of A, which takes the same fast paths as any other matrix.

    This serves one problem, a stack of matrices, and a batch that shares both A and the weights.
    """
    rows_shape = (len(weights.units), A.shape[-2])
    values = backend.reshape(weights.values, rows_shape)
    kept = backend.reshape(weights.kept, rows_shape)
    if len(A.shape) == 2:
        values = values[0, :]
        kept = kept[0, :]
    return backend.weigh_rows(A, values, kept, dtype)


def weighted_shared_matrix(
    backend: Backend, A: Any, b: Array, weights: Weights, dtype: str
) -> tuple[Operator, Array]:
    """A and b for a batch whose items share one matrix, but not their weights.

    The weights are applied in the products, so that no item needs a copy of the matrix.
    """
    shape = tuple(b.shape)
    m, n = A.shape
    item_count = len(weights.units)
    products = backend.row_products(A, item_count, dtype, _tensor_products)
    if not backend.xp.all(weights.kept):
        # A zero in y cannot hide a row of A that is not finite from Aᴴy, since 0 · NaN is NaN. So
        # such rows are zeroed in a copy of A, and an item that keeps one gets NaN in its b instead.
        is_finite = _finite_rows(backend, products[0], (item_count, n), dtype)
        if not backend.xp.all(is_finite):
            real_dtype = dtype_name(weights.values.dtype)
            ones_where_finite = cast_or_real_part(backend, is_finite, real_dtype)
            A = backend.weigh_rows(A, ones_where_finite, is_finite, dtype)
            products = backend.row_products(A, item_count, dtype, _tensor_products)
            kept = backend.reshape(weights.kept, (shape[0], m))
            kept_but_not_finite = backend.reshape(kept & ~is_finite, shape)
            b = b + backend.masked(backend.zeros(shape, real_dtype) + nan, kept_but_not_finite)
    operator = _batch_operator(backend, products, (m, n), shape, dtype)
    weighted = WeightedProducts(backend, operator, weights, shape)
    return ComplexLinear(weighted.matvec, weighted.rmatvec, dtype=dtype), b


def check_b_fits_matrix(A_shape: tuple[int, ...], b_shape: tuple[int, ...], batch: bool) -> None:
    """Refuse the shapes that the engine refuses, before broadcasting by weights can hide them."""
    allowed_ndims = (2, 3) if batch else (2,)
    if len(A_shape) not in allowed_ndims or not prod(A_shape):
        is_stack = len(A_shape) == 3 and not batch
        hint = "; use solve_batch for a stack of matrices" if is_stack else ""
        raise ValueError(f"A must be a matrix with entries, but has shape {A_shape}{hint}")
    batch_shape = A_shape[:-2]
    if batch and not batch_shape:
        batch_shape = b_shape[:1]
    wanted = (*batch_shape, A_shape[-2])
    # b may be a column, and may lack its last axis if A has one row.
    if b_shape not in (wanted, (*wanted, 1)) and (*b_shape, 1) != wanted:
        has_columns = len(b_shape) == 2 and not batch
        hint = "; use solve_batch for several right-hand sides" if has_columns else ""
        raise ValueError(f"b has shape {b_shape}, but A of shape {A_shape} needs {wanted}{hint}")


def _finite_rows(backend: Backend, forward: Product, x_shape: tuple[int, int], dtype: str) -> Array:
    """The mask of the rows of A that hold only finite entries, from one product.

    The product gives half the mean of each row, which cannot overflow if the row is finite.
    """
    with backend.active():
        half_means = forward(backend.zeros(x_shape, dtype) + 0.5 / x_shape[1])
    return backend.xp.isfinite(half_means[0, :])


def _batch_operator(
    backend: Backend,
    row_products: tuple[Product, Product],
    A_shape: tuple[int, int],
    b_shape: tuple[int, ...],
    dtype: Any,
) -> Operator:
    """Products on one row for each item, in the shapes of a batch. x has columns if b has."""
    forward, adjoint = row_products
    m, n = A_shape
    item_count = b_shape[0]
    x_shape = (item_count, n, *b_shape[2:])
    reshape = backend.reshape
    return Operator(
        lambda x: reshape(forward(reshape(x, (item_count, n))), b_shape),
        lambda y: reshape(adjoint(reshape(y, (item_count, m))), x_shape),
        dtype=dtype,
    )


def _tensor_products(A: Array, b: Array) -> tuple[Product, Product]:
    """A and Aᴴ on the rows of tensors. The import is lazy because it loads PyTorch."""
    with loading:
        from .._autograd.products import matrix_products

    products = matrix_products(A, b)
    return products.forward, products.adjoint


def _on_rows(A: Any, block_method: str, vector_method: str) -> Product:
    """A product on one row for each item, by A's method for blocks of columns if A has one."""
    block_product = getattr(A, block_method, None)
    if block_product:
        return lambda rows: block_product(rows.T).T
    return item_by_item(getattr(A, vector_method))


# Converting between the caller's units and the engine's


def goals_for_engine(kind: type[Goal], values: HostArray, units: HostArray) -> HostArray:
    """The caller's radii, noise norms or multipliers in the engine's scale."""
    if kind not in UNIT_POWER_OF_GOAL:
        return values
    scaled = _times_power(values, units, UNIT_POWER_OF_GOAL[kind])
    if not (scaled < inf).all():
        name = "noise_norm" if kind is NoiseNorm else "multiplier"
        raise ValueError(f"{name} is out of range beside weights that are so small")
    return scaled


def options_for_engine(options: dict[str, Any], units: HostArray) -> dict[str, Any]:
    """Those of the options that depend on the units, converted for the engine."""
    converted: dict[str, Any] = {}
    if "atol" in options:
        # A batch has one `atol`, so every item gets the strictest value that any item needs.
        atol = _times_power(options["atol"], float(units.min()), 2)
        converted["atol"] = min(atol, float(np.finfo(float).max))
    if "callback" in options:
        converted["callback"] = _callback_for_engine(options["callback"], (1 / units).tolist())
    return converted


def result_for_caller(result: Result, unit: float) -> Result:
    """A result of the engine, with its history, in the caller's units."""
    inverse_unit = 1 / unit
    history = tuple(step._replace(**_scaled_fields(step, inverse_unit)) for step in result.history)
    return replace(result, **_scaled_fields(result, inverse_unit), _history=cast(Any, history))


def items_for_caller(items: ItemResults, units: HostArray) -> ItemResults:
    """The results of a batch in the caller's units."""
    inverse_units = 1 / units
    fields = {
        name: _times_power(items.fields[name], inverse_units, power)
        for name, power in UNIT_POWER_OF_FIELD.items()
    }
    results = {
        i: result_for_caller(result, float(units[i])) for i, result in items.full_results.items()
    }
    histories = [_histories_for_caller(group, inverse_units) for group in items.histories]
    return ItemResults(items.fields | fields, results, histories)


def _times_power(value: T, factor: Any, power: int) -> T:
    """value · factorᵖᵒʷᵉʳ, one factor at a time, because factor² alone may be out of range."""
    with np.errstate(all="ignore"):
        for _ in range(power):
            value = value * factor
    return value


def _scaled_fields(record: Result | Iteration, factor: float) -> dict[str, Any]:
    return {
        name: _times_power(getattr(record, name), factor, power)
        for name, power in UNIT_POWER_OF_FIELD.items()
    }


def _callback_for_engine(
    callback: Callable[[Iteration], object], inverse_units: list[float]
) -> Callable[[Iteration], object]:
    """A callback that hands each step to the caller's callback in the caller's units."""
    return lambda step: callback(step._replace(**_scaled_fields(step, inverse_units[step.item])))


def _histories_for_caller(group: BatchedHistories, inverse_units: HostArray) -> BatchedHistories:
    """The stored bidiagonal matrices are normalised, so only the goal and the norms change."""
    factors = inverse_units[group.items]
    goal, tolerance, b_norm, A_size = group.numbers
    goal = _times_power(goal, factors, UNIT_POWER_OF_GOAL.get(group.kind, 0))
    b_norm = _times_power(b_norm, factors, 1)
    A_size = _times_power(A_size, factors, 1)
    return group._replace(numbers=np.array([goal, tolerance, b_norm, A_size]))
