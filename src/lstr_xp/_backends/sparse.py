"""Checks of the index arrays of a sparse matrix, for SciPy, CuPy and PyTorch.

Their compiled products trust every index that they read, so a malformed matrix would read or write
out of bounds. A *line* is a row of a CSR matrix, a column of a CSC matrix, or a row of blocks of a
BSR matrix. Line i has the entries from pointers[i] up to pointers[i + 1].
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from .._typing import Array

# Brings integer scalars to the host. A device supplies a function that needs only one transfer.
IndexReader: TypeAlias = Callable[[Sequence[Array]], list[int]]


def _read_one_by_one(scalars: Sequence[Array]) -> list[int]:
    return list(map(int, scalars))


def checked_scipy(matrix: Any) -> Any:
    """A matrix with SciPy's interface as a well-formed CSR or CSC one. It is never modified."""
    matrix, _ = checked_lines(matrix)
    return matrix.tocsr() if matrix.format == "bsr" else matrix


def checked_lines(matrix: Any, read: IndexReader = _read_one_by_one) -> tuple[Any, int]:
    """The matrix as a well-formed CSR, CSC or BSR one, and how many entries (or blocks) it uses."""
    m, n = matrix.shape
    if matrix.format == "coo":
        _check_coordinates(matrix, read)  # The conversion to CSR trusts the indices too.
    if matrix.format == "csr":
        lines, size = m, n
    elif matrix.format == "csc":
        lines, size = n, m
    elif matrix.format == "bsr":
        height, width = matrix.blocksize
        lines = m // height
        size = n // width
    else:
        return checked_lines(matrix.tocsr(), read)
    used = check_compressed(matrix.indptr, matrix.indices, len(matrix.data), lines, size, read)
    return matrix, used


def check_compressed(
    pointers: Array,
    indices: Array,
    stored: int,
    lines: int,
    size: int,
    read: IndexReader = _read_one_by_one,
) -> int:
    """Check the index arrays of `lines` lines of length `size`, with `stored` values.

    Returns the number of entries in use, which may be less than the number stored.
    """
    if tuple(pointers.shape) != (lines + 1,):
        raise _malformed(f"its index pointer has shape {tuple(pointers.shape)}, not ({lines + 1},)")
    decreases = (pointers[1:] < pointers[:-1]).any()
    scalars = [pointers[0], decreases, pointers[-1], *_extreme_indices(indices)]
    first, decreases, used, *extremes = read(scalars)
    if first != 0 or decreases:
        raise _malformed("its index pointer must start at 0 and never decrease")
    if used > min(stored, indices.shape[0]):
        raise _malformed(f"its index pointer ends at {used}, past the stored entries")
    if not all(0 <= index < size for index in extremes):
        # The index of an entry that is not in use may be anything, so look again without those.
        check_indices(indices[:used], size, read)
    return used


def check_indices(indices: Array, size: int, read: IndexReader = _read_one_by_one) -> None:
    """Raise unless every index lies in range(size)."""
    _check_extremes(read(_extreme_indices(indices)), size)


def _check_coordinates(matrix: Any, read: IndexReader) -> None:
    if not len(matrix.row) == len(matrix.col) == len(matrix.data):
        raise _malformed("its rows, columns and values differ in number")
    m, n = matrix.shape
    extremes = read([*_extreme_indices(matrix.row), *_extreme_indices(matrix.col)])
    _check_extremes(extremes[:2], m)
    _check_extremes(extremes[2:], n)


def _extreme_indices(indices: Array) -> list[Array]:
    """The least index and the largest, or an empty list if there are no indices."""
    return [indices.min(), indices.max()] if indices.shape[0] else []


def _check_extremes(extremes: list[int], size: int) -> None:
    if not extremes:
        return
    least, largest = extremes
    if least < 0 or largest >= size:
        index = least if least < 0 else largest
        raise _malformed(f"index {index} is out of range for an axis of length {size}")


def _malformed(reason: str) -> ValueError:
    return ValueError(f"A is a malformed sparse matrix: {reason}")
