"""Gradients of x by implicit differentiation. Only `tape` is loaded unless b is a PyTorch tensor."""

import sys
from typing import Any

from .._options import Options
from .tape import Tape


def tape_for(A: Any, b: Any, options: Options, keep: bool = False) -> Tape:
    """The tape for b's library. If `keep`, it must not see later changes to the vectors."""
    torch = sys.modules.get("torch")
    if torch is None or not issubclass(type(b), torch.Tensor):  # `isinstance` is slower
        return Tape(A)
    from .torch_tape import TorchTape

    return TorchTape(A, b, options, keep)


__all__ = ["Tape", "tape_for"]
