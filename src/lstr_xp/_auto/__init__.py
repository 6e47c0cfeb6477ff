"""The choice of a multiplier with no noise level. Start at `rule.py`, and then `survey.py`."""

from functools import partial

from .._engine.session import Session
from .._outer import Outer
from .._result import Result
from . import general, plain


def choose(session: Session | Outer) -> Result:
    if isinstance(session, Outer):
        return session.present(partial(general.solve, session))[0]
    return session.present(partial(plain.solve, session))[0]
