"""Progress on standard error: a bar for a person who watches, and a few lines for a log."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from io import StringIO, TextIOWrapper
from math import log
from time import monotonic
from typing import Any, Protocol, TextIO

from .._backends.runtime import if_imported, loading
from .._iteration.outcome import Iteration
from .._settings import Settings

WIDTH = 24
PERIOD = 0.1  # seconds between two drawings
LEAST_GAP = 1.0  # seconds between two lines of a log, except before the last
FIRST_SILENCE = 10.0  # seconds after which a log gets a line, however little was gained
LAYOUT = "|{bar}| {percentage:3.0f}% {desc}  {elapsed}<{remaining}"


class Display(Protocol):
    def draw(self, done: float, text: str) -> None: ...

    def end(self, done: float, text: str) -> None: ...


class Bar:
    """The progress of one call. It costs nothing until it is first shown."""

    def __init__(self) -> None:
        self._display: Display | None = None
        self._due, self._done, self._text = 0.0, 0.0, ""

    def show(self, done: float, text: str) -> None:
        """`done` runs from 0 to 1. The bar never moves back."""
        self._done, self._text = min(max(self._done, done), 1.0), text
        if (now := monotonic()) >= self._due and sys.stderr is not None:
            self._due = now + PERIOD
            with suppress(OSError, ValueError):  # a closed stream must not cost the answer
                self._display = self._display or _display_on(sys.stderr)
                self._display.draw(self._done, text)

    def close(self, finished: bool) -> None:
        display, self._display = self._display, None
        if display:
            with suppress(OSError, ValueError):
                display.end(1.0 if finished else self._done, self._text)


class Line:
    """One line that is drawn over itself."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._length = stream, 0

    def draw(self, done: float, text: str) -> None:
        line = _line(done, text)
        _write(self._stream, "\r" + line.ljust(self._length))
        self._length = len(line)

    def end(self, done: float, text: str) -> None:
        self.draw(done, text)
        _write(self._stream, "\n")


class Log:
    """Whole lines: the first, one for each tenth, one after each doubled silence, and the last."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._last = stream, ""
        self._time, self._tenth, self._silence = monotonic(), 0, FIRST_SILENCE

    def draw(self, done: float, text: str) -> None:
        now, tenth = monotonic(), int(10 * done)
        if now - self._time >= self._silence:
            self._silence *= 2
        elif self._last and (tenth == self._tenth or now - self._time < LEAST_GAP):
            return
        self._time, self._tenth, self._last = now, tenth, _line(done, text)
        _write(self._stream, self._last + "\n")

    def end(self, done: float, text: str) -> None:
        if (line := _line(done, text)) != self._last:
            _write(self._stream, line + "\n")


class Tqdm:
    """A widget in a notebook. On a terminal it takes its place among the caller's own bars."""

    def __init__(self, stream: TextIO, notebook: bool) -> None:
        with loading:
            kind = _quiet(_tqdm_class(notebook))
        # None clears a bar that is below another, but it would clear every widget.
        self._bar = kind(total=1.0, file=stream, bar_format=LAYOUT, leave=notebook or None)

    def draw(self, done: float, text: str) -> None:
        self._bar.n = done
        self._bar.set_description_str(text)

    def end(self, done: float, text: str) -> None:
        try:
            self.draw(done, text)
        finally:
            self._bar.close()


def _display_on(stream: TextIO) -> Display:
    notebook = _is_notebook(stream)
    if not (notebook or (hasattr(stream, "isatty") and stream.isatty())):
        return Log(stream)
    if notebook or _has_size(stream):
        with suppress(ImportError):
            return Tqdm(stream, notebook)
    return Line(stream)


def _has_size(stream: TextIO) -> bool:
    """A container's terminal may claim to have no rows, and then tqdm draws nothing."""
    with suppress(AttributeError, OSError):
        return all(os.get_terminal_size(stream.fileno()))
    return True


def _is_notebook(stream: TextIO) -> bool:
    """A kernel runs this process, and the stream has not been redirected to a file."""
    ipython = if_imported("IPython")
    shell = ipython and ipython.get_ipython()
    return hasattr(shell, "kernel") and not isinstance(stream, TextIOWrapper | StringIO)


def _tqdm_class(notebook: bool) -> Any:
    if notebook:
        try:
            import_module("ipywidgets")
        except ImportError:  # `tqdm.auto` would make the same choice, with a warning
            return import_module("tqdm.std").tqdm
    return import_module("tqdm.auto").tqdm


@cache
def _quiet(base: Any) -> Any:
    """tqdm without its monitor thread, and with only the half of its lock that is for threads.

    To make the other half would fix the start method of `multiprocessing`.
    """
    lock = import_module("tqdm.std").TqdmDefaultWriteLock.th_lock
    return type("tqdm", (base,), {"monitor_interval": 0, "_lock": lock})


def _line(done: float, text: str) -> str:
    return f"[{'#' * round(WIDTH * done):.<{WIDTH}}] {done:4.0%} {text}"


def _write(stream: TextIO, text: str) -> None:
    stream.write(text)  # in one piece, so that the lines of two threads do not mix
    if hasattr(stream, "flush"):
        stream.flush()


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
        done = descent(
            first,
            step.gradient_norm,
            max(settings.tolerances.rtol * first, settings.tolerances.atol),
        )
        text = f"residual {step.residual_norm:.4g}  gradient {step.gradient_norm:.1e}"
        bar.show(
            max(done, step.iteration / settings.limits.max_iter),
            f"iteration {step.iteration}  {text}",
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
