"""What tells that a step needs care: a norm near the end of the range, or lost orthogonality."""

from math import inf, sqrt

from .._backends.vectors import Vectors
from .._subproblem.lanes import TINY, lesser
from .._typing import Array, Lanes
from .requests import Steps, read

ONE_PASS = 0.05  # the share of v that one pass of Gram-Schmidt may remove


class Wear:
    """An estimate of the loss of orthogonality in u, while v is kept orthogonal.

    Gram-Schmidt then removes about loss · ‖A‖/α of v, and one pass may leave too much behind.
    """

    def __init__(self, alpha: Lanes, eps: float) -> None:
        self._eps, self.alpha, self.loss = eps, alpha, 0.0 * alpha
        self.twice = False

    def take(self, beta: Lanes, alpha: Lanes, size: Lanes) -> Lanes:
        """Take in a step, with `size` for ‖A‖. Returns whether its v is orthogonal enough."""
        loss = self.loss = lesser(1.0, (self.alpha * self.loss + self._eps * size) / (beta + TINY))
        self.alpha = alpha
        return loss * size <= (self._eps**-0.5 if self.twice else ONE_PASS) * alpha

    def is_near(self, size: Lanes) -> Lanes:
        """Whether one pass may not last through a burst."""
        return self.loss * size > ONE_PASS * self._eps ** (1 / 3) * self.alpha


def in_range(vectors: Vectors, square: Lanes) -> Lanes:
    return (square > vectors.least_square) & (square < vectors.most_square)


def rescued(vectors: Vectors, v: Array, square: float) -> Steps[tuple[Array, float, float]]:
    """(unit · v, its norm, unit), with a unit of 1 unless `square` is nearly out of range."""
    if vectors.least_square < square < vectors.most_square:
        return v, sqrt(square), 1.0
    (peak,) = yield from read(vectors, vectors.peak(v))
    if not 0 < peak < inf:
        return v, peak, 1.0
    unit = vectors.unit_for(peak)
    v = vectors.scale(v, unit)
    (square,) = yield from read(vectors, vectors.square(v))
    return v, sqrt(square), unit
