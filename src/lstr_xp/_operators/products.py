"""The products of a matrix-free A as checked maps on flat vectors of one dtype.

The caller's `matvec` and `rmatvec` take arrays in the shapes of x and of b. Nothing declares the
shape or the dtype of x, so the first product, Aᴴb, has to show them. Three dtypes then matter:

=================  ===================================================================
The dtype of x     Complex if the first result of `rmatvec` is complex.
The data's dtype   The promotion of the dtypes of b and of that result.
The working dtype  That of the iteration's vectors. `complex.py` converts to and from it.
=================  ===================================================================
"""

from math import prod
from typing import Any

from .._backends.backend import Backend, dtype_name, is_complex
from .._backends.vectors import Product, precision_of
from .._typing import Array
from .complex import ComplexAdapter, ComplexConversions, FieldCase, RealArgumentProduct, real_part
from .operator import ComplexLinear


class OperatorProducts:
    """The two products of a matrix-free A on arrays of a fixed layout, with their results checked.

    Attributes
    ----------
    b_shape, x_shape
        The shapes of the arrays that the caller's products take.
    dtype
        The name of the working dtype.
    first
        The first product, as a flat working vector. It may be a buffer that A reuses. Its user
        sets it to None to free it.
    over_reals
        Whether the working vectors are complex although A(iv) need not equal iAv.
    """

    def __init__(
        self,
        A: Any,
        backend: Backend,
        b: Array,
        complex_x: bool,
        batch_shape: tuple[int, ...] = (),
    ) -> None:
        """Applies Aᴴ to b. `complex_x` makes x complex even if A and b are real."""
        self._backend = backend
        self.b_shape = tuple(b.shape)
        self._b_dtype = dtype_name(b.dtype)
        try:
            first = backend.accept("the result of rmatvec", backend.call(A.rmatvec, b))
        except NotImplementedError as error:
            raise TypeError("A does not implement rmatvec; LSTR needs the product Aᴴy") from error

        self.x_shape = tuple(first.shape)
        batch_axes = len(batch_shape)
        if not prod(self.x_shape) or self.x_shape[:batch_axes] != batch_shape:
            raise ValueError(f"rmatvec returned shape {self.x_shape} for shape {self.b_shape}")
        self._flat_b_shape = (*batch_shape, prod(self.b_shape[batch_axes:]))
        self._flat_x_shape = (*batch_shape, prod(self.x_shape[batch_axes:]))

        data = precision_of(backend.working_dtype(b=b.dtype, rmatvec=first.dtype))
        x_is_complex = is_complex(first.dtype)
        self._data_dtype = data.name
        self._x_dtype = data.name if x_is_complex else data.real_name
        # Each product's result is compared with the library's own dtype, which is quick.
        self._native_x_dtype = getattr(backend.xp, self._x_dtype)
        self._native_data_dtype = getattr(backend.xp, self._data_dtype)
        # A real b with a complex x leaves open whether the data are real, so they are held in
        # complex vectors. Until matvec returns a complex array, no u has an imaginary part, and
        # rmatvec gets real arrays.
        self._data_are_real_so_far = data.is_complex and not is_complex(b.dtype)

        case = _field_case(x_is_complex, data.is_complex, complex_x)
        self._adapter = ComplexAdapter(case, ComplexConversions.of(backend))
        self.dtype = data.complex_name if case is FieldCase.BY_PARTS else self._x_dtype
        self.over_reals = x_is_complex and not isinstance(A, ComplexLinear)
        self.first = backend.reshape(backend.cast(first, self.dtype), self._flat_x_shape)

        # The products are looked up at each call, since a tape may wrap the first of each solve.
        self._matvec: Product = lambda x: backend.call(A.matvec, x)
        self._rmatvec: Product = lambda y: backend.call(A.rmatvec, y)
        if case is FieldCase.PACKED_DATA:
            self._matvec = RealArgumentProduct(backend, self._matvec)

    def maps(self) -> tuple[Product, Product]:
        """A and Aᴴ on flat working vectors."""
        return self._adapter.maps(self._forward, self._adjoint)

    def to_working(self, b: Array) -> Array:
        """Flat data as a working vector."""
        dtype = self._data_dtype if self._adapter.packs_data else self.dtype
        return self._adapter.pack_data(self._backend.cast(b, dtype))

    def from_working(self, b: Array) -> Array:
        """The inverse of `to_working`, for data that came in the dtype of the constructor's b."""
        b = self._adapter.unpack_data(b)
        if is_complex(b.dtype) and not is_complex(self._b_dtype):
            b = real_part(self._backend, b)
        return self._backend.cast(b, self._b_dtype)

    def repeat_first_product(self, b: Array) -> Array:
        """Aᴴb in the dtypes of the first product, which a second pass must repeat to the bit."""
        return self._checked_rmatvec(self.from_working(b))

    def fix_data_dtype(self) -> int:
        """Fix the dtype that rmatvec gets from here on, and return the count of products spent."""
        if not self._data_are_real_so_far:
            return 0
        # `first` is copied because it may be a buffer that A reuses.
        self._forward(self._backend.xp.asarray(self.first, copy=True))
        return 1

    def _forward(self, v: Array) -> Array:
        image = self._matvec(self._backend.reshape(v, self.x_shape))
        image = self._flattened("matvec", image, self.b_shape, self._flat_b_shape)
        if self._data_are_real_so_far and is_complex(image.dtype):
            self._data_are_real_so_far = False
        if image.dtype == self._native_data_dtype:
            return image
        cause = "b and the first product were {}; give the Operator a complex dtype"
        return self._converted("matvec", image, self._data_dtype, cause)

    def _adjoint(self, u: Array) -> Array:
        if self._data_are_real_so_far:
            u = real_part(self._backend, u)
        return self._checked_rmatvec(u)

    def _checked_rmatvec(self, u: Array) -> Array:
        u = self._backend.reshape(u, self.b_shape)
        image = self._flattened("rmatvec", self._rmatvec(u), self.x_shape, self._flat_x_shape)
        if image.dtype == self._native_x_dtype:
            return image
        cause = "its first result made x {}; return a complex array every time, or never"
        return self._converted("rmatvec", image, self._x_dtype, cause)

    def _flattened(
        self, name: str, image: Any, shape: tuple[int, ...], flat_shape: tuple[int, ...]
    ) -> Array:
        """The result of the named product, which must have this shape, as a flat vector."""
        image = self._backend.accept(f"the result of {name}", image)
        if image.shape != shape:
            model = "b" if name == "matvec" else "its first result"
            raise ValueError(
                f"{name} returned shape {tuple(image.shape)}, but {model} has shape {shape}"
            )
        return self._backend.reshape(image, flat_shape)

    def _converted(self, name: str, image: Array, dtype: str, cause: str) -> Array:
        """The result of the named product in this dtype. Raises rather than make it real."""
        found = self._backend.working_dtype(**{name: image.dtype})
        if is_complex(found) and not is_complex(dtype):
            raise TypeError(f"{name} returned {found}, but {cause.format(dtype)}")
        return self._backend.cast(image, dtype)


def _field_case(x_is_complex: bool, data_are_complex: bool, wants_complex_x: bool) -> FieldCase:
    if x_is_complex:
        return FieldCase.UNCHANGED
    if data_are_complex:
        return FieldCase.PACKED_DATA
    return FieldCase.BY_PARTS if wants_complex_x else FieldCase.UNCHANGED
