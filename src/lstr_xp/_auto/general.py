"""The choice with a regulariser or a box, where each multiplier takes a solve of its own.

A survey of the plain problem gives the noise and a first λ, and a `ladder` of rough solves the last.
"""

from dataclasses import replace
from math import inf, sqrt

from .._backends.maps import LinearMap
from .._basis.plan import plan_basis
from .._iteration.krylov import Krylov
from .._iteration.lstr import Lstr
from .._iteration.settings import Outcome, Settings
from .._operators.system import System
from .._outer import Outer
from .._result import Result
from .._status import Status
from .._subproblem.goals import Multiplier
from .._typing import Array
from .denoising import Mirrored, is_flat
from .finding import Finding, checked, final_settings, marked
from .ladder import Rung, climb
from .survey import Lane, Survey
from .watch import Watch

ROUGH = 0.05  # the error that a rough solve leaves in Ax, over the root of the slope
SPARSE = 0.4  # a smaller share of free entries lets so much less noise into x
GOING = Status.CONVERGED, Status.INACCURATE, Status.PRECISION_LIMIT  # of a rough solve


class CutShort(Exception):
    def __init__(self, found: Finding, outcome: Outcome) -> None:
        self.found, self.outcome = found, outcome


def solve(outer: Outer) -> list[Result]:
    watch, known = Watch(outer.settings), 0.0 if outer.pencil.fault else outer.choice
    with outer.problem.backend.active():
        try:
            found = _find(outer, watch) if known is None else Finding(Status.CONVERGED, known)
        except CutShort as cut:
            found, outcome = cut.found, cut.outcome
        else:
            if complete := found.status is Status.CONVERGED:
                outer.choice = found.multiplier
            watch.count_on()
            settings = final_settings(found, outer.settings, watch)
            outcome = outer.sketch(found.multiplier, settings, watch.deadline if complete else inf)
        return [outer.result(Multiplier(found.multiplier), marked(outcome, found))]


def _find(outer: Outer, watch: Watch) -> Finding:
    pencil, A = outer.pencil, outer.pencil.A
    b = pencil.b / pencil.unit
    lane = _lane(outer, A.map, b, bool(A.inspection.mismatch))
    survey = Survey(lane, b, replace(outer.settings, test_adjoint=False), watch)
    found = survey.finish()
    A.products += found.products
    if not found.steps:  # Aᴴb = 0, or a limit allows no step
        return found
    plain, (b_norm, gain) = found.multiplier, lane.lstr.krylov.units
    found = checked(found._replace(multiplier=plain * _softness(outer, lane.lstr.krylov)))
    if found.status is not Status.CONVERGED:
        return found
    if is_flat(survey.count, pencil.n):
        return found if pencil.plain else checked(_denoising(outer, watch, gain, found))
    _, variance, band = survey.choice
    # The slope of noise alone, and a margin for its scatter where few components make it.
    slope = variance * (2 * band + min(2.0, 4 * band))
    del survey, lane
    solver = _Rough(outer, watch, b_norm, slope, ROUGH * b_norm * sqrt(plain) * sqrt(slope))
    return checked(found._replace(multiplier=climb(found.multiplier, solver.rung)))


class _Rough:
    """Solves whose gradient is within `atol`. The rungs are for ‖b‖ = 1."""

    def __init__(self, outer: Outer, watch: Watch, b_norm: float, slope: float, atol: float):
        self._outer, self._watch, self._b_norm, self._slope = outer, watch, b_norm, slope
        self._settings = replace(outer.settings, atol=max(outer.settings.atol, atol))

    def rung(self, multiplier: float) -> Rung:
        watch = self._watch
        watch.count_on()
        outcome = self._outer.sketch(multiplier, watch.over(self._settings), watch.deadline)
        status = Status.CALLBACK if watch.stopped else outcome.status
        if status not in GOING:
            raise CutShort(Finding(status, multiplier), outcome)
        slope = self._slope * min(1.0, self._free_share(outcome.x) / SPARSE) ** 2
        return Rung(multiplier, outcome.residual_norm / self._b_norm, outcome.x_norm, slope)

    def _free_share(self, x: Array) -> float:
        pencil = self._outer.pencil
        if not pencil.box:
            return 1.0
        return max(pencil.count(pencil.box.movable(x, pencil.vectors.zeros(pencil.n))), 1) / pencil.n


def _softness(outer: Outer, krylov: Krylov) -> float:
    """‖v‖²/‖Lv‖² for the last Krylov vector, which is about as rough as what λ begins to damp."""
    pencil, v = outer.pencil, krylov.process.v
    length, image = pencil.norms(v, pencil.L.forward(v))
    gain = image / length if 0 < image < inf else pencil.L.size or 1.0
    return (pencil.L.unit / gain) * (pencil.L.unit / gain)


def _denoising(outer: Outer, watch: Watch, gain: float, found: Finding) -> Finding:
    """For ‖Ax‖ = gain ‖x‖. It takes products with L only."""
    pencil, L = outer.pencil, outer.pencil.L
    x = pencil.A.adjoint(pencil.b) if pencil.start.norm else pencil.start.pull
    transpose = LinearMap(L.adjoint, L.forward, pencil.vectors, L.map.cost)
    lane = _lane(outer, transpose, x, bool(L.inspection.mismatch), L.rows)
    watch.count_on()
    settings = Settings(pencil.eps, outer.settings.max_iter)
    mirrored = Mirrored(lane, x, settings, watch).finish()
    ratio = gain * L.unit
    lam = ratio * ratio / mirrored.multiplier if mirrored.multiplier else found.multiplier
    return mirrored._replace(multiplier=lam)


def _lane(outer: Outer, A: LinearMap, b: Array, unmatched: bool, n: int = 0) -> Lane:
    """A has n columns, if not as many as x has entries."""
    pencil, vectors, n = outer.pencil, outer.pencil.vectors, n or outer.pencil.n
    unit, itemsize = vectors.unit_for(pencil.norms(b)[0]), vectors.precision.itemsize
    plan = plan_basis((b.shape[0], n), A.cost, itemsize, outer.settings.max_iter, *outer.memory)
    orthogonal = 0 if unmatched else plan.orthogonal
    # No x is formed, so vectors are held only to reorthogonalise.
    plan = plan._replace(orthogonal=orthogonal, ahead=pencil.remote).within(min(plan.capacity, 3 * orthogonal + 3))
    return Lane(System(A, b, unit), Lstr(Krylov(vectors, n, unit, plan)))
