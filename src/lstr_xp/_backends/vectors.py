"""Vector kernels in the array API. Each returns its result, so immutable arrays work too.

A as a map on flat vectors.

Devices that take subnormal numbers for zero, as CuPy's kernels and JAX on a CPU do.

There n entries may lose √n · tiny in norm, where gradual underflow would lose eps times that.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from math import frexp, ldexp, sqrt
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._typing import Array, HostArray, PerItem, Scalar

SHORT = 512  # a dot product of no more entries is accurate in any order of summation
SLAB = 2**15  # entries of scratch that compression may always use

Block: TypeAlias = tuple[Array, Array]  # orthogonal vectors as rows, and their squared norms
Finish: TypeAlias = Callable[[Array], tuple[Array, Scalar]]  # changes a vector; gives it and ‖it‖²


class Precision(NamedTuple):
    """What the kernels need to know of a dtype."""

    name: str
    real_name: str
    itemsize: int
    eps: float
    tiny: float
    huge: float
    max_exponent: int

    @property
    def is_complex(self) -> bool:
        return self.name != self.real_name

    @property
    def complex_name(self) -> str:
        return "complex64" if self.real_name == "float32" else "complex128"


@cache
def precision_of(name: str) -> Precision:
    dtype = np.dtype(name)
    info = np.finfo(dtype)
    limits = float(info.eps), float(info.tiny), float(info.max), int(info.maxexp)
    return Precision(name, info.dtype.name, dtype.itemsize, *limits)


def unit_for(size: float, precision: Precision) -> float:
    """The power of two that brings `size` into [½, 1), as far as the dtype's range allows."""
    limit = precision.max_exponent - 3
    return ldexp(1.0, max(-limit, min(limit, -frexp(size)[1])))


def to_list(values: Array) -> list[float]:
    """A short real vector on the host."""
    host = values if hasattr(values, "tolist") else np.from_dlpack(values, device="cpu")
    return list(host.tolist())


def _square_root(value: PerItem) -> PerItem:
    return np.sqrt(value) if isinstance(value, np.ndarray) else sqrt(value)


def _all(condition: PerItem) -> bool:
    return bool(condition.all() if isinstance(condition, np.ndarray) else condition)


class Vectors:
    """Kernels that write to no array. An `out` argument is only an offer."""

    on_host = False  # reductions return Python floats, so there is nothing to read

    def __init__(self, xp: Any, device: Any, precision: Precision) -> None:
        self.xp, self.device, self.precision = xp, device, precision
        self.dtype, self.real_dtype = getattr(xp, precision.name), getattr(xp, precision.real_name)
        self.is_complex = precision.is_complex
        self.is_single = precision.real_name == "float32"
        self.eps, self.tiny, self.huge = precision.eps, precision.tiny, precision.huge
        # Norms may wander this far from 1, and their squares are trusted between these bounds.
        self.drift = 2.0 ** (precision.max_exponent // 10)
        self.most_square = 2.0 ** (precision.max_exponent * 5 // 8)
        self.least_square = 1 / self.most_square

    def unit_for(self, size: PerItem) -> PerItem:
        return unit_for(size, self.precision)

    def zeros(self, n: int) -> Array:
        return self.xp.zeros(n, dtype=self.dtype, device=self.device)

    def from_host(self, values: HostArray) -> Array:
        host = np.ascontiguousarray(values, dtype=self.precision.name)
        return self.xp.asarray(host, device=self.device)

    def read(self, scalars: Sequence[Scalar]) -> list[PerItem]:
        """Bring real scalars to the host in one transfer."""
        return to_list(self.xp.stack(list(scalars)))

    def in_range(self, square: PerItem) -> PerItem:
        """Whether a squared norm is far from overflow and underflow."""
        return (square > self.least_square) & (square < self.most_square)

    def norms(self, *vectors: Array) -> list[PerItem]:
        """The 2-norms on the host, with no overflow or underflow.

        They take one read. If a square is nearly out of range, its vector is scaled by a power of
        two, which takes two more.
        """
        squares = self.read([self.exact_square(v) for v in vectors])
        norms = [_square_root(square) for square in squares]
        unsafe = [i for i, square in enumerate(squares) if not _all(self.in_range(square))]
        if not unsafe:
            return norms
        peaks = self.read([self.peak(vectors[i]) for i in unsafe])
        # A vector of zeros needs no scaling, and its norm is already right.
        units = {
            i: self.unit_for(p) for i, p in zip(unsafe, peaks, strict=True) if not _all(p == 0)
        }
        if units:
            scaled = [self.exact_square(self.scaled(vectors[i], unit)) for i, unit in units.items()]
            for (i, unit), square in zip(units.items(), self.read(scaled), strict=True):
                norms[i] = _square_root(square) / unit
        return norms

    def raise_unless_out_of_memory(self, error: Exception) -> None:
        if not isinstance(error, MemoryError):
            raise error

    def copy(self, x: Array, out: Array | None = None) -> Array:
        return self.xp.asarray(x, copy=True)

    def scaled(self, x: Array, factor: PerItem) -> Array:
        """A new vector, factor · x."""
        return x * factor

    def choose(self, condition: PerItem, yes: Array, no: Array) -> Array:
        return yes if condition else no

    def scale(self, x: Array, factor: float) -> Array:
        """x ← factor · x."""
        return x * factor

    def add(self, y: Array, a: float, x: Array) -> Array:
        """y ← y + ax."""
        return y + a * x

    def multiply(self, x: Array, weights: Array, out: Array | None) -> Array:
        """out ← x ⊙ weights; `out` is not `x`."""
        return x * weights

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
        """out ← then(gain (p − c · times · y)), and ‖out‖². `out` may be y, and p is only read.

        A gain of None is the one that leaves y as it is, −1/(c · times).
        """
        if gain is None:
            out = self.add_ratio(y, -1 / c, p, times, out)
        else:
            out = self.subtract(p, c, y, out, times)
            out = out if gain == 1.0 else self.scale(out, gain)
        return then(out) if then else (out, self.square(out))

    def add_ratio(self, y: Array, a: float, p: Array, over: Scalar, out: Array | None) -> Array:
        """out ← y + (a / over) p."""
        return y + (a / over) * p

    def subtract(
        self, p: Array, c: float, y: Array, out: Array | None, times: Scalar | None
    ) -> Array:
        """out ← p − c · times · y."""
        return p - (c if times is None else c * times) * y

    def dot(self, x: Array, y: Array) -> Scalar:
        """Re xᴴy."""
        return self.xp.real(self.xp.conj(x) @ y) if self.is_complex else x @ y

    def square(self, x: Array) -> Scalar:
        """‖x‖². A long dot product in single precision can lose half its digits; a sum does not."""
        return self.exact_square(x) if self.is_single and x.shape[0] > SHORT else self.dot(x, x)

    def exact_square(self, x: Array) -> Scalar:
        """‖x‖² to a few eps, since the libraries' sums are pairwise."""
        xp = self.xp
        return xp.sum(xp.real(xp.conj(x) * x) if self.is_complex else x * x)

    def peak(self, x: Array) -> Scalar:
        """The largest |xᵢ|, or NaN if there is one."""
        return self.xp.max(self.xp.abs(x))

    def extremes(self, x: Array) -> tuple[Scalar, Scalar]:
        """The least |xᵢ| that is not zero, and the largest."""
        xp = self.xp
        most = xp.max(sizes := xp.abs(x))
        return xp.min(xp.where(sizes > 0, sizes, most)), most

    def evenness(self, x: Array) -> Scalar:
        """The geometric mean of the |xᵢ| that are not zero, over the largest."""
        xp = self.xp
        sizes = xp.abs(x) / self.peak(x)
        ones, live = xp.ones_like(sizes), sizes > 0
        count = xp.sum(xp.where(live, ones, xp.zeros_like(sizes)))
        return xp.exp(xp.sum(xp.log(xp.where(live, sizes, ones))) / count)

    def orthogonalize(self, v: Array, blocks: Iterable[Block], real: bool) -> tuple[Array, Scalar]:
        """Classical Gram-Schmidt against one block after another, and the new ‖v‖²."""
        for block, squares in blocks:
            v = self.project_out(block, squares, v, real)
        return v, self.square(v)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        """v ← v − Σⱼ (blockⱼᴴv / squaresⱼ) blockⱼ; if `real`, with Re blockⱼᴴv."""
        return v - self.overlaps(block, v, real) / squares @ block

    def overlaps(self, block: Array, v: Array, real: bool) -> Array:
        if not self.is_complex:
            return block @ v
        xp = self.xp
        products = block @ xp.conj(v)
        return xp.astype(xp.real(products), self.dtype) if real else xp.conj(products)


class InPlaceVectors(Vectors):
    """Kernels for libraries whose arrays can be written to, and whose slices are views."""

    copies_strided = False  # a product copies a matrix that has gaps between its rows

    def __init__(self, xp: Any, device: Any, precision: Precision) -> None:
        super().__init__(xp, device, precision)
        self._scratch: dict[int, Array] = {}

    def empty(self, shape: tuple[int, ...], real: bool = False) -> Array:
        dtype = self.real_dtype if real else self.dtype
        return self.xp.empty(shape, dtype=dtype, device=self.device)

    def scratch(self, n: int) -> Array:
        """A vector that any kernel may overwrite. All lengths share the longest one's memory."""
        if n not in self._scratch:
            longest = max(self._scratch, default=0)
            if n > longest:
                self._scratch = {}
            self._scratch[n] = self.empty((n,)) if n > longest else self._scratch[longest][:n]
        return self._scratch[n]

    def copy(self, x: Array, out: Array | None = None) -> Array:
        if out is None:
            out = self.empty(x.shape)
        out[...] = x
        return out

    def scale(self, x: Array, factor: Scalar) -> Array:
        x *= factor
        return x

    def add(self, y: Array, a: float, x: Array) -> Array:
        y += self.multiply(x, a, self.scratch(x.shape[0]))
        return y

    def multiply(self, x: Array, weights: Array, out: Array | None) -> Array:
        return self.scale(x if out is x else self.copy(x, out), weights)

    def subtract(
        self, p: Array, c: float, y: Array, out: Array | None, times: Scalar | None
    ) -> Array:
        out = self.multiply(y, -c if times is None else -c * times, out)
        out += p
        return out

    def add_ratio(self, y: Array, a: float, p: Array, over: Scalar, out: Array | None) -> Array:
        out = y if out is y else self.copy(y, out)
        out += self.multiply(p, a / over, self.scratch(p.shape[0]))
        return out

    def square(self, x: Array) -> Scalar:
        return self.exact_square(x) if self.is_complex else super().square(x)

    def exact_square(self, x: Array) -> Scalar:
        xp, scratch = self.xp, self.scratch(x.shape[0])
        if not self.is_complex:
            return xp.sum(self.multiply(x, x, scratch))
        # Re(x²) + 2 Im(x)² would cancel, so square the parts where they lie.
        self.copy(x, scratch)
        real, imag = xp.real(scratch), xp.imag(scratch)
        real *= real
        imag *= imag
        return xp.sum(real) + xp.sum(imag)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        v -= self.overlaps(block, v, real) / squares @ block
        return v

    def combine(self, coefficients: HostArray, blocks: Sequence[Array]) -> Array:
        """A new matrix: the coefficients times the blocks, stacked."""
        return self._product(self.from_host(coefficients), blocks)

    def recombine(self, coefficients: HostArray, blocks: Sequence[Array]) -> None:
        """Write `combine` over the first rows, in slabs of columns: no second window exists."""
        (rank, count), n = coefficients.shape, blocks[0].shape[1]
        height = rank + count if self.copies_strided else rank  # of a slab's temporaries
        matrix, width = self.from_host(coefficients), max(SLAB, n // 2) // height
        for start in range(0, n, width):
            columns = slice(start, min(start + width, n))
            blocks[0][:rank, columns] = self._product(matrix, [b[:, columns] for b in blocks])

    def _product(self, matrix: Array, blocks: Sequence[Array]) -> Array:
        start = blocks[0].shape[0]
        total = self._times(matrix[:, :start], blocks[0])
        for block in blocks[1:]:
            total += self._times(matrix[:, start : start + block.shape[0]], block)
            start += block.shape[0]
        return total

    def _times(self, matrix: Array, block: Array) -> Array:
        return matrix @ block


Product: TypeAlias = Callable[[Array], Array]
SweepReply: TypeAlias = tuple[Array, Array, Scalar]  # (u, Aᴴu, ‖u‖²)
MatrixProducts: TypeAlias = tuple[Product, Product, int]  # A, Aᴴ, and the cost of one

SPARSE_COST = 3  # of a stored entry in a product, beside that of a dense one


class LinearMap:
    """A from its two products. A backend that can read A once for both overrides `sweep`."""

    def __init__(self, forward: Product, adjoint: Product, vectors: Vectors, cost: int) -> None:
        self.forward, self.adjoint, self.vectors = forward, adjoint, vectors
        self.cost = cost  # of a product, in entries of a dense matrix; 0 if unknown

    def start(self, u: Array) -> SweepReply:
        """(u, Aᴴu, ‖u‖²)."""
        return u, self.adjoint(u), self.vectors.square(u)

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        """u ← gain (Av − cu), and then as `start`."""
        u, square = self.vectors.update(self.forward(v), c, u, gain, u)
        return u, self.adjoint(u), square

    def blind_sweep(self, v: Array, u: Array, c: float, times: Scalar) -> SweepReply:
        """u ← u − Av/(c · times), for a scalar that is still on the device."""
        u, square = self.vectors.update(self.forward(v), c, u, None, u, times)
        return u, self.adjoint(u), square


SAFE = 1e-20  # a size that no dtype and no length put at risk
HARMLESS = 8.0  # a relative loss, in units of eps


def at_risk(vectors: Vectors, size: PerItem, n: int) -> PerItem:
    """Whether this device may spoil n entries of this size. Only a tiny size costs a read."""
    small = HARMLESS * vectors.eps * size < sqrt(n) * vectors.tiny
    if small is False or not np.any(small):
        return small
    # Flushing may be a setting of the process, so it is measured.
    half = vectors.scaled(vectors.from_host(np.array([vectors.tiny])), 0.5)
    return small & (vectors.read([vectors.peak(vectors.scaled(half, 4.0))])[0] == 0)


def spoils_x(vectors: Vectors, x: Array, factor: float, exact: Array) -> bool:
    """Whether x, which was formed as factor · exact, has lost entries that matter."""
    if not at_risk(vectors, factor, x.shape[0]):
        return False
    _, loss = vectors.update(exact, 1 / factor, x, 1.0, None)
    loss, square = vectors.read([loss, vectors.square(exact)])
    return bool(loss > (HARMLESS * vectors.eps) ** 2 * square)
