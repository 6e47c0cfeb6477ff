"""What lets a formula run unchanged on floats, and on NumPy vectors across a batch's items.

Such a formula joins conditions by & and |, takes roots by ** 0.5, and branches by `where`.
"""

from collections.abc import Sequence
from math import hypot, inf, ulp

import numpy as np
from numpy import ndarray

from .._typing import PerItem

TINY = ulp(0.0)  # added to a divisor, since floats raise an error at zero


def where(condition: PerItem, yes: PerItem, no: PerItem) -> PerItem:
    if type(condition) is ndarray:
        return np.where(condition, yes, no)
    return yes if condition else no


def minimum(a: PerItem, b: PerItem) -> PerItem:
    if type(a) is ndarray or type(b) is ndarray:
        return np.minimum(a, b)
    return b if b < a else a


def maximum(a: PerItem, b: PerItem) -> PerItem:
    if type(a) is ndarray or type(b) is ndarray:
        return np.maximum(a, b)
    return b if b > a else a


def divide(a: PerItem, b: PerItem) -> PerItem:
    """a / b, which is infinite or NaN where b is zero."""
    return a / b if type(b) is ndarray or b else a * inf


def all_items(condition: PerItem) -> bool:
    return bool(condition.all() if type(condition) is ndarray else condition)


def any_item(condition: PerItem) -> bool:
    return bool(condition.any() if type(condition) is ndarray else condition)


def two_norm(entries: Sequence[PerItem]) -> PerItem:
    """The 2-norm."""
    if entries and type(entries[-1]) is ndarray:
        return sum(entry * entry for entry in entries) ** 0.5
    return hypot(*entries)
