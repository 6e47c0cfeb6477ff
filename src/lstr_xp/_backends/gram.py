"""The Gram matrix of a tall or wide dense A, in one pass over blocks, so that A is never copied.

With Ã = A diag(inverse_scale), the Gram matrix is taken along the short side: ÃᴴÃ for a tall A, and
ÃÃᴴ for a wide one. `_engine/reduction.py` factors it, to replace A by a small square matrix.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

from .._typing import Array

# The entries of A in one block. The value is heuristic: larger blocks take fewer calls, and more
# memory for their converted and weighted copies.
GRAM_BLOCK_ENTRIES = 2**20
# A block is at least this many times as long as the short side of A, so that adding its Gram matrix
# to the total costs little beside forming that matrix. The value is a heuristic margin.
MIN_BLOCK_ASPECT = 4


class GramRequest(NamedTuple):
    """A request for ZᴴZ and Zᴴb, where Z = Ã · right_factor for a tall A, and Z = Ãᴴ for a wide A.

    A may be a stack of matrices, and then the other arrays have the same leading axis.
    """

    tall: bool
    b: Array | None  # The right-hand sides, as rows. Only a tall A has them.
    inverse_scale: Array | None  # The factors on the columns of A.
    right_factor: Array | None = None  # A square right factor for a tall A, as in CholeskyQR2.


def gram(
    xp: Any,
    cast: Callable[[Array], Array],
    conjugate: Callable[[Array], Array],
    A: Array,
    asked: GramRequest,
) -> tuple[Array, Array]:
    """ZᴴZ, and a matrix with the row [Zᴴb, ‖b‖²] for each b, or 0 if no b is given.

    `cast` gives a block of A the working dtype, and `conjugate` conjugates a complex array.
    """
    tall, b, inverse_scale, right_factor = asked
    m, n = A.shape[-2:]
    long_side, short_side = (m, n) if tall else (n, m)
    items = prod(A.shape[:-2])
    block_length = max(MIN_BLOCK_ASPECT * short_side, GRAM_BLOCK_ENTRIES // (short_side * items))

    gram_matrix: Array = 0
    b_products: Array = 0
    for start in range(0, long_side, block_length):
        part = slice(start, min(start + block_length, long_side))
        block = cast(A[..., part, :] if tall else A[..., part])
        if inverse_scale is not None:
            block_inverse_scale = inverse_scale if tall else inverse_scale[..., part]
            block = block * block_inverse_scale[..., None, :]
        if right_factor is not None:
            block = block @ right_factor
        is_complex = xp.isdtype(block.dtype, "complex floating")
        conjugated = conjugate(block) if is_complex else block
        adjoint = xp.matrix_transpose(conjugated)  # CuPy 13 has no `mT`.
        gram_matrix = gram_matrix + (adjoint @ block if tall else block @ adjoint)
        if b is not None:
            rows = b[..., part]
            squares = xp.sum(
                (conjugate(rows) if is_complex else rows) * rows, axis=-1, keepdims=True
            )
            b_products = b_products + xp.concat([rows @ conjugated, squares], axis=-1)
    return gram_matrix, b_products
