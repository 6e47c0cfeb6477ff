"""lower ≤ x ≤ upper."""

from math import inf
from typing import Any

import numpy as np

from .._backends.backend import dtype_name
from .._backends.host import as_numpy
from .._engine.problem import SingleProblem
from .._engine.region import broadcast_to_x, is_array
from .._typing import Array


class Box:
    """Two flat vectors, whose entries may be infinite."""

    def __init__(self, xp: Any, lower: Array, upper: Array) -> None:
        self._xp, self.lower, self.upper = xp, lower, upper

    def clip(self, x: Array) -> Array:
        return self._xp.minimum(self._xp.maximum(x, self.lower), self.upper)

    def inside(self, x: Array) -> Array:
        """Which entries are on neither bound."""
        return (x > self.lower) & (x < self.upper)

    def movable(self, x: Array, direction: Array) -> Array:
        """Which entries are inside, or would leave their bound by a move in this direction."""
        return ((x > self.lower) | (direction > 0)) & ((x < self.upper) | (direction < 0))

    def reach(self, x: Array, d: Array) -> Array:
        """The least t > 0 at which an entry of x + td arrives at a bound."""
        xp = self._xp
        moving = (d != 0) & self.movable(x, d)
        room = xp.where(d > 0, self.upper, self.lower) - x
        times = room / xp.where(moving, d, xp.ones_like(d))
        return xp.min(xp.where(moving, times, xp.full_like(times, inf)))

    def blocked(self, x: Array, d: Array) -> Array:
        """Which entries d pushes against a bound that they are on."""
        return (d != 0) & ~self.movable(x, d)

    def mapped(self, center: Array | None, factor: Array | float) -> "Box":
        """The box of factor ⊙ (x − center)."""
        ends = self.lower, self.upper
        return Box(self._xp, *((e if center is None else e - center) * factor for e in ends))

    def snap(self, x: Array, z: Array, other: "Box") -> Array:
        """x, on a bound exactly wherever its image z is on one of the `other` box."""
        where = self._xp.where
        inside = where(z >= other.upper, self.upper, self.clip(x))
        return where(z <= other.lower, self.lower, inside)


def checked_box(bounds: tuple[Any, Any], problem: SingleProblem) -> Box:
    """The caller's bounds, copied. They are rounded inwards, so x meets them as they were given."""
    backend, vectors, xp = problem.backend, problem.vectors, problem.backend.xp
    if vectors.is_complex:
        raise TypeError(
            "bounds need a real x, but x is complex; for a real x with complex data, pass an "
            "Operator whose rmatvec returns the real part"
        )
    lower, inner_lower = _side("lower", -inf, bounds[0], problem)
    upper, inner_upper = _side("upper", inf, bounds[1], problem)
    empty = ~(lower <= upper) | (lower == inf) | (upper == -inf)
    if xp.any(empty):
        i = int(xp.argmax(backend.cast(empty, "int32")))
        low, high = vectors.read([lower[i], upper[i]])
        cause = "are crossed" if low > high else "leave no finite value"
        raise ValueError(f"bounds {cause}: entry {i} of x has lower {low} and upper {high}")
    roomy = inner_lower <= inner_upper
    return Box(xp, xp.where(roomy, inner_lower, lower), xp.where(roomy, inner_upper, upper))


def _side(side: str, outside: float, value: Any, problem: SingleProblem) -> tuple[Array, Array]:
    """A bound as a flat vector: rounded to nearest, and rounded away from `outside`."""
    backend, dtype, name = problem.backend, problem.vectors.precision.name, f"bounds ({side})"
    value = outside if value is None else value

    def flat(array: Any) -> Array:
        full = broadcast_to_x(name, array, backend, problem.x_shape, dtype)
        return backend.reshape(full, (problem.shape[1],))

    nearest = flat(value)
    if is_array(value):
        inner = _inward(backend.xp, backend.accept(name, value), dtype, outside)
    else:
        inner = backend.adopt(_inward(np, as_numpy(name, value), dtype, outside), dtype)
    return nearest, flat(backend.deliver(inner))


def _inward(xp: Any, exact: Array, dtype: str, outside: float) -> Array:
    if (dtype_name(exact.dtype), dtype) != ("float64", "float32"):
        return exact
    near = xp.astype(exact, xp.float32)
    wide = xp.astype(near, xp.float64)
    past = wide > exact if outside > 0 else wide < exact
    return xp.where(past, xp.nextafter(near, xp.full_like(near, -outside)), near)
