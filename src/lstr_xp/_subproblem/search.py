"""One goal pursued through the Krylov spaces: a `MultiplierTracker` moves λ, and `Stopping` ends it."""

from math import inf

import numpy as np

from .._status import Status
from .._typing import HostArray
from . import early
from .assurance import Assurance
from .bidiagonal import Bidiagonal, DampedLsqr
from .goal import Goal, NoiseNorm, Radius
from .pace import burst_length, steps_left
from .rules import Rules
from .secular import Coefficients, MultiplierTracker, estimated_norms
from .stopping import Stopping

LIMITS = Status.MAX_ITER, Status.MAX_BOUNDARY_ITER, Status.TIME_LIMIT


class Search:
    """Takes in the columns of B, gives an answer, and goes on if that answer is sent back."""

    def __init__(self, matrix: Bidiagonal, goal: Goal, rules: Rules) -> None:
        self.rules, self.tracker = rules, MultiplierTracker(matrix, goal, rules)
        self.radius: float = goal.radius if isinstance(goal, Radius) else inf
        self.noise: float = goal.noise if isinstance(goal, NoiseNorm) else inf
        self.stopping = Stopping(self.tracker, rules, self.radius, self.noise)
        self.assurance = self.stopping.assuring
        self.limit: Status | None = None  # the limit that ended the search after its gradient test
        self._tightened = self._halted = False  # halted at the Steihaug-Toint point

    @property
    def goal(self) -> Goal:
        return self.tracker.goal

    @property
    def projection(self) -> DampedLsqr:
        return self.tracker.projection

    def advance(self) -> bool:
        """Take in one more column. Returns true if there can be no verdict on it."""
        tracker, stopping = self.tracker, self.stopping
        # Below the floor, it may be a null vector that crosses.
        halts = stopping.halts and not (stopping.assuring and stopping.assuring.below_floor)
        if stopping.is_far(p := tracker.advance(halts)):
            return True
        if tracker.crossing:
            self._halted = halts
        elif k := stopping.turning_point(p):
            tracker.return_to(k)
            stopping.turned = True
        return False

    def verdict(self) -> Status | None:
        """Why the search ends at this k, if it does."""
        if self.stopping.is_far(self.tracker.projection):
            return None
        return Status.STEIHAUG_TOINT if self._halted else self.stopping.verdict()

    @property
    def is_sudden(self) -> bool:
        """Whether it may stop with no notice from the gradient."""
        return self.stopping.halts or self.stopping.fraction < 1

    def left(self) -> float:
        """About how many more columns it needs."""
        trace, rules, p = self.tracker.trace, self.rules, self.projection
        steps = 1 + p.k // 4
        before = trace[-1 - steps][3] if steps < len(trace) else 1.0
        left: float = steps_left(p.gradient, before, steps, self.tracker.target, rules.eps)
        return min(max(left, 2 * (self.stopping.min_iter - p.k)), 2 * (rules.max_iter - p.k))

    def stride(self) -> int:
        """How many columns to ask for at once, when they cannot be seen one by one."""
        tracker, rules, p = self.tracker, self.rules, self.projection
        count = burst_length(p.k, self.left(), self.is_sudden)
        if rules.max_boundary_iter is not None:
            count = min(count, (tracker.crossing or p.k + 1) + rules.max_boundary_iter - p.k)
        return max(1, min(count, rules.max_iter - p.k))

    def fallback(self) -> HostArray | None:
        """The coefficients of an earlier iterate inside the region that may yet be the answer."""
        k = self.stopping.assuring.chosen if self.stopping.assuring else 0
        if not k or 0 < self.tracker.crossing <= k:
            return None
        return np.array(DampedLsqr(self.projection.matrix, self.goal.least, k).solution())

    def residual(self) -> float:
        """‖r‖ by the recurrences."""
        if self.tracker.crossing and self.noise < inf:
            return self.noise
        p, radius = self.projection, self.radius if self.tracker.crossing else None
        return estimated_norms(p.multiplier, p.square, p.damped, radius)[1]

    def conclude(self, status: Status) -> tuple[Status, Coefficients]:
        """The answer in the present space."""
        tracker, stopping, goal = self.tracker, self.stopping, self.goal
        if stopping.assuring:
            status = self._choose(stopping.assuring, status)
        if self._halted:
            return status, early.steihaug_toint(self.projection, self.radius)
        root = tracker.root()
        shorten = self.rules.shorten and stopping.fraction < 1 and tracker.crossing
        if shorten and status is Status.CONVERGED and isinstance(goal, Radius):
            stopping.best_gain = early.gain(root.projection, self.radius)
            shortest = early.shortest(root.projection, goal, self.radius, stopping.fraction)
            if shortest.projection.k < root.projection.k:
                status, root = Status.FRACTION_OPT, shortest
        return status, tracker.point(root, movable=self._tightened and self.radius < inf)

    def tighten(self) -> None:
        """Ask for more, because the vector x fell short of what its coefficients promised."""
        self.tracker.target = min(self.tracker.target, self.projection.gradient) / 10
        self.stopping.fraction = (1 + self.stopping.fraction) / 2
        self._tightened = True
        self.tracker.forget_later()

    def aim_at(self, value: float) -> None:
        """Solve for another radius or noise norm in the recurrences, since they misjudge x."""
        goal = self.goal
        self.tracker.aim_at(
            Radius(value, goal.given) if isinstance(goal, Radius) else NoiseNorm(value)
        )
        self.tracker.forget_later()

    def retreat(self) -> bool:
        """Give up the iterations after the gradient test was first met, if there are any."""
        k = self.assurance.give_up() if self.assurance else 0
        if not 0 < k < self.projection.k:
            return False
        self.tracker.return_to(k)
        self.tracker.forget_later()
        self.tracker.target, self.stopping.turned, self._halted = self.rules.tolerance, False, False
        return True

    def _choose(self, assurance: Assurance, status: Status) -> Status:
        """Go back to the best iterate. A limit that only cut the extra work short is no failure."""
        tracker, k, self.stopping.assuring = self.tracker, assurance.chosen, None
        if not k or not (assurance.below_floor or status in (Status.CONVERGED, *LIMITS)):
            return status
        if self.stopping.halts and 0 < tracker.crossing <= k:
            tracker.projection = DampedLsqr(self.projection.matrix, 0.0, tracker.crossing)
            self._halted = True
            return Status.STEIHAUG_TOINT
        if k < self.projection.k:
            tracker.return_to(k)
            self._halted = False
        self.stopping.turned = assurance.below_floor
        self.limit = status if status in LIMITS else None
        if status in (Status.CALLBACK, Status.NOT_FINITE):
            return status
        return Status.CONVERGED if tracker.crossing or self.noise == inf else Status.NOISE_TOO_SMALL
