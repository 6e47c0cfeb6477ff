"""A tall or wide dense A, replaced by a small factor that has the same bidiagonal matrix.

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
from .._basis.plan import STEP_OVERHEAD
from .._operators.guards import in_range
from .._operators.system import System
from .._subproblem.factor import Factor
from .._subproblem.lanes import over, where
from .._typing import Array, Lanes

ASPECT = 8  # of a matrix that may be reduced, at least
LEAST_ENTRIES = 2**19  # below which the iteration is cheap anyway
LONGEST_SHORT = 2048  # side of the factor
WIDTH = 28  # columns for which the pass costs one more sweep
SETUP = 2_000_000  # the interpreter's share, in entries of a dense matrix


def break_even(shape: tuple[int, int], cost: float, given: dict[str, Any], eps: float) -> float:
    """The iterations on A, of this `cost` each, that a reduction must save. It may be infinite."""
    short, entries = min(shape), shape[0] * shape[1]
    suits = entries >= LEAST_ENTRIES and ASPECT * short <= max(shape) and short <= LONGEST_SHORT
    if not suits or given.get("max_vectors", inf) < short or given.get("rtol", inf) < eps:
        return inf
    once = (1 + short / WIDTH) * entries + cost + short**3 / 2 + SETUP
    saved = cost - STEP_OVERHEAD - 3 * short * short
    return once / saved if saved > 0 else inf


class Dense(NamedTuple):
    """What a reduction needs of a problem, or of a batch."""

    backend: Backend
    kernels: Vectors
    system: System
    matrix: Array
    b: Array  # in its unit, as rows; for a stack, as one row for each matrix
    unit: Lanes
    weights: Array | None


class Reduction:
    """The small problem `matrix`, `b`, with a row of b for each item."""

    matrix: Array
    b: Array
    b_norm: Lanes
    gradient: Lanes  # ‖Aᴴb‖

    def __init__(self, dense: Dense, image: tuple[Array, float] | None = None) -> None:
        """Makes the pass over A. It is `usable` unless A or b is near the ends of the range.

        `image` is Aᴴb and ‖b‖² in the unit, if they are known.
        """
        self.dense, kernels, (m, n) = dense, dense.kernels, dense.matrix.shape[-2:]
        self.tall, self.refined, self.products = m > n, False, 0
        self._rounding = kernels.eps * max(1.0, sqrt(max(m, n)) / 16)  # of a long sum
        gram, images = self._pass(None, self.tall and not image)
        if image and self.tall:
            images = np.append(self._fetch(image[0]), image[1])
        squares = np.einsum("...ii->...i", gram).real
        normal = (squares == 0) | (squares > kernels.tiny / kernels.eps)
        ranged = in_range(kernels, squares.max(axis=-1)) & in_range(kernels, dense.unit)
        self.usable = bool(normal.all() and np.all(ranged))
        if self.usable:
            self.factor = Factor(gram, self._rounding)
            self._pose(self.factor.R, self.factor.S, images)

    def refine(self) -> bool:
        """Factor Q again, as in CholeskyQR2, which makes R backward stable. Says if it could."""
        if self.refined or not self.tall or not np.all(self.factor.error < 1):
            return False
        gram, images = self._pass(self.factor.S, True)
        second, self.refined = Factor(gram, self._rounding), True
        self._pose(second.R @ self.factor.R, second.S, images)
        return True

    def lift(self, z: Array, norm: Lanes) -> tuple[Array, Lanes]:
        """x in the caller's library with the `norm` of z, and by what factor Q had missed that."""
        kernels = self.dense.kernels
        if self.tall:
            return kernels.from_host(z), 1.0
        rows = z.reshape(len(self.b), -1) / np.reshape(where(norm > 0, norm, 1.0), (-1, 1))
        t = _times(rows, self.factor.S.mT).reshape(z.shape)
        x = self.dense.system.pull(kernels.from_host(t))
        length = where(norm > 0, kernels.read([kernels.exact_square(x)])[0] ** 0.5, 1.0)
        return kernels.scaled(x, over(norm, length)), length

    def lanes(self, values: Array) -> Lanes:
        """A vector for a batch, or a float."""
        unit = self.dense.unit
        return np.broadcast_to(values, unit.shape) if type(unit) is np.ndarray else values.item()

    def _fetch(self, array: Array) -> Array:
        backend = self.dense.backend
        return backend.stacked(self.dense.kernels.precision).fetch(backend.evaluated(array))

    def _pass(self, turn: Array | None, with_b: bool) -> tuple[Array, Array]:
        dense, self.products = self.dense, self.products + min(self.dense.matrix.shape[-2:])
        asked = Pass(self.tall, dense.b if with_b else None, dense.weights, turn)
        return dense.backend.gram(dense.matrix, dense.kernels.precision.name, asked)

    def _pose(self, R: Array, S: Array, images: Array) -> None:
        unit, dtype = np.reshape(self.dense.unit, (-1, 1)), self.dense.kernels.precision.name
        if self.tall:
            images = images.reshape(len(unit), -1)
            head = _times(images[:, :-1], S.conj())
            rest = images[:, -1:].real - np.sum(abs(head) ** 2, axis=1, keepdims=True)
            matrix = np.concatenate([R, np.zeros_like(R[..., :1, :])], axis=-2)
            b = np.hstack([head, np.sqrt(np.maximum(rest, 0.0))])
        else:
            matrix, b = R.conj().mT, self._fetch(self.dense.b).reshape(len(unit), -1)
        self.matrix, self.b = np.ascontiguousarray(matrix, dtype), (b / unit).astype(dtype)
        norms = (
            np.linalg.norm(rows, axis=1) / unit[:, 0] for rows in (b, _times(b, matrix.conj()))
        )
        self.b_norm, self.gradient = map(self.lanes, norms)


def _times(rows: Array, matrix: Array) -> Array:
    """Each row times its own matrix, or times the one that all share."""
    return rows @ matrix if matrix.ndim == 2 else (rows[:, None, :] @ matrix)[:, 0, :]
