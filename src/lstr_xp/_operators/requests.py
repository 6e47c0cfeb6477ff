"""The iteration's requests for products and reads, and the plain driver that serves them.

The iteration is a generator that never calls A. It yields these requests and is sent the replies,
so a plain solve, reverse communication and a batch are three drivers of the same code.

A driver multiplies b by its *unit*, a power of two that brings the entries near 1.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .._backends.vectors import LinearMap, Product, SweepReply, Vectors
from .._typing import Array, Scalar


class Start(NamedTuple):
    """Reply (u, Aᴴu, ‖u‖²), where u is a fresh copy of b in its unit."""


# There is one for each iteration, and a class with slots is quicker to make than a named tuple.
@dataclass(slots=True)
class Sweep:
    """Set u ← gain (Av − cu), and reply (u, Aᴴu, ‖u‖²).

    u may be overwritten; None stands for a fresh copy of b in its unit. The iteration uses Aᴴu
    before its next product and never writes to it.

    An unscaled step has no gain, and asks for u ← u − Av/(c‖v‖²) with a `v_square` that is still on
    the device. A driver that cannot do that must not allow bursts.
    """

    v: Array
    u: Array | None
    c: float
    gain: float | None
    v_square: Scalar | None = None


class Read(NamedTuple):
    """Reply with these device scalars as a list of floats."""

    scalars: tuple[Scalar, ...]


class AwaitBatch(NamedTuple):
    """For an item of a batch: reply after the batch's next burst, in which it would like `steps`.

    If `steps` is 0, reply when the batch has made its last burst.
    """

    steps: int


T = TypeVar("T")
Request: TypeAlias = Start | Sweep | Read | AwaitBatch
Routine: TypeAlias = Generator[Request, Any, T]


def read(vectors: Vectors, *scalars: Scalar) -> Routine[Any]:
    """The scalars as floats, at the cost of one read if they are on a device."""
    if vectors.on_host:
        return scalars
    return (yield Read(scalars))


class Driver:
    """Serves the iteration's requests for the matrix A diag(inverse_scale) and the vector b."""

    def __init__(
        self,
        linear_map: LinearMap,
        b: Array,
        unit: float,
        inverse_scale: Array | None = None,
        first: SweepReply | None = None,
        again: Product | None = None,
    ) -> None:
        """A matrix-free A has made a product with b to show its shape.

        `first` is that product, which serves the first `Start`. `again` repeats it for later ones.
        """
        self.unit = unit
        self._map = linear_map
        self._vectors = linear_map.vectors
        self._b = b
        self._inverse_scale = inverse_scale
        self._first_reply = first
        self._repeat_first_product = again
        self._buffer: Array | None = None

    def with_b(self, b: Array) -> "Driver":
        """The same A with another b, whose entries are near 1."""
        return Driver(self._map, b, 1.0, self._inverse_scale)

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
            # Free the last product before the next one is made.
            reply = None
            if isinstance(request, Sweep):
                reply = self.sweep(request)
            elif isinstance(request, Read):
                reply = self._vectors.read(request.scalars)
            else:
                reply = self.start()
            del request

    def start(self) -> SweepReply:
        """The reply to `Start`."""
        if self._first_reply:
            u, Atu, uu = self._first_reply
            self._first_reply = None
        elif self._repeat_first_product:
            u = self._fresh_b()
            Atu = self._repeat_first_product(u)
            uu = self._vectors.square(u)
        else:
            u, Atu, uu = self._map.start(self._fresh_b())
        return u, Atu if self._inverse_scale is None else self._times_inverse_scale(Atu), uu

    def sweep(self, request: Sweep) -> SweepReply:
        """The reply to a `Sweep`."""
        v = request.v if self._inverse_scale is None else self._times_inverse_scale(request.v)
        u = self._fresh_b() if request.u is None else request.u
        if request.gain is None:
            reply = self._map.unscaled_sweep(v, u, request.c, request.v_square)
        else:
            reply = self._map.sweep(v, u, request.c, request.gain)
        if self._inverse_scale is None:
            return reply
        u, Atu, uu = reply
        return u, self._times_inverse_scale(Atu), uu

    def apply_adjoint(self, u: Array) -> Array:
        """diag(inverse_scale) Aᴴu, in a vector that the next product may overwrite."""
        Atu = self._map.start(u)[1]
        return Atu if self._inverse_scale is None else self._times_inverse_scale(Atu)

    def _fresh_b(self) -> Array:
        return self._vectors.scaled(self._b, self.unit)

    def _times_inverse_scale(self, vector: Array) -> Array:
        self._buffer = self._vectors.multiply(vector, self._inverse_scale, self._buffer)
        return self._buffer
