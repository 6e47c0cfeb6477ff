"""The change of variable z = scale ⊙ (x − center), which makes the trust region a ball."""

from math import inf, prod, sqrt
from typing import Any

import array_api_compat as compat
import numpy as np

from .._backends.backend import Backend, is_complex
from .._backends.numpy.host import as_numpy
from .._backends.subnormals import at_risk
from .._backends.vectors import Vectors
from .._iteration.settings import Outcome
from .._status import Status
from .._typing import Array


class Region:
    """`scale` and `center` as flat vectors, or as a row for each item of a batch."""

    def __init__(
        self,
        given: dict[str, Any],
        backend: Backend,
        vectors: Vectors,
        shape: tuple[int, ...],
        lead: tuple[int, ...] = (),
    ) -> None:
        """`shape` is that of x, and starts with the batch axes `lead`."""
        self._backend, self._vectors, self._shape = backend, vectors, shape
        self._flat = (*lead, prod(shape[len(lead) :]))
        self.scale = self._vector("scale", given.get("scale"), vectors.precision.real_name)
        self.center = self._vector("center", given.get("center"), vectors.precision.name)
        self.weights, self.stretch = None, 1.0  # the most by which a relative error can grow
        if self.scale is not None:
            least, most = vectors.read([backend.xp.min(self.scale), backend.xp.max(self.scale)])
            if not least >= vectors.tiny:
                raise ValueError(f"scale must be positive, but has the entry {least}")
            self.weights, self.stretch = 1 / self.scale, most / least

    def restore(self, z: Array, radius: float, item: int | None = None) -> Array:
        """x from z. The rounding of the sum must not carry x out of the region."""
        scale, center = self._parts(item)
        step = z if scale is None else z / scale
        if center is None:
            return step
        x, vectors, xp = center + step, self._vectors, self._backend.xp
        if radius == inf:
            return x
        back = (x - center if scale is None else (x - center) * scale) * (1 / radius)
        if vectors.read([vectors.exact_square(back)])[0] <= 1 + 8 * vectors.eps:
            return x
        # Each entry gives up one rounding of its own, so a large centre costs the others nothing.
        lost, size = vectors.eps * xp.abs(x), xp.abs(step)
        return center + step * xp.where(lost < size, 1 - lost / size, xp.zeros_like(size))

    def restore_errors(self, outcome: Outcome, x: Array, item: int | None = None) -> None:
        """Make the outcome's errors relative to x, where they were relative to z."""
        if self.scale is None and self.center is None:
            return
        vectors, xp = self._vectors, self._backend.xp
        scale, center = self._parts(item)
        weights = xp.ones_like(xp.abs(x)) if scale is None else xp.min(scale) / scale
        # In units of the least scale, ‖δx‖ ≤ ‖δz‖.
        unit = 1.0 if scale is None else vectors.read([xp.min(scale)])[0]
        size, step = self._norm(x) * unit, self._norm(outcome.x * weights)
        if size:
            shift = 0.0 if center is None else self._norm(center / weights) * unit
            rounded = 4 * vectors.eps * outcome.condition * shift if shift else 0.0  # in b − Ac
            error = (outcome.x_norm and outcome.error_bound * outcome.x_norm) + rounded
            known = outcome.error_bound < inf
            outcome.error_bound = error / size + 2 * vectors.eps if known else inf
        elif outcome.x_norm or center is not None:
            outcome.error_bound = inf
        norm, n = max(size, step) / unit, x.shape[0]
        if outcome.x_norm and (norm < vectors.tiny or at_risk(vectors, norm, n)):
            outcome.status, outcome.error_bound = Status.NOT_FINITE, inf  # z is in range, x is not
        growth = outcome.x_norm / (max(size, step) or inf)
        outcome.unseen, outcome.rounding = outcome.unseen * growth, outcome.rounding * growth

    def _norm(self, vector: Array) -> float:
        vectors = self._vectors
        unit = vectors.unit_for(vectors.read([vectors.peak(vector)])[0])
        return sqrt(vectors.read([vectors.exact_square(vector * unit)])[0]) / unit

    def _parts(self, item: int | None) -> tuple[Array | None, Array | None]:
        scale, center = (
            part if part is None or item is None else part[item, :]
            for part in (self.scale, self.center)
        )
        return scale, center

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
        backend, xp = self._backend, self._backend.xp
        array = backend.accept(name, value) if _is_array(value) else as_numpy(name, value)
        if "complex" in backend.working_dtype(**{name: array.dtype}) and "complex" not in dtype:
            reason = "it must be real" if name == "scale" else "x is real, as rmatvec's result is"
            raise TypeError(f"{name} has dtype {array.dtype}, but {reason}")
        if not _is_array(value):
            array = backend.adopt(array, dtype)
        shape = tuple(array.shape)
        if lacks_column_axis(shape, self._shape):
            array = backend.reshape(array, (*shape, 1))
        elif len(shape) > len(self._shape) or any(
            have not in (1, want)
            for have, want in zip(shape[::-1], self._shape[::-1], strict=False)
        ):
            raise ValueError(f"{name} has shape {shape}, but x has shape {self._shape}")
        full = xp.broadcast_to(backend.cast(array, dtype), self._shape)
        flat = xp.asarray(backend.reshape(full, self._flat), copy=True)
        if not (peak := self._vectors.read([self._vectors.peak(flat)])[0]) < inf:
            raise ValueError(f"{name} must be finite, but holds {peak}")
        return flat


def has_complex_center(given: dict[str, Any]) -> bool:
    """Whether the centre makes x complex. Its precision never widens that of the work."""
    center = given.get("center")
    if center is None:
        return False
    is_typed = _is_array(center) and not isinstance(center, np.ndarray)  # which may hold objects
    return is_complex((center if is_typed else as_numpy("center", center)).dtype)


def lacks_column_axis(shape: tuple[int, ...], x_shape: tuple[int, ...]) -> bool:
    """Whether x is a column, or a stack of them, and the shape fits it without its last axis."""
    return x_shape[-1:] == (1,) and shape == x_shape[-1 - len(shape) : -1]


def _is_array(value: Any) -> bool:
    """NumPy's scalars count as plain numbers, which any backend takes."""
    return bool(compat.is_array_api_obj(value)) and not isinstance(value, np.generic)
