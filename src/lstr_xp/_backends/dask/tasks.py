"""What runs on the workers. A task may be repeated anywhere, so none changes its inputs."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._typing import Array
from ..gram import Pass, gram
from ..host import as_numpy, as_sparse, is_sparse
from ..numpy.backend import TUNED_ENTRIES, host_products, load_tuned, weigh_host_rows
from ..numpy.pool import Pool
from ..numpy.vectors import NumpyVectors
from ..sparse import checked_scipy
from ..vectors import SPARSE_COST, LinearMap, Precision, SweepReply

Share: TypeAlias = tuple[Array, float]  # of Aᴴu and of ‖u‖²

_quietly = np.errstate(all="ignore")  # the status reports NaN and overflow


def dense_copy(name: str, block: Any) -> Array:
    return _dense(name, block, "NumPy arrays").copy()


def peak(sizes: Array, axis: Any = None, keepdims: bool = False) -> Array:
    return sizes.max(axis=axis, keepdims=keepdims, initial=0)  # a block may be empty


def inspect(dtype: str, shape: tuple[int, ...], block: Any) -> tuple[int, bool]:
    """The cost of a product with a block of A, and whether it has yet to be packed."""
    ready = packed(dtype, block)
    if ready.shape != shape:
        raise ValueError(f"A has a block of shape {ready.shape} where its chunks say {shape}")
    return ready.size * (SPARSE_COST if is_sparse(ready) else 1), ready is not block


def packed(dtype: str, block: Any) -> Any:
    """A block of A, contiguous or as checked CSR, in the working dtype."""
    if is_sparse(block):
        return _cast("A", checked_scipy(as_sparse(block)).tocsr(), dtype)
    block = _cast("A", _dense("A", block, "NumPy arrays or SciPy sparse matrices"), dtype)
    return block if block.flags.forc and block.flags.aligned else block.copy()


def weigh_rows(dtype: str, block: Any, weights: Array, kept: Array) -> Any:
    """A block of diag(weights) A."""
    if block.shape[:1] != weights.shape:
        raise ValueError(
            f"A has a block of shape {block.shape} where its chunks say {len(weights)} rows"
        )
    return weigh_host_rows(packed(dtype, block), weights, kept, dtype)


def beside(precision: Precision, block: Any, part: Array) -> Array:
    """A block of b. Since the task needs the block of A as well, it runs where that one lies."""
    if part.shape != block.shape[:1]:
        raise ValueError(
            f"b has a block of shape {part.shape} where its chunks say {block.shape[:1]}"
        )
    return _cast("b", part, precision.name)


@_quietly
def sweep(
    precision: Precision,
    pick: Callable[[SweepReply], Any],
    gamma: float,
    block: Any,
    r: Array,
    z: Array,
) -> Any:
    """Part of (u, Aᴴu, ‖u‖²) for u = γr + Az. A large block is read only once."""
    if block.size >= TUNED_ENTRIES and (tuned := load_tuned()):
        # Dask runs the blocks side by side, so each keeps to one thread.
        linear_map = tuned.fused_map(block, tuned.TunedVectors(precision, Pool(1)))
    else:
        linear_map = _plain_map(precision, block)
    return pick(linear_map.sweep(z, r.copy(), -gamma, 1.0))


@_quietly
def forward(precision: Precision, block: Any, z: Array) -> Array:
    return _plain_map(precision, block).forward(z)


@_quietly
def combine(gamma: float, r: Array, *products: Array) -> Array:
    return sum(products, gamma * r)


@_quietly
def share(precision: Precision, block: Any, u: Array) -> Share:
    return _plain_map(precision, block).start(u)[1:]


@_quietly
def magnitudes(u: Array) -> tuple[float, float, int]:
    """For a block of u: the largest |uᵢ|, Σ log|uᵢ| over the nonzero entries, and their count."""
    sizes = np.abs(u)
    nonzero = sizes[sizes > 0]
    return float(sizes.max()), float(np.log(nonzero).sum(dtype=np.float64)), len(nonzero)


@_quietly
def gram_share(
    precision: Precision, tall: bool, turn: Array, b: Array, weights: Array, *blocks: Any
) -> tuple[Array, Array]:
    """For a row of blocks if `tall`, or a column. `turn` is flat; it, b and weights may be None."""
    dense = [block.toarray() if is_sparse(block) else block for block in blocks]
    A = dense[0] if len(dense) == 1 else np.concatenate(dense, axis=int(tall))
    turn = turn if turn is None else turn.reshape(A.shape[1], -1).astype(precision.name)
    return gram(
        np, np.asarray, np.conj, A, Pass(tall, b if b is None else b[None, :], weights, turn)
    )


@_quietly
def total(*shares: Share) -> Share:
    ws, squares = zip(*shares, strict=True)
    return sum(ws[1:], ws[0]), sum(squares)


def _plain_map(precision: Precision, block: Any) -> LinearMap:
    """Unlike `matrix_map`, this neither checks nor copies, so it may be built for one product."""
    forward, adjoint, cost = host_products(block, precision)
    return LinearMap(forward, adjoint, NumpyVectors(precision), cost)


def _dense(name: str, block: Any, allowed: str) -> Array:
    if not isinstance(block, np.ndarray | np.generic):
        kind = f"{type(block).__module__}.{type(block).__qualname__}"
        raise TypeError(f"{name} has a block of type {kind}; its blocks must be {allowed}")
    return as_numpy(name, block)


def _cast(name: str, block: Any, dtype: str) -> Any:
    if not np.can_cast(block.dtype, dtype, "same_kind"):
        raise TypeError(f"{name} has a block of dtype {block.dtype}, which it does not declare")
    return block if block.dtype == dtype else block.astype(dtype)
