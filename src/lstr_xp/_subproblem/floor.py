"""The rounding floor, below which an undamped iteration may be following noise.

Rounding gives a rank-deficient A singular values near eps‖A‖. LSQR's gradient falls to about
eps‖A‖‖r‖, then rises again as the iteration finds them, and x fills with null vectors. A small but
true singular value looks the same until it has been found.
"""

from math import inf, sqrt

from .bidiagonal import Bidiagonal, Projection
from .space import Space

LEVEL = 4.0  # of the floor, in units of eps‖B‖‖r‖
REBOUND = 100.0
NEAR = 1e4  # in the same units: a gradient above it needs no attention
EXACT_FIT = 10.0  # in units of eps‖b‖: a smaller residual is the rounding of b


def floor(p: Projection, eps: float) -> float:
    return LEVEL * eps * p.matrix.norm * sqrt(p.damped)


def on_floor(p: Projection, eps: float) -> bool:
    """LSQR's backward-error tests: x is exact for an A or a b that differs by rounding."""
    return p.gradient <= floor(p, eps) or p.damped <= eps * eps


class Rebound:
    """Slow convergence turns back above the floor. The least gradient in the space still meets it.

    That one is LSMR's, and follows from LSQR's: 1/mₖ² = Σ 1/gⱼ².
    """

    def __init__(self, eps: float) -> None:
        self._eps, self._sum = eps, 0.0
        self.least, self._k = inf, 0

    def turning_point(self, p: Projection) -> int:
        """Take in an iteration. Returns the best k once the gradient has rebounded, else 0."""
        if not (g := p.gradient):
            return 0
        self._sum += 1 / g / g
        if g < self.least:
            self.least, self._k = g, p.k
        elif g * g * self._sum > REBOUND * REBOUND and floor(p, self._eps) ** 2 * self._sum >= 1:
            return self._k
        return 0


class Scout:
    """Follows the undamped iterates to the floor and below it, until it meets a null vector.

    A null vector never lowers the gradient, so an iterate that does is free of them.
    """

    def __init__(self, matrix: Bidiagonal, eps: float, space: Space, tolerance: float) -> None:
        self._space, self._tolerance = space, tolerance
        self.projection, self._eps, self._rebound = Projection(matrix, 0.0), eps, Rebound(eps)
        self.best = 0  # the best k since the floor was reached; 0 until then
        self.inverse = 0.0  # the trace of (BᵀB)⁻¹, which is 1/σ² once one σ is much the least
        self.drop = 1.0  # the last ‖r‖ over the one before it
        self._gradient = self._residual = inf  # at the best k
        self._dd = 1.0

    def advance(self, k: int) -> bool:
        """Go on to the kth iterate, unless B shows a null vector first. Says whether it did."""
        p = self.projection
        self._compare()  # again, since `Space.null` may have fallen
        while p.k < k and not self._is_null():
            before = p.damped
            p.advance(p.k + 1)
            self.drop = sqrt(p.damped / before) if before else 1.0
            self.inverse += self._dd / p.pivots[-1]
            self._dd = 1.0 + p.ell[-1] * p.ell[-1] * self._dd
            if self.best:
                self._compare()
            elif self._lands():
                self._take(p.k, p.gradient)
            elif turn := self._rebound.turning_point(p):
                self._take(turn, self._rebound.least)
        return self._is_null()

    def _lands(self) -> bool:
        """Long sums may put the floor higher. There it counts only if the tolerance is met too."""
        level = floor(p := self.projection, self._eps)
        product = min(p.matrix.norm * sqrt(p.square), 100 * EXACT_FIT)  # Ax has its rounding too
        if self._is_exact(sqrt(p.damped) - self._eps * product):
            return True
        return p.gradient <= max(level, min(level * self._space.growth, self._tolerance))

    def _compare(self) -> None:
        p = self.projection
        if self.best and not self._is_null():
            residual = sqrt(p.damped)
            closer = self._is_exact(residual) and residual < self._residual / 2
            # The whole space holds x, whatever the recurrences say of its gradient. But after an
            # exact fit, the vectors of a wide A stray into its null space.
            last = p.k == self._space.rank and (
                self._space.tall or not self._is_exact(self._residual)
            )
            if p.gradient < self._gradient or closer or last:
                self._take(p.k, p.gradient)

    def _take(self, k: int, gradient: float) -> None:
        self.best, self._gradient, self._residual = k, gradient, sqrt(self.projection.damped)

    def _is_exact(self, residual: float) -> bool:
        return residual <= EXACT_FIT * self._eps

    def _is_null(self) -> bool:
        least = self._space.null * self._space.growth * self._eps * self.projection.matrix.norm
        return self.best > 0 and not self.inverse * least * least < 1
