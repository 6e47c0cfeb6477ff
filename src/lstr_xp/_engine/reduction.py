"""A small square factor R of a tall Z, from its Gram matrix: Z = QR with Q = ZS, never formed.

The columns are first scaled to unit norm, so that their units cost no accuracy. Every array may
have a leading axis for the items of a batch.

A tall or wide dense A, replaced by a small factor that has the same bidiagonal matrix.

    Tall, A = QR:     ‖Ax − b‖ = ‖[R; 0] x − [Qᴴb; ρ]‖, with ρ² = ‖b‖² − ‖Qᴴb‖².
    Wide, A = RᴴQᴴ:   x = Qz, ‖x‖ = ‖z‖ and Ax = Rᴴz.

The small problem is on the host. Its numbers are floats, or vectors across the items of a batch.
"""

from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from .._backends.backend import Backend
from .._backends.gram import Pass
from .._backends.vectors import Vectors
from .._basis.storage import STEP_OVERHEAD
from .._operators.requests import Driver
from .._subproblem.per_item import divide, where
from .._subproblem.rounding_floor import sum_growth
from .._typing import Array, PerItem

GRAM_MARGIN = 4.0  # on the rounding of the Gram matrix


class Factor:
    """From the eigenvectors, whose product with Z is backward stable where R⁻¹'s is not."""

    def __init__(self, gram: Array, error: float) -> None:
        """`error` is that of the Gram matrix's entries, relative to the norms of their columns."""
        gram = gram.astype(np.result_type(gram, float))
        norms = np.sqrt(np.einsum("...ii->...i", gram).real)
        inverse, eye = np.where(norms > 0, 1 / norms, 0.0), np.eye(gram.shape[-1])
        scaled = inverse[..., :, None] * gram * inverse[..., None, :]
        values, vectors = np.linalg.eigh(np.where(eye, 1.0, scaled))
        noise = GRAM_MARGIN * error * values[..., -1]
        roots = np.sqrt(np.maximum(values, noise[..., None]))
        self.R = roots[..., :, None] * vectors.conj().mT * norms[..., None, :]
        self.S = inverse[..., :, None] * vectors / roots[..., None, :]

        longest = norms.max(axis=-1)
        rows = np.linalg.norm(gram / (longest * longest)[..., None, None], axis=-1)
        self.size: PerItem = longest * np.sqrt(rows.max(axis=-1))  # ‖Z‖, from below
        self.shift: PerItem = noise * longest * longest  # ‖RᴴR − ZᴴZ‖
        self.spread: PerItem = longest * inverse.max(axis=-1)  # of the norms
        # The relative error in a scaled least-squares solution: eps κ².
        self.error: PerItem = np.where(values[..., 0] > 0, noise / values[..., 0], np.inf)


ASPECT = 8  # of a matrix that may be reduced, at least
LEAST_ENTRIES = 2**19  # below which the iteration is cheap anyway
LONGEST_SHORT = 2048  # side of the factor
WIDTH = 28  # columns for which the pass costs one more sweep
SETUP = 2_000_000  # the interpreter's share, in entries of a dense matrix


def small_options(given: dict[str, Any]) -> dict[str, Any]:
    """Those that do not describe the region, which the small problem has taken in."""
    return {name: given[name] for name in given.keys() - {"scale", "center"}}


def break_even(shape: tuple[int, int], cost: float, given: dict[str, Any], eps: float) -> float:
    """The iterations on A, of this `cost` each, that a reduction must save. It may be infinite."""
    short, entries = min(shape), shape[0] * shape[1]
    suits = entries >= LEAST_ENTRIES and ASPECT * short <= max(shape) and short <= LONGEST_SHORT
    # A callback would hear attempts that are given up, and a time limit might end one at x = 0.
    watched = "callback" in given or given.get("time_limit", inf) < inf
    if not suits or watched or given.get("max_vectors", inf) < short or given.get("rtol", 1) < eps:
        return inf
    once = (1 + short / WIDTH) * entries + cost + short**3 / 2 + SETUP
    saved = cost - STEP_OVERHEAD - 3 * short * short
    return once / saved if saved > 0 else inf


class DenseProblem(NamedTuple):
    """What a reduction needs of a problem, or of a batch."""

    backend: Backend
    kernels: Vectors
    system: Driver
    matrix: Array
    b: Array  # in its unit, as rows; for a stack, as one row for each matrix
    unit: PerItem
    weights: Array | None


class Reduction:
    """The small problem `matrix`, `b`, with a row of b for each item."""

    matrix: Array
    b: Array
    b_norm: PerItem
    gradient: PerItem  # ‖Aᴴb‖
    least: PerItem  # a lower bound on the singular values of R that are not zero

    def __init__(self, dense: DenseProblem, image: tuple[Array, float] | None = None) -> None:
        """Makes the pass over A. It is `usable` unless memory or the dtype's range is short.

        `image` is Aᴴb and ‖b‖² in the unit, if they are known.
        """
        self.dense, (m, n) = dense, dense.matrix.shape[-2:]
        self.tall, self.refined, self.products = m > n, False, 0
        self.growth = sum_growth(max(m, n))
        gram, images = self._pass(None, self.tall and not image)
        self.usable = gram is not None and self._is_in_range(gram)
        if self.usable:
            if image and self.tall:
                images = np.append(self.rows(image[0]), image[1])
            self.factor = Factor(gram, dense.kernels.eps * self.growth)
            self._pose(self.factor.R, self.factor.S, self.factor.S, images)

    def refine(self) -> bool:
        """Factor Q again, as in CholeskyQR2, which makes R backward stable. Says if it could."""
        first = self.factor
        if self.refined or not self.tall or not np.all(first.error < 1):
            return False
        gram, images = self._pass(first.S, True)
        if gram is not None:
            second, self.refined = Factor(gram, self.dense.kernels.eps * self.growth), True
            self._pose(second.R @ first.R, first.S @ second.S, second.S, images)
        return self.refined

    def lift(self, z: Array, norm: PerItem) -> tuple[Array, PerItem]:
        """x in the caller's library with the `norm` of z, and by what factor Q had missed that."""
        kernels = self.dense.kernels
        if self.tall:
            return kernels.from_host(z), 1.0
        rows = z.reshape(len(self.b), -1) / np.reshape(where(norm > 0, norm, 1.0), (-1, 1))
        x = self.dense.system.pull(kernels.from_host(_times(rows, self._S.mT).reshape(z.shape)))
        length = where(norm > 0, kernels.read([kernels.exact_square(x)])[0] ** 0.5, 1.0)
        return kernels.scaled(x, divide(norm, length)), length

    def solve(self, rows: Array) -> tuple[Array, Array]:
        """R⁻ᴴg and (RᴴR)⁻¹g for each row g."""
        half = _times(rows, self._S.conj())
        return half, _times(half, self._S.mT)

    def rows(self, array: Array, factor: PerItem = 1.0) -> Array:
        """Short vectors on the host in double precision, a row for each item, times a factor."""
        backend, factor = self.dense.backend, np.reshape(factor, (-1, 1))
        host = backend.stacked(self.dense.kernels.precision).fetch(backend.evaluated(array))
        return host.reshape(np.size(self.dense.unit), -1) * factor

    def lanes(self, values: Array) -> PerItem:
        """A vector for a batch, or a float."""
        unit = self.dense.unit
        return np.broadcast_to(values, unit.shape) if type(unit) is np.ndarray else values.item()

    def _pass(self, turn: Array | None, with_b: bool) -> tuple[Array | None, Array]:
        dense, self.products = self.dense, self.products + min(self.dense.matrix.shape[-2:])
        asked = Pass(self.tall, dense.b if with_b else None, dense.weights, turn)
        try:
            return dense.backend.gram(dense.matrix, dense.kernels.precision.name, asked)
        except Exception as error:
            dense.kernels.raise_unless_out_of_memory(error)
            return None, None

    def _is_in_range(self, gram: Array) -> bool:
        """A column whose squares have underflowed must not pass for a zero one."""
        kernels, squares = self.dense.kernels, np.einsum("...ii->...i", gram).real
        largest = squares.max(axis=-1, keepdims=True)
        zero = ~gram.any(axis=-1) & (largest > sqrt(kernels.least_square))
        normal = squares > max(self.dense.matrix.shape[-2:]) * kernels.tiny / kernels.eps
        ranged = np.all(kernels.in_range(largest)) and np.all(kernels.in_range(self.dense.unit))
        return bool(ranged and np.all(zero | normal))

    def _pose(self, R: Array, S: Array, last: Array, images: Array) -> None:
        """Q = AS. The `images` of b are those of the last pass, which the `last` factor turns."""
        unit, dtype = np.reshape(self.dense.unit, (-1, 1)), self.dense.kernels.precision.name
        if self.tall:
            images = images.reshape(len(unit), -1)
            head = _times(images[:, :-1], last.conj())
            rest = images[:, -1:].real - np.sum(abs(head) ** 2, axis=1, keepdims=True)
            matrix = np.concatenate([R, np.zeros_like(R[..., :1, :])], axis=-2)
            b = np.hstack([head, np.sqrt(np.maximum(rest, 0.0))])
        else:
            matrix, b = R.conj().mT, self.rows(self.dense.b)
        self.matrix, self.b = np.ascontiguousarray(matrix, dtype), (b / unit).astype(dtype)
        self._S, self.least = S, self.lanes(1 / np.linalg.norm(S, axis=(-2, -1)))
        self.b_norm = self.lanes(np.linalg.norm(b, axis=1) / unit[:, 0])
        self.gradient = self.lanes(np.linalg.norm(_times(b, matrix.conj()), axis=1) / unit[:, 0])


def _times(rows: Array, matrix: Array) -> Array:
    """Each row times its own matrix, or times the one that all share."""
    return rows @ matrix if matrix.ndim == 2 else (rows[:, None, :] @ matrix)[:, 0, :]
