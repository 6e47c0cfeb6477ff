"""The Krylov basis V: what is kept of its vectors, and how x = Vy is formed from that.

x needs every basis vector, yet y is known only at the end. `KrylovBasis.make_room` decides what to
keep when the storage is full, and `KrylovBasis.express` chooses among four ways to form x:

=================  ==========================================  ==============================
`Route`            It applies when                             x is formed by
=================  ==========================================  ==============================
HELD_VECTORS       every vector that y needs is stored         `BasisStorage.combine`, as Vy
COMPRESSED_WINDOW  V has been compressed to W = VC, and that   `BasisStorage.combine`, as
                   has lost next to nothing of y               W Cᵀy; see `compression.py`
LSQR_RECURRENCE    there was too little room to compress,      `LsqrRecurrence.express`
                   λ has never moved, and the answer is the
                   latest iterate
SECOND_PASS        none of these does                          `KrylovBasis.second_pass`
=================  ==========================================  ==============================

Each gives the *images* of a point: Vy/‖y‖ and, if the point has a direction z along which ‖x‖ may
be corrected, also Vz/‖z‖.
"""

from collections.abc import Sequence
from enum import Enum, auto
from math import hypot, inf, isfinite
from typing import NamedTuple

import numpy as np

from .._backends.vectors import Vectors
from .._operators.golub_kahan import GolubKahanProcess
from .._operators.requests import Routine, read
from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from .._subproblem.search import Search
from .._subproblem.secular import Coefficients
from .._typing import Array, HostArray
from .compression import Compression, CompressionLoss
from .storage import LEAST_COMPRESSED, MOST_COMPRESSED, BasisPlan, BasisStorage, make_storage

# For a noise norm, the compression's tolerance is at most this share of it, since ‖r‖ must meet the
# noise norm however small that is. The margin is heuristic: a smaller one keeps more vectors.
COMPRESSION_NOISE_SHARE = 1e-2


class BasisState(Enum):
    """What is kept of the basis. A basis only ever moves down this list."""

    # Every vector is stored as it came.
    HOLDING = auto()
    # The storage holds the window W = VC, and then the vectors since the last compression.
    COMPRESSED = auto()
    # The storage is full, and too small to compress. It keeps the first vectors, and a second pass
    # can start from the process's checkpoint at the last of them.
    CHECKPOINTED = auto()
    # Nothing is stored, so a second pass starts from b.
    DISCARDED = auto()
    # Nothing is stored, because the storage filled up while only B was wanted.
    EXPLORED = auto()


# In these states, each new vector goes into the storage.
STORING_STATES = (BasisState.HOLDING, BasisState.COMPRESSED)


class Route(Enum):
    """The ways to form x, as in the table at the top of this module."""

    HELD_VECTORS = auto()
    COMPRESSED_WINDOW = auto()
    LSQR_RECURRENCE = auto()
    SECOND_PASS = auto()


class Expressed(NamedTuple):
    """The result of `KrylovBasis.express`. There are no images yet if the route is SECOND_PASS."""

    route: Route
    images: list[Array]


class SecondPass(NamedTuple):
    """The result of `KrylovBasis.second_pass`."""

    # The images of each point.
    images: list[list[Array]]
    # The number of basis vectors that the pass went through.
    length: int
    products: int
    is_finite: bool


class KrylovBasis:
    """Stores the vectors of a Golub-Kahan process within a plan's memory, and forms x from them."""

    def __init__(
        self, vectors: Vectors, n: int, plan: BasisPlan, process: GolubKahanProcess
    ) -> None:
        self.vectors = vectors
        self.n = n
        self.plan = plan
        self.process = process
        self.state = BasisState.HOLDING
        self.rows = make_storage(vectors, n, plan.capacity, plan.real_inner_product)
        # The vectors after this many are not reorthogonalised.
        self.orthogonal = plan.orthogonal
        # The caller sets this while it grows B with no λ in view, for which to compress.
        self.is_exploring = False
        # These exist in the states COMPRESSED and CHECKPOINTED respectively.
        self.compression: Compression | None = None
        self._checkpoint: GolubKahanProcess | None = None
        # This exists from when the storage proves too small to compress, until λ moves.
        self._recurrence: LsqrRecurrence | None = None

    @property
    def stores_new_vectors(self) -> bool:
        """Whether each new vector goes into the storage."""
        return self.state in STORING_STATES

    def start(self, find_spread: bool) -> Routine[None]:
        """Start the process, with v₁ in the first row. The storage is halved until it fits."""
        rows = self.rows
        while rows.capacity:
            try:
                rows.room()
                return self.process.start(rows, find_spread)
            except Exception as error:
                self.vectors.raise_unless_out_of_memory(error)
                rows.capacity = min(rows.capacity, MOST_COMPRESSED) // 2
        self.state = BasisState.DISCARDED
        self.orthogonal = 0
        return self.process.start(None, find_spread)

    def make_room(self, matrix: Bidiagonal, searches: Sequence[Search]) -> int:
        """Prepare for more steps, and return how many may follow before the next call.

        The first search is the one that grows B. A compression provides for all of them.
        """
        if self.state in STORING_STATES:
            try:
                room = self.rows.room()
            except Exception as error:
                self.vectors.raise_unless_out_of_memory(error)
                self.rows.capacity = len(self.rows.norms)
                room = 0
            return room if room else self._relieve_full_storage(matrix, searches)
        if not matrix.k:
            # There was no room even for v₁.
            if self.is_exploring:
                self._discard()
            else:
                self._start_recurrence(matrix, searches[0])
        elif searches[0].tracker.crossing:
            # The iterates have crossed the boundary, so λ moves from here on.
            self._recurrence = None
        elif self._recurrence:
            self._recurrence.advance(self.process.v, self.process.sign * self.process.nu)
        return 1

    def express(self, point: Coefficients, allowed: CompressionLoss) -> Expressed:
        """Form the images of a point with no product, or say that they need a second pass."""
        coefficients = unit_rows(point)
        route = Route.HELD_VECTORS
        if self.compression:
            # x = W Cᵀy, so Cᵀy takes the place of y.
            route = Route.COMPRESSED_WINDOW
            coefficients = np.array([self.compression.coordinates(row) for row in coefficients])
            y_coordinates = coefficients[0] * np.linalg.norm(point.y)
            lost = self.compression.loss(point.y, y_coordinates, point.multiplier)
            if not (lost.gradient <= allowed.gradient and lost.residual <= allowed.residual):
                return Expressed(Route.SECOND_PASS, [])
        if coefficients.shape[1] <= len(self.rows.norms):
            return Expressed(route, self.rows.combine(coefficients))
        if self._recurrence and self._recurrence.reaches(point):
            return Expressed(Route.LSQR_RECURRENCE, self._recurrence.express(point, coefficients))
        return Expressed(Route.SECOND_PASS, [])

    def second_pass(self, points: Sequence[Coefficients]) -> Routine[SecondPass]:
        """Form the images of all these points, by making the missing basis vectors again."""
        vectors = self.vectors
        self._recurrence = None
        tables = [unit_rows(point) for point in points]
        if self._checkpoint:
            process = self._checkpoint.fork()
            first = len(self.rows.norms) - 1
            images = [self._stored_part(table[:, :first]) for table in tables]
            orthogonal_rows = None
            start_products = 0
        else:
            self._discard()
            process = GolubKahanProcess(vectors)
            first = 0
            orthogonal_rows = self._rows_for_reorthogonalization()
            yield from process.start(orthogonal_rows)
            images = [[vectors.zeros(self.n) for _ in table] for table in tables]
            start_products = 1

        last = max(table.shape[1] for table in tables)
        for j in range(first, last):
            if j > first:
                is_orthogonal = orthogonal_rows and j < self.orthogonal and orthogonal_rows.room()
                rows = orthogonal_rows if is_orthogonal else None
                yield from process.repeat_step(self.process, rows)
            if not (0 < process.nu < inf and 0 < process.mu < inf):
                # The products have not repeated those of the first pass.
                last = j + 1
                break
            # x ← x + yⱼvⱼ, for each image of each point.
            norm = process.sign * process.nu
            for sums, table in zip(images, tables, strict=True):
                if j < table.shape[1]:
                    for i, coefficient in enumerate(table[:, j].tolist()):
                        sums[i] = vectors.add(sums[i], coefficient / norm, process.v)
        length = last - first
        products = start_products + 2 * (length - 1)
        return SecondPass(images, length, products, isfinite(process.nu + process.mu))

    def spans_whole_space(self, count: int) -> bool:
        """Whether the first `count` vectors, which are orthogonal, are stored and span every x."""
        are_stored = not self.compression and count <= len(self.rows.norms)
        dimension = 2 * self.n if self.plan.real_inner_product else self.n
        return are_stored and count == dimension

    def coordinates(self, g: Array) -> Routine[HostArray]:
        """Vᴴg for a V that spans the whole space. A complex Vᴴg takes two rows of real numbers."""
        vectors, count = self.vectors, self.plan.max_dimension
        parts = [g, g * 1j] if vectors.is_complex and not self.plan.real_inner_product else [g]
        dots = (vectors.dot(row, part) for part in parts for row in self.rows.first(count))
        overlaps = yield from read(vectors, *dots)
        return np.asarray(np.reshape(overlaps, (-1, count)) / self.rows.norms[:count])

    def _relieve_full_storage(self, matrix: Bidiagonal, searches: Sequence[Search]) -> int:
        """Compress, or else stop storing vectors. Returns how many steps may follow."""
        self.orthogonal = min(self.orthogonal, matrix.k + 1)
        if self.is_exploring:
            self._discard()
        elif self.plan.compress and self.rows.capacity >= LEAST_COMPRESSED:
            self._compress(matrix, searches)
        else:
            self._checkpoint = self.process.leave_checkpoint()
            self.state = BasisState.CHECKPOINTED
            self._start_recurrence(matrix, searches[0])
        return self.rows.room() if self.state is BasisState.COMPRESSED else 1

    def _compress(self, matrix: Bidiagonal, searches: Sequence[Search]) -> None:
        """Replace the stored vectors by the window W = VC, or discard them if that fails."""
        search = searches[0]
        if not self.compression:
            # One row is for the latest vector, from which the process goes on.
            width = min(self.rows.capacity, MOST_COMPRESSED) - 1
            tolerance = min(search.accuracy.tolerance, COMPRESSION_NOISE_SHARE * search.noise)
            self.compression = Compression(matrix, width, search.accuracy.eps, tolerance)
            self.state = BasisState.COMPRESSED
        goals = [waiting.goal for waiting in searches]
        try:
            combinations = self.compression.compress(goals, search.earlier_solution())
            self.process.v = self.rows.compress(combinations)
        except np.linalg.LinAlgError:
            self._discard()
        except Exception as error:
            self.vectors.raise_unless_out_of_memory(error)
            self._discard()

    def _start_recurrence(self, matrix: Bidiagonal, search: Search) -> None:
        """Follow LSQR's iterate at the goal's least λ, unless λ has already moved."""
        if search.tracker.crossing:
            return
        v = self.vectors.scaled(self.process.v, self.process.sign / self.process.nu)
        multiplier = search.goal.min_multiplier
        self._recurrence = LsqrRecurrence(self.vectors, matrix, multiplier, self.rows, v)

    def _discard(self) -> None:
        """Free the storage."""
        if self.state in STORING_STATES:
            # The process's v is a view of a row, and would keep the whole block alive.
            self.process.v = self.vectors.copy(self.process.v)
        self.rows = make_storage(self.vectors, self.n, 0)
        self.compression = None
        self.state = BasisState.EXPLORED if self.is_exploring else BasisState.DISCARDED

    def _stored_part(self, table: HostArray) -> list[Array]:
        if table.shape[1]:
            return self.rows.combine(table)
        return [self.vectors.zeros(self.n) for _ in table]

    def _rows_for_reorthogonalization(self) -> BasisStorage | None:
        """Storage for a second pass, which must reorthogonalise the vectors that the first did."""
        if self.orthogonal <= 1:
            return None
        rows = make_storage(self.vectors, self.n, self.orthogonal, self.plan.real_inner_product)
        rows.room()
        return rows


class LsqrRecurrence:
    """LSQR's two vectors, which give x at one fixed λ with no stored basis.

    In the symbols of `DampedLsqr`, they are x = Vyₖ and d = Vdₖ₊₁. The next iterate is x + qₖ₊₁d.
    """

    def __init__(
        self, vectors: Vectors, matrix: Bidiagonal, multiplier: float, rows: BasisStorage, v: Array
    ) -> None:
        """Start at the matrix's k from the stored rows. The unit vector v = vₖ₊₁ is taken over."""
        self._vectors = vectors
        lsqr = self._lsqr = DampedLsqr(matrix, multiplier, matrix.k)
        if lsqr.k:
            self._x, d = rows.combine(np.array([lsqr.solution(), lsqr.last_direction()]))
            self._d = vectors.add(vectors.scale(d, -lsqr.ell[-1]), 1.0, v)
        else:
            self._x = vectors.zeros(rows.n)
            self._d = v

    def advance(self, v: Array, norm: float) -> None:
        """Take in the next column of B and the next basis vector, v / norm."""
        vectors, lsqr = self._vectors, self._lsqr
        lsqr.advance(lsqr.k + 1)
        # x ← x + qₖd, and d ← vₖ₊₁ − ℓₖd.
        self._x = vectors.add(self._x, lsqr.q[-1], self._d)
        self._d = vectors.add(vectors.scale(self._d, -lsqr.ell[-1]), 1 / norm, v)

    def reaches(self, point: Coefficients) -> bool:
        """Whether the point and its direction lie on the line x + td."""
        needs_derivative = point.direction is not None and point.is_derivative
        if needs_derivative or point.multiplier != self._lsqr.multiplier:
            return False
        steps_beyond = len(point.y) - self._lsqr.k
        return steps_beyond == 1 or (steps_beyond == 0 and not point.on_boundary)

    def express(self, point: Coefficients, coefficients: HostArray) -> list[Array]:
        """The images of a point that the recurrence `reaches`, given its `unit_rows`."""
        vectors = self._vectors
        x = vectors.scaled(self._x, 1 / float(np.linalg.norm(point.y)))
        if len(point.y) == self._lsqr.k:
            return [x]
        # Entry k + 1 is 1 in dₖ₊₁ and 0 in yₖ, so a row's last entry is its multiple of d.
        t, *direction_multiples = coefficients[:, -1].tolist()
        x = vectors.add(x, t, self._d)
        return [x, *(vectors.scaled(self._d, multiple) for multiple in direction_multiples)]


def unit_rows(point: Coefficients) -> HostArray:
    """y and its direction, each of norm 1, so that their images are in range in any dtype."""
    rows = [point.y] if point.direction is None else [point.y, point.direction]
    return np.array([row / hypot(*row.tolist()) for row in rows])
