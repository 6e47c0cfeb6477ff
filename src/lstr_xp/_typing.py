"""Aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# An array of any array-API library. The libraries share no static type.
Array: TypeAlias = Any
# A Python float, or a 0-d array that is still on its device.
Scalar: TypeAlias = Any
# A float or a bool for one problem. For a batch, a NumPy vector with one of them for each item.
PerItem: TypeAlias = Any
# A NumPy array of doubles.
HostArray: TypeAlias = NDArray[np.float64]
