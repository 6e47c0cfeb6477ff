"""Takes a group of items through the iteration: together while it can, and the rest one by one."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from time import monotonic

import numpy as np

from .._backends.vectors import InPlaceVectors
from .._basis.plan import STEP_OVERHEAD, Plan
from .._iteration.krylov import Krylov, known_space
from .._iteration.lstr import Lstr
from .._iteration.settings import Outcome, Settings, is_strict
from .._status import Status
from .._subproblem.goals import Noise, Radius, Units, scaled_together
from .._subproblem.pace import burst_length
from .._subproblem.rules import Care, Rules
from .._subproblem.screen import Screen
from .._typing import Array, Lanes
from .crowd import Crowd
from .driver import Lockstep
from .follower import Follower
from .group import Group
from .items import Traces
from .plain import PlainAnswers
from .table import Table

FEW = 8  # items, below which vectors across them are slower than floats


class March:
    """Each item is screened, or follows the crowd with a search of its own, or goes alone."""

    def __init__(
        self, group: Group, table: Table, settings: Settings, plan: Plan, deadline: float,
        report: Callable[[int], None],
    ) -> None:  # fmt: skip
        """`report` hears how many items are left."""
        self._group, self._table, self._settings, self._plan = group, table, settings, plan
        self._deadline, self._report = deadline, report
        self._values = table.values[group.items.start : group.items.stop]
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
            outcome.products += 2 * min(int(self._shared[i]), len(outcome.history))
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
        settings, units = (
            self._settings,
            Units(np.sqrt(crowd.steps[0].uu) / self._group.units, crowd.alpha),
        )
        self._answer_zeros(crowd, units)
        screen, wanted, count = self._screen(crowd, units), ~self._taken, 1
        while (wanted & crowd.sound).any() and not crowd.is_full and self._in_time():
            readings = crowd.burst(count, wanted, self._in_time)
            self._lockstep.wake(self._lockstep.following())
            for j, (beta, alpha, usable, last) in enumerate(readings, start=1):
                if screen.open.any():
                    screen.open &= usable
                    final = screen.matrix.k + 1 in (screen.rules.space.rank, settings.max_iter)
                    screen.take(beta, alpha, last, final, pause=j == len(readings))
            self._hand_over(~screen.open & (screen.k == 0) & (crowd.good > 0), crowd)
            following, wanted = self._lockstep.following(), screen.open.copy()
            wanted[list(following)] = True
            self._report(int(wanted.sum()))
            if crowd.k == settings.max_iter or self._is_thin(int(wanted.sum())):
                break
            count = max(following.values(), default=1)
            if screen.open.any() and (self._plan.ahead or 0 < self._group.cost <= STEP_OVERHEAD):
                count = max(count, burst_length(crowd.k, screen.left(), sudden=False))
            count = min(count, settings.max_iter - crowd.k)
        crowd.running = False
        x = self._answer_plain(screen, crowd, units)
        self._hand_over(crowd.good > 0, crowd)
        self._shared[self._shared > 0] = crowd.good[self._shared > 0]
        return x

    def _gather(self) -> Crowd | None:
        """A crowd holds its vectors and writes them in place. It has no second pass."""
        group, plan, settings = self._group, self._plan, self._settings
        writes = isinstance(group.vectors, InPlaceVectors) or group.stacked.fixed_shapes
        holds = plan.compress or plan.capacity > settings.max_iter > 0
        if not (writes and holds and self._in_time()):
            return None
        try:
            return Crowd(group, plan, screen=settings.care is Care.FULL)
        except Exception as error:
            group.vectors.raise_unless_out_of_memory(error)
            return None

    def _screen(self, crowd: Crowd, units: Units) -> Screen:
        group, plan, s, eps = self._group, self._plan, self._settings, crowd.stacked.eps
        space = known_space(s, group.shape[1], plan.orthogonal, units.a, crowd.spread)
        space.rank = plan.rank if plan.rank <= plan.orthogonal else 0
        rules = Rules(
            eps,
            s.tolerance(units),
            s.min_iter,
            s.max_iter,
            care=s.care,
            stretch=s.stretch,
            space=space,
        )
        goal, usual = scaled_together(self._table.kind, self._values, units)
        careful = is_strict(rules.tolerance, crowd.stacked.precision) & (s.care is not Care.NONE)
        watched = (
            s.callback or s.steihaug_toint or s.fraction_opt < 1 or s.max_boundary_iter is not None
        )
        plain = len(self._table.values) >= FEW and not watched
        return Screen(
            goal,
            rules,
            careful,
            plain & usual & crowd.sound & ~self._taken & (rules.tolerance >= eps),
        )

    def _answer_zeros(self, crowd: Crowd, units: Units) -> None:
        """x is zero if b is, or if b is all noise."""
        kind, values = self._table.kind, self._values
        zero = crowd.empty | (crowd.sound & (kind is Noise) & (values >= units.b))
        multiplier = inf if kind is Noise else 0.0 if kind is Radius else values
        outcome = Outcome(multiplier=multiplier, residual_norm=units.b, error_bound=0.0, products=1)
        self._table.enter_many(self._group.items, zero, outcome, 0)
        self._taken |= zero

    def _answer_plain(self, screen: Screen, crowd: Crowd, units: Units) -> Array:
        group, limit = (
            self._group,
            Status.MAX_ITER if crowd.k == self._settings.max_iter else Status.TIME_LIMIT,
        )
        if (
            limit is Status.TIME_LIMIT and self._in_time()
        ):  # the crowd has ended for its own reasons
            screen.open[:] = False
        cut_short = screen.stop()
        if not screen.k.any():
            return group.stacked.only(cut_short, crowd.v)
        answers = PlainAnswers(screen, crowd, cut_short)
        outcome = answers.outcome(units)
        self._table.enter_many(group.items, answers.stands, outcome, screen.k)
        self._table.outcome.status[
            np.flatnonzero(answers.stands & cut_short) + group.items.start
        ] = limit
        self._table.traces.append(
            Traces.of(group.items, screen, units, self._table.kind, self._values)
        )
        self._taken |= answers.stands
        return outcome.x

    def _hand_over(self, items: Lanes, crowd: Crowd | None) -> None:
        """Give each of these an iteration of its own, unless it has an answer or one already."""
        group, items = self._group, items & ~self._taken
        self._taken |= items
        for i in np.flatnonzero(items).tolist():
            limit = None if self._deadline == inf else self._deadline - monotonic()
            settings = replace(self._settings, item=group.items[i], time_limit=limit)
            if crowd:
                krylov: Krylov = Follower(group, self._plan, crowd, i)
                self._shared[i] = 1
            else:
                krylov = Krylov(group.vectors, group.shape[1], float(group.units[i]), self._plan)
            self._lockstep.add(
                i, Lstr(krylov).solve([self._table.kind(float(self._values[i]))], settings)
            )

    def _in_time(self) -> bool:
        return self._deadline == inf or monotonic() < self._deadline

    def _is_thin(self, wanted: int) -> bool:
        """Whether the products for items that have ended cost more than the others would alone."""
        group = self._group
        return (
            not group.backend.remote
            and 8 * STEP_OVERHEAD * wanted < (group.size - wanted) * group.cost
        )
