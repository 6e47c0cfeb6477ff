"""A session: a problem with its checked options, which turns goals into results.

`solve`, `Solver`, a gradient and a fit all run a session. Its results give no warning.

    Session                 the problem, the options and the settings
        SingleSession       one right-hand side: a `Result` for each goal, and the progress bar
            KrylovSession   one Krylov space, of A or of its small factor, serves every goal
            OuterSession    a regulariser or bounds need an outer loop (`_outer/session.py`)
        BatchSession        many right-hand sides advance in step (`_batch/session.py`)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf, nan, sqrt
from typing import Any, Generic, TypeVar, cast

from .._backends.vectors import Vectors
from .._basis.storage import BUDGET, STEP_OVERHEAD
from .._iteration.lstr import LstrRunner
from .._iteration.outcome import Cost, ErrorEstimates, Outcome
from .._operators.requests import Routine, Start, read
from .._result import Result
from .._settings import CALLERS_SOLVE, InnerSolve, Settings
from .._status import Status
from .._subproblem.goal import Goal, NoiseNorm, Radius
from .._typing import Array
from .factor_switch import FactorSwitch, MatrixTrial
from .options import Options, checked, configure
from .problem import Problem, SingleProblem
from .progress import showing_iterations
from .reduction import Reduction
from .verification import Claim

# The model of when a reduction pays. Its numbers are heuristic, and affect only the speed.
# The long side of a matrix that may be reduced is at least this many times the short side.
LEAST_ASPECT_RATIO = 8
# With fewer entries than this, the iteration on A is cheap anyway.
LEAST_REDUCED_ENTRIES = 2**19
# The largest order of the factor, which is formed and held on the host.
MAX_FACTOR_ORDER = 2048
# The pass for the Gram matrix costs one sweep, and one more for each this many of its columns.
GRAM_COLUMNS_PER_SWEEP = 28
# The interpreter's share of a reduction, in entries of a dense matrix.
REDUCTION_OVERHEAD = 2_000_000

ProblemT = TypeVar("ProblemT", bound=Problem)


class Session(Generic[ProblemT]):
    """A problem, and the settings of its iteration. A subclass says how its outcomes are found."""

    def __init__(
        self, problem: ProblemT, given: dict[str, Any], inner: InnerSolve, budget: int = BUDGET
    ) -> None:
        """`given` holds the checked options, and `budget` the bytes that one basis may take."""
        self.problem = problem
        self.settings, self._plan = configure(given, problem, inner, budget)
        self._inner = inner
        # The problem has its own copies of `scale` and `center`, so the caller's are not held.
        self._options = given.copy()
        self._options.pop("scale", None)
        self._options.pop("center", None)

    def _factor_arguments(self) -> tuple[Options, InnerSolve]:
        """The options of a session on the small factor, which has taken in the region."""
        inner = self._inner._replace(magnification=self.problem.magnification)
        return cast(Options, self._options), inner


class SingleSession(Session[SingleProblem], ABC):
    """A session for one right-hand side. It may be kept, and then serves any number of calls."""

    # The multiplier that `Solver.auto` has chosen, once it is known.
    choice: float | None = None

    def run(self, goals: Sequence[Goal]) -> list[Result]:
        """A result for each goal. Give the goals with the largest multiplier first."""
        return self.present(partial(self._solve, goals))

    def present(self, work: Callable[[], list[Result]]) -> list[Result]:
        """Do any work on this problem, with its backend active and under one progress bar."""
        backend = self.problem.backend
        if not self._options.get("progress"):
            with backend.active():
                return work()
        with showing_iterations(self.settings) as bar, backend.active():
            results = work()
            bar.is_finished = all(result.success for result in results)
        return results

    def arguments(self) -> tuple[Array, dict[str, Any]]:
        """The b and the options that pose a kept session again. Later changes cannot reach them."""
        b, region = self.problem.own_vectors()
        return b, self._options | region

    @abstractmethod
    def _solve(self, goals: Sequence[Goal]) -> list[Result]: ...


class KrylovSession(SingleSession):
    """Serves every goal from one Krylov space: that of A, or that of its small factor."""

    def __init__(
        self, A: Any, b: Any, options: Options, keep: bool, inner: InnerSolve = CALLERS_SOLVE
    ) -> None:
        given = checked(options)
        problem = SingleProblem(A, b, given, keep)
        super().__init__(problem, given, inner)
        vectors, n = problem.vectors, problem.shape[1]
        self.lstr = LstrRunner(problem.driver, vectors, n, self._plan)
        self._zero_radius = ZeroRadiusSolver(vectors, n, problem.unit)
        self.factor_switch: FactorSwitch[KrylovSession] | None = None
        iterations = break_even(problem.shape, problem.cost, given, vectors.eps)
        if iterations < inf and problem.can_be_reduced():
            self.factor_switch = FactorSwitch(iterations)

    def outcomes(self, goals: Sequence[Goal], settings: Settings) -> list[Outcome]:
        """Solve on A or on its factor, whichever is quicker. Any radii of zero come first."""
        others = [goal for goal in goals if not is_zero_radius(goal)]
        driver = self.problem.driver
        outcomes = [driver.run(self._zero_radius.solve()) for _ in goals[len(others) :]]
        if others and self.factor_switch:
            return outcomes + self.factor_switch.solve(self, others, settings)
        if others:
            return outcomes + self.lstr.solve(others, settings)
        return outcomes

    def _solve(self, goals: Sequence[Goal]) -> list[Result]:
        return [self.problem.result(outcome) for outcome in self.outcomes(goals, self.settings)]

    # The methods of `Reducible`, which the `FactorSwitch` calls.

    def iterate(self, goals: Sequence[Goal], settings: Settings) -> list[Outcome]:
        return self.lstr.solve(goals, settings)

    def try_matrix(
        self, goals: Sequence[Goal], settings: Settings, iterations: float
    ) -> MatrixTrial[list[Outcome]]:
        """The trial is abandoned once the descent of ‖g‖ predicts more than these iterations."""
        attempt = self.lstr.attempt(goals, settings, iterations)
        return MatrixTrial(attempt.is_abandoned, attempt.outcomes)

    def reduce(self) -> Reduction:
        return Reduction(self.problem.dense(), self.lstr.krylov.first_image())

    def on_factor(self, reduction: Reduction) -> "KrylovSession":
        options, inner = self._factor_arguments()
        return KrylovSession(reduction.matrix, reduction.b[0], options, keep=False, inner=inner)

    def claims(self, goals: Sequence[Goal], outcomes: list[Outcome]) -> list[Claim]:
        claims = []
        for goal, outcome in zip(goals, outcomes, strict=True):
            noise = goal.noise if isinstance(goal, NoiseNorm) else None
            # The iteration leaves an x unmeasured only if a longer one from its space has passed.
            claims.append(Claim(outcome, noise, has_precedent=not outcome.is_measured))
        return claims


def break_even(shape: tuple[int, int], cost: float, given: dict[str, Any], eps: float) -> float:
    """The iterations on A, of this `cost` each, that a reduction must save to pay for itself.

    It is infinite if the shape or the `given` options rule a reduction out.
    """
    order = min(shape)
    entries = shape[0] * shape[1]
    if entries < LEAST_REDUCED_ENTRIES or order > MAX_FACTOR_ORDER:
        return inf
    if max(shape) < LEAST_ASPECT_RATIO * order:
        return inf
    # A callback would see trials that are abandoned, and a time limit might end one at x = 0.
    if "callback" in given or given.get("time_limit", inf) < inf:
        return inf
    if given.get("max_vectors", inf) < order or given.get("rtol", 1) < eps:
        return inf
    # The terms are the pass over A, the sweep that verifies x, and the eigendecomposition.
    gram_pass = (1 + order / GRAM_COLUMNS_PER_SWEEP) * entries
    cost_of_reduction = gram_pass + cost + order**3 / 2 + REDUCTION_OVERHEAD
    saving_per_step = cost - STEP_OVERHEAD - 3 * order * order
    return cost_of_reduction / saving_per_step if saving_per_step > 0 else inf


def is_zero_radius(goal: Goal) -> bool:
    """Whether the goal is a radius of zero, whose region is the one point z = 0."""
    return isinstance(goal, Radius) and not goal.radius


class ZeroRadiusSolver:
    """The answer for Δ = 0, which needs no iteration: x = 0, with λ = lim ‖Aᴴb‖/Δ.

    One product shows whether that limit is zero or infinite, for all later calls too.
    """

    def __init__(self, vectors: Vectors, n: int, unit: float) -> None:
        self._vectors = vectors
        self._n = n
        self._unit = unit
        self._known: Outcome | None = None

    def solve(self) -> Routine[Outcome]:
        outcome = self._known
        products = 0
        if outcome is None:
            outcome = yield from self._measure()
            products = 1
            if outcome.status is Status.CONVERGED:
                self._known = outcome
        x = self._vectors.zeros(self._n)
        return replace(outcome, x=x, errors=replace(outcome.errors), cost=Cost(products))

    def _measure(self) -> Routine[Outcome]:
        _, gradient, b_squared = yield Start()
        b_squared, peak = yield from read(self._vectors, b_squared, self._vectors.peak(gradient))
        b_norm = sqrt(b_squared) / self._unit
        if not peak < inf:
            return Outcome(status=Status.NOT_FINITE, residual_norm=b_norm, gradient_norm=nan)
        return Outcome(
            on_boundary=True,
            multiplier=inf if peak else 0.0,
            residual_norm=b_norm,
            errors=ErrorEstimates(bound=0.0),
        )
