"""Some items of a batch, with products that serve just them."""

import numpy as np

from .._backends.maps import Product
from .problem import BatchProblem


class Group:
    """Its vectors have a row for each item. Only a matrix can serve fewer than all the items."""

    def __init__(self, problem: BatchProblem, items: range) -> None:
        self.problem, self.items, self.size = problem, items, len(items)
        self.backend, self.vectors, self.stacked = problem.backend, problem.vectors, problem.stacked
        self.rows, self.n = slice(items.start, items.stop), problem.shape[1]
        self.b, self.units = problem.b[self.rows, :], problem.units[self.rows]
        self._stack, self.weights = (
            part if part is None else part[self.rows, ...]
            for part in (problem.stack, problem.region.weights)
        )
        self.products = problem.forward, problem.adjoint
        if self._stack is not None:
            self.products = self.backend.stack_products(self._stack)

    def products_for(self, rows: list[int]) -> tuple[Product, Product, list[int]]:
        """A and Aᴴ for these rows at least, and all the rows that they are for."""
        if self._stack is None or 2 * len(rows) > self.size:
            return *self.products, [*range(self.size)]
        return *self.backend.stack_products(self.backend.take(self._stack, np.array(rows))), rows
