"""NumPy arrays and SciPy sparse matrices."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import numpy as np

from ..._typing import Array
from ..backend import Backend
from ..batched import BatchedVectors
from ..host import as_numpy, as_sparse, is_host_value, is_sparse
from ..runtime import loading
from ..sparse import checked_scipy
from ..vectors import SHORT, SPARSE_COST, LinearMap, MatrixProducts, Precision, Product, Vectors
from .pool import Pool
from .small import BorderedMap, DirectSparseMap, has_direct_product
from .vectors import NumpyBatchedVectors, NumpyVectors

SMALL_DENSE, SMALL_SPARSE = 2**14, 2**16  # entries, above which the cost of a call does not matter
# Below these sizes a whole solve takes less time than loading Numba.
TUNED_ENTRIES = 2**21  # stored in a matrix
TUNED_LENGTH = 2**19  # of the longest vector


class NumpyBackend(Backend):
    """Host arrays, and whatever NumPy turns into one."""

    def __init__(self, threads: int | None) -> None:
        self.xp, self.device, self.threads = np, "cpu", threads
        self._pool = Pool(threads)

    @contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), self._pool:
            yield

    def accept(self, name: str, array: Any) -> Array:
        if type(array) is np.ndarray and array.dtype.char not in "OgG":
            return array
        if not is_host_value(array):
            raise self.foreign(name, array)
        return as_numpy(name, array)

    def accept_matrix(self, matrix: Any) -> Any:
        if type(matrix).__module__.startswith("cupyx"):
            raise self.foreign("A", matrix)
        return as_sparse(matrix) if is_sparse(matrix) else self.accept("A", matrix)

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

    def default_float(self) -> str:
        return "float64"

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        tuned = longest >= TUNED_LENGTH and load_tuned()
        return tuned.TunedVectors(precision, self._pool) if tuned else NumpyVectors(precision)

    def stacked(self, precision: Precision) -> BatchedVectors:
        return NumpyBatchedVectors(np, "cpu", precision)

    def matrix_map(self, matrix: Any, precision: Precision) -> LinearMap:
        if not isinstance(matrix, np.ndarray):
            matrix = checked_scipy(matrix)
        if matrix.size >= TUNED_ENTRIES and (tuned := load_tuned()):
            fused: LinearMap = tuned.fused_map(matrix, tuned.TunedVectors(precision, self._pool))
            return fused
        forward, adjoint, cost = host_products(matrix, precision)
        plain = LinearMap(forward, adjoint, self.vectors(precision, max(matrix.shape)), cost)
        if isinstance(matrix, np.ndarray):
            small = matrix.size <= SMALL_DENSE and len(matrix) <= SHORT
            return BorderedMap(plain, matrix) if small and not precision.is_complex else plain
        small = matrix.size <= SMALL_SPARSE and has_direct_product()
        return DirectSparseMap(plain, matrix) if small else plain

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        checked = matrix if isinstance(matrix, np.ndarray) else checked_scipy(matrix)
        return host_products(checked, precision)

    def _each(self, left: Array, right: Array) -> Array:
        """BLAS is called for one small matrix after another, so threads can share them out."""
        out = np.empty((len(left), left.shape[1], right.shape[2]), np.result_type(left, right))

        def multiply(part: int, start: int, stop: int) -> None:
            with np.errstate(all="ignore"):  # each thread has its own
                np.matmul(left[start:stop], right[start:stop], out[start:stop])

        each = left.shape[1] * left.shape[2] * right.shape[2]
        entries = len(left) * each if each <= SMALL_DENSE else 0  # or BLAS has threads of its own
        self._pool.run(multiply, self._pool.split(len(left), entries // 8))
        return out

    # Operations on the caller's own arrays, which keep gradients.

    def rewriting(self, keep: bool) -> AbstractContextManager[object]:
        return np.errstate(all="ignore")  # Rewriting needs no pool of threads.

    def weigh(self, array: Array, weights: Array, kept: Array) -> Array:
        return _weighed(array, weights, kept, np.result_type(array, weights))

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        return weigh_host_rows(A, weights, kept, dtype)


def weigh_host_rows(A: Any, weights: Array, kept: Array, dtype: str) -> Any:
    """diag(weights) A, for a NumPy array or a SciPy sparse matrix."""
    if isinstance(A, np.ndarray):
        return _weighed(A, weights[..., None], kept[..., None], dtype)
    A = checked_scipy(A)
    used = A.indptr[-1]
    if A.format == "csr":
        weights, kept = (np.repeat(each, np.diff(A.indptr)) for each in (weights, kept))
    else:
        weights, kept = (each[A.indices[:used]] for each in (weights, kept))
    values = _weighed(A.data[:used], weights, kept, dtype)
    return type(A)((values, A.indices[:used], A.indptr), shape=A.shape)


def _weighed(array: Array, weights: Array, kept: Array, dtype: Any) -> Array:
    """The masked product, formed in one pass and with no temporary array."""
    out = np.zeros(array.shape, dtype, "F" if array.flags.f_contiguous else "C")
    with np.errstate(all="ignore"):
        return np.multiply(array, weights, out=out, where=kept, dtype=dtype)


def host_products(matrix: Any, precision: Precision) -> MatrixProducts:
    """The products of a dense matrix, or of a sparse one that has been checked."""
    matrix = matrix.astype(precision.name, copy=False)
    if isinstance(matrix, np.ndarray):
        if not matrix.flags.forc or not matrix.flags.aligned:
            matrix = matrix.copy()  # BLAS would copy it at every product
        forward, transposed, cost = _dense(matrix), _dense(matrix.T), matrix.size
    else:
        forward, transposed = matrix.__matmul__, matrix.T.__matmul__
        cost = SPARSE_COST * matrix.nnz
    if precision.is_complex:
        return forward, lambda u: transposed(u.conj()).conj(), cost
    return forward, transposed, cost


def _dense(matrix: Array) -> Product:
    """Several columns come out contiguous, as a batch reads them."""
    return lambda x: matrix.dot(x) if x.ndim == 1 else x.T.dot(matrix.T).T


@cache
def load_tuned() -> Any:
    """The tuned path, or None without Numba."""
    try:
        with loading:
            from . import tuned
    except ImportError:
        return None
    return tuned
