"""The backends: all that a solve needs from an array library, and the choice of that library.

Long vectors stay in the library of b, on the device of b. The solver reaches them through four
classes. Each has a portable implementation in the array API, which a library may override.

================  ============  ===========================================================
Class             Module        Job
================  ============  ===========================================================
`Backend`         `backend.py`  Accepts the caller's arrays, and builds the other three
`Vectors`         `vectors.py`  The kernels on the vectors of one problem
`BatchedVectors`  `batched.py`  The same kernels on matrices with a row for each batch item
`LinearMap`       `vectors.py`  Av and Aᴴu, and the *sweep* that makes both for one step
================  ============  ===========================================================

`numpy/`, `torch/`, `cupy/`, `dask/` and `jax.py` hold the subclasses. The other modules are shared
helpers: `host.py` converts host data to NumPy and SciPy, `sparse.py` checks sparse indices,
`gram.py` forms Gram matrices, and `runtime.py` deals with imports, `fork` and `torch.compile`.

What a new backend must provide
-------------------------------
A library that implements the array API needs **nothing**. It gets the plain `Backend`, whose
kernels write to no array, and so has dense matrices, matrix-free operators and batches.

For anything more, subclass `Backend`. Its docstring lists which methods serve which purpose. For
speed, let the subclass return your own versions of the following. `jax.py` is a short example.

`Vectors`, from `Backend.vectors`
    If arrays are writable and slices are views, return `InPlaceVectors` or a subclass of it, which
    reuses its memory and holds the basis in blocks. A step spends its time in `update` (built from
    `subtract` or `add_ratio`, and `square`) and `orthogonalize` (built from `project_out`), so fuse
    those first. Override `read` if the library has a cheaper transfer to the host, and
    `raise_unless_out_of_memory` if it reports a failed allocation with an error of its own.
`BatchedVectors`, from `Backend.batched_vectors`
    Override `dot`, `add_ratio` and `project_out` for speed, `put` if arrays are immutable, and
    `fetch` if DLPack cannot bring an array to the host. Set `fixed_shapes` if the library compiles
    a program for each new shape. The items of a batch take their steps together only with
    `InPlaceVectors` or with `fixed_shapes`; otherwise they share only their products and reads.
`LinearMap`, from `Backend.matrix_map`
    Override `sweep` and `start` if one pass over A can serve both products, and `unscaled_sweep`
    too if the backend is `remote`. A new matrix format needs no subclass: `Backend.products`
    supplies its two products.

To register the backend, add a branch to `_backend_for` below. Add it also to
`tests/support/backends.py`, which runs the test suite on it.

Contracts
---------
1. A kernel returns its result, and callers use only the returned array. In a library with immutable
   arrays, `+=` binds a new array and leaves the argument unchanged.
2. An `out` argument is only an offer. A kernel may put its result there, or ignore it. None offers
   nothing.
3. A kernel may overwrite `out`, the vector on the left of the arrow in its docstring (y in
   "y ← y + ax"), and `InPlaceVectors.scratch`. It only reads every other argument. Nothing ever
   writes to the caller's A or b.
4. A sweep may overwrite u but not v. The solver reads Aᴴu before the next product and never writes
   to it, so a map may return the same buffer each time.
5. Scalars on the host are Python floats, because a NumPy float64 would widen a float32 vector. For
   a batch they are NumPy vectors across the items.
6. A reduction returns a scalar on the device and does not wait for it. `read` brings several such
   scalars to the host at once. Kernels that set `on_host` return Python floats instead.
7. Overflow and NaN raise no error and no warning. They propagate, and the status reports them.
8. A library is imported only when one of its arrays arrives. An import inside a function holds the
   lock `runtime.loading`, so that a fork in another thread waits for the import to finish. Only the
   import of a module that is certain to be loaded already may go without the lock.
"""

from typing import Any

import array_api_compat as compat

from .._typing import Array
from .backend import Backend
from .numpy.backend import NumpyBackend, is_host_value
from .runtime import loading


def select(b: Any, matrix: Any, threads: int | None) -> tuple[Backend, Array]:
    """The backend for b, and b as its kernels take it. `matrix` is None for a matrix-free A."""
    backend = _backend_for(b, matrix, threads)
    return backend, backend.accept_b(b)


def select_for_inputs(b: Any, matrix: Any = None) -> Backend:
    """The backend that `select` chooses, for work on the caller's own arrays before a solve.

    A b on the host may still be a tree of arrays, and a Dask b is expensive to load, so those two
    kinds of b are not checked here.
    """
    backend = _backend_for(b, matrix, 1).for_inputs()
    if not isinstance(backend, NumpyBackend):
        backend.accept_b(b)  # This refuses an unusable b before any work is done.
    return backend


def _backend_for(b: Any, matrix: Any, threads: int | None) -> Backend:
    """The one dispatch on the array library. A library is imported only if A or b belongs to it."""
    b_is_on_host = is_host_value(b)
    # The library of b decides, except that a Dask A may come with a NumPy b.
    if compat.is_dask_array(matrix if b_is_on_host else b):
        with loading:
            from .dask import dask_backend

        return dask_backend(b, matrix, threads)
    if b_is_on_host:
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
    """Raise if an option is a JAX tracer: reading its value would fail, or lose its derivative."""
    if compat.is_jax_array(value):
        with loading:
            from .jax import check_concrete

        check_concrete(name, value)
