"""The steps from one point: p minimises ‖r + Jp‖ subject to ‖scale ⊙ p‖ ≤ radius."""

from math import inf, sqrt
from time import monotonic
from typing import NamedTuple

from torch import Tensor

from .._engine.options import Options
from .._engine.session import Session
from .._operators.operator import Operator
from .._status import Status
from .._subproblem.goals import Multiplier, Radius
from .._subproblem.rules import Care
from ._ending import Ending
from ._point import Point, norm

# A step in at most SMALL dimensions is found to rounding. In more, LSTR ends once it is sure of
# FRACTION of the best decrease, or at the limit on its iterations.
SMALL, FRACTION = 20, 0.9


class Step(NamedTuple):
    """A step, and what the linear model says of it."""

    p: Tensor
    image: Tensor  # Jp
    length: float  # ‖scale ⊙ p‖
    change: float  # ‖Jp‖/‖r‖
    predicted: float  # the gain
    multiplier: float
    cut_short: bool  # by the limit on LSTR's iterations


class Steps:
    """One Krylov space, which serves every radius. Its unit is ‖r‖."""

    def __init__(self, point: Point, scale: Tensor, limit: int, deadline: float) -> None:
        self._point, self._limit, self._deadline = point, limit, deadline
        weights = self._weights = scale.reciprocal().masked_fill(point.columns == 0, 0.0)
        self._J = Operator(
            lambda z: point.forward(weights * z), lambda u: weights * point.adjoint(u)
        )
        self._session = self._open(point.r, limit, keep=True)

    def within(self, radius: float) -> Step | Ending:
        point = self._point
        inner = self._session.run([Radius(radius / point.norm)])[0]
        if monotonic() >= self._deadline:
            return Ending.TIME_LIMIT
        p = self._weights * (inner.x * point.norm)
        image = point.forward(p)
        change = norm(image) / point.norm
        if inner.status in (Status.NOT_FINITE, Status.BAD_ADJOINT) or not change < inf:
            return Ending.BAD_PRODUCT
        self._iterations, length = inner.iterations, inner.x_norm * point.norm
        cut_short = inner.status is Status.MAX_ITER and inner.iterations == self._limit
        return Step(p, image, length, change, point.gain(image), inner.multiplier, cut_short)

    def correction(self, step: Step, miss: Tensor) -> tuple[Tensor, float]:
        """The move that cancels miss = r(x + p) − r − Jp under p's damping, and its length."""
        inner = self._open(miss, self._iterations, keep=False).run([Multiplier(step.multiplier)])[0]
        return self._weights * (inner.x * self._point.norm), inner.x_norm * self._point.norm

    def bound(self, step: Step, miss: Tensor) -> float:
        """The most that a correction's length can be, at no cost: σ/(σ² + λ) ≤ 1/(2√λ)."""
        if (size := norm(miss)) <= self._point.rounding():
            return 0.0
        return size / (2 * sqrt(step.multiplier)) if step.multiplier else inf

    def _open(self, residual: Tensor, limit: int, keep: bool) -> Session:
        point = self._point
        dimension = min(len(point.x), len(point.r))
        least = dimension if dimension <= SMALL else 0
        options = Options(
            rtol=point.eps,
            min_iter=least,
            max_iter=max(limit, least),
            fraction_opt=FRACTION,
            reorthogonalize=True,
            time_limit=max(self._deadline - monotonic(), 0.0),
        )
        return Session(self._J, residual / -point.norm, options, keep, care=Care.NONE, rows=0)
