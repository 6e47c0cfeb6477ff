"""One deadline and one callback for the several runs that a choice takes."""

from .._iteration.outcome import Iteration
from .._settings import Deadline, Settings


class Watch:
    """The callback hears of each iteration once, though a later run may go over it again."""

    def __init__(self, settings: Settings) -> None:
        self._callback, self._heard, self._offset = settings.callback, 0, 0
        self.deadline = Deadline(settings.limits.time_limit)
        self.stopped = False  # by the callback

    def over(self, settings: Settings, **limits: int) -> Settings:
        """The settings of the next run."""
        settings = settings.with_limits(time_limit=self.deadline.seconds_left(), **limits)
        settings.callback = None if self._callback is None else self._hear
        return settings

    def count_on(self) -> None:
        """The next run's iterations are new ones, and are numbered after those so far."""
        self._offset = self._heard

    def _hear(self, step: Iteration) -> bool:
        step = step._replace(iteration=step.iteration + self._offset)
        if self._callback is not None and step.iteration > self._heard:
            self._heard, self.stopped = step.iteration, bool(self._callback(step))
        return self.stopped
