"""When a search stops."""

from math import inf

from .._settings import StoppingMode
from .._status import Status
from .assurance import Assurance, Patience
from .bidiagonal import DampedLsqr
from .criteria import on_floor
from .early import best_gain, decrease, gain
from .floor import Rebound
from .rules import Rules
from .secular import MultiplierTracker
from .stall import has_stalled

NEAR = 1e4  # in units of eps‖B‖: a gradient above it is far from the floor


class Stopping:
    """The tests of one search. `radius` and `noise` are infinite unless they are its goal."""

    def __init__(
        self, tracker: MultiplierTracker, rules: Rules, radius: float, noise: float
    ) -> None:
        self._tracker, self._rules, self._radius, self._noise = tracker, rules, radius, noise
        self.min_iter = rules.min_iter
        self.fraction = rules.fraction if radius < inf else 1.0
        self.halts = rules.steihaug_toint and radius < inf
        self.best_gain = inf  # an upper bound on the optimal 1 − ‖r‖²
        careful = rules.care in (StoppingMode.ROUNDING_FLOOR, StoppingMode.FORWARD_ERROR)
        # It may hold the search back, until it has chosen an iterate.
        self.assuring = Assurance(tracker.projection.matrix, rules) if careful else None
        self.turned = False  # the gradient has been as low as rounding lets it
        self._patience = Patience(rules.max_iter) if rules.care is StoppingMode.GALAHAD else None
        self._rebound, self._near = Rebound(rules.eps), NEAR * rules.eps
        self._may_stall = noise < inf and rules.mismatch > 0
        self.stalled = False  # the search has ended by `has_stalled`
        # Before this k, only a small gradient can end the search.
        plain = self.fraction == 1 and rules.max_boundary_iter is None and not self.halts
        self.calm = rules.max_iter if plain and not self._may_stall else 0

    def is_far(self, p: DampedLsqr) -> bool:
        """Whether no test can hold."""
        return p.k < self.calm and p.gradient > self._tracker.target + self._near * p.matrix.norm

    def verdict(self) -> Status | None:
        """Why the search ends at this k, if it does."""
        tracker, rules, k = self._tracker, self._rules, self._tracker.projection.k
        self.calm = 0 if self.assuring else self.calm
        # A test that holds at an old λ is made again at the exact one.
        if self._success() and tracker.settle() and (status := self._success()):
            return status
        if k >= rules.max_iter or not tracker.projection.gradient:
            return Status.MAX_ITER
        limit = inf if rules.max_boundary_iter is None else rules.max_boundary_iter
        if tracker.crossing and k - tracker.crossing >= limit:
            return Status.MAX_BOUNDARY_ITER
        has_answer = self.assuring and self.assuring.chosen
        self.stalled = (
            self._may_stall and not has_answer and has_stalled(tracker, rules, self._noise)
        )
        return Status.INACCURATE if self.stalled else None

    def turning_point(self, p: DampedLsqr) -> int:
        """Inside the region, with no assurance: the k to go back to after a rebound, or 0."""
        if self.calm and p.gradient > self._near * p.matrix.norm:
            return 0
        self.calm = 0
        return 0 if p.multiplier or self.assuring else self._rebound.turning_point(p)

    def _success(self) -> Status | None:
        p, assurance = self._tracker.projection, self.assuring
        rounded = self.turned or on_floor(p, self._rules.eps)
        # A small gradient does not prove that the residual can fall no further.
        fitting = self._noise < inf and not self._tracker.crossing
        met = rounded or (p.gradient <= self._tracker.target and not fitting)
        too_soon = p.k < self.min_iter and p.gradient != 0 and not (rounded and not p.multiplier)

        if assurance and p.k:
            met = assurance.allows(p, met, too_soon)
        elif too_soon or (met and not rounded and self._patience and self._patience.waits(p)):
            met = False
        if met:
            return Status.NOISE_TOO_SMALL if fitting else Status.CONVERGED
        if (
            too_soon
            or (assurance and assurance.chosen)
            or self.fraction == 1
            or self._rules.shorten
        ):
            return None
        self.best_gain = best_gain(p, self._radius)
        enough = decrease(gain(p, self._radius)) >= self.fraction * decrease(self.best_gain)
        return Status.FRACTION_OPT if enough else None
