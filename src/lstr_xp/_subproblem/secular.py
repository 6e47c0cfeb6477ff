"""Safeguarded Newton iteration on a goal's secular equation."""

from math import sqrt, ulp
from typing import NamedTuple

from .bidiagonal import Projection
from .goals import Goal

EXACT = 4 * ulp(1.0)
ENOUGH_STEPS = 200  # bisection alone closes any bracket of doubles in fewer


class Root(NamedTuple):
    projection: Projection
    correction: float  # the root is at projection.multiplier + correction
    steps: int
    found: bool


def find_root(
    goal: Goal, p: Projection, accuracy: float, max_steps: int | None = None, tolerance: float = 0.0
) -> Root:
    """Move λ from `p` until the goal is missed by at most `accuracy`, relatively.

    A last step of δλ is left to the caller, to be taken along dy/dλ. That changes the relative
    gradient by at most δ², which must be negligible beside `tolerance`.
    """
    short = sqrt(min(max(1e-3 * tolerance, ulp(1.0)), 1e-10))
    low, high = goal.least, 2 * goal.most
    limit = ENOUGH_STEPS if max_steps is None else max_steps
    for steps in range(limit + 1):
        lam, excess = p.multiplier, goal.excess(p)
        if abs(excess) <= accuracy or (excess < 0 and not lam):
            return Root(p, 0.0, steps, True)
        low, high = (lam, high) if excess > 0 else (low, lam)
        curvature = p.curvature(p.solution()) if p.square else 0.0
        trial = goal.newton(p, curvature) if curvature else low
        if curvature and abs(trial - lam) <= short * lam:
            return Root(p, trial - lam, steps, True)
        if high - low <= EXACT * high:
            return Root(p, 0.0, steps, True)
        if not low < trial < high:
            trial = sqrt(low) * sqrt(high) if low else high / 1024
        if steps < limit:
            p = Projection(p.matrix, trial, p.k)
    return Root(p, 0.0, limit, False)
