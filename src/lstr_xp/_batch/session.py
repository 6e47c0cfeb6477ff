"""The session of a batch: from its arguments to its `BatchResult`.

The items are solved in groups, one group after another. `dispatcher.py` solves a group.
"""

from math import ceil
from typing import Any, NamedTuple

from .._basis.storage import BUDGET, BasisPlan
from .._engine.factor_switch import FactorSwitch, MatrixTrial
from .._engine.options import Options, checked, configure
from .._engine.progress import Bar
from .._engine.reduction import Reduction
from .._engine.session import Session, break_even
from .._engine.verification import Claim
from .._settings import CALLERS_SOLVE, Deadline, InnerSolve, Settings
from .._subproblem.goal import Goal, NoiseNorm
from .._typing import Array, PerItem
from .dispatcher import BatchDispatcher
from .lockstep import ItemGroup
from .problem import BatchProblem
from .result import BatchResult, OutcomeTable

# These numbers are heuristic, and trade memory or wasted work against speed.
# A group has at least this many items, so that they share the interpreter's cost of a step.
LEAST_GROUP = 1024
# A group leaves room for this many basis vectors for each item, unless min(m, n) is fewer.
VECTORS_PER_ITEM = 256
# A matrix-matrix product serves this many right-hand sides in the time of one.
BLOCK_SPEEDUP = 8
# If a reduction costs no more than this many iterations, A is not tried first.
LEAST_TRIAL_ITERATIONS = 4


class BatchGoal(NamedTuple):
    """The goals of a batch. Item i has the goal `kind(values[i])`."""

    kind: type[Goal]
    values: PerItem


class BatchSession(Session[BatchProblem]):
    """Solves the items of a batch, on A or on its small factor. Its bar counts finished items."""

    def __init__(self, A: Any, b: Any, options: Options, inner: InnerSolve = CALLERS_SOLVE) -> None:
        given = checked(options)
        problem = BatchProblem(A, b, given)
        self._group_size = _group_size(problem, given)
        self._item_budget = BUDGET // self._group_size
        super().__init__(problem, given, inner, self._item_budget)

    def run(self, kind: type[Goal], values: PerItem) -> BatchResult:
        """`solve_batch` without warnings or gradients. `values` has an entry for each item."""
        problem = self.problem
        with problem.backend.active():
            table = self._solve(BatchGoal(kind, values))
            problem.restore(table.outcome)
            x = problem.deliver(problem.backend.packed(table.outcome.x))
        return BatchResult(x, table.close(problem.finite))

    def _solve(self, goal: BatchGoal) -> OutcomeTable:
        """Solve on A or on its factor, whichever is quicker."""
        problem, limits = self.problem, self.settings.limits
        step_cost: float = problem.cost
        if problem.stack is None:
            step_cost *= max(1, problem.size / BLOCK_SPEEDUP)
        iterations = break_even(problem.shape, step_cost, self._options, problem.vectors.eps)
        if iterations >= limits.max_iter or not problem.can_be_reduced():
            return self.iterate(goal, self.settings)
        tries_matrix = iterations > max(LEAST_TRIAL_ITERATIONS, limits.min_iter)
        switch: FactorSwitch[BatchSession] = FactorSwitch(iterations, tries_matrix)
        return switch.solve(self, goal, self.settings)

    def _solve_groups(
        self, goal: BatchGoal, settings: Settings, plan: BasisPlan, shows_progress: bool
    ) -> OutcomeTable:
        """The outcomes of all items, with x in the variable z of the region."""
        problem, size = self.problem, self.problem.size
        table = OutcomeTable(goal.kind, goal.values, problem.vectors.is_single)
        bar = Bar()
        deadline = Deadline(settings.limits.time_limit)

        def solve_group(start: int) -> Array:
            items = range(start, min(start + self._group_size, size))

            def report(unfinished: int) -> None:
                if shows_progress:
                    finished = items.stop - unfinished
                    bar.show(finished / size, f"{finished} of {size} problems")

            group = ItemGroup(problem, items)
            x = BatchDispatcher(group, table, settings, plan, deadline, report).run()
            report(0)
            return x

        try:
            parts = [solve_group(start) for start in range(0, size, self._group_size)]
        finally:
            bar.close(finished=False)
        table.outcome.x = parts[0] if len(parts) == 1 else problem.backend.xp.concat(parts)
        return table

    # The methods of `Reducible`, which the `FactorSwitch` calls.

    def iterate(self, goal: BatchGoal, settings: Settings) -> OutcomeTable:
        return self._solve_groups(goal, settings, self._plan, self._options.get("progress", False))

    def try_matrix(
        self, goal: BatchGoal, settings: Settings, iterations: float
    ) -> MatrixTrial[OutcomeTable]:
        """The trial runs for these iterations, and is abandoned if any item needs them all."""
        limit = ceil(iterations)
        options = self._options | {"max_iter": limit}
        inner = self._inner._replace(is_provisional=True)
        trial_settings, plan = configure(options, self.problem, inner, self._item_budget)
        table = self._solve_groups(goal, trial_settings, plan, shows_progress=False)
        return MatrixTrial(table.iterations.max() >= limit, table)

    def reduce(self) -> Reduction:
        return Reduction(self.problem.dense())

    def on_factor(self, reduction: Reduction) -> "BatchSession":
        return BatchSession(reduction.matrix, reduction.b, *self._factor_arguments())

    def claims(self, goal: BatchGoal, table: OutcomeTable) -> list[Claim]:
        """There is one claim for the whole batch, so all its items pass or fail together."""
        noise = goal.values if goal.kind is NoiseNorm else None
        return [Claim(table.outcome, noise, has_precedent=False)]


def _group_size(problem: BatchProblem, given: dict[str, Any]) -> int:
    """Very many items take turns with the memory budget, so that none needs compression."""
    if problem.matrix_free or "time_limit" in given:
        return problem.size
    vectors = min(*problem.shape, VECTORS_PER_ITEM)
    basis_bytes: int = vectors * problem.shape[1] * problem.vectors.precision.itemsize
    return min(problem.size, max(LEAST_GROUP, BUDGET // (2 * basis_bytes)))
