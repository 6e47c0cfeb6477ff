"""CuPy arrays and `cupyx.scipy.sparse` matrices."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any

from ..._typing import Array
from ..backend import Backend
from ..batched import BatchedVectors
from ..runtime import if_imported
from ..sparse import checked_lines
from ..vectors import SPARSE_COST, MatrixProducts, Precision, Vectors
from .vectors import LONGEST, CupyBatchedVectors, CupyVectors


class CupyBackend(Backend):
    """Arrays on b's device and the current stream."""

    @contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), self.device:  # CuPy creates arrays on the current device
            yield

    def declared_dtype(self, operator: Any) -> Any:
        """A `LinearOperator` that was given no dtype reports that of its product with float64."""
        linalg = if_imported("cupyx.scipy.sparse.linalg")
        dtype = super().declared_dtype(operator)
        if linalg and isinstance(operator, linalg.LinearOperator) and dtype in ("f8", "c16"):
            return None
        return dtype

    def accept_matrix(self, matrix: Any) -> Any:
        if _is_sparse(matrix):
            self.check_device("A", matrix.data.device)
            return matrix
        matrix = self.accept("A", matrix)
        if max(matrix.shape, default=0) > LONGEST:
            raise ValueError(
                f"A has shape {matrix.shape}, but CuPy's dense products take at most 2**31 - 1 "
                "entries along an axis; pass an Operator that multiplies by its blocks"
            )
        direct = matrix.flags.c_contiguous or (matrix.flags.f_contiguous and matrix.ndim == 2)
        return matrix if direct else matrix.copy(order="C")  # or every product would copy it

    def flushed_entries(self, matrix: Any) -> Array:
        return matrix.data if _is_sparse(matrix) else matrix

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        return CupyVectors(self.xp, self.device, precision)

    def stacked(self, precision: Precision) -> BatchedVectors:
        return CupyBatchedVectors(self.xp, self.device, precision)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        if not _is_sparse(matrix):
            return super().products(matrix, precision)
        matrix = _trimmed(*checked_lines(_packed(matrix, precision.name), self._read_integers))
        if not matrix.has_canonical_format:  # a product would sort the caller's matrix
            matrix = matrix.copy()
            matrix.sum_duplicates()
        rows, columns = matrix.tocsr(), matrix.T.tocsr()  # one of them shares the matrix's arrays
        rows.has_canonical_format = columns.has_canonical_format = True  # or a product would look
        if precision.is_complex:
            own = columns.data if matrix.format == "csr" else None
            columns.data = self.xp.conj(columns.data, out=own)
        return rows.dot, columns.dot, SPARSE_COST * matrix.nnz

    def _read_integers(self, scalars: Sequence[Array]) -> list[int]:
        return list(self.xp.stack(scalars).tolist()) if scalars else []

    # Operations on the caller's own arrays, which keep gradients.

    def zeros(self, shape: tuple[int, ...], dtype: str) -> Array:
        with self.device:
            return self.xp.zeros(shape, dtype=dtype)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        if not _is_sparse(A):
            return super().weigh_rows(A, weights, kept, dtype)
        A = _trimmed(*checked_lines(_packed(A, dtype)))
        rows = A.indices
        if A.format == "csr":
            entries = self.xp.arange(len(A.data), dtype=A.indptr.dtype)
            rows = self.xp.searchsorted(A.indptr, entries, side="right") - 1
        values = self.weigh(A.data, weights[rows], kept[rows])
        return type(A)((values, A.indices, A.indptr), shape=A.shape)


def _packed(matrix: Any, dtype: str) -> Any:
    """A twin with contiguous arrays, since cuSPARSE is given only their addresses.

    It has the working dtype, or every product would cast it.
    """
    twin = copy(matrix)
    twin.data = matrix.data.astype(dtype, order="C", copy=False)
    for name in ("indices", "indptr", "row", "col", "offsets"):
        if (part := getattr(matrix, name, None)) is not None and not part.flags.c_contiguous:
            setattr(twin, name, part.copy())
    return twin


def _trimmed(matrix: Any, used: int) -> Any:
    """Without the entries past the end of the last line, which CuPy would count."""
    parts = matrix.data[:used], matrix.indices[:used], matrix.indptr
    return type(matrix)(parts, shape=matrix.shape)


def _is_sparse(matrix: Any) -> bool:
    sparse = if_imported("cupyx.scipy.sparse")
    return sparse is not None and bool(sparse.issparse(matrix))
