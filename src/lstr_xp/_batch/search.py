"""The searches of a batch's plain items, made at once on vectors across the items.

An item is plain while its gradient falls steadily and one of the `criteria` ends its search. Any
other is handed back, for a `Search` of its own to go through the same columns.
"""

from collections.abc import Sequence
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from .._settings import StoppingMode
from .._subproblem import criteria
from .._subproblem.bidiagonal import Bidiagonal, DampedLsqr
from .._subproblem.criteria import EXACT_FIT, TARGET_ERROR
from .._subproblem.errors import unseen_error
from .._subproblem.goal import Goal, NoiseNorm
from .._subproblem.pace import burst_length, steps_left
from .._subproblem.rules import Rules
from .._subproblem.secular import EXACT, ROOT_SPACING, STALE, Root, find_root
from .._subproblem.stopping import NEAR
from .._typing import PerItem

FAR = 1e75  # a β of this size leaves y, r and the trace of an inverse as they are
NEWTON_STEPS = 40  # an item that needs more is not worth keeping the others waiting


class Reading(NamedTuple):
    """A column for each item. After the `last` of an item, its process needs care."""

    beta: PerItem
    alpha: PerItem
    usable: PerItem
    last: PerItem


class BatchedBidiagonal(Bidiagonal):
    """A matrix for each item."""

    def __init__(self, size: int) -> None:
        super().__init__(1.0)
        self.norm = self.alpha[0] = np.ones(size)

    def extend(self, beta: PerItem, alpha: PerItem, valid: PerItem) -> None:
        """Add a column to each, or padding where there is no `valid` one."""
        longest = np.hypot(beta, np.maximum(alpha, self.alpha[-1]))
        self.norm = np.where(valid, np.maximum(self.norm, longest), self.norm)
        beta, alpha = np.where(valid, beta, FAR), np.where(valid, alpha, FAR)
        self.beta.append(beta)
        self.alpha.append(alpha)
        self.columns.append((beta * beta, alpha * alpha, alpha * beta))
        self.k += 1

    def cut(self, k: PerItem) -> Bidiagonal:
        """Each with padding after its own kth column, to which that is not coupled."""
        cut = Bidiagonal(1.0)
        cut.k, cut.norm = int(k.max()), self.norm
        for j, (beta2, alpha2, coupling) in enumerate(self.columns[: cut.k], start=1):
            kept, inner = j <= k, j < k
            after = np.where(kept, 1.0, FAR * FAR)  # ρ̄ must stay far below the next β
            padded = np.where(kept, beta2, FAR * FAR), np.where(inner, alpha2, after)
            cut.columns.append((*padded, np.where(inner, coupling, 0.0)))
        return cut


class BatchedSearch:
    """Takes in a column of every item at a time, and notes where each search ends."""

    def __init__(self, goal: Goal, rules: Rules, careful: PerItem, candidates: PerItem) -> None:
        """The goal and the rules hold vectors. Items that are not `careful` have `StoppingMode.GRADIENT`."""
        size = len(candidates)
        self.goal, self.rules, self.careful = goal, rules, careful
        self.matrix, self.open = BatchedBidiagonal(size), candidates.copy()
        self.k = np.zeros(size, int)  # where a plain item has ended
        self.crossed = np.zeros(size, bool)
        self.cleared = np.zeros(size, bool)  # nothing that matters was left to find
        self._undamped = DampedLsqr(self.matrix, 0.0)
        self._p = DampedLsqr(self.matrix, goal.least) if np.any(goal.least) else self._undamped
        self._gradients: list[PerItem] = [1.0]
        self._due, self._soonest, self._milestone = 0, 0, 0.0  # of the next roots
        self._first, self._firmness = np.zeros(size, int), np.zeros(size)
        # What a `Scout` knows of the undamped iterates.
        self._below, self._stalled = np.zeros(size, bool), np.zeros(size, bool)
        self._inverse: PerItem = 0.0
        self._total: PerItem = 0.0
        self._dd: PerItem = 1.0
        self._drop: PerItem = 1.0

    def take(self, burst: Sequence[Reading]) -> None:
        """Judge each column in turn. λ moves at the end of the burst, or for a last column."""
        for j, (beta, alpha, usable, last) in enumerate(burst, start=1):
            self.open &= usable
            if not self.open.any():
                return
            self.matrix.extend(beta, alpha, self.open)
            self._scout()
            self._p.advance(k := self.matrix.k)
            self.crossed |= self.open & (self.goal.excess(self._undamped) > 0)
            if j == len(burst) or (self.open & last).any():
                self._track(last | (k in (self.rules.space.rank, self.rules.max_iter)))
            self._judge()
            self._gradients.append(self._p.gradient)
            self.open &= ~last

    def stop(self, at_limit: bool) -> PerItem:
        """End the open items. Returns those that a limit has ended before they met any test."""
        cut_short = self.open & at_limit & (self._first == 0) & ~self._below
        self.k[cut_short], self.open[:] = self.matrix.k, False
        return cut_short

    def stride(self) -> int:
        """The burst that the slowest item would ask for."""
        if not self.open.any():
            return 1
        k, rules, steps = self.matrix.k, self.rules, 1 + self.matrix.k // 4
        now, before = self._gradients[-1], self._gradients[-1 - steps]
        left = steps_left(now, before, steps, rules.tolerance, rules.eps)[self.open].max()
        return burst_length(k, max(left, 2 * (rules.min_iter - k)), sudden=False)

    def roots(self) -> Root:
        """The exact solution of each plain item in its own space."""
        matrix, outside = self.matrix.cut(self.k), self.crossed & (self.k > 0)
        multiplier = np.where(outside, self._p.multiplier, self.goal.least)
        start = DampedLsqr(matrix, multiplier, matrix.k)
        return find_root(self.goal, start, np.where(outside, EXACT, inf), NEWTON_STEPS)

    def _scout(self) -> None:
        s, eps, space = self._undamped, self.rules.eps, self.rules.space
        gradient, damped = s.gradient, s.damped
        s.advance(self.matrix.k)
        self._drop = np.sqrt(s.damped / damped)
        self._inverse = self._inverse + self._dd / s.pivots[-1]
        self._dd = 1.0 + s.ell[-1] * s.ell[-1] * self._dd
        self._total = self._total + 1 / (s.gradient * s.gradient)
        if not np.any((self._total * (NEAR * eps * s.matrix.norm) ** 2 > 1) | (s.damped < eps)):
            return  # all are far from the floor
        closer = (s.damped <= (EXACT_FIT * eps) ** 2) & (self._drop < 0.5)
        self._stalled |= self._below & ~((s.gradient < gradient) | closer)
        self._stalled |= (s.gradient > 0) & criteria.has_rebounded(s, eps, self._total)
        self._below |= criteria.has_landed(s, eps, space, self.rules.tolerance)
        self._stalled |= self._below & ~criteria.is_regular(s, eps, space, self._inverse)

    def _track(self, last: PerItem) -> None:
        p, k = self._p, self.matrix.k
        stale = self.open & self.crossed & (abs(self.goal.excess(p)) > STALE)
        near = (k >= self._soonest) & (p.gradient <= self._milestone)
        if (stale & (near | last | (k >= self._due))).any():
            accuracy = np.where(stale, STALE / 2, inf)
            p = self._p = find_root(self.goal, p, accuracy, NEWTON_STEPS).projection
            self._due, self._soonest = ceil(ROOT_SPACING * k), k + 1 + k // 16
            self._milestone = np.sqrt(p.gradient * self.rules.tolerance)

    def _judge(self) -> None:
        p, rules, eps, space, k = self._p, self.rules, self.rules.eps, self.rules.space, self._p.k
        rounded = criteria.on_floor(p, eps)
        met = rounded | (p.gradient <= rules.tolerance)
        if not (self.open & (met | self._below | self._stalled | (self._first > 0))).any():
            return
        fitting = ~self.crossed & isinstance(self.goal, NoiseNorm)
        current = ~fitting & (~self.crossed | (abs(self.goal.excess(p)) <= STALE))
        met, faint = met & current, ~criteria.is_damped(p, eps)
        under = self._below & faint
        self._first[(self._first == 0) & (met | under)] = k
        begun, swamped = self._first > 0, under & criteria.is_swamped(p, eps, space)

        bounded = met & self._is_bounded(met & self.open & self.careful, rounded)
        cleared = (begun & (k == space.rank)) | (bounded & under & ~swamped)
        if rules.care is StoppingMode.ROUNDING_FLOOR:
            cleared |= under | (begun & (p.gradient <= eps / 4))
        elif (self.open & under).any():
            clear = criteria.is_clear(
                p, self._undamped, eps, space, self._drop, TARGET_ERROR / rules.stretch
            )
            thrifty = criteria.is_thrifty(p, eps, self._first, self._inverse)
            cleared |= under & ~swamped & (clear | (thrifty & ~criteria.is_uneven(eps, space)))

        irregular = faint & self._stalled
        ends = np.where(self.careful, cleared | (bounded & ~under), met)
        ends &= self.open & current & ~irregular & (k >= rules.min_iter)
        self.k[ends], self.cleared[ends] = k, cleared[ends]
        wary = under & (swamped | fitting | ~self.careful | (k < rules.min_iter))
        spent = begun & criteria.is_spent(k, self._first)
        self.open &= ~(ends | irregular | wary | spent | (p.gradient == 0) & current)

    def _is_bounded(self, asked: PerItem, rounded: PerItem) -> PerItem:
        """As in `Assurance`. The firmness is taken only when its least value leaves a doubt."""
        p, aim = self._p, TARGET_ERROR / self.rules.stretch
        error, lam = unseen_error(p, self.rules.space.least) / aim, p.multiplier
        least = np.where(rounded | (lam == 0), 1.0, 10 * lam / (lam + 4 * p.matrix.norm**2))
        unsure = asked & (self._firmness == 0) & (least < error) & (error <= 1)
        if unsure.any():
            self._firmness = np.where(unsure, criteria.firmness(p), self._firmness)
        return (error <= 1) & (error <= np.maximum(least, self._firmness))
