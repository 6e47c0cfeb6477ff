"""Safeguarded Newton iteration on a goal's secular equation.

The multiplier of one goal, followed through the growing Krylov spaces.
"""

from math import ceil, inf, sqrt, ulp
from typing import NamedTuple, TypeAlias

import numpy as np

from .._typing import HostArray, PerItem
from .bidiagonal import Bidiagonal, DampedLsqr
from .goal import Goal
from .per_item import all_items, where
from .rules import Rules

EXACT = 4 * ulp(1.0)
ENOUGH_STEPS = 200  # bisection alone closes any bracket of doubles in fewer


class Root(NamedTuple):
    projection: DampedLsqr
    correction: PerItem  # the root is at projection.multiplier + correction
    steps: int
    found: PerItem


def find_root(
    goal: Goal,
    p: DampedLsqr,
    accuracy: PerItem,
    max_steps: int | None = None,
    tolerance: float = 0.0,
) -> Root:
    """Move λ from `p` until the goal is missed by at most `accuracy`, relatively.

    A last step of δλ is left to the caller, to be taken along dy/dλ. That changes the relative
    gradient by at most δ², which must be negligible beside `tolerance`.
    """
    short = sqrt(min(max(1e-3 * tolerance, ulp(1.0)), 1e-10))
    low, high = goal.least, 2 * goal.most
    limit = ENOUGH_STEPS if max_steps is None else max_steps
    found: PerItem = accuracy == inf  # that leaves an item of a batch alone
    correction: PerItem = 0.0
    for steps in range(limit + 1):
        lam, excess = p.multiplier, goal.excess(p)
        found = found | (abs(excess) <= accuracy) | ((excess < 0) & (lam == 0))
        if all_items(found):
            break
        low, high = where(excess > 0, lam, low), where(excess > 0, high, lam)
        curvature = where(p.square > 0, p.curvature(p.solution()), 0.0)
        trial = where(curvature != 0, goal.newton(p, curvature), low)
        near = (curvature != 0) & (abs(trial - lam) <= short * lam)
        correction = where(found, correction, where(near, trial - lam, 0.0))
        found = found | near | (high - low <= EXACT * high)
        if all_items(found) or steps == limit:
            break
        middle = where(low > 0, low**0.5 * high**0.5, high / 1024)
        trial = where((low < trial) & (trial < high), trial, middle)
        p = DampedLsqr(p.matrix, where(found, lam, trial), p.k)
    return Root(p, correction, steps, found)


ROUGH = 1e-2  # accuracy of a root that is only tracked
STALE = 1e-4  # a smaller miss cannot delay the gradient test
ROOT_SPACING = 1.4  # of k between two tracked roots, which keeps the host work O(k)

Trace: TypeAlias = list[tuple[float, float, float, float, int]]  # λ, ‖y‖², damped, ‖g‖, crossing


class Coefficients(NamedTuple):
    """The coefficients of an answer, x = Vy, and the line along which ‖x‖ may be corrected."""

    y: HostArray
    multiplier: float
    on_boundary: bool
    direction: HostArray | None = None
    stationary: bool = True  # the direction is dy/dλ; otherwise λ stays fixed along it


class MultiplierTracker:
    """Follows y(λ) at a recent λ ≤ λₖ, and solves the secular equation only now and then.

    The gradient norm falls as λ grows, so a test at an old λ is never passed too early.
    """

    def __init__(self, matrix: Bidiagonal, goal: Goal, rules: Rules) -> None:
        self.goal, self._rules = goal, rules
        self.projection = DampedLsqr(matrix, goal.least)
        self.crossing = 0  # the first k whose least-squares iterate overshoots the goal
        self.target: float = rules.tolerance  # the gradient at which λ will be wanted exactly
        self.newton_steps: list[int] = []  # one count for each secular solve
        self.trace: Trace = []
        self._correction = 0.0  # the root is this much beyond the projection's λ
        self._due, self._milestone = 0, 0.0  # the k, and the gradient, of the next root

    def advance(self, still: bool = False) -> DampedLsqr:
        """Take in one more column of B. If `still`, λ does not move."""
        p = self.projection
        p.advance(p.k + 1)
        self._correction = 0.0
        if not self.crossing and self.goal.excess(p) > 0.0:
            self.crossing = p.k
        if self.crossing and not still and (p.k >= self._due or p.gradient <= self._milestone):
            if self._rules.eager:
                self.settle()
            elif (excess := abs(self.goal.excess(p))) > STALE:
                self.settle(min(ROUGH, excess / 2))
            p = self.projection
        self.trace.append((p.multiplier, p.square, p.damped, p.gradient, self.crossing))
        return p

    def settle(self, accuracy: float = EXACT) -> bool:
        """Solve the secular equation, and say whether that worked."""
        if not self.crossing or self._correction:
            return True
        rules = self._rules
        root = find_root(self.goal, self.projection, accuracy, rules.max_newton, rules.tolerance)
        p = self.projection = root.projection
        self._correction = root.correction
        if not rules.eager:
            self._due, self._milestone = ceil(ROOT_SPACING * p.k), sqrt(p.gradient * self.target)
        if root.steps:
            self.newton_steps.append(root.steps)
        return bool(root.found)

    def root(self) -> Root:
        """The solution in the present space."""
        self.settle()
        return Root(self.projection, self._correction, 0, True)

    def return_to(self, k: int) -> None:
        """Go back to the solution in an earlier space."""
        self.projection = DampedLsqr(self.projection.matrix, self.goal.least, k)
        self.crossing, self._correction = self.crossing if self.crossing <= k else 0, 0.0
        self.settle()

    def aim_at(self, goal: Goal) -> None:
        self.goal, self._correction = goal, 0.0
        if goal.excess(self.projection) > 0:
            self.crossing = self.crossing or self.projection.k
        self.settle()

    def forget_later(self) -> None:
        """Drop the trace of the iterations after the present one."""
        del self.trace[self.projection.k :]

    def point(self, root: Root, movable: bool) -> Coefficients:
        """A point on the boundary gets its direction, and so does any that is to be `movable`."""
        p, on_boundary = root.projection, 0 < self.crossing <= root.projection.k
        entries = p.solution()
        y = np.array(entries)
        if not (on_boundary or (movable and p.k)):
            return Coefficients(y, p.multiplier, False)
        slope = np.array(p.derivative(entries))
        y += root.correction * slope
        return Coefficients(y, p.multiplier + root.correction, on_boundary, slope)


def estimated_norms(
    multiplier: float, square: float, damped: float, radius: float | None
) -> tuple[float, float]:
    """‖y‖ and ‖r‖ at λₖ from a projection at λ; the error in ‖r‖ is of second order in λₖ − λ.

    `radius` is None until the boundary is met.
    """
    if radius is not None and radius < inf:
        square = radius * radius
    return sqrt(square), sqrt(max(damped - multiplier * square, 0.0))
