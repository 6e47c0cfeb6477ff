"""The searches of a batch's items, made all at once on NumPy vectors across the items.

This is the part of `_subproblem/stopping.py` on which nothing unusual happens, and that module
explains the terms. An item stays here while its gradient falls steadily. It ends here with one of
these verdicts: GRADIENT_MET, FLOOR_REACHED, WHOLE_SPACE, ERROR_BOUNDED, NOTHING_DEEPER,
WELL_CONDITIONED, or a limit before the gradient test. Any other item is *handed back*, and a
`Search` of its own goes through the same columns.

The rotations, Newton's method and the inequalities are those of one problem. Four things are this
module's own:

- The states are masks across the items, and the order of the tests is written again on masks.
- An item is handed back at the first sign of a stall, so no best iterate is kept below the floor.
- λ is found for all items together, and only at the end of a burst.
- A cheap lower bound on `derivative_share` spares most of its O(k) evaluations.
"""

from collections.abc import Sequence
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from .._settings import Limits, StoppingMode
from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr, InverseTrace
from .._subproblem.errors import (
    Accuracy,
    damps_null_vectors,
    remaining_error_bound,
    rounding_of_b_matters,
)
from .._subproblem.goal import Goal, NoiseNorm
from .._subproblem.rounding_floor import (
    EXACT_FIT,
    FAR_FROM_FLOOR,
    RESIDUAL_PROGRESS,
    MatrixInfo,
    has_no_sigma_below,
    has_reached_floor,
    has_rebounded,
    is_backward_stable,
)
from .._subproblem.search import LEAST_BURST_DIVISOR, burst_length, predicted_steps, rate_span
from .._subproblem.secular import EXACT_MISS, HARMLESS_MISS, ROOT_SPACING, Root, find_root
from .._subproblem.stopping import (
    DERIVATIVE_ALLOWANCE,
    ROUNDED_GRADIENT,
    derivative_share,
    is_budget_spent,
    is_nothing_deeper,
    is_well_conditioned_after_doubling,
    may_be_graded,
)
from .._typing import PerItem

# A column with a β of this size leaves y, r and the trace of an inverse as they are, and its
# square is still in range. It pads the matrix of an item that has ended.
PADDING = 1e75
# An item that needs more Newton steps than this is not worth keeping the others waiting.
MAX_BATCHED_NEWTON_STEPS = 40


class BatchedColumn(NamedTuple):
    """The β and α of one step, for each item."""

    beta: PerItem
    alpha: PerItem
    # The item's β is right, and its α is no underestimate.
    is_usable: PerItem
    # The item's process cannot go on with the others after this step.
    is_last: PerItem


class BatchedBidiagonal(Bidiagonal):
    """A matrix B for each item. Each entry is a vector across the items."""

    def __init__(self, size: int) -> None:
        super().__init__(1.0)
        self.norm = self.alpha[0] = np.ones(size)

    def extend(self, beta: PerItem, alpha: PerItem, is_valid: PerItem) -> None:
        """Add a column to each matrix, or padding for an item whose column is not valid."""
        longest = np.hypot(beta, np.maximum(alpha, self.alpha[-1]))
        self.norm = np.where(is_valid, np.maximum(self.norm, longest), self.norm)
        beta = np.where(is_valid, beta, PADDING)
        alpha = np.where(is_valid, alpha, PADDING)
        self.beta.append(beta)
        self.alpha.append(alpha)
        self.columns.append((beta * beta, alpha * alpha, alpha * beta))
        self.k += 1

    def truncated(self, k: PerItem) -> Bidiagonal:
        """Each item's matrix up to its own kth column, followed by padding that is uncoupled."""
        truncated = Bidiagonal(1.0)
        truncated.k = int(k.max())
        truncated.norm = self.norm
        for j, (beta2, alpha2, coupling) in enumerate(self.columns[: truncated.k], start=1):
            is_kept = j <= k
            is_inner = j < k
            # The α that follows the last kept column is 1, so that ρ̄ stays far below the next β.
            padded_alpha2 = np.where(is_kept, 1.0, PADDING * PADDING)
            beta2 = np.where(is_kept, beta2, PADDING * PADDING)
            alpha2 = np.where(is_inner, alpha2, padded_alpha2)
            truncated.columns.append((beta2, alpha2, np.where(is_inner, coupling, 0.0)))
        return truncated


class BatchedFloorMonitor:
    """Follows the undamped iterates, as `RoundingFloorMonitor` does, up to the first stall."""

    def __init__(self, matrix: Bidiagonal, accuracy: Accuracy, info: MatrixInfo, size: int) -> None:
        self._accuracy = accuracy
        self._info = info
        self.undamped = DampedLsqr(matrix, 0.0)
        self.inverse_trace = InverseTrace()
        # ‖rₖ‖/‖rₖ₋₁‖.
        self.residual_ratio: PerItem = 1.0
        self.has_reached_floor = np.zeros(size, bool)
        # The gradient has rebounded; or, below the floor, it has not fallen or B is singular.
        self.has_stalled = np.zeros(size, bool)
        self._reciprocal_sum: PerItem = 0.0

    def advance(self) -> None:
        """Take in one more column."""
        undamped, eps, info = self.undamped, self._accuracy.eps, self._info
        previous_gradient, previous_objective = undamped.gradient, undamped.objective
        undamped.advance(undamped.k + 1)
        self.residual_ratio = np.sqrt(undamped.objective / previous_objective)
        trace = self.inverse_trace.advance(undamped)
        self._reciprocal_sum = self._reciprocal_sum + 1 / (undamped.gradient * undamped.gradient)

        near_floor = FAR_FROM_FLOOR * eps * undamped.matrix.norm
        if not np.any((self._reciprocal_sum * near_floor**2 > 1) | (undamped.objective < eps)):
            return
        is_exact_fit = undamped.objective <= (EXACT_FIT * eps) ** 2
        fits_closer = is_exact_fit & (self.residual_ratio < RESIDUAL_PROGRESS)
        is_better = (undamped.gradient < previous_gradient) | fits_closer
        self.has_stalled |= self.has_reached_floor & ~is_better
        rebounds = has_rebounded(undamped, eps, self._reciprocal_sum)
        self.has_stalled |= (undamped.gradient > 0) & rebounds
        self.has_reached_floor |= has_reached_floor(undamped, eps, info, self._accuracy.tolerance)
        is_regular = has_no_sigma_below(info.null_level, undamped, eps, info, trace)
        self.has_stalled |= self.has_reached_floor & ~is_regular


class BatchedSearch:
    """Takes in a column of every item at a time, and notes where each item's search ends.

    An item is open, or has ended at `final_k` > 0, or has been handed back.
    """

    def __init__(
        self,
        goal: Goal,
        accuracy: Accuracy,
        limits: Limits,
        info: MatrixInfo,
        confirms_x: PerItem,
        is_open: PerItem,
    ) -> None:
        """An item for which `confirms_x` is false has the mode GRADIENT."""
        size = len(is_open)
        self.goal = goal
        self.accuracy = accuracy
        self.info = info
        self.confirms_x = confirms_x
        self._limits = limits
        self.matrix = BatchedBidiagonal(size)
        self.is_open = is_open.copy()
        self.final_k = np.zeros(size, int)
        self.has_crossed = np.zeros(size, bool)
        # The search has ended where no singular value that matters can be left to find.
        self.is_exhaustive = np.zeros(size, bool)

        self._floor = BatchedFloorMonitor(self.matrix, accuracy, info, size)
        self._iterate = self._floor.undamped
        if np.any(goal.min_multiplier):
            self._iterate = DampedLsqr(self.matrix, goal.min_multiplier)
        self._gradients: list[PerItem] = [1.0]
        # The k at which each item left the state ITERATING, or 0.
        self._first_met = np.zeros(size, int)
        self._derivative_share = np.zeros(size)
        # The next roots are due at this k; or at this gradient, but not before the earliest k.
        self._due_k = 0
        self._due_gradient: PerItem = 0.0
        self._earliest_k = 0

    def take(self, burst: Sequence[BatchedColumn]) -> None:
        """Decide on each column in turn."""
        for j, column in enumerate(burst, start=1):
            self.is_open &= column.is_usable
            if not self.is_open.any():
                return
            self.matrix.extend(column.beta, column.alpha, self.is_open)
            k = self.matrix.k
            self._floor.advance()
            self._iterate.advance(k)
            self.has_crossed |= self.is_open & (self.goal.miss(self._floor.undamped) > 0)
            if j == len(burst) or (self.is_open & column.is_last).any():
                is_last_for_all = k in (self.info.whole_dimension, self._limits.max_iter)
                self._update_multipliers(column.is_last | is_last_for_all)
            self._decide()
            self._gradients.append(self._iterate.gradient)
            self.is_open &= ~column.is_last

    def close(self, is_at_limit: bool) -> PerItem:
        """Hand back the open items, but for those that a limit has cut short. Returns those."""
        has_met_nothing = (self._first_met == 0) & ~self._floor.has_reached_floor
        is_cut_short = self.is_open & is_at_limit & has_met_nothing
        self.final_k[is_cut_short] = self.matrix.k
        self.is_open[:] = False
        return is_cut_short

    def next_burst_length(self) -> int:
        """The burst that the slowest open item would ask for."""
        if not self.is_open.any():
            return 1
        k, accuracy = self.matrix.k, self.accuracy
        span = rate_span(k)
        now = self._gradients[-1]
        before = self._gradients[-1 - span]
        steps = predicted_steps(now, before, span, accuracy.tolerance, accuracy.eps)
        steps_left = max(steps[self.is_open].max(), 2 * (self._limits.min_iter - k))
        return burst_length(k, steps_left, has_early_stop=False)

    def roots(self) -> Root:
        """The exact solution of each item that has ended, in its own space."""
        matrix = self.matrix.truncated(self.final_k)
        on_boundary = self.has_crossed & (self.final_k > 0)
        multiplier = np.where(on_boundary, self._iterate.multiplier, self.goal.min_multiplier)
        start = DampedLsqr(matrix, multiplier, matrix.k)
        max_miss = np.where(on_boundary, EXACT_MISS, inf)
        return find_root(self.goal, start, max_miss, MAX_BATCHED_NEWTON_STEPS)

    def _update_multipliers(self, is_last: PerItem) -> None:
        """If any item's root is due, as in `MultiplierTracker`, find those of all items."""
        iterate, k = self._iterate, self.matrix.k
        is_stale = self.is_open & self.has_crossed & (abs(self.goal.miss(iterate)) > HARMLESS_MISS)
        is_near = (k >= self._earliest_k) & (iterate.gradient <= self._due_gradient)
        if not (is_stale & (is_near | is_last | (k >= self._due_k))).any():
            return
        max_miss = np.where(is_stale, HARMLESS_MISS / 2, inf)
        self._iterate = find_root(self.goal, iterate, max_miss, MAX_BATCHED_NEWTON_STEPS).iterate
        self._due_k = ceil(ROOT_SPACING * k)
        self._due_gradient = np.sqrt(self._iterate.gradient * self.accuracy.tolerance)
        # Among many items, some gradient is always due. This keeps the cost at O(k) in all.
        self._earliest_k = k + 1 + k // LEAST_BURST_DIVISOR

    def _decide(self) -> None:
        """End the items that have a verdict at this k, and hand back those that need more care."""
        iterate, floor, eps, k = self._iterate, self._floor, self.accuracy.eps, self.matrix.k
        is_at_rounding_limit = is_backward_stable(iterate, eps)
        is_met = is_at_rounding_limit | (iterate.gradient <= self.accuracy.tolerance)
        is_near_end = is_met | floor.has_reached_floor | floor.has_stalled | (self._first_met > 0)
        if not (self.is_open & is_near_end).any():
            return

        # A test counts only at a λ that is current, and not while ‖r‖ is above a noise norm.
        is_above_noise = ~self.has_crossed & isinstance(self.goal, NoiseNorm)
        has_root = ~self.has_crossed | (abs(self.goal.miss(iterate)) <= HARMLESS_MISS)
        is_current = has_root & ~is_above_noise
        is_met = is_met & is_current

        # The moves to CONFIRMING and to BELOW_FLOOR.
        is_undamped = ~damps_null_vectors(iterate, eps)
        is_below_floor = floor.has_reached_floor & is_undamped
        self._first_met[(self._first_met == 0) & (is_met | is_below_floor)] = k
        is_confirming = self._first_met > 0

        # The verdicts.
        needs_column_norms = is_below_floor & rounding_of_b_matters(iterate, eps, self.info)
        is_clean = is_below_floor & ~needs_column_norms
        is_bounded = is_met & self._is_error_bounded(is_met, is_at_rounding_limit)
        is_exhaustive = (is_confirming & (k == self.info.whole_dimension)) | (is_bounded & is_clean)
        if self.accuracy.mode is StoppingMode.ROUNDING_FLOOR:
            is_tiny = iterate.gradient <= ROUNDED_GRADIENT * eps
            is_exhaustive |= is_below_floor | (is_confirming & is_tiny)
        elif (self.is_open & is_below_floor).any():
            is_exhaustive |= is_clean & self._has_searched_deep_enough()
        is_confirmed = is_exhaustive | (is_bounded & ~is_below_floor)
        has_stalled = is_undamped & floor.has_stalled
        is_too_soon = k < self._limits.min_iter
        ends = np.where(self.confirms_x, is_confirmed, is_met)
        ends &= self.is_open & is_current & ~has_stalled & (not is_too_soon)
        self.final_k[ends] = k
        self.is_exhaustive[ends] = is_exhaustive[ends]

        # The items that only a search of their own can take further.
        is_unusual = needs_column_norms | is_above_noise | ~self.confirms_x | is_too_soon
        is_spent = is_confirming & is_budget_spent(k, self._first_met)
        has_broken_down = (iterate.gradient == 0) & is_current
        is_handed_back = has_stalled | (is_below_floor & is_unusual) | is_spent | has_broken_down
        self.is_open &= ~(ends | is_handed_back)

    def _has_searched_deep_enough(self) -> PerItem:
        """The verdict NOTHING_DEEPER; or WELL_CONDITIONED, where no probe of A would follow it."""
        iterate, floor, accuracy = self._iterate, self._floor, self.accuracy
        is_deep = is_nothing_deeper(
            iterate, floor.undamped, floor.residual_ratio, accuracy, self.info
        )
        is_well_conditioned = is_well_conditioned_after_doubling(
            iterate, accuracy.eps, self._first_met, floor.inverse_trace.value
        )
        return is_deep | (is_well_conditioned & ~may_be_graded(accuracy.eps, self.info))

    def _is_error_bounded(self, is_met: PerItem, is_at_rounding_limit: PerItem) -> PerItem:
        """The test of ERROR_BOUNDED. `derivative_share` is computed only where it can matter."""
        iterate, lam = self._iterate, self._iterate.multiplier
        error = remaining_error_bound(iterate, self.info.sigma_min) / self.accuracy.target_error
        # The eigenvalues of BᵀB are at most 4 · norm², which bounds `inverse_quotient` from below.
        least_share = DERIVATIVE_ALLOWANCE * lam / (lam + 4 * iterate.matrix.norm**2)
        least_share = np.where(is_at_rounding_limit | (lam == 0), 1.0, least_share)
        is_asked = is_met & self.is_open & self.confirms_x
        is_unsure = is_asked & (self._derivative_share == 0) & (least_share < error) & (error <= 1)
        if is_unsure.any():
            share = derivative_share(iterate)
            self._derivative_share = np.where(is_unsure, share, self._derivative_share)
        return (error <= 1) & (error <= np.maximum(least_share, self._derivative_share))
