"""Vector kernels for the entries from `start` to `stop`, in tiles that stay in the first cache."""

import numpy as np

from ...._typing import Array
from .jit import as_written, reordered

TILE = 512


@reordered
def _dot(x: Array, y: Array) -> complex:
    total: complex = y.dtype.type(0)
    for j in range(len(x)):
        total += np.conj(x[j]) * y[j]
    return total


@as_written
def dot(part: int, start: int, stop: int, x: Array, y: Array) -> float:
    """xᵀy of real vectors. Short sums are added in double precision."""
    total = 0.0
    for left in range(start, stop, TILE):
        right = min(left + TILE, stop)
        total += _dot(x[left:right], y[left:right]).real
    return total


@as_written
def update(
    part: int, start: int, stop: int, p: Array, c: float, y: Array, gain: float, out: Array,
    in_place: bool,
) -> float:  # fmt: skip
    """out ← gain (p − cy) for real vectors, and ‖out‖²."""
    total = 0.0
    for left in range(start, stop, TILE):
        right = min(left + TILE, stop)
        given, old, new = p[left:right], y[left:right], out[left:right]
        if in_place:  # the compiler will not vectorise a loop over two names for one array
            for j in range(len(new)):
                new[j] = gain * (given[j] - c * new[j])
        else:
            for j in range(len(new)):
                new[j] = gain * (given[j] - c * old[j])
        total += _dot(new, new).real
    return total


@as_written
def add(part: int, start: int, stop: int, y: Array, a: float, x: Array) -> None:
    """y ← y + ax."""
    total, term = y[start:stop], x[start:stop]
    for j in range(len(total)):
        total[j] += a * term[j]


@as_written
def overlaps(part: int, start: int, stop: int, block: Array, v: Array, shares: Array) -> None:
    """Add blockᵢᴴv to shares[part, i]."""
    for i in range(len(block)):
        for left in range(start, stop, TILE):
            right = min(left + TILE, stop)
            shares[part, i] += _dot(block[i, left:right], v[left:right])


@reordered
def combine(
    part: int, start: int, stop: int, coefficients: Array, block: Array, out: Array, onto: bool
) -> None:
    """out ← coefficients · block, added `onto` out if so told. out may be rows of the block."""
    rank, count = coefficients.shape
    tile, zero = np.empty((rank, TILE), out.dtype), coefficients.dtype.type(0)
    for left in range(start, stop, TILE):
        right, last = min(left + TILE, stop), count - 1
        tile[:] = 0
        for k in range(0, count, 4):  # rows past the end repeat the last one, with no weight
            b0, b1 = block[k, left:right], block[min(k + 1, last), left:right]
            b2, b3 = block[min(k + 2, last), left:right], block[min(k + 3, last), left:right]
            for i in range(rank):
                total, c0 = tile[i], coefficients[i, k]
                c1 = coefficients[i, k + 1] if k + 1 < count else zero
                c2 = coefficients[i, k + 2] if k + 2 < count else zero
                c3 = coefficients[i, k + 3] if k + 3 < count else zero
                for j in range(len(b0)):
                    total[j] += c0 * b0[j] + c1 * b1[j] + c2 * b2[j] + c3 * b3[j]
        for i in range(rank):
            total, row = tile[i], out[i, left:right]
            for j in range(len(row)):
                row[j] = row[j] + total[j] if onto else total[j]
