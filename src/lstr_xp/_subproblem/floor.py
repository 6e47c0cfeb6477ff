"""The rounding floor, below which an undamped iteration may be following noise.

Rounding gives a rank-deficient A singular values near eps‖A‖. LSQR's gradient falls to about
eps‖A‖‖r‖, then rises again as the iteration finds them, and x fills with null vectors. A small but
true singular value looks the same until it has been found.
"""

from math import inf, sqrt

from .bidiagonal import Bidiagonal, DampedLsqr
from .criteria import EXACT_FIT, has_landed, has_rebounded, is_regular
from .space import MatrixInfo


class Rebound:
    """The least of the undamped gradients, for when they turn back above the floor."""

    def __init__(self, eps: float) -> None:
        self._eps, self._sum = eps, 0.0
        self.least, self._k = inf, 0

    def turning_point(self, p: DampedLsqr) -> int:
        """Take in an iteration. Returns the best k once the gradient has rebounded, else 0."""
        if not (g := p.gradient):
            return 0
        self._sum += 1 / g / g
        if g < self.least:
            self.least, self._k = g, p.k
        elif has_rebounded(p, self._eps, self._sum):
            return self._k
        return 0


class Scout:
    """Follows the undamped iterates to the floor and below it, until it meets a null vector.

    A null vector never lowers the gradient, so an iterate that does is free of them.
    """

    def __init__(self, matrix: Bidiagonal, eps: float, space: MatrixInfo, tolerance: float) -> None:
        self._space, self._tolerance = space, tolerance
        self.projection, self._eps, self._rebound = DampedLsqr(matrix, 0.0), eps, Rebound(eps)
        self.best = 0  # the best k since the floor was reached; 0 until then
        self.inverse = 0.0  # the trace of (BᵀB)⁻¹, which is 1/σ² once one σ is much the least
        self.drop = 1.0  # the last ‖r‖ over the one before it
        self._gradient = self._residual = inf  # at the best k
        self._dd = 1.0
        # A better iterate was not taken, as it needs a σ between `MatrixInfo.cutoff` and `MatrixInfo.null`.
        self.withheld = False

    def advance(self, k: int) -> bool:
        """Go on to the kth iterate, unless B shows a null vector first. Says whether it did."""
        p = self.projection
        self._compare()  # again, since `MatrixInfo.null` may have fallen
        while p.k < k and not self._is_null():
            before = p.damped
            p.advance(p.k + 1)
            self.drop = sqrt(p.damped / before) if before else 1.0
            self.inverse += self._dd / p.pivots[-1]
            self._dd = 1.0 + p.ell[-1] * p.ell[-1] * self._dd
            if self.best:
                self._compare()
            elif has_landed(p, self._eps, self._space, self._tolerance):
                self._take(p.k, p.gradient)
            elif turn := self._rebound.turning_point(p):
                self._take(turn, self._rebound.least)
        return self._is_null()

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
                self.withheld = not is_regular(p, self._eps, self._space, self.inverse)
                if not self.withheld:
                    self._take(p.k, p.gradient)

    def _take(self, k: int, gradient: float) -> None:
        self.best, self._gradient, self._residual = k, gradient, sqrt(self.projection.damped)

    def _is_exact(self, residual: float) -> bool:
        return residual <= EXACT_FIT * self._eps

    def _is_null(self) -> bool:
        space = self._space
        level = min(space.null, space.cutoff) * space.growth * self._eps
        least = level * self.projection.matrix.norm
        return self.best > 0 and not self.inverse * least * least < 1
