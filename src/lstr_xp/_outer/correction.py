"""A correction d of x, from the one iteration: min ‖[A; √λ L] d − [r; −√λ Lx]‖ on a face."""

from collections.abc import Sequence
from dataclasses import replace
from math import hypot, inf, sqrt
from typing import Any, NamedTuple, cast

from .._basis.storage import BasisPlan, plan_basis
from .._iteration.lstr import LstrRunner
from .._iteration.outcome import Iteration, SearchHistory
from .._operators.requests import Driver
from .._settings import Deadline, Settings, StoppingMode, default_rtol, is_strict
from .._status import Status
from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from .._subproblem.goal import Multiplier
from .._subproblem.stopping import BUDGET_EXTRA
from .._typing import Array
from .dense import price
from .pencil import Pencil, Point
from .terms import Stack

CAREFUL = 0.0  # the tolerance that stands for: until d can be vouched for
ENDINGS = Status.TIME_LIMIT, Status.NOT_FINITE
INTERRUPTIONS = Status.MAX_ITER, Status.TIME_LIMIT, Status.CALLBACK


class Correction(NamedTuple):
    d: Array
    norm: float
    size: float  # of the stacked matrix, as far as the iteration has seen
    unseen: float  # the error that may be left in d; this and the next are 0 unless it is careful
    rounding: float
    steps: int
    cut_short: bool
    finished: bool  # more iterations would not reduce `unseen`
    condition: float  # The condition number of B, if the correction is careful; otherwise 1.


class Corrector:
    """Makes the corrections for one answer, within its limits, and keeps their history."""

    def __init__(
        self, pencil: Pencil, settings: Settings, memory: tuple[Any, Any], deadline: Deadline
    ) -> None:
        """`memory` is `max_vectors` and `reorthogonalize`."""
        self._pencil, self._settings, self._memory = pencil, settings, memory
        self._deadline, self._ending = deadline, cast(Status | None, None)
        self._exhaustive = False
        self.history: list[Iteration] = []
        self.tolerance: float = max(
            settings.tolerances.rtol * pencil.reference, settings.tolerances.atol * pencil.g_unit
        )
        # Unless the caller has loosened the tolerance, x itself must be vouched for.
        relative = (
            self.tolerance / pencil.reference if pencil.reference else settings.tolerances.rtol
        )
        self.strict = is_strict(relative, pencil.vectors.precision)
        if settings.tolerances.is_default:
            self.tolerance = max(self.tolerance, pencil.eps * pencil.reference)

    @property
    def ending(self) -> Status | None:
        """Why no further correction may start."""
        if self._ending or len(self.history) >= self._settings.limits.max_iter:
            return self._ending or Status.MAX_ITER
        return Status.TIME_LIMIT if self._deadline.has_passed() else None

    def insist(self) -> bool:
        """Have careful corrections search the whole space. False if they do, or it is too dear."""
        if self._exhaustive or price(self._pencil) == inf or self._memory != (None, None):
            return False
        self._exhaustive = self._pencil.stiff = True
        return True

    def aside(self) -> "Corrector":
        """A corrector for a check of x. Its steps are in no history, and no callback sees them."""
        settings = replace(self._settings, callback=None)
        other = Corrector(self._pencil, settings, self._memory, self._deadline)
        other._exhaustive = self._exhaustive
        return other

    def record(self, point: Point, lam: float, gradient: float) -> None:
        """Count a step that was made without the iteration."""
        self.history.append(self._describe(len(self.history) + 1, point, lam, gradient))
        self._tell(self.history[-1])

    def solve(
        self,
        point: Point,
        lam: float,
        free: Array | None,
        rtol: float,
        most: float = inf,
        shown: Point | None = None,
    ) -> Correction:
        """Reduce the gradient on the `free` entries by `rtol`, in so many iterations at `most`."""
        pencil, vectors, root = self._pencil, self._pencil.vectors, sqrt(lam)
        K, norm = (
            Stack(pencil.A, pencil.L, root, vectors),
            hypot(point.residual, root * point.penalty),
        )
        rhs = vectors.xp.concat([point.r, point.image * -root]) if lam else point.r
        unit, done = vectors.unit_for(norm), len(self.history)
        u, w = rhs * unit, point.descent(lam) * unit  # the first product is known
        mask = None if free is None else vectors.xp.astype(free, vectors.dtype)
        system = Driver(K, rhs, unit, mask, (u, w, vectors.square(u)), lambda u: w)

        def described(step: Iteration) -> Iteration:
            return self._describe(done + step.iteration, shown or point, lam, step.gradient_norm)

        settings = self._inner(rtol, int(min(most, self._settings.limits.max_iter - done)), K.rows)
        if settings.callback is not None:
            settings.callback = lambda step: self._tell(described(step))
        plan = self._plan(
            K, pencil.n if free is None else pencil.count(free), settings.limits.max_iter
        )
        if plan.orthogonal >= plan.max_dimension:
            # Far past the rank, it only chases rounding errors.
            patience = float(plan.max_dimension + 2 * BUDGET_EXTRA)
        else:  # a stiff L can then take a hundred times n iterations
            patience = inf if pencil.stiff else price(pencil)
        settings = settings.with_limits(max_iter=int(min(settings.limits.max_iter, patience)))
        if self._exhaustive and rtol == CAREFUL:
            settings = settings.with_limits(
                min_iter=min(plan.max_dimension, settings.limits.max_iter)
            )
        lstr = LstrRunner(system, vectors, pencil.n, plan, pencil.inspection)
        (outcome,) = lstr.solve([Multiplier(0.0)], settings)
        pencil.stiff |= len(outcome.history) >= patience
        self.history += (described(outcome.history[k]) for k in range(len(outcome.history)))
        self._ending = outcome.status if outcome.status in ENDINGS else self._ending
        size = lstr.krylov.a_norm
        # The iteration judges rounding beside the larger of ‖d‖ and ‖rhs‖/‖K‖.
        rounding = outcome.errors.rounding and outcome.errors.rounding * max(
            outcome.x_norm, norm / size
        )
        vouched = rtol != CAREFUL or outcome.status is Status.CONVERGED
        unseen = (
            outcome.errors.remaining and outcome.errors.remaining * outcome.x_norm
            if vouched
            else inf
        )
        return Correction(
            outcome.x,
            outcome.x_norm,
            size,
            unseen,
            rounding,
            len(outcome.history),
            outcome.status in INTERRUPTIONS,
            outcome.errors.is_final,
            _condition(lstr.krylov.matrix, outcome.history) if rtol == CAREFUL else 1.0,
        )

    def _tell(self, step: Iteration) -> bool:
        """Whether the callback asks to stop."""
        callback = self._settings.callback
        if callback is not None and callback(step):
            self._ending = Status.CALLBACK
        return self._ending is not None

    def _describe(self, k: int, point: Point, lam: float, gradient: float) -> Iteration:
        return Iteration(k, *self._pencil.figures(point, lam, gradient), lam > 0)

    def _inner(self, rtol: float, max_iter: int, rows: int) -> Settings:
        """The outer loop measures every x, and has tested the products."""
        careful = rtol == CAREFUL
        settings = self._settings.with_tolerances(
            rtol=default_rtol(self._pencil.vectors.precision) if careful else rtol,
            atol=0.0,
            mode=StoppingMode.FORWARD_ERROR if careful else StoppingMode.GRADIENT,
            magnification=1.0,
        )
        settings = settings.with_limits(max_iter=max_iter, time_limit=self._deadline.seconds_left())
        return replace(settings.with_checks(test_adjoint=False, measure_x=False), m=rows)

    def _plan(self, K: Stack, free: int, max_iter: int) -> BasisPlan:
        pencil, itemsize = self._pencil, self._pencil.vectors.precision.itemsize
        held, wish = self._memory
        wish = True if wish is None and held is None and pencil.stiff else wish
        plan = plan_basis((K.rows, pencil.n), K.cost, itemsize, max_iter, held, wish)
        rank = min(plan.max_dimension, free)
        orthogonal = 0 if pencil.inspection.mismatch else min(plan.orthogonal, rank)
        return plan._replace(max_dimension=rank, orthogonal=orthogonal, uses_bursts=pencil.remote)


def _condition(matrix: Bidiagonal, history: SearchHistory | Sequence[Iteration]) -> float:
    """That of B up to the least gradient. Later columns may hold null vectors."""
    gradients = [history[k].gradient_norm for k in range(len(history))]
    if not gradients:
        return 1.0
    best = gradients.index(min(gradients)) + 1
    return float(matrix.norm * sqrt(DampedLsqr(matrix, 0.0, best).inverse_norm()))
