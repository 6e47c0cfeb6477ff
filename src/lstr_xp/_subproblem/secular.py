"""The multiplier λₖ: safeguarded Newton iteration on a goal's secular equation, and when to run it.

A Newton step costs O(k), so to solve the equation at every k would cost O(k²) in all. But λₖ only
grows with k, and the gradient norm falls as λ grows. A gradient test at an older λ is therefore
never passed too early, and `MultiplierTracker` solves the equation only now and then.

Moré and Sorensen, "Computing a trust region step", SIAM Journal on Scientific and Statistical
Computing 4, 1983.
"""

from math import ceil, inf, sqrt, ulp
from typing import NamedTuple, TypeAlias

import numpy as np

from .._settings import NewtonSettings
from .._typing import HostArray, PerItem
from .bidiagonal import Bidiagonal, DampedLsqr
from .goal import Goal
from .per_item import all_items, where

# The relative miss of a root that counts as exact: the rounding of ‖y‖ and of the quotient by Δ.
EXACT_MISS = 4 * ulp(1.0)
# The relative miss of a root that is only tracked, and will be found again later.
ROUGH_MISS = 1e-2
# A λ that misses the goal by less than this cannot delay the gradient test, so it is kept.
HARMLESS_MISS = 1e-4
# The factor by which k grows between two tracked roots. Their costs then sum to O(k).
ROOT_SPACING = 1.4
# Bisection alone closes any bracket of doubles in fewer steps.
ENOUGH_NEWTON_STEPS = 200
# A bracket that starts at zero has no geometric mean, so its top is divided by this instead.
BRACKET_SHRINKAGE = 1024
# A last Newton step of relative length δ may be taken along dy/dλ, which adds δ² to the gradient.
# δ² may be this share of the tolerance, up to a cap that keeps λ itself right to ten digits.
LINEARISED_SHARE = 1e-3
LINEARISED_CAP = 1e-10

# For each iteration: λ, ‖y‖², the objective, ‖g‖, and `MultiplierTracker.crossing`. They are plain
# tuples, since a named one would take a noticeable share of a small iteration.
IterationLog: TypeAlias = list[tuple[float, float, float, float, int]]


class Root(NamedTuple):
    """A solution of the secular equation. Its λ is `iterate.multiplier + correction`."""

    iterate: DampedLsqr
    correction: PerItem
    newton_steps: int
    found: PerItem


class Coefficients(NamedTuple):
    """The y of an answer x = Vy, with the direction along which ‖x‖ may be corrected."""

    y: HostArray
    multiplier: float
    on_boundary: bool
    direction: HostArray | None = None
    # If true, the direction is dy/dλ. Otherwise it is the last step of LSQR, and λ stays fixed.
    is_derivative: bool = True


def find_root(
    goal: Goal,
    iterate: DampedLsqr,
    max_miss: PerItem,
    max_steps: int | None = None,
    tolerance: float = 0.0,
) -> Root:
    """Move λ from that of `iterate` until the goal's relative miss is at most `max_miss`.

    An item of a batch whose `max_miss` is infinite keeps its λ. A last short step is not evaluated,
    but returned as the root's `correction`; `tolerance` is the one on the gradient.
    """
    short_step = sqrt(min(max(LINEARISED_SHARE * tolerance, ulp(1.0)), LINEARISED_CAP))
    low = goal.min_multiplier
    high = 2 * goal.max_multiplier
    limit = ENOUGH_NEWTON_STEPS if max_steps is None else max_steps
    found: PerItem = max_miss == inf
    correction: PerItem = 0.0
    for steps in range(limit + 1):
        lam = iterate.multiplier
        miss = goal.miss(iterate)
        is_interior = (miss < 0) & (lam == 0)
        found = found | (abs(miss) <= max_miss) | is_interior
        if all_items(found):
            break
        low = where(miss > 0, lam, low)
        high = where(miss > 0, high, lam)
        quotient = where(iterate.y_squared > 0, iterate.inverse_quotient(), 0.0)
        trial = where(quotient != 0, goal.newton_step(iterate, quotient), low)
        is_short = (quotient != 0) & (abs(trial - lam) <= short_step * lam)
        correction = where(found, correction, where(is_short, trial - lam, 0.0))
        found = found | is_short | (high - low <= EXACT_MISS * high)
        if all_items(found) or steps == limit:
            break
        # Rounding can carry a step out of the bracket. Bisection in log λ then takes its place.
        middle = where(low > 0, low**0.5 * high**0.5, high / BRACKET_SHRINKAGE)
        trial = where((low < trial) & (trial < high), trial, middle)
        iterate = DampedLsqr(iterate.matrix, where(found, lam, trial), iterate.k)
    return Root(iterate, correction, steps, found)


class MultiplierTracker:
    """Follows the iterate at a recent λ ≤ λₖ through the columns of B.

    λ is found again when k has grown by `ROOT_SPACING`, when the gradient has come half way to the
    tolerance on a logarithmic scale, and when `solve` is called.
    """

    def __init__(
        self, matrix: Bidiagonal, goal: Goal, tolerance: float, newton: NewtonSettings
    ) -> None:
        self.goal = goal
        self.iterate = DampedLsqr(matrix, goal.min_multiplier)
        # The first k at which the undamped iterate overshoots the goal, or 0 until there is one.
        self.crossing = 0
        self.log: IterationLog = []
        # The number of steps in each solve of the secular equation.
        self.newton_steps: list[int] = []
        self._newton = newton
        self._tolerance = tolerance
        # The gradient at which the exact λ will be wanted.
        self._final_gradient = tolerance
        # The root is this much beyond the iterate's λ.
        self._correction = 0.0
        # The next root is due at this k, or at this gradient.
        self._due_k = 0
        self._due_gradient = 0.0

    def advance(self, hold_multiplier: bool = False) -> DampedLsqr:
        """Take in one more column of B."""
        iterate = self.iterate
        iterate.advance(iterate.k + 1)
        self._correction = 0.0
        if not self.crossing and self.goal.miss(iterate) > 0.0:
            self.crossing = iterate.k
        may_move = self.crossing and not hold_multiplier
        if may_move and (iterate.k >= self._due_k or iterate.gradient <= self._due_gradient):
            self._update_multiplier()
            iterate = self.iterate
        lam = iterate.multiplier
        self.log.append(
            (lam, iterate.y_squared, iterate.objective, iterate.gradient, self.crossing)
        )
        return iterate

    def solve(self, max_miss: float = EXACT_MISS) -> bool:
        """Solve the secular equation in the present space. Returns whether the root was found."""
        if not self.crossing or self._correction:
            return True
        max_steps = self._newton.max_steps
        if max_steps is not None:
            max_steps = max(max_steps, 1)
        root = find_root(self.goal, self.iterate, max_miss, max_steps, self._tolerance)
        self.iterate = root.iterate
        self._correction = root.correction
        if not self._newton.at_every_iteration:
            self._due_k = ceil(ROOT_SPACING * self.iterate.k)
            self._due_gradient = sqrt(self.iterate.gradient * self._final_gradient)
        if root.newton_steps:
            self.newton_steps.append(root.newton_steps)
        return bool(root.found)

    def root(self) -> Root:
        """The solution in the present space."""
        self.solve()
        return Root(self.iterate, self._correction, 0, True)

    def coefficients(self, root: Root, needs_direction: bool) -> Coefficients:
        """The y of a root. It comes with dy/dλ if it is on the boundary, or `needs_direction`."""
        iterate = root.iterate
        on_boundary = 0 < self.crossing <= iterate.k
        entries = iterate.solution()
        y = np.array(entries)
        if not (on_boundary or (needs_direction and iterate.k)):
            return Coefficients(y, iterate.multiplier, False)
        derivative = np.array(iterate.derivative(entries))
        y += root.correction * derivative
        return Coefficients(y, iterate.multiplier + root.correction, on_boundary, derivative)

    def return_to(self, k: int) -> None:
        """Go back to the solution in an earlier space."""
        self.iterate = DampedLsqr(self.iterate.matrix, self.goal.min_multiplier, k)
        self._correction = 0.0
        if self.crossing > k:
            self.crossing = 0
        self.solve()

    def return_to_crossing(self) -> None:
        """Go back to the first undamped iterate that lies outside the region."""
        self.iterate = DampedLsqr(self.iterate.matrix, 0.0, self.crossing)

    def change_goal(self, goal: Goal) -> None:
        self.goal = goal
        self._correction = 0.0
        if not self.crossing and goal.miss(self.iterate) > 0:
            self.crossing = self.iterate.k
        self.solve()

    def expect_gradient(self, final_gradient: float) -> None:
        """Space the roots for a search that will end at this gradient."""
        self._final_gradient = final_gradient

    def truncate_log(self) -> None:
        """Drop the entries of the iterations after the present one."""
        del self.log[self.iterate.k :]

    def logged_gradient(self, steps_back: int) -> float:
        """‖g‖ so many entries before the last one. Before the first iteration it is 1."""
        if steps_back >= len(self.log):
            return 1.0
        _, _, _, gradient, _ = self.log[-1 - steps_back]
        return gradient

    def logged_objective(self, index: int) -> float:
        _, _, objective, _, _ = self.log[index]
        return objective

    def _update_multiplier(self) -> None:
        if self._newton.at_every_iteration:
            self.solve()
            return
        miss = abs(self.goal.miss(self.iterate))
        if miss > HARMLESS_MISS:
            self.solve(min(ROUGH_MISS, miss / 2))


def estimated_norms(
    multiplier: float, y_squared: float, objective: float, active_radius: float
) -> tuple[float, float]:
    """‖y‖ and ‖r‖ at λₖ, from an iterate at an older λ. The error in ‖r‖ is O((λₖ − λ)²).

    `active_radius` is Δ once the boundary has been crossed, and infinite otherwise.
    """
    if active_radius < inf:
        y_squared = active_radius * active_radius
    return sqrt(y_squared), sqrt(max(objective - multiplier * y_squared, 0.0))
