"""Vector kernels and matrix products: a portable version, and one file for each library."""

from typing import Any

import array_api_compat as compat

from .._typing import Array
from .backend import Backend
from .host import as_numpy, is_host_value
from .numpy.backend import NumpyBackend
from .runtime import loading


def select(b: Any, matrix: Any, threads: int | None) -> tuple[Backend, Array]:
    """The backend for b, and b as its kernels take it. `matrix` is None for a matrix-free A."""
    backend: Backend
    plain = is_host_value(b)
    if compat.is_dask_array(matrix if plain else b):
        with loading:
            from .dask import dask_backend

        return dask_backend(b, matrix, threads)
    if plain:
        return NumpyBackend(threads), as_numpy("b", b)
    if compat.is_torch_array(b):
        with loading:
            from .torch.backend import torch_backend
            from .torch.mps import MpsBackend

        backend = MpsBackend(b, threads) if b.is_mps else torch_backend(b, matrix, threads)
    elif compat.is_cupy_array(b):
        with loading:
            from .cupy.backend import CupyBackend

        backend = CupyBackend(b, threads)
    elif compat.is_jax_array(b):
        with loading:
            from .jax import JaxBackend

        backend = JaxBackend(b, threads)
    else:
        backend = Backend(b, threads)
    return backend, backend.accept("b", b)


def refuse_traced(name: str, value: Any) -> None:
    """Refuse a compiler's stand-in for a number: reading it would fail, or lose its derivative."""
    if compat.is_jax_array(value):
        with loading:
            from .jax import check_concrete

        check_concrete(name, value)
