"""`solve_batch`."""

from dataclasses import replace
from math import nan
from typing import Any, Unpack

from .. import _options
from .._autograd import tape_for
from .._backends.dynamo import uncompiled
from .._iteration.lstr import Lstr
from .._iteration.settings import Outcome
from .._options import Options
from .._progress import Bar
from .._result import make_result, warn
from .._status import Status
from .._subproblem.goals import Radius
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
        `Status.NOT_FINITE`. There is one `ConvergenceWarning` if any item has no success. In
        PyTorch, `x` carries gradients as that of `solve` does.
    """
    tape = tape_for(A, b, options)
    result = run_batch(tape.A, b, radius, options)
    result = replace(result, x=tape.attach_batch(result.x, result._items, radius))
    if failed := [i for i, success in enumerate(result.success) if not success]:
        first = f"Item {failed[0]}: {result.message[failed[0]]}"
        warn(f"No success for {len(failed)} of {len(result)} items. {first}")
    return result


def run_batch(A: Any, b: Any, radius: Any, options: Options) -> BatchResult:
    """`solve_batch` without its warning and its gradient."""
    given = _options.checked(options)
    problem = BatchProblem(A, b, given)
    size, vectors, backend = problem.size, problem.vectors, problem.backend
    settings, plan = _options.configure(given, problem.shape, problem.cost, vectors.precision, size)
    settings.test_adjoint = problem.matrix_free
    plan = plan.over_reals() if problem.over_reals else plan
    items = [
        Lstr(vectors, problem.shape[1], unit, plan).solve(
            [Radius(delta)], replace(settings, item=i)
        )
        for i, (unit, delta) in enumerate(zip(problem.units, _radii(radius, size), strict=True))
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
