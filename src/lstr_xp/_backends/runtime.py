"""Modules that matter only if the caller has imported them.

Makes `os.fork` wait until no other thread is importing, compiling or loading for a solve.

A child process has only the thread that forked. A lock that another thread held stays locked in
the child for ever, and the state that it guarded stays half changed. So the forking thread takes
those locks itself, and parent and child each release their copy: the remedy of `pthread_atfork`.

Keeps `torch.compile` out of the library, whose loops run on the host and decide by values.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import wraps
from importlib import import_module
from types import FrameType
from typing import Any, ParamSpec, TypeVar


def if_imported(name: str) -> Any:
    """The module or None. If another thread is still importing it, this waits for that."""
    return sys.modules.get(name) and import_module(name)


T = TypeVar("T")

# Hold this lock around each import inside a function, and while a kernel is compiled or loaded.
loading = threading.RLock()

# NumPy imports these on first use, from any line of a solve. The fork completes their import.
LAZY_IN_NUMPY = ("numpy.random", "numpy.ma")

_forking = threading.local()  # the locks that this thread has taken for a fork


class cached_property(functools.cached_property[T]):
    """As in Python 3.12. In 3.11 all instances share one lock, which a child could inherit."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


def _take_locks() -> None:
    held = _forking.held = ExitStack()
    held.enter_context(loading)
    for name in LAZY_IN_NUMPY:
        import_module(name)
    for lock in _compiler_locks():
        held.enter_context(lock)


def _release_locks() -> None:
    if held := vars(_forking).pop("held", None):
        held.close()


def _compiler_locks() -> list[AbstractContextManager[Any]]:
    """Numba's lock and LLVM's, in the order of a compilation. The caller's threads use them too."""
    locks = []
    with suppress(ImportError, AttributeError):
        locks.append(if_imported("numba").core.compiler_lock.global_compiler_lock)
    with suppress(ImportError, AttributeError):
        locks.append(if_imported("llvmlite.binding").ffi.lib._lock)
    return locks


if hasattr(os, "register_at_fork"):
    # These two modules also take locks before a fork, and the last hook to be registered runs
    # first. Ours must run first, since the thread that it waits for may need their locks.
    import_module("logging")
    with suppress(RuntimeError):  # the interpreter is shutting down, and starts no more pools
        import_module("concurrent.futures.thread")
    os.register_at_fork(
        before=_take_locks, after_in_parent=_release_locks, after_in_child=_release_locks
    )


P = ParamSpec("P")
COMPILER = "torch._dynamo"  # slow to import, and nothing is being compiled before it has been


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """The function, which a compiled caller leaves its graph to run."""
    disabled: Any = None

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        nonlocal disabled
        if disabled is None:
            if COMPILER not in sys.modules:
                return function(*args, **kwargs)
            disable = sys.modules["torch"].compiler.disable
            disable(_skip)(call)
            disabled = disable(function)
        result: T = disabled(*args, **kwargs)
        return result

    # The mark that `disable` leaves. Without it, each caller's compilation searches the wrapper.
    vars(call)["_torchdynamo_disable"] = True
    return call


def _skip(wrapper: Any) -> None:
    """The wrapper would be compiled for each form of its arguments, up to a limit and a warning."""
    if skip_code := getattr(sys.modules.get(f"{COMPILER}.eval_frame"), "skip_code", None):
        skip_code(wrapper.__code__)


def is_relay(frame: FrameType | None) -> bool:
    """Whether this is the compiler's frame between `uncompiled` and its function."""
    return frame is not None and frame.f_globals.get("__name__", "").startswith(COMPILER)
