"""Answers for one goal after another, each from the last. All is in the pencil's units."""

from dataclasses import replace
from math import inf, sqrt
from typing import Any

from .._iteration.notes import BLOWN_UP
from .._iteration.settings import Outcome, Settings
from .._status import SUCCESSES, Status
from .._subproblem.goals import Goal, Multiplier, Noise, Radius
from .bounded import Bounded
from .correction import Corrector
from .loop import Loop
from .pencil import Pencil, Point
from .steering import Steering, infinite
from .subspace import Subspace
from .unbounded import Kept, Unbounded
from .verdict import judged


class Course:
    """Chooses the loop, and takes the ends of the path that no loop reaches: λ = ∞, or no x."""

    def __init__(self, pencil: Pencil, memory: tuple[Any, Any]) -> None:
        """`memory` is `max_vectors` and `reorthogonalize`."""
        self._pencil, self._memory, self._kept = pencil, memory, Kept(Subspace(pencil))
        self._point, self._pivot = pencil.start, 0.0  # the last answer, and its λ
        self._anchor = pencil.start  # the point of the box with the least ‖Lx‖ so far

    def answer(self, given: Goal, settings: Settings, deadline: float) -> Outcome:
        """The goal and the outcome are in the caller's units."""
        pencil, start, goal = self._pencil, self._pencil.start, self._pencil.scaled(given)
        radius = given.radius * pencil.l_unit if isinstance(given, Radius) else inf
        corrector = Corrector(pencil, settings, self._memory, deadline)
        if pencil.fault:
            return self._filled(Outcome(status=pencil.fault, note=pencil.refusal), start, 0.0)
        if self._anchor.penalty > radius and not self._approach(radius, settings, deadline):
            goal = Multiplier(inf)  # the box only touches the region
        if isinstance(goal, Noise):
            at_start = start.residual <= goal.noise and (pencil.plain or not start.penalty)
        else:
            at_start = goal.least == inf and pencil.plain
        if at_start:
            lam = inf if pencil.reference or isinstance(goal, Noise) else 0.0
            return self._filled(Outcome(on_boundary=radius < inf, error_bound=0.0), start, lam, 0.0)

        loop, status = self._pursue(goal, corrector, settings.rtol)
        outcome = judged(pencil, loop, status, settings.adapt)
        point, lam, gradient = loop.point, loop.steering.lam, loop.gradient
        endless = lam == infinite(pencil) and goal.least in (0, inf)
        if outcome.status is Status.NOT_FINITE:
            point, lam = self._anchor, 0.0
        elif outcome.status is Status.CONVERGED and endless:
            point, lam, gradient = self._limit(point, outcome), inf, 0.0
        if point.penalty > radius and outcome.status is not Status.CONVERGED:
            point = self._pulled_in(point, radius)
            gradient = pencil.slope(point, lam)[0] if lam < inf else inf
        if outcome.status is Status.CONVERGED and self._is_blown_up(
            point, goal, settings, deadline
        ):
            outcome.alarming, outcome.note = True, f"{outcome.note} {BLOWN_UP}".strip()
        if outcome.status in SUCCESSES and lam < inf:
            self._point, self._pivot = point, loop.steering.pivot if lam else 0.0
        outcome.on_boundary = lam > 0 and not isinstance(given, Multiplier)
        outcome.history = corrector.history
        return self._filled(outcome, point, lam, gradient)

    def _pursue(self, goal: Goal, corrector: Corrector, rtol: float) -> tuple[Loop, Status]:
        """Beside a huge λL, rounding would hide the part of x in L's null space."""
        pencil, point, most = self._pencil, self._point, infinite(self._pencil)
        if goal.least > most and not pencil.plain:
            loop = self._loop(pencil, Multiplier(most), corrector, rtol, point)
            status, point = loop.run(), loop.point
            if goal.least == inf or status is not Status.CONVERGED or self._is_null(point):
                return loop, status
        loop = self._loop(pencil, goal, corrector, rtol, point)
        return loop, loop.run()

    def _loop(
        self, pencil: Pencil, goal: Goal, corrector: Corrector, rtol: float, x: Point
    ) -> Loop:
        steering = Steering(pencil, goal, rtol, self._pivot)
        if pencil.box:
            return Bounded(pencil, corrector, steering, x, pencil.box)
        return Unbounded(pencil, corrector, steering, x, self._kept)

    def _approach(self, radius: float, settings: Settings, deadline: float) -> bool:
        """Whether the box reaches into the region, from products with L. Raises if it misses."""
        pencil, status = self._pencil, Status.CONVERGED
        if not pencil.plain:
            alone, enough = pencil.penalty_alone(), radius / pencil.l_unit
            settings = replace(settings, callback=lambda step: step.residual_norm <= enough)
            corrector = Corrector(alone, settings, self._memory, deadline)
            loop = self._loop(alone, Multiplier(0.0), corrector, settings.rtol, alone.start)
            status, self._anchor = loop.run(), pencil.at(loop.point.x)
        least, blur = self._anchor.penalty, 4 * pencil.eps * pencil.L.size * self._anchor.norm
        if status is Status.CONVERGED and least > radius + blur:
            raise ValueError(
                f"the bounds leave no x in the region: they need a radius of at least "
                f"{least / pencil.l_unit:.6g}, but it is {radius / pencil.l_unit:.6g}"
            )
        return least <= radius or status is not Status.CONVERGED

    def _is_blown_up(self, point: Point, goal: Goal, settings: Settings, deadline: float) -> bool:
        """Whether x is fitting noise: it is large, and a slightly larger noise norm shrinks it."""
        pencil = self._pencil
        large = point.penalty * pencil.A.size > 10 * pencil.b_norm * pencil.L.size
        if not (isinstance(goal, Noise) and large):
            return False
        corrector = Corrector(pencil, replace(settings, callback=None), self._memory, deadline)
        corrector.strict = False
        loop = self._loop(pencil, Noise(1.1 * goal.noise), corrector, 1.0, pencil.start)
        return loop.run() is Status.CONVERGED and 4 * loop.point.penalty < point.penalty

    def _is_null(self, point: Point) -> bool:
        return point.penalty <= 4 * self._pencil.eps * self._pencil.L.size * point.norm

    def _limit(self, point: Point, outcome: Outcome) -> Point:
        """The x for λ = ∞, from that for a huge λ. It is 0 unless L has a null space."""
        pencil, outcome.error_bound = self._pencil, inf
        if self._is_null(point) or pencil.start.penalty:
            return point
        if point.norm * pencil.A.size <= sqrt(pencil.eps) * pencil.b_norm:
            outcome.unseen = outcome.rounding = 0.0
            return pencil.start
        outcome.status = Status.PRECISION_LIMIT
        outcome.note = "The regularizer is too ill-conditioned for its null space to be found."
        return point

    def _pulled_in(self, point: Point, radius: float) -> Point:
        """A point of the region between x and the anchor. ‖Lx‖ is convex."""
        pencil, anchor = self._pencil, self._anchor
        if anchor.penalty >= radius:
            return anchor
        share = (radius - anchor.penalty) / (point.penalty - anchor.penalty) * (1 - 8 * pencil.eps)
        x = anchor.x + (point.x - anchor.x) * share
        return pencil.at(pencil.box.clip(x) if pencil.box else x)

    def _filled(self, outcome: Outcome, point: Point, lam: float, gradient: float = inf) -> Outcome:
        figures = self._pencil.figures(point, lam, gradient)
        outcome.x_norm, outcome.residual_norm, outcome.gradient_norm, outcome.multiplier = figures
        outcome.x = point.x
        return outcome
