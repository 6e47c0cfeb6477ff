"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from ...._typing import Array

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def _compiled(kernel: Kernel, liberties: set[str]) -> Kernel:
    options = {"nogil": True, "fastmath": liberties, "error_model": "numpy"}
    compiled: Kernel
    try:
        compiled = numba.njit(cache=True, **options)(kernel)
    except RuntimeError:  # no folder can be written to, so each process compiles for itself
        compiled = numba.njit(**options)(kernel)
    return compiled


def reordered(kernel: Kernel) -> Kernel:
    """Compile a kernel whose sums may be vectorised. NaN and inf keep their meaning."""
    return _compiled(kernel, {"reassoc", "contract", "nsz"})


def as_written(kernel: Kernel) -> Kernel:
    """Compile a kernel whose operations must keep their order."""
    return _compiled(kernel, set())


def frozen(array: Array) -> Array:
    """A read-only view. Numba would compile once for writable inputs and again for the others."""
    view = array.view()
    view.flags.writeable = False
    return view
