"""What a solve needs to know when A or b is a Dask array."""

from functools import partial
from math import isnan
from typing import Any

import dask.array as da
import numpy as np

from ..._typing import Array, Scalar
from ..backend import Backend
from ..gram import Pass
from ..numpy.backend import NumpyBackend
from ..numpy.vectors import NumpyVectors
from ..vectors import LinearMap, MatrixProducts, Precision
from . import tasks
from .grid import Grid
from .implicit import Implicit, ImplicitMap
from .scheduler import Scheduler

_NO_BATCH = "solve_batch does not take a Dask A; call solve for each right-hand side"


def dask_backend(b: Any, matrix: Any, threads: int | None) -> Backend:
    """The backend when at least one of A and b is a Dask array."""
    if matrix is None:
        raise TypeError(
            "b is a Dask array, but A is matrix-free; pass b.compute(), with products that take "
            "and return NumPy arrays"
        )
    if not isinstance(matrix, da.Array):  # A fits on the client, so b does too
        return ClientBackend(threads, lazy=True)
    return GridBackend(threads, lazy=isinstance(b, da.Array))


class ClientBackend(NumpyBackend):
    """The NumPy backend, which also takes Dask arrays that fit on the client."""

    def __init__(self, threads: int | None, lazy: bool) -> None:
        """If `lazy`, x is to be a Dask array."""
        super().__init__(threads)
        self.scheduler, self._lazy = Scheduler(), lazy

    def accept(self, name: str, array: Any) -> Array:
        if isinstance(array, da.Array):
            array = self.scheduler.compute(array)
        return super().accept(name, array)

    def evaluated(self, array: Array) -> Array:
        return self.accept("b", array)

    def local(self) -> Backend:
        return ClientBackend(self.threads, lazy=False)

    def deliver(self, x: Array) -> Array:
        return da.from_array(x, name=False) if self._lazy and isinstance(x, np.ndarray) else x

    def library(self) -> str:
        return "dask.array" if self._lazy else "numpy"

    # Operations on the caller's own arrays, which keep gradients. The weights and b are worked on
    # at the client, and A where its blocks lie.

    def snapshot(self, value: Any) -> Any:
        if not isinstance(value, da.Array):
            return super().snapshot(value)
        return da.from_array(self.input_array("b", value).copy(), name=False)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        if not isinstance(A, da.Array):
            return super().weigh_rows(A, weights, kept, dtype)
        weights = da.from_array(weights, A.chunks[:1], name=False)
        kept = da.from_array(kept, A.chunks[:1], name=False)
        task = partial(tasks.weigh_rows, dtype)
        meta = A._meta.astype(dtype)
        return da.blockwise(task, "ij", A, "ij", weights, "i", kept, "i", meta=meta)


class GridBackend(ClientBackend):
    """A is a Dask array."""

    def accept_b(self, b: Any) -> Array:
        """A Dask b is copied on the workers, and stays there."""
        if not isinstance(b, da.Array):
            return super().accept_b(b)
        meta = np.empty((0,) * b.ndim, b.dtype)
        copied = _sized("b", b).map_blocks(partial(tasks.dense_copy, "b"), meta=meta)
        return self.scheduler.persist(copied)

    def accept_matrix(self, matrix: Any) -> Any:
        if matrix.ndim > 2:
            raise ValueError(f"A must be a matrix, but has shape {matrix.shape}; {_NO_BATCH}")
        return _sized("A", matrix)

    def cast(self, array: Array, dtype: str) -> Array:
        return array if array.dtype == dtype else array.astype(dtype)

    def reshape(self, array: Array, shape: tuple[int, ...]) -> Array:
        return array.reshape(shape)

    def peaks(self, rows: Array) -> list[float]:
        if not isinstance(rows, da.Array):
            return super().peaks(rows)
        sizes = abs(rows)
        peaks = da.reduction(sizes, tasks.peak, tasks.peak, axis=1, dtype=sizes.dtype)
        return list(self.scheduler.compute(peaks).tolist())

    def matrix_map(self, matrix: Any, precision: Precision) -> LinearMap:
        grid = self._grid = Grid(matrix, precision, self.scheduler, self._lazy)
        return ImplicitMap(grid, ClientVectors(precision, grid))

    def has_gram(self, matrix: Any) -> bool:
        m, n = matrix.shape
        along, across = matrix.numblocks if m > n else matrix.numblocks[::-1]
        # A task joins the blocks across the short side, which must be a small part of A.
        return bool(self._grid.is_dense and (across == 1 or along >= 8))

    def gram(self, matrix: Array, dtype: str, asked: Pass) -> tuple[Array, Array]:
        return self._grid.gram(asked)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        raise TypeError(_NO_BATCH)


class ClientVectors(NumpyVectors):
    """NumPy's kernels, and the two that a solve also applies to an m-vector on the workers.

    Those are `copy` and `evenness`. The test of the caller's adjoint applies other kernels to u,
    but it runs only for a matrix-free A, whose vectors are never on the workers.
    """

    def __init__(self, precision: Precision, grid: Grid) -> None:
        super().__init__(precision)
        self._grid = grid

    def evenness(self, x: Array) -> Scalar:
        if isinstance(x, Implicit):
            return self._grid.evenness(x.r, x.z, x.gamma)
        return super().evenness(x)

    def copy(self, x: Array, out: Array | None = None) -> Array:
        """An m-vector on the workers never changes, so it needs no copy."""
        return super().copy(x, out) if isinstance(x, np.ndarray) else x


def _sized(name: str, array: Array) -> Array:
    if any(isnan(length) for length in array.shape):
        raise ValueError(
            f"{name} has chunks of unknown size, and shape {array.shape}; "
            f"call {name}.compute_chunk_sizes() first"
        )
    return array
