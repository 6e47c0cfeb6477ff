"""A pool of threads that belongs to one solve, and whose threads end with that solve."""

import os
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

# Each thread gets work on at least this many entries. The value is heuristic: less work does not
# repay the time to wake a thread.
MIN_ENTRIES_PER_THREAD = 2**17


def default_threads() -> int:
    """The number of cores that this process may use, or `OMP_NUM_THREADS` if that is smaller."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = os.cpu_count() if affinity is None else len(affinity(0))
    if cores is None:
        cores = 1
    # The variable may list a number for each level of nesting. The first is the outermost.
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if wanted.isdecimal() and int(wanted) > 0:
        return min(cores, int(wanted))
    return cores


class Pool:
    """Runs a kernel that releases the GIL on several ranges of indices at once.

    The ranges depend only on the size of the work and the number of threads, so a run can be
    repeated to the last bit. Threads start on first need inside a `with` block, and end with the
    outermost such block. Outside one, the calling thread takes the ranges in turn.
    """

    def __init__(self, threads: int | None) -> None:
        self._threads = threads  # None stands for `default_threads`, until `parts` asks for that.
        self._open_blocks = 0
        self._executor: ThreadPoolExecutor | None = None
        self._executor_pid = 0  # The process in which the executor's threads run.

    def __enter__(self) -> None:
        self._open_blocks += 1

    def __exit__(self, *error: object) -> None:
        self._open_blocks -= 1
        self._drop_inherited_executor()
        executor = self._executor
        if executor is not None and self._open_blocks == 0:
            self._executor = None
            executor.shutdown(cancel_futures=True)

    def parts(self, entries: int) -> int:
        """How many threads should share work on this many entries."""
        if not self._threads:
            self._threads = default_threads()
        return max(1, min(self._threads, entries // MIN_ENTRIES_PER_THREAD))

    def split(self, length: int, entries: int) -> list[int]:
        """The bounds that cut range(length) into equal ranges, for work on `entries` entries."""
        parts = min(self.parts(entries), length)
        return [length * part // parts for part in range(parts + 1)]

    def run(self, kernel: Callable[..., Any], bounds: Sequence[int], *arguments: Any) -> list[Any]:
        """Call kernel(part, start, stop, *arguments) for each range, and list the results in order.

        The calling thread takes the first range.
        """
        ranges = [(part, start, stop) for part, (start, stop) in enumerate(pairwise(bounds))]
        if len(ranges) == 1 or self._open_blocks == 0:
            return [kernel(*limits, *arguments) for limits in ranges]
        self._drop_inherited_executor()
        if self._executor is None:
            self._executor = self._new_executor()
        futures = [self._executor.submit(kernel, *limits, *arguments) for limits in ranges[1:]]
        first_result = kernel(*ranges[0], *arguments)
        return [first_result, *(future.result() for future in futures)]

    def _new_executor(self) -> "ThreadPoolExecutor":
        # Where a fork is possible, `runtime` has already loaded this module.
        from concurrent.futures import ThreadPoolExecutor

        self._executor_pid = os.getpid()
        workers = self._threads - 1 if self._threads else 1  # The calling thread works too.
        return ThreadPoolExecutor(workers, "lstr_xp")

    def _drop_inherited_executor(self) -> None:
        """If a callback or a product forks, the child goes on with none of the pool's threads."""
        if self._executor is not None and self._executor_pid != os.getpid():
            self._executor = None
