"""The vector kernels for a batch, which act on all its items in one call.

=============  ===================  =======================================
Quantity       For one problem      For a batch
=============  ===================  =======================================
vector         shape (n,)           shape (items, n)
device scalar  shape ()             a column, of shape (items, 1)
host scalar    a float              a NumPy vector, of shape (items,)
block          shape (rows, n)      shape (items, rows, n)
=============  ===================  =======================================
"""

from collections.abc import Sequence

import numpy as np

from .._typing import Array, HostArray, PerItem
from .vectors import UNIT_EXPONENT_MARGIN, Vectors


class BatchedVectors(Vectors):
    """The kernels of `Vectors` with a leading axis of items.

    No entry of one item may reach the result of another, even if the entry is NaN. An argument of
    type `PerItem` takes a value for each item, and one of type `float` is common to all items.
    """

    # Whether the library compiles a program for each new shape. If so, a block is always used
    # whole, and not cut to the rows that have been filled.
    fixed_shapes = False

    # --- Allocation, and transfers between host and device ---

    def block(self, shape: tuple[int, ...], real: bool = False) -> Array:
        """Storage for the basis vectors of all items or, if `real`, for their squared norms."""
        dtype = self.real_dtype if real else self.dtype
        return self.xp.empty(shape, dtype=dtype, device=self.device)

    def put(self, block: Array, j: int, rows: Array) -> Array:
        """block[:, j] ← rows, which holds a vector or a squared norm for each item."""
        block[:, j, ...] = rows
        return block

    def read(self, scalars: Sequence[Array]) -> list[PerItem]:
        table = self.xp.stack(list(scalars))[:, :, 0]
        return list(np.asarray(self.fetch(table), float))

    def fetch(self, array: Array) -> Array:
        """Read an array of any shape into a NumPy array."""
        return array.get() if hasattr(array, "get") else np.from_dlpack(array, device="cpu")

    def column(self, values: HostArray) -> Array:
        """Send a real scalar for each item to the device."""
        host = np.ascontiguousarray(values[:, None], dtype=self.precision.real_name)
        return self.xp.asarray(host, device=self.device)

    # --- Elementwise kernels ---

    def unit_for(self, size: PerItem) -> PerItem:
        limit = self.precision.max_exponent - UNIT_EXPONENT_MARGIN
        _, exponents = np.frexp(size)
        return np.ldexp(1.0, np.clip(-exponents, -limit, limit))

    def scaled(self, x: Array, factor: PerItem) -> Array:
        if isinstance(factor, np.ndarray):
            factor = self.column(factor)
        return x * factor

    def subtract(
        self, p: Array, c: float, y: Array, out: Array | None, times: Array | None
    ) -> Array:
        # y comes first, so that the result has the memory layout of y and not that of p.
        return y * (-c if times is None else -c * times) + p

    def choose(self, condition: PerItem, yes: Array, no: Array) -> Array:
        if condition.all():
            return yes
        return self.xp.where(self.column(condition) > 0, yes, no)

    def only(self, condition: PerItem, x: Array) -> Array:
        """x with zeros for the items that fail the condition, even if their rows held NaN."""
        return self.choose(condition, x, self.xp.zeros_like(x[:1, :1]))

    # --- Reductions, which return a column ---

    def dot(self, x: Array, y: Array) -> Array:
        """Re xᴴy, by a pairwise sum."""
        xp = self.xp
        terms = xp.real(xp.conj(x) * y) if self.is_complex else x * y
        return xp.sum(terms, axis=1, keepdims=True)

    def square(self, x: Array) -> Array:
        return self.dot(x, x)

    def exact_square(self, x: Array) -> Array:
        return self.dot(x, x)

    def peak(self, x: Array) -> Array:
        return self.xp.max(self.xp.abs(x), axis=1, keepdims=True)

    def extremes(self, x: Array) -> tuple[Array, Array]:
        xp = self.xp
        sizes = xp.abs(x)
        largest = xp.max(sizes, axis=1, keepdims=True)
        least = xp.min(xp.where(sizes > 0, sizes, largest), axis=1, keepdims=True)
        return least, largest

    # --- Gram-Schmidt, for each item against its own block ---

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        xp = self.xp
        rows = v[:, None, :]
        if self.is_complex:
            overlaps = self.times(xp.conj(rows), block.mT)
            overlaps = xp.astype(xp.real(overlaps), self.dtype) if real else xp.conj(overlaps)
        else:
            overlaps = self.times(rows, block.mT)
        return v - self.times(overlaps / squares[:, None, :], block)[:, 0, :]

    def times(self, left: Array, right: Array) -> Array:
        """The product of two stacks of matrices, of which the left ones have few rows."""
        return left @ right
