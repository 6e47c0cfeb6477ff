"""The driver of the items that have an iteration of their own.

Each such item yields the requests of a single problem. `Lockstep` stacks them, so that one product
with A, one with Aᴴ and one read serve all the items in each round.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from typing import Any, Generic

import numpy as np

from .._backends.vectors import Product
from .._operators.requests import AwaitBatch, Read, Request, Routine, Sweep, T
from .._typing import Array
from .problem import BatchProblem

# If fewer than one row in this many needs a product, the rows are gathered by an index, and not by
# a Python loop over all the items. The figure is heuristic, and affects only the speed.
SPARSE_ROWS_RATIO = 8


class ItemGroup:
    """Consecutive items of a batch, with their b, and with products that serve just them."""

    def __init__(self, problem: BatchProblem, items: range) -> None:
        self.problem = problem
        self.backend = problem.backend
        self.vectors = problem.vectors
        self.batched_vectors = problem.batched_vectors
        self.items = items
        self.rows = slice(items.start, items.stop)
        self.size = len(items)
        self.n = problem.shape[1]
        self.b = problem.b[self.rows, :]
        self.b_units = problem.b_units[self.rows]
        self.inverse_scale = (
            None if problem.inverse_scale is None else problem.inverse_scale[self.rows, ...]
        )
        self._stack = None if problem.stack is None else problem.stack[self.rows, ...]
        self.products = problem.forward, problem.adjoint
        if self._stack is not None:
            self.products = self.backend.stack_products(self._stack)

    def products_for(self, rows: list[int]) -> tuple[Product, Product, list[int]]:
        """A and Aᴴ for these rows at least, and the list of all the rows that they are for.

        A stack of matrices is cut down to these rows if they are at most half of it.
        """
        if self._stack is None or 2 * len(rows) > self.size:
            return *self.products, list(range(self.size))
        matrices = self.backend.take(self._stack, np.array(rows))
        return *self.backend.stack_products(matrices), rows


class Lockstep(Generic[T]):
    """Serves the requests of many iterations in rounds. Items are known by their row in a group."""

    def __init__(self, group: ItemGroup) -> None:
        self._group = group
        self._routines: dict[int, Routine[T]] = {}
        # The open request of each item that has not ended.
        self._requests: dict[int, Request] = {}
        # The items for which the products take a row.
        self._product_rows: list[int] = []
        self.results: dict[int, T] = {}

    def add(self, item: int, routine: Routine[T]) -> None:
        """Run an item's iteration up to its first request."""
        self._routines[item] = routine
        self._reply(item, None)

    def waiting_for_burst(self) -> dict[int, int]:
        """The items that wait for the batch's next burst, and the steps that each would like."""
        return {
            item: request.steps
            for item, request in self._requests.items()
            if isinstance(request, AwaitBatch) and request.steps
        }

    def wake(self, items: Iterable[int]) -> None:
        """Reply to the `AwaitBatch` of these items."""
        for item in items:
            self._reply(item, None)

    def run(self, report: Callable[[int], None]) -> None:
        """Serve all items to their ends. `report` is told after each round how many are left."""
        requests = self._requests
        self.wake([item for item in requests if isinstance(requests[item], AwaitBatch)])
        if not requests:
            return
        forward, adjoint, self._product_rows = self._group.products_for(sorted(requests))
        while requests:
            self._serve_products(forward, adjoint)
            self._serve_reads()
            report(len(requests))

    def _serve_products(self, forward: Product, adjoint: Product) -> None:
        """Reply to each `Sweep` and each `Start`."""
        group, vectors = self._group, self._group.vectors
        asking = {
            i: request for i, request in self._requests.items() if not isinstance(request, Read)
        }
        sweeps = {i: request for i, request in asking.items() if isinstance(request, Sweep)}
        vs = {i: self._times_inverse_scale(i, sweep.v) for i, sweep in sweeps.items()}
        Avs = self._apply(forward, vs)
        us = {}
        squares = {}
        for i in asking:
            if i in sweeps:
                # u ← gain (Av − cu).
                sweep = sweeps[i]
                u = vectors.copy(group.b[i, :]) if sweep.u is None else sweep.u
                us[i], squares[i] = vectors.update(
                    Avs.pop(i), sweep.c, u, sweep.gain, u, sweep.v_square
                )
            else:
                us[i] = vectors.copy(group.b[i, :])
                squares[i] = vectors.square(us[i])
        for i, Atu in self._apply(adjoint, us).items():
            self._reply(i, (us[i], self._times_inverse_scale(i, Atu), squares[i]))

    def _serve_reads(self) -> None:
        reads = {i: request for i, request in self._requests.items() if isinstance(request, Read)}
        if not reads:
            return
        scalars = [scalar for request in reads.values() for scalar in request.scalars]
        values = iter(self._group.vectors.read(scalars))
        for i, request in reads.items():
            self._reply(i, [next(values) for _ in request.scalars])

    def _apply(self, product: Product, vectors: dict[int, Array]) -> dict[int, Array]:
        """One product for these items' vectors. Any other row that it takes is zero."""
        if not vectors:
            return {}
        backend, rows = self._group.backend, self._product_rows
        xp = backend.xp
        if self._group.problem.any_rows:
            images = product(xp.stack(list(vectors.values())))
            return {item: images[row, :] for row, item in enumerate(vectors)}
        zeros = xp.zeros_like(next(iter(vectors.values())))
        if SPARSE_ROWS_RATIO * len(vectors) > len(rows):
            images = product(xp.stack([vectors.get(item, zeros) for item in rows]))
        else:
            sources = np.zeros(len(rows), int)
            sources[np.searchsorted(rows, list(vectors))] = range(1, len(vectors) + 1)
            images = product(backend.take(xp.stack([zeros, *vectors.values()]), sources))
        return {item: images[bisect_left(rows, item), :] for item in vectors}

    def _times_inverse_scale(self, item: int, vector: Array) -> Array:
        inverse_scale = self._group.inverse_scale
        return vector if inverse_scale is None else vector * inverse_scale[item, :]

    def _reply(self, item: int, reply: Any) -> None:
        try:
            self._requests[item] = self._routines[item].send(reply)
        except StopIteration as stop:
            self._requests.pop(item, None)
            del self._routines[item]
            self.results[item] = stop.value
