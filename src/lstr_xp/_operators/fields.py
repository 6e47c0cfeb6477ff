"""Products between a real space and a complex one. Such a map is linear over the reals only."""

from .._backends.backend import Backend, dtype_name
from .._backends.maps import Product
from .._backends.vectors import precision_of
from .._typing import Array


def complexified(backend: Backend, array: Array) -> Array:
    return backend.cast(array, precision_of(dtype_name(array.dtype)).complex_name)


def real_part(backend: Backend, array: Array) -> Array:
    """A copy: the view has gaps, which compiled products may not expect."""
    return backend.xp.asarray(backend.xp.real(array), copy=True)


def by_parts(backend: Backend, product: Product) -> Product:
    """A real map on complex vectors, A Re v + iA Im v. It may refuse them, or drop a part."""

    def apply(v: Array) -> Array:
        first = complexified(backend, product(real_part(backend, v)))  # frees a reused buffer
        return first + 1j * complexified(backend, product(real_part(backend, -1j * v)))

    return apply


class OnReals:
    """A product of a real x with a complex result.

    A complex matrix may refuse a real vector. If the first call shows that, x gets a complex dtype.
    """

    def __init__(self, backend: Backend, product: Product) -> None:
        self._backend, self._product = backend, product
        self._refuses: bool | None = None

    def __call__(self, x: Array) -> Array:
        if self._refuses is not None:
            return self._product(complexified(self._backend, x) if self._refuses else x)
        try:
            image, self._refuses = self._product(x), False
        except (TypeError, RuntimeError) as error:
            try:
                image, self._refuses = self._product(complexified(self._backend, x)), True
            except Exception:
                raise error from error.__cause__
        return image
