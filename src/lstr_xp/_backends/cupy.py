"""CuPy arrays and `cupyx.scipy.sparse` matrices."""

from contextlib import AbstractContextManager
from typing import Any

from .backend import Backend
from .maps import SPARSE_COST, MatrixProducts
from .sparse import checked_scipy
from .vectors import InPlaceVectors, Precision, Vectors


class CupyBackend(Backend):
    """The portable in-place kernels, run under b's device."""

    def active(self) -> AbstractContextManager[object]:
        context: AbstractContextManager[object] = type(self.device)(self.device.id)
        return context  # CuPy creates arrays on the current device

    def accept_matrix(self, matrix: Any) -> Any:
        if not _is_sparse(matrix):
            return self.accept("A", matrix)
        self.check_device("A", matrix.data.device)
        return matrix

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        return InPlaceVectors(self.xp, self.device, precision)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        if not _is_sparse(matrix):
            return super().products(matrix, precision)
        matrix = checked_scipy(matrix.copy()).astype(precision.name).tocsr()
        adjoint = (matrix.conj() if precision.is_complex else matrix).T.tocsr()
        return matrix.dot, adjoint.dot, SPARSE_COST * matrix.nnz


def _is_sparse(matrix: Any) -> bool:
    return type(matrix).__module__.startswith("cupyx.scipy.sparse")
