"""The scalars of each iteration. They are put in the caller's units only when someone looks."""

from typing import NamedTuple

from .._subproblem.goals import Units
from .._subproblem.search import Trace, estimated_norms


class Iteration(NamedTuple):
    """The scalars of one iteration, from the recurrences.

    On the boundary `multiplier` is a recent estimate, and `gradient_norm` belongs to it.
    """

    iteration: int
    x_norm: float
    residual_norm: float
    gradient_norm: float
    multiplier: float
    on_boundary: bool
    item: int = 0  # the problem's place in a batch


class History:
    """A search's trace, as a sequence of `Iteration`."""

    def __init__(self, trace: Trace, radius: float, units: Units, item: int) -> None:
        self._trace, self._radius, self._units, self._item = trace, radius, units, item

    def __len__(self) -> int:
        return len(self._trace)

    def __getitem__(self, index: int) -> Iteration:
        multiplier, square, damped, gradient, crossing = self._trace[index]
        y, r = estimated_norms(multiplier, square, damped, self._radius if crossing else None)
        (b, a), k = self._units, index % len(self) + 1
        norms = y * self._units.x, r * b, gradient * a * b
        return Iteration(k, *norms, multiplier * a * a, crossing > 0, self._item)
