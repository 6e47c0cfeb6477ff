"""Small host matrices, whose sweeps spend as long in calls as in arithmetic. Each is copied."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ..._typing import Array
from ..vectors import LinearMap, SweepReply


class BorderedMap(LinearMap):
    """A real dense A with u as a further column: [A u][v; −c], and [A u]ᵀu = [Aᵀu; ‖u‖²]."""

    def __init__(self, plain: LinearMap, matrix: Array) -> None:
        super().__init__(plain.forward, plain.adjoint, plain.vectors, plain.cost)
        m, n = matrix.shape
        self._columns = np.empty((n + 1, m), self.vectors.dtype)
        self._columns[:n], self._border = matrix.T, self._columns[n]
        self._in, self._out = np.empty((2, n + 1), self.vectors.dtype)
        self._v, self._w = self._in[:n], self._out[:n]
        self._last: Array = None  # the u that the border holds; only a sweep changes a u

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        if u is not self._last:
            self._border[...], self._last = u, u
        self._v[...], self._in[-1] = v, -c
        self._in.dot(self._columns, u)
        if gain != 1.0:
            u *= gain
        self._border[...] = u
        return u, self._w, self._columns.dot(u, self._out).item(-1)


class DirectSparseMap(LinearMap):
    """Calls the routine behind SciPy's `@`, y ← y + Ax, which also saves an update of u."""

    def __init__(self, plain: LinearMap, matrix: Any) -> None:
        super().__init__(plain.forward, plain.adjoint, plain.vectors, plain.cost)
        matrix = matrix.astype(self.vectors.dtype, copy=False).tocsr()
        self._add_forward = _accumulator(matrix)
        self._add_adjoint = _accumulator(matrix.T.tocsr().conj(copy=False))
        self._w = self.vectors.zeros(matrix.shape[1])
        self._factor = np.zeros((), self.vectors.dtype)  # converts faster than a Python float

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        self._factor[()] = -c
        np.multiply(u, self._factor, u)
        self._add_forward(v, u)
        if gain != 1.0:
            u *= gain
        w = self._w
        w.fill(0)
        self._add_adjoint(u, w)
        return u, w, self.vectors.square(u)


@cache
def has_direct_product() -> bool:
    """The routine is private to SciPy, so it is used only if it passes this test."""
    from scipy.sparse import csr_array

    y = np.array([1.0, 2.0])
    try:
        _accumulator(csr_array([[1.0, 0.0, 2.0], [0.0, 3.0, 0.0]]))(np.array([1.0, 2.0, 4.0]), y)
    except (ImportError, TypeError, ValueError):
        return False
    return np.array_equal(y, [10.0, 8.0])


def _accumulator(matrix: Any) -> Callable[[Array, Array], None]:
    from scipy.sparse._sparsetools import csr_matvec

    return partial(csr_matvec, *matrix.shape, matrix.indptr, matrix.indices, matrix.data)
