"""Extreme weights are multiplied by a unit u. That scales residuals by u, λ and gradients by u²."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any, TypeVar, cast

import numpy as np

from .._batch.result import BatchedHistories, ItemResults
from .._iteration.outcome import Iteration
from .._result import Result
from .._subproblem.goal import Goal, Multiplier, NoiseNorm
from .._typing import HostArray

POWERS = {"residual_norm": 1, "gradient_norm": 2, "multiplier": 2}
GOALS: dict[type[Goal], tuple[str, int]] = {
    NoiseNorm: ("noise_norm", 1),
    Multiplier: ("multiplier", 2),
}
T = TypeVar("T")


def times(value: T, factor: Any, power: int) -> T:
    """One factor at a time, since its square may be out of range."""
    with np.errstate(all="ignore"):
        for _ in range(power):
            value = value * factor
    return value


def inner_values(kind: type[Goal], values: HostArray, units: HostArray) -> HostArray:
    name, power = GOALS.get(kind, ("radius", 0))
    scaled = times(values, units, power)
    if power and not (scaled < inf).all():
        raise ValueError(f"{name} is out of range beside weights that are so small")
    return scaled


def inner_options(options: dict[str, Any], units: HostArray) -> dict[str, Any]:
    """A batch has one `atol`, so it is the strictest of its items'."""
    changed: dict[str, Any] = {}
    if "atol" in options:
        largest = float(np.finfo(float).max)
        changed["atol"] = min(times(options["atol"], float(units.min()), 2), largest)
    if "callback" in options:
        changed["callback"] = _outer_callback(options["callback"], (1 / units).tolist())
    return options | changed


def outer_result(result: Result, unit: float) -> Result:
    steps = tuple(step._replace(**_outer(step, 1 / unit)) for step in result.history)
    return replace(result, **_outer(result, 1 / unit), _history=cast(Any, steps))


def outer_items(items: ItemResults, units: HostArray) -> ItemResults:
    fields = {name: times(items.fields[name], 1 / units, power) for name, power in POWERS.items()}
    made = {i: outer_result(result, float(units[i])) for i, result in items.made.items()}
    return ItemResults(
        items.fields | fields, made, [_outer_traces(t, 1 / units) for t in items.traces]
    )


def _outer(numbers: Result | Iteration, size: float) -> dict[str, Any]:
    return {name: times(getattr(numbers, name), size, power) for name, power in POWERS.items()}


def _outer_callback(callback: Callable[[Iteration], object], sizes: list[float]) -> Any:
    return lambda step: callback(step._replace(**_outer(step, sizes[step.item])))


def _outer_traces(traces: BatchedHistories, sizes: HostArray) -> BatchedHistories:
    sizes, (value, tolerance, b, a) = sizes[traces.items], traces.numbers
    value = times(value, sizes, GOALS.get(traces.kind, ("radius", 0))[1])
    return traces._replace(numbers=np.array([value, tolerance, *times([b, a], sizes, 1)]))
