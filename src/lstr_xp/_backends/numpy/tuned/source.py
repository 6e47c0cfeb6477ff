"""The source of a kernel, and the two operations on pointers that a kernel may use.

A kernel is a Python function of scalars and contiguous arrays, which returns a float or nothing.
Once compiled, it sees an array as a pointer to the first entry, as C does. So an array has no shape
and no bounds check, and entry (i, j) of a matrix with rows of length n is A[i * n + j]. A kernel
allocates nothing: its caller passes any workspace. A kernel may call other kernels.

`Pool.run` calls a kernel once for each thread, and supplies the first three arguments: the thread's
number `part`, and its range of indices from `start` up to, but not including, `stop`.

This module is separate from `jit` because `compiler` needs these names too, and `jit` imports
`compiler`.
"""

from collections.abc import Callable
from typing import Any

from ...._typing import Array


class KernelSource:
    """The Python function of a kernel, with the LLVM fast-math flags that it is compiled under."""

    def __init__(self, function: Callable[..., Any], fastmath: set[str]) -> None:
        self.function = function
        self.fastmath = fastmath
        self.returns_float = function.__annotations__["return"] is not None


def pointer_to(array: Array, i: int) -> Array:
    """The pointer to entry i. In a kernel, `compiler` replaces the call by pointer arithmetic."""
    return array[i:]


def prefetch(array: Array, i: int) -> None:
    """Ask the processor to load entry i into the L2 cache.

    In a kernel, `compiler` replaces the call by a prefetch instruction. That instruction never
    faults, so i may lie past the end of the array.
    """
