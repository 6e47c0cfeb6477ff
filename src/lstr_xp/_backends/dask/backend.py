"""The backends for Dask arrays, and a Golub-Kahan sweep that leaves no state on the workers.

If the m-vector u were stored on the workers, each u would be computed from the previous u. The
scheduler would then remember every iteration, and repeat them all after the loss of a worker.
But the update u ← gain (Av − cu) preserves the form

    u = γr + Az,   with   z ← gain (v − cz)   and   γ ← −gain cγ,

where r is an m-vector on the workers, at first b, and z is an n-vector. So the client holds z and
γ, and each sweep forms u afresh, in the same pass over A that gives Aᴴu.

The terms γr and Az cancel more and more as the residual falls. Before the cancellation can slow the
iteration, u is stored as the new r. That happens once for every several digits gained.
"""

from functools import partial
from math import inf, isnan, sqrt
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from ..._typing import Array, Scalar
from ..backend import Backend
from ..gram import GramRequest
from ..numpy.backend import NumpyBackend
from ..numpy.vectors import NumpyVectors
from ..vectors import LinearMap, MatrixProducts, Precision, SweepReply, Vectors
from . import tasks
from .grid import BlockGrid, DaskScheduler, WorkerVector

# The share of its digits that u = γr + Az may lose to cancellation before it is stored. This is an
# heuristic margin. A smaller share keeps u more accurate, but each store is one more pass over A.
MAX_CANCELLED_DIGIT_SHARE = 1 / 3
# The longest chain of stored vectors r, each computed from the one before. The scheduler remembers
# the chain, and repeats it for a lost worker. Ending a chain sends an m-vector through the client.
MAX_STORED_GENERATIONS = 16
# A task of the Gram matrix joins the blocks across the short side of A into one copy. With this
# many blocks along the long side, that copy is a small part of A.
LEAST_GRAM_TASKS = 8

_NO_BATCH = "solve_batch does not take a Dask A; call solve for each right-hand side"


def dask_backend(b: Any, matrix: Any, threads: int | None) -> Backend:
    """The backend when at least one of A and b is a Dask array."""
    if matrix is None:
        raise TypeError(
            "b is a Dask array, but A is matrix-free; pass b.compute(), with products that take "
            "and return NumPy arrays"
        )
    if not isinstance(matrix, da.Array):
        # A fits in the memory of the client, so b does too.
        return DaskClientBackend(threads, b_is_dask=True)
    return DaskMatrixBackend(threads, b_is_dask=isinstance(b, da.Array))


class DaskClientBackend(NumpyBackend):
    """The NumPy backend, extended to Dask arrays that are small enough to compute on the client."""

    def __init__(self, threads: int | None, b_is_dask: bool) -> None:
        """If `b_is_dask`, x is delivered as a Dask array too."""
        super().__init__(threads)
        self.scheduler = DaskScheduler()
        self._b_is_dask = b_is_dask

    def accept(self, name: str, array: Any) -> Array:
        if isinstance(array, da.Array):
            array = self.scheduler.compute(array)
        return super().accept(name, array)

    def evaluated(self, array: Array) -> Array:
        return self.accept("b", array)

    def local(self) -> Backend:
        return DaskClientBackend(self.threads, b_is_dask=False)

    def deliver(self, x: Array) -> Array:
        if self._b_is_dask and isinstance(x, np.ndarray):
            return da.from_array(x, name=False)
        return x

    def library(self) -> str:
        return "dask.array" if self._b_is_dask else "numpy"

    # The methods below work on the caller's own arrays, before a solve. The weights and b are
    # processed on the client, and each block of A on the worker that holds it.

    def snapshot(self, value: Any) -> Any:
        if not isinstance(value, da.Array):
            return super().snapshot(value)
        return da.from_array(self.input_array("b", value).copy(), name=False)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        if not isinstance(A, da.Array):
            return super().weigh_rows(A, weights, kept, dtype)
        weights = da.from_array(weights, A.chunks[:1], name=False)
        kept = da.from_array(kept, A.chunks[:1], name=False)
        task = partial(tasks.weigh_rows, dtype)
        meta = A._meta.astype(dtype)
        return da.blockwise(task, "ij", A, "ij", weights, "i", kept, "i", meta=meta)


class DaskMatrixBackend(DaskClientBackend):
    """The backend for an A that is a Dask array, and whose blocks stay on the workers."""

    def accept_b(self, b: Any) -> Array:
        """A Dask b is copied on the workers, and stays there."""
        if not isinstance(b, da.Array):
            return super().accept_b(b)
        _require_known_shape("b", b)
        meta = np.empty((0,) * b.ndim, b.dtype)
        copied = b.map_blocks(partial(tasks.dense_copy, "b"), meta=meta)
        return self.scheduler.persist(copied)

    def accept_matrix(self, matrix: Any) -> Any:
        if matrix.ndim > 2:
            raise ValueError(f"A must be a matrix, but has shape {matrix.shape}; {_NO_BATCH}")
        _require_known_shape("A", matrix)
        return matrix

    def cast(self, array: Array, dtype: str) -> Array:
        return array if array.dtype == dtype else array.astype(dtype)

    def reshape(self, array: Array, shape: tuple[int, ...]) -> Array:
        return array.reshape(shape)

    def peaks(self, rows: Array) -> list[float]:
        if not isinstance(rows, da.Array):
            return super().peaks(rows)
        magnitudes = abs(rows)
        peaks = da.reduction(magnitudes, tasks.peak, tasks.peak, axis=1, dtype=magnitudes.dtype)
        return list(self.scheduler.compute(peaks).tolist())

    def matrix_map(self, matrix: Any, precision: Precision) -> LinearMap:
        """Load A into the memory of the workers. `has_gram` and `gram` use the same blocks."""
        self._grid = BlockGrid(matrix, precision, self.scheduler, self._b_is_dask)
        return ImplicitSweepMap(self._grid, DaskVectors(precision, self._grid))

    def has_gram(self, matrix: Any) -> bool:
        if not self._grid.is_dense:
            return False
        m, n = matrix.shape
        if m > n:
            long_side_blocks, short_side_blocks = matrix.numblocks
        else:
            short_side_blocks, long_side_blocks = matrix.numblocks
        return bool(short_side_blocks == 1 or long_side_blocks >= LEAST_GRAM_TASKS)

    def gram(self, matrix: Array, dtype: str, asked: GramRequest) -> tuple[Array, Array]:
        return self._grid.gram(asked)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        raise TypeError(_NO_BATCH)


class ImplicitVector(NamedTuple):
    """The m-vector u = γr + Az.

    The record holds everything that decides the next sweep, so a second pass of the
    bidiagonalization repeats the first pass exactly.
    """

    r: WorkerVector
    z: Array
    gamma: float = 1.0
    r_norm: float = 0.0  # ‖r‖, or zero before the first sweep has measured it.
    norm: float = 0.0  # ‖u‖, as the last sweep measured it.
    a_norm: float = 0.0  # The largest ‖Aᴴu‖ / ‖u‖ so far, which estimates ‖A‖ from below.
    generation: int = 0  # The number of earlier vectors r from which this r was computed.


class ImplicitSweepMap(LinearMap):
    """A Dask matrix as a linear map whose sweeps take and return u as an `ImplicitVector`."""

    def __init__(self, grid: BlockGrid, vectors: Vectors) -> None:
        self._grid = grid
        self.vectors = vectors
        self.cost = grid.cost
        self.forward = grid.forward
        # u is stored when ‖u‖ falls below this fraction of the size of its two terms.
        self._least_norm_ratio = vectors.eps**MAX_CANCELLED_DIGIT_SHARE

    def start(self, u: Array) -> SweepReply:
        return self._apply_adjoint(self._from_explicit(u))

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        if isinstance(u, ImplicitVector):
            size_of_terms = abs(u.gamma) * u.r_norm + u.a_norm * _scaled_norm(u.z)
            if u.norm < self._least_norm_ratio * size_of_terms:
                u = self._store_as_r(u)
        else:
            u = self._from_explicit(u)
        z = (v - c * u.z) * gain
        gamma = -gain * c * u.gamma
        return self._apply_adjoint(u._replace(z=z, gamma=gamma))

    def _from_explicit(self, vector: Array) -> ImplicitVector:
        """A NumPy or Dask m-vector in the implicit form, with z = 0."""
        r = self._grid.distribute(vector)
        z = self.vectors.zeros(self._grid.shape[1])
        return ImplicitVector(r, z)

    def _store_as_r(self, u: ImplicitVector) -> ImplicitVector:
        """Form u on the workers, and return the same vector with r = u, γ = 1 and z = 0."""
        r = self._grid.form_u(u.r, u.z, u.gamma)
        generation = u.generation + 1
        if generation == MAX_STORED_GENERATIONS:
            # A vector that comes from the client depends on no earlier task.
            r = self._grid.distribute(self._grid.fetch(r))
            generation = 0
        z = np.zeros_like(u.z)
        return u._replace(r=r, z=z, gamma=1.0, r_norm=u.norm, generation=generation)

    def _apply_adjoint(self, u: ImplicitVector) -> SweepReply:
        """Return u with its norms brought up to date, Aᴴu and ‖u‖². This takes one round."""
        adjoint_product, square = self._grid.sweep(u.r, u.z, u.gamma)
        norm = sqrt(square)
        a_norm = u.a_norm
        if norm:
            a_norm = max(a_norm, _scaled_norm(adjoint_product) / norm)
        # In the first sweep u equals r, so that sweep measures ‖r‖.
        r_norm = u.r_norm if u.r_norm else norm
        return u._replace(r_norm=r_norm, norm=norm, a_norm=a_norm), adjoint_product, square


class DaskVectors(NumpyVectors):
    """NumPy's vector operations. Two of them also take an m-vector that lies on the workers.

    Those are `copy` and `evenness`. The test of the caller's adjoint applies other operations to u,
    but it runs only for a matrix-free A, whose vectors are never on the workers.
    """

    def __init__(self, precision: Precision, grid: BlockGrid) -> None:
        super().__init__(precision)
        self._grid = grid

    def evenness(self, x: Array) -> Scalar:
        if isinstance(x, ImplicitVector):
            return self._grid.evenness(x.r, x.z, x.gamma)
        return super().evenness(x)

    def copy(self, x: Array, out: Array | None = None) -> Array:
        """An m-vector on the workers never changes, so it needs no copy."""
        return super().copy(x, out) if isinstance(x, np.ndarray) else x


def _require_known_shape(name: str, array: Array) -> None:
    if any(isnan(length) for length in array.shape):
        raise ValueError(
            f"{name} has chunks of unknown size, and shape {array.shape}; "
            f"call {name}.compute_chunk_sizes() first"
        )


def _scaled_norm(vector: Array) -> float:
    """The 2-norm, computed with scaling because its square may overflow or underflow."""
    magnitudes = np.abs(vector)
    peak = float(magnitudes.max())
    if 0 < peak < inf:
        return peak * float(np.linalg.norm(magnitudes / peak))
    return peak
