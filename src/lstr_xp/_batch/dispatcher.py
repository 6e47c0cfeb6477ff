"""The dispatcher of a batch, which gives each item the cheapest of three paths that serves it.

===========  ======================  =============================  ===========================
Path         Steps                   Search and verification        For
===========  ======================  =============================  ===========================
Batched      `BatchedGolubKahan`     `BatchedSearch` and            An item whose gradient falls
                                     `BatchedVerifier`              steadily, and whose x passes
                                                                    with no doubt of its error
Shared       `BatchedGolubKahan`,    Its own `Lstr`                 Any other item; and all, if
steps        seen through a                                         they are few or have an option
             `BatchItemKrylov`                                      that watches each iteration
Alone        Its own, with products  Its own `Lstr`                 An item that outlasts the
             shared by `Lockstep`                                   shared steps or drops out of
                                                                    them; and all, unless
                                                                    `_can_share_steps`
===========  ======================  =============================  ===========================

An item only moves down this table. It keeps its steps up to the last burst that it came through. It
starts again from b if the first burst fails for it, or if it needs a second pass.
"""

from collections.abc import Callable
from math import inf

import numpy as np

from .._backends.vectors import InPlaceVectors
from .._basis.storage import STEP_OVERHEAD, BasisPlan
from .._iteration.krylov import KrylovSpace, initial_matrix_info
from .._iteration.lstr import Lstr
from .._iteration.outcome import Cost, ErrorEstimates, Outcome
from .._settings import Deadline, Settings, StoppingMode, is_strict
from .._status import Status
from .._subproblem.errors import Accuracy
from .._subproblem.goal import NoiseNorm, Radius, Units, scaled_batch_goal
from .._typing import Array, PerItem
from .golub_kahan import BatchedGolubKahan, BatchItemKrylov
from .lockstep import ItemGroup, Lockstep
from .result import BatchedHistories, OutcomeTable
from .search import BatchedSearch
from .verification import BatchedVerifier

# With fewer items, NumPy vectors across them are slower than a search in floats for each.
LEAST_BATCHED_ITEMS = 8
# An item's step costs about this many times `STEP_OVERHEAD` more when the item goes on alone. The
# figure is heuristic, and affects only the speed.
LONE_STEP_OVERHEADS = 8


class BatchDispatcher:
    """Solves one group of items, and enters their outcomes in the batch's table."""

    def __init__(
        self,
        group: ItemGroup,
        table: OutcomeTable,
        settings: Settings,
        plan: BasisPlan,
        deadline: Deadline,
        report: Callable[[int], None],
    ) -> None:
        """`report` is called with the number of items that have yet to end."""
        self._group = group
        self._table = table
        self._settings = settings
        self._plan = plan
        self._deadline = deadline
        self._report = report
        self._goal_values = table.values[group.rows]
        self._lockstep = Lockstep[list[Outcome]](group)
        # The item has its answer, or an iteration of its own.
        self._is_dispatched = np.zeros(group.size, bool)
        # For an item with its own iteration, the steps that the batch has made for it.
        self._shared_steps = np.zeros(group.size, int)

    def run(self) -> Array:
        """Solve every item, and return the group's x."""
        batched_x = self._run_together()
        for item in self._dispatch(np.ones(self._group.size, bool)):
            unit = float(self._group.b_units[item])
            self._start_iteration(
                item, KrylovSpace(self._group.vectors, self._group.n, unit, self._plan)
            )
        self._lockstep.run(self._report)
        return self._collect(batched_x)

    def _run_together(self) -> Array | None:
        """Make the shared steps, if possible. Returns x for the items on the batched path."""
        if not self._can_share_steps():
            return None
        find_spread = self._settings.tolerances.mode is StoppingMode.FORWARD_ERROR
        try:
            process = BatchedGolubKahan(self._group, self._plan, find_spread)
        except Exception as error:
            self._group.vectors.raise_unless_out_of_memory(error)
            return None
        units = Units(np.sqrt(process.steps[0].uu) / self._group.b_units, process.first_alpha)
        self._answer_zeros(process, units)
        search = self._new_search(process, units)
        self._iterate(process, search)
        process.is_running = False
        x = self._answer_batched(search, process, units)
        self._share_steps_with(process.valid_steps > 0, process)
        self._shared_steps *= process.valid_steps
        return x

    def _can_share_steps(self) -> bool:
        """The batched process must write rows of its basis, and it has no second pass.

        An immutable library can write them only by its own `put`, which `fixed_shapes` implies.
        """
        group, plan = self._group, self._plan
        can_write = isinstance(group.vectors, InPlaceVectors) or group.batched_vectors.fixed_shapes
        one_pass_suffices = plan.compress or plan.capacity > self._settings.limits.max_iter > 0
        return can_write and one_pass_suffices and not self._deadline.has_passed()

    def _answer_zeros(self, process: BatchedGolubKahan, units: Units) -> None:
        """x is zero if b is zero, or if b is within the noise norm."""
        kind, values = self._table.kind, self._goal_values
        is_zero = process.has_zero_b
        multiplier = 0.0 if kind is Radius else values
        if kind is NoiseNorm:
            is_zero = is_zero | (process.is_active & (values >= units.b))
            multiplier = inf
        outcome = Outcome(
            multiplier=multiplier,
            residual_norm=units.b,
            errors=ErrorEstimates(bound=0.0),
            cost=Cost(products=1),
        )
        self._table.enter_many(self._group.rows, is_zero, outcome, 0)
        self._is_dispatched |= is_zero

    def _new_search(self, process: BatchedGolubKahan, units: Units) -> BatchedSearch:
        """The search of the items that start on the batched path."""
        plan, settings, kernels = self._plan, self._settings, process.kernels
        tolerances = settings.tolerances
        info = initial_matrix_info(
            settings, self._group.n, plan.orthogonal, units.a, process.spread
        )
        info.whole_dimension = plan.max_dimension if plan.max_dimension <= plan.orthogonal else 0
        tolerance = units.relative_tolerance(tolerances.rtol, tolerances.atol)
        accuracy = Accuracy(kernels.eps, tolerance, tolerances.mode, tolerances.magnification)
        confirms_x = is_strict(tolerance, kernels.precision) & tolerances.mode.confirms_x

        goal, has_ordinary_goal = scaled_batch_goal(self._table.kind, self._goal_values, units)
        has_ordinary_tolerance = (kernels.eps <= tolerance) & (tolerance < 1)
        is_open = has_ordinary_goal & has_ordinary_tolerance & process.is_active
        is_open &= ~self._is_dispatched & self._has_batched_path()
        return BatchedSearch(goal, accuracy, settings.limits, info, confirms_x, is_open)

    def _has_batched_path(self) -> bool:
        """False for a small batch, and for the options that watch every iteration of an item."""
        settings = self._settings
        has_early_stop = settings.early_stop.steihaug_toint or settings.early_stop.fraction < 1
        has_boundary_limit = settings.limits.max_boundary_iter is not None
        is_watched = has_early_stop or has_boundary_limit or settings.callback is not None
        return len(self._table.values) >= LEAST_BATCHED_ITEMS and not is_watched

    def _iterate(self, process: BatchedGolubKahan, search: BatchedSearch) -> None:
        """Make bursts for as long as enough items wait for them."""
        lockstep, max_iter = self._lockstep, self._settings.limits.max_iter
        # Steps past an item's end are worth their cost on a device, and where products are cheap.
        may_run_ahead = self._plan.uses_bursts or 0 < self._group.problem.cost <= STEP_OVERHEAD
        is_waiting = ~self._is_dispatched
        count = 1
        while (is_waiting & process.is_active).any():
            if process.is_full or self._deadline.has_passed():
                return
            search.take(process.burst(count, is_waiting, self._deadline))
            lockstep.wake(lockstep.waiting_for_burst())
            is_handed_back = ~search.is_open & (search.final_k == 0)
            self._share_steps_with(is_handed_back & (process.valid_steps > 0), process)

            wanted_steps = lockstep.waiting_for_burst()
            is_waiting = search.is_open.copy()
            is_waiting[list(wanted_steps)] = True
            waiting = int(is_waiting.sum())
            self._report(waiting)
            if process.k == max_iter or self._is_cheaper_alone(waiting):
                return
            batched_steps = search.next_burst_length() if may_run_ahead else 1
            count = min(max(1, batched_steps, *wanted_steps.values()), max_iter - process.k)

    def _is_cheaper_alone(self, waiting: int) -> bool:
        """Whether the products for finished items cost more than the rest would alone."""
        group = self._group
        wasted = (group.size - waiting) * group.problem.cost
        return not group.backend.remote and wasted > LONE_STEP_OVERHEADS * STEP_OVERHEAD * waiting

    def _answer_batched(
        self, search: BatchedSearch, process: BatchedGolubKahan, units: Units
    ) -> Array:
        """Form and verify x for the items whose search has ended. The other rows are zero."""
        group, table = self._group, self._table
        is_at_max_iter = process.k == self._settings.limits.max_iter
        is_cut_short = search.close(is_at_limit=is_at_max_iter or self._deadline.has_passed())
        if not search.final_k.any():
            return process.kernels.only(np.zeros(group.size, bool), process.v)
        verifier = BatchedVerifier(search, process, is_cut_short)
        outcome = verifier.outcome(units)
        table.enter_many(group.rows, verifier.is_accepted, outcome, search.final_k)
        limit = Status.MAX_ITER if is_at_max_iter else Status.TIME_LIMIT
        table.outcome.status[group.rows][verifier.is_accepted & is_cut_short] = limit
        histories = BatchedHistories.of(group.items, search, units, table.kind, self._goal_values)
        table.histories.append(histories)
        self._is_dispatched |= verifier.is_accepted
        return outcome.x

    def _share_steps_with(self, items: PerItem, process: BatchedGolubKahan) -> None:
        """Give these items iterations of their own, which take their steps from the batch."""
        for item in self._dispatch(items):
            # This marks the item. It becomes the count of its steps once the batch has ended.
            self._shared_steps[item] = 1
            self._start_iteration(item, BatchItemKrylov(self._group, self._plan, process, item))

    def _dispatch(self, items: PerItem) -> list[int]:
        """Mark these items as dispatched, and return the indices of those that were not yet."""
        new_items: list[int] = np.flatnonzero(items & ~self._is_dispatched).tolist()
        self._is_dispatched |= items
        return new_items

    def _start_iteration(self, item: int, krylov: KrylovSpace) -> None:
        settings = self._settings.with_limits(time_limit=self._deadline.seconds_left())
        settings.item = self._group.items[item]
        goal = self._table.kind(float(self._goal_values[item]))
        self._lockstep.add(item, Lstr(krylov).solve([goal], settings))

    def _collect(self, batched_x: Array | None) -> Array:
        """Enter the outcomes of the items with their own iteration, and put their x in its rows."""
        group, results = self._group, self._lockstep.results
        items = sorted(results)
        rows = []
        for item in items:
            (outcome,) = results[item]
            used_steps = min(int(self._shared_steps[item]), len(outcome.history))
            outcome.cost.products += 2 * used_steps
            rows.append(outcome.x)
            self._table.enter(group.items[item], outcome)
        if not rows:
            return batched_x
        xp = group.backend.xp
        if len(rows) == group.size:
            return xp.stack(rows)
        # Some libraries cannot write to a row, so the rows are gathered from both matrices.
        sources = np.arange(group.size)
        sources[items] = range(group.size, group.size + len(rows))
        return group.backend.take(xp.concat([batched_x, xp.stack(rows)]), sources)
