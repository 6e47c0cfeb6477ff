"""Some items of a batch, with products that serve just them.

Runs the items that have an iteration of their own in step: each product and read serves all.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from typing import Any, Generic

import numpy as np

from .._backends.vectors import Product
from .._operators.requests import AwaitBatch, Read, Request, Routine, Sweep, T
from .._typing import Array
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
            for part in (problem.stack, problem.weights)
        )
        self.products = problem.forward, problem.adjoint
        if self._stack is not None:
            self.products = self.backend.stack_products(self._stack)

    def products_for(self, rows: list[int]) -> tuple[Product, Product, list[int]]:
        """A and Aᴴ for these rows at least, and all the rows that they are for."""
        if self._stack is None or 2 * len(rows) > self.size:
            return *self.products, [*range(self.size)]
        return *self.backend.stack_products(self.backend.take(self._stack, np.array(rows))), rows


class Lockstep(Generic[T]):
    """A round is one product with A, one with Aᴴ and one read. An item waits for its turn in it."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._items: dict[int, Routine[T]] = {}
        self._requests: dict[int, Request] = {}
        self._rows: list[int] = []  # those that the products take
        self.results: dict[int, T] = {}

    def add(self, i: int, steps: Routine[T]) -> None:
        """Start the iteration of a row."""
        self._items[i] = steps
        self._reply(i, None)

    def following(self) -> dict[int, int]:
        """The items that wait for the crowd's next burst, and the steps that each would like."""
        return {
            i: r.steps for i, r in self._requests.items() if isinstance(r, AwaitBatch) and r.steps
        }

    def wake(self, items: Iterable[int]) -> None:
        for i in items:
            self._reply(i, None)

    def run(self, report: Callable[[int], None]) -> None:
        """Serve all items to their ends; `report` hears after each round how many are left."""
        self.wake([i for i, request in self._requests.items() if isinstance(request, AwaitBatch)])
        if not self._requests:
            return
        forward, adjoint, self._rows = self._group.products_for(sorted(self._requests))
        while self._requests:
            self._serve_products(forward, adjoint)
            self._serve_reads()
            report(len(self._requests))

    def _serve_products(self, forward: Product, adjoint: Product) -> None:
        group, vectors = self._group, self._group.vectors
        asked = {i: r for i, r in self._requests.items() if not isinstance(r, Read)}
        inputs = {i: self._weighted(i, r.v) for i, r in asked.items() if isinstance(r, Sweep)}
        images = self._apply(forward, inputs)
        us, squares = {}, {}
        for i, request in asked.items():
            sweep = request if isinstance(request, Sweep) else None
            u = vectors.copy(group.b[i, :]) if sweep is None or sweep.u is None else sweep.u
            if sweep is None:
                us[i], squares[i] = u, vectors.square(u)
            else:
                us[i], squares[i] = vectors.update(
                    images.pop(i), sweep.c, u, sweep.gain, u, sweep.v_square
                )
        for i, w in self._apply(adjoint, us).items():
            self._reply(i, (us[i], self._weighted(i, w), squares[i]))

    def _serve_reads(self) -> None:
        asked = {i: r.scalars for i, r in self._requests.items() if isinstance(r, Read)}
        if asked:
            values = iter(self._group.vectors.read([s for part in asked.values() for s in part]))
            for i, part in asked.items():
                self._reply(i, [next(values) for _ in part])

    def _apply(self, product: Product, rows: dict[int, Array]) -> dict[int, Array]:
        if not rows:
            return {}
        xp = self._group.backend.xp
        if self._group.problem.any_rows:
            images = product(xp.stack(list(rows.values())))
            return {i: images[place, :] for place, i in enumerate(rows)}
        idle = xp.zeros_like(next(iter(rows.values())))
        if 8 * len(rows) > len(self._rows):
            images = product(xp.stack([rows.get(i, idle) for i in self._rows]))
        else:  # no loop over the many that have ended
            sources = np.zeros(len(self._rows), int)
            sources[np.searchsorted(self._rows, list(rows))] = range(1, len(rows) + 1)
            images = product(self._group.backend.take(xp.stack([idle, *rows.values()]), sources))
        return {i: images[bisect_left(self._rows, i), :] for i in rows}

    def _weighted(self, i: int, vector: Array) -> Array:
        weights = self._group.weights
        return vector if weights is None else vector * weights[i, :]

    def _reply(self, i: int, reply: Any) -> None:
        try:
            self._requests[i] = self._items[i].send(reply)
        except StopIteration as stop:
            self._requests.pop(i, None)
            del self._items[i]
            self.results[i] = stop.value
