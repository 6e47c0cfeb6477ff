"""Storage for the basis vectors, and the plan of how many to store and to keep orthogonal.

The vectors are stored as *rows*, unnormalised as the Golub-Kahan process makes them. Their signed
norms are on the host, so the jth basis vector is row j over `norms[j]`. The norms have signs
because each unscaled step changes the sign of v.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import chain
from math import inf
from typing import NamedTuple

import numpy as np

from .._backends.vectors import Block, InPlaceVectors, Vectors
from .._typing import Array, HostArray, Scalar

# By default the basis may take this many bytes, but it has at least so many vectors of any length.
BUDGET = 256 * 2**20
LEAST_DEFAULT_CAPACITY = 32
# Fewer rows than this cannot hold the two families of `compression.py`, and are not compressed.
LEAST_COMPRESSED = 12
# A compressed basis uses at most this many rows, which bounds the size of the host's SVDs.
MOST_COMPRESSED = 128

# What the interpreter adds to a step. Costs are in entries of a dense matrix read by one product.
STEP_OVERHEAD = 150_000
# If only the first vectors are reorthogonalised, that may add this share to the cost of a sweep.
# The share is heuristic, and trades the cost of a step against the number of steps.
GRAM_SCHMIDT_SHARE = 0.25

# The first block has at least this many entries, so that short vectors seldom need a second block.
FIRST_BLOCK_ENTRIES = 2**17
# On a device, each row of a block starts at a multiple of this many bytes.
ROW_ALIGNMENT = 64
# Immutable rows enter a product in stacks of this many. The shape is fixed, and compiled only once.
ROWS_PER_STACK = 16


class BasisPlan(NamedTuple):
    """How a solve is to treat its basis."""

    # The most vectors that are stored.
    capacity: int
    # This many of the first vectors are reorthogonalised.
    orthogonal: int
    # A full storage is compressed. Otherwise the later vectors are left to a second pass.
    compress: bool
    # This many orthonormal vectors exhaust the Krylov space. It is min(m, n), or 0 if unknown.
    max_dimension: int = 0
    # The vectors are complex, but orthogonal only in Re xᴴy.
    real_inner_product: bool = False
    # A read is expensive, so steps are made in bursts, before the search asks for them.
    uses_bursts: bool = False

    def within(self, capacity: int) -> "BasisPlan":
        """The plan for a smaller capacity."""
        return self._replace(
            capacity=capacity,
            orthogonal=min(self.orthogonal, capacity),
            compress=capacity >= LEAST_COMPRESSED,
        )

    def over_reals(self) -> "BasisPlan":
        """For a complex A that may be linear over the reals only: v and iv are independent."""
        orthogonal = min(2 * self.orthogonal, self.capacity)
        return self._replace(
            orthogonal=orthogonal, max_dimension=2 * self.max_dimension, real_inner_product=True
        )


def plan_basis(
    shape: tuple[int, int],
    cost: int,
    itemsize: int,
    max_iter: int,
    max_vectors: int | None,
    reorthogonalize: bool | None,
    budget: int = BUDGET,
) -> BasisPlan:
    """The plan for an m × n problem whose sweep costs `cost`."""
    n = shape[1]
    max_dimension = min(shape)
    if max_vectors is None:
        max_vectors = max(LEAST_DEFAULT_CAPACITY, budget // (n * itemsize))
    if reorthogonalize is None:
        # Orthogonal vectors end the iteration within `max_dimension` steps. If that many cost too
        # much, the early ones still count most: they hold the large singular vectors that would
        # come back.
        is_affordable = max_dimension * n <= cost + STEP_OVERHEAD
        orthogonal = max_dimension if is_affordable else int(GRAM_SCHMIDT_SHARE * cost / n)
    else:
        orthogonal = max_dimension if reorthogonalize else 0
    return BasisPlan(max_vectors, orthogonal, True, max_dimension).within(
        min(max_vectors, max_iter + 1)
    )


def steps_of_one_kind(k: int, orthogonal: int, count: int) -> int:
    """How many of `count` steps after the kth are all reorthogonalised, or all not.

    The step after the last orthogonal vector may exhaust the space, so it comes by itself.
    """
    return max(1, min(count, orthogonal - 1 - k)) if k < orthogonal else count


class BasisStorage(ABC):
    """Up to `capacity` rows of length n.

    The process appends each row, and then its norm once the host knows it. So during a burst there
    are more rows than norms.
    """

    def __init__(self, vectors: Vectors, n: int, capacity: int, real: bool) -> None:
        """If `real`, Gram-Schmidt has real coefficients."""
        self.vectors = vectors
        self.n = n
        self.capacity = capacity
        self.norms: list[float] = []
        self._real = real

    @property
    @abstractmethod
    def allocated(self) -> int:
        """The number of rows that take up memory."""

    @abstractmethod
    def room(self) -> int:
        """Allocate if need be, and return how many rows can follow before the next call.

        This raises the array library's error if memory has run out.
        """

    @abstractmethod
    def next_row(self) -> Array | None:
        """The array into which the next vector must be written, if the library has such views."""

    @abstractmethod
    def append(self, v: Array, square: Scalar | None) -> None:
        """Add v as the next row. If `next_row` has offered a row, v must already be in it.

        ‖v‖² is needed only if later vectors are to be orthogonalised against v.
        """

    @abstractmethod
    def truncate(self, count: int) -> None:
        """Keep only the first rows and norms, to take back the latest burst."""

    @abstractmethod
    def adopt(self, block: Array, squares: Array, count: int) -> None:
        """Take over a matrix whose first `count` rows are the vectors, and their squared norms."""

    @abstractmethod
    def first(self, count: int) -> list[Array]:
        """The first rows."""

    @abstractmethod
    def last(self) -> Array:
        """The latest row."""

    @abstractmethod
    def combine(self, coefficients: HostArray) -> list[Array]:
        """For each row c of the coefficients, the new vector Σⱼ cⱼ rowⱼ / normⱼ."""

    @abstractmethod
    def compress(self, coefficients: HostArray) -> Array:
        """Replace all rows but the last by these combinations of them, and return the last."""

    @abstractmethod
    def _gram_schmidt_blocks(self) -> Iterable[Block]:
        """All the rows as matrices, each with the squared norms of its rows."""

    def orthogonalize(self, v: Array) -> tuple[Array, Scalar]:
        """One pass of classical Gram-Schmidt against all the rows. Returns v and its new ‖v‖²."""
        return self.vectors.orthogonalize(v, self._gram_schmidt_blocks(), self._real)

    def orthogonalize_twice(self, v: Array) -> tuple[Array, Scalar]:
        blocks = chain(self._gram_schmidt_blocks(), self._gram_schmidt_blocks())
        return self.vectors.orthogonalize(v, blocks, self._real)

    def _record_compression(self, rank: int) -> None:
        self.norms = [1.0] * rank + self.norms[-1:]
        self.capacity = min(self.capacity, MOST_COMPRESSED)


class ListStorage(BasisStorage):
    """A list of vectors, for a library whose arrays cannot be written to."""

    def __init__(self, vectors: Vectors, n: int, capacity: int, real: bool) -> None:
        super().__init__(vectors, n, capacity, real)
        self._rows: list[Array] = []
        self._squares: list[Scalar] = []

    @property
    def allocated(self) -> int:
        return len(self.norms)

    def room(self) -> int:
        return self.capacity - len(self.norms)

    def next_row(self) -> None:
        return None

    def append(self, v: Array, square: Scalar | None) -> None:
        self._rows.append(v)
        self._squares.append(square)

    def truncate(self, count: int) -> None:
        del self.norms[count:], self._rows[count:], self._squares[count:]

    def adopt(self, block: Array, squares: Array, count: int) -> None:
        for i in range(count):
            self.append(block[i, :], squares[i])

    def first(self, count: int) -> list[Array]:
        return self._rows[:count]

    def last(self) -> Array:
        return self._rows[-1]

    def combine(self, coefficients: HostArray) -> list[Array]:
        coefficients = coefficients / self.norms[: coefficients.shape[1]]
        totals = [self.vectors.zeros(self.n) for _ in coefficients]
        for start in range(0, coefficients.shape[1], ROWS_PER_STACK):
            part = coefficients[:, start : start + ROWS_PER_STACK]
            block = self._stack(self._rows[start : start + part.shape[1]], self._rows[0])
            padded = np.pad(part, ((0, 0), (0, ROWS_PER_STACK - part.shape[1])))
            totals = [
                total + self.vectors.from_host(row) @ block
                for total, row in zip(totals, padded, strict=True)
            ]
        return totals

    def compress(self, coefficients: HostArray) -> Array:
        self._rows = [*self.combine(coefficients), self._rows[-1]]
        self._squares = [None] * len(self._rows)
        self._record_compression(len(coefficients))
        return self._rows[-1]

    def _gram_schmidt_blocks(self) -> Iterable[Block]:
        # A row that only pads a stack gets an infinite square, and so a coefficient of zero.
        infinite = self._squares[0] * inf
        for start in range(0, len(self._rows), ROWS_PER_STACK):
            rows = self._rows[start : start + ROWS_PER_STACK]
            squares = self._squares[start : start + ROWS_PER_STACK]
            yield self._stack(rows, self._rows[0]), self._stack(squares, infinite)

    def _stack(self, arrays: list[Array], padding: Array) -> Array:
        return self.vectors.xp.stack(arrays + [padding] * (ROWS_PER_STACK - len(arrays)))


class BlockStorage(BasisStorage):
    """Matrices into whose rows the vectors are written directly.

    Each new block is as large as all the earlier ones together, so no row is copied as they grow.
    The first has room for a compressed basis.
    """

    vectors: InPlaceVectors

    def __init__(self, vectors: InPlaceVectors, n: int, capacity: int, real: bool) -> None:
        super().__init__(vectors, n, capacity, real)
        # The blocks that are full, and the number of their rows.
        self._full_blocks: list[Block] = []
        self._full_rows = 0
        # The block that is being filled, the squared norms of its rows, and the counts of its rows.
        self._block: Array = None
        self._squares: Array = None
        self._height = 0
        self._used = 0

    @property
    def allocated(self) -> int:
        return self._full_rows + self._height

    def room(self) -> int:
        count = len(self.norms)
        if self._used == self._height and count < self.capacity:
            window = min(self.capacity, MOST_COMPRESSED)
            if 0 < count < window and not self._full_blocks:
                self._enlarge_adopted_block(window)
            else:
                self._add_block()
        return min(self._height - self._used, self.capacity - count)

    def next_row(self) -> Array:
        return self._block[self._used, :]

    def append(self, v: Array, square: Scalar | None) -> None:
        if square is not None:
            self._squares[self._used] = square
        self._used += 1

    def truncate(self, count: int) -> None:
        del self.norms[count:]
        self._used = count - self._full_rows

    def adopt(self, block: Array, squares: Array, count: int) -> None:
        self._fill_next(block, squares, count)

    def first(self, count: int) -> list[Array]:
        return [block[i, :] for block in self._views(count) for i in range(block.shape[0])]

    def last(self) -> Array:
        return self._block[self._used - 1, :]

    def combine(self, coefficients: HostArray) -> list[Array]:
        count = coefficients.shape[1]
        totals = self.vectors.combine(coefficients / self.norms[:count], self._views(count))
        return [totals[i, :] for i in range(len(coefficients))]

    def compress(self, coefficients: HostArray) -> Array:
        """The window is written over the first block, and the other blocks are freed."""
        rank, count = coefficients.shape
        block, squares = self._full_blocks[0] if self._full_blocks else (self._block, self._squares)
        last = self._views(count + 1)[-1][-1, :]
        self.vectors.recombine(coefficients / self.norms[:count], self._views(count))
        last = self.vectors.copy(last, block[rank, :])
        self._full_blocks = []
        self._full_rows = 0
        self._fill_next(block, squares, rank + 1)
        self._record_compression(rank)
        return last

    def _gram_schmidt_blocks(self) -> Iterable[Block]:
        used = self._used
        if not used:
            return self._full_blocks
        return [*self._full_blocks, (self._block[:used, :], self._squares[:used])]

    def _fill_next(self, block: Array, squares: Array, used: int) -> None:
        """Make this the block that is being filled, with its first rows in use."""
        self._block = block
        self._squares = squares
        self._height = block.shape[0]
        self._used = used

    def _add_block(self) -> None:
        count = len(self.norms)
        wanted = count if count else max(MOST_COMPRESSED, FIRST_BLOCK_ENTRIES // self.n)
        height = min(wanted, self.capacity - count)
        block = self._new_block(height)
        squares = self.vectors.empty((height,), real=True)
        if count:
            self._full_blocks.append((self._block, self._squares))
        self._full_rows = count
        self._fill_next(block, squares, 0)

    def _enlarge_adopted_block(self, height: int) -> None:
        """A block from a batch may be too short to hold a compressed basis."""
        count = len(self.norms)
        block = self._new_block(height)
        squares = self.vectors.empty((height,), real=True)
        block[:count, :] = self._block
        squares[:count] = self._squares
        self._fill_next(block, squares, count)

    def _new_block(self, height: int) -> Array:
        """MKL and cuBLAS round by alignment, so a second pass needs rows aligned as vectors are."""
        vectors, n = self.vectors, self.n
        is_packed = vectors.on_host or vectors.copies_strided
        padding = 0 if is_packed else -n % (ROW_ALIGNMENT // vectors.precision.itemsize)
        return vectors.empty((height, n + padding))[:, :n]

    def _views(self, count: int) -> list[Array]:
        """The first `count` rows, as a view of each block that has some of them."""
        views = []
        for block in [*(block for block, _ in self._full_blocks), self._block]:
            if count > 0:
                views.append(block[: min(count, block.shape[0]), :])
            count -= block.shape[0]
        return views


def make_storage(vectors: Vectors, n: int, capacity: int, real: bool = False) -> BasisStorage:
    if isinstance(vectors, InPlaceVectors):
        return BlockStorage(vectors, n, capacity, real)
    return ListStorage(vectors, n, capacity, real)
