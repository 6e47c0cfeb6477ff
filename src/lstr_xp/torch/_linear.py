"""min ‖r + J diag(w) z‖ for each item of a point, by LSTR. Its unit is ‖r‖."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from .._batch.session import BatchSession
from .._engine.options import Options
from .._engine.session import KrylovSession
from .._operators.operator import Operator
from .._settings import Deadline, InnerSolve, StoppingMode
from .._status import Status
from .._subproblem.goal import Goal, Multiplier, Radius
from .._typing import Array, PerItem
from ._direct import damped
from ._implicit import Implicit
from ._model import SHORT, Model
from ._point import Point
from ._rows import HostRows, Record, merged

# A step in so few dimensions is found to rounding, as is one with a formed J. In more, LSTR ends
# once it is sure of a fraction of the best decrease, or at a limit that grows on demand.
EXACT, FRACTION, LIMIT = 20, 0.9, 10
BARE = InnerSolve(StoppingMode.GRADIENT, is_checked=False)


@dataclass
class Solution(Record):
    p: Array  # diag(w) z
    length: PerItem  # ‖z‖
    multiplier: PerItem
    iterations: PerItem


class Linear:
    """For a single fit it keeps the last Krylov space, which serves every radius."""

    def __init__(self, model: Model, deadline: Deadline) -> None:
        self._model, self._rows, self._deadline = model, model.rows, deadline
        self.limit, self._is_direct = LIMIT, isinstance(model.rows, HostRows) and model.n <= SHORT
        self._kept: tuple[Array, Array, KrylovSession] | None = None  # r and w, and their space
        self._last: KrylovSession | None = None

    def lengthen(self, factor: float) -> None:
        self.limit, self._kept = int(factor * self.limit), None

    def is_late(self) -> bool:
        return self._deadline.has_passed()

    def solve(
        self, point: Point, w: Array, r: Array, kind: type[Goal], values: PerItem
    ) -> Solution:
        """For radii or for multipliers."""
        norm, is_radius = self._rows.column(point.norm), kind is Radius
        values, zeros = values / point.norm if is_radius else values, np.zeros(len(values))
        found, left = Solution(w, zeros, zeros if is_radius else values, zeros), zeros == 0
        if self._is_direct:
            found.p, sound = damped(point.J, w, r / -norm, found.multiplier)
            found.length = self._rows.norms(found.p)
            left = ~(sound & (found.length <= (values if is_radius else inf)))
        if left.any():
            some, w_, r_ = (point, w, r) if left.all() else (point[left], w[left], r[left])
            if len(some.norm) > 1:
                rest = self._together(some, w_, r_ / -norm[left], kind, values[left])
            else:
                rest = self._alone(some, w_, r_, kind(float(values[left][0])))
            found = merged(found, left, Solution(*rest))
        return replace(found, p=w * (found.p * norm), length=found.length * point.norm)

    def correction(self, point: Point, w: Array, miss: Array, multiplier: PerItem) -> Solution:
        """The move that cancels `miss` under this damping.

        With no formed J it stays in the step's Krylov space, and so costs only one product.
        """
        if self._model.formed:
            return self.solve(point, w, miss, Multiplier, multiplier)
        assert self._last
        norm, g = float(point.norm[0]), w[0] * point.J.adjoint(miss[0] / float(point.norm[0]))
        z = self._last.lstr.krylov.apply_inverse(g, float(multiplier[0]))[None] * -norm
        return Solution(w * z, self._rows.norms(z), multiplier, np.zeros(1))

    def _alone(self, point: Point, w: Array, r: Array, goal: Goal) -> list[Any]:
        if self._kept and self._kept[0] is r and bool((self._kept[1] == w).all()):
            session = self._kept[2]
        else:
            J, weights = point.J, w[0]
            if isinstance(J, Implicit):
                A = Operator(lambda z: J.forward(weights * z), lambda u: weights * J.adjoint(u))
            else:
                A = (J[0] * weights[:, None]).T
            options = self._options(int((weights != 0).sum()))
            session = KrylovSession(A, r[0] / -float(point.norm[0]), options, False, BARE)
            self._kept = (r, w, session) if r is point.r else self._kept
        self._last, (result,) = session, session.run([goal])
        z = result.x[None] * (np.nan if result.status is Status.NOT_FINITE else 1.0)
        return [z, *map(np.atleast_1d, (result.x_norm, result.multiplier, result.iterations))]

    def _together(
        self, point: Point, w: Array, b: Array, kind: type[Goal], values: PerItem
    ) -> list[Any]:
        xp, z, scalars = self._rows.xp, w * 0.0, np.zeros((3, len(values)))
        A = point.J * w[:, :, None]
        for place, count in self._alike(w != 0):
            items = place if isinstance(place, slice) else place[0][:, 0]
            options = self._options(count)
            stack = xp.swapaxes(A[place], 1, 2)
            found = BatchSession(stack, b[items], options, BARE).run(kind, values[items])
            z[place], scalars[:, items] = (
                found.x,
                (found.x_norm, found.multiplier, found.iterations),
            )
        return [z, *scalars]

    def _alike(self, used: Array) -> Iterator[tuple[Any, int]]:
        """The used columns of the items that have equally many. A zero one would slow its item."""
        if (used := self._rows.host(used)).all():
            yield slice(None), used.shape[1]
            return
        counts, order = used.sum(axis=1), np.argsort(~used, axis=1, kind="stable")
        for count in np.unique(counts[counts > 0]).tolist():
            items = np.flatnonzero(counts == count)
            yield (items[:, None], order[items, :count]), count

    def _options(self, columns: int) -> Options:
        model, rank = self._model, min(columns, self._model.m)
        if model.formed:
            rtol = self._rows.eps**0.75
            return Options(rtol=rtol, min_iter=rank, max_iter=2 * rank + 2, reorthogonalize=True)
        least = rank if rank <= EXACT else 0
        return Options(
            rtol=model.eps, min_iter=least, max_iter=max(self.limit, least), fraction_opt=FRACTION,
            reorthogonalize=True, time_limit=self._deadline.seconds_left(),
        )  # fmt: skip
