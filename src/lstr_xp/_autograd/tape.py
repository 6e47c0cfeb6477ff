"""The interface between the front ends and automatic differentiation.

A front end makes a tape from its arguments, solves with the tape's `A`, and passes the results
through `attach` or `attach_batch`. The iteration itself is never recorded.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._batch.result import ItemResults
from .._engine.options import Options
from .._result import Result
from .._subproblem.goal import Goal
from .._typing import Array


class SolverArguments(NamedTuple):
    """What a `Solver` is made from."""

    A: Any
    b: Any
    options: Options


class Tape(ABC):
    """Connects a solution to the arguments that it came from, so that gradients can reach them."""

    __slots__ = ()

    # The solve must use this in place of the caller's A.
    A: Any

    @abstractmethod
    def arguments(self, b: Array, options: dict[str, Any]) -> SolverArguments:
        """The arguments for a copy of a `Solver`, given the b and the options that it has kept."""

    @abstractmethod
    def begin(self) -> None:
        """Prepare for a further solve by the same `Solver`."""

    @abstractmethod
    def attach(
        self, results: list[Result], goals: Sequence[Goal], values: Sequence[Any]
    ) -> list[Result]:
        """The results, each with a differentiable x.

        `values` holds the radius, noise norm or multiplier of each goal as the caller gave it.
        """

    @abstractmethod
    def attach_batch(self, x: Array, items: ItemResults, kind: type[Goal], value: Any) -> Array:
        """The x of a batch, made differentiable. `value` is as the caller gave it."""
