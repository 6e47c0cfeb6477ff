"""The rounds in a box. Projected steps find the face, and the iteration solves on it."""

from math import inf, sqrt
from typing import NamedTuple

from .._typing import Array
from .active_set import ActiveSet
from .box import Box
from .bracket import Bracket
from .correction import CAREFUL, Corrector
from .descent import Descent
from .loop import STALLS, Loop
from .pencil import Pencil, Point
from .refinement import Refinement
from .steering import Steering
from .subspace import Subspace

CALM = 12  # projected steps on one face, after which it is assumed to be the final face
PATIENCE = 50  # projected steps that may fail to halve the gradient
ROUGH = 0.1  # the tolerance of a correction on a face that may yet change


class Tangent(NamedTuple):
    """λ dx/dλ, and what it was computed for."""

    z: Array
    lam: float
    rtol: float


class Bounded(Loop):
    _free: Array

    def __init__(
        self, pencil: Pencil, corrector: Corrector, steering: Steering, point: Point, box: Box
    ) -> None:
        super().__init__(pencil, corrector, steering, point)
        self._box, self._descent, self._bracket = box, Descent(pencil, box), Bracket()
        self._calm, self._rtol = 0, ROUGH
        self._best, self._since = inf, 0  # the gradient to halve, and the steps that have not
        self._turn = 0  # the iteration until which corrections stand in for projected steps
        self._gate = 0.0 if steering.fixed else ROUGH * self.gradient  # below it, λ may move
        self._resolved = True  # the tolerance is fine enough to tell this λ from others
        self._tangent: Tangent | None = None
        self._active = ActiveSet(pencil, box, self._descent)
        self._refinement: Refinement | None = None

    def _round(self) -> None:
        turn = len(self.corrector.history) < self._turn
        if self._careful:
            self._refine()
        elif self._calm >= CALM or self._stalls or turn:
            self._solve_face()
        else:
            self._guess()

    def _guess(self) -> None:
        lam, free = self.steering.lam, self._free
        self._active.restart()
        self._move(self._descent.guess(self.point, lam, free, self.gradient or 1.0))
        self.corrector.record(self.point, lam, self.gradient)
        self._calm = 0 if self._pencil.count(free != self._free) else self._calm + 1
        self._since += 1
        if self.gradient < self._best / 2:
            self._best, self._since = self.gradient, 0
        elif self._since >= PATIENCE:  # ill-conditioned: corrections get as much work again
            self._since, self._turn = 0, 2 * len(self.corrector.history)

    def _solve_face(self) -> None:
        """A rough correction, which aims at the gradient test or at the next move of λ."""
        gradient = self.gradient
        face = self._active.face(self.point, self.steering.lam)
        gate = self._gate / 2 / gradient if gradient > self._gate else 0.0
        correction = self._correct(face, max(self._rtol, gate), inf)
        is_whole = self._follow(face, correction.d)
        same = is_whole and self._covers_gradient(face)
        self._calm, self._rtol = (CALM, 0.0) if same else (0, ROUGH)
        # Near the solution, rounding may move entries to and from their bounds for ever.
        idle = same or self.is_near()
        self._stalls += idle and not self.gradient < gradient / 2

    def _refine(self) -> None:
        """Make one careful correction. The last one of a refinement may confirm x."""
        lam = self.steering.lam
        refinement = self._refinement or self._begin_refinement()
        face = self._active.face(self.point, lam)
        released_all = self._covers_gradient(face)
        correction = self._correct(face, CAREFUL, inf)
        is_whole = self._follow(face, correction.d)
        if is_whole and not correction.cut_short:
            self._active.visit(self.point.x)
        is_optimal = is_whole and not self._active.can_release(self.point, lam)
        if refinement.is_complete(self.point, correction, is_optimal, released_all):
            self._refinement = None
            self._confirm_if_unmoved(correction, refinement.origin)
            self._stalls += 1  # Whether or not it confirms x, few refinements are worth making.

    def _begin_refinement(self) -> Refinement:
        if not self.point.measured:
            self._move(self._pencil.at(self.point.x))
        self._active.restart()
        self._confirmed = False
        self._refinement = Refinement(self._pencil, self.point, self.steering.lam)
        return self._refinement

    def _follow(self, face: Array, d: Array) -> bool:
        """Move x along a correction. Says whether all of the correction fitted in the box."""
        point, is_whole = self._active.step(self.point, self.steering.lam, face, d)
        self._move(point)
        return is_whole

    def _covers_gradient(self, face: Array) -> bool:
        """Whether the face has every entry that counts in the projected gradient."""
        return not self._pencil.count(self._free & ~face)

    def _may_steer(self, met: bool) -> bool:
        if not self.steering.lam:  # x has left the region
            return True
        sure = self._resolved or not self._strict or self._confirmed or self._stalls > STALLS
        return bool(sure) if met else self.gradient <= self._gate

    def _steer(self) -> None:
        """Newton's method along dx/dλ on the present face.

        A change in λ adds δλ LᵀLx to the gradient. It waits until x's own gradient is far less.
        """
        pencil, steering, point, lam = self._pencil, self.steering, self.point, self.steering.lam
        if not lam:
            return self._go(steering.pivot / 10, None)
        inside, basis = self._box.movable(point.x, pencil.vectors.zeros(pencil.n)), Subspace(pencil)
        z = pencil.masked(self._dx(inside), inside)
        length, force = pencil.norms(z, pencil.masked(point.push, self._free))
        if length:
            basis.add(z, length)
        curve, enough, rigour = basis.curve(point, lam), self._enough(), self._bracket.rigour
        wanted = steering.root(point, curve, enough / force if force else inf)
        # The objective may still fall by about g²/λ, which must not explain the miss.
        unsure = sqrt(rigour * lam * steering.miss(point)) * pencil.L.size
        self._gate = min(rigour * min(abs(wanted - lam), lam) * force, unsure) if force else unsure
        self._resolved = rigour * lam * force >= 10 * enough or not force or not wanted
        met = self.gradient <= enough or self._stalls >= STALLS
        if not self._may_steer(met):
            return None
        wanted = self._bracket.admit(lam, wanted)
        self._gate = ROUGH * min(abs(wanted - lam), wanted) * force
        return self._go(wanted, basis.moved(point.x * 0.0, curve.turn @ curve.y(wanted)))

    def _go(self, lam: float, d: Array | None) -> None:
        if abs(lam - self.steering.lam) > 0.1 * self.steering.lam:
            self._calm, self._rtol = 0, ROUGH
        self._refinement = None
        self._active.restart()
        self._best, self._since = inf, 0
        self._change_multiplier(lam)
        self._move(self.point if d is None else self._descent.venture(self.point, lam, d))

    def _dx(self, inside: Array) -> Array:
        """λ dx/dλ = −(AᵀA + λLᵀL)⁻¹λLᵀLx, which is the correction of an x with r = 0."""
        point, lam, last = self.point, self.steering.lam, self._tangent
        rtol = CAREFUL if self._careful else self._bracket.rigour / 5
        if not (last and 0.7 < last.lam / lam < 1.4 and rtol and last.rtol <= rtol):
            fitted = point._replace(r=point.r * 0.0, pull=point.pull * 0.0, residual=0.0)
            z = self.corrector.solve(fitted, lam, inside, rtol, shown=point).d
            last = self._tangent = Tangent(z, lam, rtol)
        return last.z
