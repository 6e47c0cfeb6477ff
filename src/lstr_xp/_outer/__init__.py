"""A general regulariser and bounds: outer loops that call the one iteration."""

from typing import Any

from .._engine.options import Options
from .._engine.session import Session


def open_session(A: Any, b: Any, options: Options, keep: bool) -> Session:
    """The session that serves these options."""
    return Session(A, b, options, keep)
