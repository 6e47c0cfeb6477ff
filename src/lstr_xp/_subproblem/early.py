"""The answers of the early stops: the Steihaug-Toint point, and a fraction of the best decrease."""

from bisect import bisect_left
from math import sqrt

import numpy as np

from .bidiagonal import DampedLsqr
from .goal import Radius
from .secular import EXACT, Coefficients, Root, find_root


def steihaug_toint(p: DampedLsqr, radius: float) -> Coefficients:
    """Where the last step, from yₖ₋₁ along dₖ, meets the boundary."""
    d = np.array(p.last_direction())
    inside = np.array([*DampedLsqr(p.matrix, 0.0, p.k - 1).solution(), 0.0])
    unit = d * (np.sign(p.q[-1]) / np.linalg.norm(d))
    along, room = inside @ unit, max(radius**2 - inside @ inside, 0.0)
    length = room / (along + sqrt(along * along + room))
    return Coefficients(inside + length * unit, 0.0, True, d, stationary=False)


def gain(p: DampedLsqr, radius: float) -> float:
    """1 − ‖r‖² at the kth solution, by duality."""
    return float(p.explained + p.multiplier * radius * radius)


def best_gain(p: DampedLsqr, radius: float) -> float:
    """A bound on the final gain. The Lagrangian is λ-strongly convex, or at least convex."""
    g: float = p.gradient
    return gain(p, radius) + (g * g / float(p.multiplier) if p.multiplier else 4 * g * radius)


def decrease(gain: float) -> float:
    """‖b‖ − ‖r‖ from ‖b‖² − ‖r‖², without cancellation."""
    return gain / (1 + sqrt(1 - gain)) if gain < 1 else 1.0


def shortest(final: DampedLsqr, goal: Radius, radius: float, fraction: float) -> Root:
    """The solution in the first space that gives the fraction of the final decrease."""

    def solution(k: int) -> Root:
        return find_root(goal, DampedLsqr(final.matrix, 0.0, k), EXACT)

    def achieved(k: int) -> float:
        return decrease(gain(solution(k).projection, radius))

    wanted = fraction * decrease(gain(final, radius))
    return solution(bisect_left(range(final.k), wanted, lo=1, key=achieved))
