"""How a choice ended, and what that means for the solve that follows it."""

from dataclasses import replace
from math import inf
from sys import float_info
from typing import NamedTuple

from .._iteration.outcome import Outcome
from .._settings import Settings
from .._status import SUCCESSES, Status
from .watch import Watch


class Finding(NamedTuple):
    status: Status  # of the choice
    multiplier: float
    steps: int = 0
    products: int = 0


def checked(found: Finding) -> Finding:
    """λ has the units of A², which a float may not hold."""
    in_range = float_info.min <= found.multiplier < inf or not found.steps
    return found if in_range else found._replace(status=Status.NOT_FINITE, multiplier=0.0)


def final_settings(found: Finding, settings: Settings, watch: Watch) -> Settings:
    """If the choice was cut short, x is still formed, with as many steps as were made."""
    if found.status is Status.CONVERGED:
        return watch.over(settings)
    return replace(settings.with_limits(max_iter=found.steps, time_limit=None), callback=None)


def marked(outcome: Outcome, found: Finding) -> Outcome:
    """The x for a multiplier that was not settled is no success, however well it converged."""
    if found.status is not Status.CONVERGED and outcome.status in (*SUCCESSES, Status.MAX_ITER):
        outcome.status = found.status
        note = f"The choice of the multiplier was cut short. {outcome.remarks.note}".strip()
        outcome.remarks = outcome.remarks._replace(note=note)
    return outcome
