"""The Krylov space of one (A, b): its process, its basis and B, which grow in bursts."""

from collections.abc import Sequence
from math import inf, isclose, isfinite
from typing import TypeAlias

import numpy as np

from .._backends.vectors import Vectors, at_risk
from .._basis.basis import KrylovBasis, SecondPass
from .._basis.storage import BasisPlan, alike
from .._operators.golub_kahan import Bursts, Clock, Column, Sink
from .._operators.requests import Routine
from .._settings import StoppingMode
from .._status import Status
from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from .._subproblem.goal import Units
from .._subproblem.search import Search
from .._subproblem.secular import Coefficients
from .._subproblem.space import NULL, MatrixInfo, growth, lstsq_cutoff
from .._typing import Array, PerItem
from .diagnostics import OperatorDiagnostics
from .outcome import Outcome, Settings

Searches: TypeAlias = Sequence[Search]  # the first advances, and the others wait their turn


def known_space(
    settings: Settings, n: int, orthogonal: int, a: PerItem, spread: PerItem
) -> MatrixInfo:
    m = settings.rows
    return MatrixInfo(
        settings.least / a, orthogonal, spread, m >= n, growth(m), cutoff=lstsq_cutoff(m, n)
    )


class KrylovSpace:
    """All the goals of a problem search the same one."""

    matrix: Bidiagonal
    units: Units
    space: MatrixInfo
    b_norm: float  # in the driver's unit

    def __init__(self, vectors: Vectors, n: int, unit: float, plan: BasisPlan) -> None:
        """`unit` is the power of two by which the driver multiplies b."""
        self.vectors, self.n, self.unit, self.plan = vectors, n, unit, plan
        self.process = Bursts(vectors)
        self.basis = KrylovBasis(vectors, n, plan, self.process)
        self.fault: Status | None = None  # why the space cannot grow

    def start(self, inspection: OperatorDiagnostics, outcome: Outcome) -> Routine[None]:
        process, settings = self.process, inspection.settings
        yield from self.basis.start(screen=settings.care is StoppingMode.FORWARD_ERROR)
        self._begin(settings, outcome)
        if settings.adapt and inspection.precision:
            # eps then stands for the error of the products, to which `lstsq`'s cutoff is unrelated.
            self.space.cutoff = NULL
        if settings.test_adjoint and process.mu and not process.alpha:
            yield from inspection.no_step(process, outcome)
            self.fault = Status.BAD_ADJOINT if inspection.refused else self.fault

    def grow(
        self,
        searches: Searches,
        inspection: OperatorDiagnostics,
        outcome: Outcome,
        in_time: Clock | None,
    ) -> Routine[bool]:
        """Add a burst of columns, or set `fault`. True means that the first search has seen all.

        Where the host sees each column as it comes, so does that search, and the burst ends with
        the first that needs a verdict. A device runs ahead by as much as the search expects to use.
        """
        process, basis, search, k = self.process, self.basis, searches[0], self.matrix.k
        if (settings := inspection.settings).review and k:
            settings.review(self._forecast(search))
        count, made = basis.make_room(self.matrix, searches), process.made
        rows, orthogonal = basis.rows if basis.holding else None, k + 1 < basis.orthogonal
        count, blind = alike(k, basis.orthogonal, count), self.plan.ahead
        try:
            if not k and settings.test_adjoint:
                column = yield from inspection.first_step(process, rows, orthogonal, outcome)
                self.fault = Status.BAD_ADJOINT if inspection.refused else None
                self._append([column])
            elif count > 1 and not (blind or in_time or settings.callback or settings.review):
                yield from process.step(rows, orthogonal, count, self._shown_to(search))
                return True
            elif blind and process.is_steady() and (count := min(count, search.stride())) > 1:
                self._append((yield from process.burst(count, rows, orthogonal, in_time)))
            else:
                self._append([(yield from process.step(rows, orthogonal))])
        finally:
            outcome.products += 2 * (process.made - made)
            outcome.steps += process.made - made
        return self.matrix.k == k

    def first_image(self) -> tuple[Array, float] | None:
        """Aᴴb and ‖b‖² in the driver's unit, if the first vector is still held as it came."""
        norms, image = self.basis.rows.norms, self.units.a * self.b_norm
        if self.basis.compression or not (norms and isclose(norms[0], image)):
            return None
        return self.basis.rows.first(1)[0], self.b_norm**2

    def inverse(self, g: Array, multiplier: float) -> Array:
        """(AᵀA + λI)⁻¹g within the space, for real vectors; zero unless all of them are held."""
        vectors, rows, k, a = self.vectors, self.basis.rows, self.matrix.k, self.units.a
        if self.basis.compression or not 0 < k <= len(rows.norms):
            return vectors.zeros(self.n)
        parts = np.array(vectors.read([vectors.dot(v, g) for v in rows.first(k)])) / rows.norms[:k]
        y = DampedLsqr(self.matrix, multiplier / a / a, k).derivative(parts.tolist())
        return rows.combine(np.array([y]) / -a / a)[0]

    def settle(self) -> Routine[None]:
        """Called before the vectors are used. One that shares them with a batch waits here."""
        yield from ()

    def regenerate(self, points: Sequence[Coefficients]) -> Routine[SecondPass]:
        return self.basis.regenerate(points)

    def _forecast(self, search: Search) -> float:
        """The steps that are likely to be left. The first few tend to suggest far too many."""
        k, plan = self.matrix.k, self.plan
        most = k if search.is_sudden else plan.rank - k if plan.orthogonal == plan.rank else inf
        return min(search.left() * k / (k + 2), most)

    def _begin(self, settings: Settings, outcome: Outcome) -> None:
        process = self.process
        finite = isfinite(process.nu) and isfinite(process.alpha)
        faint = process.alpha and at_risk(self.vectors, process.alpha, self.n)
        self.fault = None if finite and not faint else Status.NOT_FINITE
        self.matrix, self.b_norm = Bidiagonal(process.alpha), process.mu
        self.units = Units(process.mu / self.unit, (process.alpha or 1.0) if finite else 1.0)
        self.space = known_space(
            settings, self.n, self.basis.orthogonal, self.units.a, process.spread
        )
        outcome.products += 1

    def _shown_to(self, search: Search) -> Sink:
        append, advance, a = self.matrix.append, search.advance, self.units.a

        def show(beta: float, alpha: float) -> bool:
            if append(beta / a, alpha / a):
                return advance()
            self.fault = Status.NOT_FINITE
            return False

        return show

    def _append(self, columns: Sequence[Column]) -> None:
        a = self.units.a
        if not all(self.matrix.append(beta / a, alpha / a) for beta, alpha in columns):
            self.fault = Status.NOT_FINITE
        if 0 < self.plan.rank <= min(self.matrix.k, self.basis.orthogonal):
            self.space.rank = self.plan.rank
