"""The inequalities behind every stop, for floats or for vectors across items.

p is the iterate at the present λ, and s the undamped one. ‖b‖ = ‖Aᴴb‖ = 1, and ‖B‖ stands for ‖A‖.
docs/method.md says why each is needed.
"""

from .._typing import PerItem
from .bidiagonal import DampedLsqr
from .errors import MAX_ERROR, rounding_error, unseen_error
from .per_item import divide, maximum, minimum, where
from .space import NULL, MatrixInfo

TARGET_ERROR = (
    MAX_ERROR / 10
)  # for the error in x, which leaves room for rounding and for a gradient
LEVEL = 4.0  # of the floor, in units of eps‖B‖‖r‖
DEPTH = 2.0**-8  # below the floor. That is a worst case, and LAPACK's errors are this much smaller
REBOUND = 100.0
EXACT_FIT = 10.0  # in units of eps‖b‖: a smaller residual is the rounding of b
GROWTH, EXTRA = 4, 200  # the budget: so many times the iterations, or so many more
COARSE = 1e-5  # an eps above this is that of rounded products, whose floor comes early


def floor(p: DampedLsqr, eps: float) -> PerItem:
    return LEVEL * eps * p.matrix.norm * p.damped**0.5


def on_floor(p: DampedLsqr, eps: float) -> PerItem:
    """LSQR's backward-error tests: x is exact for an A or a b that differs by rounding."""
    return (p.gradient <= floor(p, eps)) | (p.damped <= eps * eps)


def has_landed(s: DampedLsqr, eps: float, space: MatrixInfo, tolerance: PerItem) -> PerItem:
    """s fits b, or is on the floor. Long sums raise that, but not above the tolerance."""
    level = floor(s, eps)
    product = minimum(s.matrix.norm * s.square**0.5, 100 * EXACT_FIT)  # Ax has its rounding too
    fits = s.damped**0.5 - eps * product <= EXACT_FIT * eps
    return fits | (s.gradient <= maximum(level, minimum(level * space.growth, tolerance)))


def has_rebounded(s: DampedLsqr, eps: float, total: PerItem) -> PerItem:
    """Slow convergence turns back above the floor. The least gradient in the space still meets it.

    That one is LSMR's, m, and follows from LSQR's: `total` = 1/m² = Σ 1/gⱼ².
    """
    g, level = s.gradient, floor(s, eps)
    return (g * g * total > REBOUND * REBOUND) & (level * level * total >= 1)


def is_regular(s: DampedLsqr, eps: float, space: MatrixInfo, inverse: PerItem) -> PerItem:
    """B has no singular value that stands for zero. `inverse` is the trace of (BᵀB)⁻¹."""
    least = space.null * space.growth * eps * s.matrix.norm
    return inverse * least * least < 1


def is_damped(p: DampedLsqr, eps: float) -> PerItem:
    """λ alone keeps null vectors out of x."""
    return rounding_error(p, eps, divide(1.0, p.multiplier)) <= TARGET_ERROR


def firmness(p: DampedLsqr) -> PerItem:
    """λ dx/dλ has the error of x, but may be this much shorter. λ and gradients depend on it."""
    return minimum(1.0, 10 * p.multiplier * p.curvature(p.solution()))


def is_swamped(p: DampedLsqr, eps: float, space: MatrixInfo) -> PerItem:
    """The rounding of b, through the least column, is as much as `MAX_ERROR` of x."""
    return eps > MAX_ERROR * space.spread * maximum(1.0, p.matrix.norm * p.square**0.5)


def is_clear(
    p: DampedLsqr, s: DampedLsqr, eps: float, space: MatrixInfo, drop: PerItem, aim: float
) -> PerItem:
    """What may lie further below the floor is beyond LAPACK too. ‖r‖ has just fallen by `drop`."""
    size, depth = p.matrix.norm, minimum(DEPTH, space.spread)  # Aᴴr rounds column by column
    deep = s.gradient <= depth * floor(s, eps)
    broken = (depth == DEPTH) & (p.matrix.alpha[p.k] <= eps * size)  # the next v is rounding error
    # Unless λ is small enough for even that to matter, and large enough for LAPACK to resolve it.
    broken = broken & ((p.multiplier == 0) | (unseen_error(p, 0.0) <= aim))
    # r is the rounding of b; but after a sudden drop it may be that of light rows.
    fits = (s.damped**0.5 <= 3 * eps) & (drop > 1e-3)
    least = where(fits, space.spread * size, NULL * eps * size * depth / DEPTH)
    return deep | broken | (unseen_error(p, least) <= aim)


def is_thrifty(p: DampedLsqr, eps: float, first: PerItem, inverse: PerItem) -> PerItem:
    """A well-conditioned problem has had twice the iterations that first met the gradient test."""
    return (eps < COARSE) & (p.k > 2 * first) & (inverse * p.matrix.norm**2 <= 1e4 * p.k)


def is_lost(s: DampedLsqr, eps: float, inverse: PerItem) -> PerItem:
    """Whatever a stalled search is finding, rounding could change it by as much as all of x."""
    return eps * s.matrix.norm * s.damped**0.5 * inverse > s.square**0.5


def is_spent(k: int, first: PerItem) -> PerItem:
    return k >= maximum(GROWTH * first, first + EXTRA)


def is_uneven(eps: float, space: MatrixInfo) -> PerItem:
    """The entries of Aᴴb differ so much that A may have small rows or columns."""
    return space.spread < 10 * eps**0.5
