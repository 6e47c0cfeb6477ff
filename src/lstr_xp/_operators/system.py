"""The plain driver, which serves the iteration's requests from a linear map and b."""

from typing import Any

from .._backends.maps import LinearMap, Product, Swept
from .._typing import Array
from .requests import Read, Steps, Sweep, T


class System:
    """A diag(weights) and b, as the replies to the iteration's requests."""

    def __init__(
        self,
        linear_map: LinearMap,
        b: Array,
        unit: float,
        weights: Array | None = None,
        first: Swept | None = None,
        again: Product | None = None,
    ) -> None:
        """`first` is the product that showed a matrix-free A's shape, and `again` repeats it."""
        self._map, self._b, self._unit, self._weights = linear_map, b, unit, weights
        self._vectors = linear_map.vectors
        self._first, self._again = first, again
        self._buffer: Array | None = None

    def with_b(self, b: Array) -> "System":
        """The same A with another b, whose entries are near 1."""
        return System(self._map, b, 1.0, self._weights)

    def run(self, steps: Steps[T]) -> T:
        """Serve the requests until the iteration returns."""
        send = steps.send
        reply: Any = None
        while True:
            try:
                request = send(reply)
            except StopIteration as stop:
                result: T = stop.value
                return result
            reply = None  # the last product must not outlive its use
            if isinstance(request, Sweep):
                reply = self.sweep(request)
            elif isinstance(request, Read):
                reply = self._vectors.read(request.scalars)
            else:
                reply = self.start()
            del request

    def sweep(self, request: Sweep) -> Swept:
        """The reply to it."""
        v = request.v if self._weights is None else self._weighted(request.v)
        u = self._fresh_b() if request.u is None else request.u
        if request.gain is None:
            swept = self._map.blind_sweep(v, u, request.c, request.times)
        else:
            swept = self._map.sweep(v, u, request.c, request.gain)
        return swept if self._weights is None else (swept[0], self._weighted(swept[1]), swept[2])

    def pull(self, u: Array) -> Array:
        """The adjoint's product, in a vector that the next product may overwrite."""
        w = self._map.start(u)[1]
        return w if self._weights is None else self._weighted(w)

    def _fresh_b(self) -> Array:
        return self._vectors.scaled(self._b, self._unit)

    def start(self) -> Swept:
        """The reply to `Start`."""
        swept, self._first = self._first or self._started(self._fresh_b()), None
        return swept if self._weights is None else (swept[0], self._weighted(swept[1]), swept[2])

    def _started(self, u: Array) -> Swept:
        return (u, self._again(u), self._vectors.square(u)) if self._again else self._map.start(u)

    def _weighted(self, vector: Array) -> Array:
        self._buffer = self._vectors.multiply(vector, self._weights, self._buffer)
        return self._buffer
