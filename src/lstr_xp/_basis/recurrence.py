"""LSQR's two vectors, which give x without a basis for as long as λ does not move."""

import numpy as np

from .._backends.vectors import Vectors
from .._subproblem.bidiagonal import Bidiagonal, Projection
from .._subproblem.tracker import Point
from .._typing import Array, HostArray
from .rows import Rows


class Recurrence:
    """Holds x = Vyₖ and d = Vdₖ₊₁, so that the next iterate is x + qₖ₊₁d."""

    def __init__(
        self, vectors: Vectors, matrix: Bidiagonal, multiplier: float, rows: Rows, v: Array
    ) -> None:
        """Start at the matrix's k from the held rows; `v` is the unit vector vₖ₊₁, ours to keep."""
        self._vectors = vectors
        p = self._projection = Projection(matrix, multiplier, matrix.k)
        if p.k:
            self._x, d = rows.combine(np.array([p.solution(), p.last_direction()]))
            self._d = vectors.add(vectors.scale(d, -p.ell[-1]), 1.0, v)
        else:
            self._x, self._d = vectors.zeros(rows.n), v

    def advance(self, v: Array, norm: float) -> None:
        """Take in the next column of B and the next basis vector, v / norm."""
        vectors, p = self._vectors, self._projection
        p.advance(p.k + 1)
        self._x = vectors.add(self._x, p.q[-1], self._d)
        self._d = vectors.add(vectors.scale(self._d, -p.ell[-1]), 1 / norm, v)

    def express(self, point: Point, coefficients: HostArray) -> list[Array] | None:
        """The vectors for a point on the line x + td, or None for any other point."""
        vectors, p, extra = self._vectors, self._projection, len(point.y) - self._projection.k
        moves = point.direction is not None and point.stationary
        if moves or point.multiplier != p.multiplier or extra not in (0, 1):
            return None
        if not extra and point.on_boundary:
            return None
        x = vectors.scaled(self._x, 1 / float(np.linalg.norm(point.y)))
        if not extra:
            return [x]
        # The last entry of d is 1 and that of x is 0, so a row's last entry is its share of d.
        along = [float(share) for share in coefficients[:, -1]]
        return [vectors.add(x, along[0], self._d), *(vectors.scaled(self._d, t) for t in along[1:])]
