"""A and Aᴴ as maps on rows, one for each item."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.maps import Product
from .._batch.problem import BatchProblem
from .._operators.operator import stands_for_matrix


class RowMap(NamedTuple):
    """An m × n matrix for each row. Its products are new tensors."""

    forward: Product
    adjoint: Product
    shape: tuple[int, int]
    like: Tensor  # no entries, but the rows' count, dtype and device
    cost: int = 0  # of a product, in entries of a dense matrix; 0 if unknown

    @property
    def H(self) -> "RowMap":
        return self._replace(forward=self.adjoint, adjoint=self.forward, shape=self.shape[::-1])

    def weighted(self, weights: Tensor) -> "RowMap":
        """A diag(weights)."""
        return self._replace(
            forward=lambda v: self.forward(v * weights), adjoint=lambda u: self.adjoint(u) * weights
        )

    def damped(self, root: Tensor) -> "RowMap":
        """A, with root · I below it."""
        m, n = self.shape
        return self._replace(
            forward=lambda v: torch.cat([self.forward(v), root * v], dim=1),
            adjoint=lambda u: torch.addcmul(self.adjoint(u[:, :m]), root, u[:, m:]),
            shape=(m + n, n),
        )


def matrix_products(A: Tensor, b: Tensor) -> RowMap:
    """The products that a batch would use, outside autograd."""
    problem = BatchProblem(A, b, {})
    backend = problem.backend

    def on_tensors(product: Product) -> Product:
        def apply(rows: Tensor) -> Any:
            with backend.active():
                return backend.deliver(product(backend.accept("a vector", rows)))

        return apply

    products = on_tensors(problem.forward), on_tensors(problem.adjoint)
    return RowMap(*products, problem.shape, b.new_empty((len(b), 0)), problem.cost)


def operator_products(A: Any, b_shape: Sequence[int], x: Tensor, batched: bool) -> RowMap:
    """The caller's own products, which record their graph when autograd is on."""
    size, dtype = len(x) if batched else 1, x.dtype
    is_matrix = stands_for_matrix(A)

    def on_rows(product: Product, shape: Sequence[int]) -> Product:
        def apply(v: Tensor) -> Any:
            # Copies, since the product may reuse a buffer and the solver reuses v.
            v = v.clone(memory_format=torch.contiguous_format)
            if is_matrix:
                return torch.stack([product(row).to(dtype, copy=True).reshape(-1) for row in v])
            return product(v.reshape(shape)).to(dtype, copy=True).reshape(size, -1)

        return apply

    products = on_rows(A.matvec, x.shape), on_rows(A.rmatvec, b_shape)
    return RowMap(*products, (prod(b_shape) // size, x.numel() // size), x.new_empty((size, 0)))
