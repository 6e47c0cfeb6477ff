"""The kernels on a batch axis: a vector is a row of a matrix, and a scalar a row of a column."""

from collections.abc import Sequence

import numpy as np

from .._typing import Array, HostArray, PerItem
from .vectors import Vectors


class BatchedVectors(Vectors):
    """No item's entries reach another's, even if they are NaN. Blocks are (items, rows, n).

    Host scalars are NumPy vectors, where a kernel is typed to take `PerItem`.
    """

    fixed_shapes = False  # each new shape is compiled, so a block is used whole

    def unit_for(self, size: PerItem) -> PerItem:
        limit = self.precision.max_exponent - 3
        return np.ldexp(1.0, np.clip(-np.frexp(size)[1], -limit, limit))

    def block(self, shape: tuple[int, ...], real: bool = False) -> Array:
        """Room for rows of vectors, or for their squared norms."""
        dtype = self.real_dtype if real else self.dtype
        return self.xp.empty(shape, dtype=dtype, device=self.device)

    def put(self, block: Array, j: int, rows: Array) -> Array:
        """Row j of each item's block ← its row of a matrix, or its entry of a vector."""
        block[:, j, ...] = rows
        return block

    def scaled(self, x: Array, factor: PerItem) -> Array:
        return x * (self.column(factor) if isinstance(factor, np.ndarray) else factor)

    def subtract(
        self, p: Array, c: float, y: Array, out: Array | None, times: Array | None
    ) -> Array:
        return y * (-c if times is None else -c * times) + p  # y first, so its layout is kept

    def choose(self, condition: PerItem, yes: Array, no: Array) -> Array:
        return yes if condition.all() else self.xp.where(self.column(condition) > 0, yes, no)

    def only(self, condition: PerItem, x: Array) -> Array:
        """x with zeros for the other items, even if they held NaN."""
        return self.choose(condition, x, self.xp.zeros_like(x[:1, :1]))

    def peak(self, x: Array) -> Array:
        return self.xp.max(self.xp.abs(x), axis=1, keepdims=True)

    def extremes(self, x: Array) -> tuple[Array, Array]:
        xp = self.xp
        most = xp.max(sizes := xp.abs(x), axis=1, keepdims=True)
        return xp.min(xp.where(sizes > 0, sizes, most), axis=1, keepdims=True), most

    def exact_square(self, x: Array) -> Array:
        return self.dot(x, x)

    def dot(self, x: Array, y: Array) -> Array:
        """Re xᴴy, by a pairwise sum."""
        xp = self.xp
        return xp.sum(xp.real(xp.conj(x) * y) if self.is_complex else x * y, axis=1, keepdims=True)

    def square(self, x: Array) -> Array:
        return self.dot(x, x)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        xp, rows = self.xp, v[:, None, :]
        overlaps = self.times(xp.conj(rows) if self.is_complex else rows, block.mT)
        if self.is_complex:
            overlaps = xp.astype(xp.real(overlaps), self.dtype) if real else xp.conj(overlaps)
        return v - self.times(overlaps / squares[:, None, :], block)[:, 0, :]

    def times(self, left: Array, right: Array) -> Array:
        """The product of two stacks of matrices, of which the left ones have few rows."""
        return left @ right

    def read(self, scalars: Sequence[Array]) -> list[PerItem]:
        return list(np.asarray(self.fetch(self.xp.stack(list(scalars))[:, :, 0]), float))

    def fetch(self, array: Array) -> Array:
        """As a NumPy array."""
        return array.get() if hasattr(array, "get") else np.from_dlpack(array, device="cpu")

    def column(self, values: HostArray) -> Array:
        """A real scalar for each item, on the device."""
        host = np.ascontiguousarray(values[:, None], dtype=self.precision.real_name)
        return self.xp.asarray(host, device=self.device)
