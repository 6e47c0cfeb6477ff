"""The Golub-Kahan process of many items at once, in bursts of blind steps with K = 1.

An item that has its own `Lstr`, but takes its steps with the crowd for as long as it can.
"""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from .._backends.vectors import Finish, LinearMap
from .._basis.storage import BUDGET, MOST_COMPRESSED, BasisPlan, steps_of_one_kind
from .._iteration.diagnostics import ADJOINT_ROUNDINGS
from .._iteration.krylov import Growth, KrylovSpace, SolveContext
from .._iteration.outcome import Cost
from .._operators.golub_kahan import GolubKahanRecurrence, OrthogonalityLoss
from .._operators.requests import AwaitBatch, Driver, Routine
from .._settings import Deadline
from .._subproblem.search import Search
from .._typing import Array, PerItem
from .lockstep import Group
from .search import BatchedColumn


class Step(NamedTuple):
    """What the host knows of a step, for each item."""

    uu: PerItem
    vv: PerItem
    twice: bool = False  # Gram-Schmidt made two passes


class BatchedGolubKahan(GolubKahanRecurrence):
    """All items take every step. One that needs care is left behind, at the start of that burst."""

    def __init__(self, group: Group, plan: BasisPlan, screen: bool) -> None:
        """Forms u₁ and v₁. To `screen` is to find `spread`. Raises if there is no memory."""
        super().__init__(group.stacked)
        stacked = self.stacked = group.stacked
        self._group, self._plan, self.k, self.running = group, plan, 0, True
        size, n = group.size, group.n
        self.room = _room(plan, size * n * stacked.precision.itemsize)
        self.block = stacked.block((size, self.room, n))
        self.squares = stacked.block((size, self.room), real=True)
        linear_map = LinearMap(*group.products, stacked, 0)
        self.system = Driver(linear_map, group.b, 1.0, group.weights)

        self.u, w, uu = self.system.start()
        zeros = stacked.xp.zeros((size, n), dtype=stacked.dtype, device=stacked.device)
        self.v, self.v_square = stacked.update(w, -1.0, zeros, None, zeros, uu)
        extremes: Sequence[PerItem] = stacked.extremes(self.v) if screen else ()
        uu, vv, peak, *extremes = stacked.read([uu, self.v_square, stacked.peak(w), *extremes])
        self._hold()
        self.steps, self.alpha = [Step(uu, vv)], np.sqrt(uu * vv)
        self.empty = (uu == 0) & (peak == 0)  # b is zero
        self.spread: PerItem = extremes[0] / extremes[1] if screen else np.ones(size)
        self.sound = stacked.in_range(uu) & stacked.in_range(vv)  # all its steps stand
        self.good = np.zeros(size, int)  # steps after which its u is known
        self._orthogonality, self._parked = (
            OrthogonalityLoss(self.alpha, stacked.eps),
            dict[int, tuple[Array, PerItem]](),
        )
        self._size = self.alpha  # the largest α or β so far
        self._orthogonality.two_passes = stacked.is_single  # one pass would soon fail most items
        self._silence()

    @property
    def is_full(self) -> bool:
        return self.k + 1 == self.room

    def burst(self, count: int, wanted: PerItem, deadline: Deadline) -> list[BatchedColumn]:
        """Up to `count` steps for the items that are still `wanted`, and one read."""
        stacked, orthogonality, first = self.stacked, self._orthogonality, self.k
        count = steps_of_one_kind(first, self._plan.orthogonal, min(count, self.room - 1 - first))
        orthogonal = first + 1 < self._plan.orthogonal
        orthogonality.two_passes |= orthogonal and bool(
            (orthogonality.may_outgrow_one_pass(self._size) & wanted & self.sound).any()
        )
        # A launch is saved if v is made in its row, but a caller's products get it contiguous.
        direct = self._plan.ahead and self._group.problem.own_products and not stacked.fixed_shapes
        before, scalars = stacked.copy(self.u), list[Array]()
        while not scalars or (self.k < first + count and not deadline.has_passed()):
            gram_schmidt = self._gram_schmidt() if orthogonal else None
            out = self.block[:, self.k + 1, :] if direct else self.v
            uu = self.next_v(
                self.system.sweep(self.next_u(1.0, None)), -1.0, None, out, gram_schmidt
            )
            scalars += uu, self.v_square
            self.k += 1
            self._hold(written=direct and self.v is out)
        tested = self._group.problem.matrix_free and not first
        values = stacked.read([*scalars, stacked.dot(before, self.u)] if tested else scalars)
        started = self.sound
        if tested:
            self.sound = self.sound & self._matches(values.pop(), *values)
        readings = [
            self._take(*pair, orthogonal) for pair in zip(values[::2], values[1::2], strict=True)
        ]
        self.good[self.sound] = self.k
        if first and len(left := np.flatnonzero(started & ~self.sound)):
            self._parked[first] = self._group.backend.take(before, left), left
        self._silence()
        return readings

    def state(self, item: int) -> tuple[Array, Array, Array]:
        """An item's u after its `good` steps, its vectors v, and their squared norms."""
        u, row = self.u, item
        if not self.sound[item]:
            u, items = self._parked[int(self.good[item])]
            row = int(np.searchsorted(items, item))
        return self._group.vectors.copy(u[row, :]), self.block[item, ...], self.squares[item, :]

    def combine(self, coefficients: PerItem, plain: PerItem) -> Array:
        """Σⱼ cᵢⱼ vⱼ for the `plain` items, and each i. `coefficients` is (i, j, items)."""
        stacked, count = self.stacked, coefficients.shape[1]
        width = self.room if stacked.fixed_shapes else count
        table = np.zeros((len(plain), len(coefficients), width))
        for j, step in enumerate(self.steps[:width]):
            if ((spoilt := ~(step.vv < np.inf)) & plain).any():  # a weight of zero would keep NaN
                self.block = stacked.put(self.block, j, stacked.only(~spoilt, self.block[:, j, :]))
            if j < count:
                norm = (-1) ** j * np.sqrt(step.vv)
                table[:, :, j] = np.where(coefficients[:, j] == 0, 0.0, coefficients[:, j] / norm).T
        return stacked.times(stacked.from_host(table), self.block[:, :width, :])

    def _hold(self, written: bool = False) -> None:
        if not written:
            self.block = self.stacked.put(self.block, self.k, self.v)
        if self.k + 1 < self._plan.orthogonal:
            self.squares = self.stacked.put(self.squares, self.k, self.v_square[:, 0])

    def _gram_schmidt(self) -> Finish:
        count = self._plan.orthogonal if self.stacked.fixed_shapes else self.k + 1
        blocks = [(self.block[:, :count, :], self.squares[:, :count])] * (
            1 + self._orthogonality.two_passes
        )
        return lambda v: self.stacked.orthogonalize(v, blocks, self._plan.real)

    def _take(self, uu: PerItem, vv: PerItem, orthogonal: bool) -> BatchedColumn:
        """A column that needs care is usable if its β is right, and its α no underestimate."""
        stacked, was_sound = self.stacked, self.sound
        beta = np.sqrt(uu * self.steps[-1].vv)
        alpha = np.where(uu == 0, 0.0, np.sqrt(uu * np.maximum(vv, stacked.least_square)))
        usable = was_sound & ((uu == 0) | (stacked.in_range(uu) & (vv < np.inf)))
        self._size = np.maximum(self._size, np.maximum(alpha, beta))
        bearable = self._orthogonality.advance(beta, alpha, self._size) if orthogonal else True
        self.sound = was_sound & stacked.in_range(uu) & stacked.in_range(vv) & bearable
        self.steps.append(Step(uu, vv, self._orthogonality.two_passes))
        return BatchedColumn(beta / self.alpha, alpha / self.alpha, usable, ~self.sound)

    def _matches(self, overlap: PerItem, uu: PerItem, vv: PerItem) -> PerItem:
        """The adjoint test: u₁ᴴAv₁ is α₁ if u₁ and u₂ are orthogonal."""
        first, eps = self.steps[0], self.stacked.eps
        miss = abs(overlap) * np.sqrt(first.vv / first.uu)
        column = np.sqrt(self.alpha**2 + uu * first.vv)
        size = np.hypot(column, np.nan_to_num(np.sqrt(uu * vv), posinf=0.0))
        return (miss <= ADJOINT_ROUNDINGS * eps * size) & (miss <= np.sqrt(eps) * column)

    def _silence(self) -> None:
        """The caller's products get zeros for the items left behind, since NaN may spread there."""
        if not (self._group.problem.own_products or self.sound.all()):
            stacked, ones = self.stacked, self.stacked.xp.ones_like(self.v_square)
            self.u, self.v = stacked.only(self.sound, self.u), stacked.only(self.sound, self.v)
            self.v_square = stacked.choose(self.sound, self.v_square, ones)


def _room(plan: BasisPlan, row_bytes: int) -> int:
    """All rows are allocated at once, so no more than a solve is likely to need."""
    likely = (
        plan.rank + 1 if plan.orthogonal == plan.rank else max(2 * MOST_COMPRESSED, 4 * plan.rank)
    )
    return min(plan.capacity, likely, max(MOST_COMPRESSED, BUDGET // row_bytes))


class BatchItemKrylov(KrylovSpace):
    """It has only the norms of its vectors until the crowd has ended, and then goes on alone."""

    # Alone, it would not round as it did in the batch.
    allows_second_pass = False

    def __init__(self, group: Group, plan: BasisPlan, crowd: BatchedGolubKahan, item: int) -> None:
        super().__init__(group.vectors, group.n, float(group.units[item]), plan)
        self._crowd: BatchedGolubKahan | None = crowd
        self._item = item

    def start(self, context: SolveContext, cost: Cost) -> Routine[None]:
        assert self._crowd
        process, first, item = self.process, self._crowd.steps[0], self._item
        process.mu, process.nu, process.K = sqrt(first.uu[item]), sqrt(first.vv[item]), 1.0
        process.alpha, process.spread = (
            float(self._crowd.alpha[item]),
            float(self._crowd.spread[item]),
        )
        process.a_norm, process.orthogonality = (
            process.alpha,
            OrthogonalityLoss(process.alpha, self.vectors.eps),
        )
        self.basis.rows.norms.append(process.nu)
        self._begin(context.settings, cost)
        self._catch_up(self._crowd)
        yield from ()

    def grow(
        self, searches: Sequence[Search], context: SolveContext, cost: Cost
    ) -> Routine[Growth]:
        if not (crowd := self._crowd):
            return (yield from super().grow(searches, context, cost))
        k = self.matrix.k
        if crowd.running and crowd.sound[self._item] and k == crowd.k:
            yield AwaitBatch(searches[0].next_burst_length() if self.plan.ahead else 1)
        self._catch_up(crowd)
        if self.matrix.k == k:
            yield from self.acquire_vectors()
        return Growth.NOTHING_UNSEEN if self.matrix.k == k else Growth.NEW_COLUMNS

    def acquire_vectors(self) -> Routine[None]:
        if not (crowd := self._crowd):
            return
        while crowd.running:
            yield AwaitBatch(0)
        self._catch_up(crowd)
        process, rows, self._crowd = self.process, self.basis.rows, None
        process.u, block, squares = crowd.state(self._item)
        rows.adopt(block, squares, process.k + 1)
        process.v = rows.last()
        process.v_square = self.vectors.square(process.v)

    def _catch_up(self, crowd: BatchedGolubKahan) -> None:
        process, item = self.process, self._item
        for uu, vv, twice in crowd.steps[process.k + 1 : crowd.good[item] + 1]:
            process.orthogonality.two_passes, orthogonal = (
                twice,
                process.k + 1 < self.basis.orthogonal,
            )
            squares = [float(uu[item]), float(vv[item])]
            # The step has passed the same tests in the batch, so it is accepted.
            (column,) = process.accept_unscaled(squares, self.basis.rows, orthogonal)
            self._append([column])
