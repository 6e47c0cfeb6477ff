"""What the iteration asks of its driver.

The iteration is a generator that never calls A. It yields these requests and is sent the replies,
so a plain solve, reverse communication and a batch are three drivers of the same code.

The plain driver, which serves the iteration's requests from a linear map and b.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .._backends.vectors import LinearMap, Product, SweepReply, Vectors
from .._typing import Array, Scalar


class Start(NamedTuple):
    """Reply (u, Aᴴu, ‖u‖²), where u is a fresh copy of b in its unit (see `unit_for`)."""


@dataclass(slots=True)  # quicker than a named tuple, and there is one for each iteration
class Sweep:
    """Set u ← gain (Av − cu), and reply (u, Aᴴu, ‖u‖²).

    u may be overwritten; None stands for a fresh copy of b in its unit. The iteration reads Aᴴu
    before its next product and never writes to it.

    In a burst on a device there is no gain, and c is to be multiplied by the scalar `times`: see
    `Vectors.update`. A driver that cannot do that must not allow bursts.
    """

    v: Array
    u: Array | None
    c: float
    gain: float | None
    times: Scalar | None = None


class Read(NamedTuple):
    """Reply with these device scalars as a list of floats."""

    scalars: tuple[Scalar, ...]


class Follow(NamedTuple):
    """For an item of a batch: reply after the next burst, or at the end if `steps` is 0."""

    steps: int  # that the item would like


T = TypeVar("T")
Request: TypeAlias = Start | Sweep | Read | Follow
Routine: TypeAlias = Generator[Request, Any, T]


def read(vectors: Vectors, *scalars: Scalar) -> Routine[Any]:
    """The scalars as floats, at the cost of one read if they are on a device."""
    return scalars if vectors.on_host else (yield Read(scalars))


class Driver:
    """A diag(weights) and b, as the replies to the iteration's requests."""

    def __init__(
        self,
        linear_map: LinearMap,
        b: Array,
        unit: float,
        weights: Array | None = None,
        first: SweepReply | None = None,
        again: Product | None = None,
    ) -> None:
        """`first` is the product that showed a matrix-free A's shape, and `again` repeats it."""
        self._map, self._b, self.unit, self._weights = linear_map, b, unit, weights
        self._vectors = linear_map.vectors
        self._first, self._again = first, again
        self._buffer: Array | None = None

    def with_b(self, b: Array) -> "Driver":
        """The same A with another b, whose entries are near 1."""
        return Driver(self._map, b, 1.0, self._weights)

    def run(self, steps: Routine[T]) -> T:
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

    def sweep(self, request: Sweep) -> SweepReply:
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
        return self._vectors.scaled(self._b, self.unit)

    def start(self) -> SweepReply:
        """The reply to `Start`."""
        swept, self._first = self._first or self._started(self._fresh_b()), None
        return swept if self._weights is None else (swept[0], self._weighted(swept[1]), swept[2])

    def _started(self, u: Array) -> SweepReply:
        return (u, self._again(u), self._vectors.square(u)) if self._again else self._map.start(u)

    def _weighted(self, vector: Array) -> Array:
        self._buffer = self._vectors.multiply(vector, self._weights, self._buffer)
        return self._buffer
