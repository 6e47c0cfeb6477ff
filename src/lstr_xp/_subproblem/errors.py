"""How far x may be from the solution x*, and what a success promises of its gradient.

Errors are relative to ‖x‖. There are three kinds.

- The *remaining* error is what further iterations would remove. It has a bound if λ > 0, or if a
  lower bound on A's singular values σ is known.
- The *rounding* error is that of any backward-stable method. It is estimated from B.
- The *a posteriori* bound follows from the measured gradient, and is the result's `error_bound`.

In a mode that confirms x, the status CONVERGED warns if one of the first two exceeds `MAX_ERROR`.
The rounding error is then relative to the larger of ‖x‖ and ‖b‖/‖A‖. H is AᴴA + λI, r is the
residual and g the gradient. ‖b‖ = ‖Aᴴb‖ = 1, and ‖B‖ stands for ‖A‖. A formula on `PerItem` values
serves one problem and a batch alike. The margins are heuristic, and `nox -s stress` checks them.

Wedin, "Perturbation theory for pseudo-inverses", BIT 13, 1973.
Golub and Meurant, Matrices, Moments and Quadrature with Applications, 2010.
"""

from enum import Enum, auto
from math import inf
from typing import NamedTuple

from .._settings import StoppingMode
from .._typing import PerItem
from .bidiagonal import DampedLsqr
from .goal import Goal, Multiplier, NoiseNorm
from .per_item import all_items, any_item, divide, maximum, minimum, square_root, two_norm, where
from .rounding_floor import GRADED_NULL_LEVEL, MatrixInfo, worst_gradient_roundings
from .secular import find_root

# An x that has converged at the default tolerance has a smaller relative error, or gets a warning.
MAX_ERROR = 1e-2
# The remaining error that a search aims for. The rest is left for rounding, and for a gradient.
TARGET_ERROR = MAX_ERROR / 10

# The manual promises a gradient within 10 tolerances plus 10 roundings. A measured one must be
# within these smaller multiples, since the measurement has an error of its own.
PROMISED_TOLERANCES = 8.0
PROMISED_ROUNDINGS = 7.0
# The relative amount by which the measured ‖r‖ of a success may miss a noise norm.
NOISE_TOLERANCE = 1e-3
# A measured ‖r‖ is uncertain by this many times `residual_rounding`.
RESIDUAL_ROUNDINGS = 4

# Steps of inverse iteration for ‖(BᵀB + λI)⁻¹‖. One digit of it is enough.
INVERSE_ITERATIONS = 4
# The true rounding error along a lone singular vector can be this many times Wedin's estimate.
WEDIN_MARGIN_ORTHOGONAL = 2.0
WEDIN_MARGIN_UNORTHOGONAL = 6.0
# With orthonormal vectors, a singular value of B is within this many times eps‖B‖ of one of A.
RITZ_VALUE_ROUNDINGS = 10
# If ‖g‖/(λ‖x‖) is below this, the bound is good enough, and is not worth the O(k) work for σ.
AMPLE_BOUND = 1e-6
# The bound for a noise norm is of first order in δλ/λ, so it is not given beyond this.
MAX_MULTIPLIER_CHANGE = 0.1

# The least σ of a table whose columns are not centred may be this share of its least column norm.
COLLINEARITY = 1e-5
# A column norm this many times the rounding level gives a σ that precedes any null vector.
VISIBLE_COLUMN = 1e3

# x is suspected of fitting noise if ‖x‖‖A‖/‖b‖ exceeds this.
LARGE_SOLUTION = 10
# It is not, if the noise norm is this share of ‖b‖ or more: there is no smaller x to compare with.
MOSTLY_NOISE = 0.5
# Pairs (factor, shrinkage). x is fitting noise if factor · noise norm gives ‖x‖/shrinkage or less.
NOISE_FITTING_TESTS = (1.1, 4), (1.5, 40)
# The relative miss to which those larger noise norms are solved for.
NOISE_FITTING_MISS = 1e-3


class Accuracy(NamedTuple):
    """What a search must achieve, in the subproblem's units, and how precise its products are."""

    # The machine epsilon, or the relative error of the products if that is larger.
    eps: float
    # The tolerance on ‖g‖.
    tolerance: PerItem
    mode: StoppingMode
    # The factor by which the caller's `scale` may magnify a relative error.
    magnification: float
    # The relative difference between `rmatvec` and the adjoint of `matvec`.
    adjoint_mismatch: float = 0.0
    # If a mismatch has raised the tolerance, this is the original one. It is still aimed for.
    preferred_tolerance: float = inf

    @property
    def target_error(self) -> float:
        """The remaining error to aim for, before it is magnified."""
        return TARGET_ERROR / self.magnification


class Measurement(NamedTuple):
    """The figures of a vector x that has been formed."""

    x_norm: PerItem
    multiplier: PerItem
    on_boundary: PerItem
    gradient: PerItem
    # For a noise norm, its distance from ‖r‖.
    noise_miss: PerItem


# The promise on the gradient


def residual_rounding(
    a_norm: PerItem, x_norm: PerItem, eps: float, b_norm: PerItem = 1.0
) -> PerItem:
    """eps (‖A‖‖x‖ + ‖b‖), the absolute error of a computed residual."""
    return eps * (a_norm * x_norm + b_norm)


def gradient_rounding(
    a_norm: PerItem, x_norm: PerItem, eps: float, b_norm: PerItem = 1.0
) -> PerItem:
    """eps ‖A‖(‖A‖‖x‖ + ‖b‖), the absolute error of a computed gradient."""
    return eps * a_norm * (a_norm * x_norm + b_norm)


def promised_gradient(tolerance: PerItem, a_norm: PerItem, rounding: PerItem) -> PerItem:
    """The largest measured ‖g‖ that a converged x may have. `rounding` is `residual_rounding`.

    Every path judges its x by this: one problem, a batch, a small factor, and the outer loop.
    """
    return PROMISED_TOLERANCES * tolerance + PROMISED_ROUNDINGS * a_norm * rounding


# The remaining error


def remaining_error_bound(iterate: DampedLsqr, sigma_min: PerItem) -> PerItem:
    """A bound that holds if A has no singular value between 0 and `sigma_min`.

    With s² = sigma_min² + λ, the error is at most ‖g‖/s², and at most the damped residual over s.
    """
    shift = sigma_min * sigma_min + iterate.multiplier
    by_gradient = divide(iterate.gradient, shift)
    by_residual = divide(iterate.objective, shift) ** 0.5
    error = divide(minimum(by_gradient, by_residual), iterate.y_squared**0.5)
    without_bound = where(iterate.gradient == 0, 0.0, inf)
    return where((shift > 0) & (iterate.y_squared > 0), error, without_bound)


def gauss_radau_bound(iterate: DampedLsqr) -> PerItem:
    """A bound on the remaining error for λ > 0, whatever the singular values of A are.

    The error d = x − x(λ) and the gradient g = Hd have λ‖d‖² ≤ gᴴH⁻¹g. The Gauss-Radau rule with
    its fixed node at λ bounds gᴴH⁻¹g by ‖g‖²/(ρ̄² + λ), where ρ̄ is the diagonal entry that damped
    LSQR will rotate next. The result is far below ‖g‖/(λ‖x‖) if ρ̄² is far above λ.
    """
    scale = (iterate.least_next_pivot * iterate.multiplier * iterate.y_squared) ** 0.5
    return _infinite_if_nan(divide(iterate.gradient, scale))


class NullVectorCheck(Enum):
    """How the σ of a suspected null vector z compares with the rounding of the columns in z."""

    # No comparison was made, or the last one showed a true singular value.
    NONE = auto()
    # σ is no larger than that rounding.
    ROUNDING = auto()
    # σ is larger, but not clearly so.
    AMBIGUOUS = auto()


class Evidence(NamedTuple):
    """What a search had learnt of A's small singular values when it stopped."""

    is_below_floor: bool = False
    # No singular value that matters can be left to find.
    is_exhaustive: bool = False
    # The search below the floor came to its own end, so more iterations would not help. It need
    # not be exhaustive: a graded A may have singular values that no iteration can resolve.
    is_final: bool = False
    has_null_vector: bool = False
    null_vector_check: NullVectorCheck = NullVectorCheck.NONE
    # See `RoundingFloorMonitor`.
    has_withheld_iterate: bool = False


def remaining_error(
    iterate: DampedLsqr, evidence: Evidence, accuracy: Accuracy, info: MatrixInfo, sigma_min: float
) -> float:
    """The estimate that decides on a warning. `sigma_min` adds to what `info` knows of A."""
    sigma_min = max(sigma_min, info.sigma_min, info.probable_sigma_min)
    if evidence.is_below_floor and evidence.has_withheld_iterate:
        return inf
    if evidence.is_exhaustive:
        return 0.0
    if evidence.is_below_floor and info.is_graded:
        return _remaining_error_if_graded(iterate, evidence, accuracy.eps, info, sigma_min)
    if evidence.is_below_floor and evidence.is_final:
        return 0.0
    error: float = remaining_error_bound(iterate, sigma_min)
    if error > accuracy.target_error and _gauss_radau_applies(iterate, accuracy):
        error = min(error, gauss_radau_bound(iterate))
    return error


def _remaining_error_if_graded(
    iterate: DampedLsqr, evidence: Evidence, eps: float, info: MatrixInfo, sigma_min: float
) -> float:
    """Below the floor, a graded A may still have true singular values from its small columns."""
    if rounding_of_b_matters(iterate, eps, info):
        return inf
    rounding_level = info.growth * eps
    least_expected_sigma = COLLINEARITY * info.spread
    if evidence.has_null_vector:
        check = evidence.null_vector_check
        if check is NullVectorCheck.AMBIGUOUS:
            return inf
        if check is NullVectorCheck.ROUNDING and info.spread > VISIBLE_COLUMN * rounding_level:
            return 0.0
        # What passed for a null vector, without a check, may be a true singular vector.
        may_be_true = least_expected_sigma < GRADED_NULL_LEVEL * rounding_level
        if check is NullVectorCheck.NONE and may_be_true:
            return inf
    sigma_min = max(sigma_min, least_expected_sigma * iterate.matrix.norm)
    return float(remaining_error_bound(iterate, sigma_min))


def _gauss_radau_applies(iterate: DampedLsqr, accuracy: Accuracy) -> bool:
    """The bound needs a true adjoint, and a λ that damps rounding errors in A's null space."""
    if accuracy.adjoint_mismatch or not iterate.multiplier > 0:
        return False
    return bool(damps_null_vectors(iterate, accuracy.eps))


# The rounding error


def wedin_estimate(iterate: DampedLsqr, eps: float, inverse_norm: PerItem) -> PerItem:
    """The change in x from a relative change of eps in A and b. `inverse_norm` is ‖H⁻¹‖.

    For λ = 0 this is about eps (κ + κ²‖r‖/(‖A‖‖x‖)).
    """
    a_norm = iterate.matrix.norm
    x_norm = iterate.y_squared**0.5
    first_order = (a_norm * x_norm + 1) * inverse_norm**0.5
    second_order = a_norm * iterate.residual_squared**0.5 * inverse_norm
    return divide(eps * (first_order + second_order), x_norm)


def damps_null_vectors(iterate: DampedLsqr, eps: float) -> PerItem:
    """Whether λ alone keeps the rounding error below `TARGET_ERROR`, even if A is singular."""
    return wedin_estimate(iterate, eps, divide(1.0, iterate.multiplier)) <= TARGET_ERROR


def rounding_of_b_matters(iterate: DampedLsqr, eps: float, info: MatrixInfo) -> PerItem:
    """Whether the rounding of b, divided by the least column norm, is `MAX_ERROR` of x or more."""
    return eps > MAX_ERROR * info.spread * maximum(
        1.0, iterate.matrix.norm * iterate.y_squared**0.5
    )


def rounding_error(
    iterate: DampedLsqr, eps: float, is_orthogonal: PerItem, x_norm: PerItem
) -> PerItem:
    """Wedin's estimate with the singular values of B, for a basis that may be orthogonal.

    Ritz values underestimate κ, so a large estimate is reliable and a small one is not.
    """
    error = _refined_wedin_estimate(iterate, eps, is_orthogonal)
    # If b is almost outside the range of A, x is tiny. An error then counts beside ‖b‖/‖A‖.
    return error * minimum(1.0, x_norm * iterate.matrix.norm)


def _refined_wedin_estimate(iterate: DampedLsqr, eps: float, is_orthogonal: PerItem) -> PerItem:
    """Three values of ‖H⁻¹‖ are tried, each dearer and sharper, until the error is negligible."""
    error = wedin_estimate(iterate, eps, divide(1.0, iterate.multiplier))
    is_negligible = error <= TARGET_ERROR
    if all_items(is_negligible):
        return error
    error = where(is_negligible, error, wedin_estimate(iterate, eps, iterate.inverse_norm()))
    needs_refining = (error > TARGET_ERROR) & (error < inf)
    if not any_item(needs_refining):
        return error
    inverse_norm = _inverse_norm_by_iteration(iterate)
    # Rounding averages out over a cluster of eigenvalues at λ, so the margin falls to 1 there.
    margin = where(is_orthogonal, WEDIN_MARGIN_ORTHOGONAL, WEDIN_MARGIN_UNORTHOGONAL)
    margin = margin - (margin - 1) * iterate.multiplier * inverse_norm
    return where(needs_refining, wedin_estimate(iterate, eps, inverse_norm) * margin, error)


def _inverse_norm_by_iteration(iterate: DampedLsqr) -> PerItem:
    """‖(BᵀB + λI)⁻¹‖, from a start with the alternating signs of B's least singular vector."""
    z: list[PerItem] = [(-1.0) ** j for j in range(iterate.k)]
    for _ in range(INVERSE_ITERATIONS):
        norm = two_norm(z)
        z = iterate.derivative([entry / norm for entry in z])
    return two_norm(z)


def noise_rounding_error(iterate: DampedLsqr, eps: float, noise: PerItem) -> PerItem:
    """The change in x from the rounding of ‖r‖, where a noise norm fixes λ.

    It is large if the noise norm is near the least possible residual.
    """
    lam = iterate.multiplier
    miss = residual_rounding(iterate.matrix.norm, iterate.y_squared**0.5, eps) / 2
    quotient = iterate.inverse_quotient()
    change = _change_in_squared_multiplier(iterate, quotient, noise, miss)
    # δλ = √(λ² + change) − λ, and x changes by quotient · δλ.
    return where(change > 0, divide(quotient * change, (lam * lam + change) ** 0.5 + lam), 0.0)


def _change_in_squared_multiplier(
    iterate: DampedLsqr, inverse_quotient: PerItem, noise: PerItem, miss: PerItem
) -> PerItem:
    """The change in λ² that moves ‖r‖ by `miss`, from d‖r‖²/d(λ²) = xᴴH⁻¹x."""
    return divide(2 * noise * miss, inverse_quotient * iterate.y_squared)


def is_fitting_noise(iterate: DampedLsqr, noise: PerItem) -> PerItem:
    """Whether x is large, and a slightly larger noise norm would shrink it greatly."""
    x_norm = iterate.y_squared**0.5
    is_suspect = (noise < MOSTLY_NOISE) & (x_norm * iterate.matrix.norm > LARGE_SOLUTION)
    if not any_item(is_suspect):
        return is_suspect
    max_miss = where(is_suspect, NOISE_FITTING_MISS, inf)
    shrinks = False
    for factor, shrinkage in NOISE_FITTING_TESTS:
        smoother = find_root(NoiseNorm(factor * noise), iterate, max_miss).iterate
        shrinks = shrinks | (x_norm > shrinkage * smoother.y_squared**0.5)
    return is_suspect & shrinks


# The a posteriori bound


class PosteriorBound(NamedTuple):
    """What the gradient of a formed x shows."""

    # A bound on ‖x − x*‖/‖x‖.
    error: PerItem
    # A bound on the change in x, over a change in b/‖A‖.
    condition: PerItem
    # The lower bound on A's singular values that they use.
    sigma_min: PerItem


def posterior_bound(
    goal: Goal,
    iterate: DampedLsqr,
    x: Measurement,
    eps: float,
    growth: float,
    whole_dimension: int,
    has_whole_space: PerItem,
) -> PosteriorBound:
    """The bound ‖g‖/((σ² + λ)‖x‖), with the rounding of ‖g‖ and the uncertainty of λ.

    σ is 0, unless B `has_whole_space`: it has `whole_dimension` = min(m, n) orthonormal vectors.
    """
    a_norm = iterate.matrix.norm
    rounding = gradient_rounding(a_norm, x.x_norm, eps)
    gradient = x.gradient + worst_gradient_roundings(growth) * rounding
    sigma_min: PerItem = 0.0
    needs_sigma = where(gradient <= AMPLE_BOUND * x.multiplier * x.x_norm, False, has_whole_space)
    if any_item(needs_sigma):
        ritz_value = DampedLsqr(iterate.matrix, 0.0, whole_dimension).inverse_norm() ** -0.5
        lower_bound = maximum(0.0, ritz_value - RITZ_VALUE_ROUNDINGS * eps * a_norm)
        sigma_min = where(needs_sigma, lower_bound, 0.0)
    shift = sigma_min * sigma_min + x.multiplier
    if not any_item(shift):
        return PosteriorBound(inf, inf, sigma_min)
    error = gradient / shift / x.x_norm
    # For a constraint, d = x − x* has Re dᴴg ≥ ‖Ad‖² + (λ + λ*)‖d‖²/2, which costs a factor of 2.
    if isinstance(goal, NoiseNorm):
        # An x whose ‖r‖ misses the noise norm answers to another λ, and ‖δx‖/‖x‖ ≤ δλ/λ.
        miss = x.noise_miss + RESIDUAL_ROUNDINGS * rounding / a_norm
        change = _change_in_squared_multiplier(
            iterate, iterate.inverse_quotient(), goal.noise, miss
        )
        relative_change = divide(divide(change, x.multiplier), x.multiplier) / 2
        is_valid = x.on_boundary & (relative_change < MAX_MULTIPLIER_CHANGE)
        error = where(is_valid, 2 * error + 2 * relative_change, inf)
    elif not isinstance(goal, Multiplier):
        error = where(x.on_boundary | (x.multiplier == 0), 2 * error, inf)
    condition = square_root(1 + a_norm**2 / shift)
    return PosteriorBound(_infinite_if_nan(error), condition, sigma_min)


def _infinite_if_nan(error: PerItem) -> PerItem:
    return where(error < inf, error, inf)
