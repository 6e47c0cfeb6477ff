"""A batch, from its arguments to its result."""

from collections.abc import Callable
from math import ceil, inf
from typing import Any, NamedTuple

import numpy as np

from .._basis.storage import BUDGET
from .._engine.factor_switch import Recheck
from .._engine.options import Options, checked, configure
from .._engine.problem import is_stuck
from .._engine.progress import Bar
from .._engine.reduction import Reduction, break_even, small_options
from .._settings import CALLERS_SOLVE, Deadline, InnerSolve
from .._status import Status
from .._subproblem.goal import Goal, NoiseNorm
from .._typing import PerItem
from .dispatcher import BatchDispatcher
from .lockstep import Group
from .problem import BatchProblem
from .result import BatchResult, OutcomeTable

LEAST_GROUP = 1024  # items
AMPLE = 256  # vectors for each item, unless its Krylov space has fewer
BLOCK_SPEED = 8  # right-hand sides that a matrix-matrix product serves in the time of one
BRIEF = 4  # iterations


class BatchRequest(NamedTuple):
    """All that is asked of a batch, beside its A and b."""

    kind: type[Goal]
    values: PerItem
    given: dict[str, Any]
    private: InnerSolve


def run_batch(
    A: Any,
    b: Any,
    kind: type[Goal],
    values: Callable[[int], PerItem],
    options: Options,
    private: InnerSolve = CALLERS_SOLVE,
) -> BatchResult:
    """`solve_batch` without warnings or gradients, given the goals' `values` for a batch's size.

    `private` is as for `Session`.
    """
    given = checked(options)
    problem = BatchProblem(A, b, given)
    backend, request = problem.backend, BatchRequest(kind, values(problem.size), given, private)
    with backend.active():
        table = _by_reduction(problem, request)
        outcome = table.outcome
        spoilt = problem.region.restore(outcome)
        outcome.status[spoilt], outcome.errors.bound[spoilt] = Status.NOT_FINITE, inf
        problem.note_stuck(np.flatnonzero(is_stuck(outcome)))
        x = backend.deliver(backend.reshape(backend.packed(outcome.x), problem.x_shape))
    outcome.cost.products += problem.extra_products
    return BatchResult(x, table.close(problem.finite))


def _by_reduction(problem: BatchProblem, request: BatchRequest) -> OutcomeTable:
    """As `FactorSwitch`. A is tried for as long as a reduction would take, unless that is brief."""
    kind, values, given, private = request
    cost = problem.cost * (max(1, problem.size / BLOCK_SPEED) if problem.stack is None else 1)
    worth = break_even(problem.shape, cost, given, problem.vectors.eps)
    settings, spent = configure(given, problem, private)[0], 0
    if worth >= settings.limits.max_iter or not (dense := problem.dense()):
        return _by_iteration(problem, request)
    if BRIEF < worth > settings.limits.min_iter:
        trial = {"max_iter": ceil(worth), "progress": False}
        provisional = private._replace(is_provisional=True)
        table = _by_iteration(problem, BatchRequest(kind, values, given | trial, provisional))
        if table.iterations.max() < ceil(worth):
            return table
        spent = table.outcome.cost.products

    reduction, options = Reduction(dense), small_options(given)
    inner = BatchRequest(kind, values, options, private._replace(magnification=problem.stretch))
    usable = reduction.usable
    while usable:
        table = _by_iteration(BatchProblem(reduction.matrix, reduction.b, options), inner)
        if Recheck(
            reduction, settings, table.outcome, values if kind is NoiseNorm else None
        ).transfer():
            break
        spent, usable = spent + table.outcome.cost.products, reduction.refine()
    else:
        table = _by_iteration(problem, request)
    table.outcome.cost.products += spent + reduction.products
    return table


def _by_iteration(problem: BatchProblem, request: BatchRequest) -> OutcomeTable:
    """The outcomes, with x, in the variable of the region."""
    kind, values, given, private = request
    size, width = problem.size, _group_size(problem, given)
    settings, plan = configure(given, problem, private, BUDGET // width)
    table, bar = OutcomeTable(kind, values, problem.vectors.is_single), Bar()
    deadline = Deadline(settings.limits.time_limit)

    def solve(items: range) -> Any:
        def report(left: int) -> None:
            if given.get("progress"):
                bar.show((items.stop - left) / size, f"{items.stop - left} of {size} problems")

        x = BatchDispatcher(Group(problem, items), table, settings, plan, deadline, report).run()
        report(0)
        return x

    try:
        parts = [solve(range(size)[start : start + width]) for start in range(0, size, width)]
    finally:
        bar.close(finished=False)
    table.outcome.x = parts[0] if len(parts) == 1 else problem.backend.xp.concat(parts)
    return table


def _group_size(problem: BatchProblem, given: dict[str, Any]) -> int:
    """Very many items take turns with the memory budget, so that none needs compression."""
    size: int = problem.size
    if problem.matrix_free or "time_limit" in given:
        return size
    basis: int = min(*problem.shape, AMPLE) * problem.shape[1] * problem.vectors.precision.itemsize
    return min(size, max(LEAST_GROUP, BUDGET // (2 * basis)))
