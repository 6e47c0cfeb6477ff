"""Vector kernels for the entries from `start` to `stop`, in tiles that stay in the first cache.

A block holds rows of n entries, one after another.
"""

from ...._typing import Array
from .jit import ZERO, as_written, reordered

TILE = 512


@reordered
def _dot(x: Array, row: int, y: Array, left: int, right: int) -> complex:
    """xᴴy over one tile, for the row of x that begins at `row`."""
    total: complex = ZERO
    for j in range(left, right):
        total += x[row + j].conjugate() * y[j]
    return total


@as_written
def update(
    part: int, start: int, stop: int, p: Array, c: float, y: Array, gain: float, out: Array,
    in_place: int,
) -> float:  # fmt: skip
    """out ← gain (p − cy) for real vectors, and ‖out‖²."""
    total = 0.0
    for left in range(start, stop, TILE):
        right = min(left + TILE, stop)
        if in_place:  # the compiler will not vectorise a loop over two names for one array
            for j in range(left, right):
                out[j] = gain * (p[j] - c * out[j])
        else:
            for j in range(left, right):
                out[j] = gain * (p[j] - c * y[j])
        total += _dot(out, 0, out, left, right)
    return total


@as_written
def add(part: int, start: int, stop: int, y: Array, a: float, x: Array) -> None:
    """y ← y + ax."""
    for j in range(start, stop):
        y[j] += a * x[j]


@as_written
def overlaps(
    part: int, start: int, stop: int, block: Array, count: int, n: int, v: Array, shares: Array
) -> None:
    """Add blockᵢᴴv to shares[part, i]. Short sums are added in double precision."""
    for i in range(count):
        for left in range(start, stop, TILE):
            shares[part * count + i] += _dot(block, i * n, v, left, min(left + TILE, stop))


@reordered
def combine(
    part: int, start: int, stop: int, weights: Array, rank: int, block: Array, count: int, n: int,
    out: Array, onto: int, tiles: Array,
) -> None:  # fmt: skip
    """out ← weights · block, added `onto` out if so told. out may be rows of the block.

    The weights have columns of zeros up to a multiple of four, where the last row is repeated.
    """
    last, width = count - 1, (count + 3) & -4
    for left in range(start, stop, TILE):
        right, tile = min(left + TILE, stop), part * rank * TILE
        for j in range(rank * TILE):
            tiles[tile + j] = 0
        for k in range(0, count, 4):
            b0, b1, b2, b3 = k * n, min(k + 1, last) * n, min(k + 2, last) * n, min(k + 3, last) * n
            for i in range(rank):
                at, total = i * width + k, tile + i * TILE - left
                c0, c1, c2, c3 = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
                for j in range(left, right):
                    tiles[total + j] += (
                        c0 * block[b0 + j] + c1 * block[b1 + j]
                        + c2 * block[b2 + j] + c3 * block[b3 + j]
                    )  # fmt: skip
        for i in range(rank):
            total, row = tile + i * TILE - left, i * n
            for j in range(left, right):
                out[row + j] = out[row + j] + tiles[total + j] if onto else tiles[total + j]
