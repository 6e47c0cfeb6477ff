"""A batch, from its arguments to its result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import nan
from typing import Any

from .._engine import options as _options
from .._engine.options import Options
from .._engine.problem import is_stuck
from .._engine.progress import Bar
from .._iteration.lstr import Lstr
from .._iteration.settings import Outcome
from .._result import make_result
from .._status import Status
from .._subproblem.goals import Goal
from .driver import Lockstep
from .problem import BatchProblem
from .result import BatchResult


def run_batch(
    A: Any, b: Any, goals: Callable[[int], Sequence[Goal]], options: Options, **private: Any
) -> BatchResult:
    """`solve_batch` without warnings or gradients, given the `goals` for a batch of some size.

    `private` is as for `Session`.
    """
    given = _options.checked(options)
    problem = BatchProblem(A, b, given)
    size, vectors, backend = problem.size, problem.vectors, problem.backend
    settings, plan = _options.configure(given, problem.shape, problem.cost, vectors.precision, size)
    settings.test_adjoint, settings.stretch = problem.matrix_free, problem.region.stretch
    plan = plan.over_reals() if problem.over_reals else plan
    items = [
        Lstr(vectors, problem.shape[1], unit, plan).solve(
            [goal], replace(settings, item=i, **private)
        )
        for i, (unit, goal) in enumerate(zip(problem.units, goals(size), strict=True))
    ]
    bar = Bar()

    def report(ended: int) -> None:
        if given.get("progress"):
            bar.show(ended / size, f"{ended} of {size} problems")

    with backend.active():
        try:
            outcomes = [outcome for (outcome,) in Lockstep(problem, items).run(report)]
        finally:
            bar.close(finished=False)
        rows = [problem.region.restore(o.x, o.radius, i) for i, o in enumerate(outcomes)]
        for i, (outcome, row) in enumerate(zip(outcomes, rows, strict=True)):
            problem.region.restore_errors(outcome, row, i)
        problem.note_stuck([i for i, outcome in enumerate(outcomes) if is_stuck(outcome)])
        x = backend.deliver(backend.reshape(backend.xp.stack(rows), problem.x_shape))
    refused = Outcome(status=Status.NOT_FINITE, residual_norm=nan, gradient_norm=nan)
    for outcome in outcomes:
        outcome.products += problem.extra_products
    kept = (o if finite else refused for o, finite in zip(outcomes, problem.finite, strict=True))
    return BatchResult(x, tuple(make_result(None, outcome) for outcome in kept))
