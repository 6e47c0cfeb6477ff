"""What keeps a search going after its gradient test is met, until x itself can be vouched for.

A small gradient says nothing of singular values that the Krylov space has not seen yet. Only two
things do: λ > 0, which bounds the error by ‖g‖/λ, and the rounding floor.
"""

from math import inf, sqrt

from .bidiagonal import Bidiagonal, Projection
from .errors import DOUBT, rounding_error, unseen_error
from .floor import Scout, floor, on_floor
from .rules import Care, Rules
from .space import GRADED_NULL, NULL

AIM = DOUBT / 10  # for the error in x, which leaves room for rounding and for a gradient
GROWTH, EXTRA = 4, 200  # the budget: so many times the iterations, or so many more
DEPTH = 2.0**-8  # below the floor. That is a worst case, and LAPACK's errors are this much smaller
COARSE = 1e-5  # an eps above this is that of rounded products, whose floor comes early
COLLINEAR = 1e-5  # by how much an uncentred table's least σ may lie below its least column


class Assurance:
    """Decides when a search may stop, and at which iterate."""

    def __init__(self, matrix: Bidiagonal, rules: Rules) -> None:
        self._space, self._eps, self._wanted = rules.space, rules.eps, rules.wanted
        self._aim, self._shallow = AIM / rules.stretch, rules.care is Care.ROUNDED
        self.scout = Scout(matrix, rules.eps, rules.space, rules.tolerance)
        self.null = False  # the scout has met a singular value that stands for zero
        self._confirmed = False  # and it is no larger than the rounding of its own columns
        self._unsure = False  # or it is larger, but not clearly so
        self._first = self._last = 0  # the first and the last k that met the gradient test
        self._firmness = 0.0  # see `_is_bounded`
        self._damped = False  # λ alone keeps null vectors out of x
        self.finished = False  # the search below the floor was not cut short
        self._cleared = False  # nothing that matters can be left to find

    @property
    def below_floor(self) -> bool:
        """Later iterates may hold null vectors."""
        return self.scout.best > 0 and not self._damped

    @property
    def chosen(self) -> int:
        """The k of the best iterate that meets the gradient test; 0 if there is none."""
        return self.scout.best if self.below_floor else self._last

    def allows(self, p: Projection, met: bool, too_soon: bool) -> bool:
        """Whether to stop at p, which may have `met` the gradient test, or come `too_soon`."""
        self._damped = bool(p.multiplier) and rounding_error(p, self._eps, 1 / p.multiplier) <= AIM
        space, self.finished = self._space, False
        self.null = not self._damped and self.scout.advance(p.k)
        if met or self.below_floor:
            self._first, self._last = self._first or p.k, p.k
        if not self._first or (too_soon and not self.below_floor):
            return False
        if self._shallow and (self.below_floor or p.gradient <= self._eps / 4):
            self._cleared = True
            return True
        if p.k == space.rank and not self.null:  # the Krylov space is all of A's row space
            self._last, self._cleared = p.k, True
            return True
        spent = p.k >= max(GROWTH * self._first, self._first + EXTRA)
        bounded = met and (p.gradient <= self._wanted or on_floor(p, self._eps))
        bounded = bounded and self._is_bounded(p)
        if self.below_floor and (not bounded or self.scout.best < p.k or self._is_swamped(p)):
            self.finished = self.null or self._has_seen_enough(p) or not p.gradient
            return self.finished or spent
        self._cleared = bounded and self.below_floor
        return bounded or spent

    def give_up(self) -> int:
        """Vouch for nothing. Returns the first k that met the gradient test, once."""
        first, self._first, self.scout.best, self._cleared = self._first, 0, 0, False
        self.finished = False
        return first

    def needs_probe(self) -> bool:
        """Whether the search has ended where small rows or columns, if any, may be unseen."""
        space = self._space
        if space.probed or self._cleared or not self.below_floor:
            return False
        stalled = self.scout.best < self.scout.projection.k
        return stalled or self.null or space.spread < 10 * sqrt(self._eps)

    def revises(self, share: float) -> bool:
        """Whether the null vector was none, as its columns have only this `share` of ‖A‖.

        B is not quite as exact as each column, so that takes a wide margin, or x is in doubt.
        """
        scout, space, eps = self.scout, self._space, self._eps
        relative = 1 / (sqrt(scout.inverse) * scout.projection.matrix.norm * share or inf)
        genuine = relative > sqrt(eps) and NULL * share < space.null
        self._confirmed = not relative > NULL * space.growth * eps
        self._unsure = not (genuine or self._confirmed)
        if genuine:
            space.null = NULL * share
        return genuine

    def unseen(self, p: Projection, least: float) -> float:
        """The error that may remain at p. `least` is a lower bound on A's singular values."""
        spread, least = self._space.spread, max(least, self._space.least)
        noise = self._space.growth * self._eps
        if self._cleared or (self.below_floor and self.finished and not self._space.graded):
            return 0.0
        if not (self.below_floor and self._space.graded):
            return unseen_error(p, least)
        if self._is_swamped(p) or (self.null and self._unsure):
            return inf
        if self.null and self._confirmed and spread > 1e3 * noise:
            return 0.0  # a σ of the size of that column would have come before the null vector
        if self.null and not self._confirmed and COLLINEAR * spread < GRADED_NULL * noise:
            return inf  # what passed for a null vector may be a true singular vector
        return unseen_error(p, max(least, COLLINEAR * spread * p.matrix.norm))

    def _is_bounded(self, p: Projection) -> bool:
        """Whether λ or a known σ leaves no room for an error in x, nor in dx/dλ.

        λ dx/dλ has the error of x, but may be much the shorter. λ and gradients depend on it.
        """
        error = unseen_error(p, self._space.least)
        if error > self._aim or not p.multiplier or on_floor(p, self._eps):
            return error <= self._aim
        if not self._firmness:
            self._firmness = min(1.0, 10 * p.multiplier * p.curvature(p.solution()))
        return error <= self._aim * self._firmness

    def _is_clear(self, p: Projection) -> bool:
        """Whether what may lie further below the floor is beyond LAPACK too."""
        s, eps, size, spread = self.scout.projection, self._eps, p.matrix.norm, self._space.spread
        if self._is_swamped(p):
            return False
        depth = min(DEPTH, spread)  # rounding in Aᴴr is relative to each column
        if s.gradient <= depth * floor(s, eps):
            return True
        if depth == DEPTH and p.matrix.alpha[p.k] <= eps * size:
            return True  # a breakdown: the next v is rounding error
        # r is the rounding of b; but after a sudden drop it may be that of light rows.
        fits = sqrt(s.damped) <= 3 * eps and self.scout.drop > 1e-3
        least = spread * size if fits else NULL * eps * size * depth / DEPTH
        return unseen_error(p, least) <= self._aim

    def _is_swamped(self, p: Projection) -> bool:
        """Whether the rounding of b, through the least column, is as much as `DOUBT` of x."""
        return self._eps > DOUBT * self._space.spread * max(1.0, p.matrix.norm * sqrt(p.square))

    def _has_seen_enough(self, p: Projection) -> bool:
        """Below the floor: go on while that is cheap, and follow a stall to see what causes it."""
        scout, space, eps, s = self.scout, self._space, self._eps, self.scout.projection
        if (falling := scout.best == p.k) and self._is_clear(p):
            self._cleared = True
            return True
        if space.graded:
            return False
        if self._is_swamped(p):  # by the entries of Aᴴb alone, so A is probed first
            return True
        if falling:  # a well-conditioned problem gets twice the iterations
            thrifty = eps < COARSE and p.k > 2 * self._first
            return thrifty and scout.inverse * p.matrix.norm**2 <= 1e4 * p.k
        # Whatever is being found, rounding could change it by as much as all of x.
        return eps * p.matrix.norm * sqrt(s.damped) * scout.inverse > sqrt(s.square)


class Patience:
    """The GALAHAD interface's lighter rule, which trusts the singular values of B."""

    def __init__(self, max_iter: int) -> None:
        self._limit, self._certain = max_iter / 2, inf

    def waits(self, p: Projection) -> bool:
        """Whether both x and ‖r‖² may still be far off, although the gradient is small.

        That takes an ill-conditioned problem with a small residual. It is given as many iterations
        again, but never so many as to turn a success into a failure at the iteration limit.
        """
        if p.k >= self._limit or p.gradient * sqrt(p.square) <= DOUBT * p.damped:
            return False
        if p.gradient <= self._certain:
            self._certain = DOUBT * sqrt(p.square) / p.inverse_norm()
            self._limit = min(self._limit, 2 * p.k)
        return p.gradient > self._certain
