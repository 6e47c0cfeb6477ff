"""The vector kernels in NumPy."""

from collections.abc import Sequence

import numpy as np
from numpy import add, divide, multiply, subtract  # a small solve would notice `np.` in its loop

from ..._typing import Array, HostArray, Scalar
from ..batched import BatchedVectors
from ..vectors import SHORT, InPlaceVectors, Precision, Vectors

PIECE = 2**15  # entries squared at a time, so that the scratch stays in cache


class NumpyVectors(InPlaceVectors):
    """The portable kernels through `out=`, with their scalars as Python floats."""

    on_host = True

    def __init__(self, precision: Precision) -> None:
        super().__init__(np, "cpu", precision)
        self._plain = precision.name == "float64"
        self._factor = np.zeros((), precision.real_name)  # converts faster than a Python float

    def from_host(self, values: HostArray) -> Array:
        return values.astype(self.dtype, copy=False)

    def read(self, scalars: Sequence[Scalar]) -> list[float]:
        return [float(scalar) for scalar in scalars]

    def multiply(self, x: Array, weights: Array, out: Array | None) -> Array:
        return multiply(x, weights, out)

    def subtract(
        self, p: Array, c: float, y: Array, out: Array | None, times: Scalar | None
    ) -> Array:
        self._factor[()] = -c if times is None else -c * times
        out = multiply(y, self._factor, out)
        return add(out, p, out)

    def dot(self, x: Array, y: Array) -> float:
        return float(np.vdot(x, y).real)

    def square(self, x: Array) -> Scalar:
        return float(x.dot(x)) if self._plain else float(Vectors.square(self, x))

    def exact_square(self, x: Array) -> float:
        parts = x.view(self.real_dtype)
        if len(parts) <= PIECE:
            return float(add.reduce(parts * parts))
        pieces = (parts[start : start + PIECE] for start in range(0, len(parts), PIECE))
        return float(np.sum([add.reduce(piece * piece) for piece in pieces], dtype=np.float64))

    def peak(self, x: Array) -> float:
        return float(np.abs(x).max())

    def extremes(self, x: Array) -> tuple[float, float]:
        most = (sizes := np.abs(x)).max()
        return float(sizes.min() or sizes.min(initial=most, where=sizes > 0)), float(most)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        overlaps = block.dot(v.conj()).conj() if self.is_complex else block.dot(v)
        if real:
            overlaps.imag = 0
        return subtract(v, divide(overlaps, squares, overlaps).dot(block), v)


class NumpyBatchedVectors(BatchedVectors):
    """Rows may be very short, and then a plain reduction along them is slow."""

    def dot(self, x: Array, y: Array) -> Array:
        x, y = (np.ascontiguousarray(part).view(self.real_dtype) for part in (x, y))
        if x.shape[1] > SHORT:
            return add.reduce(x * y, axis=1, keepdims=True)
        return np.einsum("ij,ij->i", x, y)[:, None]

    def peak(self, x: Array) -> Array:
        return np.maximum.reduce(_by_columns(np.abs(x)))[:, None]

    def extremes(self, x: Array) -> tuple[Array, Array]:
        most = np.maximum.reduce(sizes := _by_columns(np.abs(x)))
        return np.minimum.reduce(np.where(sizes > 0, sizes, most))[:, None], most[:, None]

    def fetch(self, array: Array) -> Array:
        return array


def _by_columns(rows: Array) -> Array:
    return np.ascontiguousarray(rows.T) if rows.shape[1] <= 32 else rows.T
