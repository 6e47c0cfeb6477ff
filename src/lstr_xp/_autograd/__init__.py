"""Gradients of x by implicit differentiation. PyTorch's part is loaded on first need."""

from typing import Any

import array_api_compat as compat
import numpy as np

from .._backends.runtime import loading
from .._engine.options import Options
from .tape import SolverArguments, Tape


def tape_for(A: Any, b: Any, options: Options, keep: bool = False) -> Tape:
    """The tape for b's library. If `keep`, it must not see later changes to the vectors."""
    if type(b) is np.ndarray or not compat.is_torch_array(b):  # the first test is the faster
        return Tape(A)
    with loading:
        from .torch_tape import TorchTape

    return TorchTape(A, b, options, keep)


__all__ = ["SolverArguments", "Tape", "tape_for"]
