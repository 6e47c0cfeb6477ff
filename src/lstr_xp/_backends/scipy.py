"""Small SciPy sparse matrices, whose products spend as long in dispatch as in arithmetic."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .._typing import Array
from .maps import LinearMap, Swept


class DirectSparseMap(LinearMap):
    """Calls the routine behind SciPy's `@`, y ← y + Ax, which also saves an update of u."""

    def __init__(self, plain: LinearMap, matrix: Any) -> None:
        super().__init__(plain.forward, plain.adjoint, plain.vectors, plain.cost)
        matrix = matrix.astype(self.vectors.dtype, copy=False).tocsr()
        self._add_forward = _accumulator(matrix)
        self._add_adjoint = _accumulator(matrix.T.tocsr().conj(copy=False))
        self._w = self.vectors.zeros(matrix.shape[1])

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> Swept:
        u *= -c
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
