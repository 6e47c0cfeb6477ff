"""The change of variable z = scale ⊙ (x − center), which makes the trust region a ball.

The iteration finds z, and estimates its errors relative to ‖z‖. This module turns z into a feasible
x, and those errors into ones relative to ‖x‖. With s the least entry of `scale`, s‖δx‖ ≤ ‖δz‖.
"""

from math import inf, prod
from typing import Any

import array_api_compat as compat
import numpy as np

from .._backends.backend import Backend, is_complex
from .._backends.batched import BatchedVectors
from .._backends.host import as_numpy
from .._backends.vectors import Vectors, flushing_may_spoil
from .._iteration.outcome import Outcome
from .._subproblem.per_item import all_items, divide, maximum, where
from .._typing import Array, PerItem

# These are heuristic margins on a count of roundings.
# The error of b − A center is taken to be this many times eps ‖A‖‖center‖.
SHIFT_ROUNDINGS = 4
# The division by `scale` and the sum with `center` add this many eps to the relative error of x.
RESTORING_ROUNDINGS = 2
# x counts as feasible if ‖scale ⊙ (x − center)‖²/Δ² exceeds 1 by at most this many eps.
FEASIBILITY_ROUNDINGS = 8


class Region:
    """`scale` and `center` as flat vectors, or as a row for each item. One may be absent."""

    def __init__(
        self,
        given: dict[str, Any],
        backend: Backend,
        vectors: Vectors,
        x_shape: tuple[int, ...],
        batched_vectors: BatchedVectors | None = None,
    ) -> None:
        """A batch gives its `batched_vectors`. The first axis of x then counts the items."""
        self._backend = backend
        self._vectors = vectors
        self._kernels = batched_vectors or vectors
        self._x_shape = x_shape
        self._flat_shape = (x_shape[0], prod(x_shape[1:])) if batched_vectors else (prod(x_shape),)
        self.scale = self._flat_copy("scale", given.get("scale"), vectors.precision.real_name)
        self.center = self._flat_copy("center", given.get("center"), vectors.precision.name)
        self.inverse_scale = None
        # The factor by which a relative error in z can grow in x.
        self.magnification = 1.0
        self._least_scale: PerItem = 1.0
        if self.scale is not None:
            least, most = vectors.read([backend.xp.min(self.scale), backend.xp.max(self.scale)])
            if not least >= vectors.tiny:
                raise ValueError(f"scale must be positive, but has the entry {least}")
            self.inverse_scale = 1 / self.scale
            self.magnification = most / least
            self._least_scale = (
                batched_vectors.read(batched_vectors.extremes(self.scale))[0]
                if batched_vectors
                else least
            )

    def restore(self, outcome: Outcome) -> PerItem:
        """Put the outcome's x, and its errors, in the caller's variable. They may be a batch's.

        Returns whether x is out of the dtype's range, although z is not.
        """
        z, z_norm, errors = outcome.x, outcome.x_norm, outcome.errors
        kernels, least_scale = self._kernels, self._least_scale
        x = outcome.x = self._feasible_x(z, outcome.radius)

        # `x_size` is s‖x‖ and `step_size` is s‖x − center‖, so both compare with errors in z.
        inverse_scale = (
            1.0 if self.inverse_scale is None else kernels.scaled(self.inverse_scale, least_scale)
        )
        if self.center is None:
            x_norm, step_size = kernels.norms(x, z * inverse_scale)
            center_size = 0.0
        else:
            x_norm, step_size, center_size = kernels.norms(
                x, z * inverse_scale, self.center / inverse_scale
            )
        x_size = x_norm * least_scale
        errors.bound = self._error_bound(outcome, x_size, center_size)

        size = maximum(x_size, step_size)
        growth = z_norm / where(size > 0, size, inf)
        errors.remaining = errors.remaining * growth
        errors.rounding = errors.rounding * growth

        norm = size / least_scale
        is_lost = (norm < self._vectors.tiny) | flushing_may_spoil(self._vectors, norm, x.shape[-1])
        return (z_norm > 0) & is_lost

    def options(self) -> dict[str, Array]:
        """The `scale` and `center` that were given, as arrays like x."""
        backend = self._backend
        parts = {"scale": self.scale, "center": self.center}
        return {
            name: backend.deliver(backend.reshape(part, self._x_shape))
            for name, part in parts.items()
            if part is not None
        }

    def _error_bound(self, outcome: Outcome, x_size: PerItem, center_size: PerItem) -> PerItem:
        """The bound on the relative error of x. `center_size` is ‖scale ⊙ center‖/s."""
        z_norm, errors, eps = outcome.x_norm, outcome.errors, self._vectors.eps
        z_error = where(z_norm > 0, errors.bound * z_norm, 0.0)
        if self.center is not None:
            shift_error = SHIFT_ROUNDINGS * eps * errors.condition * center_size * self._least_scale
            z_error += where(center_size > 0, shift_error, 0.0)
        bound = divide(z_error, x_size) + RESTORING_ROUNDINGS * eps
        bound = where(errors.bound < inf, bound, inf)
        # An x of zero has a relative bound only if it is z itself.
        is_unchanged = (z_norm == 0) & (self.center is None)
        bound_at_zero = where(is_unchanged, errors.bound, inf)
        return where(x_size > 0, bound, bound_at_zero)

    def _feasible_x(self, z: Array, radius: PerItem) -> Array:
        """center + z/scale. The rounding of that sum must not carry x out of the region."""
        scale, center, kernels, xp = self.scale, self.center, self._kernels, self._backend.xp
        step = z if scale is None else z / scale
        if center is None:
            return step
        x = center + step
        if all_items(radius == inf):
            return x
        rounded_z = x - center if scale is None else (x - center) * scale
        rounded_z = kernels.scaled(rounded_z, 1 / radius)
        (square,) = kernels.read([kernels.exact_square(rounded_z)])
        is_inside = square <= 1 + FEASIBILITY_ROUNDINGS * kernels.eps
        if all_items(is_inside):
            return x
        # Each entry gives up one rounding of its own, so a large centre costs the others nothing.
        rounding = kernels.eps * xp.abs(x)
        length = xp.abs(step)
        kept = xp.where(rounding < length, 1 - rounding / length, xp.zeros_like(length))
        return kernels.choose(is_inside, x, center + step * kept)

    def _flat_copy(self, name: str, value: Any, dtype: str) -> Array | None:
        if value is None:
            return None
        backend, vectors = self._backend, self._vectors
        array = broadcast_to_x(name, value, backend, self._x_shape, dtype)
        flat = backend.xp.asarray(backend.reshape(array, self._flat_shape), copy=True)
        (peak,) = vectors.read([vectors.peak(flat)])
        if not peak < inf:
            raise ValueError(f"{name} must be finite, but holds {peak}")
        return flat


def broadcast_to_x(
    name: str, value: Any, backend: Backend, x_shape: tuple[int, ...], dtype: str
) -> Array:
    """The option of this name, a number or an array, with the shape of x and this dtype."""
    array = backend.accept(name, value) if is_array(value) else as_numpy(name, value)
    if "complex" in backend.working_dtype(**{name: array.dtype}) and "complex" not in dtype:
        reason = "x is real, as rmatvec's result is" if name == "center" else "it must be real"
        raise TypeError(f"{name} has dtype {array.dtype}, but {reason}")
    if not is_array(value):
        array = backend.adopt(array, dtype)
    shape = tuple(array.shape)
    if lacks_column_axis(shape, x_shape):
        array = backend.reshape(array, (*shape, 1))
    elif not _broadcasts_to(shape, x_shape):
        raise ValueError(f"{name} has shape {shape}, but x has shape {x_shape}")
    return backend.xp.broadcast_to(backend.cast(array, dtype), x_shape)


def has_complex_center(given: dict[str, Any]) -> bool:
    """Whether the given centre makes x complex. Its precision never widens that of the work."""
    center = given["center"]
    # A NumPy array may hold objects, so its dtype is known only after a conversion.
    if isinstance(center, np.ndarray) or not is_array(center):
        center = as_numpy("center", center)
    return is_complex(center.dtype)


def lacks_column_axis(shape: tuple[int, ...], x_shape: tuple[int, ...]) -> bool:
    """Whether x is a column, or a stack of them, and the shape fits it without its last axis."""
    return x_shape[-1:] == (1,) and shape == x_shape[-1 - len(shape) : -1]


def is_array(value: Any) -> bool:
    """Whether it is an array of any library. NumPy's scalars count as plain numbers instead."""
    return bool(compat.is_array_api_obj(value)) and not isinstance(value, np.generic)


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    axes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in axes)
