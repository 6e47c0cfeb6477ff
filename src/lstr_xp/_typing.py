"""Aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # an array of any array-API library: they share no static type
Scalar: TypeAlias = Any  # a Python float, or a 0-d array that is still on its device
PerItem: TypeAlias = Any  # a float or a bool; or a NumPy vector of them, one for each item
HostArray: TypeAlias = NDArray[np.float64]
