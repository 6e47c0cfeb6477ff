"""The rounding floor: the gradient below which an undamped iteration may be following noise.

Rounding gives a rank-deficient A singular values near eps‖A‖. LSQR's gradient falls to about
eps‖A‖‖r‖. It then rises again as the iteration finds those singular values, and x fills with their
singular vectors, which are called *null vectors* here. A small but true singular value looks the
same until it has been found. The two differ in this: a null vector never lowers the gradient.

`RoundingFloorMonitor` follows the undamped iterates and reports what it sees. It decides nothing;
`stopping.py` does. ‖b‖ = ‖Aᴴb‖ = 1, ‖B‖ stands for ‖A‖, and σ is a singular value.

The backward-error tests are those of Paige and Saunders, ACM Transactions on Mathematical Software
8, 1982. The margins are heuristic, and `nox -s stress` checks them against a dense SVD.
"""

from dataclasses import dataclass
from math import inf, sqrt

from .._typing import PerItem
from .bidiagonal import Bidiagonal, DampedLsqr, InverseTrace
from .per_item import maximum, minimum

# The floor is this many times eps‖B‖‖r‖, which leaves a margin for several roundings.
FLOOR_LEVEL = 4.0
# A gradient above this many times eps‖B‖ is far from the floor, whatever the residual is.
FAR_FROM_FLOOR = 1e4
# A residual below this many times eps‖b‖ is the rounding of b itself.
EXACT_FIT = 10.0
# The rounding of Ax, eps‖B‖‖x‖, counts towards an exact fit up to this many times eps‖b‖. Without
# a cap, an x that null vectors have blown up would make any residual pass for an exact fit.
MAX_PRODUCT_ROUNDING = 1000.0
# After an exact fit the gradient means little. A step that cuts ‖r‖ to this share is then progress.
RESIDUAL_PROGRESS = 0.5
# The gradient has rebounded once it is this many times the least gradient in the space.
REBOUND_FACTOR = 100.0
# A σ below this many times eps‖B‖ is taken for a rounded zero. The level is lower in a graded A,
# whose small columns can give true singular values that small.
NULL_LEVEL = 16.0
GRADED_NULL_LEVEL = 4.0
# A is graded if two columns' norms have a smaller ratio. It can then hide a σ below the floor.
GRADED_SPREAD = 1e-2
# A sum of m terms is taken to round by √m/16 eps, and by eps up to 256 terms.
SUM_GROWTH_DIVISOR = 16
# A measured gradient from short sums is off by at most this many times `errors.gradient_rounding`.
GRADIENT_ROUNDINGS = 4


def sum_growth(terms: int) -> float:
    """The rounding error of a sum of so many terms, in units of eps."""
    return max(1.0, sqrt(terms) / SUM_GROWTH_DIVISOR)


def worst_gradient_roundings(growth: float) -> float:
    """A bound on the error of a measured gradient, in units of `errors.gradient_rounding`.

    It is 4 for short sums, and rises as √m. A bound cannot take the usual √m/16: once a sum holds
    one dominant term, each later term is rounded at the scale of that term.
    """
    return SUM_GROWTH_DIVISOR * growth - (SUM_GROWTH_DIVISOR - GRADIENT_ROUNDINGS)


@dataclass(slots=True)
class MatrixInfo:
    """What is known of A and of the Krylov basis, beside B.

    It belongs to a Krylov space, whose searches only read it.
    """

    # Whether m ≥ n.
    is_tall: bool
    # `sum_growth` of the m terms in an entry of Aᴴu.
    growth: float
    # The number of leading basis vectors that are kept orthogonal.
    orthogonal_vectors: int
    # A lower bound on A's singular values that the caller knows.
    sigma_min: PerItem
    # The least norm of a column that is not zero (or of a typical row), over the largest. Until A
    # `is_probed`, it is the same ratio of the entries of Aᴴb.
    spread: PerItem
    # The level, in units of growth · eps‖B‖, below which `lstsq` takes a σ for zero. That level is
    # max(m, n), and this field caps it at `NULL_LEVEL`. So it matters only in a tiny matrix. A σ
    # between the two levels is often a rounded zero, so x leaves it out, but with a warning.
    lstsq_level: float
    # A σ below this level, in the same units, is taken for a rounded zero. It is `NULL_LEVEL`, and
    # lower once a probe has shown that A is graded.
    null_level: float = NULL_LEVEL
    is_probed: bool = False
    # min(m, n) once the basis has that many orthogonal vectors, and 0 until then.
    whole_dimension: int = 0
    # A lower bound on A's singular values from a random probe, which holds with high probability.
    probable_sigma_min: float = 0.0

    @property
    def is_graded(self) -> bool:
        return self.is_probed and bool(self.spread < GRADED_SPREAD)

    def record_spread(self, spread: float) -> None:
        """Take in the result of a probe of the norms of A's rows and columns."""
        self.spread = spread
        self.is_probed = True
        self.null_level = GRADED_NULL_LEVEL if self.is_graded else NULL_LEVEL


def floor_level(iterate: DampedLsqr, eps: float) -> PerItem:
    """4 eps‖B‖‖r‖, where r is the residual of the damped problem."""
    return FLOOR_LEVEL * eps * iterate.matrix.norm * iterate.objective**0.5


def is_backward_stable(iterate: DampedLsqr, eps: float) -> PerItem:
    """LSQR's two backward-error tests: x is exact for an A, or a b, that differs by rounding."""
    return (iterate.gradient <= floor_level(iterate, eps)) | (iterate.objective <= eps * eps)


def has_reached_floor(
    undamped: DampedLsqr, eps: float, info: MatrixInfo, tolerance: PerItem
) -> PerItem:
    """Whether the iterate fits b exactly, or its gradient is on the floor.

    Long sums raise the floor, but never above the tolerance on the gradient.
    """
    product_rounding = minimum(undamped.matrix.norm * undamped.y_squared**0.5, MAX_PRODUCT_ROUNDING)
    fits_exactly = undamped.objective**0.5 - eps * product_rounding <= EXACT_FIT * eps
    level = floor_level(undamped, eps)
    raised_level = maximum(level, minimum(level * info.growth, tolerance))
    return fits_exactly | (undamped.gradient <= raised_level)


def has_rebounded(undamped: DampedLsqr, eps: float, reciprocal_sum: PerItem) -> PerItem:
    """Whether the gradient has turned back above the floor, as it does after slow convergence.

    The least gradient m of any x in the Krylov space is LSMR's, and 1/m² = Σ 1/‖gⱼ‖² over LSQR's
    iterates. `reciprocal_sum` is that sum. The test is ‖g‖ > 100 m, with m on the floor.
    """
    g = undamped.gradient
    level = floor_level(undamped, eps)
    has_risen = g * g * reciprocal_sum > REBOUND_FACTOR * REBOUND_FACTOR
    return has_risen & (level * level * reciprocal_sum >= 1)


def has_no_sigma_below(
    level: float, undamped: DampedLsqr, eps: float, info: MatrixInfo, inverse_trace: PerItem
) -> PerItem:
    """Whether B's singular values all exceed level · growth · eps‖B‖, by the trace of (BᵀB)⁻¹."""
    sigma = level * info.growth * eps * undamped.matrix.norm
    return inverse_trace * sigma * sigma < 1


class ReboundDetector:
    """Keeps the least of the undamped gradients, for the case that they turn back."""

    def __init__(self, eps: float) -> None:
        self._eps = eps
        self._reciprocal_sum = 0.0
        self.best_k = 0
        self.best_gradient = inf

    def detects_rebound(self, undamped: DampedLsqr) -> bool:
        """Take in the next iterate, and say whether its gradient `has_rebounded`."""
        g = undamped.gradient
        if not g:
            return False
        self._reciprocal_sum += 1 / g / g
        if g < self.best_gradient:
            self.best_k = undamped.k
            self.best_gradient = g
            return False
        return bool(has_rebounded(undamped, self._eps, self._reciprocal_sum))


class RoundingFloorMonitor:
    """Follows the undamped iterates to the floor and below it, until B shows a null vector.

    Below the floor it keeps the best iterate. An iterate that lowers the gradient is free of null
    vectors, so the best one is usually that with the least gradient. `_is_better` has two more
    cases.
    """

    def __init__(self, matrix: Bidiagonal, eps: float, info: MatrixInfo, tolerance: float) -> None:
        self._eps = eps
        self._info = info
        self._tolerance = tolerance
        self._rebound = ReboundDetector(eps)
        self.undamped = DampedLsqr(matrix, 0.0)
        self.inverse_trace = InverseTrace()
        # ‖rₖ‖/‖rₖ₋₁‖.
        self.residual_ratio = 1.0
        # The best iterate since the floor was reached. Its k is 0 until then.
        self.best_k = 0
        self._best_gradient = inf
        self._best_residual = inf
        # A better iterate was passed over, as it needs a σ between `lstsq_level` and `null_level`.
        self.has_withheld_iterate = False

    def advance(self, k: int) -> None:
        """Go on to the kth iterate, or to the one at which B shows a null vector."""
        # The last iterate is judged again, since a probe may have lowered the null level.
        self._keep_if_better()
        while self.undamped.k < k and not self.has_null_vector():
            self._step()

    def has_null_vector(self) -> bool:
        """Whether, below the floor, B has a singular value that stands for zero."""
        if not self.best_k:
            return False
        return not self._has_no_sigma_below(min(self._info.null_level, self._info.lstsq_level))

    def _step(self) -> None:
        undamped = self.undamped
        previous_objective = undamped.objective
        undamped.advance(undamped.k + 1)
        self.inverse_trace.advance(undamped)
        if previous_objective:
            self.residual_ratio = sqrt(undamped.objective / previous_objective)
        else:
            self.residual_ratio = 1.0
        if self.best_k:
            self._keep_if_better()
        elif has_reached_floor(undamped, self._eps, self._info, self._tolerance):
            self._keep(undamped.k, undamped.gradient)
        elif self._rebound.detects_rebound(undamped):
            self._keep(self._rebound.best_k, self._rebound.best_gradient)

    def _keep_if_better(self) -> None:
        if not self.best_k or self.has_null_vector() or not self._is_better():
            return
        self.has_withheld_iterate = not self._has_no_sigma_below(self._info.null_level)
        if not self.has_withheld_iterate:
            self._keep(self.undamped.k, self.undamped.gradient)

    def _is_better(self) -> bool:
        """Whether the present iterate is better than the best one so far."""
        undamped = self.undamped
        if undamped.gradient < self._best_gradient:
            return True
        residual = sqrt(undamped.objective)
        if self._is_exact_fit(residual) and residual < RESIDUAL_PROGRESS * self._best_residual:
            return True
        # The whole space holds x, whatever the recurrences say of the gradient. But after an exact
        # fit, the basis vectors of a wide A stray into its null space.
        may_have_strayed = not self._info.is_tall and self._is_exact_fit(self._best_residual)
        return undamped.k == self._info.whole_dimension and not may_have_strayed

    def _keep(self, k: int, gradient: float) -> None:
        self.best_k = k
        self._best_gradient = gradient
        self._best_residual = sqrt(self.undamped.objective)

    def _is_exact_fit(self, residual: float) -> bool:
        return residual <= EXACT_FIT * self._eps

    def _has_no_sigma_below(self, level: float) -> bool:
        trace = self.inverse_trace.value
        return bool(has_no_sigma_below(level, self.undamped, self._eps, self._info, trace))
