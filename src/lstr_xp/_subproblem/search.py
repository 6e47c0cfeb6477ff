"""A search: one goal's way through the columns of B, from the first column to the answer's y.

A `MultiplierTracker` moves λ, and a `StoppingRule` gives the verdict at each k. Several searches
can share one B, which is how a `Solver` serves many radii from one Krylov space.

On a device the columns come in bursts, and the search says how long the next burst should be. That
follows from the gradient's descent and never from a clock, so runs repeat.
"""

from math import ceil, inf

import numpy as np

from .._settings import Settings
from .._status import Status
from .._typing import HostArray, PerItem
from .bidiagonal import Bidiagonal, DampedLsqr
from .early_stop import first_root_with_fraction, gain, steihaug_toint_point
from .errors import Accuracy, remaining_error
from .goal import Goal, NoiseNorm, Radius
from .per_item import where
from .rounding_floor import MatrixInfo
from .secular import Coefficients, MultiplierTracker, Root, estimated_norms
from .stopping import DEPTH_BELOW_FLOOR, StoppingRule

# A search that is sent back reduces its gradient by this factor.
TIGHTENING = 10

# The rate of convergence is measured over the last 1/4 of the iterations.
RATE_SPAN_DIVISOR = 4
# A burst takes this share of the steps that seem to be left, since convergence tends to speed up.
BURST_SHARE = 0.7
# Steps past the stop are wasted. A burst has at most `USUAL_BURST` steps, or 1/10 of those made so
# far, up to `LONGEST_BURST`. By then the cost of its one read is negligible.
USUAL_BURST = 10
BURST_WASTE_DIVISOR = 10
LONGEST_BURST = 32
# An early stop comes with no notice from the gradient, so a burst is then at most 1/4 of k.
EARLY_STOP_BURST_DIVISOR = 4
# A gradient may linger near its tolerance, so a burst is at least 1/16 of k.
LEAST_BURST_DIVISOR = 16


class Search:
    """Takes in the columns of B, gives an answer, and goes on if that answer is sent back."""

    def __init__(
        self,
        matrix: Bidiagonal,
        goal: Goal,
        accuracy: Accuracy,
        settings: Settings,
        info: MatrixInfo,
    ) -> None:
        self.accuracy = accuracy
        self.info = info
        self._settings = settings
        self.tracker = MultiplierTracker(matrix, goal, accuracy.tolerance, settings.newton)
        self.rule = StoppingRule(self.tracker, accuracy, settings, info)
        # These are the caller's, even after `change_goal`. Each is infinite unless it is the goal.
        self.radius = self.rule.radius
        self.noise = self.rule.noise
        # For the status FRACTION_OPT: an upper bound on the best possible ‖b‖² − ‖r‖².
        self.best_gain = inf
        self.requested_fraction = settings.early_stop.fraction
        self._is_tightened = False

    @property
    def goal(self) -> Goal:
        return self.tracker.goal

    @property
    def iterate(self) -> DampedLsqr:
        return self.tracker.iterate

    def advance(self) -> bool:
        """Take in one more column. Returns true if the verdict on it is sure to be CONTINUE."""
        rule = self.rule
        iterate = self.tracker.advance(rule.wants_steihaug_toint and rule.stops_at_boundary())
        if rule.is_far(iterate):
            return True
        k = rule.observe(iterate)
        if k < iterate.k:
            self.tracker.return_to(k)
        return False

    # The answer

    def conclude(self, status: Status) -> tuple[Status, Coefficients]:
        """The answer of a search that has ended with this status, and the answer's own status."""
        tracker = self.tracker
        status, k, is_steihaug_toint_point = self.rule.conclude(status)
        if is_steihaug_toint_point:
            tracker.return_to_crossing()
            return status, steihaug_toint_point(self.iterate, self.radius)
        if k < self.iterate.k:
            tracker.return_to(k)
        root = tracker.root()
        self.best_gain = self.rule.best_gain
        if self._settings.early_stop.is_retrospective and status is Status.CONVERGED:
            status, root = self._cut_back_to_fraction(root)
        # After a drift in ‖x‖, even an interior x may turn out too long, and need a correction.
        needs_direction = self._is_tightened and self.radius < inf
        return status, tracker.coefficients(root, needs_direction)

    def _cut_back_to_fraction(self, root: Root) -> tuple[Status, Root]:
        """GALAHAD's form of `fraction_opt`, which knows the best decrease from a converged root."""
        goal, fraction = self.goal, self.rule.fraction
        if not (fraction < 1 and self.tracker.crossing and isinstance(goal, Radius)):
            return Status.CONVERGED, root
        self.best_gain = gain(root.iterate, self.radius)
        earlier = first_root_with_fraction(root.iterate, goal, self.radius, fraction)
        if earlier.iterate.k < root.iterate.k:
            return Status.FRACTION_OPT, earlier
        return Status.CONVERGED, root

    def recurred_residual(self) -> float:
        """‖r‖ by the recurrences."""
        if self.tracker.crossing and self.noise < inf:
            return self.noise
        iterate = self.iterate
        radius = self.radius if self.tracker.crossing else inf
        _, residual = estimated_norms(
            iterate.multiplier, iterate.y_squared, iterate.objective, radius
        )
        return residual

    def remaining_error(self, sigma_min: float = 0.0) -> float:
        """The relative error that the concluded search may have left in x."""
        return remaining_error(
            self.iterate, self.rule.evidence, self.accuracy, self.info, sigma_min
        )

    def earlier_solution(self) -> HostArray | None:
        """The y of an earlier interior iterate that may yet be the answer, if there is one.

        A compression of the basis must keep it.
        """
        k = self.rule.best_k
        if not k or 0 < self.tracker.crossing <= k:
            return None
        return np.array(DampedLsqr(self.iterate.matrix, self.goal.min_multiplier, k).solution())

    # When the verification sends the answer back

    def tighten(self) -> None:
        """Ask for more, because the vector x fell short of what its coefficients promised."""
        tolerance = min(self.rule.tolerance, self.iterate.gradient) / TIGHTENING
        self.rule.tighten(tolerance)
        self.tracker.expect_gradient(tolerance)
        self.tracker.truncate_log()
        self._is_tightened = True

    def change_goal(self, value: float) -> None:
        """Solve the recurrences for another radius or noise norm, since they misjudge x."""
        goal = self.goal
        changed = Radius(value, goal.given) if isinstance(goal, Radius) else NoiseNorm(value)
        self.tracker.change_goal(changed)
        self.tracker.truncate_log()

    def return_to_gradient_test(self) -> bool:
        """Give up the iterations after the gradient test was first met. False if there are none."""
        k = self.rule.discard_evidence()
        if not 0 < k < self.iterate.k:
            return False
        self.tracker.return_to(k)
        self.tracker.truncate_log()
        self.rule.reset()
        self.tracker.expect_gradient(self.rule.tolerance)
        return True

    # Bursts

    def steps_left(self) -> float:
        """About how many more columns the search needs."""
        iterate, rule = self.iterate, self.rule
        span = rate_span(iterate.k)
        before = self.tracker.logged_gradient(span)
        left: float = predicted_steps(
            iterate.gradient, before, span, rule.tolerance, self.accuracy.eps
        )
        # The distances to the limits are doubled, since a burst takes only a share of its forecast.
        at_least = 2 * (rule.min_iter - iterate.k)
        at_most = 2 * (self._settings.limits.max_iter - iterate.k)
        return min(max(left, at_least), at_most)

    def next_burst_length(self) -> int:
        """How many columns to ask for at once, when they cannot be seen one by one."""
        k, limits = self.iterate.k, self._settings.limits
        count = burst_length(k, self.steps_left(), self.rule.has_early_stop)
        if limits.max_boundary_iter is not None:
            earliest_crossing = self.tracker.crossing or k + 1
            count = min(count, earliest_crossing + limits.max_boundary_iter - k)
        return max(1, min(count, limits.max_iter - k))


def rate_span(k: int) -> int:
    """The number of recent steps over which the rate of convergence is measured."""
    return 1 + k // RATE_SPAN_DIVISOR


def predicted_steps(
    gradient: PerItem, earlier_gradient: PerItem, span: int, tolerance: PerItem, eps: float
) -> PerItem:
    """The steps to the tolerance, at the linear rate of the last `span` steps.

    Once the tolerance is met, they are the steps to the end of the search below the floor.
    """
    target = where(gradient > tolerance, tolerance, DEPTH_BELOW_FLOOR * eps)
    with np.errstate(all="ignore"):
        distance = np.log(np.divide(gradient, target))
        progress = np.log(np.divide(earlier_gradient, gradient))
        steps = span * distance / progress
    is_a_number = steps == steps
    return where((gradient < earlier_gradient) & is_a_number, steps, inf)


def burst_length(k: int, steps_left: float, has_early_stop: bool) -> int:
    """The length of the burst after k steps."""
    by_steps_made = 1 + (k // EARLY_STOP_BURST_DIVISOR if has_early_stop else k)
    by_waste = max(USUAL_BURST, k // BURST_WASTE_DIVISOR)
    longest = min(by_steps_made, by_waste, LONGEST_BURST)
    shortest = min(1 + k // LEAST_BURST_DIVISOR, longest)
    return max(shortest, ceil(min(BURST_SHARE * max(steps_left, 0.0), longest)))
