"""A matrix in host memory as a fused, threaded sweep."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...._typing import Array
from ...maps import SPARSE_COST, LinearMap, Swept
from ..pool import Pool
from . import sweeps
from .jit import frozen
from .vectors import TunedVectors

PANEL = 2**21  # bytes of a column-major matrix that a thread uses twice
LEAST_HEIGHT, MOST_HEIGHT = 256, 4096  # of a panel: long enough to stream, short enough for L1


class FusedMap(LinearMap):
    """Every product is a sweep, so one compiled kernel serves them all."""

    def __init__(
        self,
        kernel: Callable[..., float],
        matrix: tuple[Any, ...],
        bounds: list[int],
        n: int,
        vectors: TunedVectors,
        cost: int,
    ) -> None:
        self._kernel, self._matrix, self._bounds = kernel, matrix, bounds
        self._pool: Pool = vectors.pool
        self._shares = np.empty((len(bounds) - 1, n), np.result_type(vectors.dtype, np.float64))
        self._w = vectors.empty((n,))
        self._columns = self._pool.split(n, self._shares.size)
        self.vectors, self.cost = vectors, cost

    def forward(self, v: Array) -> Array:
        return self.sweep(v, self.vectors.zeros(self._bounds[-1]), 0.0, 1.0)[0]

    def start(self, u: Array) -> Swept:
        return self.sweep(self.vectors.zeros(len(self._w)), u, -1.0, 1.0)

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> Swept:
        arguments = *self._matrix, frozen(np.ascontiguousarray(v)), u, c, gain, self._shares
        squares = self._pool.run(self._kernel, self._bounds, *arguments)
        self._pool.run(sweeps.gather, self._columns, self._shares, self._w)
        return u, self._w, sum(squares)


def fused_map(matrix: Any, vectors: TunedVectors) -> FusedMap:
    """The sweep for a dense array, or for a SciPy matrix whose indices have been checked."""
    (m, n), pool = matrix.shape, vectors.pool
    if matrix.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
        matrix = matrix.astype(vectors.dtype)  # the kernels widen those four as they read
    if isinstance(matrix, np.ndarray):
        bounds = pool.split(m, matrix.size)
        if matrix.flags.f_contiguous and matrix.flags.aligned and not matrix.flags.c_contiguous:
            panels = frozen(matrix.T), _panel_height(n * matrix.itemsize)
            return FusedMap(sweeps.by_panels, panels, bounds, n, vectors, matrix.size)
        kernel = sweeps.by_complex_rows if vectors.is_complex else sweeps.by_rows
        reals = _packed(matrix).view(matrix.real.dtype)
        return FusedMap(kernel, (reals,), bounds, n, vectors, matrix.size)

    matrix = matrix.tocsr()  # by columns, the two products cannot share a read
    # Each thread fills and adds an n-vector, which must stay small beside its entries.
    parts = max(1, min(pool.parts(matrix.nnz), matrix.nnz // n))
    inner = np.searchsorted(matrix.indptr, [matrix.nnz * p // parts for p in range(1, parts)])
    indices = _packed(matrix.indices)
    arrays = _packed(matrix.data), indices.view(f"u{indices.itemsize}"), _packed(matrix.indptr)
    bounds, cost = [0, *inner.tolist(), m], SPARSE_COST * matrix.nnz
    return FusedMap(sweeps.by_sparse_rows, arrays, bounds, n, vectors, cost)


def _panel_height(row_bytes: int) -> int:
    """If no useful panel stays in cache, it is read twice, and then long columns stream best."""
    height = PANEL // row_bytes
    return height if LEAST_HEIGHT <= height < MOST_HEIGHT else MOST_HEIGHT


def _packed(array: Array) -> Array:
    return frozen(np.require(array, requirements=["C", "A"]))
