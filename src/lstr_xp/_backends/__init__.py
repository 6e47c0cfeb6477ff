"""Vector kernels and matrix products: a portable version, and one file for each library."""

from typing import Any

import array_api_compat as compat

from .._typing import Array
from .backend import Backend
from .host import is_host_value
from .numpy.backend import NumpyBackend
from .runtime import loading


def select(b: Any, matrix: Any, threads: int | None) -> tuple[Backend, Array]:
    """The backend for b, and b as its kernels take it. `matrix` is None for a matrix-free A."""
    backend = _backend_for(b, matrix, threads)
    return backend, backend.accept_b(b)


def select_for_inputs(b: Any, matrix: Any = None) -> Backend:
    """The backend that `select` chooses, for work on the caller's own arrays before a solve.

    A b on the host may still be a tree, and a Dask b is dear to load, so neither is accepted here.
    """
    backend = _backend_for(b, matrix, 1).for_inputs()
    if not isinstance(backend, NumpyBackend):
        backend.accept_b(b)  # This refuses an unusable b before any work is done.
    return backend


def _backend_for(b: Any, matrix: Any, threads: int | None) -> Backend:
    """The one dispatch on the array library. A library is imported only if A or b belongs to it."""
    on_host = is_host_value(b)
    if compat.is_dask_array(matrix if on_host else b):
        with loading:
            from .dask import dask_backend

        return dask_backend(b, matrix, threads)
    if on_host:
        return NumpyBackend(threads)
    if compat.is_torch_array(b):
        with loading:
            from .torch.backend import torch_backend
            from .torch.mps import MpsBackend

        return MpsBackend(b, threads) if b.is_mps else torch_backend(b, matrix, threads)
    if compat.is_cupy_array(b):
        with loading:
            from .cupy.backend import CupyBackend

        return CupyBackend(b, threads)
    if compat.is_jax_array(b):
        with loading:
            from .jax import JaxBackend

        return JaxBackend(b, threads)
    return Backend(b, threads)


def refuse_traced(name: str, value: Any) -> None:
    """Refuse a compiler's stand-in for a number: reading it would fail, or lose its derivative."""
    if compat.is_jax_array(value):
        with loading:
            from .jax import check_concrete

        check_concrete(name, value)
