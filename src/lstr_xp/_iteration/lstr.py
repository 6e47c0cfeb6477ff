"""LSTR (Cartis, Gould and Toint, BIT 49, 2009): the one loop, from goals to checked answers."""

from collections.abc import Callable, Sequence
from math import inf
from time import monotonic
from typing import TypeAlias

from .._backends.vectors import Vectors
from .._operators.probes import Prober
from .._operators.requests import Routine
from .._settings import StoppingMode
from .._status import Status
from .._subproblem.goal import Goal, Units
from .._subproblem.rules import Rules
from .._subproblem.search import Search
from .._subproblem.space import MatrixInfo
from .candidate import Candidate
from .diagnostics import UNMATCHED, ColumnNormEstimator, Confirmation, OperatorDiagnostics, Restart
from .krylov import KrylovSpace
from .messages import findings
from .outcome import Outcome, SearchHistory, Settings, is_strict
from .verification import Verifier

Work: TypeAlias = Callable[[Sequence[Goal], Sequence[Outcome]], Routine[None]]


class Lstr:
    """Serves any number of goals for one (A, b), from a Krylov space that grows as they require."""

    _grading: ColumnNormEstimator
    _confirmation: Confirmation
    _auditor: Verifier
    _settings: Settings
    _deadline: float

    def __init__(self, krylov: KrylovSpace, inspection: OperatorDiagnostics | None = None) -> None:
        """`krylov` has not been started. `inspection` may already know the products."""
        self.krylov, self._vectors, self._plan = krylov, krylov.vectors, krylov.plan
        self._unused = True
        self._sound = False  # false before the start, and after a fault or an interruption
        self._resuming = False  # the next solve takes over the deadline and the count of the last
        self._outcomes: list[Outcome] = []
        self._inspection = inspection or OperatorDiagnostics(krylov.vectors.eps)

    def solve(self, goals: Sequence[Goal], settings: Settings) -> Routine[list[Outcome]]:
        """One outcome for each goal. Give the goals with the largest multiplier first."""
        return self._serve(self._pursue, goals, settings, self._sound and self._covers(goals))

    def scout(self, goal: Goal, settings: Settings) -> Routine[list[Outcome]]:
        """Grow B as `solve` would, but form no x. The vectors are held only while all fit."""
        return self._serve(self._look, [goal], settings, self._sound)

    def spent(self) -> int:
        """The products of a solve that has raised an error."""
        return sum(outcome.products for outcome in self._outcomes)

    def economize(self, error: Exception) -> None:
        """After a solve has raised `error`: plan for half the vectors if that helps, or raise."""
        self._vectors.raise_unless_out_of_memory(error)
        held = self.krylov.basis.rows.allocated
        if not held:
            raise error
        self._plan, self._resuming = self._plan.within(held // 2), True

    def _serve(
        self, work: Work, goals: Sequence[Goal], settings: Settings, reusable: bool
    ) -> Routine[list[Outcome]]:
        """Do the work in the present space if it is `reusable`, and otherwise in a new one."""
        outcomes, self._sound = self._begin(len(goals), settings), False
        while True:
            try:
                if not reusable:
                    yield from self._start(outcomes[0])
                yield from work(goals, outcomes)
                break
            except Restart:
                if self._inspection.mismatch:  # the recurrences hold for any pair; Gram-Schmidt not
                    self._plan = self._plan._replace(orthogonal=0)
                reusable, self._resuming = False, True
                outcomes = self._begin(len(goals), settings)
        self._sound, self._outcomes = self.krylov.fault is None, []
        return outcomes

    def _answers(self, goals: Sequence[Goal], outcomes: Sequence[Outcome]) -> list[Candidate]:
        krylov, units = self.krylov, self.krylov.units
        rules = rules_for(self._settings, units, krylov.space, self._vectors, self._inspection)
        answers = [
            Candidate(Search(krylov.matrix, goal.scaled(units), rules), units, outcome)
            for goal, outcome in zip(goals, outcomes, strict=True)
        ]
        for answer in answers:
            search, outcome = answer.search, answer.outcome
            outcome.single, outcome.coarse = self._vectors.is_single, rules.eps > self._vectors.eps
            outcome.history = SearchHistory(
                search.tracker.trace, search.radius, units, self._settings.item
            )
        return answers

    def _look(self, goals: Sequence[Goal], outcomes: Sequence[Outcome]) -> Routine[None]:
        krylov, (answer,) = self.krylov, self._answers(goals, outcomes)
        krylov.basis.scouting = True
        status = yield from self._iterate([answer.search], answer.outcome)
        krylov.basis.scouting, answer.outcome.status = False, krylov.fault or status

    def _pursue(self, goals: Sequence[Goal], outcomes: Sequence[Outcome]) -> Routine[None]:
        """Search, form and check each answer, until all stand."""
        krylov, inspection = self.krylov, self._inspection
        pending = answers = self._answers(goals, outcomes)
        while pending:
            yield from self._form(pending)
            # The hardest answer goes first: if its products agree, the others need none.
            for answer in reversed(pending):
                yield from self._auditor.judge(answer, krylov.basis, not inspection.mismatch)
                if answer.outcome.status is Status.INACCURATE:
                    yield from inspection.measure(self._prober(answer.outcome))
            pending = [answer for answer in pending if answer.outcome.x is None]
        for answer in answers:
            outcome = answer.outcome
            outcome.note = findings(answer, inspection)
            outcome.alarming |= inspection.alarming
            if inspection.mismatch or inspection.first > self._vectors.eps**0.5 or krylov.fault:
                outcome.error_bound = inf

    def _iterate(self, searches: Sequence[Search], outcome: Outcome) -> Routine[Status]:
        """Advance the first search until it stops. The others wait their turn."""
        search, krylov, callback = searches[0], self.krylov, self._settings.callback
        tracker, matrix, history = search.tracker, krylov.matrix, outcome.history
        in_time = None if self._deadline == inf else lambda: monotonic() < self._deadline
        while not (status := search.verdict()):
            if tracker.projection.k == matrix.k:  # or a burst, or another goal, has gone further
                if krylov.fault:
                    return krylov.fault
                if in_time and not in_time():
                    return Status.TIME_LIMIT
                # βₖ₊₁uₖ₊₁ = Avₖ − αₖuₖ and αₖ₊₁vₖ₊₁ = Aᴴuₖ₊₁ − βₖ₊₁vₖ, for one k or several
                if (yield from krylov.grow(searches, self._inspection, outcome, in_time)):
                    continue
            # yₖ minimises ‖Bₖy − β₁e₁‖ inside the region, or on its boundary once that is crossed.
            search.advance()
            if callback and history and callback(history[-1]):
                return search.verdict() or Status.CALLBACK
        return status

    def _search(self, searches: Sequence[Search], outcome: Outcome) -> Routine[Status]:
        """Iterate; and again if the scales of A show that it was rounding that ended the search."""
        krylov, status = self.krylov, (yield from self._iterate(searches, outcome))
        yield from krylov.settle()
        while (assurance := searches[0].stopping.assuring) and not krylov.fault:
            resume = yield from self._grading.review(assurance, self._prober(outcome), krylov.basis)
            if not resume or status is Status.CALLBACK:
                break
            status = yield from self._iterate(searches, outcome)
        return status

    def _prober(self, outcome: Outcome) -> Prober:
        krylov = self.krylov
        return Prober(krylov.process, krylov.matrix.norm * krylov.units.a, outcome)

    def _may_confirm(self) -> bool:
        """Whether the answer is final, and the products are a pair that Lanczos's method suits."""
        settings = self._settings
        return settings.audit and not settings.provisional and not self._inspection.mismatch

    def _form(self, answers: Sequence[Candidate]) -> Routine[None]:
        """Find each answer's coefficients and its vector, with one second pass at most."""
        krylov, vectors, late = self.krylov, self._vectors, []
        basis = krylov.basis
        for i, answer in enumerate(answers):
            search, outcome = answer.search, answer.outcome
            if basis.compression:  # the window cannot give the iterates before its last stage
                search.stopping.min_iter = max(search.stopping.min_iter, basis.compression.k)
            status = Status.CONVERGED
            if search.goal.least < inf:
                status = yield from self._search([a.search for a in answers[i:]], outcome)
            if krylov.fault is Status.BAD_ADJOINT or (krylov.fault and not krylov.matrix.k):
                status = krylov.fault
            answer.conclude(status)
            if search.limit and answer.status is Status.CONVERGED and self._may_confirm():
                yield from self._confirmation.attempt(search, self._prober(outcome))
            if not answer.norm or status is Status.BAD_ADJOINT:
                answer.vanish(vectors.zeros(krylov.n))
            elif line := basis.express(answer.point, answer.harmless()):
                yield from answer.place(vectors, line)
            else:
                late.append(answer)
        if late:
            lines, length, products, finite = yield from krylov.regenerate([a.point for a in late])
            late[-1].outcome.second_pass += length
            late[-1].outcome.products += products
            for answer in late:
                answer.status = answer.status if finite else Status.NOT_FINITE
                yield from answer.place(vectors, lines.pop(0), regenerated=True)

    def _begin(self, count: int, settings: Settings) -> list[Outcome]:
        outcomes, limit = [Outcome() for _ in range(count)], settings.time_limit
        if self._resuming:
            outcomes[0].products = self.spent()
        else:
            self._deadline = inf if limit is None else monotonic() + limit
        self._settings, self._outcomes, self._resuming = settings, outcomes, False
        self._inspection.settings = settings
        return outcomes

    def _start(self, outcome: Outcome) -> Routine[None]:
        if not self._unused:
            self.krylov = KrylovSpace(self._vectors, self.krylov.n, self.krylov.unit, self._plan)
        krylov, self._unused = self.krylov, False
        yield from krylov.start(self._inspection, outcome)
        self._grading = ColumnNormEstimator(self._vectors, krylov.space, self._settings.rows)
        self._confirmation = Confirmation(self._settings.rows, krylov.units.a)
        self._auditor = Verifier(self._vectors, krylov.n, krylov.b_norm, not self._settings.audit)

    def _covers(self, goals: Sequence[Goal]) -> bool:
        """Whether the space serves these goals. A fresh single pass beats a window that misses."""
        basis, units = self.krylov.basis, self.krylov.units
        if basis.compression:
            return all(basis.compression.covers(goal.scaled(units)) for goal in goals)
        return basis.holding or not (self._plan.compress or basis.scouted)


def rules_for(
    s: Settings, units: Units, space: MatrixInfo, vectors: Vectors, inspection: OperatorDiagnostics
) -> Rules:
    """The settings in the subproblem's units, adapted to what is known of the products."""
    tolerance = s.tolerance(units)
    care = s.care if is_strict(tolerance, vectors.precision) else StoppingMode.GRADIENT
    coarse, wanted = inspection.precision if s.adapt else 0.0, inf
    if s.adapt and inspection.mismatch and tolerance < UNMATCHED:
        wanted, tolerance = tolerance, UNMATCHED
    newton = None if s.max_newton is None else max(s.max_newton, 1)
    return Rules(
        coarse or vectors.eps, max(tolerance, coarse), s.min_iter, s.max_iter,
        s.max_boundary_iter, newton, s.steihaug_toint, s.fraction_opt, s.shorten, s.eager,
        care, s.stretch, wanted, space, inspection.mismatch,
    )  # fmt: skip
