"""The adapter between real and complex vectors.

The iteration works on vectors of one dtype, but x and the data (b, Ax and the residual) may lie in
different fields. A map between a real space and a complex one is linear over the reals only, and
its adjoint is defined by Re uᴴ(Ax) = Re (Aᴴu)ᴴx. A complex vector is *packed* when it is held as
twice as many reals, (Re v₁, Im v₁, Re v₂, …). The dot product of two packed vectors is Re uᴴv, so
packing keeps norms and adjoints, and turns such a map into an ordinary real matrix.

===============  =========  =========  ======================================================
`FieldCase`      A takes    A returns  The maps that the iteration gets
===============  =========  =========  ======================================================
UNCHANGED        any field  the same   A and Aᴴ themselves
PACKED_DATA      real       complex    Real, with twice as many rows
PACKED_X         complex    real       Real, with twice as many columns
PACKED_BOTH      complex    complex    Real, for a method that needs real vectors
BY_PARTS         real       real       Complex: v ↦ A Re v + i A Im v, at two products of A
===============  =========  =========  ======================================================

BY_PARTS is for a real A in an iteration whose vectors are complex, as they are for a complex
`center`. `products.py`, `_outer/maps.py` and `_autograd/products.py` each find out for themselves
which case holds.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, Self

from .._backends.backend import Backend, dtype_name
from .._backends.vectors import Product, precision_of
from .._typing import Array


class FieldCase(Enum):
    """How the products of A become maps on vectors of one dtype. See the module's table."""

    UNCHANGED = auto()
    PACKED_DATA = auto()
    PACKED_X = auto()
    PACKED_BOTH = auto()
    BY_PARTS = auto()

    @staticmethod
    def for_real_vectors(x_is_complex: bool, data_are_complex: bool) -> "FieldCase":
        """The case that packs whatever is complex."""
        if x_is_complex:
            return FieldCase.PACKED_BOTH if data_are_complex else FieldCase.PACKED_X
        return FieldCase.PACKED_DATA if data_are_complex else FieldCase.UNCHANGED


class ComplexConversions(NamedTuple):
    """The array operations of the adapter. Autograd has its own, which are differentiable."""

    pack: Product
    unpack: Product
    # A Re v + i A Im v, from the product of a real A and a complex v.
    apply_by_parts: Callable[[Product, Array], Array]

    @classmethod
    def of(cls, backend: Backend) -> Self:
        """The backend's operations, which pack by a view where the library has one."""
        return cls(backend.as_reals, backend.as_complex, partial(_apply_by_parts, backend))


class ComplexAdapter:
    """Converts the products and the vectors of one `FieldCase`.

    `pack_x` and `pack_data` convert a vector of A's to one of the iteration's, and `unpack_x` and
    `unpack_data` convert it back. They do nothing to a side that the case does not pack.
    """

    def __init__(self, case: FieldCase, conversions: ComplexConversions) -> None:
        self.case = case
        self.packs_x = case in (FieldCase.PACKED_X, FieldCase.PACKED_BOTH)
        self.packs_data = case in (FieldCase.PACKED_DATA, FieldCase.PACKED_BOTH)
        self.pack_x = conversions.pack if self.packs_x else _identity
        self.unpack_x = conversions.unpack if self.packs_x else _identity
        self.pack_data = conversions.pack if self.packs_data else _identity
        self.unpack_data = conversions.unpack if self.packs_data else _identity
        self._apply_by_parts = conversions.apply_by_parts

    def maps(self, forward: Product, adjoint: Product) -> tuple[Product, Product]:
        """A and Aᴴ on the iteration's vectors, from products whose results have A's own dtypes."""
        if self.case is FieldCase.UNCHANGED:
            return forward, adjoint
        if self.case is FieldCase.BY_PARTS:
            return self.by_parts(forward), self.by_parts(adjoint)

        def packed_forward(v: Array) -> Array:
            return self.pack_data(forward(self.unpack_x(v)))

        def packed_adjoint(u: Array) -> Array:
            return self.pack_x(adjoint(self.unpack_data(u)))

        return packed_forward, packed_adjoint

    def by_parts(self, product: Product) -> Product:
        """A real product extended to complex vectors, which it might refuse or make real."""
        return partial(self._apply_by_parts, product)

    def shape(self, m: int, n: int) -> tuple[int, int]:
        """The shape of the maps for an m × n A."""
        rows = 2 * m if self.packs_data else m
        columns = 2 * n if self.packs_x else n
        return rows, columns


class RealArgumentProduct:
    """The product Ax for a real x and complex data.

    A complex matrix may refuse a real vector, as PyTorch's does. If the first call shows that, x is
    cast to a complex dtype in every call.
    """

    def __init__(self, backend: Backend, product: Product) -> None:
        self._backend = backend
        self._product = product
        self._is_first_call = True
        self._needs_complex_dtype = False

    def __call__(self, x: Array) -> Array:
        if self._is_first_call:
            image = self._first_call(x)
            self._is_first_call = False
            return image
        return self._product(_complexified(self._backend, x) if self._needs_complex_dtype else x)

    def _first_call(self, x: Array) -> Array:
        try:
            return self._product(x)
        except (TypeError, RuntimeError) as error:
            try:
                image = self._product(_complexified(self._backend, x))
            except Exception:
                # The dtype was not the cause, so the first error is the one to report.
                raise error from error.__cause__
        self._needs_complex_dtype = True
        return image


def real_part(backend: Backend, array: Array) -> Array:
    """A copy of the real part. A view would have gaps, which compiled products may not expect."""
    return backend.xp.asarray(backend.xp.real(array), copy=True)


def _complexified(backend: Backend, array: Array) -> Array:
    return backend.cast(array, precision_of(dtype_name(array.dtype)).complex_name)


def _apply_by_parts(backend: Backend, product: Product, v: Array) -> Array:
    # The cast copies the first image, so the product may reuse its buffer for the second.
    first = _complexified(backend, product(real_part(backend, v)))
    return first + 1j * _complexified(backend, product(real_part(backend, -1j * v)))


def _identity(array: Array) -> Array:
    return array
