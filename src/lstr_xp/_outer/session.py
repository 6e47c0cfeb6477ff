"""What `solve` and `Solver` run when there is a regulariser or a box."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf
from typing import Any

from .._engine.options import Options, checked, configure
from .._engine.problem import Problem
from .._engine.reduction import small_options
from .._engine.session import presented
from .._iteration.outcome import Outcome
from .._result import Result
from .._settings import CALLERS_SOLVE, Deadline
from .._subproblem.goal import Goal, Multiplier
from .._typing import Array
from .box import checked_box
from .course import Course
from .maps import declares_complex
from .pencil import Pencil

ROUNDS = 10  # the default limit on iterations is that of so many plain solves
_IDLE = {"steihaug_toint": False, "fraction_opt": 1.0, "min_iter": 0, "max_boundary_iter": None}


class Outer:
    """As `Session`. Each answer starts from the last."""

    def __init__(self, A: Any, b: Any, options: Options, keep: bool) -> None:
        given = _supported(checked(options))
        L, self._given = given.get("regularizer"), small_options(given)
        problem = self.problem = Problem(A, b, given, keep, declares_complex(L))
        self.settings = configure(given, problem, CALLERS_SOLVE)[0]
        if "max_iter" not in given:
            self.settings = self.settings.with_limits(
                max_iter=ROUNDS * self.settings.limits.max_iter
            )
        self._progress, self._billed = given.get("progress", False), 0
        with problem.backend.active():
            self._box = checked_box(given["bounds"], problem) if "bounds" in given else None
            self.pencil = Pencil(problem, L, self._box, self.settings)
        self.memory = given.get("max_vectors"), given.get("reorthogonalize")
        self.course = Course(self.pencil, self.memory)
        self.choice: float | None = None  # the multiplier of `auto`, once it is known

    def arguments(self) -> tuple[Array, dict[str, Any]]:
        """The b and the options of a kept session. Only L is still the caller's."""
        backend, shape = self.problem.backend, self.problem.x_shape
        b, own = self.problem.own_vectors()
        if box := self._box:
            bounds = tuple(
                backend.deliver(backend.reshape(end, shape)) for end in (box.lower, box.upper)
            )
            return b, self._given | own | {"bounds": bounds}
        return b, self._given | own

    def run(self, goals: Sequence[Goal]) -> list[Result]:
        """A result for each goal. Give the goals with the largest multiplier first."""
        return self.present(lambda: self._results(goals))

    def present(self, work: Callable[[], list[Result]]) -> list[Result]:
        """Any work on this problem, under one progress bar."""
        return presented(work, self.settings, self._progress)

    def _results(self, goals: Sequence[Goal]) -> list[Result]:
        deadline = Deadline(self.settings.limits.time_limit)
        with self.problem.backend.active():
            return [self.result(g, self.course.answer(g, self.settings, deadline)) for g in goals]

    def result(self, goal: Goal, outcome: Outcome) -> Result:
        problem, pencil, box, z = self.problem, self.pencil, self._box, outcome.x
        outcome.cost.products, self._billed = pencil.A.products - self._billed, pencil.A.products
        if isinstance(goal, Multiplier):
            outcome.multiplier = goal.min_multiplier
        x, penalty = z / pencil.x_unit, outcome.x_norm
        outcome.x = problem.backend.as_complex(x) if problem.vectors.is_complex else x
        outcome.x_norm = pencil.norms(z)[0] / pencil.x_unit  # what the centre's rounding goes by
        outcome.radius = getattr(goal, "radius", inf) if pencil.plain else inf

        def snapped(x: Array) -> Array:
            return box.snap(x, z, pencil.box) if box and pencil.box else x

        return replace(problem.result(outcome, snapped), x_norm=penalty)


def _supported(given: dict[str, Any]) -> dict[str, Any]:
    """The options, unless one of them means something only in a single Krylov space."""
    feature = "regularizer" if "regularizer" in given else "bounds"
    for name, idle in _IDLE.items():
        if given.get(name, idle) != idle:
            raise ValueError(f"{name} does not work with {feature}; use rtol or max_iter")
    if "regularizer" in given and "scale" in given:
        raise ValueError("scale and regularizer both set the norm of x; multiply L by the scale")
    return given
