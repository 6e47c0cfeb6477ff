"""When one problem leaves A for its small factor, and when it comes back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from time import monotonic
from typing import Any, Protocol

from .._iteration.history import Iteration
from .._iteration.lstr import Lstr
from .._iteration.settings import Outcome, Settings
from .._subproblem.goals import Goal, Noise
from .problem import Problem
from .recheck import Recheck
from .reduction import Reduction


class Iterating(Protocol):
    """A session, on A or on its factor."""

    settings: Settings
    lstr: Lstr

    def iterate(self, goals: Sequence[Goal], settings: Settings) -> list[Outcome]: ...


class _Worthwhile(Exception):
    """The iterations that are left cost more than a reduction."""


class Shortcut:
    """Tries A until its progress is seen to be slow; then the factor, a better one, and A again."""

    def __init__(self, problem: Problem, worth: float, pose: Callable[..., Iterating]) -> None:
        """`worth` is the `break_even`, and `pose` makes a session of a small matrix and b."""
        self._problem, self._worth, self._pose = problem, worth, pose
        self._reduction: Reduction | None = None
        self._small: Iterating | None = None

    def iterate(self, whole: Iterating, goals: Sequence[Goal]) -> list[Outcome]:
        settings, start, spent = whole.settings, monotonic(), 0
        heard: list[bool] = []

        def resumed(base: Settings, **changes: Any) -> Settings:
            limit = settings.time_limit
            changes["time_limit"] = None if limit is None else limit - (monotonic() - start)
            callback = settings.callback and _once_each(settings.callback, heard)
            return replace(base, callback=callback, **changes)

        if not self._reduction:
            try:
                return whole.iterate(goals, resumed(settings, review=self._review))
            except _Worthwhile:
                spent = whole.lstr.spent()
            self._reduction = Reduction(self._problem.dense(), whole.lstr.krylov.first_image())
            self._small = self._open(self._reduction.usable)
        reduction, outcomes = self._reduction, list[Outcome]()
        while self._small and not outcomes:
            outcomes = self._small.iterate(goals, resumed(self._small.settings))
            stands, products = self._recheck(reduction, settings, goals, outcomes)
            if not stands:
                outcomes, spent, self._small = [], spent + products, None
                self._small = self._open(reduction.refine())
        outcomes = outcomes or whole.iterate(goals, resumed(settings))
        outcomes[0].products += spent + reduction.products
        reduction.products = 0
        return outcomes

    def _review(self, left: float) -> None:
        if left > self._worth:
            raise _Worthwhile

    def _open(self, usable: bool) -> Iterating | None:
        reduction = self._reduction
        return self._pose(reduction.matrix, reduction.b[0]) if reduction and usable else None

    def _recheck(
        self,
        reduction: Reduction,
        settings: Settings,
        goals: Sequence[Goal],
        outcomes: list[Outcome],
    ) -> tuple[bool, int]:
        """Whether all stand, and the products that it took to find out. The hardest goes first."""
        products = 0
        for goal, outcome in reversed([*zip(goals, outcomes, strict=True)]):
            noise = goal.noise if isinstance(goal, Noise) else None
            stands = Recheck(reduction, settings, outcome, noise).passes(not outcome.measured)
            products += outcome.products
            if not stands:
                return False, products
        return True, products


def _once_each(callback: Callable[[Iteration], object], heard: list[bool]) -> Callable[..., bool]:
    """A new attempt repeats the iterations. The callback is not asked again what it has `heard`."""
    replies = iter(heard.copy())

    def call(step: Iteration) -> bool:
        if (reply := next(replies, None)) is None:
            heard.append(reply := bool(callback(step)))
        return reply

    return call
