"""The vector kernels, fused and threaded."""

from collections.abc import Sequence

import numpy as np

from ...._typing import Array, HostArray, Scalar
from ...vectors import Finish, Precision
from ..pool import Pool
from ..vectors import NumpyVectors
from . import kernels
from .jit import frozen


class TunedVectors(NumpyVectors):
    """The coefficients are real, so a complex vector is mostly treated as twice as many reals."""

    def __init__(self, precision: Precision, pool: Pool) -> None:
        super().__init__(precision)
        self.pool = pool

    def add(self, y: Array, a: float, x: Array) -> Array:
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
        real = self.real_dtype
        out = self.empty(y.shape) if out is None else out
        new, c = out.view(real), c if times is None else c * times
        gain = -1 / c if gain is None else gain
        arguments = self._input(p), real(c), self._input(y), real(gain), new, out is y
        square = sum(self.pool.run(kernels.update, self._ranges(new), *arguments))
        return then(out) if then else (out, square)

    def dot(self, x: Array, y: Array) -> float:
        x, y = self._input(x), self._input(y)
        return float(sum(self.pool.run(kernels.dot, self._ranges(x), x, y)))

    def square(self, x: Array) -> float:
        return self.dot(x, x)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        bounds, block = self.pool.split(len(v), block.size), frozen(block)
        shares = np.zeros((len(bounds) - 1, len(block)), np.result_type(self.dtype, np.float64))
        self.pool.run(kernels.overlaps, bounds, block, v, shares)
        overlaps = (-(shares.real if real else shares).sum(axis=0) / squares).astype(self.dtype)
        self.pool.run(kernels.combine, bounds, overlaps[None, :], block, v[None, :], True)
        return v

    def combine(self, coefficients: HostArray, blocks: Sequence[Array]) -> Array:
        out = self.empty((len(coefficients), blocks[0].shape[1]))
        self._combine(coefficients, blocks, out)
        return out

    def recombine(self, coefficients: HostArray, blocks: Sequence[Array]) -> None:
        self._combine(coefficients, blocks, blocks[0][: len(coefficients)])

    def _combine(self, coefficients: HostArray, blocks: Sequence[Array], out: Array) -> None:
        out, start = out.view(self.real_dtype), 0
        for block in blocks:
            part = np.ascontiguousarray(coefficients[:, start : start + len(block)], out.dtype)
            bounds = self.pool.split(out.shape[1], block.size)
            self.pool.run(kernels.combine, bounds, part, self._input(block), out, start > 0)
            start += len(block)

    def _input(self, x: Array) -> Array:
        if not x.flags.c_contiguous or not x.flags.aligned:
            x = x.copy()
        return frozen(x.view(self.real_dtype))

    def _ranges(self, x: Array) -> list[int]:
        return self.pool.split(len(x), len(x))
