"""Operations that let one formula serve a single problem and a batch.

A `PerItem` value is a Python float or bool for one problem, and a NumPy vector with an entry for
each item of a batch. A formula on such values joins conditions by & and |, and branches by `where`.
NumPy's own functions would take floats too, but each call would cost a microsecond.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from .._typing import PerItem

# The least positive double. It is added to a divisor that may be zero, where floats would raise.
TINY = math.ulp(0.0)


def where(condition: PerItem, if_true: PerItem, if_false: PerItem) -> PerItem:
    if type(condition) is ndarray:
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


def minimum(a: PerItem, b: PerItem) -> PerItem:
    if type(a) is ndarray or type(b) is ndarray:
        return np.minimum(a, b)
    return b if b < a else a


def maximum(a: PerItem, b: PerItem) -> PerItem:
    if type(a) is ndarray or type(b) is ndarray:
        return np.maximum(a, b)
    return b if b > a else a


def divide(a: PerItem, b: PerItem) -> PerItem:
    """a / b as IEEE arithmetic defines it: infinite or NaN where b is zero."""
    if type(b) is ndarray or b:
        return a / b
    return a * math.inf


def square_root(a: PerItem) -> PerItem:
    return np.sqrt(a) if type(a) is ndarray else math.sqrt(a)


def all_items(condition: PerItem) -> bool:
    return bool(condition.all() if type(condition) is ndarray else condition)


def any_item(condition: PerItem) -> bool:
    return bool(condition.any() if type(condition) is ndarray else condition)


def two_norm(entries: Sequence[PerItem]) -> PerItem:
    """The norm of a short vector, which is given as a list of its entries."""
    if entries and type(entries[-1]) is ndarray:
        return sum(entry * entry for entry in entries) ** 0.5
    return math.hypot(*entries)
