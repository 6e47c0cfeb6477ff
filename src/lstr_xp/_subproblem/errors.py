"""How far x may be from the solution, relative to ‖x‖. All take floats or vectors across items."""

from math import inf

from .._typing import PerItem
from .bidiagonal import DampedLsqr
from .goal import Goal, Multiplier, NoiseNorm
from .per_item import all_items, any_item, divide, maximum, minimum, two_norm, where
from .secular import find_root

MAX_ERROR = 1e-2  # a relative error that a success must not have
POWER_STEPS = 4


def gradient_rounding(size: PerItem, norm: PerItem, eps: float) -> PerItem:
    """eps ‖A‖(‖A‖‖x‖ + ‖b‖), the absolute error of a computed gradient."""
    return eps * size * (size * norm + 1)


def unseen_error(p: DampedLsqr, least: PerItem) -> PerItem:
    """The most that is left to find if A has no singular value between 0 and `least`.

    With s² = least² + λ, that is both ‖g‖/s² and the damped residual over s.
    """
    shift = least * least + p.multiplier
    error = divide(
        minimum(divide(p.gradient, shift), divide(p.damped, shift) ** 0.5), p.square**0.5
    )
    return where((shift > 0) & (p.square > 0), error, where(p.gradient == 0, 0.0, inf))


def gauss_radau_error(p: DampedLsqr) -> PerItem:
    """An upper bound on ‖x − x(λ)‖/‖x‖ for λ > 0, whatever the singular values of A are.

    Let H = AᴴA + λI. The error d = x − x(λ) and the gradient g = Hd have λ‖d‖² ≤ gᴴH⁻¹g. The
    Gauss-Radau rule with its fixed node at λ bounds gᴴH⁻¹g by ‖g‖²/(ρ̄² + λ), where ρ̄ is the
    diagonal entry that damped LSQR will rotate next. See Golub and Meurant, Matrices, Moments and
    Quadrature with Applications (2010). The result is far below ‖g‖/(λ‖x‖) if ρ̄² is far above λ.
    """
    error = divide(p.gradient, (p.least_next_pivot * p.multiplier * p.square) ** 0.5)
    return where(error < inf, error, inf)  # NaN too


def rounding_error(p: DampedLsqr, eps: float, inverse: PerItem) -> PerItem:
    """Wedin's estimate for a change of eps in A and b. `inverse` is ‖(AᴴA + λI)⁻¹‖."""
    size, norm = p.matrix.norm, p.square**0.5
    through_r = (size * norm + 1) * inverse**0.5
    return divide(eps * (through_r + size * p.misfit**0.5 * inverse), norm)


def seen_rounding_error(p: DampedLsqr, eps: float, orthogonal: PerItem) -> PerItem:
    """`rounding_error` for the singular values of B. They can accuse x, but never excuse it."""
    error = rounding_error(p, eps, divide(1.0, p.multiplier))
    if all_items(damped := error <= MAX_ERROR / 10):
        return error
    error = where(damped, error, rounding_error(p, eps, p.inverse_norm()))
    if not any_item(closely := (error > MAX_ERROR / 10) & (error < inf)):
        return error
    z: list[PerItem] = [(-1.0) ** j for j in range(p.k)]  # the signs of the least singular vector
    for _ in range(POWER_STEPS):
        norm = two_norm(z)
        z = p.derivative([entry / norm for entry in z])
    # Rounding averages out over a cluster at λ. A lone σ can take several times the estimate.
    inverse, margin = two_norm(z), where(orthogonal, 2.0, 6.0)
    margin = margin - (margin - 1) * p.multiplier * inverse
    return where(closely, rounding_error(p, eps, inverse) * margin, error)


def noise_error(p: DampedLsqr, eps: float, noise: PerItem) -> PerItem:
    """What the rounding of ‖r‖ does to an x that ‖r‖ fixes. Near the least residual it is much."""
    miss, lam = eps * (1 + p.matrix.norm * p.square**0.5) / 2, p.multiplier
    curvature, change = _change_in_square(p, noise, miss)
    return where(change > 0, divide(curvature * change, (lam * lam + change) ** 0.5 + lam), 0.0)


def error_bound(
    goal: Goal, p: DampedLsqr, lam: PerItem, active: PerItem, damped: PerItem, miss: PerItem
) -> PerItem:
    """From `damped` = ‖g‖/((σ² + λ)‖x‖), which bounds the error for a given λ.

    For a constraint, d = x − x* has Re dᴴg ≥ ‖Ad‖² + (λ + λ*)‖d‖²/2, which costs a factor of 2.
    An x whose ‖r‖ may `miss` a noise norm answers to another λ, and ‖dx‖/‖x‖ ≤ dλ/λ.
    """
    if isinstance(goal, Multiplier):
        bound = damped
    elif isinstance(goal, NoiseNorm):
        moved = divide(divide(_change_in_square(p, goal.noise, miss)[1], lam), lam) / 2
        bound = where(active & (moved < 0.1), 2 * damped + 2 * moved, inf)
    else:
        bound = where(active | (lam == 0), 2 * damped, inf)
    return where(bound < inf, bound, inf)  # NaN too


def least_singular_value(p: DampedLsqr, eps: float) -> PerItem:
    """A lower bound for A's, if p is undamped and has min(m, n) orthonormal vectors."""
    return maximum(0.0, p.inverse_norm() ** -0.5 - 10 * eps * p.matrix.norm)


def is_blown_up(p: DampedLsqr, noise: PerItem) -> PerItem:
    """Whether x is fitting noise: it is large, and a slightly larger noise norm would shrink it.

    A b that is mostly noise has no smaller x worth comparing with.
    """
    norm = p.square**0.5
    large = (noise < 0.5) & (norm * p.matrix.norm > 10)
    if not any_item(large):
        return large

    def at(level: PerItem) -> PerItem:
        return find_root(NoiseNorm(level), p, where(large, 1e-3, inf)).projection.square ** 0.5

    return large & ((norm > 4 * at(1.1 * noise)) | (norm > 40 * at(1.5 * noise)))


def _change_in_square(p: DampedLsqr, noise: PerItem, miss: PerItem) -> tuple[PerItem, PerItem]:
    """p's curvature, and the change in λ² that moves ‖r‖ by `miss`.

    ‖r‖² grows as λ² xᴴ(AᴴA + λI)⁻¹x.
    """
    curvature = p.curvature(p.solution())
    return curvature, divide(2 * noise * miss, curvature * p.square)
