"""Dask arrays. The weights and b are worked on at the client, and A where its blocks lie."""

from functools import partial
from typing import Any

import dask.array as da

from ..._backends.dask import dask_backend, tasks
from ..._backends.dask.backend import ClientBackend, GridBackend
from ..._typing import Array
from .numpy import NumpyLibrary, weigh_rows


class DaskLibrary(NumpyLibrary):
    def __init__(self, b: Any, matrix: Any) -> None:
        if matrix is None:
            dask_backend(b, matrix, 1)  # which says why it cannot be
        self._lazy = isinstance(b, da.Array)
        self.backend = (GridBackend if isinstance(matrix, da.Array) else ClientBackend)(
            1, self._lazy
        )

    def deliver(self, array: Array) -> Array:
        return self.backend.deliver(array)

    def snapshot(self, value: Any) -> Any:
        if not isinstance(value, da.Array):
            return super().snapshot(value)
        return da.from_array(self.array("b", value).copy(), name=False)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        if not isinstance(A, da.Array):
            return super().weigh_rows(A, weights, kept, dtype)
        weights, kept = (da.from_array(each, A.chunks[:1], name=False) for each in (weights, kept))
        task, meta = partial(_block, dtype), A._meta.astype(dtype)
        return da.blockwise(task, "ij", A, "ij", weights, "i", kept, "i", meta=meta)


def _block(dtype: str, block: Any, weights: Array, kept: Array) -> Any:
    if block.shape[:1] != weights.shape:
        raise ValueError(
            f"A has a block of shape {block.shape} where its chunks say {len(weights)} rows"
        )
    return weigh_rows(tasks.packed(dtype, block), weights, kept, dtype)
