"""A problem and its iteration: what `solve`, `Solver`, a gradient and a fit all run."""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import Any, cast

from .._iteration.krylov import Krylov
from .._iteration.lstr import Lstr
from .._iteration.settings import Outcome, Settings
from .._result import Result
from .._subproblem.goals import Goal
from .._typing import Array
from .options import Options, checked, configure
from .origin import Origin, is_origin
from .problem import Problem
from .progress import showing
from .reduction import break_even, small_options
from .shortcut import Shortcut, Worthwhile


class Session:
    """A problem and its iteration, run by the plain driver. Its results give no warning."""

    def __init__(self, A: Any, b: Any, options: Options, keep: bool, **private: Any) -> None:
        """`private` overrides `Settings` that no option reaches."""
        given = checked(options)
        problem = self._problem = Problem(A, b, given, keep)
        vectors = problem.vectors
        self.settings, plan = configure(given, problem, private)
        self.lstr = Lstr(Krylov(vectors, problem.shape[1], problem.unit, plan))
        self._origin = Origin(vectors, problem.shape[1], problem.unit)
        self._progress = given.get("progress", False)
        self._given = small_options(given)
        worth = break_even(problem.shape, problem.cost, given, vectors.eps)
        self._shortcut = None
        if worth < inf and problem.has_gram():
            known = private | {"stretch": problem.stretch}
            pose = partial(Session, options=cast(Options, self._given), keep=False, **known)
            self._shortcut = Shortcut(problem, worth, pose)

    def arguments(self) -> tuple[Array, dict[str, Any]]:
        """The b and the options of a kept session, none of which the caller can change."""
        b, region = self._problem.own_vectors()
        return b, self._given | region

    def run(self, goals: Sequence[Goal]) -> list[Result]:
        """A result for each goal. Give the goals with the largest multiplier first."""
        if not self._progress:
            return self._results(goals)
        with showing(self.settings) as end:
            results = self._results(goals)
            end(all(result.success for result in results))
        return results

    def _results(self, goals: Sequence[Goal]) -> list[Result]:
        problem, rest = self._problem, [goal for goal in goals if not is_origin(goal)]
        with problem.backend.active():
            outcomes = [problem.system.run(self._origin.solve()) for _ in goals[len(rest) :]]
            if rest and self._shortcut:
                outcomes += self._shortcut.iterate(self, rest)
            elif rest:
                outcomes += self.iterate(rest, self.settings)
            return [problem.result(outcome) for outcome in outcomes]

    def iterate(self, goals: Sequence[Goal], settings: Settings) -> list[Outcome]:
        """The basis may fit and yet leave no room for the products; then a smaller one may do."""
        while True:
            try:
                return self._problem.system.run(self.lstr.solve(goals, settings))
            except Worthwhile:
                raise
            except Exception as error:
                self.lstr.economize(error)
