"""Dask arrays. A, b and the other m-vectors stay on the workers, in blocks.

The n-vectors are NumPy arrays on the client. An iteration takes one *round*: the client submits a
graph of tasks to the scheduler, and waits for the results. No task depends on the previous
iteration, because the Golub-Kahan vector u is held implicitly, as γr + Az.

`backend.py` has the backends and the implicit sweep. `grid.py` builds and runs the graph of each
round. `tasks.py` has the functions that run on the workers.
"""

from .backend import dask_backend

__all__ = ["dask_backend"]
