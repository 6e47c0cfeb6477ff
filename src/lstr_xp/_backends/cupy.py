"""CuPy arrays and `cupyx.scipy.sparse` matrices."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._typing import Array, Scalar
from .backend import Backend
from .maps import SPARSE_COST, MatrixProducts
from .sparse import checked_scipy
from .vectors import InPlaceVectors, Precision, Vectors


class CupyVectors(InPlaceVectors):
    """The portable kernels through `out=`."""

    copies_strided = True

    def multiply(self, x: Array, weights: Array, out: Array | None) -> Array:
        return self.xp.multiply(x, weights, out=out)

    def square(self, x: Array) -> Scalar:
        return self.exact_square(x)  # `x @ x` is the same product and sum, in a new vector

    def exact_square(self, x: Array) -> Scalar:
        parts, scratch = (y.view(self.real_dtype) for y in (x, self.scratch(x.shape[0])))
        return self.multiply(parts, parts, scratch).sum()

    def project_out(self, block: Array, weights: Array, v: Array, real: bool) -> Array:
        xp, scratch = self.xp, self.scratch(v.shape[0])
        if self.is_complex:
            overlaps = (xp.real if real else xp.conj)(block @ xp.conj(v, out=scratch))
        else:
            overlaps = block @ v
        v -= (weights * overlaps).dot(block, out=scratch)
        return v


class CupyBackend(Backend):
    """Arrays on b's device and the current stream."""

    @contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), self.device:  # CuPy creates arrays on the current device
            yield

    def declared_dtype(self, operator: Any) -> Any:
        """A `LinearOperator` that was given no dtype reports that of its product with float64."""
        linalg = sys.modules.get("cupyx.scipy.sparse.linalg")
        dtype = super().declared_dtype(operator)
        if linalg and isinstance(operator, linalg.LinearOperator) and dtype in ("f8", "c16"):
            return None
        return dtype

    def accept_matrix(self, matrix: Any) -> Any:
        if _is_sparse(matrix):
            self.check_device("A", matrix.data.device)
            return matrix
        matrix = self.accept("A", matrix)
        direct = matrix.flags.c_contiguous or (matrix.flags.f_contiguous and matrix.ndim == 2)
        return matrix if direct else matrix.copy(order="C")  # or every product would copy it

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        return CupyVectors(self.xp, self.device, precision)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        if not _is_sparse(matrix):
            return super().products(matrix, precision)
        if matrix.dtype != precision.name:  # or every product would cast it
            matrix = matrix.astype(precision.name)
        matrix = checked_scipy(matrix)
        if not matrix.has_canonical_format:  # a product would sort the caller's matrix
            matrix = matrix.copy()
            matrix.sum_duplicates()
        adjoint = (matrix.conj() if precision.is_complex else matrix).T  # `conj` copies real data
        return matrix.tocsr().dot, adjoint.tocsr().dot, SPARSE_COST * matrix.nnz


def _is_sparse(matrix: Any) -> bool:
    sparse = sys.modules.get("cupyx.scipy.sparse")
    return sparse is not None and bool(sparse.issparse(matrix))
