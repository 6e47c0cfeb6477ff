"""Some items of a batch, with products that serve just them."""

from typing import NamedTuple

import numpy as np

from .._backends.backend import Backend
from .._backends.maps import Product
from .._backends.stacked import Stacked
from .._backends.vectors import Vectors
from .._typing import Array, Lanes
from .problem import BatchProblem, stack_products


class Group(NamedTuple):
    """Vectors have a row for each of its items."""

    backend: Backend
    vectors: Vectors
    stacked: Stacked
    matrix_free: bool
    any_rows: bool  # the products take any number of rows
    cost: int
    shape: tuple[int, int]
    items: range
    forward: Product
    adjoint: Product
    stack: Array | None  # the items' own matrices
    b: Array  # each row in its unit
    units: Lanes
    weights: Array | None

    @classmethod
    def of(cls, problem: BatchProblem, items: range) -> "Group":
        """Only a matrix can serve fewer than all the items."""
        rows, products = slice(items.start, items.stop), (problem.forward, problem.adjoint)
        stack, weights = (
            part if part is None else part[rows, ...]
            for part in (problem.stack, problem.region.weights)
        )
        if stack is not None:
            products = stack_products(problem.stacked, stack)
        kernels = problem.backend, problem.vectors, problem.stacked, problem.matrix_free
        b, units = problem.b[rows, :], problem.units[rows]
        return cls(
            *kernels,
            problem.any_rows,
            problem.cost,
            problem.shape,
            items,
            *products,
            stack,
            b,
            units,
            weights,
        )

    @property
    def size(self) -> int:
        return len(self.items)

    def products_for(self, rows: list[int]) -> tuple[Product, Product, list[int]]:
        """A and Aᴴ for these rows at least, and all the rows that they are for."""
        if self.stack is None or 2 * len(rows) > self.size:
            return self.forward, self.adjoint, [*range(self.size)]
        return *stack_products(self.stacked, self.backend.take(self.stack, np.array(rows))), rows
