"""JAX arrays."""

from functools import cache
from typing import Any

import jax

from ..._backends.backend import dtype_name
from ..._backends.vectors import Product
from ..._typing import Array
from .library import Library


class JaxLibrary(Library):
    def array(self, name: str, value: Any) -> Array:
        """A product's result is traced while its adjoint is derived. The engine refuses others."""
        return value if isinstance(value, jax.core.Tracer) else super().array(name, value)

    def require_autodiff(self) -> None:
        pass

    def adjoint(self, matvec: Product, zero: Array) -> Product:
        @cache
        def traced() -> Any:
            return jax.vjp(matvec, zero)

        def rmatvec(y: Array) -> Array:
            image, transpose = traced()
            self.check_image(image, y)
            return transpose(self.converted(y, dtype_name(image.dtype)).conj())[0].conj()

        return rmatvec
