"""Runs many iterations in step, so that each product and each read serves all of them."""

from collections.abc import Callable, Sequence
from typing import Any, Generic

from .._backends.maps import Product
from .._operators.requests import Read, Request, Steps, Sweep, T
from .._typing import Array
from .problem import BatchProblem


class Lockstep(Generic[T]):
    """A round is one product with A, one with Aᴴ and one read. An item waits for its turn in it."""

    def __init__(self, problem: BatchProblem, items: Sequence[Steps[T]]) -> None:
        self._problem, self._items = problem, items
        self._requests: dict[int, Request] = {}
        self._results: dict[int, T] = {}
        self._idle: dict[int, Array] = {}  # zero rows by length, for items that ask for nothing

    def run(self, report: Callable[[int], None]) -> list[T]:
        """Serve all items to their ends; `report` hears after each round how many have ended."""
        for i in range(len(self._items)):
            self._reply(i, None)
        while self._requests:
            self._serve_products()
            self._serve_reads()
            report(len(self._results))
        return [self._results[i] for i in range(len(self._items))]

    def _serve_products(self) -> None:
        problem, vectors = self._problem, self._problem.vectors
        asked = {i: r for i, r in self._requests.items() if not isinstance(r, Read)}
        inputs = {i: self._weighted(i, r.v) for i, r in asked.items() if isinstance(r, Sweep)}
        images = self._apply(problem.forward, inputs)
        us, squares = {}, {}
        for i, request in asked.items():
            sweep = request if isinstance(request, Sweep) else None
            u = vectors.copy(problem.b[i]) if sweep is None or sweep.u is None else sweep.u
            if sweep is None:
                us[i], squares[i] = u, vectors.square(u)
            else:
                us[i], squares[i] = vectors.update(images.pop(i), sweep.c, u, sweep.gain, u)
        for i, w in self._apply(problem.adjoint, us).items():
            self._reply(i, (us[i], self._weighted(i, w), squares[i]))

    def _serve_reads(self) -> None:
        asked = {i: r.scalars for i, r in self._requests.items() if isinstance(r, Read)}
        if asked:
            values = iter(self._problem.vectors.read([s for part in asked.values() for s in part]))
            for i, part in asked.items():
                self._reply(i, [next(values) for _ in part])

    def _apply(self, product: Product, rows: dict[int, Array]) -> dict[int, Array]:
        if not rows:
            return {}
        problem, xp = self._problem, self._problem.backend.xp
        if problem.any_rows:
            images = product(xp.stack(list(rows.values())))
            return {i: images[place, :] for place, i in enumerate(rows)}
        n = next(iter(rows.values())).shape[0]
        if n not in self._idle:
            self._idle[n] = problem.vectors.zeros(n)
        images = product(xp.stack([rows.get(i, self._idle[n]) for i in range(problem.size)]))
        return {i: images[i, :] for i in rows}

    def _weighted(self, i: int, vector: Array) -> Array:
        weights = self._problem.region.weights
        return vector if weights is None else vector * weights[i, :]

    def _reply(self, i: int, reply: Any) -> None:
        try:
            self._requests[i] = self._items[i].send(reply)
        except StopIteration as stop:
            self._requests.pop(i, None)
            self._results[i] = stop.value
