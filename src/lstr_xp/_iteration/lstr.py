"""LSTR (Cartis, Gould and Toint, BIT 49, 2009): the loop, and the Krylov space that it keeps."""

from collections.abc import Sequence
from math import inf, isfinite
from time import monotonic

from .._backends.maps import Product
from .._backends.vectors import Vectors
from .._basis.basis import Basis
from .._basis.plan import Plan
from .._operators.golub_kahan import GolubKahan
from .._operators.requests import Steps
from .._status import Status
from .._subproblem.bidiagonal import Bidiagonal
from .._subproblem.goals import Goal, Units
from .._subproblem.search import Rules, Search
from .._typing import Array
from .answer import Answer
from .audit import Auditor
from .history import History
from .settings import Outcome, Settings


class Lstr:
    """The bidiagonalisation of one (A, b), which grows as the goals require."""

    _basis: Basis
    _matrix: Bidiagonal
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

    def solve(self, goals: Sequence[Goal], settings: Settings) -> Steps[list[Outcome]]:
        """One outcome for each goal. Give the goals with the largest multiplier first."""
        outcomes = self._begin(len(goals), settings)
        reusable, self._sound = self._sound and self._covers(goals), False
        if not reusable:
            yield from self._start(outcomes[0])
        rules = self._rules()
        answers = [
            Answer(Search(self._matrix, goal.scaled(self._units), rules), self._units, outcome)
            for goal, outcome in zip(goals, outcomes, strict=True)
        ]
        for answer in answers:
            search = answer.search
            answer.outcome.history = History(
                search.trace, search.radius, self._units, settings.item
            )
        pending = answers
        while pending:
            yield from self._form(pending)
            # The hardest answer goes first: if its products agree, the others need none.
            for answer in reversed(pending):
                yield from self._auditor.judge(answer)
            pending = [answer for answer in pending if answer.outcome.x is None]
        self._sound, self._outcomes = self._fault is None, []
        return outcomes

    def economize(self, error: Exception) -> None:
        """After a solve has raised `error`: plan for half the vectors if that helps, or raise."""
        self._vectors.raise_unless_out_of_memory(error)
        held = self._basis.rows.allocated if hasattr(self, "_basis") else 0
        if not held:
            raise error
        self._plan, self._resuming = self._plan.within(held // 2), True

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
                beta, alpha = yield from (process.step if k else self._first_step)(out, against)
                outcome.steps += 1
                outcome.products += 2
                if not matrix.append(beta / a, alpha / a):
                    self._fault = Status.NOT_FINITE
                    return self._fault
                basis.keep(k + 1)
            # yₖ minimises ‖Bₖy − β₁e₁‖ inside the region, or on its boundary once that is crossed.
            search.advance()
            if callback and history and callback(history[-1]):
                return search.verdict() or Status.CALLBACK
        return status

    def _first_step(self, out: Array | None, against: Product | None) -> Steps[tuple[float, float]]:
        """The first step, which also tests the caller's adjoint."""
        if not self._settings.check_adjoint:
            return (yield from self._basis.process.step(out, against))
        beta, alpha, mismatch = yield from self._basis.process.checked_step(out, against)
        self._judge_adjoint(mismatch)
        return beta, alpha

    def _judge_adjoint(self, mismatch: float) -> None:
        if mismatch > max(self._vectors.eps ** (1 / 3), self._settings.rtol):
            self._fault = Status.BAD_ADJOINT

    def _form(self, answers: Sequence[Answer]) -> Steps[None]:
        """Find each answer's coefficients and its vector, with one second pass at most."""
        basis, vectors, late = self._basis, self._vectors, []
        for i, answer in enumerate(answers):
            search, outcome = answer.search, answer.outcome
            if basis.compression:  # the window cannot give the iterates before its last stage
                search.min_iter = max(search.min_iter, basis.compression.k)
            status = Status.CONVERGED
            if search.goal.least < inf:
                status = yield from self._iterate([a.search for a in answers[i:]], outcome)
            if self._fault is Status.BAD_ADJOINT or (self._fault and not self._matrix.k):
                status = self._fault
            answer.conclude(status)
            if not answer.norm:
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
        return outcomes

    def _start(self, outcome: Outcome) -> Steps[None]:
        process = GolubKahan(self._vectors)
        self._basis = Basis(self._vectors, self._n, self._plan, process)
        yield from process.start(self._basis.first_slot())
        finite = isfinite(process.nu) and isfinite(process.alpha)
        self._fault = None if finite else Status.NOT_FINITE
        self._matrix = Bidiagonal(process.alpha)
        self._basis.keep(0)
        self._units = Units(process.mu / self._unit, (process.alpha or 1.0) if finite else 1.0)
        self._auditor = Auditor(self._vectors, self._n, process.mu)
        outcome.products += 1
        if self._settings.check_adjoint and process.mu and not process.alpha:
            # No first step will follow, and an rmatvec that returns zeros must not be a success.
            self._judge_adjoint((yield from process.probe()))
            outcome.products += 2

    def _covers(self, goals: Sequence[Goal]) -> bool:
        """Whether the space serves these goals. A fresh single pass beats a window that misses."""
        basis = self._basis
        if basis.compression:
            return all(basis.compression.covers(goal.scaled(self._units)) for goal in goals)
        return basis.holding or not self._plan.compress

    def _rules(self) -> Rules:
        s, (b, a) = self._settings, self._units
        tolerance = max(s.rtol, s.atol / a / b) if b else s.rtol
        newton = None if s.max_newton is None else max(s.max_newton, 1)
        return Rules(
            self._vectors.eps, tolerance, s.min_iter, s.max_iter, s.max_boundary_iter,
            newton, s.steihaug_toint, s.fraction_opt, s.shorten, s.eager, s.cautious,
        )  # fmt: skip
