"""The Krylov space of one (A, b): the Golub-Kahan process, its basis V, and the matrix B.

All the goals of a problem search the same space, which grows as far as the hardest one requires.
"""

from collections.abc import Sequence
from enum import Enum, auto
from math import inf, isclose, isfinite
from typing import NamedTuple

import numpy as np

from .._backends.vectors import Vectors, flushing_may_spoil
from .._basis.basis import STORING_STATES, KrylovBasis
from .._basis.storage import BasisPlan, steps_of_one_kind
from .._operators.golub_kahan import Column, ColumnCallback, GolubKahanProcess
from .._operators.requests import Routine
from .._settings import Deadline, Settings, StoppingMode
from .._status import Status
from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from .._subproblem.goal import Units
from .._subproblem.rounding_floor import NULL_LEVEL, MatrixInfo, sum_growth
from .._subproblem.search import Search
from .._typing import Array, PerItem
from .diagnostics import OperatorDiagnostics
from .outcome import Action, Cost

# The first steps tend to predict far too many more, so a forecast is damped by k/(k + 2).
FORECAST_DAMPING = 2


class SolveContext(NamedTuple):
    """What stays the same throughout one call of the iteration."""

    settings: Settings
    diagnostics: OperatorDiagnostics
    deadline: Deadline
    # The call is abandoned once more steps than this seem to be left.
    max_forecast: float = inf


class Growth(Enum):
    """The result of `KrylovSpace.grow`."""

    # B has new columns, which the search has yet to take in.
    NEW_COLUMNS = auto()
    # The search has seen all of B: either it was shown each new column, or there is none.
    NOTHING_UNSEEN = auto()
    # The first step has shown that the products need a new space, with other settings.
    RESTART = auto()


def initial_matrix_info(
    settings: Settings, n: int, orthogonal_vectors: int, a_unit: PerItem, spread: PerItem
) -> MatrixInfo:
    """What is known of A after the first product, for one problem or for a batch."""
    m = settings.m
    return MatrixInfo(
        is_tall=m >= n,
        growth=sum_growth(m),
        orthogonal_vectors=orthogonal_vectors,
        sigma_min=settings.sigma_min / a_unit,
        spread=spread,
        lstsq_level=min(NULL_LEVEL, max(m, n)),
    )


class KrylovSpace:
    """Grows B and V, a step or a burst of steps at a time."""

    # A second pass would repeat this space's steps to the last bit.
    allows_second_pass = True

    # `start` sets these.
    matrix: Bidiagonal
    units: Units
    info: MatrixInfo
    # ‖b‖ in the driver's unit.
    b_norm: float

    def __init__(self, vectors: Vectors, n: int, unit: float, plan: BasisPlan) -> None:
        """`unit` is the power of two by which the driver multiplies b."""
        self.vectors = vectors
        self.n = n
        self.unit = unit
        self.plan = plan
        self.process = GolubKahanProcess(vectors)
        self.basis = KrylovBasis(vectors, n, plan, self.process)
        # The status that says why the space cannot grow, if it cannot.
        self.fault: Status | None = None

    @property
    def a_norm(self) -> float:
        """A lower bound on ‖A‖, in the caller's units."""
        norm: float = self.matrix.norm * self.units.a
        return norm

    def start(self, context: SolveContext, cost: Cost) -> Routine[None]:
        """Form u₁ and v₁, which takes one product."""
        settings, diagnostics = context.settings, context.diagnostics
        needs_spread = settings.tolerances.mode is StoppingMode.FORWARD_ERROR
        yield from self.basis.start(needs_spread)
        self._begin(settings, cost)
        if settings.tolerances.is_default and diagnostics.product_error:
            # eps then stands for the error of the products, to which `lstsq`'s level is unrelated.
            self.info.lstsq_level = NULL_LEVEL
        if settings.checks.test_adjoint and self.process.mu and not self.process.alpha:
            yield from diagnostics.check_zero_gradient(self.process, cost)
            if diagnostics.is_refused:
                self.fault = Status.BAD_ADJOINT

    def grow(
        self, searches: Sequence[Search], context: SolveContext, cost: Cost
    ) -> Routine[Growth]:
        """Add columns to B for the first search, or set `fault`. The others wait their turn."""
        room = self.basis.make_room(self.matrix, searches)
        steps_before = self.process.steps_made
        try:
            return (yield from self._take_steps(searches[0], room, context, cost))
        finally:
            # The steps count even if memory has run out, and the solve starts again.
            steps = self.process.steps_made - steps_before
            cost.products += 2 * steps
            cost.steps += steps

    def _take_steps(
        self, search: Search, room: int, context: SolveContext, cost: Cost
    ) -> Routine[Growth]:
        process, basis, k = self.process, self.basis, self.matrix.k
        rows = basis.rows if basis.state in STORING_STATES else None
        orthogonal = k + 1 < basis.orthogonal
        count = steps_of_one_kind(k, basis.orthogonal, room)

        if not k and context.settings.checks.test_adjoint:
            diagnostics = context.diagnostics
            column, action = yield from diagnostics.checked_first_step(
                process, rows, orthogonal, cost
            )
            if action is Action.RESTART:
                return Growth.RESTART
            self.fault = Status.BAD_ADJOINT if diagnostics.is_refused else None
            self._append([column])
        elif count > 1 and not self.plan.uses_bursts and not _is_watched(context):
            # The host sees each column as it comes, and shows it to the search. The steps end with
            # the first column that needs a verdict.
            yield from process.scaled_steps(rows, orthogonal, count, self._callback_for(search))
            return Growth.NOTHING_UNSEEN
        else:
            # A device runs ahead by as many steps as the search expects to use.
            may_run_ahead = self.plan.uses_bursts and process.has_range_for_burst()
            count = min(count, search.next_burst_length()) if may_run_ahead else 1
            if count > 1:
                columns = yield from process.burst(count, rows, orthogonal, context.deadline)
            else:
                columns = [(yield from process.scaled_steps(rows, orthogonal))]
            self._append(columns)
        return Growth.NOTHING_UNSEEN if self.matrix.k == k else Growth.NEW_COLUMNS

    def acquire_vectors(self) -> Routine[None]:
        """Called before the basis vectors are used. An item of a batch may have to wait."""
        yield from ()

    def forecast(self, search: Search) -> float:
        """The number of steps that the search is likely to need still."""
        k, plan = self.matrix.k, self.plan
        most = inf
        if search.rule.has_early_stop:
            most = k
        elif plan.orthogonal == plan.max_dimension:
            most = plan.max_dimension - k
        return min(search.steps_left() * k / (k + FORECAST_DAMPING), most)

    def first_image(self) -> tuple[Array, float] | None:
        """Aᴴb and ‖b‖² in the driver's unit, if the first vector is still held as it came."""
        norms = self.basis.rows.norms
        if self.basis.compression or not norms:
            return None
        if not isclose(norms[0], self.units.a * self.b_norm):
            return None
        return self.basis.rows.first(1)[0], self.b_norm**2

    def apply_inverse(self, g: Array, multiplier: float) -> Array:
        """V(BᵀB + λI)⁻¹Vᵀg for real vectors, in the caller's units. It is 0 unless V is held."""
        vectors, rows, k, a = self.vectors, self.basis.rows, self.matrix.k, self.units.a
        if self.basis.compression or not 0 < k <= len(rows.norms):
            return vectors.zeros(self.n)
        overlaps = vectors.read([vectors.dot(v, g) for v in rows.first(k)])
        projected = np.array(overlaps) / rows.norms[:k]
        negated = DampedLsqr(self.matrix, multiplier / a / a, k).derivative(projected.tolist())
        return rows.combine(np.array([negated]) / -a / a)[0]

    def _begin(self, settings: Settings, cost: Cost) -> None:
        """Set up B and the units, from the process's ‖b‖ and α₁."""
        process = self.process
        is_finite = isfinite(process.nu) and isfinite(process.alpha)
        may_be_flushed = process.alpha and flushing_may_spoil(self.vectors, process.alpha, self.n)
        self.fault = None if is_finite and not may_be_flushed else Status.NOT_FINITE
        self.matrix = Bidiagonal(process.alpha)
        self.b_norm = process.mu
        a_unit = process.alpha if is_finite and process.alpha else 1.0
        self.units = Units(process.mu / self.unit, a_unit)
        self.info = initial_matrix_info(
            settings, self.n, self.basis.orthogonal, a_unit, process.spread
        )
        cost.products += 1

    def _callback_for(self, search: Search) -> ColumnCallback:
        """A function that gives a column to B and to the search, and says whether to go on."""
        append, advance, a = self.matrix.append, search.advance, self.units.a

        def take(beta: float, alpha: float) -> bool:
            if append(beta / a, alpha / a):
                return advance()
            self.fault = Status.NOT_FINITE
            return False

        return take

    def _append(self, columns: Sequence[Column]) -> None:
        a = self.units.a
        if not all(self.matrix.append(beta / a, alpha / a) for beta, alpha in columns):
            self.fault = Status.NOT_FINITE
        if 0 < self.plan.max_dimension <= min(self.matrix.k, self.basis.orthogonal):
            self.info.whole_dimension = self.plan.max_dimension


def _is_watched(context: SolveContext) -> bool:
    """Whether the loop must look at the clock, the callback or the forecast after each step."""
    has_callback = context.settings.callback is not None
    return context.deadline.is_set or has_callback or context.max_forecast < inf
