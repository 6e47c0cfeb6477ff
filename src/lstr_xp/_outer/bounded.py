"""The rounds in a box. Projected steps find the face, and the iteration solves on it."""

from math import inf

from .._typing import Array
from .box import Box
from .correction import CAREFUL, Corrector
from .descent import Descent
from .loop import Loop
from .pencil import Pencil, Point
from .steering import Steering
from .subspace import Subspace

P = dict(calm=8, patience=50, rough=0.1, gate=0.3, z=0.05)


class Bounded(Loop):
    _free: Array

    def __init__(
        self, pencil: Pencil, corrector: Corrector, steering: Steering, point: Point, box: Box
    ) -> None:
        super().__init__(pencil, corrector, steering, point)
        self._box, self._descent = box, Descent(pencil, box)
        self._calm = 0  # steps since the face last changed
        self._best, self._since = inf, 0  # the gradient to halve, and the steps that have not
        self._turn = 0  # the iteration until which corrections stand in for projected steps
        self._rtol = P["rough"]
        self._gate = P["gate"] * self.gradient  # the gradient at which λ moves next
        self._tangent: tuple[float, Array] | None = None  # λ and dx/dλ

    def _round(self) -> None:
        done = len(self.corrector.history)
        if self._careful or self._calm >= P["calm"] or done < self._turn or self._stalls:
            self._solve_face()
        else:
            self._guess()
        if not self.steering.fixed and self.gradient <= max(self._gate, self._enough()):
            self._steer()

    def _guess(self) -> None:
        lam, free = self.steering.lam, self._free
        self._move(self._descent.guess(self.point, lam, free, self.gradient or 1.0))
        self.corrector.record(self.point, lam, self.gradient)
        self.steering.tries = 0
        self._calm = 0 if self._pencil.count(free != self._free) else self._calm + 1
        self._since += 1
        if self.gradient < self._best / 2:
            self._best, self._since = self.gradient, 0
        elif self._since >= P["patience"]:  # ill-conditioned: corrections get as much work again
            self._since, self._turn = 0, 2 * len(self.corrector.history)

    def _solve_face(self) -> None:
        pencil, descent, point, gradient = self._pencil, self._descent, self.point, self.gradient
        free = self._free if descent.held is None else self._free & ~descent.held
        gate = 0.0 if self.steering.fixed or not gradient else self._gate / gradient
        correction = self._correct(free, max(self._rtol, gate), inf)
        moved = descent.follow(point, self.steering.lam, correction.d)
        self._move(pencil.at(moved.x) if self._careful else moved)
        same = not (descent.clipped or pencil.count(self._free & ~free))
        self._weigh(correction, point, same)
        self._calm, self._rtol = (P["calm"], 0.0) if same else (0, P["rough"])
        # Near the solution, rounding may move entries to and from their bounds for ever.
        idle = same or self._proofs or (self.is_near() and not self._careful)
        self._stalls += bool(idle) and not self.gradient < gradient / 2

    def _steer(self) -> None:
        """Along dx/dλ on the present face. An inexact one still gives λ to second order."""
        pencil, steering, point = self._pencil, self.steering, self.point
        inside, lam = self._box.movable(point.x, pencil.vectors.zeros(pencil.n)), steering.lam
        z, basis = pencil.masked(self._dx(inside), inside), Subspace(pencil)
        length, force = pencil.norms(z, pencil.masked(point.push, self._free))
        if length:
            basis.add(z, length)
        self._follow(basis, point, self._enough() / force if force else inf)
        change = abs(steering.lam - lam) * force
        self._gate = P["gate"] * min(max(change, self.gradient / 30), self.gradient)
        self._best, self._since = inf, 0
        if abs(steering.lam - lam) > 0.1 * lam:
            self._calm, self._rtol = 0, P["rough"]

    def _dx(self, inside: Array) -> Array:
        """λ dx/dλ = −(AᵀA + λLᵀL)⁻¹λLᵀLx, which is the correction of an x with r = 0."""
        point, lam = self.point, self.steering.pivot
        if not self._tangent or not 0.7 < self._tangent[0] / lam < 1.4 or self._careful:
            fitted = point._replace(r=point.r * 0.0, pull=point.pull * 0.0, residual=0.0)
            rtol = CAREFUL if self._careful else P["z"]
            self._tangent = lam, self.corrector.solve(fitted, lam, inside, rtol, shown=point).d
        return self._tangent[1]
