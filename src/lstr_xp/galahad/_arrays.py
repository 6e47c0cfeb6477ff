"""The caller's u, v and x: each is checked before the iteration sees it."""

from math import inf, sqrt
from typing import Any

import array_api_compat as compat

from .. import _backends
from .._backends.backend import dtype_name, spoils_b
from .._backends.vectors import precision_of
from .._typing import Array, Scalar

CHIRP = 1000.0  # cos t² up to this t looks like noise to any b


class Arrays:
    """The library, device, shape and working dtype of one problem."""

    def __init__(self, shape: tuple[int, int], b: Any, v: Any) -> None:
        self.shape, self._lengths = shape, {"u": shape[0], "v": shape[1], "x": shape[1]}
        self.backend, b = _backends.select(b, None, None)
        self._use(self.backend.working_dtype(u=b.dtype))
        self._known: list[float] = []  # the fingerprint of b
        self._slack = sqrt(self.vectors.eps)  # b may be computed again, with other rounding
        self.unit = 1.0  # the power of two by which b is multiplied
        if v is not None:
            self.widen("v", v)

    def widen(self, name: str, array: Any) -> None:
        """Promote the working dtype by that of this argument."""
        dtypes = {"b": self.vectors.dtype, name: self._vector(name, array).dtype}
        self._use(self.backend.working_dtype(**dtypes))

    def take(self, name: str, array: Any) -> Array:
        """An argument in the working dtype. It is still the caller's, and must only be read."""
        array, vectors = self._vector(name, array), self.vectors
        if array.dtype == vectors.dtype:
            return array
        found = self.backend.working_dtype(**{name: array.dtype})
        if precision_of(found).is_complex and not vectors.is_complex:
            raise TypeError(
                f"{name} is {found}, but the problem began in {vectors.precision.name}; "
                "pass a complex v with status 1"
            )
        return self.backend.cast(array, vectors.precision.name)

    def first_b(self, u: Any) -> Array:
        """A copy of b in its unit. Notes enough of b to know it again."""
        b = self.take("u", u)
        if not (peak := self.backend.peaks(b[None, :])[0]) < inf:
            raise ValueError(f"u must hold a finite b, but holds {peak}")
        if spoils_b(self.backend, self._vector("u", u), peak, centred=False):
            raise ValueError("u holds subnormal numbers, which its device takes for 0; scale b up")
        unit = self.vectors.unit_for(peak)
        self.unit = 2.0 if unit == 1 else unit  # never b itself, so `check_unchanged` can tell
        b = self.vectors.scaled(b, self.unit)
        self._known = self._fingerprint(b)
        return b

    def same_b(self, u: Any, status: int) -> Array:
        """Another copy of b in its unit, from a u that should hold it."""
        b = self.vectors.scaled(self.take("u", u), self.unit)
        pairs = zip(self._fingerprint(b), self._known, strict=True)
        if not all(abs(new - old) <= self._slack * self._known[0] for new, old in pairs):
            raise ValueError(
                f"with status {status}, u must hold the b that was given with status 1; "
                "a new b needs status 1"
            )
        return b

    def check_unchanged(self, name: str, given: Any, handed: Array) -> None:
        """Catch a caller who kept its own vector, in the hope that it was written in place."""
        if given is handed:
            return
        (peak,) = self._read(self.vectors.peak(self.take(name, given) - handed))
        if peak > 0:
            raise ValueError(
                f"{name} is not the vector that the last call returned. The arguments are never "
                "written to: go on with status, x, u, v = solve_problem(...)"
            )

    def check_x(self, x: Any) -> None:
        """Refuse an x that cannot take the solution."""
        found = dtype_name(self._vector("x", x).dtype)
        if isinstance(x, list):
            return
        if not (compat.is_array_api_obj(x) and compat.is_writeable_array(x)):
            raise TypeError(
                f"x is a {type(x).__name__} that cannot be written to; leave it out, and use the "
                "x that is returned"
            )
        kinds = ("complex",) if self.vectors.is_complex else ("float", "complex")
        if not found.startswith(kinds):
            raise TypeError(f"x has dtype {found}, but the solution is {self._name}")

    def fill(self, x: Any, solution: Array) -> None:
        self.check_x(x)  # the first product may have made the problem complex
        if isinstance(x, list):
            x[:] = solution.tolist()
        else:
            x[...] = self.backend.cast(solution, dtype_name(x.dtype))

    def exhausted(self, error: Exception) -> bool:
        """Whether this is the library's way to say that memory has run out."""
        try:
            self.vectors.raise_unless_out_of_memory(error)
        except Exception:
            return False
        return True

    def _use(self, dtype: str) -> None:
        self._name, self.vectors = dtype, self.backend.vectors(precision_of(dtype), max(self.shape))

    def _vector(self, name: str, array: Any) -> Array:
        array, length = self.backend.accept(name, array), self._lengths[name]
        if array.shape != (length,):
            size = "m" if name == "u" else "n"
            raise ValueError(
                f"{name} has shape {tuple(array.shape)}, but {size} = {length} needs ({length},)"
            )
        return array

    def _fingerprint(self, b: Array) -> list[float]:
        """‖b‖, and its product with a chirp."""
        vectors, xp = self.vectors, self.vectors.xp
        t = xp.linspace(0, CHIRP, self.shape[0], dtype=xp.float32, device=vectors.device)
        chirp = self.backend.cast(xp.cos(t * t), self._name)
        square, overlap = self._read(vectors.exact_square(b), vectors.dot(chirp, b))
        return [sqrt(square), overlap]

    def _read(self, *scalars: Scalar) -> list[float]:
        return self.vectors.read(scalars)
