"""The vector kernels in NumPy, and the sweeps of small matrices.

A small problem spends as much time on the overhead of calls as on arithmetic, so this code makes
as few calls as it can. For the same reason it passes `out` by position, and passes a factor as a
0-d array, which a ufunc converts faster than a Python float.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy import add, divide, multiply, subtract  # A small solve would notice the look-up `np.`.

from ..._typing import Array, HostArray, Scalar
from ..batched import BatchedVectors
from ..vectors import (
    MAX_PLAIN_DOT_LENGTH,
    InPlaceVectors,
    LinearMap,
    Precision,
    SweepReply,
    Vectors,
)

# `exact_square` squares this many entries at a time, so that their temporary array stays in cache.
SQUARE_CHUNK_LENGTH = 2**15
# NumPy reduces slowly along short rows. Up to this row length, which is heuristic, it is quicker to
# make a transposed copy and to reduce across its rows.
MAX_TRANSPOSED_ROW_LENGTH = 32


# --- The vector kernels ---


class NumpyVectors(InPlaceVectors):
    """The kernels as NumPy ufuncs that write to `out`. Reductions return Python floats."""

    on_host = True

    def __init__(self, precision: Precision) -> None:
        super().__init__(np, "cpu", precision)
        self._is_float64 = precision.name == "float64"
        self._factor = np.zeros((), precision.real_name)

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
        if self._is_float64:
            return float(x.dot(x))
        # `vdot` needs no conjugated copy, so the complex case of `InPlaceVectors` is bypassed.
        return float(Vectors.square(self, x))

    def exact_square(self, x: Array) -> float:
        reals = x.view(self.real_dtype)
        if len(reals) <= SQUARE_CHUNK_LENGTH:
            return float(add.reduce(reals * reals))
        chunk_sums = []
        for start in range(0, len(reals), SQUARE_CHUNK_LENGTH):
            chunk = reals[start : start + SQUARE_CHUNK_LENGTH]
            chunk_sums.append(add.reduce(chunk * chunk))
        return float(np.sum(chunk_sums, dtype=np.float64))

    def peak(self, x: Array) -> float:
        return float(np.abs(x).max())

    def extremes(self, x: Array) -> tuple[float, float]:
        sizes = np.abs(x)
        largest = sizes.max()
        least = sizes.min()
        if least == 0:  # Only then is the slower, masked minimum needed.
            least = sizes.min(initial=largest, where=sizes > 0)
        return float(least), float(largest)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        overlaps = block.dot(v.conj()).conj() if self.is_complex else block.dot(v)
        if real:
            overlaps.imag = 0
        coefficients = divide(overlaps, squares, overlaps)
        return subtract(v, coefficients.dot(block), v)


class NumpyBatchedVectors(BatchedVectors):
    """The batched kernels, with reductions that stay quick if the rows are very short."""

    def dot(self, x: Array, y: Array) -> Array:
        # Re xᴴy is the real dot product of the interleaved real and imaginary parts.
        x = np.ascontiguousarray(x).view(self.real_dtype)
        y = np.ascontiguousarray(y).view(self.real_dtype)
        if x.shape[1] > MAX_PLAIN_DOT_LENGTH:
            return add.reduce(x * y, axis=1, keepdims=True)
        return np.einsum("ij,ij->i", x, y)[:, None]

    def peak(self, x: Array) -> Array:
        return np.maximum.reduce(_transposed_for_reduction(np.abs(x)))[:, None]

    def extremes(self, x: Array) -> tuple[Array, Array]:
        sizes = _transposed_for_reduction(np.abs(x))
        largest = np.maximum.reduce(sizes)
        least = np.minimum.reduce(np.where(sizes > 0, sizes, largest))
        return least[:, None], largest[:, None]

    def fetch(self, array: Array) -> Array:
        return array


def _transposed_for_reduction(rows: Array) -> Array:
    """The transpose, in the memory layout in which a reduction along its first axis is quicker."""
    if rows.shape[1] <= MAX_TRANSPOSED_ROW_LENGTH:
        return np.ascontiguousarray(rows.T)
    return rows.T


# --- The sweeps of small matrices. Each map keeps a copy of A in the form that suits it. ---


class BorderedMap(LinearMap):
    """A small real dense A, bordered by u as a further column, so that a sweep is two products.

    The first is [A u][v; −c] = Av − cu. With the new u in the border, the second is
    [A u]ᵀu = [Aᵀu; ‖u‖²].
    """

    def __init__(self, plain: LinearMap, matrix: Array) -> None:
        super().__init__(plain.forward, plain.adjoint, plain.vectors, plain.cost)
        m, n = matrix.shape
        self._transpose = np.empty((n + 1, m), self.vectors.dtype)  # [A u]ᵀ
        self._transpose[:n] = matrix.T
        self._border = self._transpose[n]
        # These two buffers hold [v; −c] and [Aᵀu; ‖u‖²].
        self._input, self._output = np.empty((2, n + 1), self.vectors.dtype)
        self._v = self._input[:n]
        self._ATu = self._output[:n]
        # The array whose values the border holds. Only a sweep changes the values of a u, so the
        # border is up to date whenever the same array comes again.
        self._u_in_border: Array = None

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        if u is not self._u_in_border:
            self._border[...] = u
            self._u_in_border = u
        self._v[...] = v
        self._input[-1] = -c
        self._input.dot(self._transpose, u)
        if gain != 1.0:
            u *= gain
        self._border[...] = u
        self._transpose.dot(u, self._output)
        return u, self._ATu, self._output.item(-1)


class DirectSparseMap(LinearMap):
    """A small sparse A, whose sweep calls `csr_matvec`, the routine behind SciPy's `@`.

    The routine computes y ← y + Ax, so the direct call also saves the separate update of u.
    """

    def __init__(self, plain: LinearMap, matrix: Any) -> None:
        super().__init__(plain.forward, plain.adjoint, plain.vectors, plain.cost)
        matrix = matrix.astype(self.vectors.dtype, copy=False).tocsr()
        self._add_forward = _accumulating_product(matrix)
        self._add_adjoint = _accumulating_product(matrix.T.tocsr().conj(copy=False))
        self._AHu = self.vectors.zeros(matrix.shape[1])
        self._factor = np.zeros((), self.vectors.dtype)

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        self._factor[()] = -c
        multiply(u, self._factor, u)
        self._add_forward(v, u)
        if gain != 1.0:
            u *= gain
        AHu = self._AHu
        AHu.fill(0)
        self._add_adjoint(u, AHu)
        return u, AHu, self.vectors.square(u)


@cache
def can_call_csr_matvec() -> bool:
    """Whether `csr_matvec`, which is private to SciPy, exists and gets a small example right."""
    from scipy.sparse import csr_array

    x = np.array([1.0, 2.0, 4.0])
    y = np.array([1.0, 2.0])
    try:
        add_product = _accumulating_product(csr_array([[1.0, 0.0, 2.0], [0.0, 3.0, 0.0]]))
        add_product(x, y)
    except (ImportError, TypeError, ValueError):
        return False
    return np.array_equal(y, [10.0, 8.0])


def _accumulating_product(matrix: Any) -> Callable[[Array, Array], None]:
    """The function of (x, y) that sets y ← y + matrix · x, for a CSR matrix."""
    from scipy.sparse._sparsetools import csr_matvec

    return partial(csr_matvec, *matrix.shape, matrix.indptr, matrix.indices, matrix.data)
