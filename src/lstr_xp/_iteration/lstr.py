"""LSTR (Cartis, Gould and Toint, BIT 49, 2009): the loop, and the Krylov space that it keeps."""

from collections.abc import Sequence
from math import inf, isfinite, sqrt
from time import monotonic

from .._backends.subnormals import at_risk
from .._backends.vectors import Vectors
from .._basis.basis import Basis
from .._basis.plan import Plan
from .._operators.golub_kahan import GolubKahan
from .._operators.probes import Prober
from .._operators.requests import Steps
from .._status import Status
from .._subproblem.bidiagonal import Bidiagonal
from .._subproblem.goals import Goal, Units
from .._subproblem.rules import Care, Rules
from .._subproblem.search import Search
from .._subproblem.space import Space
from .answer import Answer
from .audit import Auditor
from .grading import Grading
from .history import History
from .inspection import UNMATCHED, Inspection, Restart
from .notes import findings
from .settings import Outcome, Settings, default_rtol


class Lstr:
    """The bidiagonalisation of one (A, b), which grows as the goals require."""

    _basis: Basis
    _matrix: Bidiagonal
    _space: Space
    _grading: Grading
    _units: Units
    _auditor: Auditor
    _settings: Settings
    _deadline: float
    _fault: Status | None  # why the space cannot grow

    def __init__(self, vectors: Vectors, n: int, unit: float, plan: Plan) -> None:
        """`unit` is the power of two by which the driver multiplies b."""
        self._vectors, self._n, self._unit, self._plan = vectors, n, unit, plan
        self._sound = False  # false before the start, and after a fault or an interruption
        self._resuming = False  # the next solve takes over the deadline and the count of the last
        self._outcomes: list[Outcome] = []
        self._inspection = Inspection(vectors.eps)

    def solve(self, goals: Sequence[Goal], settings: Settings) -> Steps[list[Outcome]]:
        """One outcome for each goal. Give the goals with the largest multiplier first."""
        outcomes = self._begin(len(goals), settings)
        reusable, self._sound = self._sound and self._covers(goals), False
        while True:
            try:
                if not reusable:
                    yield from self._start(outcomes[0])
                yield from self._pursue(goals, outcomes)
                break
            except Restart:
                if self._inspection.mismatch:  # the recurrences hold for any pair; Gram-Schmidt not
                    self._plan = self._plan._replace(orthogonal=0)
                reusable, self._resuming = False, True
                outcomes = self._begin(len(goals), settings)
        self._sound, self._outcomes = self._fault is None, []
        return outcomes

    def economize(self, error: Exception) -> None:
        """After a solve has raised `error`: plan for half the vectors if that helps, or raise."""
        self._vectors.raise_unless_out_of_memory(error)
        held = self._basis.rows.allocated if hasattr(self, "_basis") else 0
        if not held:
            raise error
        self._plan, self._resuming = self._plan.within(held // 2), True

    def _pursue(self, goals: Sequence[Goal], outcomes: Sequence[Outcome]) -> Steps[None]:
        """Search, form and check each answer, until all stand."""
        rules, units, inspection = self._rules(), self._units, self._inspection
        pending = answers = [
            Answer(Search(self._matrix, goal.scaled(units), rules), units, outcome)
            for goal, outcome in zip(goals, outcomes, strict=True)
        ]
        for answer in answers:
            search, outcome = answer.search, answer.outcome
            outcome.single, outcome.coarse = self._vectors.is_single, rules.eps > self._vectors.eps
            outcome.history = History(search.trace, search.radius, units, self._settings.item)
        while pending:
            yield from self._form(pending)
            # The hardest answer goes first: if its products agree, the others need none.
            for answer in reversed(pending):
                yield from self._auditor.judge(answer, self._basis, not inspection.mismatch)
                if answer.outcome.status is Status.INACCURATE:
                    yield from inspection.measure(self._prober(answer.outcome))
            pending = [answer for answer in pending if answer.outcome.x is None]
        for answer in answers:
            outcome = answer.outcome
            outcome.note = findings(answer, inspection)
            outcome.alarming |= inspection.alarming
            if inspection.mismatch or inspection.first > self._vectors.eps**0.5 or self._fault:
                outcome.error_bound = inf

    def _iterate(self, searches: Sequence[Search], outcome: Outcome) -> Steps[Status]:
        """Advance the first search until it stops. The others wait their turn."""
        search, matrix, basis = searches[0], self._matrix, self._basis
        process, callback, deadline = basis.process, self._settings.callback, self._deadline
        a, history = self._units.a, outcome.history
        while not (status := search.verdict()):
            k = search.projection.k
            if k == matrix.k:  # otherwise an earlier goal has paid for this column
                if self._fault:
                    return self._fault
                if deadline < inf and monotonic() >= deadline:
                    return Status.TIME_LIMIT
                # βₖ₊₁uₖ₊₁ = Avₖ − αₖuₖ and αₖ₊₁vₖ₊₁ = Aᴴuₖ₊₁ − βₖ₊₁vₖ
                out = basis.next_slot(matrix, searches)
                against = basis.rows.orthogonalize if k + 1 < basis.orthogonal else None
                if k or not self._settings.test_adjoint:
                    beta, alpha = yield from process.step(out, against)
                    outcome.products += 2
                else:
                    inspection = self._inspection
                    beta, alpha = yield from inspection.first_step(process, out, against, outcome)
                    self._fault = Status.BAD_ADJOINT if inspection.refused else None
                outcome.steps += 1
                if not matrix.append(beta / a, alpha / a):
                    self._fault = Status.NOT_FINITE
                    return self._fault
                basis.keep(k + 1)
                if k + 1 == self._plan.rank <= basis.orthogonal:
                    self._space.rank = k + 1
            # yₖ minimises ‖Bₖy − β₁e₁‖ inside the region, or on its boundary once that is crossed.
            search.advance()
            if callback and history and callback(history[-1]):
                return search.verdict() or Status.CALLBACK
        return status

    def _search(self, searches: Sequence[Search], outcome: Outcome) -> Steps[Status]:
        """Iterate; and again if the scales of A show that it was rounding that ended the search."""
        status = yield from self._iterate(searches, outcome)
        while (assurance := searches[0].assuring) and not self._fault:
            resume = yield from self._grading.review(assurance, self._prober(outcome), self._basis)
            if not resume or status is Status.CALLBACK:
                break
            status = yield from self._iterate(searches, outcome)
        return status

    def _prober(self, outcome: Outcome) -> Prober:
        return Prober(self._basis.process, self._matrix.norm * self._units.a, outcome)

    def _form(self, answers: Sequence[Answer]) -> Steps[None]:
        """Find each answer's coefficients and its vector, with one second pass at most."""
        basis, vectors, late = self._basis, self._vectors, []
        for i, answer in enumerate(answers):
            search, outcome = answer.search, answer.outcome
            if basis.compression:  # the window cannot give the iterates before its last stage
                search.min_iter = max(search.min_iter, basis.compression.k)
            status = Status.CONVERGED
            if search.goal.least < inf:
                status = yield from self._search([a.search for a in answers[i:]], outcome)
            if self._fault is Status.BAD_ADJOINT or (self._fault and not self._matrix.k):
                status = self._fault
            answer.conclude(status)
            if not answer.norm or status is Status.BAD_ADJOINT:
                answer.vanish(vectors.zeros(self._n))
            elif line := basis.express(answer.point, answer.harmless()):
                yield from answer.place(vectors, line)
            else:
                late.append(answer)
        if late:
            lines, length, products, finite = yield from basis.regenerate([a.point for a in late])
            late[-1].outcome.second_pass += length
            late[-1].outcome.products += products
            for answer in late:
                answer.status = answer.status if finite else Status.NOT_FINITE
                yield from answer.place(vectors, lines.pop(0), regenerated=True)

    def _begin(self, count: int, settings: Settings) -> list[Outcome]:
        outcomes, limit = [Outcome() for _ in range(count)], settings.time_limit
        if self._resuming:
            outcomes[0].products = sum(outcome.products for outcome in self._outcomes)
        else:
            self._deadline = inf if limit is None else monotonic() + limit
        self._settings, self._outcomes, self._resuming = settings, outcomes, False
        self._inspection.settings = settings
        return outcomes

    def _start(self, outcome: Outcome) -> Steps[None]:
        process = GolubKahan(self._vectors)
        self._basis = Basis(self._vectors, self._n, self._plan, process)
        yield from process.start(self._basis.first_slot(), self._settings.care is Care.FULL)
        finite = isfinite(process.nu) and isfinite(process.alpha)
        faint = process.alpha and at_risk(self._vectors, process.alpha, self._n)
        self._fault = None if finite and not faint else Status.NOT_FINITE
        self._matrix = Bidiagonal(process.alpha)
        self._basis.keep(0)
        self._units = Units(process.mu / self._unit, (process.alpha or 1.0) if finite else 1.0)
        least = self._settings.least / self._units.a
        m, orthogonal = self._settings.rows, self._basis.orthogonal
        self._space = Space(least, orthogonal, process.spread, m >= self._n, max(1.0, sqrt(m) / 16))
        self._grading = Grading(self._vectors, self._space, self._settings.rows)
        self._auditor = Auditor(self._vectors, self._n, process.mu)
        outcome.products += 1
        if self._settings.test_adjoint and process.mu and not process.alpha:
            yield from self._inspection.no_step(process, outcome)
            self._fault = Status.BAD_ADJOINT if self._inspection.refused else self._fault

    def _covers(self, goals: Sequence[Goal]) -> bool:
        """Whether the space serves these goals. A fresh single pass beats a window that misses."""
        basis = self._basis
        if basis.compression:
            return all(basis.compression.covers(goal.scaled(self._units)) for goal in goals)
        return basis.holding or not self._plan.compress

    def _rules(self) -> Rules:
        s, (b, a), vectors = self._settings, self._units, self._vectors
        tolerance = max(s.rtol, s.atol / a / b) if b else s.rtol
        # The manual rounds the default up to two digits.
        care = s.care if tolerance <= 1.01 * default_rtol(vectors.precision) else Care.NONE
        coarse = self._inspection.precision if s.adapt else 0.0
        wanted = inf
        if s.adapt and self._inspection.mismatch and tolerance < UNMATCHED:
            wanted, tolerance = tolerance, UNMATCHED
        newton = None if s.max_newton is None else max(s.max_newton, 1)
        return Rules(
            coarse or vectors.eps, max(tolerance, coarse), s.min_iter, s.max_iter,
            s.max_boundary_iter, newton, s.steihaug_toint, s.fraction_opt, s.shorten, s.eager,
            care, s.stretch, wanted, self._space,
        )  # fmt: skip
