"""How many steps a burst takes. It follows from the gradient, never a clock, so runs repeat."""

from math import ceil, inf

import numpy as np

from .._typing import PerItem
from .criteria import DEPTH
from .per_item import where

USUAL, LONGEST = 10, 32  # steps of a burst
WASTE = 10  # a longer burst adds at most one step for so many that are made
CAUTION = 0.7  # convergence tends to speed up


def steps_left(now: PerItem, before: PerItem, steps: int, target: PerItem, eps: float) -> PerItem:
    """At the rate at which the gradient fell in the last `steps`. Past the target, to the floor."""
    target = where(now > target, target, DEPTH * eps)
    with np.errstate(all="ignore"):
        left = steps * np.log(np.divide(now, target)) / np.log(np.divide(before, now))
    return where((now < before) & (left == left), left, inf)


def burst_length(k: int, left: float, sudden: bool) -> int:
    """After k steps, with about so many `left`. A `sudden` stop gives no notice."""
    most = min(1 + (k // 4 if sudden else k), max(USUAL, k // WASTE), LONGEST)
    least = min(1 + k // 16, most)  # a gradient may linger near its target
    return max(least, ceil(min(CAUTION * max(left, 0.0), most)))
