"""The backend for NumPy arrays and SciPy sparse matrices.

The size of A decides which map serves its sweeps:

======  ===================================  ==================================================
A is    Map                                  Why
======  ===================================  ==================================================
small   `BorderedMap` or `DirectSparseMap`   Calls cost as much as arithmetic, so make fewer.
medium  `LinearMap`                          The products of BLAS and SciPy are good enough.
large   a fused map of `tuned/`, with Numba  Memory traffic dominates, so read A once a sweep.
======  ===================================  ==================================================
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np

from ..._typing import Array
from ..backend import Backend
from ..batched import BatchedVectors
from ..host import as_numpy, as_sparse, is_sparse
from ..runtime import loading
from ..sparse import checked_scipy
from ..vectors import (
    MAX_PLAIN_DOT_LENGTH,
    SPARSE_COST,
    LinearMap,
    MatrixProducts,
    Precision,
    Product,
    Vectors,
)
from .pool import Pool
from .vectors import (
    BorderedMap,
    DirectSparseMap,
    NumpyBatchedVectors,
    NumpyVectors,
    can_call_csr_matvec,
)

# A matrix is small up to these numbers of stored entries. Both are heuristic: above them the
# overhead of a call no longer matters, and does not repay a copy of A.
SMALL_DENSE_ENTRIES = 2**14
SMALL_SPARSE_ENTRIES = 2**16
# The tuned path starts at this many stored entries of A, or at this length of the longest vector.
# Below these sizes a whole solve takes less time than loading Numba.
TUNED_ENTRIES = 2**21
TUNED_LENGTH = 2**19
# When threads share the products of a stack of small matrices, this many multiplications count as
# one entry of work for the pool. The ratio is heuristic: a smaller one wakes threads sooner.
STACK_MULTIPLICATIONS_PER_ENTRY = 8

# NumPy's character codes of the dtypes that need `as_numpy`: object, longdouble and clongdouble.
_CONVERTED_DTYPE_CODES = "OgG"


def is_host_value(value: Any) -> bool:
    """Whether a value is left to NumPy, because it belongs to no other library that can solve."""
    if isinstance(value, np.ndarray | np.generic):
        return True
    return not compat.is_array_api_obj(value) or compat.is_pydata_sparse_array(value)


class NumpyBackend(Backend):
    """The backend for NumPy arrays, for whatever NumPy converts to one, and for sparse matrices."""

    def __init__(self, threads: int | None) -> None:
        self.xp = np
        self.device = "cpu"
        self.threads = threads
        self._pool = Pool(threads)

    @contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), self._pool:
            yield

    # --- Arguments and dtypes ---

    def accept(self, name: str, array: Any) -> Array:
        if type(array) is np.ndarray and array.dtype.char not in _CONVERTED_DTYPE_CODES:
            return array
        if not is_host_value(array):
            raise self.foreign(name, array)
        return as_numpy(name, array)

    def accept_matrix(self, matrix: Any) -> Any:
        if type(matrix) is np.ndarray:
            return self.accept("A", matrix)
        # CuPy's sparse matrices are not array-API objects, so they would pass for host values.
        if type(matrix).__module__.startswith("cupyx"):
            raise self.foreign("A", matrix)
        return as_sparse(matrix) if is_sparse(matrix) else self.accept("A", matrix)

    def default_float(self) -> str:
        return "float64"

    # --- Array operations ---

    def cast(self, array: Array, dtype: str) -> Array:
        return array.astype(dtype, copy=False)

    def packed(self, array: Array) -> Array:
        return np.ascontiguousarray(array)

    def as_reals(self, array: Array) -> Array:
        return np.ascontiguousarray(array).view(array.real.dtype)

    def as_complex(self, array: Array) -> Array:
        return np.ascontiguousarray(array).view(np.result_type(array.dtype, np.complex64))

    def peaks(self, rows: Array) -> list[float]:
        return list(np.abs(rows).max(axis=1).tolist())

    # --- The kernels ---

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        tuned = load_tuned() if longest >= TUNED_LENGTH else None
        if tuned is None:
            return NumpyVectors(precision)
        vectors: Vectors = tuned.TunedVectors(precision, self._pool)
        return vectors

    def batched_vectors(self, precision: Precision) -> BatchedVectors:
        return NumpyBatchedVectors(np, "cpu", precision)

    # --- Products with an explicit matrix ---

    def matrix_map(self, matrix: Any, precision: Precision) -> LinearMap:
        is_dense = isinstance(matrix, np.ndarray)
        if not is_dense:
            matrix = checked_scipy(matrix)
        entries = matrix.size  # SciPy counts only the stored entries.

        tuned = load_tuned() if entries >= TUNED_ENTRIES else None
        if tuned is not None:
            fused: LinearMap = tuned.fused_map(matrix, tuned.TunedVectors(precision, self._pool))
            return fused

        forward, adjoint, cost = host_products(matrix, precision)
        plain = LinearMap(forward, adjoint, self.vectors(precision, max(matrix.shape)), cost)
        if is_dense:
            # The bordered map takes ‖u‖² from a plain dot product, so u must be short.
            is_small = entries <= SMALL_DENSE_ENTRIES and len(matrix) <= MAX_PLAIN_DOT_LENGTH
            if is_small and not precision.is_complex:
                return BorderedMap(plain, matrix)
        elif entries <= SMALL_SPARSE_ENTRIES and can_call_csr_matvec():
            return DirectSparseMap(plain, matrix)
        return plain

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        if not isinstance(matrix, np.ndarray):
            matrix = checked_scipy(matrix)
        return host_products(matrix, precision)

    def _multiply_stacks(self, left: Array, right: Array) -> Array:
        """NumPy calls BLAS for one matrix after another, so threads can share out the items."""
        items, rows, inner = left.shape
        columns = right.shape[2]
        out = np.empty((items, rows, columns), np.result_type(left, right))

        def multiply(part: int, start: int, stop: int) -> None:
            with np.errstate(all="ignore"):  # Each thread has its own error state.
                np.matmul(left[start:stop], right[start:stop], out[start:stop])

        multiplications = rows * inner * columns
        if multiplications <= SMALL_DENSE_ENTRIES:
            shared_work = items * multiplications // STACK_MULTIPLICATIONS_PER_ENTRY
        else:
            shared_work = 0  # BLAS uses threads of its own for a larger matrix.
        self._pool.run(multiply, self._pool.split(items, shared_work))
        return out

    # --- The caller's own arrays ---

    def rewriting(self, keep: bool) -> AbstractContextManager[object]:
        return np.errstate(all="ignore")  # Rewriting needs no pool of threads.

    def weigh(self, array: Array, weights: Array, kept: Array) -> Array:
        return _masked_product(array, weights, kept, np.result_type(array, weights))

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        return weigh_host_rows(A, weights, kept, dtype)


@cache
def load_tuned() -> Any:
    """The package `tuned`, or None if Numba cannot be used."""
    try:
        with loading:
            from . import tuned
    except ImportError:
        return None
    return tuned


def host_products(matrix: Any, precision: Precision) -> MatrixProducts:
    """`Backend.products` for a NumPy matrix, or for a SciPy matrix that has been checked."""
    matrix = matrix.astype(precision.name, copy=False)
    if isinstance(matrix, np.ndarray):
        if not matrix.flags.forc or not matrix.flags.aligned:
            # A matrix that is strided or misaligned would be copied for BLAS at every product.
            matrix = matrix.copy()
        forward = _dense_product(matrix)
        transposed = _dense_product(matrix.T)
        cost = matrix.size
    else:
        forward = matrix.__matmul__
        transposed = matrix.T.__matmul__
        cost = SPARSE_COST * matrix.nnz
    if precision.is_complex:
        return forward, lambda u: transposed(u.conj()).conj(), cost
    return forward, transposed, cost


def _dense_product(matrix: Array) -> Product:
    def product(x: Array) -> Array:
        if x.ndim == 1:
            return matrix.dot(x)
        # In this form each column of the result is contiguous, which is how a batch reads it.
        return x.T.dot(matrix.T).T

    return product


def weigh_host_rows(A: Any, weights: Array, kept: Array, dtype: str) -> Any:
    """diag(weights) A, for a NumPy array or a SciPy sparse matrix."""
    if isinstance(A, np.ndarray):
        return _masked_product(A, weights[..., None], kept[..., None], dtype)
    A = checked_scipy(A)
    used = A.indptr[-1]
    indices = A.indices[:used]
    if A.format == "csr":
        entry_weights = np.repeat(weights, np.diff(A.indptr))
        entry_kept = np.repeat(kept, np.diff(A.indptr))
    else:
        entry_weights = weights[indices]
        entry_kept = kept[indices]
    values = _masked_product(A.data[:used], entry_weights, entry_kept, dtype)
    return type(A)((values, indices, A.indptr), shape=A.shape)


def _masked_product(array: Array, weights: Array, kept: Array, dtype: Any) -> Array:
    """weights ⊙ array where `kept` is true and zero elsewhere, in one pass with no temporary."""
    out = np.zeros(array.shape, dtype, "F" if array.flags.f_contiguous else "C")
    with np.errstate(all="ignore"):
        return np.multiply(array, weights, out=out, where=kept, dtype=dtype)
