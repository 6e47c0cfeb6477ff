"""The operations of one problem on its long vectors, in the array API.

- `Precision` describes the working dtype. A *unit* is a power of two, so scaling by it is exact.
- `Vectors` and `InPlaceVectors` are the vector kernels, for immutable and for writable arrays.
- `LinearMap` applies A and Aᴴ to flat vectors.
- `flushing_may_spoil` and `spoils_x` guard against devices that flush subnormal numbers to zero.

The docstring of the package lists the contracts that every subclass keeps. In short: a kernel
returns its result, `out` is only an offer, and "y ← …" means that y may be overwritten.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from math import frexp, ldexp, sqrt
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._typing import Array, HostArray, PerItem, Scalar

# A dot product of at most this length is accurate in any order of summation. A longer one may need
# a pairwise sum, which is slower. The value is a heuristic margin.
MAX_PLAIN_DOT_LENGTH = 512
# The entries of temporary storage that `recombine` may always use, however short the vectors are.
# More storage means fewer calls.
RECOMBINE_SCRATCH_ENTRIES = 2**15
# The exponent of a unit stays this far inside the dtype's `max_exponent`, so that the unit and its
# reciprocal are both normal numbers.
UNIT_EXPONENT_MARGIN = 3
# The cost of a stored entry in a sparse product, where an entry of a dense matrix costs 1. This is
# a rough heuristic ratio: a sparse product also reads indices, and gathers from the vector.
SPARSE_COST = 3
# The relative loss from flushing, in units of eps, that still counts as ordinary rounding error.
# This is a heuristic margin: a smaller one would refuse more solves whose x is accurate.
HARMLESS_FLUSH_LOSS = 8.0
# A vector with an entry of this size is never `flushing_may_spoil`, whatever its dtype and length:
# the bound there is about 10⁻³² √n in single precision.
FLUSH_SAFE_SIZE = 1e-20

# Orthogonal vectors as the rows of a matrix, and the vector of their squared norms.
Block: TypeAlias = tuple[Array, Array]
# The last stage of `Vectors.update`, such as Gram-Schmidt. It returns the new v and ‖v‖².
Finish: TypeAlias = Callable[[Array], tuple[Array, Scalar]]
# The product with A or with Aᴴ.
Product: TypeAlias = Callable[[Array], Array]
# The products with A and with Aᴴ, and the cost of either.
MatrixProducts: TypeAlias = tuple[Product, Product, int]
# (u, Aᴴu, ‖u‖²)
SweepReply: TypeAlias = tuple[Array, Array, Scalar]


# --- The working precision ---


class Precision(NamedTuple):
    """What the kernels need to know of a dtype."""

    name: str
    real_name: str  # The dtype of the real part.
    itemsize: int
    eps: float
    tiny: float  # The least normal number.
    huge: float  # The largest finite number.
    max_exponent: int  # The least power of two that overflows has this exponent.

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
    return Precision(
        name=name,
        real_name=info.dtype.name,
        itemsize=dtype.itemsize,
        eps=float(info.eps),
        tiny=float(info.tiny),
        huge=float(info.max),
        max_exponent=int(info.maxexp),
    )


def unit_for(size: float, precision: Precision) -> float:
    """The power of two that brings `size` into [½, 1), as far as the dtype's range allows."""
    limit = precision.max_exponent - UNIT_EXPONENT_MARGIN
    _, exponent = frexp(size)
    return ldexp(1.0, max(-limit, min(limit, -exponent)))


# --- The vector kernels ---


def to_list(values: Array) -> list[float]:
    """Read a short real vector of any library as Python floats."""
    host = values if hasattr(values, "tolist") else np.from_dlpack(values, device="cpu")
    return list(host.tolist())


def _square_root(value: PerItem) -> PerItem:
    return np.sqrt(value) if isinstance(value, np.ndarray) else sqrt(value)


def _holds_for_all(condition: PerItem) -> bool:
    return bool(condition.all() if isinstance(condition, np.ndarray) else condition)


class Vectors:
    """The vector kernels for one dtype on one device, in a form that writes to no array.

    A `Scalar` argument or result may still be on the device. A `float` or `PerItem` is on the host.
    """

    # Whether reductions return Python floats, so that there is nothing to read.
    on_host = False

    def __init__(self, xp: Any, device: Any, precision: Precision) -> None:
        self.xp = xp
        self.device = device
        self.precision = precision
        self.dtype = getattr(xp, precision.name)
        self.real_dtype = getattr(xp, precision.real_name)
        self.is_complex = precision.is_complex
        self.is_single = precision.real_name == "float32"
        self.eps = precision.eps
        self.tiny = precision.tiny
        self.huge = precision.huge
        # The next two shares of the exponent range are heuristic margins. Larger ones would rescale
        # less often, and leave less room before a square overflows or its terms underflow.
        # A norm may drift from 1 by this factor (2¹² or 2¹⁰²) before a step rescales its vector.
        self.drift = 2.0 ** (precision.max_exponent // 10)
        # A computed squared norm is trusted between these bounds (2^±80 or 2^±640).
        self.most_square = 2.0 ** (precision.max_exponent * 5 // 8)
        self.least_square = 1 / self.most_square

    # --- Allocation, and transfers between host and device ---

    def zeros(self, n: int) -> Array:
        return self.xp.zeros(n, dtype=self.dtype, device=self.device)

    def from_host(self, values: HostArray) -> Array:
        """A NumPy array on the device, in the working dtype. The two may share memory."""
        host = np.ascontiguousarray(values, dtype=self.precision.name)
        return self.xp.asarray(host, device=self.device)

    def read(self, scalars: Sequence[Scalar]) -> list[PerItem]:
        """Bring real scalars to the host in one transfer."""
        return to_list(self.xp.stack(list(scalars)))

    def raise_unless_out_of_memory(self, error: Exception) -> None:
        """Raise the error again unless it is a failed allocation, which a solve can survive."""
        if not isinstance(error, MemoryError):
            raise error

    # --- Elementwise kernels ---

    def copy(self, x: Array, out: Array | None = None) -> Array:
        """out ← x."""
        return self.xp.asarray(x, copy=True)

    def scaled(self, x: Array, factor: PerItem) -> Array:
        """factor · x, as a new vector."""
        return x * factor

    def choose(self, condition: PerItem, yes: Array, no: Array) -> Array:
        """`yes` if the condition holds, or else `no`. A batch chooses for each item."""
        return yes if condition else no

    def scale(self, x: Array, factor: float) -> Array:
        """x ← factor · x."""
        return x * factor

    def add(self, y: Array, a: float, x: Array) -> Array:
        """y ← y + ax."""
        return y + a * x

    def multiply(self, x: Array, weights: Array, out: Array | None) -> Array:
        """out ← x ⊙ weights. Only the other in-place kernels pass x itself as `out`."""
        return x * weights

    # --- The update of u or v in a Golub-Kahan step ---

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
        """out ← then(gain · (p − c · times · y)). Returns that vector and its squared norm.

        p is the product Av or Aᴴu, which is only read, and y is the last u or v. `out` may be y.
        The coefficient of y has the factor c from the host, and the optional factor `times`, which
        may still be on the device.

        An unscaled step passes no gain. That stands for the gain −1/(c · times), with which y keeps
        the coefficient 1, and which the host does not know.
        """
        if gain is None:
            out = self.add_ratio(y, -1 / c, p, times, out)
        else:
            out = self.subtract(p, c, y, out, times)
            if gain != 1.0:
                out = self.scale(out, gain)
        if then is not None:
            return then(out)
        return out, self.square(out)

    def add_ratio(self, y: Array, a: float, p: Array, over: Scalar, out: Array | None) -> Array:
        """out ← y + (a / over) p. `out` may be y."""
        return y + (a / over) * p

    def subtract(
        self, p: Array, c: float, y: Array, out: Array | None, times: Scalar | None
    ) -> Array:
        """out ← p − c · times · y. `out` may be y, and `times` is 1 if it is None."""
        coefficient = c if times is None else c * times
        return p - coefficient * y

    # --- Reductions, which return real scalars and do not read them ---

    def dot(self, x: Array, y: Array) -> Scalar:
        """Re xᴴy."""
        return self.xp.real(self.xp.conj(x) @ y) if self.is_complex else x @ y

    def square(self, x: Array) -> Scalar:
        """‖x‖², by the quickest way that is accurate enough for a step."""
        # A long dot product in single precision can lose half its digits. A pairwise sum does not.
        if self.is_single and x.shape[0] > MAX_PLAIN_DOT_LENGTH:
            return self.exact_square(x)
        return self.dot(x, x)

    def exact_square(self, x: Array) -> Scalar:
        """‖x‖² to a few eps, since the libraries' sums are pairwise."""
        xp = self.xp
        return xp.sum(xp.real(xp.conj(x) * x) if self.is_complex else x * x)

    def peak(self, x: Array) -> Scalar:
        """The largest |xᵢ|, or NaN if x holds a NaN."""
        return self.xp.max(self.xp.abs(x))

    def extremes(self, x: Array) -> tuple[Scalar, Scalar]:
        """The least nonzero |xᵢ| and the largest |xᵢ|. Both are zero if x is zero."""
        xp = self.xp
        sizes = xp.abs(x)
        largest = xp.max(sizes)
        least = xp.min(xp.where(sizes > 0, sizes, largest))
        return least, largest

    def evenness(self, x: Array) -> Scalar:
        """The geometric mean of the nonzero |xᵢ|, divided by the largest |xᵢ|."""
        xp = self.xp
        sizes = xp.abs(x) / self.peak(x)
        ones = xp.ones_like(sizes)
        is_nonzero = sizes > 0
        count = xp.sum(xp.where(is_nonzero, ones, xp.zeros_like(sizes)))
        sum_of_logs = xp.sum(xp.log(xp.where(is_nonzero, sizes, ones)))
        return xp.exp(sum_of_logs / count)

    # --- Norms on the host, safe from overflow and underflow ---

    def unit_for(self, size: PerItem) -> PerItem:
        """The power of two that brings `size` into [½, 1), as far as the dtype's range allows."""
        return unit_for(size, self.precision)

    def in_range(self, square: PerItem) -> PerItem:
        """Whether a squared norm is far from overflow and underflow."""
        return (square > self.least_square) & (square < self.most_square)

    def norms(self, *vectors: Array) -> list[PerItem]:
        """The 2-norms of the vectors, on the host.

        All the norms share one read. A vector whose squared norm is nearly out of range is scaled
        by a unit and measured again, which takes two more reads.
        """
        squares = self.read([self.exact_square(v) for v in vectors])
        norms = [_square_root(square) for square in squares]
        out_of_range = [
            i for i, square in enumerate(squares) if not _holds_for_all(self.in_range(square))
        ]
        if not out_of_range:
            return norms

        peaks = self.read([self.peak(vectors[i]) for i in out_of_range])
        units = {}
        for i, peak in zip(out_of_range, peaks, strict=True):
            # A vector of zeros needs no scaling, and its norm is already right.
            if not _holds_for_all(peak == 0):
                units[i] = self.unit_for(peak)
        if not units:
            return norms

        scaled_squares = self.read(
            [self.exact_square(self.scaled(vectors[i], unit)) for i, unit in units.items()]
        )
        for (i, unit), square in zip(units.items(), scaled_squares, strict=True):
            norms[i] = _square_root(square) / unit
        return norms

    # --- Gram-Schmidt ---
    # The rows qⱼ of a block are orthogonal but not normalised, and `squares` holds the ‖qⱼ‖². If
    # `real` is set, complex vectors are treated as real ones of twice the length: the inner product
    # is Re qⱼᴴv.

    def orthogonalize(self, v: Array, blocks: Iterable[Block], real: bool) -> tuple[Array, Scalar]:
        """v ← v after classical Gram-Schmidt against each block in turn. Also returns ‖v‖²."""
        for block, squares in blocks:
            v = self.project_out(block, squares, v, real)
        return v, self.square(v)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        """v ← v − Σⱼ (qⱼᴴv / ‖qⱼ‖²) qⱼ."""
        return v - (self.overlaps(block, v, real) / squares) @ block

    def overlaps(self, block: Array, v: Array, real: bool) -> Array:
        """The inner products qⱼᴴv, as a new vector of the working dtype."""
        if not self.is_complex:
            return block @ v
        xp = self.xp
        conjugates = block @ xp.conj(v)  # Conjugating v and the result avoids a copy of the block.
        return xp.astype(xp.real(conjugates), self.dtype) if real else xp.conj(conjugates)


class InPlaceVectors(Vectors):
    """The kernels for libraries whose arrays can be written to, and whose slices are views.

    With these kernels the basis is held in preallocated blocks of rows, which `combine` and
    `recombine` multiply by small matrices.
    """

    # Whether the library's matrix product copies an operand that has gaps between its rows.
    copies_strided = False

    def __init__(self, xp: Any, device: Any, precision: Precision) -> None:
        super().__init__(xp, device, precision)
        self._scratch: dict[int, Array] = {}  # The key is the length.

    # --- Allocation ---

    def empty(self, shape: tuple[int, ...], real: bool = False) -> Array:
        dtype = self.real_dtype if real else self.dtype
        return self.xp.empty(shape, dtype=dtype, device=self.device)

    def scratch(self, n: int) -> Array:
        """A vector that any kernel may overwrite. All lengths share the longest one's memory."""
        if n not in self._scratch:
            longest = max(self._scratch, default=0)
            if n > longest:
                self._scratch = {}  # Free the shorter vector before the longer one is allocated.
                self._scratch[n] = self.empty((n,))
            else:
                self._scratch[n] = self._scratch[longest][:n]
        return self._scratch[n]

    # --- The kernels of `Vectors`, in place ---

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
        if out is not x:
            out = self.copy(x, out)
        return self.scale(out, weights)

    def subtract(
        self, p: Array, c: float, y: Array, out: Array | None, times: Scalar | None
    ) -> Array:
        coefficient = -c if times is None else -c * times
        out = self.multiply(y, coefficient, out)
        out += p
        return out

    def add_ratio(self, y: Array, a: float, p: Array, over: Scalar, out: Array | None) -> Array:
        out = y if out is y else self.copy(y, out)
        out += self.multiply(p, a / over, self.scratch(p.shape[0]))
        return out

    def square(self, x: Array) -> Scalar:
        # The portable complex dot product would allocate the conjugate of x.
        return self.exact_square(x) if self.is_complex else super().square(x)

    def exact_square(self, x: Array) -> Scalar:
        xp = self.xp
        scratch = self.scratch(x.shape[0])
        if not self.is_complex:
            return xp.sum(self.multiply(x, x, scratch))
        # The form Re(x²) + 2 Im(x)² would cancel, so the two parts are squared separately in place.
        self.copy(x, scratch)
        real = xp.real(scratch)
        imag = xp.imag(scratch)
        real *= real
        imag *= imag
        return xp.sum(real) + xp.sum(imag)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        v -= (self.overlaps(block, v, real) / squares) @ block
        return v

    # --- Linear combinations of the basis vectors. V is the matrix of all the blocks' rows. ---

    def combine(self, coefficients: HostArray, blocks: Sequence[Array]) -> Array:
        """coefficients · V, as a new matrix."""
        return self._times_blocks(self.from_host(coefficients), blocks)

    def recombine(self, coefficients: HostArray, blocks: Sequence[Array]) -> None:
        """Overwrite the first rows of the first block with coefficients · V.

        The product is formed in slabs of columns, so that no second copy of the basis exists. A
        slab's temporaries take half a vector, or `RECOMBINE_SCRATCH_ENTRIES` if that is more.
        """
        rank, count = coefficients.shape
        n = blocks[0].shape[1]
        temporary_rows = rank + count if self.copies_strided else rank
        matrix = self.from_host(coefficients)
        width = max(RECOMBINE_SCRATCH_ENTRIES, n // 2) // temporary_rows
        for start in range(0, n, width):
            columns = slice(start, min(start + width, n))
            slabs = [block[:, columns] for block in blocks]
            blocks[0][:rank, columns] = self._times_blocks(matrix, slabs)

    def _times_blocks(self, matrix: Array, blocks: Sequence[Array]) -> Array:
        """matrix · V, without joining the blocks."""
        start = blocks[0].shape[0]
        total = self._times(matrix[:, :start], blocks[0])
        for block in blocks[1:]:
            stop = start + block.shape[0]
            total += self._times(matrix[:, start:stop], block)
            start = stop
        return total

    def _times(self, matrix: Array, block: Array) -> Array:
        """matrix · block. Override this if the library's `@` is slow or imprecise for few rows."""
        return matrix @ block


# --- The matrix A ---


class LinearMap:
    """A as a map on flat vectors, given by its two products.

    A *sweep* is the part of a Golub-Kahan step that involves A: it updates u from Av, and then
    forms Aᴴu and ‖u‖². A backend that can read A once for both products overrides `sweep`. The Aᴴu
    that a method returns is only read, and only until the next product.

    `cost` is the work of one product, in entries of a dense matrix, or 0 if it is unknown.
    """

    def __init__(self, forward: Product, adjoint: Product, vectors: Vectors, cost: int) -> None:
        self.forward = forward
        self.adjoint = adjoint
        self.vectors = vectors
        self.cost = cost

    def start(self, u: Array) -> SweepReply:
        """Return (u, Aᴴu, ‖u‖²) for an unchanged u."""
        return u, self.adjoint(u), self.vectors.square(u)

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        """u ← gain · (Av − cu), for a scaled step. Returns (u, Aᴴu, ‖u‖²)."""
        u, square = self.vectors.update(self.forward(v), c, u, gain, u)
        return u, self.adjoint(u), square

    def unscaled_sweep(self, v: Array, u: Array, c: float, times: Scalar) -> SweepReply:
        """u ← u − Av/(c · times), for an unscaled step. Returns (u, Aᴴu, ‖u‖²).

        The scalar `times` may still be on the device, and is not read.
        """
        u, square = self.vectors.update(self.forward(v), c, u, None, u, times)
        return u, self.adjoint(u), square


# --- Devices that flush subnormal numbers to zero ---


def flushing_may_spoil(vectors: Vectors, size: PerItem, n: int) -> PerItem:
    """Whether flushing to zero may spoil a vector of this size and of length n on this device.

    CuPy's kernels and JAX on a CPU take subnormal numbers for zero. There n entries may lose
    √n · tiny in norm, where gradual underflow would lose only eps times as much. The risk exists if
    that loss is more than rounding error and the device flushes. Only a tiny size costs a read.
    """
    is_tiny = HARMLESS_FLUSH_LOSS * vectors.eps * size < sqrt(n) * vectors.tiny
    if is_tiny is False or not np.any(is_tiny):  # The first test spares a float the call to NumPy.
        return is_tiny
    return is_tiny & _flushes_subnormals(vectors)


def _flushes_subnormals(vectors: Vectors) -> PerItem:
    """Whether (tiny / 2) · 4 is zero. This is measured, since it may be a mode of the process."""
    tiny = vectors.from_host(np.array([vectors.tiny]))
    subnormal = vectors.scaled(tiny, 0.5)
    (restored,) = vectors.read([vectors.peak(vectors.scaled(subnormal, 4.0))])
    return restored == 0


def spoils_x(vectors: Vectors, x: Array, factor: float, exact: Array) -> bool:
    """Whether x, which was formed as factor · exact, has lost a significant part to flushing."""
    if not flushing_may_spoil(vectors, factor, x.shape[0]):
        return False
    _, loss_square = vectors.update(exact, 1 / factor, x, 1.0, None)  # ‖exact − x / factor‖²
    loss_square, exact_square = vectors.read([loss_square, vectors.square(exact)])
    return bool(loss_square > (HARMLESS_FLUSH_LOSS * vectors.eps) ** 2 * exact_square)
