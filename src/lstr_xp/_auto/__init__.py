"""The choice of a multiplier with no noise level."""

from .._engine.session import Session
from .._result import Result


def choose(session: Session) -> Result:
    raise NotImplementedError
