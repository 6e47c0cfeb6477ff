"""The tuned CPU path: Numba kernels on a pool of threads. Only large problems import it.

No kernel calls BLAS. Its idle threads would spin on the cores that the next sweep needs, and to
limit them would change the state of the whole process.
"""

from .jit import require_numba
from .maps import fused_map
from .vectors import TunedVectors

__all__ = ["TunedVectors", "fused_map"]

require_numba()
