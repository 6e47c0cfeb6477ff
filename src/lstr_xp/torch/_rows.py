"""The arrays of a fit. A vector has a row for each item, and a scalar is a NumPy vector of them.

A single fit is a batch of one.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._typing import Array, PerItem


class Record:
    """Attributes with an entry for each item. None of them is ever written to."""

    def __getitem__(self, mask: PerItem) -> Self:
        if mask.all():
            return self
        part: Self = _taken(self, np.flatnonzero(mask))
        return part

    def those(self, mask: PerItem) -> Iterator[Self]:
        """Yields these items, if there are any, and then takes in what was assigned to them."""
        if mask.all():
            yield self
        elif mask.any():
            part = self[mask]
            before = dict(vars(part))
            yield part
            for name, value in vars(part).items():
                if value is not before[name]:
                    setattr(self, name, merged(getattr(self, name), mask, value))


def merged(whole: Any, mask: PerItem, part: Any) -> Any:
    """`whole` with the items of `part` in these places."""
    return part if mask.all() else _merged(whole, np.flatnonzero(mask), part)


def _taken(whole: Any, places: PerItem) -> Any:
    if isinstance(whole, Record):
        return _like(whole, {name: _taken(value, places) for name, value in vars(whole).items()})
    return whole[places] if isinstance(whole, Tensor) else whole.take(places, axis=0)


def _merged(whole: Any, places: PerItem, part: Any) -> Any:
    if isinstance(whole, Record):
        return _like(whole, {k: _merged(v, places, vars(part)[k]) for k, v in vars(whole).items()})
    array = whole.clone() if isinstance(whole, Tensor) else whole.copy()
    array[places] = part
    return array


def _like(record: Record, attributes: dict[str, Any]) -> Record:
    new = object.__new__(type(record))
    vars(new).update(attributes)
    return new


class Rows:
    """Vectors as tensors, on their device."""

    xp: Any = torch

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype, self._device = dtype, device
        self.eps: float = torch.finfo(dtype).eps  # of the work
        self.tiny: float = torch.finfo(dtype).tiny  # of fn

    def array(self, tensor: Tensor) -> Array:
        return tensor.to(self._dtype)

    def tensor(self, array: Array) -> Tensor:
        """As fn takes it."""
        return array  # type: ignore[no-any-return]

    def host(self, array: Array) -> Array:
        host = array.cpu().numpy()
        return host.astype(float) if array.is_floating_point() else host

    def place(self, host: Array) -> Array:
        dtype = torch.bool if host.dtype == bool else self._dtype
        return torch.from_numpy(np.array(host)).to(dtype).to(self._device)

    def column(self, lanes: PerItem) -> Array:
        return self.place(lanes[:, None])

    def dots(self, a: Array, b: Array) -> Array:
        """Along the last axis. They stay on the device."""
        return (a * b).sum(-1)

    def peaks(self, v: Array) -> Array:
        return self.xp.amax(abs(v), -1)

    def lengths(self, v: Array) -> Array:
        """Along the last axis, without overflow or underflow."""
        peaks = self.peaks(v)
        units = self.xp.where((peaks > 0) & (peaks < np.inf), peaks, 1.0)
        v = v / units[..., None]
        return units * self.xp.sqrt(self.dots(v, v))

    def norms(self, v: Array) -> PerItem:
        return self.host(self.lengths(v))

    def any(self, mask: Array) -> PerItem:
        return self.host(mask.any(-1))

    def by_items(self, stack: Array) -> Array:
        """A stack of vectors as a matrix for each item."""
        return stack.transpose(0, 1).contiguous()

    def times(self, matrices: Array, v: Array) -> Array:
        """Σⱼ vⱼ matricesⱼ: each item's matrix has a row for each entry of its v."""
        return (matrices * v[:, :, None]).sum(1)


class HostRows(Rows):
    """Vectors in NumPy and in double precision, where a call costs far less."""

    xp = np

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(dtype, device)
        self.eps = float(np.finfo(float).eps)

    def array(self, tensor: Tensor) -> Array:
        return np.asarray(tensor.numpy(), float)

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.array(array)).to(self._dtype)

    def host(self, array: Array) -> Array:
        return array

    def place(self, host: Array) -> Array:
        return host

    def dots(self, a: Array, b: Array) -> Array:
        return np.einsum("...j,...j->...", a, b)

    def by_items(self, stack: Array) -> Array:
        return np.ascontiguousarray(stack.swapaxes(0, 1))

    def peaks(self, v: Array) -> Array:
        return np.maximum.reduce(np.ascontiguousarray(abs(v).T)).T  # slow along short rows

    def any(self, mask: Array) -> PerItem:
        return np.logical_or.reduce(np.ascontiguousarray(mask.T))

    def lengths(self, v: Array) -> Array:
        squares = self.dots(v, v)
        lengths, far = np.sqrt(squares), ~((squares > 1e-280) & (squares < 1e280))
        if far.any():
            peaks = self.peaks(v := v[far])
            v = v / np.where((peaks > 0) & (peaks < np.inf), peaks, 1.0)[:, None]
            lengths[far] = np.where(peaks > 0, peaks * np.sqrt(self.dots(v, v)), peaks)
        return lengths

    def times(self, matrices: Array, v: Array) -> Array:
        return np.einsum("ijk,ij->ik", matrices, v)
