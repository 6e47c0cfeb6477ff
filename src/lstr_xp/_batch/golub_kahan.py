"""The Golub-Kahan process of many items at once, and one item's view of it.

The items take unscaled steps with K = 1, in the symbols of `_operators/golub_kahan.py`:

    u ← u − Av/‖v‖²,    v ← v + Aᴴu/‖u‖²,    β = ‖u‖‖v_old‖,    α = ‖u‖‖v‖.

Such steps need no scalar from the host, so one kernel serves all the items. But a step that fails
for one item cannot be made again for that item alone. The item then *drops out*, as it stood at the
start of that burst, and goes on with a process of its own.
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
from .lockstep import ItemGroup
from .search import BatchedColumn

# Without full reorthogonalisation, room is made for this many times min(m, n) vectors, or for the
# second number if that is larger. Both are heuristic: an item that needs more goes on alone.
LIKELY_STEPS_PER_RANK = 4
LEAST_LIKELY_STEPS = 2 * MOST_COMPRESSED


class BatchedStep(NamedTuple):
    """What the host has read of one step: ‖u‖² and ‖v‖² for each item."""

    uu: PerItem
    vv: PerItem
    # Gram-Schmidt made two passes in this step.
    two_passes: bool = False


class DroppedItems(NamedTuple):
    """The items that dropped out in one burst, and a row of u for each from before that burst."""

    items: PerItem
    u: Array


class BatchedGolubKahan(GolubKahanRecurrence):
    """Makes every step for all the items of a group, and stores every v. It has no second pass."""

    def __init__(self, group: ItemGroup, plan: BasisPlan, find_spread: bool) -> None:
        """Form u₁ and v₁. This raises the library's error if the basis does not fit in memory."""
        kernels = self.kernels = group.batched_vectors
        super().__init__(kernels)
        self._group = group
        self._plan = plan
        self.k = 0
        # This is true until the dispatcher has asked for its last burst.
        self.is_running = True
        self.driver = Driver(
            LinearMap(*group.products, kernels, 0), group.b, 1.0, group.inverse_scale
        )

        # The basis vectors, as (item, j, entry), and their squared norms.
        size, n = group.size, group.n
        self._capacity = _capacity(plan, size * n * kernels.precision.itemsize)
        self._basis = kernels.block((size, self._capacity, n))
        self._basis_squares = kernels.block((size, self._capacity), real=True)

        # v₁ = Aᴴb/‖b‖² is an unscaled half step from v = 0.
        self.u, Atu, uu = self.driver.start()
        zeros = kernels.xp.zeros((size, n), dtype=kernels.dtype, device=kernels.device)
        self.v, self.v_square = kernels.update(Atu, -1.0, zeros, None, zeros, uu)
        extremes: Sequence[PerItem] = kernels.extremes(self.v) if find_spread else ()
        uu, vv, peak, *extremes = kernels.read([uu, self.v_square, kernels.peak(Atu), *extremes])
        self._store_v()
        self.steps = [BatchedStep(uu, vv)]
        self.first_alpha = np.sqrt(uu * vv)
        self.has_zero_b = (uu == 0) & (peak == 0)
        # The least entry of v₁ that is not zero, over the largest.
        self.spread: PerItem = extremes[0] / extremes[1] if find_spread else np.ones(size)

        # An item is active until it drops out. Its valid steps are those up to the last burst that
        # it came through, since its u is known only between bursts.
        self.is_active = kernels.in_range(uu) & kernels.in_range(vv)
        self.valid_steps = np.zeros(size, int)
        # The key is the k at which the burst began.
        self._dropped: dict[int, DroppedItems] = {}
        # The largest α or β so far, which stands for ‖A‖.
        self._a_norm = self.first_alpha
        self._orthogonality = OrthogonalityLoss(self.first_alpha, kernels.eps)
        # In single precision, one pass of Gram-Schmidt would soon make most items drop out.
        self._orthogonality.two_passes = kernels.is_single
        self._zero_dropped_items()

    @property
    def is_full(self) -> bool:
        return self.k + 1 == self._capacity

    def burst(self, count: int, is_waiting: PerItem, deadline: Deadline) -> list[BatchedColumn]:
        """Make up to `count` steps with one read, for the sake of the items that are waiting."""
        kernels, first_k = self.kernels, self.k
        count = min(count, self._capacity - 1 - first_k)
        count = steps_of_one_kind(first_k, self._plan.orthogonal, count)
        orthogonal = first_k + 1 < self._plan.orthogonal
        if orthogonal:
            may_outgrow = self._orthogonality.may_outgrow_one_pass(self._a_norm)
            self._orthogonality.two_passes |= bool(
                (may_outgrow & is_waiting & self.is_active).any()
            )

        old_u = kernels.copy(self.u)
        was_active = self.is_active
        squares = self._run_steps(count, orthogonal, deadline)
        # The first burst has one step, which also tests the caller's adjoint.
        if self._group.problem.matrix_free and not first_k:
            *squares, overlap = kernels.read([*squares, kernels.dot(old_u, self.u)])
            self.is_active = self.is_active & self._passes_adjoint_test(overlap, *squares)
        else:
            squares = kernels.read(squares)
        pairs = zip(squares[::2], squares[1::2], strict=True)
        columns = [self._accept_step(uu, vv, orthogonal) for uu, vv in pairs]

        self.valid_steps[self.is_active] = self.k
        dropped = np.flatnonzero(was_active & ~self.is_active)
        # An item that drops out of the first burst starts again from b, and needs no u.
        if first_k and len(dropped):
            self._dropped[first_k] = DroppedItems(dropped, self._group.backend.take(old_u, dropped))
        self._zero_dropped_items()
        return columns

    def vectors_of(self, item: int) -> tuple[Array, Array, Array]:
        """An item's u after its valid steps, its vectors v, and their squared norms."""
        if self.is_active[item]:
            u = self.u[item, :]
        else:
            dropped = self._dropped[int(self.valid_steps[item])]
            u = dropped.u[int(np.searchsorted(dropped.items, item)), :]
        return self._group.vectors.copy(u), self._basis[item, ...], self._basis_squares[item, :]

    def combine(self, coefficients: PerItem, is_wanted: PerItem) -> Array:
        """Σⱼ cᵢⱼvⱼ with the unit vectors vⱼ, for each i. Only the wanted items' sums are valid.

        `coefficients` has the axes (i, j, item), and the result has (item, i, entry).
        """
        kernels, count = self.kernels, coefficients.shape[1]
        width = self._capacity if kernels.fixed_shapes else count
        table = np.zeros((len(is_wanted), len(coefficients), width))
        for j, step in enumerate(self.steps[:width]):
            # A vector from after an item's end may be NaN, which a zero coefficient would keep.
            is_finite = step.vv < np.inf
            if (is_wanted & ~is_finite).any():
                cleaned = kernels.only(is_finite, self._basis[:, j, :])
                self._basis = kernels.put(self._basis, j, cleaned)
            if j < count:
                signed_norm = (-1) ** j * np.sqrt(step.vv)
                column = coefficients[:, j]
                table[:, :, j] = np.where(column == 0, 0.0, column / signed_norm).T
        return kernels.times(kernels.from_host(table), self._basis[:, :width, :])

    def _run_steps(self, count: int, orthogonal: bool, deadline: Deadline) -> list[Array]:
        """The device's part of a burst. Returns each ‖u‖² and ‖v‖² in turn, still unread."""
        # To form v in its row of the basis saves a launch, but that row is not contiguous, which
        # a caller's products may not expect.
        has_own_products = self._group.problem.own_products
        in_basis = self._plan.uses_bursts and has_own_products and not self.kernels.fixed_shapes
        sweep = self.driver.sweep
        last_k = self.k + count
        squares: list[Array] = []
        while not squares or (self.k < last_k and not deadline.has_passed()):
            gram_schmidt = self._gram_schmidt() if orthogonal else None
            out = self._basis[:, self.k + 1, :] if in_basis else self.v
            # The reply gets no name, which would keep Aᴴu alive through the next product.
            uu = self.next_v(sweep(self.next_u(1.0, None)), -1.0, None, out, gram_schmidt)
            squares += uu, self.v_square
            self.k += 1
            self._store_v(is_in_basis=in_basis and self.v is out)
        return squares

    def _store_v(self, is_in_basis: bool = False) -> None:
        if not is_in_basis:
            self._basis = self.kernels.put(self._basis, self.k, self.v)
        if self.k + 1 < self._plan.orthogonal:
            self._basis_squares = self.kernels.put(self._basis_squares, self.k, self.v_square[:, 0])

    def _gram_schmidt(self) -> Finish:
        count = self._plan.orthogonal if self.kernels.fixed_shapes else self.k + 1
        block = self._basis[:, :count, :], self._basis_squares[:, :count]
        passes = [block, block] if self._orthogonality.two_passes else [block]
        return lambda v: self.kernels.orthogonalize(v, passes, self._plan.real_inner_product)

    def _accept_step(self, uu: PerItem, vv: PerItem, orthogonal: bool) -> BatchedColumn:
        """The column of one step. The items for which the step has failed drop out.

        The column of a failed step may still end the item's search, as it does at a breakdown. That
        needs a β that is right, and an α that is no underestimate.
        """
        kernels = self.kernels
        beta = np.sqrt(uu * self.steps[-1].vv)
        alpha = np.where(uu == 0, 0.0, np.sqrt(uu * np.maximum(vv, kernels.least_square)))
        is_usable = self.is_active & ((uu == 0) | (kernels.in_range(uu) & (vv < np.inf)))
        self._a_norm = np.maximum(self._a_norm, np.maximum(alpha, beta))
        has_succeeded = kernels.in_range(uu) & kernels.in_range(vv)
        if orthogonal:
            has_succeeded &= self._orthogonality.advance(beta, alpha, self._a_norm)
        self.is_active = self.is_active & has_succeeded
        self.steps.append(BatchedStep(uu, vv, self._orthogonality.two_passes))
        unit = self.first_alpha
        return BatchedColumn(beta / unit, alpha / unit, is_usable, ~self.is_active)

    def _passes_adjoint_test(self, overlap: PerItem, uu: PerItem, vv: PerItem) -> PerItem:
        """u₁ᴴAv₁ equals α₁ if u₁ and u₂ are orthogonal. `overlap` is that of their arrays.

        An item passes only if `OperatorDiagnostics` would find nothing to measure or to report.
        """
        first, eps = self.steps[0], self.kernels.eps
        miss = abs(overlap) * np.sqrt(first.vv / first.uu)
        column_norm = np.sqrt(self.first_alpha**2 + uu * first.vv)
        a_norm = np.hypot(column_norm, np.nan_to_num(np.sqrt(uu * vv), posinf=0.0))
        return (miss <= ADJOINT_ROUNDINGS * eps * a_norm) & (miss <= np.sqrt(eps) * column_norm)

    def _zero_dropped_items(self) -> None:
        """Give a caller's products zeros for those items, since a NaN may spread between rows."""
        if self._group.problem.own_products or self.is_active.all():
            return
        kernels = self.kernels
        self.u = kernels.only(self.is_active, self.u)
        self.v = kernels.only(self.is_active, self.v)
        ones = kernels.xp.ones_like(self.v_square)
        self.v_square = kernels.choose(self.is_active, self.v_square, ones)


def _capacity(plan: BasisPlan, bytes_per_step: int) -> int:
    """The vectors to store. All are allocated at once, so they are no more than seem needed."""
    if plan.orthogonal == plan.max_dimension:
        likely = plan.max_dimension + 1
    else:
        likely = max(LEAST_LIKELY_STEPS, LIKELY_STEPS_PER_RANK * plan.max_dimension)
    affordable = max(MOST_COMPRESSED, BUDGET // bytes_per_step)
    return min(plan.capacity, likely, affordable)


class BatchItemKrylov(KrylovSpace):
    """The Krylov space of an item that has its own `Lstr`, but takes its steps with the batch.

    While the batch runs, this space has only the norms of its vectors. Once the batch has ended, it
    takes over the vectors, and grows as any other space does.
    """

    # By itself, the item would not round as it did in the batch.
    allows_second_pass = False

    def __init__(
        self, group: ItemGroup, plan: BasisPlan, batch: BatchedGolubKahan, item: int
    ) -> None:
        super().__init__(group.vectors, group.n, float(group.b_units[item]), plan)
        # This is None once the space has its own vectors.
        self._batch: BatchedGolubKahan | None = batch
        self._item = item

    def start(self, context: SolveContext, cost: Cost) -> Routine[None]:
        """Copy the scalars of the batch's start, and of the steps that it has made since."""
        batch, process, item = self._batch, self.process, self._item
        assert batch
        process.mu = sqrt(batch.steps[0].uu[item])
        process.nu = sqrt(batch.steps[0].vv[item])
        process.K = 1.0
        process.alpha = float(batch.first_alpha[item])
        process.a_norm = process.alpha
        process.spread = float(batch.spread[item])
        process.orthogonality = OrthogonalityLoss(process.alpha, self.vectors.eps)
        self.basis.rows.norms.append(process.nu)
        self._begin(context.settings, cost)
        self._copy_new_columns(batch)
        yield from ()

    def grow(
        self, searches: Sequence[Search], context: SolveContext, cost: Cost
    ) -> Routine[Growth]:
        batch = self._batch
        if not batch:
            return (yield from super().grow(searches, context, cost))
        k = self.matrix.k
        if batch.is_running and batch.is_active[self._item] and k == batch.k:
            yield AwaitBatch(searches[0].next_burst_length() if self.plan.uses_bursts else 1)
        self._copy_new_columns(batch)
        if self.matrix.k == k:
            # The batch has no more steps for this item.
            yield from self.acquire_vectors()
        return Growth.NOTHING_UNSEEN if self.matrix.k == k else Growth.NEW_COLUMNS

    def acquire_vectors(self) -> Routine[None]:
        """Wait for the batch to end, and take over this item's u and its rows of the basis."""
        batch, process = self._batch, self.process
        if not batch:
            return
        while batch.is_running:
            yield AwaitBatch(0)
        self._copy_new_columns(batch)
        self._batch = None
        process.u, basis, squares = batch.vectors_of(self._item)
        self.basis.rows.adopt(basis, squares, process.k + 1)
        process.v = self.basis.rows.last()
        process.v_square = self.vectors.square(process.v)

    def _copy_new_columns(self, batch: BatchedGolubKahan) -> None:
        process, item = self.process, self._item
        for step in batch.steps[process.k + 1 : batch.valid_steps[item] + 1]:
            process.orthogonality.two_passes = step.two_passes
            orthogonal = process.k + 1 < self.basis.orthogonal
            squares = [float(step.uu[item]), float(step.vv[item])]
            # The step has passed the same tests in the batch, so it is accepted.
            (column,) = process.accept_unscaled(squares, self.basis.rows, orthogonal)
            self._append([column])
