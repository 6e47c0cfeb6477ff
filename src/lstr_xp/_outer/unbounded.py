"""The rounds with no box. The corrections at several λ span x(λ), as rational functions do."""

from dataclasses import dataclass
from math import inf

from .._subproblem.errors import MAX_ERROR
from .correction import Corrector
from .dense import Dense, is_worthwhile
from .loop import TRIES, Loop
from .pencil import Pencil, Point
from .steering import Steering
from .subspace import Basis, Subspace

ROUGH, SHARE = 0.03, 0.1  # a correction's tolerance: at most one, and the other of λ's last change
STEPS, GROWTH = 10, 1.3  # its limit on iterations, which grows each time it is reached


@dataclass
class Kept:
    """What one answer leaves to the next."""

    subspace: Subspace
    dense: Dense | None = None


class Unbounded(Loop):
    def __init__(
        self, pencil: Pencil, corrector: Corrector, steering: Steering, point: Point, kept: Kept
    ) -> None:
        super().__init__(pencil, corrector, steering, point)
        self._kept, self._rtol, self._most = kept, ROUGH, float(STEPS)
        self._shortcut, self._longest = True, 0

    def _round(self) -> None:
        pencil, steering, gradient = self._pencil, self.steering, self.gradient
        if self._shortcut and (dense := self._dense()):
            self._shortcut = False
            for _ in range(2 * TRIES):
                gradient, pivot = self.gradient, steering.pivot
                self._follow(dense)
                # The curve of a distant λ may have left out directions that count at this one.
                near = 0.1 < steering.pivot / pivot < 10
                gains = self._enough() < self.gradient < gradient / 2
                if steering.holds(self.point) and near and not gains:
                    break
            return
        point, lam = self.point, steering.lam
        if steering.fixed:
            self._careful = self._strict
            correction = self._correct(None, 0.0, inf)
            self._move(pencil.at(point.x + correction.d))
        else:
            correction = self._correct(None, self._rtol, inf if self._careful else self._most)
            if correction.norm:
                image = self._kept.subspace.add(correction.d, correction.norm)
                self.point = pencil.point(point.x + correction.d, point.r - image, False)
            self._steer()
            # A better correction would be wasted on a λ that is still moving.
            change = abs(steering.lam / lam - 1) if lam else 0.1
            self._rtol = min(ROUGH, SHARE * max(change, self.gradient / (gradient or inf)))
            self._most *= GROWTH if correction.cut_short else 1
        self._longest = max(self._longest, correction.steps)
        self._confirm_if_unmoved(correction, point)
        unfinished = correction.unseen > MAX_ERROR * correction.norm and not correction.finished
        if self._careful and steering.fixed and not (point.norm or unfinished):  # d is all of x
            self._confirmed = True
            self.last_careful = correction
        settled = abs(steering.lam - lam) <= 1e-3 * lam and not correction.cut_short
        self._stalls += settled and not self.gradient < gradient / 2

    def _dense(self) -> Dense | None:
        kept, pencil = self._kept, self._pencil
        if not kept.dense and is_worthwhile(pencil, self._longest):
            kept.dense = Dense(pencil)
        return kept.dense

    def _least_curvature(self, lam: float) -> float:
        return self._kept.dense.least_curvature(lam) if self._kept.dense else 0.0

    def _steer(self) -> None:
        self._follow(self._kept.subspace)

    def _follow(self, basis: Basis) -> None:
        """Go to the answer in x + span(basis)."""
        point, steering = self.point, self.steering
        curve = basis.curve(point, steering.pivot)
        self._change_multiplier(steering.root(point, curve, inf))
        self._move(self._pencil.at(basis.moved(point.x, curve.turn @ curve.y(steering.lam))))
