"""Where an undamped iteration must end, whatever the tolerance.

Rounding gives a rank-deficient A singular values near eps‖A‖. LSQR's gradient falls to about
eps‖A‖‖r‖, then rises again as the iteration finds them, and x fills with null vectors.
"""

from math import inf, sqrt

from .bidiagonal import Projection

LEVEL = 4.0  # of the floor, in units of eps‖B‖‖r‖
REBOUND = 100.0
NEAR = 1e4  # in the same units: a gradient above it needs no attention


def on_floor(p: Projection, eps: float) -> bool:
    """LSQR's backward-error tests: x is exact for an A or a b that differs by rounding."""
    size = LEVEL * eps * p.matrix.norm
    return p.gradient * p.gradient <= size * size * p.damped or p.damped <= eps * eps


class Rebound:
    """Slow convergence turns back above the floor. The least gradient in the space still meets it.

    That one is LSMR's, and follows from LSQR's: 1/mₖ² = Σ 1/gⱼ².
    """

    def __init__(self, eps: float) -> None:
        self._eps, self._sum = eps, 0.0
        self._least, self._k = inf, 0

    def turning_point(self, p: Projection) -> int:
        """Take in an iteration. Returns the best k once the gradient has rebounded, else 0."""
        if not (g := p.gradient):
            return 0
        self._sum += 1 / g / g
        if g < self._least:
            self._least, self._k = g, p.k
        elif g * g * self._sum > REBOUND * REBOUND:
            floor = LEVEL * self._eps * p.matrix.norm * sqrt(p.damped)
            return self._k if floor * floor * self._sum >= 1 else 0
        return 0
