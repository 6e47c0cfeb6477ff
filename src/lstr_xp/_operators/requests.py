"""What the iteration asks of its driver.

The iteration is a generator that never calls A. It yields these requests and is sent the replies,
so a plain solve, reverse communication and a batch are three drivers of the same code.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .._backends.vectors import Vectors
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
Steps: TypeAlias = Generator[Request, Any, T]


def read(vectors: Vectors, *scalars: Scalar) -> Steps[Any]:
    """The scalars as floats, at the cost of one read if they are on a device."""
    return scalars if vectors.on_host else (yield Read(scalars))
