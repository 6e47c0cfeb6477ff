"""Keeps `torch.compile` out of the library, whose loops run on the host and decide by values."""

import sys
from collections.abc import Callable
from functools import wraps
from types import FrameType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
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
