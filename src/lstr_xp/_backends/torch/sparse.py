"""PyTorch's sparse tensors as compressed lines, and their transposition in little memory."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch

from ..._typing import Array
from ..sparse import check_compressed, check_indices

PIECES = 16  # of the entries, sorted one at a time: a sort needs five times the size of its piece
LEAST_PIECE = 2**12  # entries

# PyTorch says once that CSR is in beta, which a caller with a COO matrix should not hear. Spend
# that warning under the import lock: in a solve, `catch_warnings` would race with other threads.
with warnings.catch_warnings(action="ignore"):
    torch.zeros(1, 1, device="cpu").to_sparse_csr()


class Lines(NamedTuple):
    """The arrays of a CSR matrix, contiguous and with no spare entries."""

    values: Array
    indices: Array
    pointers: Array
    length: int  # of a line

    def transposed(self) -> "Lines":
        """PyTorch's own conversion needs five times the size of the matrix."""
        values, indices, pointers, length = self

        def lines_of(entries: Array) -> Array:
            return torch.searchsorted(pointers, entries.to(pointers.dtype), right=True).sub_(1)

        return _gathered(values, indices, lines_of, (length, len(pointers) - 1))

    def conjugated(self, in_place: bool) -> "Lines":
        """Real values are never copied."""
        values = self.values.conj_physical_() if in_place else self.values.conj_physical()
        return self._replace(values=values)

    def merged(self) -> "Lines":
        """With the sum of each run of equal indices. The lines must be sorted."""
        values, indices, pointers, length = self
        opens = torch.ones(len(values) + 1, dtype=torch.bool, device=values.device)
        opens[1:-1] = indices[1:] != indices[:-1]
        opens[pointers] = True
        if opens.all():
            return self
        runs = opens.long().cumsum_(0).sub_(1)
        count, own = int(runs[-1]), runs[:-1]
        new_indices = indices.new_empty(count).index_put_((own,), indices)
        sums = values.new_zeros(count).index_add_(0, own, values)
        return Lines(sums, new_indices, runs[pointers], length)

    def tensor(self) -> Array:
        """As CSR, or as sorted COO on a device that has no CSR (Apple's MPS)."""
        values, indices, pointers, length = self
        shape, device = (len(pointers) - 1, length), values.device
        try:
            return torch.sparse_csr_tensor(
                pointers, indices, values, shape, device=device, check_invariants=False
            )
        except NotImplementedError:
            pairs = indices.new_zeros((2, len(values)))
            pairs[1], ends = indices, pointers[1:]
            _tally(pairs[0], ends[ends < len(values)])  # the row goes up after each line's end
            pairs[0].cumsum_(0)
            return torch.sparse_coo_tensor(
                pairs, values, shape, device=device, check_invariants=False, is_coalesced=True
            )


def checked_lines(matrix: Array) -> tuple[Lines, bool]:
    """The lines of a sparse matrix, and whether they are its rows rather than its columns.

    PyTorch checks no index unless it is asked to, and its products ignore the arrays' strides.
    """
    if matrix.layout is torch.sparse_coo:
        return _rows_of(matrix), True
    _refuse_hybrid(matrix)
    values = matrix.values()
    height, width = values.shape[1:] or (1, 1)
    m, n = matrix.shape[0] // height, matrix.shape[1] // width
    if by_rows := matrix.layout in (torch.sparse_csr, torch.sparse_bsr):
        pointers, indices = matrix.crow_indices(), matrix.col_indices()
    else:
        pointers, indices, m, n = matrix.ccol_indices(), matrix.row_indices(), n, m
    used = check_compressed(pointers, indices, len(values), m, n)
    values, indices = _packed(values[:used]), _packed(indices[:used])
    lines = Lines(values, indices, _packed(pointers).to(indices.dtype), n)
    if values.ndim == 1:
        return lines, by_rows
    blocks: Array = torch.sparse_compressed_tensor(
        lines.pointers, indices, values, matrix.shape,
        layout=matrix.layout, device=values.device, check_invariants=False,
    )  # fmt: skip
    return _rows_of(blocks.to_sparse_coo()), True


def checked_coordinates(matrix: Array) -> tuple[Array, Array, Array]:
    """The values, rows and columns of a COO matrix."""
    _refuse_hybrid(matrix)
    rows, columns = map(_packed, matrix._indices())
    check_indices(rows, matrix.shape[0])
    check_indices(columns, matrix.shape[1])
    return _packed(matrix._values()), rows, columns


def _refuse_hybrid(matrix: Array) -> None:
    if matrix.dense_dim():
        raise ValueError(f"A is a hybrid sparse tensor, with {matrix.dense_dim()} dense dimension")


def _rows_of(matrix: Array) -> Lines:
    (m, n), (values, rows, columns) = matrix.shape, checked_coordinates(matrix)
    if not matrix.is_coalesced():  # `coalesce` would sort all entries at once
        return _gathered(values, columns, rows.__getitem__, (n, m)).transposed().merged()
    pointers = torch.searchsorted(rows, torch.arange(m + 1, device=rows.device))
    return Lines(values, columns, pointers, n)


def _gathered(
    values: Array, lines: Array, indices_of: Callable[[Array], Array], shape: tuple[int, int]
) -> Lines:
    """A stable counting sort: entry p goes to the line lines[p], with the index indices_of(p)."""
    step = max(LEAST_PIECE, -(-len(values) // PIECES))
    starts, pointers = range(0, len(values), step), lines.new_zeros(shape[0] + 1)
    for start in starts:
        _tally(pointers[1:], lines[start : start + step])
    free = pointers.cumsum_(0)[:-1].clone()  # the next place in each line
    new_values, indices = torch.empty_like(values), torch.empty_like(lines)
    for start in starts:
        keys, entries = lines[start : start + step].sort(stable=True)
        ranks = torch.arange(len(keys), device=keys.device) - torch.searchsorted(keys, keys)
        places, entries = ranks.add_(free[keys]), entries.add_(start)
        new_values[places], indices[places] = values[entries], indices_of(entries).to(keys.dtype)
        _tally(free, keys)
    return Lines(new_values, indices, pointers, shape[1])


def _packed(array: Array) -> Array:
    return array.resolve_conj().resolve_neg().contiguous()


def _tally(counts: Array, keys: Array) -> None:
    counts.index_add_(0, keys, torch.ones_like(keys))
