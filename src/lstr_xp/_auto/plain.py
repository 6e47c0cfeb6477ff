"""The choice for the penalty ‖x‖², whose Krylov space is the same for every multiplier."""

from dataclasses import replace
from math import inf
from sys import float_info
from typing import NamedTuple

from .._engine.session import Session
from .._iteration.settings import Outcome
from .._status import SUCCESSES, Status
from .._subproblem.goals import Multiplier
from .survey import Survey
from .watch import Watch

CUT_SHORT = "The choice of the multiplier was cut short."


class Finding(NamedTuple):
    status: Status  # of the choice
    multiplier: float
    noise: float = 0.0  # an estimate of its norm
    steps: int = 0
    products: int = 0


def solve(session: Session) -> list[Outcome]:
    watch, settings = Watch(session.settings), session.settings
    known = session.choice
    found = find(session, watch) if known is None else Finding(Status.CONVERGED, known)
    if complete := found.status is Status.CONVERGED:
        session.choice, settings = found.multiplier, watch.over(settings)
    else:  # x is still formed, in the space that was reached
        settings = replace(settings, max_iter=found.steps, time_limit=None, callback=None)
    (outcome,) = session.outcomes([Multiplier(found.multiplier)], settings)
    outcome.products += found.products
    if not complete and outcome.status in (*SUCCESSES, Status.MAX_ITER):
        outcome.status, outcome.note = found.status, f"{CUT_SHORT} {outcome.note}".strip()
    return [outcome]


def find(session: Session, watch: Watch) -> Finding:
    """On A; or on its factor, once the steps are so many that `tikhonov` would move there too."""
    survey, shortcut = Survey(session, watch), session.shortcut
    status = survey.run(min(2 * shortcut.worth, min(session.problem.shape) / 4) if shortcut else inf)
    if shortcut and not status:
        for small, least in shortcut.factors(session):
            reduced = Survey(small, watch, survey.entries)
            if (ended := reduced.run()) is not Status.NOT_FINITE and reduced.multiplier >= least:
                return _finding(reduced, ended, survey.products)
    return _finding(survey, status or survey.run(), survey.products)


def _finding(survey: Survey, status: Status | None, products: int) -> Finding:
    assert status
    multiplier, steps = survey.multiplier, survey.data.k
    if status is Status.CONVERGED and steps and not float_info.min <= multiplier < inf:
        status = Status.NOT_FINITE  # it has the units of A², which a float may not hold
    return Finding(status, multiplier, survey.noise, steps, products)
