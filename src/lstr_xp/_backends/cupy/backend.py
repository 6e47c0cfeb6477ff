"""The backend for CuPy: it prepares a dense or sparse A once, so that no product has to copy it."""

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
from .kernels import MAX_CUBLAS_LENGTH, CupyBatchedVectors, CupyVectors


class CupyBackend(Backend):
    """CuPy arrays. The work runs on the device of b, and on the current stream of that device."""

    @contextmanager
    def active(self) -> Iterator[None]:
        # CuPy creates arrays on the current device, so the device of b is made current.
        with super().active(), self.device:
            yield

    def declared_dtype(self, operator: Any) -> Any:
        """The dtype that a matrix-free A states, or None if the statement cannot be trusted.

        A `LinearOperator` that was given no dtype reports the dtype of its product with a float64
        vector. So a report of double precision says nothing about the operator.
        """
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
        if max(matrix.shape, default=0) > MAX_CUBLAS_LENGTH:
            raise ValueError(
                f"A has shape {matrix.shape}, but CuPy's dense products take at most 2**31 - 1 "
                "entries along an axis; pass an Operator that multiplies by its blocks"
            )
        if matrix.flags.c_contiguous or (matrix.flags.f_contiguous and matrix.ndim == 2):
            return matrix
        # CuPy would copy a matrix with any other layout in every product.
        return matrix.copy(order="C")

    def flushed_entries(self, matrix: Any) -> Array:
        return matrix.data if _is_sparse(matrix) else matrix

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        return CupyVectors(self.xp, self.device, precision)

    def batched_vectors(self, precision: Precision) -> BatchedVectors:
        return CupyBatchedVectors(self.xp, self.device, precision)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        """The products with A and Aᴴ. For a sparse A, each of the two is held as a CSR matrix."""
        if not _is_sparse(matrix):
            return super().products(matrix, precision)
        matrix = _without_unused_entries(
            *checked_lines(_contiguous_sparse(matrix, precision.name), self._read_integers)
        )
        if not matrix.has_canonical_format:
            # A product would sort the indices in place, and so change the caller's matrix.
            matrix = matrix.copy()
            matrix.sum_duplicates()
        # `forward` shares the arrays of a CSR matrix, and `adjoint` those of a CSC matrix.
        forward = matrix.tocsr()
        adjoint = matrix.T.tocsr()
        # Without this flag, a product would examine the indices.
        forward.has_canonical_format = True
        adjoint.has_canonical_format = True
        if precision.is_complex:
            adjoint_owns_values = matrix.format == "csr"
            out = adjoint.data if adjoint_owns_values else None
            adjoint.data = self.xp.conj(adjoint.data, out=out)
        return forward.dot, adjoint.dot, SPARSE_COST * matrix.nnz

    def _read_integers(self, scalars: Sequence[Array]) -> list[int]:
        """Bring the scalars to the host in one read."""
        return list(self.xp.stack(scalars).tolist()) if scalars else []

    # The methods below work on the caller's own arrays, before a solve.

    def zeros(self, shape: tuple[int, ...], dtype: str) -> Array:
        with self.device:
            return self.xp.zeros(shape, dtype=dtype)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        if not _is_sparse(A):
            return super().weigh_rows(A, weights, kept, dtype)
        A = _without_unused_entries(*checked_lines(_contiguous_sparse(A, dtype)))
        if A.format == "csr":
            positions = self.xp.arange(len(A.data), dtype=A.indptr.dtype)
            rows = self.xp.searchsorted(A.indptr, positions, side="right") - 1
        else:
            rows = A.indices
        values = self.weigh(A.data, weights[rows], kept[rows])
        return type(A)((values, A.indices, A.indptr), shape=A.shape)


def _contiguous_sparse(matrix: Any, dtype: str) -> Any:
    """A shallow copy of a sparse matrix, with contiguous arrays and the working dtype.

    cuSPARSE is given the addresses of the arrays without their strides. A matrix of another dtype
    would be cast in every product.
    """
    result = copy(matrix)
    result.data = matrix.data.astype(dtype, order="C", copy=False)
    for name in ("indices", "indptr", "row", "col", "offsets"):
        array = getattr(matrix, name, None)
        if array is not None and not array.flags.c_contiguous:
            setattr(result, name, array.copy())
    return result


def _without_unused_entries(matrix: Any, used: int) -> Any:
    """Drop the entries of a CSR or CSC matrix that lie past `indptr[-1]`. CuPy would count them."""
    values = matrix.data[:used]
    indices = matrix.indices[:used]
    return type(matrix)((values, indices, matrix.indptr), shape=matrix.shape)


def _is_sparse(matrix: Any) -> bool:
    sparse = if_imported("cupyx.scipy.sparse")
    return sparse is not None and bool(sparse.issparse(matrix))
