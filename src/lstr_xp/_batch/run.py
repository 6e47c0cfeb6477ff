"""A batch, from its arguments to its result."""

from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Any

import numpy as np

from .._basis.plan import BUDGET
from .._engine.options import Options, checked, configure
from .._engine.problem import is_stuck
from .._engine.progress import Bar
from .._status import Status
from .._subproblem.goals import Goal
from .._typing import Lanes
from .group import Group
from .march import March
from .problem import BatchProblem
from .result import BatchResult
from .table import Table

LEAST_GROUP = 1024  # items
AMPLE = 256  # vectors for each item, unless its Krylov space has fewer


def run_batch(
    A: Any,
    b: Any,
    kind: type[Goal],
    values: Callable[[int], Lanes],
    options: Options,
    **private: Any,
) -> BatchResult:
    """`solve_batch` without warnings or gradients, given the goals' `values` for a batch's size.

    `private` is as for `Session`.
    """
    given = checked(options)
    problem = BatchProblem(A, b, given)
    size, backend, width = problem.size, problem.backend, _group_size(problem, given)
    settings, plan = configure(given, problem, private, BUDGET // width)
    table, bar = Table(kind, values(size), problem.vectors.is_single), Bar()
    deadline = inf if settings.time_limit is None else monotonic() + settings.time_limit

    def solve(items: range) -> Any:
        def report(left: int) -> None:
            if given.get("progress"):
                bar.show((items.stop - left) / size, f"{items.stop - left} of {size} problems")

        x = March(Group(problem, items), table, settings, plan, deadline, report).run()
        report(0)
        return x

    with backend.active():
        try:
            parts = [solve(range(size)[start : start + width]) for start in range(0, size, width)]
        finally:
            bar.close(finished=False)
        outcome = table.outcome
        outcome.x = parts[0] if len(parts) == 1 else backend.xp.concat(parts)
        spoilt = problem.region.restore(outcome)
        outcome.status[spoilt], outcome.error_bound[spoilt] = Status.NOT_FINITE, inf
        problem.note_stuck(np.flatnonzero(is_stuck(outcome)))
        x = backend.deliver(backend.reshape(backend.packed(outcome.x), problem.x_shape))
    outcome.products += problem.extra_products
    return BatchResult(x, table.close(problem.finite))


def _group_size(problem: BatchProblem, given: dict[str, Any]) -> int:
    """Very many items take turns with the memory budget, so that none needs compression."""
    size: int = problem.size
    if problem.matrix_free or "time_limit" in given:
        return size
    basis: int = min(*problem.shape, AMPLE) * problem.shape[1] * problem.vectors.precision.itemsize
    return min(size, max(LEAST_GROUP, BUDGET // (2 * basis)))
