"""The caller's weights, checked, in the working precision and in a unit that suits it."""

from collections.abc import Sequence
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from .._backends.backend import Backend, dtype_name, is_complex
from .._backends.numpy.backend import NumpyBackend
from .._backends.vectors import precision_of
from .._engine.region import is_array
from .._typing import Array, HostArray
from .layout import Layout, broadcastable


class Weights(NamedTuple):
    """w times `units`, in the shape of b."""

    values: Array
    kept: Array  # where w > 0, even if its value has underflowed
    units: HostArray  # a power of two for each item
    shared: bool  # by all items of a batch


class Part(NamedTuple):
    """The weights for one array of b, in their own library and precision, a row for each item."""

    backend: Backend
    rows: Array
    peaks: HostArray
    shared: bool


def read_weights(
    backend: Backend, given: Any, b: Array, layout: Layout | None, dtype: str, batch: bool
) -> Weights:
    """`layout` is that of b, if it was a tree. `dtype` is the working one."""
    shape, real = tuple(b.shape), precision_of(dtype).real_name
    named = layout.parts("weights", given, 1.0) if layout else [("weights", given, shape)]
    parts = [_part(backend, name, w, own, batch) for name, w, own in named if prod(own)]
    units = _units(np.max([part.peaks for part in parts], axis=0), real)
    values, kept = [], []
    for own, rows, _, _ in parts:
        mask, rows = rows > 0, own.cast(rows, _wider(rows, real))
        if (units != 1).any():
            rows = own.weigh(rows, own.adopt(units[:, None], _wider(rows, real)), mask)
        values.append(backend.cast(rows, real) if own is backend else backend.adopt(rows, real))
        kept.append(mask if own is backend else backend.adopt(mask, "bool"))
    joined = (backend.reshape(backend.xp.concat(each, axis=1), shape) for each in (values, kept))
    return Weights(next(joined), next(joined), units, all(part.shared for part in parts))


def weighted_data(backend: Backend, b: Array, weights: Weights, dtype: str) -> Array:
    """w ⊙ b. A real b stays real."""
    precision = precision_of(dtype)
    b = backend.cast(b, precision.complex_name if is_complex(b.dtype) else precision.real_name)
    weighted, limits = backend.weigh(b, weights.values, weights.kept), np.finfo(precision.name)
    lost = weights.kept & (weights.values < float(limits.tiny))
    if backend.xp.any(lost):  # which is harmless, unless these rows make up for it by their size
        size = len(weights.units)
        sizes = _peaks(backend, size, [backend.masked(b, lost), weighted])
        if (sizes[0] * float(limits.tiny) > sizes[1] * float(limits.eps)).any():
            raise ValueError(
                f"weights span more than the range of {precision.real_name}, and so does b; "
                "rescale the rows of A and b"
            )
    return weighted


def _part(backend: Backend, name: str, value: Any, shape: tuple[int, ...], batch: bool) -> Part:
    own = backend if is_array(value) else NumpyBackend(1)
    array = own.input_array(name, value)
    if is_complex(dtype := own.working_dtype(**{name: array.dtype})):
        raise TypeError(f"{name} must be real, but has dtype {dtype}")
    array = broadcastable(own, name, own.cast(array, dtype), shape, "b")
    shared = array.ndim < len(shape) or array.shape[:1] == (1,)
    size, xp = shape[0] if batch else 1, own.xp
    rows = own.reshape(xp.broadcast_to(array, shape), (size, prod(shape) // size))
    peaks = np.array(own.peaks(plain := own.accept(name, rows)))
    if not peaks.max() < inf:
        raise ValueError(f"{name} must be finite, but holds {peaks.max()}")
    if (least := float(xp.min(plain))) < 0:
        raise ValueError(f"{name} must be at least 0, but holds {least}")
    return Part(own, rows, peaks, shared)


def _peaks(backend: Backend, size: int, arrays: Sequence[Array]) -> HostArray:
    rows = (backend.reshape(backend.accept("b", a), (size, prod(a.shape) // size)) for a in arrays)
    return np.array([*map(backend.peaks, rows)])


def _units(peaks: HostArray, real: str) -> HostArray:
    """Moderate weights stay as they are. The largest of others is brought near 1."""
    exponents, limit = np.frexp(peaks)[1], np.finfo(float).maxexp - 3
    moderate = abs(exponents) <= np.finfo(real).nmant
    units: HostArray = np.ldexp(1.0, np.where(moderate, 0, np.clip(-exponents, -limit, limit)))
    return units


def _wider(array: Array, real: str) -> str:
    return np.result_type(dtype_name(array.dtype), real).name
