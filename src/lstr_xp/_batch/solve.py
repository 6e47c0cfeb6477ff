"""`solve_batch`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import nan
from typing import Any, Unpack

from .. import _options
from .._autograd import tape_for
from .._backends.dynamo import uncompiled
from .._iteration.lstr import Lstr
from .._iteration.settings import Outcome
from .._options import Options
from .._problem import is_stuck
from .._progress import Bar
from .._result import AccuracyWarning, make_result, warn
from .._status import Status
from .._subproblem.goals import Goal, Radius
from .driver import Lockstep
from .problem import BatchProblem
from .result import BatchResult


@uncompiled
def solve_batch(A: Any, b: Any, radius: Any, **options: Unpack[Options]) -> BatchResult:
    """Solve independent problems min ‖Aᵢxᵢ − bᵢ‖, ‖xᵢ‖ ≤ Δᵢ, with one product for all at a time.

    Parameters
    ----------
    A : matrix, stack or operator
        One matrix for all items, dense or sparse; a (batch, m, n) array; or an `Operator` whose
        products take and return all items, stacked along the first axis.
    b : array
        (batch, m) or (batch, m, 1) for matrices, (batch, ...) for an `Operator`.
    radius : float or sequence of float
        One for all items, or one for each.
    **options
        As for `solve`, and applied to each item. `scale` and `center` broadcast to the stacked x.
        The callback sees every item's iterations, told apart by `Iteration.item`, and stops only
        that item. The items share the default memory budget.

    Returns
    -------
    BatchResult
        Items converge and fail independently: one whose b is not finite gets
        `Status.NOT_FINITE`. There is one `ConvergenceWarning` if any item has no success, and
        one `AccuracyWarning` if any is in doubt. In
        PyTorch, `x` carries gradients as that of `solve` does.
    """
    tape = tape_for(A, b, options)
    result = run_batch(tape.A, b, lambda size: [*map(Radius, _radii(radius, size))], options)
    result = replace(result, x=tape.attach_batch(result.x, result._items, radius))
    if failed := [i for i, success in enumerate(result.success) if not success]:
        first = f"Item {failed[0]}: {result.message[failed[0]]}"
        warn(f"No success for {len(failed)} of {len(result)} items. {first}")
    if doubtful := [i for i, item in enumerate(result._items) if item._doubtful]:
        first = f"Item {doubtful[0]}: {result.message[doubtful[0]]}"
        warn(f"x is in doubt for {len(doubtful)} of {len(result)} items. {first}", AccuracyWarning)
    return result


def run_batch(
    A: Any, b: Any, goals: Callable[[int], Sequence[Goal]], options: Options, **private: Any
) -> BatchResult:
    """`solve_batch` without warnings or gradients, given the `goals` for a batch of some size.

    `private` is as for `Session`.
    """
    given = _options.checked(options)
    problem = BatchProblem(A, b, given)
    size, vectors, backend = problem.size, problem.vectors, problem.backend
    settings, plan = _options.configure(given, problem.shape, problem.cost, vectors.precision, size)
    settings.test_adjoint, settings.stretch = problem.matrix_free, problem.region.stretch
    plan = plan.over_reals() if problem.over_reals else plan
    items = [
        Lstr(vectors, problem.shape[1], unit, plan).solve(
            [goal], replace(settings, item=i, **private)
        )
        for i, (unit, goal) in enumerate(zip(problem.units, goals(size), strict=True))
    ]
    bar = Bar()

    def report(ended: int) -> None:
        if given.get("progress"):
            bar.show(ended / size, f"{ended} of {size} problems")

    with backend.active():
        try:
            outcomes = [outcome for (outcome,) in Lockstep(problem, items).run(report)]
        finally:
            bar.close(finished=False)
        rows = [problem.region.restore(o.x, o.radius, i) for i, o in enumerate(outcomes)]
        for i, (outcome, row) in enumerate(zip(outcomes, rows, strict=True)):
            problem.region.restore_errors(outcome, row, i)
        problem.note_stuck([i for i, outcome in enumerate(outcomes) if is_stuck(outcome)])
        x = backend.deliver(backend.reshape(backend.xp.stack(rows), problem.x_shape))
    refused = Outcome(status=Status.NOT_FINITE, residual_norm=nan, gradient_norm=nan)
    for outcome in outcomes:
        outcome.products += problem.extra_products
    kept = (o if finite else refused for o, finite in zip(outcomes, problem.finite, strict=True))
    return BatchResult(x, tuple(make_result(None, outcome) for outcome in kept))


def _radii(radius: Any, size: int) -> list[float]:
    if not isinstance(radius, list | tuple | range) and getattr(radius, "ndim", 0) == 0:
        return [_options.positive("radius", radius)] * size
    radii = _options.positives("radius", radius)
    if len(radii) != size:
        raise ValueError(f"radius has {len(radii)} entries, but b has {size} rows")
    return radii
