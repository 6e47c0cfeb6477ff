"""What the rewriting needs from an array library: a portable version, and a file for each."""

from typing import Any

import array_api_compat as compat

from ..._backends import select
from ..._backends.host import is_host_value
from ..._backends.runtime import loading
from .library import Library
from .numpy import NumpyLibrary


def library_of(b: Any, A: Any = None, matrix_free: bool = True) -> Library:
    """That of b, or of a lazy A."""
    matrix = None if matrix_free else A
    if compat.is_dask_array(b) or (is_host_value(b) and compat.is_dask_array(matrix)):
        with loading:
            from .dask import DaskLibrary

        return DaskLibrary(b, matrix)
    if is_host_value(b):
        return NumpyLibrary()
    backend, _ = select(b, None, None)
    if compat.is_torch_array(b):
        with loading:
            from .torch.library import TorchLibrary

        return TorchLibrary(backend)
    if compat.is_cupy_array(b):
        with loading:
            from .cupy import CupyLibrary

        return CupyLibrary(backend)
    if compat.is_jax_array(b):
        with loading:
            from .jax import JaxLibrary

        return JaxLibrary(backend)
    return Library(backend)


__all__ = ["Library", "library_of"]
