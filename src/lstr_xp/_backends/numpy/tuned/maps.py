"""A matrix in host memory as a fused, threaded sweep."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ...._typing import Array
from ...vectors import SPARSE_COST, LinearMap, SweepReply
from ..pool import Pool
from . import sparse_sweeps, sweeps
from .jit import packed
from .vectors import TunedVectors

PANEL = 2**21  # bytes of a column-major matrix that a thread uses twice
LEAST_HEIGHT, MOST_HEIGHT = 256, 4096  # of a panel: long enough to stream, short enough for L1
SAMPLE = 2**20  # consecutive entries of a sparse matrix, which show how much of v and w is in use
MOST_IN_USE = 2**21  # bytes of v and w that a core's cache is trusted with
LEAST_SEGMENT = 8  # entries of a row in a strip, on average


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
        self._w, self.vectors, self.cost = vectors.empty((n,)), vectors, cost
        self._shares = self._new_shares(len(bounds) - 1, n)

    def forward(self, v: Array) -> Array:
        return self.sweep(v, self.vectors.zeros(self._bounds[-1]), 0.0, 1.0)[0]

    def adjoint(self, u: Array) -> Array:
        return self.start(u)[1]

    def start(self, u: Array) -> SweepReply:
        return self.sweep(self.vectors.zeros(len(self._w)), u, -1.0, 1.0)

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        u = packed(u)
        arguments = *self._matrix, *self._factors(v), u, float(c), float(gain), self._shares
        squares = self._pool.run(self._kernel, self._bounds, *arguments)
        self._gather()
        return u, self._w, sum(squares)

    def _new_shares(self, parts: int, n: int) -> Array:
        return np.empty((parts, n), np.result_type(self._w, np.float64))

    def _factors(self, v: Array) -> tuple[Any, ...]:
        return len(v), packed(v)

    def _gather(self) -> None:
        """w ← the sum of the shares."""

        def add(part: int, start: int, stop: int) -> None:
            with np.errstate(all="ignore"):  # each thread has its own
                total, *others = self._shares[:, start:stop]
                for share in others:
                    total += share
                self._w[start:stop] = total

        self._pool.run(add, self._pool.split(len(self._w), self._shares.size // 4))


class ComplexRowsMap(FusedMap):
    """Complex vectors, and rows that are real or are seen as pairs of reals."""

    def _new_shares(self, parts: int, n: int) -> Array:
        return np.empty((parts, 2, self._matrix[0].shape[1]))

    def _factors(self, v: Array) -> tuple[Any, ...]:
        """p and q, such that a row a gives a·p + i a·q."""
        if self._shares.shape[2] == len(v):
            return len(v), packed(v.real), packed(v.imag)
        return 2 * len(v), np.c_[v.real, -v.imag], np.c_[v.imag, v.real]

    def _gather(self) -> None:
        w = self._w
        with np.errstate(all="ignore"):
            P, Q = self._shares.sum(axis=0)
            w.real, w.imag = (P, Q) if len(P) == len(w) else (P[::2] + Q[1::2], Q[::2] - P[1::2])


class LongRowsMap(FusedMap):
    """A wide CSR matrix with long rows. If they miss the cache, a solve copies it into strips.

    The copy costs a few sweeps, so it waits for `start`: a lone sweep does not make it. It cannot
    wait longer, since a second pass must round as the first did.
    """

    def start(self, u: Array) -> SweepReply:
        if self._kernel is sparse_sweeps.by_bands and self._needs_strips():
            with suppress(MemoryError):
                self._matrix, self._kernel = self._strips(), sparse_sweeps.by_strips
        return super().start(u)

    def _count_strips(self) -> int:
        return -(-len(self._w) // sparse_sweeps.STRIP)

    def _needs_strips(self) -> bool:
        _, indices, pointers, _ = self._matrix
        entries, width = int(pointers[-1]), 8 * (self._w.itemsize + self._shares.itemsize)
        if entries < LEAST_SEGMENT * self._bounds[-1] * self._count_strips():
            return False
        sample = indices[max(0, entries - SAMPLE) // 2 : entries][:SAMPLE]
        lines = np.zeros(len(self._w) // 8 + 1, bool)  # of the cache, with about 8 columns each
        if lines.size * width > MOST_IN_USE:
            lines[sample // 8] = True
        return bool(np.count_nonzero(lines) * width > MOST_IN_USE)

    def _strips(self) -> tuple[Array, ...]:
        values, indices, pointers, _ = self._matrix
        m, count = self._bounds[-1], self._count_strips()
        ends, sums = np.zeros(count * m, pointers.dtype), np.empty(m, self._shares.dtype)
        copy = np.empty_like(values), np.empty(len(values), np.uint16), ends
        cut = sparse_sweeps.cut_into_strips
        self._pool.run(cut, self._bounds, values, indices, pointers, count, *copy)
        return *copy, pointers, sums


def fused_map(matrix: Any, vectors: TunedVectors) -> FusedMap:
    """The sweep for a dense array, or for a SciPy matrix whose indices have been checked."""
    if matrix.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
        matrix = matrix.astype(vectors.dtype)  # the kernels widen those four as they read
    if isinstance(matrix, np.ndarray):
        return _dense_map(matrix, vectors)
    return _sparse_map(matrix.tocsr(), vectors)  # by columns, the products cannot share a read


def _dense_map(matrix: Array, vectors: TunedVectors) -> FusedMap:
    (m, n), cost = matrix.shape, matrix.size
    bounds = vectors.pool.split(m, cost)
    if matrix.flags.f_contiguous and matrix.flags.aligned and not matrix.flags.c_contiguous:
        height = min(m, _panel_height(n * matrix.itemsize))
        panels = matrix.T, m, height, vectors.empty((len(bounds) - 1, height))
        return FusedMap(sweeps.by_panels, panels, bounds, n, vectors, cost)
    reals = packed(matrix).view(matrix.real.dtype)
    if vectors.is_complex:
        return ComplexRowsMap(sweeps.by_complex_rows, (reals,), bounds, n, vectors, cost)
    return FusedMap(sweeps.by_rows, (reals,), bounds, n, vectors, cost)


def _sparse_map(matrix: Any, vectors: TunedVectors) -> FusedMap:
    m, n = matrix.shape
    # Each thread fills and adds an n-vector, which must stay small beside its entries.
    parts = max(1, min(vectors.pool.parts(matrix.nnz), matrix.nnz // n))
    inner = np.searchsorted(matrix.indptr, [matrix.nnz * p // parts for p in range(1, parts)])
    arrays = packed(matrix.data), packed(matrix.indices), packed(matrix.indptr)
    bounds, cost = [0, *inner.tolist(), m], SPARSE_COST * matrix.nnz
    if matrix.nnz < sparse_sweeps.STRETCH * m or n <= sparse_sweeps.STRIP:
        return FusedMap(sparse_sweeps.by_rows, arrays, bounds, n, vectors, cost)
    # The gaps keep the threads' sums on different cache lines.
    sums = np.empty((parts, 2 * sparse_sweeps.BAND), np.result_type(vectors.dtype, np.float64))
    return LongRowsMap(sparse_sweeps.by_bands, (*arrays, sums), bounds, n, vectors, cost)


def _panel_height(row_bytes: int) -> int:
    """If no useful panel stays in cache, it is read twice, and then long columns stream best."""
    height = PANEL // row_bytes
    return height if LEAST_HEIGHT <= height < MOST_HEIGHT else MOST_HEIGHT
