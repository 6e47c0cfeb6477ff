"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import log
from time import monotonic

from .._iteration.history import Iteration
from .._iteration.settings import Settings

WIDTH = 24
PERIOD = 0.1  # seconds between two drawings


class Bar:
    """One line that is drawn over itself."""

    def __init__(self) -> None:
        self._due, self._length = 0.0, 0
        self._done, self._text = 0.0, ""

    def show(self, done: float, text: str) -> None:
        """`done` runs from 0 to 1. The bar never moves back."""
        self._done, self._text = min(max(done, self._done), 1.0), text
        if (now := monotonic()) >= self._due:
            self._due = now + PERIOD
            self._draw("")

    def close(self, finished: bool) -> None:
        if self._text:
            self._done = 1.0 if finished else self._done
            self._draw("\n")

    def _draw(self, end: str) -> None:
        line = f"[{'#' * round(WIDTH * self._done):.<{WIDTH}}] {self._done:4.0%} {self._text}"
        print("\r" + line.ljust(self._length), end=end, file=sys.stderr, flush=True)
        self._length = len(line)


def descent(first: float, now: float, goal: float) -> float:
    """How far a norm has come from `first` to `goal`, on a logarithmic scale."""
    return log(first / now) / log(first / goal) if first > now > goal > 0 else float(now <= goal)


@contextmanager
def showing(settings: Settings) -> Iterator[Callable[[bool], None]]:
    """Draw each iteration, before the callback sees it. Call the value to say how it ended."""
    bar, callback, first, finished = Bar(), settings.callback, 0.0, False

    def draw(step: Iteration) -> object:
        nonlocal first
        first = first or step.gradient_norm
        done = descent(first, step.gradient_norm, max(settings.rtol * first, settings.atol))
        text = f"residual {step.residual_norm:.4g}  gradient {step.gradient_norm:.1e}"
        bar.show(
            max(done, step.iteration / settings.max_iter), f"iteration {step.iteration}  {text}"
        )
        return callback and callback(step)

    def end(success: bool) -> None:
        nonlocal finished
        finished = success

    settings.callback = draw
    try:
        yield end
    finally:
        settings.callback = callback
        bar.close(finished)
