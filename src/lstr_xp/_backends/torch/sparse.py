"""PyTorch's sparse tensors as checked CSR arrays, and their transposition in little memory.

PyTorch checks no index unless it is asked to, and its sparse products ignore the strides of the
arrays. So every sparse A is checked and made contiguous here. Its own transposition needs five
times the size of the matrix, so this module transposes by a counting sort that works in pieces.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch

from ..._typing import Array
from ..sparse import check_compressed, check_indices

# The entries are sorted in this many pieces, because a sort needs five times the size of its input.
# tests/backends/test_sparse_storage.py checks the resulting peak of memory.
SORT_PIECES = 16
# A piece has at least this many entries. Smaller pieces would add operations and save little.
LEAST_SORT_PIECE_ENTRIES = 2**12

# PyTorch warns once that CSR is in beta, which would puzzle a caller with a COO matrix. The warning
# is used up here, under the import lock. In a solve, `catch_warnings` would not be thread-safe.
with warnings.catch_warnings(action="ignore"):
    torch.zeros(1, 1, device="cpu").to_sparse_csr()


class CsrArrays(NamedTuple):
    """The arrays of a CSR matrix. They are contiguous, and hold no unused entries."""

    values: Array
    indices: Array  # The column of each entry.
    pointers: Array  # Row i has the entries from pointers[i] up to pointers[i + 1].
    column_count: int

    def transposed(self) -> "CsrArrays":
        """The transpose, in new arrays and with the indices of each row sorted."""
        values, indices, pointers, column_count = self

        def rows_of(positions: Array) -> Array:
            return torch.searchsorted(pointers, positions.to(pointers.dtype), right=True).sub_(1)

        return _sort_into_rows(values, indices, rows_of, (column_count, len(pointers) - 1))

    def conjugated(self, in_place: bool) -> "CsrArrays":
        """The complex conjugate. Real values are never copied."""
        values = self.values.conj_physical_() if in_place else self.values.conj_physical()
        return self._replace(values=values)

    def with_duplicates_summed(self) -> "CsrArrays":
        """Merge the entries that share a row and column. The indices of each row must be sorted."""
        values, indices, pointers, column_count = self
        # A run is a sequence of duplicates. The extra last flag marks the end of the final run.
        starts_run = torch.ones(len(values) + 1, dtype=torch.bool, device=values.device)
        starts_run[1:-1] = indices[1:] != indices[:-1]
        starts_run[pointers] = True
        if starts_run.all():
            return self
        run_numbers = starts_run.long().cumsum_(0).sub_(1)
        run_count = int(run_numbers[-1])
        run_of_entry = run_numbers[:-1]
        new_indices = indices.new_empty(run_count).index_put_((run_of_entry,), indices)
        sums = values.new_zeros(run_count).index_add_(0, run_of_entry, values)
        return CsrArrays(sums, new_indices, run_numbers[pointers], column_count)

    def tensor(self) -> Array:
        """A CSR tensor, or a sorted COO tensor on a device that has no CSR, such as Apple's MPS."""
        values, indices, pointers, column_count = self
        shape = (len(pointers) - 1, column_count)
        device = values.device
        try:
            return torch.sparse_csr_tensor(
                pointers, indices, values, shape, device=device, check_invariants=False
            )
        except NotImplementedError:
            coordinates = indices.new_zeros((2, len(values)))
            coordinates[1] = indices
            # The row of an entry is the number of rows that end at or before its position.
            row_ends = pointers[1:]
            _count_into(coordinates[0], row_ends[row_ends < len(values)])
            coordinates[0].cumsum_(0)
            return torch.sparse_coo_tensor(
                coordinates, values, shape, device=device, check_invariants=False, is_coalesced=True
            )


def checked_csr(matrix: Array) -> tuple[CsrArrays, bool]:
    """Check a sparse matrix of any layout. Return CSR arrays, and whether they hold its transpose.

    They hold the transpose for a CSC matrix, whose own arrays can then be used with no copy.
    """
    if matrix.layout is torch.sparse_coo:
        return _csr_from_coo(matrix), False
    _refuse_hybrid(matrix)
    values = matrix.values()
    has_blocks = values.ndim > 1
    block_height, block_width = values.shape[1:] if has_blocks else (1, 1)
    m = matrix.shape[0] // block_height
    n = matrix.shape[1] // block_width
    is_transposed = matrix.layout not in (torch.sparse_csr, torch.sparse_bsr)
    if is_transposed:
        pointers = matrix.ccol_indices()
        indices = matrix.row_indices()
        m, n = n, m
    else:
        pointers = matrix.crow_indices()
        indices = matrix.col_indices()
    used = check_compressed(pointers, indices, len(values), m, n)
    values = _contiguous(values[:used])
    indices = _contiguous(indices[:used])
    pointers = _contiguous(pointers).to(indices.dtype)
    if not has_blocks:
        return CsrArrays(values, indices, pointers, n), is_transposed
    checked: Array = torch.sparse_compressed_tensor(
        pointers,
        indices,
        values,
        matrix.shape,
        layout=matrix.layout,
        device=values.device,
        check_invariants=False,
    )
    return _csr_from_coo(checked.to_sparse_coo()), False


def checked_coordinates(matrix: Array) -> tuple[Array, Array, Array]:
    """Check a COO matrix, and return its values, rows and columns."""
    _refuse_hybrid(matrix)
    rows, columns = map(_contiguous, matrix._indices())
    check_indices(rows, matrix.shape[0])
    check_indices(columns, matrix.shape[1])
    return _contiguous(matrix._values()), rows, columns


def _refuse_hybrid(matrix: Array) -> None:
    if matrix.dense_dim():
        raise ValueError(f"A is a hybrid sparse tensor, with {matrix.dense_dim()} dense dimension")


def _csr_from_coo(matrix: Array) -> CsrArrays:
    m, n = matrix.shape
    values, rows, columns = checked_coordinates(matrix)
    if matrix.is_coalesced():
        pointers = torch.searchsorted(rows, torch.arange(m + 1, device=rows.device))
        return CsrArrays(values, columns, pointers, n)
    # `coalesce` would sort all entries at once. Instead, sort by column and then stably by row.
    # The first result has no name, so that its memory is freed before the duplicates are summed.
    csr = _sort_into_rows(values, columns, rows.__getitem__, (n, m)).transposed()
    return csr.with_duplicates_summed()


def _sort_into_rows(
    values: Array, rows: Array, columns_of: Callable[[Array], Array], shape: tuple[int, int]
) -> CsrArrays:
    """Build a CSR matrix by a stable counting sort, one piece of the entries at a time.

    The entry at position p has the value values[p], the row rows[p] and the column columns_of(p).
    """
    row_count, column_count = shape
    piece_length = max(LEAST_SORT_PIECE_ENTRIES, (len(values) + SORT_PIECES - 1) // SORT_PIECES)
    starts = range(0, len(values), piece_length)

    pointers = rows.new_zeros(row_count + 1)
    for start in starts:
        _count_into(pointers[1:], rows[start : start + piece_length])
    pointers.cumsum_(0)

    next_free = pointers[:-1].clone()  # The first position of each row that is not yet filled.
    new_values = torch.empty_like(values)
    indices = torch.empty_like(rows)
    for start in starts:
        sorted_rows, sources = rows[start : start + piece_length].sort(stable=True)
        sources.add_(start)
        # An entry goes to the next free position of its row, plus its rank among the entries of
        # this piece in that row. `searchsorted` finds the first of those entries.
        targets = torch.arange(len(sorted_rows), device=sorted_rows.device)
        targets.sub_(torch.searchsorted(sorted_rows, sorted_rows))
        targets.add_(next_free[sorted_rows])
        new_values[targets] = values[sources]
        indices[targets] = columns_of(sources).to(sorted_rows.dtype)
        _count_into(next_free, sorted_rows)
    return CsrArrays(new_values, indices, pointers, column_count)


def _contiguous(array: Array) -> Array:
    """The array with its entries stored in order, and with no lazy conjugation or negation."""
    return array.resolve_conj().resolve_neg().contiguous()


def _count_into(counts: Array, keys: Array) -> None:
    """Add to counts[k] the number of times that k occurs among the keys."""
    counts.index_add_(0, keys, torch.ones_like(keys))
