"""The vector kernels, each in one or two launches. A single vector is a stack of one."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._typing import Array, HostArray, Scalar
from ..batched import BatchedVectors
from ..vectors import Block, Finish, InPlaceVectors, Precision, Vectors
from .kernels import ROW_DEPTH, TILE, Kernels

LONGEST = 2**31 - 1  # cuBLAS takes 32-bit sizes, and CuPy does not always check


class Fused(Vectors):
    """What single vectors and stacks of them share."""

    def __init__(self, xp: Any, device: Any, precision: Precision) -> None:
        super().__init__(xp, device, precision)
        self._kernels = Kernels(xp, precision)

    def add(self, y: Array, a: float, x: Array) -> Array:
        return self._update(1.0, a, None, x, 1.0, None, y, y, None)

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
        square = None if then else self._new_scalar(y)
        if gain is None:
            out = self._update(1.0, -1 / c, times, p, 1.0, None, y, out, square)
        else:
            out = self._update(gain, 1.0, None, p, -c, times, y, out, square)
        return then(out) if then else (out, square)

    def dot(self, x: Array, y: Array) -> Scalar:
        result, pair = self._new_scalar(x), (_stack(self._fit(z, x.shape)) for z in (x, y))
        self._kernels.along("dot", *_stack(x).shape, *pair, result)
        return result

    def square(self, x: Array) -> Scalar:
        return self.dot(x, x)

    def exact_square(self, x: Array) -> Scalar:
        return self.dot(x, x)

    def orthogonalize(self, v: Array, blocks: Iterable[Block], real: bool) -> tuple[Array, Scalar]:
        if not (blocks := list(blocks)):
            return v, self.square(v)
        for block, squares in blocks[:-1]:
            v = self.project_out(block, squares, v, real)
        square = self._new_scalar(v)
        return self.project_out(*blocks[-1], v, real, square), square

    def project_out(
        self, block: Array, squares: Array, v: Array, real: bool, square: Scalar | None = None
    ) -> Array:
        """The new ‖v‖² goes to `square`, if there is one."""
        v, rows = self._fit(v, v.shape), block.shape[-2]
        items, n = (stack := _stack(v)).shape
        block = self._fit(block if block.ndim == 3 else block[None], (items, rows, n))
        squares = self._fit(_stack(squares), (items, rows), real=True)
        shares, out = self.xp.empty((items, 1, rows), dtype=self.dtype), stack[:, None]
        arguments = rows, block, squares, stack, int(real), shares
        self._kernels.along("overlaps", items * rows, n, *arguments, depth=ROW_DEPTH)
        self._kernels.expand(shares, block, out, out, square)
        return v

    def _update(
        self,
        gain: float,
        a: float,
        over: Scalar | None,
        p: Array,
        b: float,
        times: Scalar | None,
        y: Array,
        out: Array | None,
        square: Scalar | None,
    ) -> Array:
        """out ← gain ((a / over) p + (b · times) y), and square ← ‖out‖²."""
        if out is None or out.shape != y.shape or out.dtype != self.dtype:
            out = self.xp.empty(y.shape, dtype=self.dtype)
        p, y = self._fit(p, y.shape), self._fit(y, y.shape)
        if self.xp.may_share_memory(p, out) and (p.data.ptr, p.strides) != (
            out.data.ptr,
            out.strides,
        ):
            p = p.copy()  # or a thread would read what another has written
        over, times = (
            None if x is None else self._fit(x, _scalar_shape(y), real=True) for x in (over, times)
        )
        terms = float(a), over, _stack(p), float(b), times, _stack(y)
        self._kernels.along("update", *_stack(y).shape, float(gain), *terms, _stack(out), square)
        return out

    def _new_scalar(self, vector: Array) -> Scalar:
        return self.xp.empty(_scalar_shape(vector), dtype=self.real_dtype)

    def _fit(self, x: Array, shape: tuple[int, ...], real: bool = False) -> Array:
        """Cast and broadcast as a ufunc would, since the kernels see only addresses."""
        x = x.astype(self.real_dtype if real else self.dtype, copy=False)
        return x if x.shape == shape else self.xp.broadcast_to(x, shape)


class CupyVectors(Fused, InPlaceVectors):
    """The kernels for one problem."""

    copies_strided = True

    def empty(self, shape: tuple[int, ...], real: bool = False) -> Array:
        if len(shape) > 1 and shape[1] > LONGEST:
            raise ValueError(
                f"x has {shape[1]} entries, but CuPy's dense products take at most 2**31 - 1 along "
                "an axis, so no basis can be held; pass max_vectors=0"
            )
        return super().empty(shape, real)

    def multiply(self, x: Array, weights: Array, out: Array | None) -> Array:
        return self.xp.multiply(x, weights, out=out)

    def recombine(self, coefficients: HostArray, blocks: Sequence[Array]) -> None:
        """One launch for each block, and no temporary but the coefficients, which are real."""
        rank, count = coefficients.shape
        tiles = np.zeros((count, rank + -rank % TILE), self.precision.real_name)
        tiles[:, :rank] = coefficients.T
        rest, base, out = self.xp.asarray(tiles), None, blocks[0][:rank]
        for block in blocks if rank else ():
            self._kernels.recombine(rest, block, base, out)
            rest, base = rest[len(block) :], out


class CupyBatchedVectors(Fused, BatchedVectors):
    """The kernels for a batch."""

    def times(self, left: Array, right: Array) -> Array:
        """`matmul` would copy a strided block."""
        (items, rows, n), height = right.shape, left.shape[1]
        left, right = self._fit(left, (items, height, rows)), self._fit(right, right.shape)
        out = self.xp.empty((items, height, n), dtype=self.dtype)
        self._kernels.expand(left, right, None, out, None)
        return out


def _stack(vector: Array) -> Array:
    return vector if vector.ndim == 2 else vector[None]


def _scalar_shape(vector: Array) -> tuple[int, ...]:
    return (len(vector), 1) if vector.ndim == 2 else ()
