"""LSTR: the one loop, from goals to verified answers.

For each goal, `Lstr` does this:

1. Search. Grow the Krylov space until the stopping rule gives a verdict (`_iterate`).
2. Form x = Vy from the basis, or by a second pass, and correct its norm (`_form`).
3. Verify x with two more products. If it fails, go back to 1 (`_solve_all`).

The loop is a generator that never calls A. It yields the requests of `_operators/requests.py`, so
the same code serves `LstrRunner` below, the items of a batch, and reverse communication.

Cartis, Gould and Toint, "Trust-region and other regularisations of linear least-squares problems",
BIT 49, 2009.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import NamedTuple, TypeAlias

from .._backends.vectors import Vectors
from .._basis.basis import BasisState, Route
from .._basis.storage import BasisPlan
from .._operators.probes import Prober
from .._operators.requests import Driver, Routine, T
from .._settings import NO_DEADLINE, Deadline, Settings, StoppingMode, is_strict
from .._status import Status
from .._subproblem.errors import Accuracy
from .._subproblem.goal import Goal
from .._subproblem.search import Search
from .._subproblem.stopping import CONTINUE
from .candidate import Candidate
from .diagnostics import (
    UNMATCHED_TOLERANCE,
    ColumnNormEstimator,
    OperatorDiagnostics,
    SigmaMinEstimator,
)
from .krylov import Growth, KrylovSpace, SolveContext
from .messages import remarks_on
from .outcome import Action, Cost, Outcome, SearchHistory
from .verification import Verifier

Task: TypeAlias = Callable[[Sequence[Candidate]], Routine[Action]]


class Attempt(NamedTuple):
    """The result of a call that may be abandoned. If it was, the outcomes hold only their cost."""

    is_abandoned: bool
    outcomes: list[Outcome]


class Lstr:
    """Serves any number of goals for one (A, b), from a Krylov space that grows as they require."""

    # These belong to the present call.
    _context: SolveContext
    # These belong to the present Krylov space.
    _column_norms: ColumnNormEstimator
    _sigma_min: SigmaMinEstimator
    _verifier: Verifier

    def __init__(self, krylov: KrylovSpace, diagnostics: OperatorDiagnostics | None = None) -> None:
        """`krylov` has not been started. `diagnostics` may already know the products."""
        self.krylov = krylov
        self._vectors = krylov.vectors
        self._plan = krylov.plan
        self._diagnostics = diagnostics or OperatorDiagnostics(krylov.vectors.eps)
        self._is_started = False
        # This is false before the start, and after a fault or an interruption.
        self._is_reusable = False
        # The next call is a retry, which takes over the deadline and the products of the last.
        self._is_retry = False
        self._deadline = NO_DEADLINE
        self._outcomes: list[Outcome] = []

    def solve(self, goals: Sequence[Goal], settings: Settings) -> Routine[list[Outcome]]:
        """One outcome for each goal. Give the goals with the largest multiplier first."""
        attempt = yield from self.attempt(goals, settings, inf)
        return attempt.outcomes

    def attempt(
        self, goals: Sequence[Goal], settings: Settings, max_forecast: float
    ) -> Routine[Attempt]:
        """`solve`, unless more than `max_forecast` steps seem to be left at some iteration."""
        self._is_reusable = self._is_reusable and self._can_serve(goals)
        return self._run(self._solve_all, goals, settings, max_forecast)

    def explore(self, goal: Goal, settings: Settings) -> Routine[Outcome]:
        """Grow B as `solve` would, but form no x. The vectors are held only while all fit."""
        attempt = yield from self._run(self._explore, [goal], settings, inf)
        return attempt.outcomes[0]

    def plan_for_less_memory(self) -> bool:
        """After memory has run out, plan a retry with half the vectors. False if none are held."""
        held = self.krylov.basis.rows.allocated
        if held:
            self._plan = self._plan.within(held // 2)
            self._is_retry = True
        return held > 0

    def _run(
        self, task: Task, goals: Sequence[Goal], settings: Settings, max_forecast: float
    ) -> Routine[Attempt]:
        """Do the task in the present space or in a new one, and again after each RESTART."""
        needs_new_space = not self._is_reusable
        self._is_reusable = False
        while True:
            outcomes = self._begin_call(len(goals), settings, max_forecast)
            if needs_new_space:
                yield from self._start_space(outcomes[0].cost)
            action = yield from task(self._new_candidates(goals, outcomes))
            if action is not Action.RESTART:
                break
            # The recurrences hold for any pair of products, but Gram-Schmidt needs a true adjoint.
            if self._diagnostics.mismatch:
                self._plan = self._plan._replace(orthogonal=0)
            needs_new_space = True
            self._is_retry = True
        is_abandoned = action is Action.ABANDON
        self._is_reusable = self.krylov.fault is None and not is_abandoned
        self._outcomes = []
        return Attempt(is_abandoned, outcomes)

    def _solve_all(self, candidates: Sequence[Candidate]) -> Routine[Action]:
        """Search for, form and verify each x, until all have been accepted."""
        pending = candidates
        while pending:
            action = yield from self._form(pending)
            if action is not Action.PROCEED:
                return action
            sent_back: list[Candidate] = []
            # The hardest goal goes first: if its x passes, the others need no products.
            for candidate in reversed(pending):
                action = yield from self._verify(candidate)
                if action is Action.RESTART:
                    return action
                if action is Action.RESUME:
                    sent_back.insert(0, candidate)
            pending = sent_back
        for candidate in candidates:
            self._annotate(candidate)
        return Action.PROCEED

    def _iterate(self, searches: Sequence[Search], outcome: Outcome) -> Routine[Status | Action]:
        """Advance the first search until it ends, and return its status; or RESTART or ABANDON.

        The other searches wait their turn, but a compression of the basis must provide for them.
        """
        search, krylov, context = searches[0], self.krylov, self._context
        rule, callback = search.rule, context.settings.callback
        verdict = rule.decide()
        while verdict is CONTINUE:
            # A burst, or another goal, may have left columns that this search has not seen.
            if search.tracker.iterate.k == krylov.matrix.k:
                if krylov.fault:
                    return krylov.fault
                if context.deadline.has_passed():
                    return Status.TIME_LIMIT
                if self._is_too_slow(search):
                    return Action.ABANDON
                # βₖ₊₁uₖ₊₁ = Avₖ − αₖuₖ and αₖ₊₁vₖ₊₁ = Aᴴuₖ₊₁ − βₖ₊₁vₖ, for one k or several.
                growth = yield from krylov.grow(searches, context, outcome.cost)
                if growth is Growth.RESTART:
                    return Action.RESTART
                if growth is Growth.NOTHING_UNSEEN:
                    verdict = rule.decide()
                    continue
            # yₖ minimises ‖Bₖy − β₁e₁‖ inside the region, or on its boundary once that is crossed.
            search.advance()
            is_stopped = callback is not None and callback(outcome.history[-1])
            verdict = rule.decide()
            if is_stopped and verdict is CONTINUE:
                return Status.CALLBACK
        return rule.status_of(verdict)

    def _is_too_slow(self, search: Search) -> bool:
        most = self._context.max_forecast
        return most < inf and self.krylov.matrix.k > 0 and self.krylov.forecast(search) > most

    def _search(self, searches: Sequence[Search], outcome: Outcome) -> Routine[Status | Action]:
        """Iterate; and go on, if the norms of A's columns show that the search ended too soon."""
        krylov, rule = self.krylov, searches[0].rule
        new_prober = partial(self._new_prober, outcome.cost)
        while True:
            ending = yield from self._iterate(searches, outcome)
            if isinstance(ending, Action):
                return ending
            yield from krylov.acquire_vectors()
            if krylov.fault:
                return ending
            action = yield from self._column_norms.review(rule, krylov.basis, new_prober)
            if action is Action.PROCEED or ending is Status.CALLBACK:
                return ending

    def _form(self, candidates: Sequence[Candidate]) -> Routine[Action]:
        """Find each candidate's coefficients and its vector, with one second pass at most."""
        krylov, basis = self.krylov, self.krylov.basis
        for_second_pass = []
        for i, candidate in enumerate(candidates):
            search = candidate.search
            # A compressed basis gives no iterate from before its last compression, except the one
            # that `Search.earlier_solution` has pinned.
            if basis.compression:
                search.rule.require_iterations(basis.compression.k)
            ending: Status | Action = Status.CONVERGED
            if search.goal.min_multiplier < inf:
                waiting = [other.search for other in candidates[i:]]
                ending = yield from self._search(waiting, candidate.outcome)
            if isinstance(ending, Action):
                return ending
            if krylov.fault is Status.BAD_ADJOINT or (krylov.fault and not krylov.matrix.k):
                ending = krylov.fault
            candidate.conclude(ending)
            if self._may_confirm_by_probe(candidate):
                yield from self._sigma_min.confirm(search, self._new_prober(candidate.outcome.cost))
            if not candidate.x_norm or ending is Status.BAD_ADJOINT:
                candidate.set_to_zero(self._vectors.zeros(krylov.n))
                continue
            route, images = basis.express(candidate.coefficients, candidate.harmless_loss())
            if route is Route.SECOND_PASS:
                for_second_pass.append(candidate)
            else:
                yield from candidate.form(self._vectors, images)
        if for_second_pass:
            return (yield from self._form_by_second_pass(for_second_pass))
        return Action.PROCEED

    def _form_by_second_pass(self, candidates: Sequence[Candidate]) -> Routine[Action]:
        if not self.krylov.allows_second_pass:
            return Action.RESTART
        wanted = [candidate.coefficients for candidate in candidates]
        images, length, products, is_finite = yield from self.krylov.basis.second_pass(wanted)
        cost = candidates[-1].outcome.cost
        cost.second_pass += length
        cost.products += products
        for candidate in candidates:
            candidate.is_from_second_pass = True
            if not is_finite:
                candidate.status = Status.NOT_FINITE
            yield from candidate.form(self._vectors, images.pop(0))
        return Action.PROCEED

    def _may_confirm_by_probe(self, candidate: Candidate) -> bool:
        """Whether a limit cut the confirmation of x short. The probe needs a true adjoint."""
        if not (candidate.search.rule.limit and candidate.status is Status.CONVERGED):
            return False
        checks = self._context.settings.checks
        return checks.measure_x and checks.confirm_at_limit and not self._diagnostics.mismatch

    def _verify(self, candidate: Candidate) -> Routine[Action]:
        """If x fails for good, the products are examined. What they show may call for a RESTART."""
        action = yield from self._verifier.verify(candidate, self.krylov.basis)
        outcome = candidate.outcome
        if action is Action.PROCEED and outcome.status is Status.INACCURATE:
            return (yield from self._diagnostics.measure(self._new_prober(outcome.cost)))
        return action

    def _annotate(self, candidate: Candidate) -> None:
        outcome, diagnostics = candidate.outcome, self._diagnostics
        outcome.remarks = remarks_on(candidate, diagnostics)
        # The bound on the error holds only for a true adjoint, and finite products.
        is_unmatched = diagnostics.mismatch or diagnostics.first_mismatch > self._vectors.eps**0.5
        if is_unmatched or self.krylov.fault:
            outcome.errors.bound = inf

    def _explore(self, candidates: Sequence[Candidate]) -> Routine[Action]:
        (candidate,) = candidates
        krylov = self.krylov
        krylov.basis.is_exploring = True
        ending = yield from self._iterate([candidate.search], candidate.outcome)
        krylov.basis.is_exploring = False
        if isinstance(ending, Action):
            return ending
        candidate.outcome.status = krylov.fault or ending
        return Action.PROCEED

    def _begin_call(self, count: int, settings: Settings, max_forecast: float) -> list[Outcome]:
        """Set the context of a call, and return its blank outcomes."""
        outcomes = [Outcome() for _ in range(count)]
        if self._is_retry:
            outcomes[0].cost.products = sum(spent.cost.products for spent in self._outcomes)
        else:
            self._deadline = Deadline(settings.limits.time_limit)
        self._is_retry = False
        self._outcomes = outcomes
        self._diagnostics.begin(settings)
        self._context = SolveContext(settings, self._diagnostics, self._deadline, max_forecast)
        return outcomes

    def _start_space(self, cost: Cost) -> Routine[None]:
        if self._is_started:
            self.krylov = KrylovSpace(self._vectors, self.krylov.n, self.krylov.unit, self._plan)
        self._is_started = True
        krylov, settings = self.krylov, self._context.settings
        yield from krylov.start(self._context, cost)
        self._column_norms = ColumnNormEstimator(self._vectors, krylov.info, settings.m)
        self._sigma_min = SigmaMinEstimator(krylov.info, settings.m, krylov.units.a)
        self._verifier = Verifier(self._vectors, krylov.n, krylov.b_norm, settings.checks.measure_x)

    def _new_candidates(
        self, goals: Sequence[Goal], outcomes: Sequence[Outcome]
    ) -> list[Candidate]:
        krylov, settings, units = self.krylov, self._context.settings, self.krylov.units
        accuracy = self._accuracy()
        candidates = []
        for goal, outcome in zip(goals, outcomes, strict=True):
            search = Search(krylov.matrix, goal.scaled(units), accuracy, settings, krylov.info)
            outcome.history = SearchHistory(search.tracker.log, search.radius, units, settings.item)
            outcome.errors.is_single = self._vectors.is_single
            outcome.errors.is_coarse = accuracy.eps > self._vectors.eps
            candidates.append(Candidate(search, units, outcome))
        return candidates

    def _accuracy(self) -> Accuracy:
        """The tolerances in the subproblem's units, adapted to what is known of the products."""
        tolerances = self._context.settings.tolerances
        tolerance = self.krylov.units.relative_tolerance(tolerances.rtol, tolerances.atol)
        is_tight = is_strict(tolerance, self._vectors.precision)
        mode = tolerances.mode if is_tight else StoppingMode.GRADIENT
        mismatch = self._diagnostics.mismatch
        product_error = self._diagnostics.product_error if tolerances.is_default else 0.0
        preferred_tolerance = inf
        if tolerances.is_default and mismatch and tolerance < UNMATCHED_TOLERANCE:
            preferred_tolerance = tolerance
            tolerance = UNMATCHED_TOLERANCE
        return Accuracy(
            eps=product_error or self._vectors.eps,
            tolerance=max(tolerance, product_error),
            mode=mode,
            magnification=tolerances.magnification,
            adjoint_mismatch=mismatch,
            preferred_tolerance=preferred_tolerance,
        )

    def _new_prober(self, cost: Cost) -> Prober:
        return Prober(self.krylov.process, self.krylov.a_norm, cost)

    def _can_serve(self, goals: Sequence[Goal]) -> bool:
        """Whether the basis still gives x for these goals. If not, one new pass is the cheapest."""
        basis, units = self.krylov.basis, self.krylov.units
        if basis.compression:
            return all(basis.compression.covers(goal.scaled(units)) for goal in goals)
        if basis.state is BasisState.HOLDING:
            return True
        return not self._plan.compress and basis.state is not BasisState.EXPLORED


class LstrRunner:
    """An `Lstr` with the plain driver, so that its calls are ordinary ones.

    The basis may fit in memory, and yet leave no room for the products. The call is then made
    again with a smaller basis.
    """

    def __init__(
        self,
        driver: Driver,
        vectors: Vectors,
        n: int,
        plan: BasisPlan,
        diagnostics: OperatorDiagnostics | None = None,
    ) -> None:
        self.driver = driver
        self._lstr = Lstr(KrylovSpace(vectors, n, driver.unit, plan), diagnostics)

    @property
    def krylov(self) -> KrylovSpace:
        return self._lstr.krylov

    def solve(self, goals: Sequence[Goal], settings: Settings) -> list[Outcome]:
        return self.attempt(goals, settings, inf).outcomes

    def attempt(self, goals: Sequence[Goal], settings: Settings, max_forecast: float) -> Attempt:
        return self._run(partial(self._lstr.attempt, goals, settings, max_forecast))

    def explore(self, goal: Goal, settings: Settings) -> Outcome:
        return self._run(partial(self._lstr.explore, goal, settings))

    def _run(self, new_routine: Callable[[], Routine[T]]) -> T:
        while True:
            try:
                return self.driver.run(new_routine())
            except Exception as error:
                self.krylov.vectors.raise_unless_out_of_memory(error)
                if not self._lstr.plan_for_less_memory():
                    raise
