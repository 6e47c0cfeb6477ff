"""Dask arrays. The n-vectors are NumPy arrays on the client; A and b stay on the workers."""

from .backend import dask_backend

__all__ = ["dask_backend"]
