"""Projected steps at a fixed λ. Any number of entries may reach or leave their bounds in one."""

from math import inf
from typing import NamedTuple

from .._typing import Array
from .box import Box
from .model import Model
from .pencil import Pencil, Point

ENOUGH = 1e-2  # of the decrease that the gradient promises
SHRINK, SHORT = 0.35, 0.02  # a step that is too long shrinks by one, until it is the other
STRONG = 0.8  # of the largest gradient at a bound


class Trial(NamedTuple):
    """A step from x to clip(x + d)."""

    x: Array
    cut: Array  # the entries that were clipped
    s: Array  # the step, as a unit vector
    images: tuple[Array, ...]  # As, AᵀAs, Ls and LᵀLs
    length: float
    best: float  # the multiple of the step that would lower the objective most; 0 if none does


class Descent:
    """Steps along a model's direction, or along a correction. The model learns from both."""

    def __init__(self, pencil: Pencil, box: Box) -> None:
        self._pencil, self._box, self._model = pencil, box, Model(pencil)
        self.held: Array | None = None  # entries that the next correction must leave alone
        self._wary = False  # entries had to be held, so few are released at a time
        self.whole = False  # the last correction fitted in the box
        self.clipped = 0  # entries, in the last step

    def guess(self, point: Point, lam: float, free: Array, norm: float) -> Point:
        """A step for two products. `norm` is that of the gradient on the `free` entries."""
        pencil = self._pencil
        g = pencil.masked(point.descent(lam), free) / norm
        if (d := self._model.direction(g, lam, free)) is not None:
            if (trial := self._try(point, lam, d * norm)).best:
                return self._take(point, trial, self._stretch(point, trial))
            self._model.forget()
        trial = self._try(point, lam, g * (norm / (pencil.size(lam) ** 2 or 1.0)))
        return self._take(point, trial, self._stretch(point, trial))

    def face(self, point: Point, lam: float, free: Array) -> Array:
        """Those of the `free` entries that the next correction may move."""
        if self.held is not None:
            free = free & ~self.held
        if not self._wary:
            return free
        pencil, descent = self._pencil, point.descent(lam)
        inside = self._box.movable(point.x, pencil.vectors.zeros(pencil.n))
        pulls = pencil.vectors.xp.abs(pencil.masked(descent, free & ~inside))
        return free & (inside | (pulls >= STRONG * pencil.vectors.xp.max(pulls)))

    def follow(self, point: Point, lam: float, d: Array) -> Point:
        """The first of clip(x + td), for t = 1 and less, that lowers the objective enough.

        On an ill-conditioned problem, clipping can ruin a step. It then ends at the first bound,
        and what stopped it is held there until a long step fits, as in an active-set method.
        """
        t, reach = 1.0, self._reach(point.x, d)
        while True:
            trial = self._try(point, lam, d * t)
            good = 2 * (1 - ENOUGH) * trial.best >= 1 or (t == 1 and not self.clipped)
            if good or t <= reach:
                break
            t = max(t * SHRINK, reach) if t > SHORT else reach
        self.whole = t == 1 and not self.clipped
        self._wary = self.held is not None if self.whole else self._wary
        if self.clipped and (not good or t <= max(reach, SHRINK**2)):
            self.held = trial.cut if self.held is None else self.held | trial.cut
        else:
            self.held = None
        return self._take(point, trial, 1.0 if good else trial.best)

    def venture(self, point: Point, lam: float, d: Array) -> Point:
        """As much of a predicted step as lowers the objective."""
        trial = self._try(point, lam, d)
        return self._take(point, trial, 1.0 if trial.best > 0.5 or not self.clipped else trial.best)

    def _try(self, point: Point, lam: float, d: Array) -> Trial:
        pencil, vectors = self._pencil, self._pencil.vectors
        x = self._box.clip(point.x + d)
        cut, s = (d != 0) & ~self._box.movable(x, d), x - point.x
        self.clipped, (length,) = pencil.count(cut), pencil.norms(s)
        if not 0 < length < inf:
            return Trial(x, cut, s, (), 0.0, 0.0)
        s = s / length
        images = (*pencil.A.normal(s), *pencil.L.normal(s))
        (slope,), (a, b) = (
            vectors.read([vectors.dot(point.descent(lam), s)]),
            pencil.norms(*images[::2]),
        )
        pencil.A.size, curvature = max(pencil.A.size, a), (a * a + lam * b * b) * length
        best = slope / curvature if slope > 0 and curvature > 0 else 0.0
        return Trial(x, cut, s, images, length, best)

    def _stretch(self, point: Point, trial: Trial) -> float:
        """The best multiple that stays in the box."""
        if trial.best <= 1 or self.clipped:
            return min(trial.best, 1.0)
        return min(trial.best, self._reach(point.x, trial.s) / trial.length)

    def _reach(self, x: Array, d: Array) -> float:
        vectors = self._pencil.vectors
        return float(vectors.read([self._box.reach(x, d)])[0] * (1 + 4 * vectors.eps))

    def _take(self, point: Point, trial: Trial, multiple: float) -> Point:
        """The images of the new x are updated, since differences of measured ones would cancel."""
        pencil, t = self._pencil, multiple * trial.length
        if not t:
            return point
        x = trial.x if multiple == 1 else self._box.clip(point.x + trial.s * t)
        As, of_A, Ls, of_L = trial.images
        self._model.learn(trial.s, of_A, of_L)
        r, image = point.r - As * t, point.image + Ls * t
        pull, push = point.pull - of_A * t, point.push + of_L * t
        norm, residual, penalty = pencil.norms(x, r, image)
        return Point(x, r, image, pull, push, norm, residual, penalty, False)
