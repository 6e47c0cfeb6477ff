"""CuPy arrays and `cupyx.scipy.sparse` matrices."""

from typing import Any

from ..._backends.cupy.backend import _is_sparse, _packed, _trimmed
from ..._backends.sparse import checked_lines
from ..._typing import Array
from .library import Library


class CupyLibrary(Library):
    def zeros(self, shape: tuple[int, ...], dtype: str) -> Array:
        with self.backend.device:
            return self.backend.xp.zeros(shape, dtype=dtype)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        if not _is_sparse(A):
            return super().weigh_rows(A, weights, kept, dtype)
        A, xp = _trimmed(*checked_lines(_packed(A, dtype))), self.backend.xp
        rows = A.indices
        if A.format == "csr":
            entries = xp.arange(len(A.data), dtype=A.indptr.dtype)
            rows = xp.searchsorted(A.indptr, entries, side="right") - 1
        values = self.weigh(A.data, weights[rows], kept[rows])
        return type(A)((values, A.indices, A.indptr), shape=A.shape)
