"""The portable operations on the caller's arrays. Unlike a backend's, they keep gradients."""

from contextlib import AbstractContextManager
from copy import deepcopy
from typing import Any

import numpy as np

from ..._backends.backend import Backend, is_complex
from ..._backends.host import as_numpy
from ..._backends.vectors import Product, precision_of
from ..._engine.region import is_array, lacks_column_axis
from ..._typing import Array, HostArray


class Library:
    """b's library and device."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def preparing(self, keep: bool) -> AbstractContextManager[object]:
        """The context of the rewriting. If `keep`, its results serve later calls."""
        return self.backend.active()

    def array(self, name: str, value: Any) -> Array:
        return self.backend.accept(name, value)

    def matrix(self, A: Any) -> Any:
        return self.backend.accept_matrix(A)

    def deliver(self, array: Array) -> Array:
        """Like the caller's b, if that is lazy."""
        return array

    def copy(self, array: Array) -> Array:
        return self.backend.xp.asarray(array, copy=True)

    def snapshot(self, value: Any) -> Any:
        """A copy of an array or a number, in its own library."""
        return deepcopy(value)

    def zeros(self, shape: tuple[int, ...], dtype: str) -> Array:
        xp = self.backend.xp
        return xp.zeros(shape, dtype=getattr(xp, dtype), device=self.backend.device)

    def converted(self, array: Array, dtype: str) -> Array:
        """A cast, which takes the real part if it must."""
        drops = is_complex(array.dtype) and not is_complex(dtype)
        return self.backend.cast(self.backend.xp.real(array) if drops else array, dtype)

    def matched(self, dtype: str, other: str) -> str:
        """The dtype, with the precision of the other if that is higher."""
        return np.result_type(dtype, precision_of(other).real_name).name

    def fitted(self, name: str, array: Array, shape: tuple[int, ...], like: str) -> Array:
        """An option that broadcasts to the shape. A vector also fits a column."""
        own = tuple(array.shape)
        if lacks_column_axis(own, shape):
            return self.backend.reshape(array, (*own, 1))
        pairs = zip(own[::-1], shape[::-1], strict=False)
        if len(own) > len(shape) or any(have not in (1, want) for have, want in pairs):
            raise ValueError(f"{name} has shape {own}, but {like} has shape {shape}")
        return array

    def spread(self, name: str, value: Any, shape: tuple[int, ...], like: str, dtype: str) -> Array:
        """An option in the shape, and in the precision of `dtype`."""
        backend, precision = self.backend, precision_of(dtype)
        array = self.array(name, value) if is_array(value) else as_numpy(name, value)
        found = backend.working_dtype(**{name: array.dtype})
        dtype = precision.complex_name if is_complex(found) else precision.real_name
        array = backend.cast(array, dtype) if is_array(value) else backend.adopt(array, dtype)
        return backend.xp.broadcast_to(self.fitted(name, array, shape, like), shape)

    def masked(self, array: Array, kept: Array) -> Array:
        """Zero where not kept, even in place of NaN."""
        xp = self.backend.xp
        return xp.where(kept, array, xp.zeros((), dtype=array.dtype, device=self.backend.device))

    def weigh(self, array: Array, weights: Array, kept: Array) -> Array:
        return self.masked(array * weights, kept)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        """A new matrix, or stack of them, in the working dtype."""
        return self.weigh(self.backend.cast(A, dtype), weights[..., None], kept[..., None])

    def row_products(self, A: Any, count: int, dtype: str) -> tuple[Product, Product]:
        """A and Aᴴ on this many rows."""
        forward, adjoint, _ = self.backend.products(A, precision_of(dtype))
        return lambda rows: forward(rows.T).T, lambda rows: adjoint(rows.T).T

    def pulled_back(self, A: Any, y: Array) -> Array:
        """Aᴴy, for a y that may have a gradient."""
        return A.rmatvec(y)

    def rescaled(self, value: Any, units: HostArray, power: int) -> Any:
        """What carries the gradient of a goal's value times this power of each item's unit."""
        return value

    def require_autodiff(self) -> None:
        raise TypeError(
            f"An Operator with x_shape derives rmatvec by automatic differentiation, which "
            f"{self.backend.library()} lacks; give rmatvec, or a b in PyTorch or JAX"
        )

    def adjoint(self, matvec: Product, zero: Array) -> Product:
        """Of a map on arrays like `zero` that is linear over the reals."""
        raise NotImplementedError

    def check_image(self, image: Any, y: Array) -> None:
        """A result of `matvec`, before its derivative is applied to y."""
        if not is_array(image):
            raise TypeError(f"matvec returned a {type(image).__name__}, but b is one array")
        if (shape := tuple(image.shape)) != tuple(y.shape):
            raise ValueError(f"matvec returned shape {shape}, but b has shape {tuple(y.shape)}")
