"""A child process solves, whatever another thread was doing at the time of the fork."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lstr_xp import solve
from tests.support.oracle import Oracle, random_problem, relative_error
from tests.support.process import run
from tests.support.tuning import always_tuned

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]

A, B = random_problem(150, 60)
EXPECTED = Oracle(A, B).solve(5.0)[0]
LIMIT = 60  # seconds, after which a deadlock fails a test


def solves(**options):
    return relative_error(solve(A, B, 5.0, threads=2, **options).x, EXPECTED) < 1e-5


def limit_the_child():
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(LIMIT)


def in_a_child(check):
    """Whether `check` is true in a forked child."""
    if not (child := os.fork()):
        code = 1
        try:
            limit_the_child()
            code = int(not check())
        finally:
            os._exit(code)
    return os.waitpid(child, 0)[1] == 0


class Pause:
    """Stops the first thread that calls it, until the main thread forks."""

    def __init__(self):
        self.reached, self.forking = threading.Event(), threading.Event()

    def __call__(self):
        if not self.reached.is_set():
            self.reached.set()
            assert self.forking.wait(LIMIT)

    def fork_during(self, work, check, until="before"):
        """Whether `check` is true in a child that is forked while `work` stands at this pause."""
        with ThreadPoolExecutor(1) as pool:
            working = pool.submit(work)
            assert self.reached.wait(LIMIT)
            # A hook "before" the fork runs ahead of the package's, and lets the fork wait for the
            # work. One "after_in_parent" holds the work across the fork. Neither can be removed.
            os.register_at_fork(**{until: self.forking.set})
            passed = in_a_child(check)
            working.result(LIMIT)
        return passed


class WatchedLock:
    """A reentrant lock that sets an event when a thread has to wait for it."""

    def __init__(self, waiting):
        self._lock, self._waiting = threading.RLock(), waiting

    def acquire(self):
        if not self._lock.acquire(blocking=False):
            self._waiting.set()
            self._lock.acquire()

    def __getattr__(self, name):
        return getattr(self._lock, name)


def double(part: int, start: int, stop: int, x: np.ndarray) -> None:
    for j in range(start, stop):
        x[j] *= 2


def compiles_and_solves():
    from lstr_xp._backends.numpy.tuned.jit import strict

    strict(double)(0, 1, 3, x := np.ones(4))
    return x.tolist() == [1, 2, 2, 1] and solves()


@pytest.fixture
def tuned(tmp_path, monkeypatch):
    """The tuned path, with the kernels of a solve loaded, and an empty store for others."""
    pytest.importorskip("numba")
    with always_tuned():
        assert solves()
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
        yield


@pytest.mark.parametrize("step", ["compiler._link_callees", "machine_code.load"])
def test_while_a_kernel_is_compiled_or_loaded(tuned, monkeypatch, step):
    from lstr_xp._backends.numpy.tuned import compiler, machine_code

    module, name = step.split(".")
    module, pause = {"compiler": compiler, "machine_code": machine_code}[module], Pause()
    function = getattr(module, name)
    monkeypatch.setattr(module, name, lambda argument: pause() or function(argument))
    assert pause.fork_during(compiles_and_solves, compiles_and_solves)


@pytest.mark.parametrize("owner", ["numba", "llvmlite"])
def test_while_the_caller_compiles_with_numba(tuned, monkeypatch, owner):
    from llvmlite.binding.ffi import lib
    from numba.core.compiler_lock import global_compiler_lock

    pause, lock = Pause(), global_compiler_lock if owner == "numba" else lib._lock
    monkeypatch.setattr(lock, "_lock", WatchedLock(pause.forking))

    def hold_the_lock():
        with lock:
            pause()

    def in_two_threads():  # either alone could pass as the owner of a reentrant lock
        with ThreadPoolExecutor(1) as pool:
            return compiles_and_solves() and pool.submit(compiles_and_solves).result()

    assert pause.fork_during(hold_the_lock, in_two_threads, "after_in_parent")


@pytest.mark.parametrize("module", ["lstr_xp._backends.numpy.tuned.maps", "numba.core.types"])
def test_while_the_first_large_solve_imports(tmp_path, module):
    pytest.importorskip("numba")
    code = f"""
import sys
from tests.backends.test_fork import Pause
from lstr_xp._backends.numpy.backend import load_tuned

pause = Pause()
sys.addaudithook(lambda event, details: event == "import" and details[0] == {module!r} and pause())
print(pause.fork_during(load_tuned, load_tuned))
"""
    assert (
        run(code, "-Werror", "-Wignore::DeprecationWarning", NUMBA_CACHE_DIR=str(tmp_path))
        == "True"
    )


def test_a_child_of_a_callback_finishes_the_solve(tuned):
    children, right = [], False

    def fork_once(step):
        if step.iteration == 5:
            children.append(os.fork())
            if children == [0]:
                limit_the_child()

    try:
        right = solves(callback=fork_once)
    finally:
        if children == [0]:
            os._exit(int(not right))
    assert os.waitpid(children[0], 0)[1] == 0
    assert right


def test_while_a_cached_property_is_computed():
    from lstr_xp._backends.runtime import cached_property

    pause = Pause()

    class Owner:
        @cached_property
        def value(self):
            pause()
            return 1

    assert pause.fork_during(lambda: Owner().value, lambda: Owner().value == 1, "after_in_parent")
