"""One deadline and one callback for the several runs that a choice takes."""

from dataclasses import replace
from math import inf
from time import monotonic
from typing import Any

from .._iteration.outcome import Iteration, Settings


class Watch:
    """The callback hears of each iteration once, though a later run may go over it again."""

    def __init__(self, settings: Settings) -> None:
        self._callback, self._heard, self._offset = settings.callback, 0, 0
        self.deadline = inf if settings.time_limit is None else monotonic() + settings.time_limit
        self.stopped = False  # by the callback

    def over(self, settings: Settings, **changes: Any) -> Settings:
        """The settings of the next run."""
        left = None if self.deadline == inf else max(self.deadline - monotonic(), 0.0)
        hear = self._hear if self._callback else None
        return replace(settings, **{"time_limit": left, "callback": hear} | changes)

    def count_on(self) -> None:
        """The next run's iterations are new ones, and are numbered after those so far."""
        self._offset = self._heard

    def _hear(self, step: Iteration) -> bool:
        step = step._replace(iteration=step.iteration + self._offset)
        if self._callback and step.iteration > self._heard:
            self._heard, self.stopped = step.iteration, bool(self._callback(step))
        return self.stopped
