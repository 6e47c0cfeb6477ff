"""NumPy arrays and SciPy sparse matrices."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..._backends.numpy.backend import NumpyBackend
from ..._backends.sparse import checked_scipy
from ..._typing import Array
from .library import Library


class NumpyLibrary(Library):
    def __init__(self) -> None:
        super().__init__(NumpyBackend(1))

    def preparing(self, keep: bool) -> AbstractContextManager[object]:
        return np.errstate(all="ignore")

    def weigh(self, array: Array, weights: Array, kept: Array) -> Array:
        return _weighed(array, weights, kept, np.result_type(array, weights))

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        return weigh_rows(A, weights, kept, dtype)


def weigh_rows(A: Any, weights: Array, kept: Array, dtype: str) -> Any:
    if isinstance(A, np.ndarray):
        return _weighed(A, weights[..., None], kept[..., None], dtype)
    A = checked_scipy(A)
    used = A.indptr[-1]
    if A.format == "csr":
        weights, kept = (np.repeat(each, np.diff(A.indptr)) for each in (weights, kept))
    else:
        weights, kept = (each[A.indices[:used]] for each in (weights, kept))
    values = _weighed(A.data[:used], weights, kept, dtype)
    return type(A)((values, A.indices[:used], A.indptr), shape=A.shape)


def _weighed(array: Array, weights: Array, kept: Array, dtype: Any) -> Array:
    """In one pass, and with no array beside the result."""
    out = np.zeros(array.shape, dtype, "F" if array.flags.f_contiguous else "C")
    with np.errstate(all="ignore"):
        return np.multiply(array, weights, out=out, where=kept, dtype=dtype)
