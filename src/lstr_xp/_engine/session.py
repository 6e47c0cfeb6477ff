"""The answer for a radius of zero. Its region is one point, so it needs no iteration.

A problem and its iteration: what `solve`, `Solver`, a gradient and a fit all run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf, nan, sqrt
from typing import Any, cast

from .._backends.vectors import Vectors
from .._iteration.lstr import LstrRunner
from .._iteration.outcome import Cost, ErrorEstimates, Outcome
from .._operators.requests import Routine, Start, read
from .._result import Result
from .._settings import CALLERS_SOLVE, InnerSolve, Settings
from .._status import Status
from .._subproblem.goal import Goal, Radius
from .._typing import Array
from .factor_switch import FactorSwitch
from .options import Options, checked, configure
from .problem import Problem
from .progress import showing
from .reduction import break_even, small_options


def is_origin(goal: Goal) -> bool:
    return isinstance(goal, Radius) and not goal.radius


class Origin:
    """x = 0, with λ = lim ‖Aᴴb‖/Δ. One product finds that, for all later calls too."""

    def __init__(self, vectors: Vectors, n: int, unit: float) -> None:
        self._vectors, self._n, self._unit = vectors, n, unit
        self._known: Outcome | None = None

    def solve(self) -> Routine[Outcome]:
        products = 0 if self._known else 1
        outcome = self._known or (yield from self._measure())
        self._known = outcome if outcome.status is Status.CONVERGED else None
        return replace(
            outcome,
            x=self._vectors.zeros(self._n),
            errors=replace(outcome.errors),
            cost=Cost(products),
        )

    def _measure(self) -> Routine[Outcome]:
        _, w, square = yield Start()
        square, peak = yield from read(self._vectors, square, self._vectors.peak(w))
        outcome = Outcome(residual_norm=sqrt(square) / self._unit, errors=ErrorEstimates(bound=0.0))
        if not peak < inf:
            return replace(
                outcome, status=Status.NOT_FINITE, gradient_norm=nan, errors=ErrorEstimates()
            )
        return replace(outcome, on_boundary=True, multiplier=inf if peak else 0.0)


class Session:
    """A problem and its iteration, run by the plain driver. Its results give no warning."""

    def __init__(
        self, A: Any, b: Any, options: Options, keep: bool, inner: InnerSolve = CALLERS_SOLVE
    ) -> None:
        given = checked(options)
        problem = self.problem = Problem(A, b, given, keep)
        vectors = problem.vectors
        self.settings, plan = configure(given, problem, inner)
        self.lstr = LstrRunner(problem.system, vectors, problem.shape[1], plan)
        self._origin = Origin(vectors, problem.shape[1], problem.unit)
        self._progress = given.get("progress", False)
        self._given = small_options(given)
        worth = break_even(problem.shape, problem.cost, given, vectors.eps)
        self.choice: float | None = None  # the multiplier of `auto`, once it is known
        self.shortcut: FactorSwitch[Session] | None = None
        if worth < inf and problem.has_gram():
            known = inner._replace(magnification=problem.stretch)
            pose = partial(Session, options=cast(Options, self._given), keep=False, inner=known)
            self.shortcut = FactorSwitch(problem, worth, pose)

    def arguments(self) -> tuple[Array, dict[str, Any]]:
        """The b and the options of a kept session, none of which the caller can change."""
        b, region = self.problem.own_vectors()
        return b, self._given | region

    def run(self, goals: Sequence[Goal]) -> list[Result]:
        """A result for each goal. Give the goals with the largest multiplier first."""
        return self.present(partial(self.outcomes, goals, self.settings))

    def present(self, work: Callable[[], list[Outcome]]) -> list[Result]:
        """The results of any work on this problem, under one progress bar."""
        return presented(partial(self._results, work), self.settings, self._progress)

    def outcomes(self, goals: Sequence[Goal], settings: Settings) -> list[Outcome]:
        """On A or on its factor, whichever is quicker."""
        system, rest = self.problem.system, [goal for goal in goals if not is_origin(goal)]
        outcomes = [system.run(self._origin.solve()) for _ in goals[len(rest) :]]
        if rest and self.shortcut:
            outcomes += self.shortcut.iterate(self, rest, settings)
        elif rest:
            outcomes += self.iterate(rest, settings)
        return outcomes

    def iterate(self, goals: Sequence[Goal], settings: Settings) -> list[Outcome]:
        return self.lstr.solve(goals, settings)

    def _results(self, work: Callable[[], list[Outcome]]) -> list[Result]:
        with self.problem.backend.active():
            return [self.problem.result(outcome) for outcome in work()]


def presented(work: Callable[[], list[Result]], settings: Settings, progress: bool) -> list[Result]:
    if not progress:
        return work()
    with showing(settings) as end:
        results = work()
        end(all(result.success for result in results))
    return results
