"""How far x may be from the solution, relative to ‖x‖."""

from math import hypot, inf, sqrt, ulp

from .bidiagonal import Bidiagonal, Projection
from .goals import Noise
from .secular import find_root

DOUBT = 1e-2  # a relative error that a success must not have
POWER_STEPS = 4


def unseen_error(p: Projection, least: float) -> float:
    """The most that is left to find if A has no singular value between 0 and `least`.

    With s² = least² + λ, that is both ‖g‖/s² and the damped residual over s.
    """
    shift = least * least + p.multiplier
    if not (shift and p.square):
        return inf if p.gradient else 0.0
    return min(p.gradient / shift, sqrt(p.damped / shift)) / sqrt(p.square)


def rounding_error(p: Projection, eps: float, inverse: float) -> float:
    """Wedin's estimate for a change of eps in A and b. `inverse` is ‖(AᴴA + λI)⁻¹‖."""
    size = p.matrix.norm
    through_r = (size * sqrt(p.square) + 1) * sqrt(inverse)
    return eps * (through_r + size * sqrt(p.misfit) * inverse) / (sqrt(p.square) or ulp(0.0))


def seen_rounding_error(p: Projection, eps: float, orthogonal: bool) -> float:
    """`rounding_error` for the singular values of B. They can accuse x, but never excuse it."""
    if p.multiplier and (error := rounding_error(p, eps, 1 / p.multiplier)) <= DOUBT / 10:
        return error
    if not DOUBT / 10 < (error := rounding_error(p, eps, p.inverse_norm())) < inf:
        return error
    z = [(-1.0) ** j for j in range(p.k)]  # the signs of the least singular vector
    for _ in range(POWER_STEPS):
        norm = hypot(*z)
        z = p.derivative([entry / norm for entry in z])
    # Rounding averages out over a cluster at λ. A lone σ can take several times the estimate.
    inverse, margin = hypot(*z), 2.0 if orthogonal else 6.0
    return rounding_error(p, eps, inverse) * (margin - (margin - 1) * p.multiplier * inverse)


def noise_error(p: Projection, eps: float, noise: float) -> float:
    """What the rounding of ‖r‖ does to an x that ‖r‖ fixes. Near the least residual it is much.

    ‖r‖² grows as λ² xᴴ(AᴴA + λI)⁻¹x.
    """
    miss, lam = eps * (1 + p.matrix.norm * sqrt(p.square)) / 2, p.multiplier
    curvature = p.curvature(p.solution())
    change = 2 * noise * miss / (curvature * p.square)  # in λ²
    return curvature * change / (sqrt(lam * lam + change) + lam) if change else 0.0


def least_singular_value(matrix: Bidiagonal, rank: int, eps: float) -> float:
    """A lower bound for A's, from `rank` = min(m, n) orthonormal vectors; otherwise 0."""
    if not 0 < rank <= matrix.k:
        return 0.0
    inverse = Projection(matrix, 0.0, rank).inverse_norm()
    return max(0.0, 1 / sqrt(inverse) - 10 * eps * matrix.norm)


def is_blown_up(p: Projection, noise: float) -> bool:
    """Whether x is fitting noise: it is large, and a slightly larger noise norm would shrink it.

    A b that is mostly noise has no smaller x worth comparing with.
    """
    norm = sqrt(p.square)

    def at(level: float) -> float:
        return sqrt(find_root(Noise(level), p, 1e-3).projection.square)

    large = noise < 0.5 and norm * p.matrix.norm > 10
    return large and (norm > 4 * at(1.1 * noise) or norm > 40 * at(1.5 * noise))
