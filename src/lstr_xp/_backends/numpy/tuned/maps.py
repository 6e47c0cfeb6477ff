"""A matrix in host memory as a linear map whose two products are fused and threaded.

For an m × n matrix A, a sweep computes u ← gain (Av − cu), w = Aᴴu and ‖u‖². The rows of A are
divided among the threads. Each thread updates its own entries of u and forms a partial sum of w,
and the partial sums are then added in a fixed order. `fused_map` chooses, for the layout of A, one
of the kernels in `dense_sweeps` and `sparse_sweeps`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ...._typing import Array
from ...vectors import SPARSE_COST, LinearMap, SweepReply
from ..pool import Pool
from . import dense_sweeps, sparse_sweeps
from .jit import contiguous
from .sparse_sweeps import BAND_STRIDE, CHUNK_ENTRIES, STRIP_COLUMNS
from .vectors import TunedVectors

# The sizes below are heuristic, and reflect the caches of a typical core.

# A panel of a matrix in Fortran order may take this many bytes, and still be in cache for the
# second product.
PANEL_BYTES = 2**21
# The columns of a lower panel are too short to stream from memory at full speed.
LEAST_PANEL_HEIGHT = 256
# A taller panel's part of Av would not stay in the L1 cache. This many doubles take 32 KiB.
MOST_PANEL_HEIGHT = 4096

# A sparse matrix is copied into strips if its rows use more than this many bytes of v and w at a
# time, since a core's L2 cache cannot be expected to hold more.
MOST_WORKING_SET_BYTES = 2**21
# The working set is measured on this many consecutive entries from the middle of the matrix.
WORKING_SET_SAMPLE = 2**20
# The working set is counted in groups of this many columns. A cache line holds 8 doubles.
COLUMNS_PER_LINE = 8
# Each row has a loop and a stored end in each strip. These costs are repaid only if a row has at
# least this many entries in a strip, on average.
LEAST_SEGMENT_ENTRIES = 8

# In choosing how many threads add the partial sums of w, this many additions count as one entry of
# a matrix. A larger number wakes fewer threads for this light work.
ADDITIONS_PER_ENTRY = 4


class FusedMap(LinearMap):
    """A matrix whose products are all computed as sweeps, so that only one kernel is compiled.

    `matrix` holds the kernel's arguments that describe A, with any workspace. Thread t takes the
    rows from bounds[t] to bounds[t + 1]. Every sweep overwrites and returns the same array w.
    """

    def __init__(
        self,
        kernel: Callable[..., float],
        matrix: tuple[Any, ...],
        bounds: list[int],
        n: int,
        vectors: TunedVectors,
        cost: int,
    ) -> None:
        self.vectors = vectors
        self.cost = cost
        self._kernel = kernel
        self._matrix = matrix
        self._bounds = bounds
        self._pool: Pool = vectors.pool
        self._w = vectors.empty((n,))
        self._partial_w = self._allocate_partial_w(len(bounds) - 1, n)

    def forward(self, v: Array) -> Array:
        """Av, from a sweep with u = 0."""
        m = self._bounds[-1]
        product, _, _ = self.sweep(v, self.vectors.zeros(m), 0.0, 1.0)
        return product

    def adjoint(self, u: Array) -> Array:
        _, w, _ = self.start(u)
        return w

    def start(self, u: Array) -> SweepReply:
        """(u, Aᴴu, ‖u‖²), from a sweep with v = 0 and c = −1, which leaves u unchanged."""
        return self.sweep(self.vectors.zeros(len(self._w)), u, -1.0, 1.0)

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        u = contiguous(u)
        arguments = *self._matrix, *self._v_arguments(v), u, float(c), float(gain), self._partial_w
        partial_squares = self._pool.run(self._kernel, self._bounds, *arguments)
        self._sum_partial_w()
        return u, self._w, sum(partial_squares)

    def _allocate_partial_w(self, parts: int, n: int) -> Array:
        """An n-vector in double precision for each thread."""
        return np.empty((parts, n), np.result_type(self._w, np.float64))

    def _v_arguments(self, v: Array) -> tuple[Any, ...]:
        """The kernel's arguments that describe v."""
        return len(v), contiguous(v)

    def _sum_partial_w(self) -> None:
        def sum_columns(part: int, start: int, stop: int) -> None:
            with np.errstate(all="ignore"):  # Each thread has its own error state.
                total, *terms = self._partial_w[:, start:stop]
                for term in terms:
                    total += term
                self._w[start:stop] = total

        work = self._partial_w.size // ADDITIONS_PER_ENTRY
        self._pool.run(sum_columns, self._pool.split(len(self._w), work))


class ComplexRowsMap(FusedMap):
    """A real or complex dense matrix in C order that acts on complex vectors in real arithmetic.

    The kernel sees row k as a real vector aₖ. In a complex matrix, the real and imaginary parts
    alternate, so that aₖ has 2n entries. The kernel returns P = Σ aₖ Re uₖ and Q = Σ aₖ Im uₖ.
    """

    def _allocate_partial_w(self, parts: int, n: int) -> Array:
        """The vectors P and Q for each thread."""
        reals_per_row = self._matrix[0].shape[1]
        return np.empty((parts, 2, reals_per_row))

    def _v_arguments(self, v: Array) -> tuple[Any, ...]:
        """The length of aₖ, and real vectors p and q such that (Av)ₖ = aₖ·p + i aₖ·q."""
        matrix_is_real = self._partial_w.shape[2] == len(v)
        if matrix_is_real:
            return len(v), contiguous(v.real), contiguous(v.imag)
        # The kernel reads each n × 2 array as one vector, in which the two columns alternate.
        p = np.c_[v.real, -v.imag]
        q = np.c_[v.imag, v.real]
        return 2 * len(v), p, q

    def _sum_partial_w(self) -> None:
        w = self._w
        with np.errstate(all="ignore"):
            P, Q = self._partial_w.sum(axis=0)
            matrix_is_real = len(P) == len(w)
            if matrix_is_real:
                w.real = P
                w.imag = Q
            else:
                # conj(a) u = (Re a Re u + Im a Im u) + i (Re a Im u − Im a Re u).
                w.real = P[::2] + Q[1::2]
                w.imag = Q[::2] - P[1::2]


class LongRowsMap(FusedMap):
    """A CSR matrix with many columns and long rows, which is swept in bands or in strips.

    If the rows miss the cache even in bands, the matrix is copied into strips. The copy costs a few
    sweeps, so it is made in `start`, when a solve begins, and not for a single sweep. It cannot be
    made later, since a second pass of the bidiagonalisation must round as the first pass did.
    """

    def start(self, u: Array) -> SweepReply:
        if self._kernel is sparse_sweeps.sweep_bands and self._needs_strips():
            with suppress(MemoryError):  # Without room for the copy, the bands remain in use.
                self._matrix = self._copy_into_strips()
                self._kernel = sparse_sweeps.sweep_strips
        return super().start(u)

    def _strip_count(self) -> int:
        return (len(self._w) + STRIP_COLUMNS - 1) // STRIP_COLUMNS

    def _needs_strips(self) -> bool:
        """Whether segments would be long enough, and the rows use too much of v and w to cache."""
        _, indices, pointers, _ = self._matrix
        entries = int(pointers[-1])
        segments = self._bounds[-1] * self._strip_count()
        if entries < LEAST_SEGMENT_ENTRIES * segments:
            return False
        # A column in use needs its entry of v, which has the dtype of w, and its partial sum of w.
        bytes_per_group = COLUMNS_PER_LINE * (self._w.itemsize + self._partial_w.itemsize)
        groups = len(self._w) // COLUMNS_PER_LINE + 1
        if groups * bytes_per_group <= MOST_WORKING_SET_BYTES:
            return False
        first = max(0, entries - WORKING_SET_SAMPLE) // 2
        sampled_columns = indices[first:entries][:WORKING_SET_SAMPLE]
        is_used = np.zeros(groups, bool)
        is_used[sampled_columns // COLUMNS_PER_LINE] = True
        return bool(np.count_nonzero(is_used) * bytes_per_group > MOST_WORKING_SET_BYTES)

    def _copy_into_strips(self) -> tuple[Array, ...]:
        """The arguments of `sweep_strips` that describe A, with its workspace."""
        values, indices, pointers, _ = self._matrix
        m = self._bounds[-1]
        strip_count = self._strip_count()
        segment_ends = np.zeros(strip_count * m, pointers.dtype)
        products = np.empty(m, self._partial_w.dtype)
        strip_values = np.empty_like(values)
        strip_indices = np.empty(len(values), np.uint16)
        strips = strip_values, strip_indices, segment_ends
        arguments = values, indices, pointers, strip_count, *strips
        self._pool.run(sparse_sweeps.copy_into_strips, self._bounds, *arguments)
        return *strips, pointers, products


def fused_map(matrix: Any, vectors: TunedVectors) -> FusedMap:
    """The linear map of a dense array, or of a SciPy matrix whose indices have been checked."""
    # The kernels widen these four dtypes as they read, so only other dtypes need a copy.
    if matrix.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
        matrix = matrix.astype(vectors.dtype)
    if isinstance(matrix, np.ndarray):
        return _dense_map(matrix, vectors)
    # The two products can share one pass over a sparse matrix only if it is stored by rows.
    return _sparse_map(matrix.tocsr(), vectors)


def _dense_map(matrix: Array, vectors: TunedVectors) -> FusedMap:
    m, n = matrix.shape
    cost = matrix.size
    bounds = vectors.pool.split(m, cost)
    if matrix.flags.f_contiguous and matrix.flags.aligned and not matrix.flags.c_contiguous:
        height = min(m, _panel_height(n * matrix.itemsize))
        products = vectors.empty((len(bounds) - 1, height))
        panels = matrix.T, m, height, products
        return FusedMap(dense_sweeps.sweep_panels, panels, bounds, n, vectors, cost)
    reals = contiguous(matrix).view(matrix.real.dtype)
    if vectors.is_complex:
        return ComplexRowsMap(dense_sweeps.sweep_complex_rows, (reals,), bounds, n, vectors, cost)
    return FusedMap(dense_sweeps.sweep_rows, (reals,), bounds, n, vectors, cost)


def _panel_height(row_bytes: int) -> int:
    """The number of rows in a panel of a matrix in Fortran order.

    If even the lowest useful panel exceeds the cache, each panel is read from memory twice whatever
    its height. The tallest panel is then best, because long columns stream fastest.
    """
    height = PANEL_BYTES // row_bytes
    if LEAST_PANEL_HEIGHT <= height < MOST_PANEL_HEIGHT:
        return height
    return MOST_PANEL_HEIGHT


def _sparse_map(matrix: Any, vectors: TunedVectors) -> FusedMap:
    m, n = matrix.shape
    cost = SPARSE_COST * matrix.nnz
    # Each thread fills and adds an n-vector, so it must have at least n entries to repay that work.
    parts = max(1, min(vectors.pool.parts(matrix.nnz), matrix.nnz // n))
    # The threads get equal numbers of entries, and not of rows.
    first_entries = [matrix.nnz * part // parts for part in range(1, parts)]
    first_rows = np.searchsorted(matrix.indptr, first_entries)
    bounds = [0, *first_rows.tolist(), m]
    csr = [contiguous(array) for array in (matrix.data, matrix.indices, matrix.indptr)]
    # Bands only cost instructions if an average row fits in one chunk, or if v and w fit in cache.
    if matrix.nnz < CHUNK_ENTRIES * m or n <= STRIP_COLUMNS:
        return FusedMap(sparse_sweeps.sweep_csr, tuple(csr), bounds, n, vectors, cost)
    products = np.empty((parts, BAND_STRIDE), np.result_type(vectors.dtype, np.float64))
    return LongRowsMap(sparse_sweeps.sweep_bands, (*csr, products), bounds, n, vectors, cost)
