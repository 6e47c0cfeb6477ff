"""An item that has its own `Lstr`, but takes its steps with the crowd for as long as it can."""

from collections.abc import Sequence
from math import sqrt

from .._basis.basis import SecondPass
from .._basis.plan import Plan
from .._iteration.inspection import Inspection, Restart
from .._iteration.krylov import Krylov, Searches
from .._iteration.settings import Outcome
from .._operators.bursts import Clock
from .._operators.guards import Wear
from .._operators.requests import Follow, Steps
from .._subproblem.tracker import Point
from .crowd import Crowd
from .group import Group


class Follower(Krylov):
    """It has only the norms of its vectors until the crowd has ended, and then goes on alone."""

    def __init__(self, group: Group, plan: Plan, crowd: Crowd, item: int) -> None:
        super().__init__(group.vectors, group.n, float(group.units[item]), plan)
        self._crowd: Crowd | None = crowd
        self._item = item

    def start(self, inspection: Inspection, outcome: Outcome) -> Steps[None]:
        assert self._crowd
        process, first, item = self.process, self._crowd.steps[0], self._item
        process.mu, process.nu, process.link = sqrt(first.uu[item]), sqrt(first.vv[item]), 1.0
        process.alpha, process.spread = (
            float(self._crowd.alpha[item]),
            float(self._crowd.spread[item]),
        )
        process.size, process.wear = process.alpha, Wear(process.alpha, self.vectors.eps)
        self.basis.rows.norms.append(process.nu)
        self._begin(inspection.settings, outcome)
        self._catch_up(self._crowd)
        yield from ()

    def grow(
        self, searches: Searches, inspection: Inspection, outcome: Outcome, in_time: Clock | None
    ) -> Steps[bool]:
        if not (crowd := self._crowd):
            return (yield from super().grow(searches, inspection, outcome, in_time))
        k = self.matrix.k
        if crowd.running and crowd.sound[self._item] and k == crowd.k:
            yield Follow(searches[0].stride() if self.plan.ahead else 1)
        self._catch_up(crowd)
        if self.matrix.k == k:
            yield from self.settle()
        return self.matrix.k == k

    def settle(self) -> Steps[None]:
        if not (crowd := self._crowd):
            return
        while crowd.running:
            yield Follow(0)
        self._catch_up(crowd)
        process, rows, self._crowd = self.process, self.basis.rows, None
        process.u, block, squares = crowd.state(self._item)
        rows.adopt(block, squares, process.k + 1)
        process.v = rows.last()
        process.square = self.vectors.square(process.v)

    def regenerate(self, points: Sequence[Point]) -> Steps[SecondPass]:
        raise Restart  # alone, it would not round as it did in the crowd

    def _catch_up(self, crowd: Crowd) -> None:
        process, item = self.process, self._item
        for uu, vv, twice in crowd.steps[process.k + 1 : crowd.good[item] + 1]:
            process.wear.twice, orthogonal = twice, process.k + 1 < self.basis.orthogonal
            squares = [float(uu[item]), float(vv[item])]
            (column,) = process.take(squares, self.basis.rows, orthogonal)  # by the crowd's tests
            self._append([column])
