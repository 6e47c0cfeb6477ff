"""The two early stops: the Steihaug-Toint point, and a fraction of the best decrease.

The norms of LSQR's iterates grow with k. The Steihaug-Toint point is where the first step that
leaves the region meets its boundary. The *gain* of an x is ‖b‖² − ‖r‖², and its *decrease* is
‖b‖ − ‖r‖.

Steihaug, "The conjugate gradient method and trust regions in large scale optimization", SIAM
Journal on Numerical Analysis 20, 1983.
"""

from bisect import bisect_left
from math import sqrt

import numpy as np

from .bidiagonal import DampedLsqr
from .goal import Radius
from .secular import EXACT_MISS, Coefficients, Root, find_root


def steihaug_toint_point(outside: DampedLsqr, radius: float) -> Coefficients:
    """Where the step from yₖ₋₁ along dₖ meets the boundary. `outside` is the undamped yₖ."""
    direction = np.array(outside.last_direction())
    previous = DampedLsqr(outside.matrix, 0.0, outside.k - 1)
    inside = np.array([*previous.solution(), 0.0])
    unit = direction * (np.sign(outside.q[-1]) / np.linalg.norm(direction))
    # The length is the positive root of t² + 2 · along · t = room, in the form that cannot cancel.
    along = inside @ unit
    room = max(radius**2 - inside @ inside, 0.0)
    length = room / (along + sqrt(along * along + room))
    return Coefficients(inside + length * unit, 0.0, True, direction, is_derivative=False)


def gain(iterate: DampedLsqr, radius: float) -> float:
    """The gain of the solution in the kth space, from the dual function at the iterate's λ."""
    return float(iterate.objective_decrease + iterate.multiplier * radius * radius)


def best_gain_bound(iterate: DampedLsqr, radius: float) -> float:
    """An upper bound on the gain of the true solution.

    The Lagrangian is λ-strongly convex, so it can fall by at most ‖g‖²/λ. For λ = 0 it is still
    convex, and falls by at most 2‖g‖ times the region's diameter.
    """
    g: float = iterate.gradient
    if iterate.multiplier:
        return gain(iterate, radius) + g * g / float(iterate.multiplier)
    return gain(iterate, radius) + 4 * g * radius


def decrease(gain: float) -> float:
    """The decrease that belongs to a gain, without cancellation."""
    return gain / (1 + sqrt(1 - gain)) if gain < 1 else 1.0


def first_root_with_fraction(
    final: DampedLsqr, goal: Radius, radius: float, fraction: float
) -> Root:
    """The solution in the smallest space that gives this fraction of the final decrease."""

    def root_in(k: int) -> Root:
        return find_root(goal, DampedLsqr(final.matrix, 0.0, k), EXACT_MISS)

    def decrease_in(k: int) -> float:
        return decrease(gain(root_in(k).iterate, radius))

    wanted = fraction * decrease(gain(final, radius))
    return root_in(bisect_left(range(final.k), wanted, lo=1, key=decrease_in))
