"""min ‖r + J diag(w) z‖ for each item of a point, by LSTR. Its unit is ‖r‖."""

from collections.abc import Iterator
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np

from .._batch.run import run_batch
from .._engine.options import Options
from .._engine.session import Session
from .._operators.operator import Operator
from .._status import Status
from .._subproblem.goals import Goal, Radius
from .._subproblem.rules import Care
from .._typing import Array, Lanes
from ._implicit import Implicit
from ._model import Model
from ._point import Point
from ._rows import Record

# A step in so few dimensions is found to rounding, as is one with a formed J. In more, LSTR ends
# once it is sure of a fraction of the best decrease, or at a limit that grows on demand.
EXACT, FRACTION, LIMIT = 20, 0.9, 40
BARE: dict[str, Any] = {"care": Care.NONE, "rows": 0, "audit": False, "test_adjoint": False}


@dataclass
class Solution(Record):
    p: Array  # diag(w) z
    length: Lanes  # ‖z‖
    multiplier: Lanes
    iterations: Lanes


class Linear:
    """For a single fit it keeps the last Krylov space, which serves every radius."""

    def __init__(self, model: Model, deadline: float) -> None:
        self._model, self._rows, self._deadline = model, model.rows, deadline
        self.limit = LIMIT
        self._kept: tuple[Array, Array, Session] | None = None  # r and w, and their space

    def lengthen(self) -> None:
        self.limit, self._kept = 2 * self.limit, None

    def is_late(self) -> bool:
        return monotonic() >= self._deadline

    def solve(
        self, point: Point, w: Array, r: Array, kind: type[Goal], values: Lanes, limit: int = 0
    ) -> Solution:
        """For radii or for multipliers."""
        norm = self._rows.column(point.norm)
        values = values / point.norm if kind is Radius else values
        if len(values) > 1:
            z, *scalars = self._together(point, w, r / -norm, kind, values)
        else:
            z, *scalars = self._alone(point, w, r, kind(float(values[0])), limit or self.limit)
        return Solution(w * (z * norm), scalars[0] * point.norm, *scalars[1:])

    def _alone(self, point: Point, w: Array, r: Array, goal: Goal, limit: int) -> list[Any]:
        if self._kept and self._kept[0] is r and bool((self._kept[1] == w).all()):
            session = self._kept[2]
        else:
            J, weights = point.J, w[0]
            if isinstance(J, Implicit):
                A = Operator(lambda z: J.forward(weights * z), lambda u: weights * J.adjoint(u))
            else:
                A = (J[0] * weights[:, None]).T
            options = self._options(int((weights != 0).sum()), limit)
            session = Session(A, r[0] / -float(point.norm[0]), options, False, **BARE)
            self._kept = (r, w, session) if r is point.r else self._kept
        (result,) = session.run([goal])
        z = result.x[None] * (np.nan if result.status is Status.NOT_FINITE else 1.0)
        return [z, *map(np.atleast_1d, (result.x_norm, result.multiplier, result.iterations))]

    def _together(
        self, point: Point, w: Array, b: Array, kind: type[Goal], values: Lanes
    ) -> list[Any]:
        xp, z, scalars = self._rows.xp, w * 0.0, np.zeros((3, len(values)))
        A = point.J * w[:, :, None]
        for place, count in self._alike(w != 0):
            items = place if isinstance(place, slice) else place[0][:, 0]
            options, given = self._options(count, LIMIT), values[items]
            stack = xp.swapaxes(A[place], 1, 2)
            found = run_batch(stack, b[items], kind, lambda _, v=given: v, options, **BARE)  # type: ignore[misc]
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

    def _options(self, columns: int, limit: int) -> Options:
        model, rank = self._model, min(columns, self._model.m)
        if model.formed:
            rtol = self._rows.eps**0.75
            return Options(rtol=rtol, min_iter=rank, max_iter=2 * rank + 2, reorthogonalize=True)
        least = rank if rank <= EXACT else 0
        return Options(
            rtol=model.eps, min_iter=least, max_iter=max(limit, least), fraction_opt=FRACTION,
            reorthogonalize=True, time_limit=max(self._deadline - monotonic(), 0.0),
        )  # fmt: skip
