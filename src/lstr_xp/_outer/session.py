"""What `solve` and `Solver` run when there is a regulariser or a box."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

from .._engine.options import Options, checked
from .._engine.problem import SingleProblem
from .._engine.session import SingleSession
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


class OuterSession(SingleSession):
    """Serves each goal by the outer loop, which starts from the last answer."""

    def __init__(self, A: Any, b: Any, options: Options, keep: bool) -> None:
        given = _supported(checked(options))
        L = given.get("regularizer")
        problem = SingleProblem(A, b, given, keep, declares_complex(L))
        super().__init__(problem, given, CALLERS_SOLVE)
        if "max_iter" not in given:
            self.settings = self.settings.with_limits(
                max_iter=ROUNDS * self.settings.limits.max_iter
            )
        self._billed = 0
        with problem.backend.active():
            self._box = checked_box(given["bounds"], problem) if "bounds" in given else None
            self.pencil = Pencil(problem, L, self._box, self.settings)
        self.memory = given.get("max_vectors"), given.get("reorthogonalize")
        self.course = Course(self.pencil, self.memory)

    def arguments(self) -> tuple[Array, dict[str, Any]]:
        """The bounds are the session's own copies too. Only L is still the caller's."""
        b, options = super().arguments()
        if self._box:
            deliver = self.problem.deliver
            options["bounds"] = (deliver(self._box.lower), deliver(self._box.upper))
        return b, options

    def _solve(self, goals: Sequence[Goal]) -> list[Result]:
        deadline = Deadline(self.settings.limits.time_limit)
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
