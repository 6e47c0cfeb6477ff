"""The choice with a regulariser or a box, where each multiplier takes a solve of its own.

A survey of the plain problem gives a λ, which is converted to L's scale. If x has few components,
λ is then moved until the residual is the plain one. A box that holds most of x lowers it.
"""

from math import inf, sqrt

from .._backends.vectors import LinearMap
from .._basis.storage import plan_basis
from .._iteration.diagnostics import OperatorDiagnostics
from .._iteration.lstr import LstrRunner
from .._iteration.outcome import Outcome
from .._operators.requests import Driver
from .._outer import OuterSession
from .._outer.course import Course
from .._result import Result
from .._settings import NO_DEADLINE, Limits, Settings, Tolerances
from .._status import LIMIT_STATUSES, Status
from .._subproblem.goal import Multiplier, NoiseNorm
from .._typing import Array
from .denoising import Mirrored, is_flat
from .finding import Finding, checked, final_settings, marked
from .survey import Lane, Survey
from .watch import Watch

ROUGH = 0.1  # the error that a rough solve leaves in x, over that from noise
FEW = 40  # components of x that b determines. On more, L acts much as a number would
REACH = 1e-2, 1e6  # the factors by which matching a residual may change λ
SPARSE = 0.4  # below this share of free entries, the box does part of the damping
CUTS = *LIMIT_STATUSES, Status.CALLBACK, Status.NOT_FINITE


def solve(outer: OuterSession) -> list[Result]:
    watch, known = Watch(outer.settings), 0.0 if outer.pencil.fault else outer.choice
    found = checked(_find(outer, watch)) if known is None else Finding(Status.CONVERGED, known)
    outcome = _answer(outer, watch, found)
    if known is None and found.status is outcome.status is Status.CONVERGED:
        if (relief := _relief(outer, outcome.x)) < 1:
            found = found._replace(multiplier=found.multiplier * relief)
            outcome = _answer(outer, watch, found)
        outer.choice = found.multiplier
    return [outer.result(Multiplier(found.multiplier), marked(outcome, found))]


def _answer(outer: OuterSession, watch: Watch, found: Finding) -> Outcome:
    watch.count_on()
    deadline = watch.deadline if found.status is Status.CONVERGED else NO_DEADLINE
    settings = final_settings(found, outer.settings, watch)
    return outer.course.answer(Multiplier(found.multiplier), settings, deadline)


def _relief(outer: OuterSession, x: Array) -> float:
    """The factor on λ for the entries of x that are on a bound, and so let no noise in."""
    pencil = outer.pencil
    if not pencil.box:
        return 1.0
    free = pencil.count(pencil.box.movable(x, pencil.vectors.zeros(pencil.n)))
    return min(free / pencil.n / SPARSE, 1.0) ** 3 if free else 1.0


def _find(outer: OuterSession, watch: Watch) -> Finding:
    """The multiplier for no box."""
    pencil, A = outer.pencil, outer.pencil.A
    b, settings = pencil.b / pencil.unit, outer.settings.with_checks(test_adjoint=False)
    survey = Survey(_lane(outer, A.map, b, pencil.n, A.inspection), b, settings, watch)
    found = checked(survey.finish())
    outer.problem.extra_products += found.products
    if pencil.plain or not found.steps or not found.multiplier:
        return found
    (_, variance, band, freedom), krylov = survey.choice, survey.data.lstr.krylov
    (b_norm, gain), flat = krylov.units, is_flat(survey.count, pencil.n)
    # A little more keeps it clear of the least residual, near which λ is hardly determined.
    misfit = b_norm * sqrt(survey.projection().residual_squared + variance / 2)
    noise = b_norm * sqrt(found.multiplier) * sqrt(variance * band)  # its share of the gradient
    rough = settings.with_tolerances(atol=max(ROUGH * noise, settings.tolerances.atol))
    found = checked(_converted(outer, survey.data, found, rough))
    del survey, krylov  # and their vectors
    if found.status is Status.CONVERGED and flat:
        return _denoising(outer, watch, gain, found)
    if found.status is Status.CONVERGED and freedom < FEW:
        return _matched(outer, watch, found, misfit, rough)
    return found


def _converted(outer: OuterSession, lane: Lane, found: Finding, rough: Settings) -> Finding:
    """λ‖v‖²/‖Lv‖² damps v = dx/dλ, on which the plain λ decides, as much as that one does."""
    pencil, plain = outer.pencil, found.multiplier
    settings = rough.with_limits(max_iter=found.steps, time_limit=None).with_checks(measure_x=False)
    settings.callback = None
    smooth, sharp = lane.lstr.solve([Multiplier(plain * 1.5), Multiplier(plain / 1.5)], settings)
    outer.problem.extra_products += smooth.cost.products + sharp.cost.products
    v = (sharp.x - smooth.x) * pencil.x_unit
    length, image = pencil.norms(v, pencil.L.forward(v))
    gain = (image / length if 0 < image < inf else pencil.L.size or 1.0) / pencil.L.unit
    return found._replace(multiplier=plain / gain / gain)


def _matched(
    outer: OuterSession, watch: Watch, found: Finding, misfit: float, rough: Settings
) -> Finding:
    """The λ at which L, with no box, leaves this residual norm."""
    pencil, before = outer.pencil, outer.pencil.A.products
    watch.count_on()
    course = Course(pencil.unboxed(), outer.memory)
    outcome = course.answer(NoiseNorm(misfit), watch.over(rough), watch.deadline)
    # They are billed apart, or the last solve would judge by them that a dense method pays.
    outer.problem.extra_products += pencil.A.products - before
    pencil.A.products = before
    if (status := Status.CALLBACK if watch.stopped else outcome.status) in CUTS:
        return found._replace(status=status, steps=max(found.steps, len(outcome.history)))
    if status is not Status.CONVERGED:
        return found
    low, high = found.multiplier * REACH[0], found.multiplier * REACH[1]
    return found._replace(multiplier=min(max(outcome.multiplier, low), high))


def _denoising(outer: OuterSession, watch: Watch, gain: float, found: Finding) -> Finding:
    """For ‖Ax‖ = gain ‖x‖. It takes one product with A, and the rest with L."""
    pencil, L = outer.pencil, outer.pencil.L
    x = pencil.A.adjoint(pencil.b)
    transpose = LinearMap(L.adjoint, L.forward, pencil.vectors, L.map.cost)
    lane = _lane(outer, transpose, x, L.rows, L.inspection)
    watch.count_on()
    settings = Settings(Tolerances(pencil.eps), Limits(outer.settings.limits.max_iter))
    mirrored = Mirrored(lane, x, settings, watch).finish()
    ratio = gain * L.unit
    lam = ratio * ratio / mirrored.multiplier if mirrored.multiplier else found.multiplier
    return mirrored._replace(multiplier=lam)


def _lane(
    outer: OuterSession, A: LinearMap, b: Array, n: int, inspection: OperatorDiagnostics
) -> Lane:
    """For an A of n columns, whose products have had this inspection."""
    pencil, vectors = outer.pencil, outer.pencil.vectors
    unit, itemsize = vectors.unit_for(pencil.norms(b)[0]), vectors.precision.itemsize
    plan = plan_basis(
        (b.shape[0], n), A.cost, itemsize, outer.settings.limits.max_iter, *outer.memory
    )
    orthogonal = 0 if inspection.mismatch else plan.orthogonal
    plan = plan._replace(orthogonal=orthogonal, uses_bursts=pencil.remote)
    return Lane(LstrRunner(Driver(A, b, unit), vectors, n, plan, inspection))
