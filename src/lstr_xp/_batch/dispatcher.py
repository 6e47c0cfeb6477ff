"""Takes a group of items through the iteration: together while it can, and the rest one by one."""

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
from .._subproblem.errors import TARGET_ERROR, Accuracy
from .._subproblem.goal import NoiseNorm, Radius, Units, scaled_batch_goal
from .._typing import Array, PerItem
from .golub_kahan import BatchedGolubKahan, BatchItemKrylov
from .lockstep import Group, Lockstep
from .result import BatchedHistories, OutcomeTable
from .search import BatchedSearch
from .verification import BatchedVerifier

FEW = 8  # items, below which vectors across them are slower than floats


class BatchDispatcher:
    """Each item is screened, or follows the crowd with a search of its own, or goes alone."""

    def __init__(
        self,
        group: Group,
        table: OutcomeTable,
        settings: Settings,
        plan: BasisPlan,
        deadline: Deadline,
        report: Callable[[int], None],
    ) -> None:
        """`report` hears how many items are left."""
        self._group, self._table, self._settings, self._plan = group, table, settings, plan
        self._deadline, self._report = deadline, report
        self._values = table.values[group.rows]
        self._lockstep = Lockstep[list[Outcome]](group)
        self._taken = np.zeros(group.size, bool)  # answered, or in the lockstep
        self._shared = np.zeros(group.size, int)  # steps that the crowd made for a follower

    def run(self) -> Array:
        """Fill in the table, and return the group's x."""
        group, lockstep = self._group, self._lockstep
        x = self._together()
        self._hand_over(np.ones(group.size, bool), None)
        lockstep.run(self._report)
        rows = []
        for i, (outcome,) in sorted(lockstep.results.items()):
            outcome.cost.products += 2 * min(int(self._shared[i]), len(outcome.history))
            rows.append(outcome.x)
            self._table.enter(group.items[i], outcome)
        if not rows:
            return x
        xp, sources = group.backend.xp, np.arange(group.size)
        if len(rows) == group.size:
            return xp.stack(rows)
        sources[sorted(lockstep.results)] = range(group.size, group.size + len(rows))
        return group.backend.take(xp.concat([x, xp.stack(rows)]), sources)

    def _together(self) -> Array | None:
        """Run the crowd. Returns x, with rows for the items that it has answered."""
        if not (crowd := self._gather()):
            return None
        units = Units(np.sqrt(crowd.steps[0].uu) / self._group.units, crowd.alpha)
        self._answer_zeros(crowd, units)
        screen = self._screen(crowd, units)
        self._advance(crowd, screen)
        crowd.running = False
        x = self._answer_plain(screen, crowd, units)
        self._hand_over(crowd.good > 0, crowd)
        self._shared *= crowd.good
        return x

    def _advance(self, crowd: BatchedGolubKahan, screen: BatchedSearch) -> None:
        """Make bursts for as long as enough items want them."""
        wanted, count, max_iter = ~self._taken, 1, self._settings.limits.max_iter
        ahead = self._plan.ahead or 0 < self._group.problem.cost <= STEP_OVERHEAD
        while (
            (wanted & crowd.sound).any() and not crowd.is_full and not self._deadline.has_passed()
        ):
            screen.take(crowd.burst(count, wanted, self._deadline))
            self._lockstep.wake(self._lockstep.following())
            self._hand_over(~screen.is_open & (screen.final_k == 0) & (crowd.good > 0), crowd)
            following, wanted = self._lockstep.following(), screen.is_open.copy()
            wanted[list(following)] = True
            self._report(left := int(wanted.sum()))
            if crowd.k == max_iter or self._is_thin(left):
                break
            strides = [1, *following.values(), screen.next_burst_length() if ahead else 1]
            count = min(max(strides), max_iter - crowd.k)

    def _gather(self) -> BatchedGolubKahan | None:
        """A crowd holds its vectors and writes them in place. It has no second pass."""
        group, plan, settings = self._group, self._plan, self._settings
        writes = isinstance(group.vectors, InPlaceVectors) or group.stacked.fixed_shapes
        holds = plan.compress or plan.capacity > settings.limits.max_iter > 0
        if not (writes and holds and not self._deadline.has_passed()):
            return None
        try:
            return BatchedGolubKahan(
                group, plan, screen=settings.tolerances.mode is StoppingMode.FORWARD_ERROR
            )
        except Exception as error:
            group.vectors.raise_unless_out_of_memory(error)
            return None

    def _screen(self, crowd: BatchedGolubKahan, units: Units) -> BatchedSearch:
        plan, s, stacked = self._plan, self._settings, crowd.stacked
        space = initial_matrix_info(s, self._group.n, plan.orthogonal, units.a, crowd.spread)
        space.rank = plan.rank if plan.rank <= plan.orthogonal else 0
        tolerances = s.tolerances
        tolerance = units.relative_tolerance(tolerances.rtol, tolerances.atol)
        target_error = TARGET_ERROR / tolerances.magnification
        accuracy = Accuracy(
            stacked.eps, tolerance, tolerances.mode, target_error, tolerances.magnification
        )
        careful = is_strict(tolerance, stacked.precision) & tolerances.mode.confirms_x
        goal, usual = scaled_batch_goal(self._table.kind, self._values, units)
        # These options look at every iteration of an item.
        early = (
            s.early_stop.steihaug_toint
            or s.early_stop.fraction < 1
            or s.limits.max_boundary_iter is not None
        )
        usual &= len(self._table.values) >= FEW and not (early or s.callback)
        usual &= (stacked.eps <= tolerance) & (tolerance < 1)
        return BatchedSearch(
            goal, accuracy, s.limits, space, careful, usual & crowd.sound & ~self._taken
        )

    def _answer_zeros(self, crowd: BatchedGolubKahan, units: Units) -> None:
        """x is zero if b is, or if b is all noise."""
        kind, values = self._table.kind, self._values
        zero = crowd.empty | (crowd.sound & (kind is NoiseNorm) & (values >= units.b))
        multiplier = inf if kind is NoiseNorm else 0.0 if kind is Radius else values
        outcome = Outcome(
            multiplier=multiplier,
            residual_norm=units.b,
            errors=ErrorEstimates(bound=0.0),
            cost=Cost(1),
        )
        self._table.enter_many(self._group.rows, zero, outcome, 0)
        self._taken |= zero

    def _answer_plain(self, screen: BatchedSearch, crowd: BatchedGolubKahan, units: Units) -> Array:
        group, table, spent = self._group, self._table, crowd.k == self._settings.limits.max_iter
        cut_short = screen.close(is_at_limit=spent or self._deadline.has_passed())
        if not screen.final_k.any():
            return group.stacked.only(cut_short, crowd.v)
        answers = BatchedVerifier(screen, crowd, cut_short)
        outcome = answers.outcome(units)
        table.enter_many(group.rows, answers.is_accepted, outcome, screen.final_k)
        statuses = table.outcome.status[group.rows]
        statuses[answers.is_accepted & cut_short] = Status.MAX_ITER if spent else Status.TIME_LIMIT
        table.traces.append(
            BatchedHistories.of(group.items, screen, units, table.kind, self._values)
        )
        self._taken |= answers.is_accepted
        return outcome.x

    def _hand_over(self, items: PerItem, crowd: BatchedGolubKahan | None) -> None:
        """Give each of these an iteration of its own, unless it has an answer or one already."""
        group, items = self._group, items & ~self._taken
        self._taken |= items
        for i in np.flatnonzero(items).tolist():
            settings = self._settings.with_limits(time_limit=self._deadline.seconds_left())
            settings.item = group.items[i]
            if crowd:
                krylov: KrylovSpace = BatchItemKrylov(group, self._plan, crowd, i)
                self._shared[i] = 1  # until the crowd has ended
            else:
                krylov = KrylovSpace(group.vectors, group.n, float(group.units[i]), self._plan)
            goal = self._table.kind(float(self._values[i]))
            self._lockstep.add(i, Lstr(krylov).solve([goal], settings))

    def _is_thin(self, wanted: int) -> bool:
        """Whether the products for items that have ended cost more than the others would alone."""
        wasted = (self._group.size - wanted) * self._group.problem.cost
        return not self._group.backend.remote and wasted > 8 * STEP_OVERHEAD * wanted
