"""The Krylov basis: what is kept of each vector, and how x = Vy is formed from that."""

from collections.abc import Sequence
from copy import copy
from math import hypot, inf, isfinite
from typing import NamedTuple

import numpy as np

from .._backends.vectors import Vectors
from .._operators.bursts import Bursts
from .._operators.requests import Steps, read
from .._subproblem.bidiagonal import Bidiagonal
from .._subproblem.compression import Compression, Loss
from .._subproblem.search import Search
from .._subproblem.tracker import Point
from .._typing import Array, HostArray
from .plan import LEAST_COMPRESSED, Plan
from .recurrence import Recurrence
from .rows import WINDOW, make_rows


class SecondPass(NamedTuple):
    lines: list[list[Array]]  # the unit vectors of each point
    length: int
    products: int
    finite: bool


class Basis:
    """Holds the vectors of a Golub-Kahan process while they fit.

    After that it compresses them. Where it cannot, it keeps the first vectors and a checkpoint
    of the process, and a second pass forms the rest again.
    """

    def __init__(self, vectors: Vectors, n: int, plan: Plan, process: Bursts) -> None:
        self.vectors, self.n, self.plan, self.process = vectors, n, plan, process
        self.rows = make_rows(vectors, n, plan.capacity, plan.real)
        self.compression: Compression | None = None
        self.orthogonal = plan.orthogonal  # vectors after this many are not reorthogonalised
        self.holding = True  # the latest vector is among the rows
        self.scouting = False  # λ is not known yet, so there is nothing to compress for
        self.scouted = False  # vectors were lost for that reason
        self._checkpoint: Bursts | None = None  # the process at the last held vector
        self._recurrence: Recurrence | None = None

    def start(self, screen: bool) -> Steps[None]:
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

    def express(self, point: Point, allowed: Loss) -> list[Array] | None:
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

    def coordinates(self, g: Array) -> Steps[HostArray]:
        """Vᴴg in a whole basis, with a row for its real part and one for any other."""
        vectors, rank = self.vectors, self.plan.rank
        parts = [g, g * 1j] if vectors.is_complex and not self.plan.real else [g]
        dots = (vectors.dot(row, part) for part in parts for row in self.rows.first(rank))
        found = np.reshape((yield from read(vectors, *dots)), (-1, rank))
        return np.asarray(found / self.rows.norms[:rank])

    def regenerate(self, points: Sequence[Point]) -> Steps[SecondPass]:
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
            replay = make_rows(vectors, self.n, count, self.plan.real) if count > 1 else None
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
            width, rules = min(self.rows.capacity, WINDOW) - 1, searches[0].rules
            tolerance = min(rules.tolerance, 1e-2 * searches[0].noise)
            self.compression = Compression(matrix, width, rules.eps, tolerance)
        try:
            kept = self.compression.compress(
                [search.goal for search in searches], searches[0].fallback()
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
            self._recurrence = Recurrence(self.vectors, matrix, search.goal.least, self.rows, v)

    def _drop(self) -> None:
        """Free the window. From now on every x needs a whole second pass."""
        if self.holding:
            self.process.v = self.vectors.copy(self.process.v)
        self.rows = make_rows(self.vectors, self.n, 0)
        self.compression, self.holding, self.scouted = None, False, self.scouting


def unit_rows(point: Point) -> HostArray:
    """y and its direction, each of norm 1, so that their vectors are in range in any dtype."""
    rows = [point.y] if point.direction is None else [point.y, point.direction]
    return np.array([row / hypot(*row.tolist()) for row in rows])
