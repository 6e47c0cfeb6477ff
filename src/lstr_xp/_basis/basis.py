"""LSQR's two vectors, which give x without a basis for as long as λ does not move.

The Krylov basis: what is kept of each vector, and how x = Vy is formed from that.
"""

from collections.abc import Sequence
from copy import copy
from math import hypot, inf, isfinite
from typing import NamedTuple

import numpy as np

from .._backends.vectors import Vectors
from .._operators.golub_kahan import Bursts
from .._operators.requests import Routine, read
from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from .._subproblem.search import Search
from .._subproblem.secular import Coefficients
from .._typing import Array, HostArray
from .compression import Compression, Loss
from .storage import LEAST_COMPRESSED, WINDOW, BasisPlan, BasisStorage, make_storage


class Recurrence:
    """Holds x = Vyₖ and d = Vdₖ₊₁, so that the next iterate is x + qₖ₊₁d."""

    def __init__(
        self, vectors: Vectors, matrix: Bidiagonal, multiplier: float, rows: BasisStorage, v: Array
    ) -> None:
        """Start at the matrix's k from the held rows; `v` is the unit vector vₖ₊₁, ours to keep."""
        self._vectors = vectors
        p = self._projection = DampedLsqr(matrix, multiplier, matrix.k)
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

    def express(self, point: Coefficients, coefficients: HostArray) -> list[Array] | None:
        """The vectors for a point on the line x + td, or None for any other point."""
        vectors, p, extra = self._vectors, self._projection, len(point.y) - self._projection.k
        moves = point.direction is not None and point.is_derivative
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


class SecondPass(NamedTuple):
    lines: list[list[Array]]  # the unit vectors of each point
    length: int
    products: int
    finite: bool


class KrylovBasis:
    """Holds the vectors of a Golub-Kahan process while they fit.

    After that it compresses them. Where it cannot, it keeps the first vectors and a checkpoint
    of the process, and a second pass forms the rest again.
    """

    def __init__(self, vectors: Vectors, n: int, plan: BasisPlan, process: Bursts) -> None:
        self.vectors, self.n, self.plan, self.process = vectors, n, plan, process
        self.rows = make_storage(vectors, n, plan.capacity, plan.real)
        self.compression: Compression | None = None
        self.orthogonal = plan.orthogonal  # vectors after this many are not reorthogonalised
        self.holding = True  # the latest vector is among the rows
        self.scouting = False  # λ is not known yet, so there is nothing to compress for
        self.scouted = False  # vectors were lost for that reason
        self._checkpoint: Bursts | None = None  # the process at the last held vector
        self._recurrence: Recurrence | None = None

    def start(self, screen: bool) -> Routine[None]:
        """Start the process, with v₁ in the first row if there is room for one."""
        rows = self.rows
        while rows.capacity:
            try:
                rows.room()
                return self.process.start(rows, screen)
            except Exception as error:
                self.vectors.raise_unless_out_of_memory(error)
                rows.capacity = min(rows.capacity, WINDOW) // 2
        self.holding, self.orthogonal = False, 0
        return self.process.start(None, screen)

    def make_room(self, matrix: Bidiagonal, searches: Sequence[Search]) -> int:
        """Spare what these searches need, and return how many steps may follow."""
        rows = self.rows
        if self.holding:
            try:
                if room := rows.room():
                    return room
            except Exception as error:
                self.vectors.raise_unless_out_of_memory(error)
                rows.capacity = len(rows.norms)
            self.orthogonal = min(self.orthogonal, matrix.k + 1)
            if self.scouting:
                self._drop()
            elif not (self.plan.compress and rows.capacity >= LEAST_COMPRESSED):
                self._let_go(matrix, searches[0])
            elif self._compress(matrix, searches):
                return rows.room()
        elif not matrix.k and self.scouting:
            self._drop()
        elif not matrix.k:
            self._start_recurrence(matrix, searches[0])
        elif searches[0].tracker.crossing:
            self._recurrence = None
        elif self._recurrence:
            self._recurrence.advance(self.process.v, self.process.sign * self.process.nu)
        return 1

    def express(self, point: Coefficients, allowed: Loss) -> list[Array] | None:
        """The point's unit vectors, or None if they need a second pass.

        Compression may lose what is `allowed`.
        """
        coefficients, compression = unit_rows(point), self.compression
        if compression:
            coefficients = np.array([compression.coordinates(row) for row in coefficients])
            kept = coefficients[0] * np.linalg.norm(point.y)
            lost = compression.loss(point.y, kept, point.multiplier)
            if not (lost.gradient <= allowed.gradient and lost.residual <= allowed.residual):
                return None
        if coefficients.shape[1] <= len(self.rows.norms):
            return self.rows.combine(coefficients)
        return self._recurrence.express(point, coefficients) if self._recurrence else None

    def is_whole(self, rank: int) -> bool:
        """Whether the first `rank` vectors, which are orthogonal, are held and span all of x's."""
        held = not self.compression and rank <= len(self.rows.norms)
        return held and rank == self.n * (1 + self.plan.real)

    def coordinates(self, g: Array) -> Routine[HostArray]:
        """Vᴴg in a whole basis, with a row for its real part and one for any other."""
        vectors, rank = self.vectors, self.plan.rank
        parts = [g, g * 1j] if vectors.is_complex and not self.plan.real else [g]
        dots = (vectors.dot(row, part) for part in parts for row in self.rows.first(rank))
        found = np.reshape((yield from read(vectors, *dots)), (-1, rank))
        return np.asarray(found / self.rows.norms[:rank])

    def regenerate(self, points: Sequence[Coefficients]) -> Routine[SecondPass]:
        """The unit vectors of all these points, by one second pass."""
        self._recurrence = None
        vectors, tables = self.vectors, [unit_rows(point) for point in points]
        if self._checkpoint:
            process, first = self._checkpoint.fork(), len(self.rows.norms) - 1
            sums = [self._held_part(table[:, :first]) for table in tables]
            replay = None
        else:
            # Reorthogonalised vectors come out the same only if they are reorthogonalised again.
            self._drop()
            process, first = Bursts(vectors), 0
            count = self.orthogonal
            replay = make_storage(vectors, self.n, count, self.plan.real) if count > 1 else None
            if replay:
                replay.room()
            yield from process.start(replay)
            sums = [[vectors.zeros(self.n) for _ in table] for table in tables]
        last = max(table.shape[1] for table in tables)
        for j in range(first, last):
            if j > first:
                held = replay if replay and j < self.orthogonal and replay.room() else None
                yield from process.repeat(self.process, held)
            if not (0 < process.nu < inf and 0 < process.mu < inf):  # the products did not repeat
                last = j + 1
                break
            norm = process.sign * process.nu
            for totals, table in zip(sums, tables, strict=True):
                if j < table.shape[1]:
                    for i, share in enumerate(table[:, j].tolist()):
                        totals[i] = vectors.add(totals[i], share / norm, process.v)
        products = 2 * (last - first) - (2 if self._checkpoint else 1)
        return SecondPass(sums, last - first, products, isfinite(process.nu + process.mu))

    def _held_part(self, table: HostArray) -> list[Array]:
        if table.shape[1]:
            return self.rows.combine(table)
        return [self.vectors.zeros(self.n) for _ in table]

    def _compress(self, matrix: Bidiagonal, searches: Sequence[Search]) -> bool:
        if not self.compression:
            width, rules = min(self.rows.capacity, WINDOW) - 1, searches[0].accuracy
            tolerance = min(rules.tolerance, 1e-2 * searches[0].noise)
            self.compression = Compression(matrix, width, rules.eps, tolerance)
        try:
            kept = self.compression.compress(
                [search.goal for search in searches], searches[0].earlier_solution()
            )
            self.process.v = self.rows.compress(kept)
        except Exception as error:
            if not isinstance(error, np.linalg.LinAlgError):
                self.vectors.raise_unless_out_of_memory(error)
            self._drop()
        return self.holding

    def _let_go(self, matrix: Bidiagonal, search: Search) -> None:
        """Stop holding vectors: the process goes on in a vector of its own."""
        process = self.process
        self._checkpoint = copy(process)
        vars(process).update(vars(process.fork()))
        self.holding = False
        self._start_recurrence(matrix, search)

    def _start_recurrence(self, matrix: Bidiagonal, search: Search) -> None:
        if not search.tracker.crossing:
            v = self.vectors.scaled(self.process.v, self.process.sign / self.process.nu)
            self._recurrence = Recurrence(
                self.vectors, matrix, search.goal.min_multiplier, self.rows, v
            )

    def _drop(self) -> None:
        """Free the window. From now on every x needs a whole second pass."""
        if self.holding:
            self.process.v = self.vectors.copy(self.process.v)
        self.rows = make_storage(self.vectors, self.n, 0)
        self.compression, self.holding, self.scouted = None, False, self.scouting


def unit_rows(point: Coefficients) -> HostArray:
    """y and its direction, each of norm 1, so that their vectors are in range in any dtype."""
    rows = [point.y] if point.direction is None else [point.y, point.direction]
    return np.array([row / hypot(*row.tolist()) for row in rows])
