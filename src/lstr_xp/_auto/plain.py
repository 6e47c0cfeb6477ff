"""The choice for the penalty ‖x‖², whose Krylov space is the same for every multiplier."""

from math import inf

from .._engine.session import KrylovSession
from .._result import Result
from .._status import Status
from .._subproblem.goal import Multiplier
from .finding import Finding, checked, final_settings, marked
from .survey import Lane, Survey
from .watch import Watch


def solve(session: KrylovSession) -> list[Result]:
    watch, known = Watch(session.settings), session.choice
    found = checked(_find(session, watch)) if known is None else Finding(Status.CONVERGED, known)
    if found.status is Status.CONVERGED:
        session.choice = found.multiplier
    settings = final_settings(found, session.settings, watch)
    (outcome,) = session.outcomes([Multiplier(found.multiplier)], settings)
    outcome.cost.products += found.products
    return [session.problem.result(marked(outcome, found))]


def _find(session: KrylovSession, watch: Watch) -> Finding:
    """On A; or on its factor, once the steps are so many that `tikhonov` would move there too."""
    survey, switch, short = (
        _survey(session, watch),
        session.factor_switch,
        min(session.problem.shape),
    )
    survey.run(pause=min(2 * switch.break_even, short / 4) if switch else inf)
    if switch and not survey.status:
        for small, least in switch.factors(session):
            reduced = _survey(small, watch)
            reduced.entries = survey.entries
            if (found := reduced.finish()).multiplier >= least:
                return found._replace(products=survey.products)
    return survey.finish()


def _survey(session: KrylovSession, watch: Watch) -> Survey:
    problem = session.problem
    return Survey(Lane(session.lstr), problem.b, session.settings, watch)
