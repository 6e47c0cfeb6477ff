"""The vector operations of the tuned path, and the threaded kernels that perform them.

A block is a matrix whose rows are vectors of length n, such as a part of the Krylov basis. Each
thread takes the entries from `start` to `stop` of every vector; `source` describes the other
conventions of a kernel. A kernel that needs an entry twice works in tiles of consecutive entries,
so that the second use finds the entry in cache.
"""

from collections.abc import Sequence

import numpy as np

from ...._typing import Array, HostArray, Scalar
from ...vectors import Finish, Precision
from ..pool import Pool
from ..vectors import NumpyVectors
from .jit import NARROW_ZERO, allow_reassociation, contiguous, strict

# Below these two heuristic sizes, NumPy is nearly as fast as a kernel, and a first solve has less
# to compile. The first is the length of a vector, and the second is the number of multiplications
# in a product with a block.
LEAST_LENGTH = 2**14
LEAST_MULTIPLICATIONS = 2**18

# A tile of doubles takes 4 KiB, so that the tiles of several vectors fit in the L1 cache together.
# The length also limits the terms that an inner product sums in the working precision.
TILE_LENGTH = 512


class BlasFreeVectors(NumpyVectors):
    """Vector operations in NumPy without BLAS, for work too light to repay a compilation.

    `einsum` has loops of its own, and `add.reduce` sums pairwise.
    """

    def dot(self, x: Array, y: Array) -> float:
        x = np.ascontiguousarray(x).view(self.real_dtype)
        y = np.ascontiguousarray(y).view(self.real_dtype)
        return float(np.add.reduce(x * y))

    def square(self, x: Array) -> float:
        return self.dot(x, x)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        inner_products = np.einsum("ij,j->i", block, v.conj()).conj()
        if real:
            inner_products = inner_products.real
        v -= np.einsum("i,ij->j", inner_products / squares, block)
        return v

    def _times(self, matrix: Array, block: Array) -> Array:
        return np.einsum("ik,kj->ij", matrix, block)


class TunedVectors(BlasFreeVectors):
    """Vector operations that run in compiled kernels on a pool of threads, if the vectors are long.

    Wherever the coefficients are real, a complex vector is treated as twice as many reals. Only
    `project_out` needs complex arithmetic.
    """

    def __init__(self, precision: Precision, pool: Pool) -> None:
        super().__init__(precision)
        self.pool = pool

    def add(self, y: Array, a: float, x: Array) -> Array:
        if len(y) < LEAST_LENGTH:
            return super().add(y, a, x)
        y_reals = y.view(self.real_dtype)
        self.pool.run(axpy, self._split(y_reals), y_reals, self.real_dtype(a), self._as_reals(x))
        return y

    def update(
        self,
        p: Array,
        c: float,
        y: Array,
        gain: float | None,
        out: Array | None,
        times: Scalar | None = None,
        then: Finish | None = None,
    ) -> tuple[Array, Scalar]:
        if len(y) < LEAST_LENGTH:
            return super().update(p, c, y, gain, out, times, then)
        if out is None:
            out = self.empty(y.shape)
        if times is not None:
            c = c * times
        if gain is None:
            gain = -1 / c
        real = self.real_dtype
        out_reals = out.view(real)
        in_place = out is y
        arguments = self._as_reals(p), real(c), self._as_reals(y), real(gain), out_reals, in_place
        square = sum(self.pool.run(scaled_difference, self._split(out_reals), *arguments))
        return then(out) if then else (out, square)

    def dot(self, x: Array, y: Array) -> float:
        if len(x) < LEAST_LENGTH:
            return super().dot(x, y)
        block = self._as_reals(x)[None, :]
        return float(self._inner_products(block, self._as_reals(y))[0])

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        if _is_small_product(1, [block]):
            return super().project_out(block, squares, v, real)
        block = contiguous(block)
        inner_products = self._inner_products(block, v)
        if real:
            inner_products = inner_products.real
        weights = -inner_products / squares
        self._multiply_block(weights[None, :], block, v, accumulate=True)
        return v

    def combine(self, coefficients: HostArray, blocks: Sequence[Array]) -> Array:
        # This product is formed once in a solve. So for short vectors it does not repay a
        # compilation, however many rows the blocks have.
        n = blocks[0].shape[1]
        if n < LEAST_LENGTH:
            return super().combine(coefficients, blocks)
        out = self.empty((len(coefficients), n))
        self._combine_into(coefficients, blocks, out)
        return out

    def recombine(self, coefficients: HostArray, blocks: Sequence[Array]) -> None:
        if _is_small_product(len(coefficients), blocks):
            super().recombine(coefficients, blocks)
        else:
            self._combine_into(coefficients, blocks, blocks[0][: len(coefficients)])

    def _combine_into(self, coefficients: HostArray, blocks: Sequence[Array], out: Array) -> None:
        """out ← coefficients · (the blocks, stacked). `out` may be rows of the first block."""
        out_reals = out.view(self.real_dtype)
        start = 0
        for block in blocks:
            columns = coefficients[:, start : start + len(block)]
            self._multiply_block(columns, self._as_reals(block), out_reals, accumulate=start > 0)
            start += len(block)

    def _inner_products(self, block: Array, v: Array) -> Array:
        """blockᵢᴴv for each row i, in double precision."""
        bounds = self.pool.split(len(v), block.size)
        partial_sums = np.zeros((len(bounds) - 1, len(block)), np.result_type(v, np.float64))
        self.pool.run(add_inner_products, bounds, block, *block.shape, v, partial_sums)
        return partial_sums.sum(axis=0)

    def _multiply_block(
        self, coefficients: HostArray, block: Array, out: Array, accumulate: bool
    ) -> None:
        """out ← coefficients · block, or out ← out + coefficients · block if `accumulate`."""
        rank, count = coefficients.shape
        n = block.shape[1]
        padding = -count % 4  # The kernel takes four columns at a time.
        weights = np.zeros((rank, count + padding), out.dtype)
        weights[:, :count] = coefficients
        bounds = self.pool.split(n, block.size)
        tiles = np.empty((len(bounds) - 1, rank, TILE_LENGTH), out.dtype)
        self.pool.run(combine_rows, bounds, weights, rank, block, count, n, out, accumulate, tiles)

    def _as_reals(self, x: Array) -> Array:
        """x as contiguous reals. The result may be a copy, so a kernel must only read it."""
        return contiguous(x).view(self.real_dtype)

    def _split(self, x: Array) -> list[int]:
        """The bounds of the threads' ranges for one pass over x."""
        return self.pool.split(len(x), len(x))


def _is_small_product(rank: int, blocks: Sequence[Array]) -> bool:
    """Whether forming `rank` combinations of the blocks' rows is too little work for a kernel."""
    multiplications = rank * sum(block.size for block in blocks)
    return bool(blocks[0].shape[1] < LEAST_LENGTH and multiplications < LEAST_MULTIPLICATIONS)


@strict
def axpy(part: int, start: int, stop: int, y: Array, a: float, x: Array) -> None:
    """y ← y + ax."""
    for j in range(start, stop):
        y[j] += a * x[j]


@allow_reassociation
def _tile_dot(x: Array, x_offset: int, y: Array, left: int, right: int) -> complex:
    """Σ conj(x[x_offset + j]) y[j] for left ≤ j < right, in the working precision."""
    total: complex = NARROW_ZERO
    for j in range(left, right):
        total += x[x_offset + j].conjugate() * y[j]
    return total


@strict
def scaled_difference(
    part: int,
    start: int,
    stop: int,
    p: Array,
    c: float,
    y: Array,
    gain: float,
    out: Array,
    in_place: int,
) -> float:
    """Set out ← gain (p − cy) for real vectors, and return ‖out‖².

    Each tile is squared while it is in cache, and the tiles' sums are added in double precision.
    `in_place` says that `out` is y. That case has its own loop, because the compiler does not
    vectorise a loop that reaches one array through two pointers.
    """
    square = 0.0
    for left in range(start, stop, TILE_LENGTH):
        right = min(left + TILE_LENGTH, stop)
        if in_place:
            for j in range(left, right):
                out[j] = gain * (p[j] - c * out[j])
        else:
            for j in range(left, right):
                out[j] = gain * (p[j] - c * y[j])
        square += _tile_dot(out, 0, out, left, right)
    return square


@strict
def add_inner_products(
    part: int,
    start: int,
    stop: int,
    block: Array,
    count: int,
    n: int,
    v: Array,
    partial_sums: Array,
) -> None:
    """partial_sums[part, i] ← partial_sums[part, i] + blockᵢᴴv, for each of the `count` rows.

    Each tile is summed in the working precision, and the tiles' sums are added in double precision.
    """
    for i in range(count):
        for left in range(start, stop, TILE_LENGTH):
            partial_sums[part * count + i] += _tile_dot(
                block, i * n, v, left, min(left + TILE_LENGTH, stop)
            )


@allow_reassociation
def combine_rows(
    part: int,
    start: int,
    stop: int,
    weights: Array,
    rank: int,
    block: Array,
    count: int,
    n: int,
    out: Array,
    accumulate: int,
    tiles: Array,
) -> None:
    """outᵢ ← Σₖ weights[i, k] blockₖ for i < rank and k < count, plus outᵢ if `accumulate`.

    One tile of every sum is completed in the workspace `tiles` before any is written. So `out` may
    be rows of the block, and the block is read from memory only once.

    The sum over k is unrolled by four, so that one load and store of the workspace serves four
    terms. `weights` is padded with columns of zeros to a multiple of four, and the last row of the
    block is repeated to match.
    """
    last = count - 1
    padded_count = (count + 3) & -4  # This rounds the count up to a multiple of four.
    for left in range(start, stop, TILE_LENGTH):
        right = min(left + TILE_LENGTH, stop)
        first_tile = part * rank * TILE_LENGTH
        for j in range(rank * TILE_LENGTH):
            tiles[first_tile + j] = 0
        for k in range(0, count, 4):
            # The four rows of the block begin at the offsets b0, …, b3.
            b0 = k * n
            b1 = min(k + 1, last) * n
            b2 = min(k + 2, last) * n
            b3 = min(k + 3, last) * n
            for i in range(rank):
                first_weight = i * padded_count + k
                offset = first_tile + i * TILE_LENGTH - left  # Entry (i, j) is tiles[offset + j].
                c0 = weights[first_weight]
                c1 = weights[first_weight + 1]
                c2 = weights[first_weight + 2]
                c3 = weights[first_weight + 3]
                for j in range(left, right):
                    tiles[offset + j] += (
                        c0 * block[b0 + j]
                        + c1 * block[b1 + j]
                        + c2 * block[b2 + j]
                        + c3 * block[b3 + j]
                    )
        for i in range(rank):
            offset = first_tile + i * TILE_LENGTH - left
            row = i * n
            for j in range(left, right):
                out[row + j] = out[row + j] + tiles[offset + j] if accumulate else tiles[offset + j]
