"""The λ at which ‖r‖² grows by a given amount as log λ does, from rough solves a rung apart.

While λ damps only noise, that slope is about 2ν Σf(1 − f). It rises once λ damps the signal. Unlike
‖r‖ itself, it does not depend on the last digits of the noise level.
"""

from collections.abc import Callable
from math import exp, log, sqrt
from typing import NamedTuple

RATIO = 4.0  # of the multipliers of two rungs
MOST = 10  # steps along the ladder


class Rung(NamedTuple):
    multiplier: float
    residual: float
    penalty: float


def climb(start: float, slope: float, solve: Callable[[float], Rung]) -> float:
    """From the two rungs around `start`, to the first pair across which the slope is met."""
    high, low = solve(start * sqrt(RATIO)), solve(start / sqrt(RATIO))
    excess = _excess(low, high, slope)
    for _ in range(MOST):
        middle = low.multiplier * sqrt(RATIO)
        if 0 <= excess <= log(RATIO) / 2:  # near enough to take the slope as proportional to λ
            return middle * exp(-excess)
        if rising := excess < 0:
            if low.penalty >= RATIO**0.9 * high.penalty:  # x is all but in L's null space
                break
            low, high = high, solve(high.multiplier * RATIO)
        else:
            low, high = solve(low.multiplier / RATIO), low
        before, excess = excess, _excess(low, high, slope)
        if (excess < 0) != rising:
            return float(middle * RATIO ** (before / (before - excess) * (1 if rising else -1)))
    return high.multiplier if excess < 0 else low.multiplier


def _excess(low: Rung, high: Rung, wanted: float) -> float:
    """The logarithm of the slope over the one that is wanted."""
    slope = (high.residual - low.residual) * (high.residual + low.residual) / log(RATIO)
    return log(max(slope / wanted, 0.1))
