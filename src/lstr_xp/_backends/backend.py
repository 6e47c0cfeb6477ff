"""What a solve needs from an array library, in its portable form."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import deepcopy
from math import prod
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from .._typing import Array, HostArray
from .batched import BatchedVectors
from .gram import Pass, gram
from .runtime import loading
from .vectors import (
    SAFE,
    InPlaceVectors,
    LinearMap,
    MatrixProducts,
    Precision,
    Product,
    Vectors,
    at_risk,
    precision_of,
    to_list,
)

_WORKING = {
    "float16": "float32", "bfloat16": "float32", "float32": "float32", "float64": "float64",
    "complex32": "complex64", "complex64": "complex64", "complex128": "complex128",
    "float96": "float64", "float128": "float64",
    "complex192": "complex128", "complex256": "complex128",
}  # fmt: skip

# Functions that `_inputs` passes down, because they belong to layers above the backends.
# (matvec(x), y) -> y in the dtype of matvec(x), after a check that the two shapes agree.
AsCotangent: TypeAlias = Callable[[Any, Array], Array]
# (A, b) -> A and Aᴴ on the rows of tensors, as a batch with that b would apply them.
TensorProducts: TypeAlias = Callable[[Array, Array], tuple[Product, Product]]
# (backend, matvec) -> a matvec that takes a real x even if a complex A would refuse one.
RealAdapter: TypeAlias = Callable[["Backend", Product], Product]


class Backend:
    """The library and device of b. Subclasses add sparse matrices and faster kernels.

    The methods form two groups. The first serves the iteration, on arrays that `accept` has cut
    off from automatic differentiation. The second serves `_inputs`, on the caller's own arrays.
    """

    def __init__(self, b: Array, threads: int | None) -> None:
        with loading:  # the first call imports the library's namespace
            self.xp = compat.array_namespace(b)
        self.device, self.threads = compat.device(b), threads

    @property
    def remote(self) -> bool:
        """Whether the host must wait for each value that it reads."""
        return any(kind in str(self.device).lower() for kind in ("cuda", "gpu", "rocm", "tpu"))

    def active(self) -> AbstractContextManager[object]:
        """The context in which all work on long vectors runs."""
        return np.errstate(all="ignore")  # the status reports NaN and overflow

    def call(self, product: Product, array: Array) -> Any:
        """A product that the caller wrote. It runs inside `active`."""
        return product(array)

    def declared_dtype(self, operator: Any) -> Any:
        """The dtype that a matrix-free A states, or None."""
        return getattr(operator, "dtype", None)

    def accept(self, name: str, array: Any) -> Array:
        """A caller's dense array as the kernels take it, with no copy."""
        if not compat.is_array_api_obj(array) or compat.array_namespace(array) is not self.xp:
            raise self.foreign(name, array)
        self.check_device(name, compat.device(array))
        return array

    def accept_b(self, b: Any) -> Array:
        """The caller's right-hand side as the kernels take it."""
        return self.accept("b", b)

    def accept_matrix(self, matrix: Any) -> Any:
        """The caller's A, dense or sparse, with no copy."""
        return self.accept("A", matrix)

    def flushed_entries(self, matrix: Any) -> Array | None:
        """Those of the caller's A, if this library takes subnormal numbers for zero."""
        return None

    def deliver(self, x: Array) -> Array:
        """A result, as an array like b."""
        return x

    def adopt(self, host: Array, dtype: str) -> Array:
        """A NumPy array on b's device."""
        return self.xp.asarray(host.astype(dtype), device=self.device)

    def evaluated(self, array: Array) -> Array:
        """A short array of the work, if the library is lazy."""
        return array

    def local(self) -> "Backend":
        """The backend for a second matrix, which acts on x where x is."""
        return self

    def cast(self, array: Array, dtype: str) -> Array:
        return self.xp.astype(array, getattr(self.xp, dtype), copy=False)

    def conj(self, array: Array) -> Array:
        """The conjugate of a complex array, in a form that a matrix product may be given."""
        return self.xp.conj(array)

    def reshape(self, array: Array, shape: tuple[int, ...]) -> Array:
        return array if array.shape == shape else self.xp.reshape(array, shape)

    def packed(self, array: Array) -> Array:
        """With contiguous rows, where the library has layouts."""
        return array

    def take(self, array: Array, rows: Array) -> Array:
        """A copy of the rows that a NumPy vector lists."""
        return self.xp.take(array, self.adopt(rows, "int32"), axis=0)

    def as_reals(self, array: Array) -> Array:
        """A complex array with its parts side by side along the last axis; a view if possible."""
        pairs = self.xp.stack([self.xp.real(array), self.xp.imag(array)], axis=-1)
        return self.reshape(pairs, (*array.shape[:-1], 2 * array.shape[-1]))

    def as_complex(self, array: Array) -> Array:
        """The inverse of `as_reals`, for an array that the solver has made."""
        dtype = precision_of(dtype_name(array.dtype)).complex_name
        return self.cast(array[..., ::2], dtype) + 1j * self.cast(array[..., 1::2], dtype)

    def peaks(self, rows: Array) -> list[float]:
        """The largest magnitude in each row of a matrix."""
        return to_list(self.xp.max(self.xp.abs(rows), axis=1))

    def working_dtype(self, **dtypes: Any) -> str:
        """The promotion of the named arguments' dtypes."""
        names = {self._floating(argument, dtype) for argument, dtype in dtypes.items()}
        return names.pop() if len(names) == 1 else np.result_type(*names).name

    def default_float(self) -> str:
        info = self.xp.__array_namespace_info__()
        return dtype_name(info.default_dtypes(device=self.device)["real floating"])

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        """The kernels for a problem whose longest vector has this many entries."""
        views_write_through = compat.is_array_api_strict_namespace(self.xp)
        return (InPlaceVectors if views_write_through else Vectors)(self.xp, self.device, precision)

    def stacked(self, precision: Precision) -> BatchedVectors:
        """The kernels for a batch."""
        return BatchedVectors(self.xp, self.device, precision)

    def matrix_map(self, matrix: Any, precision: Precision) -> LinearMap:
        """A matrix as a map on vectors of the working dtype."""
        forward, adjoint, cost = self.products(matrix, precision)
        return LinearMap(forward, adjoint, self.vectors(precision, max(matrix.shape)), cost)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        """A and Aᴴ as functions of a vector, or of a matrix of columns."""
        matrix, conj = self.cast(matrix, precision.name), self.conj

        def transposed(u: Array) -> Array:  # some libraries would copy A to transpose it
            return u @ matrix if u.ndim == 1 else (u.T @ matrix).T

        def adjoint(u: Array) -> Array:
            return conj(transposed(conj(u))) if precision.is_complex else transposed(u)

        return matrix.__matmul__, adjoint, prod(matrix.shape)

    def has_gram(self, matrix: Any) -> bool:
        """Whether an accepted A is dense, and its matrix-matrix products have full precision."""
        return not hasattr(matrix, "nnz")

    def gram(self, matrix: Array, dtype: str, asked: Pass) -> tuple[Array, Array]:
        """What is asked, on the host. `turn` comes from there too."""
        if asked.turn is not None:
            asked = asked._replace(turn=self.adopt(asked.turn, dtype))
        square, images = gram(
            self.xp, lambda block: self.cast(block, dtype), self.conj, matrix, asked
        )
        fetch = self.stacked(precision_of(dtype)).fetch
        return fetch(square), None if asked.b is None else fetch(images)

    def stack_products(self, stack: Array) -> tuple[Product, Product]:
        """A and Aᴴ on rows, for a dense matrix for each row."""
        conj = self.conj if is_complex(stack.dtype) else lambda rows: rows
        return (
            lambda v: self._each(stack, v[:, :, None])[:, :, 0],
            lambda u: conj(self._each(conj(u)[:, None, :], stack)[:, 0, :]),
        )

    def foreign(self, name: str, array: Any) -> TypeError:
        return TypeError(
            f"{name} is a {type(array).__module__}.{type(array).__qualname__}, but b belongs to "
            f"{self.library()}; use one array library for all arguments"
        )

    def library(self) -> str:
        return str(self.xp.__name__).removeprefix("array_api_compat.")

    def check_device(self, name: str, device: Any) -> None:
        if device != self.device:
            raise ValueError(
                f"{name} is on device {device}, but b is on {self.device}; move them to one device"
            )

    def _each(self, left: Array, right: Array) -> Array:
        return left @ right

    def _floating(self, argument: str, dtype: Any) -> str:
        name = dtype_name(dtype)
        if name in _WORKING:
            return _WORKING[name]
        if name.startswith(("int", "uint", "bool")):
            return self.default_float()
        raise TypeError(f"{argument} has dtype {name}; use integers, or real or complex floats")

    # Operations on the caller's own arrays, which keep gradients. Call them on the backend that
    # `select_for_inputs` returns. In the weighting methods, `kept` is true where a weight is
    # positive, and the result is zero elsewhere even if the array holds NaN there.

    def for_inputs(self) -> "Backend":
        """The backend whose arrays are the caller's own, and not views in another library."""
        return self

    def rewriting(self, keep: bool) -> AbstractContextManager[object]:
        """The context in which arguments are rewritten. If `keep`, they serve later calls too."""
        return self.active()

    def input_array(self, name: str, value: Any) -> Array:
        """A dense argument, checked as by `accept` but with its gradient."""
        return self.accept(name, value)

    def input_matrix(self, A: Any) -> Any:
        """The caller's A, checked as by `accept_matrix` but with its gradient."""
        return self.accept_matrix(A)

    def copy_input(self, array: Array) -> Array:
        """A copy of an array that `input_array` has returned."""
        return self.xp.asarray(array, copy=True)

    def snapshot(self, value: Any) -> Any:
        """A copy of an unchecked array or number, which stays in its own library."""
        return deepcopy(value)

    def zeros(self, shape: tuple[int, ...], dtype: str) -> Array:
        return self.xp.zeros(shape, dtype=getattr(self.xp, dtype), device=self.device)

    def masked(self, array: Array, kept: Array) -> Array:
        """The array where `kept` is true, and zero elsewhere."""
        zero = self.xp.zeros((), dtype=array.dtype, device=self.device)
        return self.xp.where(kept, array, zero)

    def weigh(self, array: Array, weights: Array, kept: Array) -> Array:
        """The entrywise product weights ⊙ array, as a new array."""
        return self.masked(array * weights, kept)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        """diag(weights) A as a new matrix, or stack of matrices, in the working dtype."""
        return self.weigh(self.cast(A, dtype), weights[..., None], kept[..., None])

    def row_products(
        self, A: Any, count: int, dtype: str, tensor_products: TensorProducts
    ) -> tuple[Product, Product]:
        """A and Aᴴ as functions of `count` rows. Only PyTorch needs `tensor_products`."""
        forward, adjoint, _ = self.products(A, precision_of(dtype))
        return lambda rows: forward(rows.T).T, lambda rows: adjoint(rows.T).T

    def apply_adjoint(self, A: Any, y: Array, on_reals: RealAdapter) -> Array:
        """Aᴴy for a matrix-free A. If y has a gradient, the backward pass needs `on_reals`."""
        return A.rmatvec(y)

    def scale_goal_value(self, value: Any, units: HostArray, power: int) -> Any:
        """The carrier of the gradient of value · unitsᵖᵒʷᵉʳ, for a goal with a unit for each item.

        Only the gradient of the result is used, so a library without gradients does no work.
        """
        return value

    def require_autodiff(self) -> None:
        """Raise unless the library implements `derive_adjoint`."""
        raise TypeError(
            f"An Operator with x_shape derives rmatvec by automatic differentiation, which "
            f"{self.library()} lacks; give rmatvec, or a b in PyTorch or JAX"
        )

    def derive_adjoint(self, matvec: Product, zero: Array, as_cotangent: AsCotangent) -> Product:
        """The adjoint of a map that is linear over the reals, and takes arrays like `zero`."""
        raise NotImplementedError


def dtype_name(dtype: Any) -> str:
    """Such as "float32", for a dtype of any library."""
    if isinstance(dtype, np.dtype):
        return _NUMPY_NAMES.get(dtype) or dtype.name
    if isinstance(dtype, type):  # complex, numpy.float32 and the like
        return np.dtype(dtype).name
    return str(dtype).rpartition(".")[2]


def is_complex(dtype: Any) -> bool:
    return dtype_name(dtype).startswith("complex")


# `dtype.name` takes microseconds, which a small solve would notice.
_NUMPY_NAMES = {np.dtype(name): name for name in set(_WORKING.values())}


def spoils_b(backend: Backend, b: Array, peak: float, centred: bool) -> bool:
    """For the caller's b, in its own dtype. `peak` is the largest entry of b − A center."""
    if not peak < SAFE:
        return False
    dtype, n = backend.working_dtype(b=b.dtype), prod(b.shape)
    peak = max(peak, *backend.peaks(backend.reshape(backend.cast(b, dtype), (1, n))))
    vectors = backend.vectors(precision_of(dtype), n)
    if not at_risk(vectors, peak, n):
        return False
    if centred and peak:
        return True  # what A center has lost cannot be seen
    if dtype_name(b.dtype) != dtype:
        return False  # integers, or half precision
    parts = (vectors.xp.real(b), vectors.xp.imag(b)) if vectors.is_complex else (b,)
    return any(_has_subnormals(vectors, part) for part in parts)


def spoils_matrix(backend: Backend, matrix: Any) -> bool:
    """Whether Aᴴb may read as zero only because all entries of A are tiny. None is no matrix."""
    entries = None if matrix is None else backend.flushed_entries(matrix)
    return entries is not None and bool(entries.size) and spoils_b(backend, entries, 0.0, True)


def _has_subnormals(vectors: Vectors, reals: Array) -> bool:
    """Arithmetic cannot tell them from zeros, but their bits can."""
    if not hasattr(reals, "view"):
        return True
    info = np.finfo(vectors.precision.real_name)
    bits = reals.view(getattr(vectors.xp, f"int{info.bits}")) & (2 ** (info.bits - 1) - 1)
    return bool(vectors.xp.any((bits > 0) & (bits < 2**info.nmant)))
