"""Products between a real space and a complex one. Such a map is linear over the reals only.

The products of a matrix-free A as maps on flat vectors of one dtype.
"""

from functools import partial
from math import prod
from typing import Any

from .._backends.backend import Backend, dtype_name, is_complex
from .._backends.vectors import Product, precision_of
from .._typing import Array
from .operator import ComplexLinear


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


class Products:
    """The two products of a matrix-free A on arrays of a fixed layout, with their results checked.

    Making one applies Aᴴ to `first`, which shows the shape of x and the working dtype. If x is real
    and the data are complex, the work is real, and the data are twice as many reals.
    """

    def __init__(
        self, A: Any, backend: Backend, first: Array, complex_x: bool, lead: tuple[int, ...] = ()
    ) -> None:
        """`complex_x` makes x complex even if A and b are real. `lead` is the batch's shape."""
        self._backend = backend
        self.b_shape, self._b_dtype = tuple(first.shape), dtype_name(first.dtype)
        try:
            w = backend.accept("the result of rmatvec", backend.call(A.rmatvec, first))
        except NotImplementedError as error:
            raise TypeError("A does not implement rmatvec; LSTR needs the product Aᴴy") from error
        self.x_shape = tuple(w.shape)
        if not prod(self.x_shape) or self.x_shape[: len(lead)] != lead:
            raise ValueError(f"rmatvec returned shape {self.x_shape} for shape {self.b_shape}")
        both = precision_of(backend.working_dtype(b=first.dtype, rmatvec=w.dtype))
        self._x_dtype = both.name if is_complex(w.dtype) else both.real_name
        self._data_dtype = both.name
        self._paired = both.name != self._x_dtype
        # Until matvec returns a complex array, no u has an imaginary part, and rmatvec sees none.
        self._real_data = both.is_complex and not is_complex(first.dtype)
        # The products are looked up at each call, since a tape may wrap the first of each solve.
        self._matvec: Product = lambda x: backend.call(A.matvec, x)
        self._rmatvec: Product = lambda y: backend.call(A.rmatvec, y)
        if self._paired:
            self._matvec = OnReals(backend, self._matvec)
        self.dtype = both.complex_name if complex_x and not both.is_complex else self._x_dtype
        self._flat_b = (*lead, prod(self.b_shape[len(lead) :]))
        self._flat_x = (*lead, prod(self.x_shape[len(lead) :]))
        self.first = backend.reshape(backend.cast(w, self.dtype), self._flat_x)
        # The vectors are complex, but A(iv) need not be iAv.
        self.over_reals = is_complex(self._x_dtype) and not isinstance(A, ComplexLinear)
        self._x_native = getattr(backend.xp, self._x_dtype)
        self._data_native = getattr(backend.xp, self._data_dtype)

    def maps(self) -> tuple[Product, Product]:
        """A and Aᴴ."""
        extend = partial(by_parts, self._backend)
        plain = self._forward, self._adjoint
        return plain if self.dtype == self._x_dtype else (extend(plain[0]), extend(plain[1]))

    def inward(self, b: Array) -> Array:
        """Flat data as the maps take them."""
        backend = self._backend
        if self._paired:
            return backend.as_reals(backend.cast(b, self._data_dtype))
        return backend.cast(b, self.dtype)

    def outward(self, b: Array) -> Array:
        """The inverse of `inward`, for data that came in the dtype of `first`."""
        backend = self._backend
        if self._paired:
            b = backend.as_complex(b)
        elif is_complex(b.dtype) and not is_complex(self._b_dtype):
            b = real_part(backend, b)
        return backend.cast(b, self._b_dtype)

    def as_at_first(self, b: Array) -> Array:
        """Aᴴb in the dtypes of the first product, which a second pass must repeat to the bit."""
        return self._pulled_back(self.outward(b))

    def settle(self) -> int:
        """Fix the dtype that rmatvec gets from now on. Returns the products that this took."""
        if not self._real_data:
            return 0
        self._forward(self._backend.xp.asarray(self.first, copy=True))  # it may be a reused buffer
        return 1

    def _forward(self, v: Array) -> Array:
        backend = self._backend
        image = self._matvec(backend.reshape(v, self.x_shape))
        image = self._checked("matvec", image, self.b_shape, self._flat_b)
        if self._real_data and is_complex(image.dtype):
            self._real_data = False
        if image.dtype != self._data_native:
            cause = "b and the first product were {}; give the Operator a complex dtype"
            image = self._converted("matvec", image, self._data_dtype, cause)
        return backend.as_reals(image) if self._paired else image

    def _adjoint(self, u: Array) -> Array:
        backend = self._backend
        if self._paired:
            u = backend.as_complex(u)
        elif self._real_data:
            u = real_part(backend, u)
        return self._pulled_back(u)

    def _pulled_back(self, u: Array) -> Array:
        u = self._backend.reshape(u, self.b_shape)
        w = self._checked("rmatvec", self._rmatvec(u), self.x_shape, self._flat_x)
        if w.dtype == self._x_native:
            return w
        cause = "its first result made x {}; return a complex array every time, or never"
        return self._converted("rmatvec", w, self._x_dtype, cause)

    def _checked(
        self, name: str, product: Any, shape: tuple[int, ...], flat: tuple[int, ...]
    ) -> Array:
        product = self._backend.accept(f"the result of {name}", product)
        if product.shape != shape:
            like = "b" if name == "matvec" else "its first result"
            raise ValueError(
                f"{name} returned shape {tuple(product.shape)}, but {like} has shape {shape}"
            )
        return self._backend.reshape(product, flat)

    def _converted(self, name: str, product: Array, dtype: str, cause: str) -> Array:
        found = self._backend.working_dtype(**{name: product.dtype})
        if is_complex(found) and not is_complex(dtype):
            raise TypeError(f"{name} returned {found}, but {cause.format(dtype)}")
        return self._backend.cast(product, dtype)
