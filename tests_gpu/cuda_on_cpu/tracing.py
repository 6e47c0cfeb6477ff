"""A record of all that is asked of the devices."""

import ctypes
from contextlib import contextmanager
from typing import NamedTuple

from .loader import install


class Event(NamedTuple):
    kind: str  # kernel, memset, copy, sync, malloc, free, pool, mark, or a library such as cublas
    name: str
    size: int  # bytes of memory, threads of a kernel, or entries in a library's call
    device: int
    stream: int


@contextmanager
def trace():
    """Yields a list, which is filled with the events at the end."""
    core, events = install(), []
    import cupy

    class Pool(cupy.cuda.MemoryHook):  # the runtime sees only what the pool does not have
        def malloc_preprocess(self, size, **_):
            core.coc_note(b"pool", b"allocation", ctypes.c_longlong(size))

    core.coc_trace(True)
    try:
        with Pool():
            yield events
    finally:
        core.coc_trace(False)
        for line in core.coc_take_trace().decode().splitlines():
            kind, name, *numbers = line.split()
            events.append(Event(kind, name, *map(int, numbers)))


def mark(*_):
    """Put an event of kind "mark" into the trace. It serves as a solver's callback."""
    install().coc_note(b"mark", b"mark", ctypes.c_longlong(0))
