"""The tuned CPU path: Numba kernels on a pool of threads. Only large problems import it.

The numerical work is in four modules:

    vectors         the updates, inner products and linear combinations of long vectors
    maps            the choice of a kernel for a matrix, and the sum of the threads' results
    dense_sweeps    the kernels that form both products of a step with a dense matrix
    sparse_sweeps   the same kernels for a CSR matrix

The other four (`source`, `jit`, `compiler` and `machine_code`) turn a kernel into machine code,
and cache the code on disk.

No kernel calls BLAS. Idle BLAS threads would spin on the cores that the next sweep needs, and to
limit their number would change the state of the whole process.
"""

from .jit import require_numba
from .maps import fused_map
from .vectors import TunedVectors

__all__ = ["TunedVectors", "fused_map"]

require_numba()
