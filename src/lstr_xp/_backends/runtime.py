"""Coexistence with the rest of the caller's process: optional imports, `fork`, `torch.compile`.

Optional imports
    A module such as `scipy.sparse` matters only if the caller has imported it. `if_imported` finds
    such a module without paying for its import.
Fork
    A child process has only the thread that forked. A lock that another thread held stays locked in
    the child for ever, and the state that the lock guarded stays half changed. So the forking
    thread first takes those locks itself, and parent and child each release their copy, which is
    the remedy of `pthread_atfork`. Thus `os.fork` waits until no other thread is importing,
    compiling or loading code for a solve.
`torch.compile`
    The solver's loops run on the host and branch on computed values, so they cannot be part of a
    compiled graph. `uncompiled` keeps the compiler out of each public function.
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

P = ParamSpec("P")
T = TypeVar("T")

# NumPy imports these modules on first use, which may be on any line of a solve and so outside
# `loading`. A fork completes their import first.
LAZY_NUMPY_MODULES = ("numpy.random", "numpy.ma")
# The module behind `torch.compile`. It is slow to import, and nothing is being compiled until the
# caller has imported it.
DYNAMO_MODULE = "torch._dynamo"

# Hold this lock around each import inside a function, and while a kernel is compiled or loaded.
loading = threading.RLock()
# The attribute `held` has the locks that this thread has taken for a fork.
_forking = threading.local()


# --- Optional imports ---


def if_imported(name: str) -> Any:
    """The module if it has been imported, or else None.

    If another thread is still importing the module, this waits until that import has finished.
    """
    if sys.modules.get(name) is None:
        return None
    return import_module(name)


# --- Fork ---


class cached_property(functools.cached_property[T]):
    """A cached property with no lock, like that of Python 3.12.

    In Python 3.11 all instances share one lock, which a child process could inherit while held.
    """

    def __init__(self, function: Callable[[Any], T]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


def _take_locks() -> None:
    held = ExitStack()
    _forking.held = held
    held.enter_context(loading)
    for name in LAZY_NUMPY_MODULES:
        import_module(name)
    for lock in _compiler_locks():
        held.enter_context(lock)


def _release_locks() -> None:
    held = vars(_forking).pop("held", None)
    if held is not None:
        held.close()


def _compiler_locks() -> list[AbstractContextManager[Any]]:
    """The locks of Numba and of LLVM, in the order in which a compilation takes them.

    The caller's own threads take these locks too, without `loading`. Both are internal to their
    packages, so a lock that cannot be found is left out.
    """
    locks = []
    with suppress(ImportError, AttributeError):
        numba = if_imported("numba")
        if numba is not None:
            locks.append(numba.core.compiler_lock.global_compiler_lock)
    with suppress(ImportError, AttributeError):
        llvm = if_imported("llvmlite.binding")
        if llvm is not None:
            locks.append(llvm.ffi.lib._lock)
    return locks


if hasattr(os, "register_at_fork"):
    # These two modules also take locks before a fork, and the last hook to be registered runs
    # first. Our hook must run first, since the thread that it waits for may need their locks.
    import_module("logging")
    with suppress(RuntimeError):  # The interpreter is shutting down, and starts no more pools.
        import_module("concurrent.futures.thread")
    os.register_at_fork(
        before=_take_locks, after_in_parent=_release_locks, after_in_child=_release_locks
    )


# --- torch.compile ---


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function so that a caller under `torch.compile` leaves its graph to run the function.

    The effect is that of `torch.compiler.disable`, which is applied only on the first call after
    the caller has imported the compiler.
    """
    disabled: Any = None

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        nonlocal disabled
        if disabled is None:
            if DYNAMO_MODULE not in sys.modules:
                return function(*args, **kwargs)
            disable = sys.modules["torch"].compiler.disable
            disable(_exclude_from_compilation)(call)
            disabled = disable(function)
        result: T = disabled(*args, **kwargs)
        return result

    # `disable` leaves this mark. Without it, the compilation of each caller searches the wrapper.
    vars(call)["_torchdynamo_disable"] = True
    return call


def _exclude_from_compilation(wrapper: Any) -> None:
    """Tell the compiler to skip the frame of the wrapper itself.

    Otherwise it compiles the wrapper for each form of the arguments, up to a limit and a warning.
    """
    eval_frame = sys.modules.get(f"{DYNAMO_MODULE}.eval_frame")
    skip_code = getattr(eval_frame, "skip_code", None)
    if skip_code is not None:
        skip_code(wrapper.__code__)


def is_compiler_frame(frame: FrameType | None) -> bool:
    """Whether this is the frame that the compiler puts between `uncompiled` and its function."""
    return frame is not None and frame.f_globals.get("__name__", "").startswith(DYNAMO_MODULE)
