"""Checks of a sparse matrix's structure. Compiled products trust every index that they read."""

from typing import Any

from .._typing import Array


def malformed(reason: str) -> ValueError:
    return ValueError(f"A is a malformed sparse matrix: {reason}")


def check_indices(indices: Array, size: int) -> None:
    """Every index must lie in range(size)."""
    if indices.shape[0]:
        least, most = int(indices.min()), int(indices.max())
        if least < 0 or most >= size:
            index = least if least < 0 else most
            raise malformed(f"index {index} is out of range for an axis of length {size}")


def check_compressed(pointers: Array, indices: Array, stored: int, lines: int, size: int) -> int:
    """The arrays of `lines` rows (or columns) of length `size`. Returns the entries in use."""
    if tuple(pointers.shape) != (lines + 1,):
        raise malformed(f"its index pointer has shape {tuple(pointers.shape)}, not ({lines + 1},)")
    if int(pointers[0]) != 0 or bool((pointers[1:] < pointers[:-1]).any()):
        raise malformed("its index pointer must start at 0 and never decrease")
    used = int(pointers[-1])
    if used > min(stored, indices.shape[0]):
        raise malformed(f"its index pointer ends at {used}, past the stored entries")
    check_indices(indices[:used], size)
    return used


def checked_scipy(matrix: Any) -> Any:
    """A matrix with SciPy's interface as a well-formed CSR or CSC one. It is never modified."""
    m, n = matrix.shape
    if matrix.format in ("csr", "csc", "bsr"):
        height, width = matrix.blocksize if matrix.format == "bsr" else (1, 1)
        lines, size = (n, m) if matrix.format == "csc" else (m // height, n // width)
        check_compressed(matrix.indptr, matrix.indices, len(matrix.data), lines, size)
        return matrix.tocsr() if matrix.format == "bsr" else matrix
    if matrix.format == "coo":
        if not len(matrix.row) == len(matrix.col) == len(matrix.data):
            raise malformed("its rows, columns and values differ in number")
        check_indices(matrix.row, m)
        check_indices(matrix.col, n)
    return checked_scipy(matrix.tocsr())
