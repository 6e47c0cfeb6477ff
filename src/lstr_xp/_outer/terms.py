"""A and L in units that make their norms about 1, and [A; √λ L] as one map."""

from math import inf
from typing import NamedTuple

from .._backends.vectors import LinearMap, SweepReply, Vectors
from .._basis.storage import BasisPlan
from .._iteration.diagnostics import OperatorDiagnostics
from .._iteration.lstr import LstrRunner
from .._operators.requests import Driver
from .._settings import Limits, Settings, Tolerances
from .._subproblem.goal import Multiplier
from .._typing import Array


class Term:
    """unit · A. One step of the iteration finds the unit, and tests a caller's adjoint."""

    def __init__(
        self, A: LinearMap, vectors: Vectors, u: Array, n: int, given: Settings, written: bool
    ) -> None:
        """The step starts from u. A is `written` if the caller wrote its products."""
        self.map, self.rows, self.inspection = A, u.shape[0], OperatorDiagnostics(vectors.eps)
        tolerances = Tolerances(given.tolerances.rtol, is_default=given.tolerances.is_default)
        checks = given.checks._replace(test_adjoint=written, measure_x=False)
        settings = Settings(tolerances, Limits(1, min_iter=1), checks=checks, m=self.rows)
        (peak,) = vectors.read([vectors.peak(u)])
        unit = vectors.unit_for(peak)
        lstr = LstrRunner(Driver(A, u, unit), vectors, n, BasisPlan(2, 0, False), self.inspection)
        (outcome,) = lstr.solve([Multiplier(0.0)], settings)
        self.fault, self.note, self.products = (
            lstr.krylov.fault,
            outcome.remarks.note,
            outcome.cost.products,
        )
        size = lstr.krylov.a_norm
        self.unit = vectors.unit_for(size) if 0 < size < inf else 1.0
        self.size: float = size * self.unit  # a lower bound on the norm; 0 if Aᴴu = 0
        self.columns: Array | None = None  # about their norms, once they are needed
        first = lstr.krylov.first_image()  # and here (factor · unit · Aᴴu, factor)
        self.first = first and (first[0] * self.unit, unit)

    def forward(self, v: Array) -> Array:
        """A new vector."""
        self.products += 1
        return self.map.forward(v) * self.unit

    def adjoint(self, u: Array) -> Array:
        """A new vector."""
        self.products += 1
        return self.map.adjoint(u) * self.unit

    def normal(self, v: Array) -> tuple[Array, Array]:
        """Av and AᵀAv, as new vectors. A matrix may be read only once for both."""
        self.products += 2
        image, w, _ = self.map.sweep(v * self.unit, self.map.vectors.zeros(self.rows), 0.0, 1.0)
        return image, w * self.unit


class Block(NamedTuple):
    """Some rows of a `Stack`: factor · term.map."""

    term: Term
    factor: float
    rows: slice


class Stack(LinearMap):
    """K = [A; √λ L]. Each block makes its own sweep, which may read its matrix only once."""

    def __init__(self, A: Term, L: Term, root: float, vectors: Vectors) -> None:
        """`root` is √λ. If it is zero, K is A."""
        self.vectors, self.cost = vectors, A.map.cost + L.map.cost
        self.rows = A.rows + (L.rows if root else 0)
        self._blocks = [Block(A, A.unit, slice(0, A.rows))]
        if root:
            self._blocks.append(Block(L, root * L.unit, slice(A.rows, self.rows)))
        self.forward, self.adjoint = self._forward, self._adjoint

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        parts, w, square = [], None, 0.0
        for term, factor, rows in self._blocks:
            term.products += 2
            part, share, part_square = term.map.sweep(v * factor, u[rows], c, gain)
            w = share * factor if w is None else self.vectors.add(w, factor, share)
            parts.append(part)
            square = square + part_square
        return self._joined(parts), w, square

    def _forward(self, v: Array) -> Array:
        return self._joined([t.forward(v * (factor / t.unit)) for t, factor, _ in self._blocks])

    def _adjoint(self, u: Array) -> Array:
        first, *rest = (t.adjoint(u[rows]) * (factor / t.unit) for t, factor, rows in self._blocks)
        return sum(rest, first)

    def _joined(self, parts: list[Array]) -> Array:
        return self.vectors.xp.concat(parts) if len(parts) > 1 else parts[0]
