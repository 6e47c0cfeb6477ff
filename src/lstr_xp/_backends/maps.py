"""A as a map on flat vectors."""

from collections.abc import Callable
from typing import TypeAlias

from .._typing import Array, Scalar
from .vectors import Vectors

Product: TypeAlias = Callable[[Array], Array]
Swept: TypeAlias = tuple[Array, Array, Scalar]  # (u, Aᴴu, ‖u‖²)
MatrixProducts: TypeAlias = tuple[Product, Product, int]  # A, Aᴴ, and the cost of one

SPARSE_COST = 3  # of a stored entry in a product, beside that of a dense one


class LinearMap:
    """A from its two products. A backend that can read A once for both overrides `sweep`."""

    def __init__(self, forward: Product, adjoint: Product, vectors: Vectors, cost: int) -> None:
        self.forward, self.adjoint, self.vectors = forward, adjoint, vectors
        self.cost = cost  # of a product, in entries of a dense matrix; 0 if unknown

    def start(self, u: Array) -> Swept:
        """(u, Aᴴu, ‖u‖²)."""
        return u, self.adjoint(u), self.vectors.square(u)

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> Swept:
        """u ← gain (Av − cu), and then as `start`."""
        u, square = self.vectors.update(self.forward(v), c, u, gain, u)
        return u, self.adjoint(u), square

    def blind_sweep(self, v: Array, u: Array, c: float, times: Scalar) -> Swept:
        """u ← u − Av/(c · times), for a scalar that is still on the device."""
        u, square = self.vectors.update(self.forward(v), c, u, None, u, times)
        return u, self.adjoint(u), square
