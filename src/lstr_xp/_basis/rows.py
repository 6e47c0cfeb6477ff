"""Storage for basis vectors. They are held as they come, with their norms on the host."""

import numpy as np

from .._backends.vectors import InPlaceVectors, Vectors
from .._typing import Array, HostArray

WINDOW = 128  # most rows in use once they are compressed; the first block has room for them
FIRST_BLOCK = 2**17  # entries in the first block, at least
ALIGNMENT = 64  # bytes
GROUP = 16  # immutable rows in one product: a fixed shape, so nothing is compiled twice


class Rows:
    """Vectors of a library whose arrays cannot be written to."""

    def __init__(self, vectors: Vectors, n: int, capacity: int, real: bool) -> None:
        """If `real`, Gram-Schmidt has real coefficients."""
        self.vectors, self.n, self.capacity, self._real = vectors, n, capacity, real
        self.norms: list[float] = []
        self._rows: list[Array] = []

    @property
    def allocated(self) -> int:
        """The vectors that take up memory."""
        return len(self.norms)

    def slot(self) -> Array | None:
        """Where the next vector is to be written. Raises the library's error if memory is out."""
        return None

    def push(self, v: Array, norm: float, orthogonal: bool) -> None:
        """Hold v; if `orthogonal`, later vectors may be orthogonalised against it."""
        self._rows.append(v)
        self.norms.append(norm)

    def first(self, count: int) -> list[Array]:
        return self._rows[:count]

    def orthogonalize(self, v: Array) -> Array:
        """One classical Gram-Schmidt pass against all the rows."""
        weights = 1 / np.square(self.norms)
        for start in range(0, len(weights), GROUP):
            block, padded = self._group(start, weights[None, :])
            v = self.vectors.project_out(block, self.vectors.from_host(padded[0]), v, self._real)
        return v

    def combine(self, coefficients: HostArray) -> list[Array]:
        """New vectors: each row of coefficients times the first rows, normalised."""
        coefficients = coefficients / self.norms[: coefficients.shape[1]]
        totals = [self.vectors.zeros(self.n) for _ in coefficients]
        for start in range(0, coefficients.shape[1], GROUP):
            block, padded = self._group(start, coefficients)
            totals = [
                total + self.vectors.from_host(row) @ block
                for total, row in zip(totals, padded, strict=True)
            ]
        return totals

    def compress(self, coefficients: HostArray) -> Array:
        """Replace all rows but the last by these combinations of them; return the last."""
        self._rows = [*self.combine(coefficients), self._rows[-1]]
        self._compressed(len(coefficients))
        return self._rows[-1]

    def _compressed(self, rank: int) -> None:
        self.norms = [1.0] * rank + self.norms[-1:]
        self.capacity = min(self.capacity, WINDOW)

    def _group(self, start: int, coefficients: HostArray) -> tuple[Array, HostArray]:
        part = coefficients[:, start : start + GROUP]
        rows, missing = self._rows[start : start + part.shape[1]], GROUP - part.shape[1]
        block = self.vectors.xp.stack(rows + rows[:1] * missing)
        return block, np.pad(part, ((0, 0), (0, missing)))


class BlockRows(Rows):
    """Vectors written straight into matrices, each as large as all before it: none is copied."""

    vectors: InPlaceVectors

    def __init__(self, vectors: InPlaceVectors, n: int, capacity: int, real: bool) -> None:
        super().__init__(vectors, n, capacity, real)
        self._full: list[tuple[Array, Array]] = []  # (block, 1/norm² of its rows)
        self._block: Array = None
        self._weights: Array = None
        self._used = self._room = 0  # rows of the last block

    @property
    def allocated(self) -> int:
        return len(self.norms) - self._used + self._room

    def slot(self) -> Array:
        if self._used == self._room:
            count = len(self.norms)
            room = min(count or max(WINDOW, FIRST_BLOCK // self.n), self.capacity - count)
            block, weights = self._new_block(room), self.vectors.empty((room,))
            if count:
                self._full.append((self._block, self._weights))
            self._block, self._weights, self._used, self._room = block, weights, 0, room
        return self._block[self._used, :]

    def push(self, v: Array, norm: float, orthogonal: bool) -> None:
        row = self._used
        if orthogonal and norm:
            # A device fills a slice by a kernel, where it would copy one entry from the host.
            self._weights[row if self.vectors.on_host else slice(row, row + 1)] = 1 / norm / norm
        self._used = row + 1
        self.norms.append(norm)

    def first(self, count: int) -> list[Array]:
        return [block[i, :] for block in self._blocks(count) for i in range(block.shape[0])]

    def orthogonalize(self, v: Array) -> Array:
        project_out, used, real = self.vectors.project_out, self._used, self._real
        for block, weights in self._full:
            v = project_out(block, weights, v, real)
        return project_out(self._block[:used, :], self._weights[:used], v, real) if used else v

    def combine(self, coefficients: HostArray) -> list[Array]:
        count = coefficients.shape[1]
        totals = self.vectors.combine(coefficients / self.norms[:count], self._blocks(count))
        return [totals[i, :] for i in range(len(coefficients))]

    def compress(self, coefficients: HostArray) -> Array:
        rank, count = coefficients.shape
        first, weights = self._full[0] if self._full else (self._block, self._weights)
        last = self._blocks(count + 1)[-1][-1, :]
        self.vectors.recombine(coefficients / self.norms[:count], self._blocks(count))
        last = self.vectors.copy(last, first[rank, :])
        self._full, self._block, self._weights = [], first, weights
        self._used, self._room = rank + 1, first.shape[0]
        self._compressed(rank)
        return last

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


def make_rows(vectors: Vectors, n: int, capacity: int, real: bool = False) -> Rows:
    if isinstance(vectors, InPlaceVectors):
        return BlockRows(vectors, n, capacity, real)
    return Rows(vectors, n, capacity, real)
