"""Devices that take subnormal numbers for zero, as CuPy's kernels and JAX on a CPU do.

There n entries may lose √n · tiny in norm, where gradual underflow would lose eps times that.
"""

from math import prod, sqrt
from typing import Any

import numpy as np

from .._typing import Array, Lanes
from .backend import Backend, dtype_name
from .vectors import Vectors, precision_of

SAFE = 1e-20  # a size that no dtype and no length put at risk
HARMLESS = 8.0  # a relative loss, in units of eps


def at_risk(vectors: Vectors, size: Lanes, n: int) -> Lanes:
    """Whether this device may spoil n entries of this size. Only a tiny size costs a read."""
    small = HARMLESS * vectors.eps * size < sqrt(n) * vectors.tiny
    if small is False or not np.any(small):
        return small
    # Flushing may be a setting of the process, so it is measured.
    half = vectors.scaled(vectors.from_host(np.array([vectors.tiny])), 0.5)
    return small & (vectors.read([vectors.peak(vectors.scaled(half, 4.0))])[0] == 0)


def spoils_b(backend: Backend, b: Array, peak: float, centred: bool) -> bool:
    """For the caller's b, in its own dtype. `peak` is the largest entry of b − A center."""
    if not peak < SAFE:
        return False
    dtype, n = backend.working_dtype(b=b.dtype), prod(b.shape)
    peak = max(peak, *backend.peaks(backend.reshape(backend.cast(b, dtype), (1, n))))
    vectors = backend.vectors(precision_of(dtype), n)
    if not at_risk(vectors, peak, n):
        return False
    if centred and peak:
        return True  # what A center has lost cannot be seen
    if dtype_name(b.dtype) != dtype:
        return False  # integers, or half precision
    parts = (vectors.xp.real(b), vectors.xp.imag(b)) if vectors.is_complex else (b,)
    return any(_has_subnormals(vectors, part) for part in parts)


def spoils_matrix(backend: Backend, matrix: Any) -> bool:
    """Whether Aᴴb may read as zero only because all entries of A are tiny. None is no matrix."""
    entries = None if matrix is None else backend.flushed_entries(matrix)
    return entries is not None and bool(entries.size) and spoils_b(backend, entries, 0.0, True)


def spoils_x(vectors: Vectors, x: Array, factor: float, exact: Array) -> bool:
    """Whether x, which was formed as factor · exact, has lost entries that matter."""
    if not at_risk(vectors, factor, x.shape[0]):
        return False
    _, loss = vectors.update(exact, 1 / factor, x, 1.0, None)
    loss, square = vectors.read([loss, vectors.square(exact)])
    return bool(loss > (HARMLESS * vectors.eps) ** 2 * square)


def _has_subnormals(vectors: Vectors, reals: Array) -> bool:
    """Arithmetic cannot tell them from zeros, but their bits can."""
    if not hasattr(reals, "view"):
        return True
    info = np.finfo(vectors.precision.real_name)
    bits = reals.view(getattr(vectors.xp, f"int{info.bits}")) & (2 ** (info.bits - 1) - 1)
    return bool(vectors.xp.any((bits > 0) & (bits < 2**info.nmant)))
