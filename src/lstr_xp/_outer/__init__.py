"""A general regulariser and bounds: min ‖Ax − b‖² + λ‖Lx‖² in a box.

Neither leaves the Krylov space independent of λ, so an outer loop calls the one iteration for each
correction of x. Start at `loop.py`.
"""

from typing import Any

from .._engine.options import Options
from .._engine.session import Session
from .session import Outer


def open_session(A: Any, b: Any, options: Options, keep: bool) -> Session | Outer:
    """The session that serves these options."""
    plain = options.get("regularizer") is None and options.get("bounds") is None
    return (Session if plain else Outer)(A, b, options, keep)


__all__ = ["Outer", "open_session"]
