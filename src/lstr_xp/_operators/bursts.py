"""Blind steps, several to a read, which are taken back if one of them turns out to need care."""

from collections.abc import Callable
from copy import copy
from math import inf, nan, sqrt
from typing import Self, TypeAlias

from .._backends.vectors import Vectors
from .._typing import Array, Scalar
from .guards import in_range
from .process import Column, Holder, Process
from .requests import Read, Steps

Clock: TypeAlias = Callable[[], bool]  # says whether another step may start


class Bursts(Process):
    """A process that can take either kind of step."""

    def __init__(self, vectors: Vectors) -> None:
        super().__init__(vectors)
        self.blind: dict[int, bool] = {}  # by k; true for those with two passes of Gram-Schmidt

    def burst(
        self, count: int, rows: Holder | None, orthogonal: bool, in_time: Clock | None = None
    ) -> Steps[list[Column]]:
        """Up to `count` blind steps and one read. If one of them needs care, all are made again."""
        before, squares, made = copy(self), list[Scalar](), list[Array]()
        if count > 1:
            before.u, before.wear = self.vectors.copy(self.u), copy(self.wear)
            self.wear.twice |= orthogonal and self.wear.is_near(self.size)
        link = self.link = self.link or self.mu * self.nu / self.alpha
        then = self._gram_schmidt(rows) if orthogonal and rows else None
        while not made or (len(made) < count and (not in_time or in_time())):
            out = rows.slot() if rows else self.v
            uu = self.next_v((yield self.next_u(1 / link, None)), -1 / link, None, out, then)
            squares += uu, self.square
            made.append(self.v)
            if rows:
                rows.push(self.v, self.square if orthogonal else None)
        self.made += len(made)
        squares = yield Read(tuple(squares))
        sound = len(columns := self.take(squares, rows, orthogonal))
        if sound == len(made) or count == 1 or not rows:
            return columns
        uu, vv = squares[2 * sound : 2 * sound + 2]
        if not (vv < inf or uu <= self.vectors.least_square):
            (peak,) = yield Read((self.vectors.peak(made[sound]),))
            if not peak < inf:  # it was a product, not a square, that left the range
                return [*columns, (nan, nan)]
        del rows.norms[len(rows.norms) - sound :]
        rows.retract()
        for k in range(before.k, self.k):
            del self.blind[k]
        vars(self).update(vars(before), made=self.made)
        if in_time and not in_time():
            return []
        columns = (yield from self.burst(sound, rows, orthogonal)) if sound > 1 else []
        return [*columns, (yield from self.step(rows, orthogonal))]

    def take(self, squares: list[float], rows: Holder | None, orthogonal: bool) -> list[Column]:
        """The columns of blind steps from their ‖u‖² and ‖v‖², up to the first that needs care."""
        assert self.link
        columns = []
        for uu, vv in zip(squares[::2], squares[1::2], strict=True):
            mu, nu = sqrt(uu), sqrt(vv)
            beta, alpha = mu * self.nu / self.link, mu * nu / self.link
            size, ranged = max(self.size, alpha, beta), in_range(self.vectors, uu)
            if not (ranged and in_range(self.vectors, vv)):
                break
            if orthogonal and not self.wear.take(beta, alpha, size):
                break
            self.size = size
            self.mu, self.nu, self.alpha, self.sign = mu, nu, alpha, -self.sign
            self.blind[self.k] = self.wear.twice
            self.k += 1
            columns.append((beta, alpha))
            if rows:
                rows.norms.append(self.sign * nu)
        return columns

    def repeat(self, first: Self, rows: Holder | None) -> Steps[object]:
        """The next step of a second pass, which must round as that of the `first` pass did."""
        if self.k not in first.blind:
            return (yield from self.step(rows, rows is not None))
        self.wear.twice = first.blind[self.k]
        return (yield from self.burst(1, rows, rows is not None))

    def is_steady(self) -> bool:
        """Whether the norms and ‖A‖ leave a burst room to drift."""
        most = self.vectors.drift**2
        return all(1 / most < norm < most for norm in (self.mu, self.nu, sqrt(self.size)))
