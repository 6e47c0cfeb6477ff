"""The outer loop. A round corrects x at the present λ, and the goal then moves λ and x together.

The first corrections are rough. A small gradient can hide a large error, so if x must be vouched
for and λ does not bound its error, careful refinements follow, which go to the rounding floor. One
that hardly moves x confirms it. `verdict.py` warns of an x that the loop leaves unconfirmed.
"""

from abc import ABC, abstractmethod
from math import inf, isfinite, sqrt

from .._status import Status
from .._subproblem.errors import (
    MAX_ERROR,
    TARGET_ERROR,
    gradient_rounding,
    promised_gradient,
    residual_rounding,
)
from .._typing import Array
from .correction import CAREFUL, Correction, Corrector
from .pencil import Pencil, Point
from .retracing import retrace
from .steering import Steering

STALLS = 3  # rounds in vain, after which the gradient is as small as it will be
STALLS_UNCONFIRMED = 6  # Three more rounds may try to confirm x. The loop then ends without that.
STALLS_IN_ALL = 15  # λ has had nine more rounds to meet its goal, and the loop gives up.
# The first refinement mends x, and the second may mend the first. Later moves are rounding errors.
USEFUL_REFINEMENTS = 2
TRIES = 6  # moves of λ with no round between them


class Loop(ABC):
    """One answer, from a first point."""

    gradient: float  # the norm of the projected one
    _free: Array | None  # the entries that count in it

    def __init__(
        self, pencil: Pencil, corrector: Corrector, steering: Steering, point: Point
    ) -> None:
        self._pencil, self.corrector, self.steering = pencil, corrector, steering
        self._tolerance, self._strict = corrector.tolerance, corrector.strict
        self._size = 0.0  # of the stacked matrix, as the last correction found it
        self._stalls, self._tries, self._careful = 0, 0, False
        self._refinements = 0  # The careful refinements that were completed at this λ.
        self._confirmed = False  # The last of them hardly moved x.
        self._reviewed = False  # `_retrace_if_doubtful` has seen the confirmed x.
        # Its estimates of the error in x stand until λ changes, or x is retraced with success.
        self.last_careful: Correction | None = None
        self._move(point)

    def run(self) -> Status:
        while isfinite(self.gradient):
            met = self.gradient <= self._enough() or self._stalls >= STALLS
            holds = self.steering.holds(self.point)
            # A small gradient does not prove that the residual can fall no further.
            self._strict |= met and self.steering.is_short_of_noise(self.point)
            good = self.is_vouched_for() and self.is_near()  # a last move of λ may have spoilt g
            if met and holds and (good or self._stalls >= STALLS_UNCONFIRMED):
                if self._confirmed and not self._reviewed:
                    self._retrace_if_doubtful()
                elif self.point.measured:
                    return Status.CONVERGED if self.is_near() else Status.INACCURATE
                else:
                    self._move(self._pencil.at(self.point.x))
            elif self._stalls >= STALLS_IN_ALL:
                return Status.PRECISION_LIMIT if self.is_near() else Status.INACCURATE
            elif ending := self.corrector.ending:
                if self._careful and not self.point.measured:  # x may meet the gradient test.
                    self._move(self._pencil.at(self.point.x))
                return ending if isfinite(self.gradient) else Status.NOT_FINITE
            elif not holds and self._tries < TRIES and self._may_steer(met):
                self._tries += 1
                self._steer()
            else:
                self._careful |= met and self._strict and self.error() > TARGET_ERROR
                self._tries = 0
                self._round()
        return Status.NOT_FINITE

    def rounding(self) -> float:
        """The error of a computed gradient."""
        pencil = self._pencil
        return float(gradient_rounding(self._a_norm(), self.point.norm, pencil.eps, pencil.b_norm))

    def is_near(self) -> bool:
        """Whether the gradient is within the multiples of tolerance and rounding we promise."""
        pencil, a_norm = self._pencil, self._a_norm()
        rounding = residual_rounding(a_norm, self.point.norm, pencil.eps, pencil.b_norm)
        return bool(self.gradient <= promised_gradient(self._tolerance, a_norm, rounding))

    def error(self) -> float:
        """A bound on the relative error of x at this λ, from the objective's least curvature."""
        scale = self._least_curvature(self.steering.lam) * self.point.norm
        return (self.gradient + 4 * self.rounding()) / scale if scale else inf

    def condition(self) -> float:
        """A bound on the change in x over that in b/‖A‖."""
        least = self._least_curvature(self.steering.lam)
        return sqrt(1 + self._pencil.A.size**2 / least) if least else inf

    def is_vouched_for(self) -> bool:
        return (
            not (self._strict and self.gradient) or self._confirmed or self.error() <= TARGET_ERROR
        )

    @abstractmethod
    def _round(self) -> None:
        """Lower the gradient."""

    @abstractmethod
    def _steer(self) -> None:
        """Move λ towards the goal, and x with it."""

    def _least_curvature(self, lam: float) -> float:
        return lam * self._pencil.L.unit**2 if self._pencil.plain else 0.0

    def _a_norm(self) -> float:
        """About the norm of the stacked matrix [A; √λ L]."""
        return max(self._size, self._pencil.size(self.steering.lam))

    def _enough(self) -> float:
        return self._tolerance + self.rounding()

    def _move(self, point: Point) -> None:
        self.point = point
        self.gradient, self._free = self._pencil.slope(point, self.steering.lam)

    def _correct(self, free: Array | None, rtol: float, most: float) -> Correction:
        """It never aims far below the tolerance, unless it is careful."""
        needed = 0.7 * self._enough() / self.gradient if self.gradient else 1.0
        rtol = CAREFUL if self._careful else min(max(rtol, needed), 0.5)
        correction = self.corrector.solve(self.point, self.steering.lam, free, rtol, most)
        self._size = correction.size
        return correction

    def _may_steer(self, met: bool) -> bool:
        """Whether x is good enough for λ to move without another round."""
        return met

    def _change_multiplier(self, lam: float) -> None:
        change = abs(lam - self.steering.lam)
        if change > 0.1 * self.steering.lam:
            self._stalls = 0
        if change > TARGET_ERROR * self.steering.lam:  # x moves by up to the same share as λ.
            self._confirmed = False
            self._refinements = 0
            self.last_careful = None
        self.steering.move(self.point, lam)

    def _confirm_if_unmoved(self, correction: Correction, before: Point) -> None:
        """Confirm x if the careful refinement from `before` to this correction hardly moved it."""
        if not self._careful:
            return
        (moved,) = self._pencil.norms(self.point.x - before.x)
        scale = self.point.norm
        self._refinements += 1
        if self._refinements > USEFUL_REFINEMENTS:
            scale = self._pencil.rounding_scale(self.point, correction.size)
        is_small = max(moved, correction.norm) <= TARGET_ERROR * scale
        is_unfinished = correction.cut_short or self.steering.is_closing_in(before, self.point)
        self._confirmed = is_small and not is_unfinished
        self._reviewed = False
        self.last_careful = correction
        unsure = correction.unseen > MAX_ERROR * self.point.norm and not correction.finished
        if self._confirmed and unsure and self.corrector.insist():
            self._confirmed = False
            self._stalls = 0

    def _retrace_if_doubtful(self) -> None:
        """Retrace a confirmed x if its error is estimated above 1%, or if its face may be singular.

        Without a box, the iteration keeps null vectors out of x. In a box they matter: a step along
        one may lead to a face where the objective falls again.
        """
        self._reviewed = True
        pencil, point, lam = self._pencil, self.point, self.steering.lam
        last = self.last_careful
        if last is None or not point.norm:
            return
        is_doubtful = max(last.rounding, last.unseen) > MAX_ERROR * point.norm
        is_undamped = lam * pencil.L.size**2 <= pencil.eps * pencil.A.size**2
        if not (is_doubtful or (pencil.box and is_undamped)):
            return
        face = pencil.box.inside(point.x) if pencil.box else None
        found = retrace(pencil, self.corrector.aside(), point, lam, face)
        if found.returned:
            self.last_careful = None
        elif pencil.box and not found.has_gap:
            self.last_careful = last._replace(rounding=inf)
