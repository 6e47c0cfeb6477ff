"""Checks of a sparse matrix's structure. Compiled products trust every index that they read."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from .._typing import Array

Reader: TypeAlias = Callable[[Sequence[Array]], list[int]]  # brings scalars to the host


def one_by_one(scalars: Sequence[Array]) -> list[int]:
    return list(map(int, scalars))


def malformed(reason: str) -> ValueError:
    return ValueError(f"A is a malformed sparse matrix: {reason}")


def check_indices(indices: Array, size: int, read: Reader = one_by_one) -> None:
    """Every index must lie in range(size)."""
    _check_ends(read(_ends(indices)), size)


def check_compressed(
    pointers: Array, indices: Array, stored: int, lines: int, size: int, read: Reader = one_by_one
) -> int:
    """The arrays of `lines` rows (or columns) of length `size`. Returns the entries in use."""
    if tuple(pointers.shape) != (lines + 1,):
        raise malformed(f"its index pointer has shape {tuple(pointers.shape)}, not ({lines + 1},)")
    falls = (pointers[1:] < pointers[:-1]).any()
    first, fall, used, *ends = read([pointers[0], falls, pointers[-1], *_ends(indices)])
    if first or fall:
        raise malformed("its index pointer must start at 0 and never decrease")
    if used > min(stored, indices.shape[0]):
        raise malformed(f"its index pointer ends at {used}, past the stored entries")
    if not all(0 <= index < size for index in ends):
        check_indices(indices[:used], size, read)  # an entry that is not in use may be anything
    return used


def checked_scipy(matrix: Any) -> Any:
    """A matrix with SciPy's interface as a well-formed CSR or CSC one. It is never modified."""
    matrix, _ = checked_lines(matrix)
    return matrix.tocsr() if matrix.format == "bsr" else matrix


def checked_lines(matrix: Any, read: Reader = one_by_one) -> tuple[Any, int]:
    """The matrix as a well-formed CSR, CSC or BSR one, and its entries (or blocks) in use."""
    m, n = matrix.shape
    if matrix.format in ("csr", "csc", "bsr"):
        height, width = matrix.blocksize if matrix.format == "bsr" else (1, 1)
        lines, size = (n, m) if matrix.format == "csc" else (m // height, n // width)
        stored = len(matrix.data)
        return matrix, check_compressed(matrix.indptr, matrix.indices, stored, lines, size, read)
    if matrix.format == "coo":
        if not len(matrix.row) == len(matrix.col) == len(matrix.data):
            raise malformed("its rows, columns and values differ in number")
        ends = read([*_ends(matrix.row), *_ends(matrix.col)])
        _check_ends(ends[:2], m)
        _check_ends(ends[2:], n)
    return checked_lines(matrix.tocsr(), read)


def _ends(indices: Array) -> list[Array]:
    """The least and the largest, if there are any."""
    return [indices.min(), indices.max()] if indices.shape[0] else []


def _check_ends(ends: list[int], size: int) -> None:
    if ends and (ends[0] < 0 or ends[1] >= size):
        index = ends[0] if ends[0] < 0 else ends[1]
        raise malformed(f"index {index} is out of range for an axis of length {size}")
