"""Answers for one goal after another, each from the last. All is in the pencil's units."""

from dataclasses import replace
from math import inf, sqrt
from typing import Any

from .._iteration.messages import FITTING_NOISE
from .._iteration.outcome import ErrorEstimates, Outcome, Remarks
from .._settings import Deadline, Settings, default_rtol
from .._status import SUCCESSES, Status
from .._subproblem.errors import TARGET_ERROR
from .._subproblem.goal import Goal, Multiplier, NoiseNorm, Radius
from .bounded import Bounded
from .correction import Corrector
from .loop import Loop
from .pencil import Pencil, Point
from .steering import Steering, ceilings
from .subspace import Subspace
from .unbounded import Kept, Unbounded
from .verdict import judged

APPROACH = 400  # iterations for each entry of x, to find a point of the box in the region


class Course:
    """Chooses the loop, and takes the ends of the path that no loop reaches: λ = ∞, or no x."""

    def __init__(self, pencil: Pencil, memory: tuple[Any, Any]) -> None:
        """`memory` is `max_vectors` and `reorthogonalize`."""
        self._pencil, self._memory, self._kept = pencil, memory, Kept(Subspace(pencil))
        self._point, self._pivot = pencil.start, 0.0  # the last answer, and its λ
        self._anchor = pencil.start  # the point of the box with the least ‖Lx‖ so far

    def answer(self, given: Goal, settings: Settings, deadline: Deadline) -> Outcome:
        """The goal and the outcome are in the caller's units."""
        pencil, start, goal = self._pencil, self._pencil.start, self._pencil.scaled(given)
        radius = given.radius * pencil.l_unit if isinstance(given, Radius) else inf
        if pencil.fault:
            return self._filled(
                Outcome(status=pencil.fault, remarks=Remarks(pencil.refusal)), start, 0.0
            )
        if self._anchor.penalty > radius and not self._approach(radius, settings, deadline):
            goal = Multiplier(inf)  # the box only touches the region
        if isinstance(goal, NoiseNorm):
            at_start = start.residual <= goal.noise and (pencil.plain or not start.penalty)
        else:
            at_start = goal.min_multiplier == inf and pencil.plain
        if at_start:
            lam = inf if pencil.reference or isinstance(goal, NoiseNorm) else 0.0
            return self._filled(
                Outcome(on_boundary=radius < inf, errors=ErrorEstimates(bound=0.0)), start, lam, 0.0
            )
        outcome = self._search(goal, radius, settings, deadline)
        outcome.on_boundary &= not isinstance(given, Multiplier)
        return outcome

    def _search(self, goal: Goal, radius: float, settings: Settings, deadline: Deadline) -> Outcome:
        """However the loop ends, x is within the radius."""
        pencil, corrector = self._pencil, Corrector(self._pencil, settings, self._memory, deadline)
        loop, status = self._pursue(goal, corrector, settings.tolerances.rtol)
        outcome = judged(pencil, loop, status, settings.tolerances.is_default)
        point, lam, gradient = loop.point, loop.steering.lam, loop.gradient
        endless = lam == loop.steering.most and goal.min_multiplier in (0, inf)
        if outcome.status is Status.NOT_FINITE:
            point, lam = self._anchor, 0.0
        elif outcome.status is Status.CONVERGED and endless:
            point, lam, gradient = self._limit(point, outcome), inf, 0.0
        if point.penalty > radius and outcome.status is not Status.CONVERGED:
            point = self._pulled_in(point, radius)
            gradient = pencil.slope(point, lam)[0] if lam < inf else inf
        converged = outcome.status is Status.CONVERGED
        if converged and self._is_blown_up(point, goal, settings, deadline):
            outcome.remarks = Remarks(
                f"{outcome.remarks.note} {FITTING_NOISE}".strip(), is_alarming=True
            )
        if outcome.status in SUCCESSES and lam < inf:
            self._point, self._pivot = point, loop.steering.pivot if lam else 0.0
        outcome.on_boundary, outcome.history = lam > 0, corrector.history
        return self._filled(outcome, point, lam, gradient)

    def _pursue(self, goal: Goal, corrector: Corrector, rtol: float) -> tuple[Loop, Status]:
        """Beside a huge λL, rounding would hide the part of x in L's null space.

        So λ rises to one ceiling after another, until x is that for ∞.
        """
        pencil, point, pivot = self._pencil, self._point, self._pivot
        for stage, most in enumerate(ceilings(pencil)):
            capped = Multiplier(most) if goal.min_multiplier > most and not pencil.plain else goal
            loop = self._loop(pencil, Steering(pencil, capped, rtol, pivot, most), corrector, point)
            status, last, point, pivot = loop.run(), point, loop.point, most
            if pencil.plain or status is not Status.CONVERGED or loop.steering.lam != most:
                return loop, status
            # If the box keeps Lx from 0, only x's standing still shows the end.
            still = stage and pencil.norms(point.x - last.x)[0] <= TARGET_ERROR * point.norm
            ended = (still and pencil.start.penalty) or self._is_zero(point)
            if self._is_null(point) or (ended and goal.min_multiplier in (0, inf)):
                return loop, status
        if most < goal.min_multiplier < inf:
            loop = self._loop(pencil, Steering(pencil, goal, rtol, pivot, most), corrector, point)
            status = loop.run()
        return loop, status

    def _loop(self, pencil: Pencil, steering: Steering, corrector: Corrector, x: Point) -> Loop:
        if pencil.box:
            return Bounded(pencil, corrector, steering, x, pencil.box)
        return Unbounded(pencil, corrector, steering, x, self._kept)

    def _approach(self, radius: float, settings: Settings, deadline: Deadline) -> bool:
        """Whether the box reaches into the region, from products with L. Raises if it misses."""
        pencil, status = self._pencil, Status.CONVERGED
        if not pencil.plain:
            alone, enough = pencil.penalty_alone(), radius / pencil.l_unit
            # A loose tolerance could end the search outside the region, and so could a limit.
            rtol = default_rtol(pencil.vectors.precision)
            max_iter = max(settings.limits.max_iter, APPROACH * pencil.n)
            settings = settings.with_tolerances(rtol=rtol, atol=0.0, is_default=True)
            settings = settings.with_limits(max_iter=max_iter)
            settings.callback = lambda step: step.residual_norm <= enough
            corrector = Corrector(alone, settings, self._memory, deadline)
            steering = Steering(alone, Multiplier(0.0), settings.tolerances.rtol, 0.0, inf)
            loop = self._loop(alone, steering, corrector, alone.start)
            status, self._anchor = loop.run(), pencil.at(loop.point.x)
        least, blur = self._anchor.penalty, 4 * pencil.eps * pencil.L.size * self._anchor.norm
        if status is Status.CONVERGED and least > radius + blur:
            raise ValueError(
                f"the bounds leave no x in the region: they need a radius of at least "
                f"{least / pencil.l_unit:.6g}, but it is {radius / pencil.l_unit:.6g}"
            )
        return least <= radius or status is not Status.CONVERGED

    def _is_blown_up(
        self, point: Point, goal: Goal, settings: Settings, deadline: Deadline
    ) -> bool:
        """Whether x is fitting noise: it is large, and a slightly larger noise norm shrinks it."""
        pencil = self._pencil
        large = point.penalty * pencil.A.size > 10 * pencil.b_norm * pencil.L.size
        if not (isinstance(goal, NoiseNorm) and large):
            return False
        corrector = Corrector(pencil, replace(settings, callback=None), self._memory, deadline)
        corrector.strict = False
        steering = Steering(
            pencil, NoiseNorm(1.1 * goal.noise), 1.0, self._pivot, ceilings(pencil)[0]
        )
        loop = self._loop(pencil, steering, corrector, pencil.start)
        return loop.run() is Status.CONVERGED and 4 * loop.point.penalty < point.penalty

    def _is_null(self, point: Point) -> bool:
        return point.penalty <= 4 * self._pencil.eps * self._pencil.L.size * point.norm

    def _is_zero(self, point: Point) -> bool:
        pencil = self._pencil
        return bool(point.norm * pencil.A.size <= sqrt(pencil.eps) * pencil.b_norm)

    def _limit(self, point: Point, outcome: Outcome) -> Point:
        """The x for λ = ∞, from that for a huge λ. It is 0 unless L has a null space."""
        pencil, outcome.errors.bound = self._pencil, inf
        if self._is_null(point) or pencil.start.penalty:
            return point
        if self._is_zero(point):
            outcome.errors.remaining = outcome.errors.rounding = 0.0
            return pencil.start
        outcome.status = Status.PRECISION_LIMIT
        note = "The regularizer is too ill-conditioned for its null space to be found."
        outcome.remarks = outcome.remarks._replace(note=note)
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
