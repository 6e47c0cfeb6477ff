"""The choice for the penalty ‖x‖², whose Krylov space is the same for every multiplier."""

from math import inf

from .._engine.session import Session
from .._iteration.outcome import Outcome
from .._status import Status
from .._subproblem.goal import Multiplier
from .finding import Finding, checked, final_settings, marked
from .survey import Lane, Survey
from .watch import Watch


def solve(session: Session) -> list[Outcome]:
    watch, known = Watch(session.settings), session.choice
    found = checked(_find(session, watch)) if known is None else Finding(Status.CONVERGED, known)
    if found.status is Status.CONVERGED:
        session.choice = found.multiplier
    settings = final_settings(found, session.settings, watch)
    (outcome,) = session.outcomes([Multiplier(found.multiplier)], settings)
    outcome.cost.products += found.products
    return [marked(outcome, found)]


def _find(session: Session, watch: Watch) -> Finding:
    """On A; or on its factor, once the steps are so many that `tikhonov` would move there too."""
    survey, shortcut, short = _survey(session, watch), session.shortcut, min(session.problem.shape)
    survey.run(pause=min(2 * shortcut.worth, short / 4) if shortcut else inf)
    if shortcut and not survey.status:
        for small, least in shortcut.factors(session):
            reduced = _survey(small, watch)
            reduced.entries = survey.entries
            if (found := reduced.finish()).multiplier >= least:
                return found._replace(products=survey.products)
    return survey.finish()


def _survey(session: Session, watch: Watch) -> Survey:
    problem = session.problem
    return Survey(Lane(session.lstr), problem.b, session.settings, watch)
