"""The change of variable z = scale ⊙ (x − center), which makes the trust region a ball."""

from math import inf, prod
from typing import Any

import array_api_compat as compat
import numpy as np

from .._backends.backend import Backend, is_complex
from .._backends.batched import BatchedVectors
from .._backends.host import as_numpy
from .._backends.vectors import Vectors, at_risk
from .._iteration.outcome import Outcome
from .._subproblem.per_item import all_items, divide, maximum, where
from .._typing import Array, PerItem


class Region:
    """`scale` and `center` as flat vectors, or as a row for each item of a batch."""

    def __init__(
        self,
        given: dict[str, Any],
        backend: Backend,
        vectors: Vectors,
        shape: tuple[int, ...],
        stacked: BatchedVectors | None = None,
    ) -> None:
        """`shape` is that of x. With the kernels of a batch, its first axis counts the items."""
        self._kernels, lead = stacked or vectors, shape[:1] if stacked else ()
        self._backend, self._vectors, self._shape = backend, vectors, shape
        self._flat = (*lead, prod(shape[len(lead) :]))
        self.scale = self._vector("scale", given.get("scale"), vectors.precision.real_name)
        self.center = self._vector("center", given.get("center"), vectors.precision.name)
        self._least: PerItem = 1.0  # of each item's scale
        self.weights, self.stretch = None, 1.0  # the most by which a relative error can grow
        if self.scale is not None:
            least, most = vectors.read([backend.xp.min(self.scale), backend.xp.max(self.scale)])
            if not least >= vectors.tiny:
                raise ValueError(f"scale must be positive, but has the entry {least}")
            self.weights, self.stretch = 1 / self.scale, most / least
            self._least = stacked.read(stacked.extremes(self.scale))[0] if stacked else least

    def restore(self, outcome: Outcome) -> PerItem:
        """Put the outcome's x, and its errors, in the caller's variable. They may be a batch's.

        Returns whether x is out of the dtype's range, although z is not.
        """
        if self.scale is None and self.center is None:
            return False
        z, z_norm, eps = outcome.x, outcome.x_norm, self._vectors.eps
        x = outcome.x = self._feasible(z, outcome.radius)
        # In units of the least scale, ‖δx‖ ≤ ‖δz‖.
        weights = 1.0 if self.weights is None else self._kernels.scaled(self.weights, self._least)
        shifted = [] if self.center is None else [self.center / weights]
        size, step, *shift = self._kernels.norms(x, z * weights, *shifted)
        size, error = size * self._least, where(z_norm > 0, outcome.errors.bound * z_norm, 0.0)
        if shift:  # the rounding of b − A center
            error += where(
                shift[0] > 0, 4 * eps * outcome.errors.condition * shift[0] * self._least, 0.0
            )
        bound = where(outcome.errors.bound < inf, divide(error, size) + 2 * eps, inf)
        exact = (z_norm == 0) & (self.center is None)
        outcome.errors.bound = where(size > 0, bound, where(exact, outcome.errors.bound, inf))
        growth = z_norm / where((larger := maximum(size, step)) > 0, larger, inf)
        outcome.errors.remaining, outcome.errors.rounding = (
            outcome.errors.remaining * growth,
            outcome.errors.rounding * growth,
        )
        norm = larger / self._least
        return (z_norm > 0) & (
            (norm < self._vectors.tiny) | at_risk(self._vectors, norm, x.shape[-1])
        )

    def _feasible(self, z: Array, radius: PerItem) -> Array:
        """x from z. The rounding of the sum must not carry x out of the region."""
        scale, center, kernels, xp = self.scale, self.center, self._kernels, self._backend.xp
        step = z if scale is None else z / scale
        if center is None:
            return step
        x = center + step
        if all_items(radius == inf):
            return x
        back = kernels.scaled(x - center if scale is None else (x - center) * scale, 1 / radius)
        (square,) = kernels.read([kernels.exact_square(back)])
        if all_items(inside := square <= 1 + 8 * kernels.eps):
            return x
        # Each entry gives up one rounding of its own, so a large centre costs the others nothing.
        lost, size = kernels.eps * xp.abs(x), xp.abs(step)
        kept = xp.where(lost < size, 1 - lost / size, xp.zeros_like(size))
        return kernels.choose(inside, x, center + step * kept)

    def options(self) -> dict[str, Array]:
        """The `scale` and `center` that were given, as arrays like x."""
        backend, parts = self._backend, {"scale": self.scale, "center": self.center}
        return {
            name: backend.deliver(backend.reshape(part, self._shape))
            for name, part in parts.items()
            if part is not None
        }

    def _vector(self, name: str, value: Any, dtype: str) -> Array | None:
        if value is None:
            return None
        array = spread(name, value, self._backend, self._shape, dtype)
        flat = self._backend.xp.asarray(self._backend.reshape(array, self._flat), copy=True)
        if not (peak := self._vectors.read([self._vectors.peak(flat)])[0]) < inf:
            raise ValueError(f"{name} must be finite, but holds {peak}")
        return flat


def spread(name: str, value: Any, backend: Backend, x_shape: tuple[int, ...], dtype: str) -> Array:
    """A number or an array, broadcast to x."""
    array = backend.accept(name, value) if is_array(value) else as_numpy(name, value)
    if "complex" in backend.working_dtype(**{name: array.dtype}) and "complex" not in dtype:
        reason = "x is real, as rmatvec's result is" if name == "center" else "it must be real"
        raise TypeError(f"{name} has dtype {array.dtype}, but {reason}")
    if not is_array(value):
        array = backend.adopt(array, dtype)
    shape = tuple(array.shape)
    if lacks_column_axis(shape, x_shape):
        array = backend.reshape(array, (*shape, 1))
    elif len(shape) > len(x_shape) or any(
        have not in (1, want) for have, want in zip(shape[::-1], x_shape[::-1], strict=False)
    ):
        raise ValueError(f"{name} has shape {shape}, but x has shape {x_shape}")
    return backend.xp.broadcast_to(backend.cast(array, dtype), x_shape)


def has_complex_center(given: dict[str, Any]) -> bool:
    """Whether the centre makes x complex. Its precision never widens that of the work."""
    center = given.get("center")
    if center is None:
        return False
    is_typed = is_array(center) and not isinstance(center, np.ndarray)  # which may hold objects
    return is_complex((center if is_typed else as_numpy("center", center)).dtype)


def lacks_column_axis(shape: tuple[int, ...], x_shape: tuple[int, ...]) -> bool:
    """Whether x is a column, or a stack of them, and the shape fits it without its last axis."""
    return x_shape[-1:] == (1,) and shape == x_shape[-1 - len(shape) : -1]


def is_array(value: Any) -> bool:
    """NumPy's scalars count as plain numbers, which any backend takes."""
    return bool(compat.is_array_api_obj(value)) and not isinstance(value, np.generic)
