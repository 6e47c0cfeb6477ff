"""Progress on standard error: a bar for a person who watches, and a few lines for a log.

A `Bar` takes the fraction of the work that is done, and draws it on the `Display` that suits the
stream. For one problem, that fraction is the descent of ‖g‖ to its tolerance, in logarithms.
"""

import os
import sys
from collections.abc import Iterator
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

# The width of the bar, in characters.
BAR_WIDTH = 24
# The least number of seconds between two drawings.
REDRAW_SECONDS = 0.1
# The least number of seconds between two lines of a log, except before the last line.
LOG_GAP_SECONDS = 1.0
# After this many seconds a log gets a line, however little was gained. The wait then doubles.
FIRST_SILENCE_SECONDS = 10.0
TQDM_FORMAT = "|{bar}| {percentage:3.0f}% {desc}  {elapsed}<{remaining}"


class Display(Protocol):
    """A way to show on a stream that the fraction `done` of the work is done."""

    def draw(self, done: float, text: str) -> None: ...

    def end(self, done: float, text: str) -> None: ...


class Bar:
    """The progress of one call. It costs nothing until it is first shown."""

    def __init__(self) -> None:
        self._display: Display | None = None
        self._next_drawing = 0.0
        self._done = 0.0
        self._text = ""

    def show(self, done: float, text: str) -> None:
        """`done` runs from 0 to 1. The bar never moves back."""
        self._done = min(max(self._done, done), 1.0)
        self._text = text
        now = monotonic()
        if now >= self._next_drawing and sys.stderr is not None:
            self._next_drawing = now + REDRAW_SECONDS
            # A closed stream must not cost the caller the answer.
            with suppress(OSError, ValueError):
                if not self._display:
                    self._display = _display_on(sys.stderr)
                self._display.draw(self._done, text)

    def close(self, finished: bool) -> None:
        """End the display. A bar that has `finished` is drawn full."""
        display = self._display
        self._display = None
        if display:
            with suppress(OSError, ValueError):
                display.end(1.0 if finished else self._done, self._text)


class IterationBar:
    """A callback that draws each iteration, and then passes it to the caller's callback."""

    def __init__(self, settings: Settings) -> None:
        # The owner sets this after a success, so that the bar ends full.
        self.is_finished = False
        self._settings = settings
        self._callback = settings.callback
        self._bar = Bar()
        self._first_gradient = 0.0

    def __call__(self, step: Iteration) -> object:
        tolerances = self._settings.tolerances
        if not self._first_gradient:
            self._first_gradient = step.gradient_norm
        goal = max(tolerances.rtol * self._first_gradient, tolerances.atol)
        by_gradient = descent(self._first_gradient, step.gradient_norm, goal)
        by_limit = step.iteration / self._settings.limits.max_iter
        norms = f"residual {step.residual_norm:.4g}  gradient {step.gradient_norm:.1e}"
        self._bar.show(max(by_gradient, by_limit), f"iteration {step.iteration}  {norms}")
        return None if self._callback is None else self._callback(step)

    def close(self) -> None:
        self._bar.close(self.is_finished)


@contextmanager
def showing_iterations(settings: Settings) -> Iterator[IterationBar]:
    """A context in which the callback of these settings also draws a bar."""
    callback = settings.callback
    bar = IterationBar(settings)
    settings.callback = bar
    try:
        yield bar
    finally:
        settings.callback = callback
        bar.close()


def descent(first: float, now: float, goal: float) -> float:
    """How far a norm has come from `first` to `goal`, from 0 to 1 on a logarithmic scale."""
    if first > now > goal > 0:
        return log(first / now) / log(first / goal)
    return float(now <= goal)


class TerminalDisplay:
    """One line that is drawn over itself."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._length = 0

    def draw(self, done: float, text: str) -> None:
        line = _line(done, text)
        _write(self._stream, "\r" + line.ljust(self._length))
        self._length = len(line)

    def end(self, done: float, text: str) -> None:
        self.draw(done, text)
        _write(self._stream, "\n")


class LogDisplay:
    """Whole lines: the first, one for each tenth, one after each long silence, and the last."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._last_line = ""
        self._last_time = monotonic()
        self._last_tenth = 0
        self._longest_silence = FIRST_SILENCE_SECONDS

    def draw(self, done: float, text: str) -> None:
        now = monotonic()
        silence = now - self._last_time
        tenth = int(10 * done)
        if silence >= self._longest_silence:
            self._longest_silence *= 2
        elif self._last_line and (tenth == self._last_tenth or silence < LOG_GAP_SECONDS):
            return
        self._last_time = now
        self._last_tenth = tenth
        self._last_line = _line(done, text)
        _write(self._stream, self._last_line + "\n")

    def end(self, done: float, text: str) -> None:
        line = _line(done, text)
        if line != self._last_line:
            _write(self._stream, line + "\n")


class TqdmDisplay:
    """A widget in a notebook. On a terminal it takes its place among the caller's own bars."""

    def __init__(self, stream: TextIO, notebook: bool) -> None:
        with loading:
            tqdm = _without_side_effects(_tqdm_class(notebook))
        # On a terminal, None clears a bar that is below another. It would clear every widget.
        leave = True if notebook else None
        self._bar = tqdm(total=1.0, file=stream, bar_format=TQDM_FORMAT, leave=leave)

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
    if not notebook and not (hasattr(stream, "isatty") and stream.isatty()):
        return LogDisplay(stream)
    if notebook or _has_size(stream):
        with suppress(ImportError):
            return TqdmDisplay(stream, notebook)
    return TerminalDisplay(stream)


def _has_size(stream: TextIO) -> bool:
    """A container's terminal may claim to have no rows, and then tqdm draws nothing."""
    with suppress(AttributeError, OSError):
        return all(os.get_terminal_size(stream.fileno()))
    return True


def _is_notebook(stream: TextIO) -> bool:
    """Whether a kernel runs this process, and the stream has not been redirected to a file."""
    ipython = if_imported("IPython")
    shell = ipython.get_ipython() if ipython else None
    return hasattr(shell, "kernel") and not isinstance(stream, TextIOWrapper | StringIO)


def _tqdm_class(notebook: bool) -> Any:
    if notebook:
        try:
            import_module("ipywidgets")
        except ImportError:  # `tqdm.auto` would make the same choice, but with a warning.
            return import_module("tqdm.std").tqdm
    return import_module("tqdm.auto").tqdm


@cache
def _without_side_effects(base: Any) -> Any:
    """tqdm without its monitor thread, and with only the half of its lock that is for threads.

    To make the other half would fix the start method of `multiprocessing`.
    """
    lock = import_module("tqdm.std").TqdmDefaultWriteLock.th_lock
    return type("tqdm", (base,), {"monitor_interval": 0, "_lock": lock})


def _line(done: float, text: str) -> str:
    filled = "#" * round(BAR_WIDTH * done)
    return f"[{filled:.<{BAR_WIDTH}}] {done:4.0%} {text}"


def _write(stream: TextIO, text: str) -> None:
    # The text goes in one piece, so that the lines of two threads do not mix.
    stream.write(text)
    if hasattr(stream, "flush"):
        stream.flush()
