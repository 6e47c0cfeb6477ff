"""The functions that run on the workers, each on one block of A or on a few.

Dask may repeat a task on any worker, so no task changes its inputs. In a task, A stands for the
block. The vectors r, u and b are the parts for the rows of that block, and z the part for its
columns.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._typing import Array
from ..gram import GramRequest, gram
from ..host import as_numpy, as_sparse, is_sparse
from ..numpy.backend import TUNED_ENTRIES, host_products, load_tuned, weigh_host_rows
from ..numpy.pool import Pool
from ..numpy.vectors import NumpyVectors
from ..sparse import checked_scipy
from ..vectors import SPARSE_COST, LinearMap, Precision, SweepReply

# What some of the blocks contribute to Aᴴu and to ‖u‖².
PartialSums: TypeAlias = tuple[Array, float]

# The status of the solve reports NaN and overflow, so the workers need not warn of them.
_without_float_warnings = np.errstate(all="ignore")


# These tasks check and prepare A and b, before the iteration.


def dense_copy(name: str, block: Any) -> Array:
    return _require_dense(name, block, "NumPy arrays").copy()


def peak(magnitudes: Array, axis: Any = None, keepdims: bool = False) -> Array:
    """The largest magnitude along an axis. An empty block gives zero."""
    return magnitudes.max(axis=axis, keepdims=keepdims, initial=0)


def inspect_block(dtype: str, shape: tuple[int, ...], block: Any) -> tuple[int, bool]:
    """The cost of a product with a block of A, and whether `convert_block` would change it."""
    converted = convert_block(dtype, block)
    if converted.shape != shape:
        raise ValueError(f"A has a block of shape {converted.shape} where its chunks say {shape}")
    cost_per_entry = SPARSE_COST if is_sparse(converted) else 1
    return converted.size * cost_per_entry, converted is not block


def convert_block(dtype: str, block: Any) -> Any:
    """A block of A in the working dtype, as a contiguous array or as a checked CSR matrix."""
    if is_sparse(block):
        return _cast("A", checked_scipy(as_sparse(block)).tocsr(), dtype)
    block = _require_dense("A", block, "NumPy arrays or SciPy sparse matrices")
    block = _cast("A", block, dtype)
    return block if block.flags.forc and block.flags.aligned else block.copy()


def weigh_rows(dtype: str, block: Any, weights: Array, kept: Array) -> Any:
    """A block of diag(weights) A."""
    if block.shape[:1] != weights.shape:
        raise ValueError(
            f"A has a block of shape {block.shape} where its chunks say {len(weights)} rows"
        )
    return weigh_host_rows(convert_block(dtype, block), weights, kept, dtype)


def place_beside_block(precision: Precision, block: Any, part: Array) -> Array:
    """A part of b in the working dtype.

    The task takes the block of A as an input, so that Dask runs it on the worker with that block.
    """
    if part.shape != block.shape[:1]:
        raise ValueError(
            f"b has a block of shape {part.shape} where its chunks say {block.shape[:1]}"
        )
    return _cast("b", part, precision.name)


# These tasks do the arithmetic of a solve.


@_without_float_warnings
def sweep(
    precision: Precision,
    select: Callable[[SweepReply], Any],
    gamma: float,
    block: Any,
    r: Array,
    z: Array,
) -> Any:
    """Return select((u, Aᴴu, ‖u‖²)) for u = γr + Az. A large block takes only one pass."""
    tuned = load_tuned() if block.size >= TUNED_ENTRIES else None
    if tuned:
        # Dask runs the blocks in parallel, so each task keeps to one thread.
        linear_map = tuned.fused_map(block, tuned.TunedVectors(precision, Pool(1)))
    else:
        linear_map = _plain_map(precision, block)
    return select(linear_map.sweep(z, r.copy(), -gamma, 1.0))


@_without_float_warnings
def forward(precision: Precision, block: Any, z: Array) -> Array:
    return _plain_map(precision, block).forward(z)


@_without_float_warnings
def add_products(gamma: float, r: Array, *products: Array) -> Array:
    """u = γr + Σⱼ Aⱼzⱼ, from the products Aⱼzⱼ of one row of blocks."""
    return sum(products, gamma * r)


@_without_float_warnings
def adjoint_and_square(precision: Precision, block: Any, u: Array) -> PartialSums:
    _, adjoint_product, square = _plain_map(precision, block).start(u)
    return adjoint_product, square


@_without_float_warnings
def magnitude_statistics(u: Array) -> tuple[float, float, int]:
    """The largest |uᵢ|, the sum of log|uᵢ| over the nonzero entries, and their number."""
    magnitudes = np.abs(u)
    nonzero = magnitudes[magnitudes > 0]
    log_sum = np.log(nonzero).sum(dtype=np.float64)
    return float(magnitudes.max()), float(log_sum), len(nonzero)


@_without_float_warnings
def panel_gram(
    precision: Precision, tall: bool, transform: Array, b: Array, inverse_scale: Array, *blocks: Any
) -> tuple[Array, Array]:
    """The result of `gram` for one row of blocks of a tall A, or one column of a wide A.

    `transform` is the matrix that multiplies A from the right, and it arrives flattened. Each of
    `transform`, `b` and `inverse_scale` may be None.
    """
    dense = [block.toarray() if is_sparse(block) else block for block in blocks]
    short_axis = 1 if tall else 0
    panel = dense[0] if len(dense) == 1 else np.concatenate(dense, axis=short_axis)
    if transform is not None:
        transform = transform.reshape(panel.shape[1], -1).astype(precision.name)
    if b is not None:
        b = b[None, :]
    return gram(np, np.asarray, np.conj, panel, GramRequest(tall, b, inverse_scale, transform))


@_without_float_warnings
def sum_pairs(*pairs: PartialSums) -> PartialSums:
    """Add up the results of sweeps, or those of `panel_gram`, in the order given."""
    firsts, seconds = zip(*pairs, strict=True)
    return sum(firsts[1:], firsts[0]), sum(seconds)


def _plain_map(precision: Precision, block: Any) -> LinearMap:
    """A converted block as a linear map.

    Unlike `matrix_map`, this neither checks nor copies, so it is cheap enough for one product.
    """
    forward, adjoint, cost = host_products(block, precision)
    return LinearMap(forward, adjoint, NumpyVectors(precision), cost)


def _require_dense(name: str, block: Any, allowed: str) -> Array:
    if not isinstance(block, np.ndarray | np.generic):
        kind = f"{type(block).__module__}.{type(block).__qualname__}"
        raise TypeError(f"{name} has a block of type {kind}; its blocks must be {allowed}")
    return as_numpy(name, block)


def _cast(name: str, block: Any, dtype: str) -> Any:
    if not np.can_cast(block.dtype, dtype, "same_kind"):
        raise TypeError(f"{name} has a block of dtype {block.dtype}, which it does not declare")
    return block if block.dtype == dtype else block.astype(dtype)
