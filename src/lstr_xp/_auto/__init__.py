"""The choice of a multiplier with no noise level."""

from functools import partial

from .._engine.session import Session
from .._result import Result
from . import plain


def choose(session: Session) -> Result:
    return session.present(partial(plain.solve, session))[0]
