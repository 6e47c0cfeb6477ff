"""The vector kernels, fused and threaded."""

from collections.abc import Sequence

import numpy as np

from ...._typing import Array, HostArray, Scalar
from ...vectors import Finish, Precision
from ..pool import Pool
from . import kernels
from .jit import packed
from .short import ShortVectors

# Below these sizes NumPy is nearly as fast, and a first solve has less to compile.
LEAST_LENGTH = 2**14  # of a vector
LEAST_WORK = 2**18  # multiplications in a product with a block


class TunedVectors(ShortVectors):
    """The coefficients are real, so a complex vector is mostly treated as twice as many reals."""

    def __init__(self, precision: Precision, pool: Pool) -> None:
        super().__init__(precision)
        self.pool = pool

    def add(self, y: Array, a: float, x: Array) -> Array:
        if len(y) < LEAST_LENGTH:
            return super().add(y, a, x)
        total = y.view(self.real_dtype)
        self.pool.run(kernels.add, self._ranges(total), total, self.real_dtype(a), self._input(x))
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
        real = self.real_dtype
        out = self.empty(y.shape) if out is None else out
        new, c = out.view(real), c if times is None else c * times
        gain = -1 / c if gain is None else gain
        arguments = self._input(p), real(c), self._input(y), real(gain), new, out is y
        square = sum(self.pool.run(kernels.update, self._ranges(new), *arguments))
        return then(out) if then else (out, square)

    def dot(self, x: Array, y: Array) -> float:
        if len(x) < LEAST_LENGTH:
            return super().dot(x, y)
        return float(self._overlaps(self._input(x)[None, :], self._input(y))[0])

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        if _is_light(1, [block]):
            return super().project_out(block, squares, v, real)
        block = packed(block)
        overlaps = self._overlaps(block, v)
        weights = -(overlaps.real if real else overlaps) / squares
        self._multiply(weights[None, :], block, v, True)
        return v

    def combine(self, coefficients: HostArray, blocks: Sequence[Array]) -> Array:
        if blocks[0].shape[1] < LEAST_LENGTH:  # once in a solve, so the rows may be many
            return super().combine(coefficients, blocks)
        out = self.empty((len(coefficients), blocks[0].shape[1]))
        self._combine(coefficients, blocks, out)
        return out

    def recombine(self, coefficients: HostArray, blocks: Sequence[Array]) -> None:
        if _is_light(len(coefficients), blocks):
            super().recombine(coefficients, blocks)
        else:
            self._combine(coefficients, blocks, blocks[0][: len(coefficients)])

    def _combine(self, coefficients: HostArray, blocks: Sequence[Array], out: Array) -> None:
        out, start = out.view(self.real_dtype), 0
        for block in blocks:
            part = coefficients[:, start : start + len(block)]
            self._multiply(part, self._input(block), out, start > 0)
            start += len(block)

    def _overlaps(self, block: Array, v: Array) -> Array:
        """blockᵢᴴv for each row, in double precision."""
        bounds = self.pool.split(len(v), block.size)
        shares = np.zeros((len(bounds) - 1, len(block)), np.result_type(v, np.float64))
        self.pool.run(kernels.overlaps, bounds, block, *block.shape, v, shares)
        return shares.sum(axis=0)

    def _multiply(self, coefficients: HostArray, block: Array, out: Array, onto: bool) -> None:
        """out ← coefficients · block, added `onto` out if so told."""
        (rank, count), n = coefficients.shape, block.shape[1]
        weights = np.zeros((rank, count + -count % 4), out.dtype)
        weights[:, :count], bounds = coefficients, self.pool.split(n, block.size)
        tiles = np.empty((len(bounds) - 1, rank, kernels.TILE), out.dtype)
        self.pool.run(kernels.combine, bounds, weights, rank, block, count, n, out, onto, tiles)

    def _input(self, x: Array) -> Array:
        return packed(x).view(self.real_dtype)

    def _ranges(self, x: Array) -> list[int]:
        return self.pool.split(len(x), len(x))


def _is_light(rank: int, blocks: Sequence[Array]) -> bool:
    """Whether NumPy should form `rank` combinations of the blocks' rows."""
    work = rank * sum(block.size for block in blocks)
    return bool(blocks[0].shape[1] < LEAST_LENGTH and work < LEAST_WORK)
