"""lower ≤ x ≤ upper, for the parameters of a fit."""

from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._engine.options import pair
from .._typing import Array, PerItem
from ._layout import Layout
from ._rows import Rows


class Bounds:
    """A row for each item. Its methods take the rows of some `items`."""

    def __init__(self, rows: Rows, lower: Array, upper: Array) -> None:
        self._xp, self._lower, self._upper = rows.xp, lower, upper
        self.fixed = rows.host(lower == upper)

    def ends(self, items: PerItem) -> tuple[Array, Array]:
        return self._lower[items], self._upper[items]

    def clip(self, items: PerItem, x: Array) -> Array:
        lower, upper = self.ends(items)
        return self._xp.minimum(self._xp.maximum(x, lower), upper)

    def room(self, items: PerItem, x: Array, gradient: Array) -> Array:
        """How far each entry can move downhill. With no slope, curvature may lead either way."""
        xp, (lower, upper) = self._xp, self.ends(items)
        return xp.where(gradient > 0, x - lower, xp.where(gradient < 0, upper - x, upper - lower))


def checked_bounds(bounds: Any, params: Any, layout: Layout) -> tuple[Tensor, Tensor]:
    """Two vectors like x, each rounded inwards to the dtypes of the leaves."""
    ends = [_spread(f"bounds[{i}]", end, params) for i, end in enumerate(pair("bounds", bounds))]
    sides = zip(layout.names, layout.kinds, *map(layout.moving, ends), strict=True)
    lower, upper = zip(
        *(_leaf(layout, name, *kind, *both) for name, kind, *both in sides), strict=True
    )
    return torch.cat(lower, -1), torch.cat(upper, -1)


def _spread(name: str, end: Any, like: Any) -> list[Any]:
    """One value for each leaf of `like`. A number or None stands for a whole branch."""
    if isinstance(like, Tensor):
        return [end]
    keys = list(like) if isinstance(like, dict) else list(range(len(like)))
    if isinstance(end, dict) and isinstance(like, dict):
        if unknown := [key for key in end if key not in like]:
            raise ValueError(f"{name} has the key {unknown[0]!r}, but params has not")
        parts = [end.get(key) for key in keys]
    elif isinstance(end, tuple | list) and not isinstance(like, dict) and len(end) == len(keys):
        parts = list(end)
    elif end is None or (not isinstance(end, dict | tuple | list) and np.ndim(end) == 0):
        parts = [end] * len(keys)
    else:
        raise ValueError(f"{name} must be a number, None, or arranged like params; got {end!r}")
    branches = zip(keys, parts, strict=True)
    return [leaf for key, part in branches for leaf in _spread(f"{name}[{key!r}]", part, like[key])]


def _leaf(
    layout: Layout, name: str, shape: tuple[int, ...], dtype: torch.dtype, low: Any, high: Any
) -> tuple[Tensor, Tensor]:
    shape = (*layout.lead, *shape)
    lower, upper = _exact(name, low, -inf, shape, dtype), _exact(name, high, inf, shape, dtype)
    if (empty := ~(lower <= upper) | (lower == inf) | (upper == -inf)).any():
        low, high = float(lower[empty][0]), float(upper[empty][0])
        cause = "are crossed" if low > high else "leave no finite value"
        raise ValueError(f"the bounds of {name} {cause}: lower is {low}, and upper is {high}")
    near = lower.to(dtype.to_real()), upper.to(dtype.to_real())
    above = near[0].where(near[0] >= lower, near[0].nextafter(torch.full_like(near[0], inf)))
    below = near[1].where(near[1] <= upper, near[1].nextafter(torch.full_like(near[1], -inf)))
    inner = above.where(above <= below, near[0]), below.where(above <= below, near[1])
    lower, upper = (
        end.reshape(*layout.lead, -1).to(layout.dtype).to(layout.device) for end in inner
    )
    return lower, upper


def _exact(name: str, end: Any, far: float, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """In double precision, on the host."""
    end = end.detach().cpu().numpy() if isinstance(end, Tensor) else far if end is None else end
    if (array := np.asarray(end)).dtype.kind not in "fiu":
        raise TypeError(f"the bounds of {name} must be real numbers, got {end!r}")
    if dtype.is_complex:
        if (array != far).any():
            raise TypeError(f"{name} is complex, so it cannot have bounds")
        array = np.array(far)
    try:
        return torch.from_numpy(np.broadcast_to(array, shape).astype(float))
    except ValueError:
        raise ValueError(f"a bound has shape {array.shape}, but {name} has {shape}") from None
