"""The choice of a multiplier with no noise level. Start at `rule.py`, and then `survey.py`."""

from functools import partial

from .._engine.session import KrylovSession, SingleSession
from .._outer import OuterSession
from .._result import Result
from . import general, plain


def choose(session: SingleSession) -> Result:
    if isinstance(session, OuterSession):
        return session.present(partial(general.solve, session))[0]
    assert isinstance(session, KrylovSession)
    return session.present(partial(plain.solve, session))[0]
