"""The problem on x + span(V), for a few vectors V, where it is solved for every λ on the host."""

from typing import Protocol

import numpy as np

from .._typing import Array, HostArray
from .curve import Curve, diagonalized
from .pencil import Pencil, Point

CAPACITY = 12  # vectors, each with its two images


class Basis(Protocol):
    def curve(self, point: Point, pivot: float) -> Curve:
        """The solutions near x. They are most accurate for λ near `pivot`."""

    def moved(self, x: Array, y: HostArray) -> Array:
        """x + Vy, with one rounding of x."""


class Subspace:
    """The latest vectors."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._triples: list[tuple[Array, Array, Array]] = []  # v, Av and Lv
        self._grams = np.zeros((2, 0, 0))

    def add(self, v: Array, norm: float) -> Array:
        """Take in v/‖v‖. Returns Av."""
        pencil, vectors, v = self._pencil, self._pencil.vectors, v / norm
        new = v, pencil.A.forward(v), pencil.L.forward(v)
        triples = [*self._triples[1 - CAPACITY :], new]
        rows = vectors.read([vectors.dot(t[i], new[i]) for i in (1, 2) for t in triples])
        grams = np.pad(self._grams[:, 1 - CAPACITY :, 1 - CAPACITY :], [(0, 0), (0, 1), (0, 1)])
        grams[:, -1, :] = grams[:, :, -1] = np.reshape(rows, (2, -1))
        if np.isfinite(rows).all():
            self._triples, self._grams = triples, grams
        return new[1] * norm

    def curve(self, point: Point, pivot: float) -> Curve:
        vectors, pairs = self._pencil.vectors, ((0, point.pull), (0, point.push), (1, point.r))
        dots = [vectors.dot(triple[i], other) for i, other in pairs for triple in self._triples]
        linear = np.reshape(vectors.read(dots) if dots else [], (3, -1))
        squares = self._grams[0].diagonal() + pivot * self._grams[1].diagonal()
        units = np.where(squares > 0, squares**-0.5, 0.0)
        eps = self._pencil.eps
        turn, c, s = diagonalized(self._grams * units * units[:, None], pivot, eps, eps)
        turn = units[:, None] * turn
        return Curve(turn, c, s, *linear @ turn)

    def moved(self, x: Array, y: HostArray) -> Array:
        vectors = self._pencil.vectors
        step = vectors.zeros(self._pencil.n)
        for entry, (v, _, _) in zip(y.tolist(), self._triples, strict=True):
            step = vectors.add(step, entry, v)
        return x + step
