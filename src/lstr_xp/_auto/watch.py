"""One deadline and one callback for the several runs that a choice takes."""

from dataclasses import replace
from math import inf
from time import monotonic
from typing import Any

from .._iteration.history import Iteration
from .._iteration.settings import Settings


class Watch:
    """The callback hears of each iteration once, though later runs go over it again."""

    def __init__(self, settings: Settings) -> None:
        self._callback, self._heard = settings.callback, 0
        self._deadline = inf if settings.time_limit is None else monotonic() + settings.time_limit
        self.stopped = False  # by the callback

    def over(self, settings: Settings, **changes: Any) -> Settings:
        """The settings of the next run."""
        left = None if self._deadline == inf else max(self._deadline - monotonic(), 0.0)
        hear = self._hear if self._callback else None
        return replace(settings, **{"time_limit": left, "callback": hear} | changes)

    def _hear(self, step: Iteration) -> bool:
        if self._callback and step.iteration > self._heard:
            self._heard, self.stopped = step.iteration, bool(self._callback(step))
        return self.stopped
