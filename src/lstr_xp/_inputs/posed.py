"""The engine's arguments, and the way from its results back to the caller's terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._autograd import SolverArguments
from .._backends.backend import Backend
from .._batch.result import BatchResult, ItemResults
from .._engine.options import Options
from .._result import Result
from .._subproblem.goal import Goal, Multiplier, NoiseNorm
from .._typing import Array, HostArray
from . import units as _units
from .flat import Side


class Posed:
    """Arguments that the engine takes as they are."""

    __slots__ = ("A", "b", "options")

    def __init__(self, A: Any, b: Any, options: Options) -> None:
        self.A, self.b, self.options = A, b, options

    def goals(
        self, goals: Sequence[Goal], values: Sequence[Any]
    ) -> tuple[Sequence[Goal], Sequence[Any]]:
        """The goals, and the caller's numbers behind them, for the engine."""
        return goals, values

    def numbers(self, kind: type[Goal], numbers: HostArray) -> HostArray:
        """The goals of a batch for the engine."""
        return numbers

    def value(self, kind: type[Goal], value: Any) -> Any:
        """What the caller gave for a goal, as far as its gradient is concerned."""
        return value

    def result(self, result: Result) -> Result:
        return result

    def batch(self, x: Array, items: ItemResults) -> BatchResult:
        return BatchResult(x, items)

    def arguments(self, inner: SolverArguments) -> SolverArguments:
        """Those of a copy of a `Solver`, given the engine's."""
        return inner


class Rewritten(Posed):
    """Arguments that differ from the caller's."""

    backend: Backend  # only if there is more to do than to watch for a tree
    units: HostArray | None = None  # of the weights, unless all are 1
    products = 0  # that no result has counted yet
    is_lazy = False  # the engine was given a b on the host in place of a lazy one

    def __init__(self, A: Any, b: Any, options: Options, x: Side) -> None:
        self.A, self.b, self.options, self.x = A, b, options, x
        self.own: dict[str, Any] = {"A": A}  # the caller's arguments, where the engine's differ

    def goals(
        self, goals: Sequence[Goal], values: Sequence[Any]
    ) -> tuple[Sequence[Goal], Sequence[Any]]:
        if self.units is None:
            return goals, values
        pairs = zip(goals, values, strict=True)
        return [*map(self._goal, goals)], [self.value(type(goal), value) for goal, value in pairs]

    def numbers(self, kind: type[Goal], numbers: HostArray) -> HostArray:
        return numbers if self.units is None else _units.inner_values(kind, numbers, self.units)

    def value(self, kind: type[Goal], value: Any) -> Any:
        if self.units is None or kind not in _units.GOALS:
            return value
        return self.backend.scale_goal_value(value, self.units, _units.GOALS[kind][1])

    def result(self, result: Result) -> Result:
        if self.units is not None:
            result = _units.outer_result(result, float(self.units[0]))
        if self.products:
            result, self.products = replace(result, products=result.products + self.products), 0
        return replace(result, x=self.x.split(result.x)) if self.x.layout else result

    def batch(self, x: Array, items: ItemResults) -> BatchResult:
        if self.units is not None:
            items = _units.outer_items(items, self.units)
        if extra := self.products:
            made = {i: replace(r, products=r.products + extra) for i, r in items.made.items()}
            fields = items.fields | {"products": items.fields["products"] + extra}
            items = ItemResults(fields, made, items.traces)
        if self.x.layout:
            return BatchResult(self.x.split(x), items)
        return BatchResult(self.backend.deliver(x) if self.is_lazy else x, items)

    def arguments(self, inner: SolverArguments) -> SolverArguments:
        own = dict(self.own)
        A, b = own.pop("A"), own.pop("b", inner.b)
        options: Any = {**inner.options, **own}
        return SolverArguments(A, b, options)

    def _goal(self, goal: Goal) -> Goal:
        if not isinstance(goal, Multiplier | NoiseNorm):
            return goal
        number = goal.noise if isinstance(goal, NoiseNorm) else goal.given
        return type(goal)(self.numbers(type(goal), np.array([number])).item())
