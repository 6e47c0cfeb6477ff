"""One goal pursued through the growing Krylov spaces: its multiplier, and when to stop."""

from bisect import bisect_left
from math import ceil, inf, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np

from .._status import Status
from .._typing import HostArray
from .assurance import Assurance, Patience
from .bidiagonal import Bidiagonal, Projection
from .floor import NEAR, Rebound, on_floor
from .goals import Goal, Noise, Radius
from .rules import Care, Rules
from .secular import EXACT, Root, find_root

ROUGH = 1e-2  # accuracy of a root that is only tracked
STALE = 1e-4  # a smaller miss cannot delay the gradient test
GROWTH = 1.4  # of k between two tracked roots, which keeps the host work O(k)
LIMITS = Status.MAX_ITER, Status.MAX_BOUNDARY_ITER, Status.TIME_LIMIT

Trace: TypeAlias = list[tuple[float, float, float, float, int]]  # λ, ‖y‖², damped, ‖g‖, crossing


class Point(NamedTuple):
    """The coefficients of an answer, x = Vy, and the line along which ‖x‖ may be corrected."""

    y: HostArray
    multiplier: float
    on_boundary: bool
    direction: HostArray | None = None
    stationary: bool = True  # the direction is dy/dλ; otherwise λ stays fixed along it


class Search:
    """Follows y(λ) at a recent λ ≤ λₖ, and solves the secular equation only now and then.

    The gradient norm falls as λ grows, so the test at an old λ is never passed too early.
    """

    def __init__(self, matrix: Bidiagonal, goal: Goal, rules: Rules) -> None:
        self.goal, self.rules = goal, rules
        self.projection = Projection(matrix, goal.least)
        self.crossing = 0  # the first k whose least-squares iterate overshoots the goal
        self.newton_steps: list[int] = []  # one count for each secular solve
        self.best_gain = inf  # an upper bound on the optimal 1 − ‖r‖²
        self.trace: Trace = []
        self.min_iter = rules.min_iter
        self.radius = goal.radius if isinstance(goal, Radius) else inf
        self.noise = goal.noise if isinstance(goal, Noise) else inf
        self._early = self.radius < inf  # the early stops concern a radius only
        self._halts = self._early and rules.steihaug_toint
        self._target = rules.tolerance
        self._fraction = rules.fraction if self._early else 1.0
        self._correction = 0.0
        self._due, self._milestone = 0, 0.0
        self._tightened = self._halted = False  # halted at the Steihaug-Toint point
        self._patience = Patience(rules.max_iter) if rules.care is Care.PATIENT else None
        careful = rules.care in (Care.ROUNDED, Care.FULL)
        self.assurance = Assurance(matrix, rules) if careful else None
        self.assuring = self.assurance  # until it has chosen an iterate
        self._rebound, self._turned = Rebound(rules.eps), False
        self._near = NEAR * rules.eps
        # Before this k, only a small gradient can end the search.
        plain = self._fraction == 1 and rules.max_boundary_iter is None and not rules.steihaug_toint
        self._calm = rules.max_iter if plain else 0

    def advance(self) -> None:
        """Take in one more column of B."""
        p = self.projection
        p.advance(p.k + 1)
        self._correction = 0.0
        if self.crossing or self.goal.excess(p) > 0.0:
            if p.k >= self._due or p.gradient <= self._milestone:
                p = self._track()
        elif not self._calm or p.gradient <= self._near * p.matrix.norm:
            self._calm = 0
            if not (p.multiplier or self.assuring) and (k := self._rebound.turning_point(p)):
                self.projection, self._turned = Projection(p.matrix, 0.0, k), True
        self.trace.append((p.multiplier, p.square, p.damped, p.gradient, self.crossing))

    def verdict(self) -> Status | None:
        """Why the search ends at this k, if it does."""
        p = self.projection
        if p.k < self._calm and p.gradient > self._target + self._near * p.matrix.norm:
            return None
        rules, k, self._calm = self.rules, p.k, 0 if self.assuring else self._calm
        if self._halted:
            return Status.STEIHAUG_TOINT
        if self._goal_met() and self._settle(EXACT) and (status := self._goal_met()):
            return status
        if k >= rules.max_iter or not self.projection.gradient:
            return Status.MAX_ITER
        limit = rules.max_boundary_iter
        if limit is not None and self.crossing and k - self.crossing >= limit:
            return Status.MAX_BOUNDARY_ITER
        return None

    def fallback(self) -> HostArray | None:
        """The coefficients of an earlier iterate inside the region that may yet be the answer."""
        k = self.assuring.chosen if self.assuring else 0
        if not k or 0 < self.crossing <= k:
            return None
        return np.array(Projection(self.projection.matrix, self.goal.least, k).solution())

    def residual(self) -> float:
        """‖r‖ by the recurrences."""
        if self.crossing and self.noise < inf:
            return self.noise
        p, radius = self.projection, self.radius if self.crossing else None
        return estimated_norms(p.multiplier, p.square, p.damped, radius)[1]

    def conclude(self, status: Status) -> tuple[Status, Point]:
        """The answer in the present space."""
        if self.assuring:
            status = self._choose(self.assuring, status)
        if self._halted:
            return status, self._steihaug_toint()
        self._settle(EXACT)
        root = Root(self.projection, self._correction, 0, True)
        if status is Status.CONVERGED and self.crossing and self._fraction < 1:
            shortest = self._shortest() if self.rules.shorten else root
            if shortest.projection.k < root.projection.k:
                status, root = Status.FRACTION_OPT, shortest
        p, on_boundary = root.projection, 0 < self.crossing <= root.projection.k
        entries = p.solution()
        y = np.array(entries)
        if not (on_boundary or (self._tightened and self._early and p.k)):
            return status, Point(y, p.multiplier, False)
        slope = np.array(p.derivative(entries))
        y += root.correction * slope
        return status, Point(y, p.multiplier + root.correction, on_boundary, slope)

    def tighten(self) -> None:
        """Ask for more, because the vector x fell short of what its coefficients promised."""
        self._target = min(self._target, self.projection.gradient) / 10
        self._fraction = (1 + self._fraction) / 2
        self._tightened = True
        del self.trace[self.projection.k :]

    def aim_at(self, value: float) -> None:
        """Solve for another radius or noise norm in the recurrences, since they misjudge x."""
        goal, p = self.goal, self.projection
        self.goal = Radius(value, goal.given) if isinstance(goal, Radius) else Noise(value)
        self._correction = 0.0
        if self.goal.excess(p) > 0:
            self.crossing = self.crossing or p.k
        self._settle(EXACT)
        del self.trace[p.k :]

    def retreat(self) -> bool:
        """Give up the iterations after the gradient test was first met, if there are any."""
        k = self.assurance.give_up() if self.assurance else 0
        if not 0 < k < self.projection.k:
            return False
        self._return_to(k)
        self._target, self._turned = self.rules.tolerance, False
        del self.trace[k:]
        return True

    def _return_to(self, k: int) -> None:
        self.projection = Projection(self.projection.matrix, self.goal.least, k)
        self.crossing = self.crossing if self.crossing <= k else 0
        self._correction, self._halted = 0.0, False
        self._settle(EXACT)

    def _choose(self, assurance: Assurance, status: Status) -> Status:
        """Go back to the best iterate. A limit that only cut the extra work short is no failure."""
        k, self.assuring = assurance.chosen, None
        if not k or not (assurance.below_floor or status in (Status.CONVERGED, *LIMITS)):
            return status
        if self._halts and 0 < self.crossing <= k:
            self.projection = Projection(self.projection.matrix, 0.0, self.crossing)
            self._halted = True
            return Status.STEIHAUG_TOINT
        if k < self.projection.k:
            self._return_to(k)
        self._turned = assurance.below_floor
        if status in (Status.CALLBACK, Status.NOT_FINITE):
            return status
        return Status.CONVERGED if self.crossing or self.noise == inf else Status.NOISE_TOO_SMALL

    def _track(self) -> Projection:
        """Bring λ up to date, roughly. The first call marks the crossing."""
        p, rules = self.projection, self.rules
        self.crossing = self.crossing or p.k
        # Below the floor, it may be a null vector that has crossed.
        if self._halts and not (self.assuring and self.assuring.below_floor):
            self._halted = True
        elif rules.eager:
            self._settle(EXACT)
        elif (excess := abs(self.goal.excess(p))) > STALE:
            self._settle(min(ROUGH, excess / 2))
        return self.projection

    def _goal_met(self) -> Status | None:
        p, assurance = self.projection, self.assuring
        g, rounded = p.gradient, self._turned or on_floor(p, self.rules.eps)
        # A small gradient does not prove that the residual can fall no further.
        fitting = not self.crossing and self.noise < inf
        met = rounded or (g <= self._target and not fitting)
        too_soon = p.k < self.min_iter and g and not (rounded and not p.multiplier)
        if assurance and p.k:
            met = assurance.allows(p, met, bool(too_soon))
        elif too_soon or (met and not rounded and self._patience and self._patience.waits(p)):
            met = False
        if met:
            return Status.NOISE_TOO_SMALL if fitting else Status.CONVERGED
        if too_soon or (assurance and assurance.chosen):
            return None
        if self._fraction < 1 and not self.rules.shorten:
            gain = self._gain(p)
            # The Lagrangian is λ-strongly convex; inside the region there is only convexity.
            gap = g * g / p.multiplier if p.multiplier else 4 * g * self.radius
            self.best_gain = gain + gap
            if decrease(gain) >= self._fraction * decrease(self.best_gain):
                return Status.FRACTION_OPT
        return None

    def _gain(self, p: Projection) -> float:
        """1 − ‖r‖² at the kth solution, by duality."""
        return p.explained + p.multiplier * self.radius * self.radius

    def _settle(self, accuracy: float) -> bool:
        """Solve the secular equation, and say whether that worked."""
        if not self.crossing or self._correction:
            return True
        rules = self.rules
        root = find_root(self.goal, self.projection, accuracy, rules.max_newton, rules.tolerance)
        p = self.projection = root.projection
        self._correction = root.correction
        if not rules.eager:
            self._due, self._milestone = ceil(GROWTH * p.k), sqrt(p.gradient * self._target)
        if root.steps:
            self.newton_steps.append(root.steps)
        return root.found

    def _shortest(self) -> Root:
        """The solution in the first space that gives the fraction of the final decrease."""
        final = self.projection
        self.best_gain = self._gain(final)

        def solution(k: int) -> Root:
            return find_root(self.goal, Projection(final.matrix, 0.0, k), EXACT)

        def achieved(k: int) -> float:
            return decrease(self._gain(solution(k).projection))

        wanted = self._fraction * decrease(self.best_gain)
        return solution(bisect_left(range(final.k), wanted, lo=1, key=achieved))

    def _steihaug_toint(self) -> Point:
        """Where the last step, from yₖ₋₁ along dₖ, meets the boundary."""
        p = self.projection
        d = np.array(p.last_direction())
        inside = np.array([*Projection(p.matrix, 0.0, p.k - 1).solution(), 0.0])
        unit = d * (np.sign(p.q[-1]) / np.linalg.norm(d))
        along, room = inside @ unit, max(self.radius**2 - inside @ inside, 0.0)
        length = room / (along + sqrt(along * along + room))
        return Point(inside + length * unit, 0.0, True, d, stationary=False)


def estimated_norms(
    multiplier: float, square: float, damped: float, radius: float | None
) -> tuple[float, float]:
    """‖y‖ and ‖r‖ at λₖ from a projection at λ; the error in ‖r‖ is of second order in λₖ − λ.

    `radius` is None until the boundary is met.
    """
    if radius is not None and radius < inf:
        square = radius * radius
    return sqrt(square), sqrt(max(damped - multiplier * square, 0.0))


def decrease(gain: float) -> float:
    """‖b‖ − ‖r‖ from ‖b‖² − ‖r‖², without cancellation."""
    return gain / (1 + sqrt(1 - gain)) if gain < 1 else 1.0
