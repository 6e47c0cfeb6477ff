"""`Backend`: what a solve needs from an array library, implemented in the array API.

The docstring of the package says how a backend is added, and which contracts it must keep. A dtype
is passed by its name, such as "float32", which means the same in every library. The *working dtype*
is the one in which the iteration runs.

The functions at the end test whether a device that flushes subnormal numbers has spoilt A or b.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import deepcopy
from math import prod
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from .._typing import Array, HostArray
from .batched import BatchedVectors
from .gram import GramRequest, gram
from .runtime import loading
from .vectors import (
    FLUSH_SAFE_SIZE,
    InPlaceVectors,
    LinearMap,
    MatrixProducts,
    Precision,
    Product,
    Vectors,
    flushing_may_spoil,
    precision_of,
    to_list,
)

# The working dtype for each floating dtype. All work is done in single or double precision.
_WORKING_DTYPES = {
    "float16": "float32",
    "bfloat16": "float32",
    "float32": "float32",
    "float64": "float64",
    "float96": "float64",
    "float128": "float64",
    "complex32": "complex64",
    "complex64": "complex64",
    "complex128": "complex128",
    "complex192": "complex128",
    "complex256": "complex128",
}
# NumPy's `dtype.name` takes microseconds, which a small solve would notice.
_NUMPY_DTYPE_NAMES = {np.dtype(name): name for name in set(_WORKING_DTYPES.values())}

# Functions that `_inputs` passes down, because they belong to layers above the backends.
# (matvec(x), y) -> y in the dtype of matvec(x), after a check that the two shapes agree.
AsCotangent: TypeAlias = Callable[[Any, Array], Array]
# (A, b) -> A and Aᴴ on the rows of tensors, as a batch with that b would apply them.
TensorProducts: TypeAlias = Callable[[Array, Array], tuple[Product, Product]]
# (backend, matvec) -> a matvec that takes a real x even if a complex A would refuse one.
RealAdapter: TypeAlias = Callable[["Backend", Product], Product]


class Backend:
    """The array library `xp` and the `device` of b.

    This class serves any array-API library as it is. A subclass overrides only what its library
    does differently or better:

    ======================================  ==================================================
    If the library has                      Override
    ======================================  ==================================================
    a current device, or modes to set       `active`, and `call` for the caller's products
    reads that stall the host               `remote`
    arrays to unwrap, or to refuse          `accept`, `accept_matrix`, `deliver`
    sparse matrices                         `accept_matrix`, `products`, `has_gram`,
                                            `weigh_rows`
    writable arrays, or fused kernels       `vectors`, `batched_vectors`
    a way to read A once for both products  `matrix_map`
    memory layouts and views                `packed`, `as_reals`, `as_complex`
    matrix products in reduced precision    `active` to turn them off, or else `has_gram`
    no subnormal numbers                    `flushed_entries`
    lazy or distributed arrays              `accept_b`, `evaluated`, `local`, `peaks`, `gram`
    automatic differentiation               `require_autodiff` and `derive_adjoint`; and the
                                            methods under "The caller's own arrays", if
                                            gradients are to flow through a solve
    ======================================  ==================================================

    The methods under the last two headings below serve `_inputs`, on the caller's own arrays. All
    others serve the iteration, on arrays that `accept` has cut off from automatic differentiation.
    """

    def __init__(self, b: Array, threads: int | None) -> None:
        with loading:  # The first call imports the library's namespace.
            self.xp = compat.array_namespace(b)
        self.device = compat.device(b)
        self.threads = threads

    # --- The device, and the context of a solve ---

    @property
    def remote(self) -> bool:
        """Whether the host must wait for each read. If so, a burst of steps shares one read."""
        return any(kind in str(self.device).lower() for kind in ("cuda", "gpu", "rocm", "tpu"))

    def active(self) -> AbstractContextManager[object]:
        """The context in which all work on long vectors runs. It may be entered recursively."""
        return np.errstate(all="ignore")  # The status reports NaN and overflow.

    def call(self, product: Product, array: Array) -> Any:
        """Apply a matvec or rmatvec that the caller wrote. This runs inside `active`."""
        return product(array)

    def local(self) -> "Backend":
        """The backend for a regulariser L, which acts on x where x is, even if A is distributed."""
        return self

    # --- Arguments and results ---

    def accept(self, name: str, array: Any) -> Array:
        """Check the library and device of a dense argument, and return it as the kernels take it.

        The result shares the caller's memory, so it must not be written to. `name` is the name of
        the argument in error messages.
        """
        if not compat.is_array_api_obj(array) or compat.array_namespace(array) is not self.xp:
            raise self.foreign(name, array)
        self.check_device(name, compat.device(array))
        return array

    def accept_b(self, b: Any) -> Array:
        """The caller's right-hand side as the kernels take it."""
        return self.accept("b", b)

    def accept_matrix(self, matrix: Any) -> Any:
        """The caller's A, dense or sparse, as `products` takes it. A is not copied."""
        return self.accept("A", matrix)

    def deliver(self, x: Array) -> Array:
        """An array of the solver's as the kind of array that the caller gave for b."""
        return x

    def library(self) -> str:
        """The name of the library in error messages."""
        return str(self.xp.__name__).removeprefix("array_api_compat.")

    def foreign(self, name: str, array: Any) -> TypeError:
        """The error for an argument that belongs to another library than b."""
        return TypeError(
            f"{name} is a {type(array).__module__}.{type(array).__qualname__}, but b belongs to "
            f"{self.library()}; use one array library for all arguments"
        )

    def check_device(self, name: str, device: Any) -> None:
        if device != self.device:
            raise ValueError(
                f"{name} is on device {device}, but b is on {self.device}; move them to one device"
            )

    # --- Dtypes ---

    def declared_dtype(self, operator: Any) -> Any:
        """The dtype that a matrix-free A states, or None."""
        return getattr(operator, "dtype", None)

    def default_float(self) -> str:
        """The working dtype for integers and booleans."""
        info = self.xp.__array_namespace_info__()
        return dtype_name(info.default_dtypes(device=self.device)["real floating"])

    def working_dtype(self, **dtypes: Any) -> str:
        """The working dtype that holds all the given dtypes. The keywords name their arguments."""
        names = {self._working_dtype_of(argument, dtype) for argument, dtype in dtypes.items()}
        return names.pop() if len(names) == 1 else np.result_type(*names).name

    def _working_dtype_of(self, argument: str, dtype: Any) -> str:
        name = dtype_name(dtype)
        if name in _WORKING_DTYPES:
            return _WORKING_DTYPES[name]
        if name.startswith(("int", "uint", "bool")):
            return self.default_float()
        raise TypeError(f"{argument} has dtype {name}; use integers, or real or complex floats")

    # --- Array operations outside the steps. A result may share memory with the argument. ---

    def adopt(self, host: Array, dtype: str) -> Array:
        """A copy of a NumPy array in this library, on the device of b."""
        return self.xp.asarray(host.astype(dtype), device=self.device)

    def evaluated(self, array: Array) -> Array:
        """The array with its values computed, if the library is lazy. It must fit on the host."""
        return array

    def cast(self, array: Array, dtype: str) -> Array:
        return self.xp.astype(array, getattr(self.xp, dtype), copy=False)

    def conj(self, array: Array) -> Array:
        """The conjugate of a complex array, in a form that a matrix product may be given."""
        return self.xp.conj(array)

    def reshape(self, array: Array, shape: tuple[int, ...]) -> Array:
        return array if array.shape == shape else self.xp.reshape(array, shape)

    def packed(self, array: Array) -> Array:
        """The array with contiguous rows, if the library has memory layouts."""
        return array

    def take(self, array: Array, rows: Array) -> Array:
        """A copy of the rows whose indices a NumPy vector lists."""
        return self.xp.take(array, self.adopt(rows, "int32"), axis=0)

    def as_reals(self, array: Array) -> Array:
        """A complex array with real and imaginary parts alternating along the last axis.

        A library that can should return a view.
        """
        pairs = self.xp.stack([self.xp.real(array), self.xp.imag(array)], axis=-1)
        return self.reshape(pairs, (*array.shape[:-1], 2 * array.shape[-1]))

    def as_complex(self, array: Array) -> Array:
        """The inverse of `as_reals`, for an array that the solver has made."""
        dtype = precision_of(dtype_name(array.dtype)).complex_name
        return self.cast(array[..., ::2], dtype) + 1j * self.cast(array[..., 1::2], dtype)

    def peaks(self, rows: Array) -> list[float]:
        """The largest magnitude in each row of a matrix, on the host."""
        return to_list(self.xp.max(self.xp.abs(rows), axis=1))

    # --- The kernels ---

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        """The kernels for one problem, whose longest vector has `longest` entries."""
        # The array API does not promise writable views. Its strict reference library has them.
        if compat.is_array_api_strict_namespace(self.xp):
            return InPlaceVectors(self.xp, self.device, precision)
        return Vectors(self.xp, self.device, precision)

    def batched_vectors(self, precision: Precision) -> BatchedVectors:
        """The kernels for a batch."""
        return BatchedVectors(self.xp, self.device, precision)

    # --- Products with an explicit matrix ---

    def matrix_map(self, matrix: Any, precision: Precision) -> LinearMap:
        """The map that serves the sweeps of one problem, for an accepted A."""
        forward, adjoint, cost = self.products(matrix, precision)
        return LinearMap(forward, adjoint, self.vectors(precision, max(matrix.shape)), cost)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        """The products with an accepted A and with Aᴴ, and their cost (see `LinearMap`).

        Both functions take a vector of the working dtype or, for a batch, a matrix of such columns.
        A backend with sparse matrices must check their indices first: see `sparse.py`.
        """
        matrix = self.cast(matrix, precision.name)
        conj = self.conj

        def transposed(u: Array) -> Array:
            # Some libraries would copy A to transpose it, so u multiplies from the left.
            return u @ matrix if u.ndim == 1 else (u.T @ matrix).T

        def adjoint(u: Array) -> Array:
            return conj(transposed(conj(u))) if precision.is_complex else transposed(u)

        return matrix.__matmul__, adjoint, prod(matrix.shape)

    def stack_products(self, stack: Array) -> tuple[Product, Product]:
        """A and Aᴴ for a batch with a dense matrix for each item. Both take a row for each item."""
        conj = self.conj if is_complex(stack.dtype) else lambda rows: rows

        def forward(v: Array) -> Array:
            return self._multiply_stacks(stack, v[:, :, None])[:, :, 0]

        def adjoint(u: Array) -> Array:
            return conj(self._multiply_stacks(conj(u)[:, None, :], stack)[:, 0, :])

        return forward, adjoint

    def _multiply_stacks(self, left: Array, right: Array) -> Array:
        return left @ right

    def has_gram(self, matrix: Any) -> bool:
        """Whether `gram` may be used: A is dense, and matrix products have full precision."""
        return not hasattr(matrix, "nnz")

    def gram(self, matrix: Array, dtype: str, asked: GramRequest) -> tuple[Array, Array]:
        """The Gram matrix and the products with b that `asked` describes, as NumPy arrays.

        The second result is None if no b is given. `asked.right_factor` is a NumPy array too.
        """
        if asked.right_factor is not None:
            asked = asked._replace(right_factor=self.adopt(asked.right_factor, dtype))

        def to_working_dtype(block: Array) -> Array:
            return self.cast(block, dtype)

        gram_matrix, b_products = gram(self.xp, to_working_dtype, self.conj, matrix, asked)
        fetch = self.batched_vectors(precision_of(dtype)).fetch
        if asked.b is None:
            return fetch(gram_matrix), None
        return fetch(gram_matrix), fetch(b_products)

    def flushed_entries(self, matrix: Any) -> Array | None:
        """The stored entries of the caller's A, if this library flushes subnormal numbers to zero.

        A library with gradual underflow returns None, and `spoils_matrix` then tests nothing.
        """
        return None

    # --- The caller's own arrays ---
    # These operations keep gradients. Call them on the backend that `select_for_inputs` returns.
    # In the weighting methods, `kept` is true where a weight is positive, and the result is zero
    # elsewhere even if the array holds NaN there.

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
        """An array with the gradient of value · unitsᵖᵒʷᵉʳ, for a goal with a unit for each item.

        Only the gradient of the result is used, so a library without gradients does no work.
        """
        return value

    # --- An adjoint by automatic differentiation ---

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
    """The name, such as "float32", of a dtype of any library."""
    if isinstance(dtype, np.dtype):
        if dtype in _NUMPY_DTYPE_NAMES:
            return _NUMPY_DTYPE_NAMES[dtype]
        return dtype.name
    if isinstance(dtype, type):  # A scalar type, such as complex or numpy.float32.
        return np.dtype(dtype).name
    return str(dtype).rpartition(".")[2]


def is_complex(dtype: Any) -> bool:
    return dtype_name(dtype).startswith("complex")


# --- Arguments that a flush to zero has spoilt. `vectors.flushing_may_spoil` explains the risk. ---


def spoils_b(backend: Backend, b: Array, peak: float, centred: bool) -> bool:
    """Whether this device loses a significant part of b by flushing subnormal numbers to zero.

    b is the caller's array in its own dtype, and `peak` is the largest magnitude in b − A center.
    `centred` says whether there is a center.
    """
    if not peak < FLUSH_SAFE_SIZE:
        return False
    dtype = backend.working_dtype(b=b.dtype)
    n = prod(b.shape)
    (peak_of_b,) = backend.peaks(backend.reshape(backend.cast(b, dtype), (1, n)))
    peak = max(peak, peak_of_b)
    vectors = backend.vectors(precision_of(dtype), n)
    if not flushing_may_spoil(vectors, peak, n):
        return False
    if centred and peak:
        return True  # What the product A center has lost cannot be seen afterwards.
    if dtype_name(b.dtype) != dtype:
        return False  # Integers and half-precision numbers are not subnormal in the working dtype.
    parts = (vectors.xp.real(b), vectors.xp.imag(b)) if vectors.is_complex else (b,)
    return any(_may_have_subnormals(vectors, part) for part in parts)


def spoils_matrix(backend: Backend, matrix: Any) -> bool:
    """Whether Aᴴb may have been flushed to zero only because all entries of A are tiny.

    `matrix` is None for a matrix-free A, which cannot be tested.
    """
    if matrix is None:
        return False
    entries = backend.flushed_entries(matrix)
    if entries is None or not entries.size:
        return False
    # As with A center, what the product has lost cannot be seen afterwards.
    return spoils_b(backend, entries, peak=0.0, centred=True)


def _may_have_subnormals(vectors: Vectors, reals: Array) -> bool:
    """Look for subnormal entries by their bits, since the device's arithmetic takes them for zero.

    The answer is True if the library cannot show the bits.
    """
    if not hasattr(reals, "view"):
        return True
    info = np.finfo(vectors.precision.real_name)
    integer_dtype = getattr(vectors.xp, f"int{info.bits}")
    all_but_sign = 2 ** (info.bits - 1) - 1
    least_normal_bits = 2**info.nmant
    bits = reals.view(integer_dtype) & all_but_sign
    return bool(vectors.xp.any((bits > 0) & (bits < least_normal_bits)))
