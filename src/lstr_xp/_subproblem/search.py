"""One goal pursued through the growing Krylov spaces: its multiplier, and when to stop."""

from bisect import bisect_left
from dataclasses import dataclass
from math import ceil, inf, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np

from .._status import Status
from .._typing import HostArray
from .bidiagonal import Bidiagonal, Projection
from .floor import NEAR, Rebound, on_floor
from .goals import Goal, Noise, Radius
from .secular import EXACT, Root, find_root

ROUGH = 1e-2  # accuracy of a root that is only tracked
STALE = 1e-4  # a smaller miss cannot delay the gradient test
DOUBT = 1e-2  # a relative error that the default tolerance should not let through
GROWTH = 1.4  # of k between two tracked roots, which keeps the host work O(k)

Trace: TypeAlias = list[tuple[float, float, float, float, int]]  # λ, ‖y‖², damped, ‖g‖, crossing


@dataclass(slots=True)
class Rules:
    """When a search stops."""

    eps: float
    tolerance: float  # on the gradient, relative to ‖Aᴴb‖
    min_iter: int
    max_iter: int
    max_boundary_iter: int | None = None
    max_newton: int | None = None
    steihaug_toint: bool = False
    fraction: float = 1.0
    shorten: bool = False  # converge first, then cut the answer back to `fraction`
    eager: bool = False  # find the exact λ at every iteration
    cautious: bool = False  # go on for a while if the tolerance leaves x in doubt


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
        self._early = self.radius < inf  # the early stops concern a radius only
        self._target = rules.tolerance
        self._fraction = rules.fraction if self._early else 1.0
        self._correction = 0.0
        self._due, self._milestone = 0, 0.0
        self._tightened = self._halted = False  # halted at the Steihaug-Toint point
        self._patience, self._certain = inf if rules.cautious else 0, inf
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
            if not p.multiplier and (k := self._rebound.turning_point(p)):
                self.projection, self._turned = Projection(p.matrix, 0.0, k), True
        self.trace.append((p.multiplier, p.square, p.damped, p.gradient, self.crossing))

    def verdict(self) -> Status | None:
        """Why the search ends at this k, if it does."""
        p = self.projection
        if p.k < self._calm and p.gradient > self._target + self._near * p.matrix.norm:
            return None
        rules, k = self.rules, p.k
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

    def residual(self) -> float:
        """‖r‖ by the recurrences."""
        if self.crossing and self.noise < inf:
            return self.noise
        p, radius = self.projection, self.radius if self.crossing else None
        return estimated_norms(p.multiplier, p.square, p.damped, radius)[1]

    @property
    def noise(self) -> float:
        """The residual norm that the goal fixes, or inf."""
        return self.goal.noise if isinstance(self.goal, Noise) else inf

    def conclude(self, status: Status) -> tuple[Status, Point]:
        """The answer in the present space."""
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

    def _track(self) -> Projection:
        """Bring λ up to date, roughly. The first call marks the crossing."""
        p, rules = self.projection, self.rules
        self.crossing = self.crossing or p.k
        if self._early and rules.steihaug_toint:
            self._halted = True
        elif rules.eager:
            self._settle(EXACT)
        elif (excess := abs(self.goal.excess(p))) > STALE:
            self._settle(min(ROUGH, excess / 2))
        return self.projection

    def _goal_met(self) -> Status | None:
        p = self.projection
        g, rounded = p.gradient, self._turned or on_floor(p, self.rules.eps)
        if p.k < self.min_iter and g and not (rounded and not p.multiplier):
            return None
        if not self.crossing and isinstance(self.goal, Noise):
            # A small gradient does not prove that the residual can fall no further.
            return Status.NOISE_TOO_SMALL if rounded else None
        if rounded or (g <= self._target and not self._in_doubt()):
            return Status.CONVERGED
        if self._fraction < 1 and not self.rules.shorten:
            gain = self._gain(p)
            # The Lagrangian is λ-strongly convex; inside the region there is only convexity.
            gap = g * g / p.multiplier if p.multiplier else 4 * g * self.radius
            self.best_gain = gain + gap
            if decrease(gain) >= self._fraction * decrease(self.best_gain):
                return Status.FRACTION_OPT
        return None

    def _in_doubt(self) -> bool:
        """Whether both x and ‖r‖² may still be far off, although the gradient is small.

        That takes an ill-conditioned problem with a small residual. It is given as many iterations
        again, but never so many as to turn a success into a failure at the iteration limit.
        """
        p = self.projection
        if p.k >= self._patience or p.gradient * sqrt(p.square) <= DOUBT * p.damped:
            return False
        if p.gradient <= self._certain:
            self._certain = DOUBT * sqrt(p.square) / p.inverse_norm()
            self._patience = min(self._patience, 2 * p.k, self.rules.max_iter / 2)
        return p.gradient > self._certain and p.k < self._patience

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
