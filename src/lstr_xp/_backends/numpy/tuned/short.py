"""The vector kernels in NumPy without BLAS, for work too light to repay a compilation."""

import numpy as np

from ...._typing import Array
from ..vectors import NumpyVectors


class ShortVectors(NumpyVectors):
    """`einsum` has loops of its own, and `add.reduce` sums pairwise."""

    def dot(self, x: Array, y: Array) -> float:
        x, y = (np.ascontiguousarray(vector).view(self.real_dtype) for vector in (x, y))
        return float(np.add.reduce(x * y))

    def square(self, x: Array) -> float:
        return self.dot(x, x)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        overlaps = np.einsum("ij,j->i", block, v.conj()).conj()
        v -= np.einsum("i,ij->j", (overlaps.real if real else overlaps) / squares, block)
        return v

    def _times(self, matrix: Array, block: Array) -> Array:
        return np.einsum("ik,kj->ij", matrix, block)
