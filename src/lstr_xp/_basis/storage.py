"""How many basis vectors to hold, and how many of them to keep orthogonal.

Storage for basis vectors. They are held as they come, with their signed norms on the host.
"""

from collections.abc import Iterable
from itertools import chain
from math import inf
from typing import NamedTuple

import numpy as np

from .._backends.vectors import Block, InPlaceVectors, Vectors
from .._typing import Array, HostArray, Scalar

BUDGET = 256 * 2**20  # bytes of basis held by default
LEAST_WINDOW = 32  # vectors held by default, whatever their size
LEAST_COMPRESSED = 12  # a smaller window cannot hold the two families

# Costs are counted in entries of a dense matrix read by one product.
STEP_OVERHEAD = 150_000  # what the interpreter adds to an iteration
SHARE = 0.25  # of a sweep's cost, that orthogonalisation may add when it cannot finish the job


class BasisPlan(NamedTuple):
    capacity: int  # most vectors held
    orthogonal: int  # the first vectors, which are reorthogonalised
    compress: bool  # when full, compress; otherwise leave the rest to a second pass
    rank: int = 0  # this many orthonormal vectors exhaust the Krylov space; 0 if unknown
    real: bool = False  # complex vectors are orthogonal in Re xᴴy alone
    ahead: bool = False  # a read is dear, so steps may be made before the search asks for them

    def within(self, capacity: int) -> "BasisPlan":
        orthogonal, compress = min(self.orthogonal, capacity), capacity >= LEAST_COMPRESSED
        return self._replace(capacity=capacity, orthogonal=orthogonal, compress=compress)

    def over_reals(self) -> "BasisPlan":
        """For a complex A that may be linear over the reals only: v and iv are independent."""
        orthogonal = min(2 * self.orthogonal, self.capacity)
        return self._replace(orthogonal=orthogonal, rank=2 * self.rank, real=True)


def alike(k: int, orthogonal: int, count: int) -> int:
    """How many of `count` steps after the kth may form a burst: all are orthogonalised, or none.

    The step after the last orthogonal vector may exhaust the space, so it comes by itself.
    """
    return max(1, min(count, orthogonal - 1 - k)) if k < orthogonal else count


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
    n, rank = shape[1], min(shape)
    if max_vectors is None:
        max_vectors = max(LEAST_WINDOW, budget // (n * itemsize))
    if reorthogonalize is None:
        # Orthogonal vectors end the iteration within `rank` steps. If that many are too dear, the
        # early ones still count most: they hold the large singular vectors that would come back.
        affordable = rank * n <= cost + STEP_OVERHEAD
        orthogonal = rank if affordable else int(SHARE * cost / n)
    else:
        orthogonal = rank if reorthogonalize else 0
    return BasisPlan(max_vectors, orthogonal, True, rank).within(min(max_vectors, max_iter + 1))


WINDOW = 128  # most rows in use once they are compressed; the first block has room for them
FIRST_BLOCK = 2**17  # entries in the first block, at least
ALIGNMENT = 64  # bytes
GROUP = 16  # immutable rows in one product: a fixed shape, so nothing is compiled twice


class BasisStorage:
    """Vectors of a library whose arrays cannot be written to."""

    def __init__(self, vectors: Vectors, n: int, capacity: int, real: bool) -> None:
        """If `real`, Gram-Schmidt has real coefficients."""
        self.vectors, self.n, self.capacity, self._real = vectors, n, capacity, real
        self.norms: list[float] = []
        self._rows: list[Array] = []
        self._squares: list[Scalar] = []

    @property
    def allocated(self) -> int:
        """The vectors that take up memory."""
        return len(self.norms)

    def room(self) -> int:
        """How many vectors can follow at no cost. Raises the library's error if memory is out."""
        return self.capacity - len(self.norms)

    def slot(self) -> Array | None:
        """Where the next vector is to be written, if there is `room`."""
        return None

    def push(self, v: Array, square: Scalar | None) -> None:
        """Hold v, whose norm may come later. Given ‖v‖², Gram-Schmidt may use it."""
        self._rows.append(v)
        self._squares.append(square)

    def retract(self) -> None:
        """Drop the vectors that have no norm."""
        del self._rows[len(self.norms) :], self._squares[len(self.norms) :]

    def adopt(self, block: Array, squares: Array, count: int) -> None:
        """Begin with the first rows of a matrix, which is ours to keep."""
        for i in range(count):
            self.push(block[i, :], squares[i])

    def first(self, count: int) -> list[Array]:
        return self._rows[:count]

    def last(self) -> Array:
        return self._rows[-1]

    def orthogonalize(self, v: Array) -> tuple[Array, Scalar]:
        """One pass of classical Gram-Schmidt against all the rows, and the new ‖v‖²."""
        return self.vectors.orthogonalize(v, self._all(), self._real)

    def orthogonalize_twice(self, v: Array) -> tuple[Array, Scalar]:
        return self.vectors.orthogonalize(v, chain(self._all(), self._all()), self._real)

    def combine(self, coefficients: HostArray) -> list[Array]:
        """New vectors: each row of coefficients times the first rows, normalised."""
        coefficients = coefficients / self.norms[: coefficients.shape[1]]
        totals = [self.vectors.zeros(self.n) for _ in coefficients]
        for start in range(0, coefficients.shape[1], GROUP):
            part = coefficients[:, start : start + GROUP]
            block = self._group(self._rows[start : start + part.shape[1]], self._rows[0])
            padded = np.pad(part, ((0, 0), (0, GROUP - part.shape[1])))
            totals = [
                total + self.vectors.from_host(row) @ block
                for total, row in zip(totals, padded, strict=True)
            ]
        return totals

    def compress(self, coefficients: HostArray) -> Array:
        """Replace all rows but the last by these combinations of them; return the last."""
        self._rows = [*self.combine(coefficients), self._rows[-1]]
        self._squares = [None] * len(self._rows)
        self._compressed(len(coefficients))
        return self._rows[-1]

    def _compressed(self, rank: int) -> None:
        self.norms = [1.0] * rank + self.norms[-1:]
        self.capacity = min(self.capacity, WINDOW)

    def _all(self) -> Iterable[Block]:
        nothing = self._squares[0] * inf  # as the square of a row that only pads
        for start in range(0, len(self._rows), GROUP):
            rows, squares = self._rows[start : start + GROUP], self._squares[start : start + GROUP]
            yield self._group(rows, self._rows[0]), self._group(squares, nothing)

    def _group(self, arrays: list[Array], padding: Array) -> Array:
        return self.vectors.xp.stack(arrays + [padding] * (GROUP - len(arrays)))


class BlockStorage(BasisStorage):
    """Vectors written straight into matrices, each as large as all before it: none is copied."""

    vectors: InPlaceVectors

    def __init__(self, vectors: InPlaceVectors, n: int, capacity: int, real: bool) -> None:
        super().__init__(vectors, n, capacity, real)
        self._full: list[Block] = []
        self._block: Array = None
        self._sizes: Array = None  # the squared norms of its rows
        self._before = self._used = self._room = 0  # rows before the last block, and of it

    @property
    def allocated(self) -> int:
        return self._before + self._room

    def room(self) -> int:
        count = len(self.norms)
        if 0 < count == self._room < (room := min(self.capacity, WINDOW)) and not self._full:
            # An adopted block is too short to be compressed into.
            block, sizes = self._new_block(room), self.vectors.empty((room,), real=True)
            block[:count, :], sizes[:count] = self._block, self._sizes
            self.adopt(block, sizes, count)
        if self._used == self._room and count < self.capacity:
            room = min(count or max(WINDOW, FIRST_BLOCK // self.n), self.capacity - count)
            block, sizes = self._new_block(room), self.vectors.empty((room,), real=True)
            if count:
                self._full.append((self._block, self._sizes))
            self._block, self._sizes, self._before, self._used, self._room = (
                block,
                sizes,
                count,
                0,
                room,
            )
        return min(self._room - self._used, self.capacity - count)

    def slot(self) -> Array:
        return self._block[self._used, :]

    def push(self, v: Array, square: Scalar | None) -> None:
        if square is not None:
            self._sizes[self._used] = square
        self._used += 1

    def retract(self) -> None:
        self._used = len(self.norms) - self._before

    def adopt(self, block: Array, squares: Array, count: int) -> None:
        self._block, self._sizes, self._used, self._room = block, squares, count, block.shape[0]

    def last(self) -> Array:
        return self._block[self._used - 1, :]

    def first(self, count: int) -> list[Array]:
        return [block[i, :] for block in self._blocks(count) for i in range(block.shape[0])]

    def combine(self, coefficients: HostArray) -> list[Array]:
        count = coefficients.shape[1]
        totals = self.vectors.combine(coefficients / self.norms[:count], self._blocks(count))
        return [totals[i, :] for i in range(len(coefficients))]

    def compress(self, coefficients: HostArray) -> Array:
        rank, count = coefficients.shape
        first, sizes = self._full[0] if self._full else (self._block, self._sizes)
        last = self._blocks(count + 1)[-1][-1, :]
        self.vectors.recombine(coefficients / self.norms[:count], self._blocks(count))
        last = self.vectors.copy(last, first[rank, :])
        self._full, self._block, self._sizes = [], first, sizes
        self._before, self._used, self._room = 0, rank + 1, first.shape[0]
        self._compressed(rank)
        return last

    def _all(self) -> Iterable[Block]:
        used = self._used
        return [*self._full, (self._block[:used, :], self._sizes[:used])] if used else self._full

    def _new_block(self, room: int) -> Array:
        """MKL and cuBLAS round by alignment, so a second pass needs rows aligned as vectors are."""
        vectors, n = self.vectors, self.n
        packed = vectors.on_host or vectors.copies_strided
        padding = 0 if packed else -n % (ALIGNMENT // vectors.precision.itemsize)
        return vectors.empty((room, n + padding))[:, :n]

    def _blocks(self, count: int) -> list[Array]:
        """Views of the first `count` rows."""
        views = []
        for block in [*(block for block, _ in self._full), self._block]:
            if count > 0:
                views.append(block[: min(count, block.shape[0]), :])
            count -= block.shape[0]
        return views


def make_storage(vectors: Vectors, n: int, capacity: int, real: bool = False) -> BasisStorage:
    if isinstance(vectors, InPlaceVectors):
        return BlockStorage(vectors, n, capacity, real)
    return BasisStorage(vectors, n, capacity, real)
