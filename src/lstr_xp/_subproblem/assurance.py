"""What keeps a search going after its gradient test is met, until x itself can be vouched for.

A small gradient says nothing of singular values that the Krylov space has not seen yet. Only two
things do: λ > 0, which bounds the error by ‖g‖/λ, and the rounding floor.
"""

from math import inf, sqrt

from .._settings import StoppingMode
from .._typing import PerItem
from .bidiagonal import Bidiagonal, DampedLsqr
from .criteria import (
    TARGET_ERROR,
    firmness,
    is_clear,
    is_damped,
    is_lost,
    is_spent,
    is_swamped,
    is_thrifty,
    is_uneven,
    on_floor,
)
from .errors import MAX_ERROR, gauss_radau_error, unseen_error
from .floor import Scout
from .rules import Rules
from .space import GRADED_NULL, NULL

COLLINEAR = 1e-5  # by how much an uncentred table's least σ may lie below its least column


class Assurance:
    """Decides when a search may stop, and at which iterate."""

    def __init__(self, matrix: Bidiagonal, rules: Rules) -> None:
        self._space, self._eps, self._wanted = rules.space, rules.eps, rules.wanted
        self._aim, self._shallow = (
            TARGET_ERROR / rules.stretch,
            rules.care is StoppingMode.ROUNDING_FLOOR,
        )
        self._has_true_adjoint = not rules.mismatch
        self.scout = Scout(matrix, rules.eps, rules.space, rules.tolerance)
        self.null = False  # the scout has met a singular value that stands for zero
        self._confirmed = False  # and it is no larger than the rounding of its own columns
        self._unsure = False  # or it is larger, but not clearly so
        self._first = self._last = 0  # the first and the last k that met the gradient test
        self._firmness = 0.0  # taken once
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

    def allows(self, p: DampedLsqr, met: bool, too_soon: bool) -> bool:
        """Whether to stop at p, which may have `met` the gradient test, or come `too_soon`."""
        self._damped = bool(p.multiplier) and is_damped(p, self._eps)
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
        spent = bool(is_spent(p.k, self._first))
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
        return stalled or self.null or is_uneven(self._eps, space)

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

    def unseen(self, p: DampedLsqr, least: float) -> PerItem:
        """The error that may remain at p. `least` is a lower bound on A's singular values."""
        spread = self._space.spread
        least = max(least, self._space.least, self._space.probable_least)
        noise = self._space.growth * self._eps
        if self.below_floor and self.scout.withheld:
            return inf
        if self._cleared or (self.below_floor and self.finished and not self._space.graded):
            return 0.0
        if not (self.below_floor and self._space.graded):
            error = unseen_error(p, least)
            if error > self._aim and self._gauss_radau_applies(p):
                return min(error, gauss_radau_error(p))
            return error
        if self._is_swamped(p) or (self.null and self._unsure):
            return inf
        if self.null and self._confirmed and spread > 1e3 * noise:
            return 0.0  # a σ of the size of that column would have come before the null vector
        if self.null and not self._confirmed and COLLINEAR * spread < GRADED_NULL * noise:
            return inf  # what passed for a null vector may be a true singular vector
        return unseen_error(p, max(least, COLLINEAR * spread * p.matrix.norm))

    def _gauss_radau_applies(self, p: DampedLsqr) -> bool:
        """The bound needs a true adjoint, and a λ that damps rounding errors in A's null space."""
        return self._has_true_adjoint and p.multiplier > 0 and bool(is_damped(p, self._eps))

    def _is_bounded(self, p: DampedLsqr) -> bool:
        """Whether λ or a known σ leaves no room for an error in x, nor in dx/dλ."""
        error: float = unseen_error(p, self._space.least)
        if error > self._aim or not p.multiplier or on_floor(p, self._eps):
            return error <= self._aim
        self._firmness = self._firmness or firmness(p)
        return error <= self._aim * self._firmness

    def _is_swamped(self, p: DampedLsqr) -> bool:
        return bool(is_swamped(p, self._eps, self._space))

    def _has_seen_enough(self, p: DampedLsqr) -> bool:
        """Below the floor: go on while that is cheap, and follow a stall to see what causes it."""
        scout, space, eps, s = self.scout, self._space, self._eps, self.scout.projection
        falling, swamped = scout.best == p.k, self._is_swamped(p)
        if falling and not swamped and is_clear(p, s, eps, space, scout.drop, self._aim):
            self._cleared = True
            return True
        if space.graded or swamped:  # swamped by the entries of Aᴴb alone, A is probed first
            return not space.graded
        if falling:
            return bool(is_thrifty(p, eps, self._first, scout.inverse))
        return bool(is_lost(s, eps, scout.inverse))


class Patience:
    """The GALAHAD interface's lighter rule, which trusts the singular values of B."""

    def __init__(self, max_iter: int) -> None:
        self._limit, self._certain = max_iter / 2, inf

    def waits(self, p: DampedLsqr) -> bool:
        """Whether both x and ‖r‖² may still be far off, although the gradient is small.

        That takes an ill-conditioned problem with a small residual. It is given as many iterations
        again, but never so many as to turn a success into a failure at the iteration limit.
        """
        if p.k >= self._limit or p.gradient * sqrt(p.square) <= MAX_ERROR * p.damped:
            return False
        if p.gradient <= self._certain:
            self._certain = MAX_ERROR * sqrt(p.square) / p.inverse_norm()
            self._limit = min(self._limit, 2 * p.k)
        return bool(p.gradient > self._certain)
