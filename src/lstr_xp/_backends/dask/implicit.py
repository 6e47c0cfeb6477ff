"""A sweep that leaves no state on the workers.

If u were kept there, each u would descend from the last: the scheduler would remember every
iteration, and repeat them all for a lost worker. But u ← gain (Av − cu) preserves the form

    u = γr + Az,   z ← gain (v − cz),   γ ← −gain cγ,

where r is b at first. So the client holds z and γ, and each sweep forms u afresh, in the same read
of A that gives Aᴴu. The two terms cancel more and more as the residual falls. Before that can slow
the iteration, u is stored as the new r, which happens once for several digits gained.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..vectors import LinearMap, SweepReply, Vectors
from .grid import Grid
from .scheduler import Held

CANCELLATION = 1 / 3  # the share of its digits that u may lose
DEEPEST = 16  # vectors r that may descend from one another


class Implicit(NamedTuple):
    """u = γr + Az. All that decides the next sweep is here, so a second pass repeats the first."""

    r: list[Held]
    z: Array
    gamma: float = 1.0
    r_norm: float = 0.0
    norm: float = 0.0  # of u, as the last sweep measured it
    a_norm: float = 0.0  # the largest ‖Aᴴu‖ / ‖u‖ so far
    depth: int = 0  # the ancestors of r


class ImplicitMap(LinearMap):
    """A grid of blocks as a map whose u is an `Implicit`."""

    def __init__(self, grid: Grid, vectors: Vectors) -> None:
        self._grid, self.vectors, self.cost = grid, vectors, grid.cost
        self.forward = grid.forward
        self._least = vectors.eps**CANCELLATION

    def start(self, u: Array) -> SweepReply:
        return self._swept(self._placed(u))

    def sweep(self, v: Array, u: Array, c: float, gain: float) -> SweepReply:
        if not isinstance(u, Implicit):
            u = self._placed(u)
        elif u.norm < self._least * (abs(u.gamma) * u.r_norm + u.a_norm * _norm(u.z)):
            u = self._stored(u)
        return self._swept(u._replace(z=(v - c * u.z) * gain, gamma=-gain * c * u.gamma))

    def _placed(self, b: Array) -> Implicit:
        return Implicit(self._grid.place(b), self.vectors.zeros(self._grid.shape[1]))

    def _stored(self, u: Implicit) -> Implicit:
        """The same vector with z = 0."""
        r, depth = self._grid.form(u.r, u.z, u.gamma), u.depth + 1
        if depth == DEEPEST:  # a vector that comes from the client has no ancestors
            r, depth = self._grid.place(self._grid.fetch(r)), 0
        return u._replace(r=r, z=np.zeros_like(u.z), gamma=1.0, r_norm=u.norm, depth=depth)

    def _swept(self, u: Implicit) -> SweepReply:
        w, square = self._grid.sweep(u.r, u.z, u.gamma)
        norm = sqrt(square)
        a_norm = max(u.a_norm, _norm(w) / norm) if norm else u.a_norm
        return u._replace(r_norm=u.r_norm or norm, norm=norm, a_norm=a_norm), w, square


def _norm(vector: Array) -> float:
    """‖vector‖, whose square may be out of range."""
    sizes = np.abs(vector)
    peak = float(sizes.max())
    return peak * float(np.linalg.norm(sizes / peak)) if 0 < peak < inf else peak
