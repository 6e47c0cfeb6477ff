"""`solve` and `solve_batch`. These and `Solver` all take the same four steps.

1. `rewrite_inputs` rewrites weights, trees and foreign operators into a plain A and b (`_inputs/`).
2. A tape keeps what a PyTorch gradient will need (`_autograd/`).
3. A session finds the results (`_engine/session.py`).
4. The tape attaches the gradient, each x gets the caller's form, and any warning is given.
"""

from typing import Any, Unpack

import numpy as np

from ._autograd import tape_for
from ._backends.runtime import uncompiled
from ._batch.result import BatchResult
from ._batch.session import BatchSession
from ._engine.options import Options, checked, nonnegative, positive, positives
from ._engine.session import KrylovSession, SingleSession
from ._inputs import rewrite_inputs
from ._outer import OuterSession
from ._result import AccuracyWarning, Result, reported, warn
from ._subproblem.goal import Goal, Multiplier, NoiseNorm, Radius
from ._typing import HostArray

GOAL_OF_ARGUMENT: dict[str, type[Goal]] = {
    "radius": Radius,
    "multiplier": Multiplier,
    "noise_norm": NoiseNorm,
}


@uncompiled
def solve(A: Any, b: Any, radius: float, **options: Unpack[Options]) -> Result:
    """Minimise ‖Ax − b‖ subject to ‖x‖ ≤ radius, from products with A and Aᴴ alone.

    Parameters
    ----------
    A : matrix or operator
        A dense array; a SciPy, PyData, CuPy or PyTorch sparse matrix; an `Operator`; or any object
        with ``matvec`` and ``rmatvec``, with ``H`` or ``adjoint``, or with ``A`` and ``A_adjoint``.
    b : array
        The right-hand side: (m,) or (m, 1) for a matrix, any shape or a tree of arrays for an
        `Operator`. Its library and device are those of the work and of x.
    radius : float
        Δ > 0. ``inf`` gives the least-squares solution of least norm.
    rtol, atol : float, optional
        Require ‖Aᴴ(Ax − b) + λx‖ ≤ max(rtol ‖Aᴴb‖, atol). `rtol` defaults to 1.5e-8 in double
        precision and 1e-6 in single, and `atol` to 0. Unless they are looser, the solve also goes
        on until x is within 1% of the solution, or gives an `AccuracyWarning`.
    min_iter, max_iter, max_boundary_iter : int, optional
        Limits on the iterations, the last on those after the boundary is met. `max_iter` defaults
        to 2000 + 40 min(m, n).
    time_limit : float, optional
        Seconds after which no further iteration starts.
    steihaug_toint : bool, optional
        Stop where the iterates first meet the boundary.
    fraction_opt : float, optional
        Stop once this fraction of the best decrease ‖b‖ − ‖Ax − b‖ is certain.
    max_vectors : int, optional
        The most basis vectors held. A longer basis is compressed; below 12 it is formed again in
        a second pass. The default is what fits in 256 MiB, and 32 at least.
    reorthogonalize : bool, optional
        Keep the held basis orthogonal, which saves iterations. By default, where that pays.
    weights : array, optional
        Minimise ‖weights ⊙ (Ax − b)‖. They broadcast to b, and are finite and at least 0. A zero
        drops its row, even if that holds NaN. A matrix is copied.
    scale, center : array, optional
        The constraint becomes ‖scale ⊙ (x − center)‖ ≤ radius. Both broadcast to x; `scale` is
        positive.
    regularizer : matrix or operator, optional
        L, in any form that A may have. The constraint becomes ‖L(x − center)‖ ≤ radius. L may be
        rectangular or singular, as a gradient is.
    bounds : (lower, upper), optional
        Also require lower ≤ x ≤ upper. Each is a number, an array that broadcasts to x, or None.
    check_adjoint : bool, optional
        If false, go on even if ``rmatvec`` is far from the adjoint of ``matvec``.
    threads : int, optional
        CPU threads of the tuned path. The default respects affinity and ``OMP_NUM_THREADS``.
    callback : callable, optional
        Called with each `Iteration`. A true return value stops the solve.
    progress : bool, optional
        Draw a progress bar on standard error.

    Returns
    -------
    Result
        `x` is always feasible. Without success there is also a `ConvergenceWarning`. In PyTorch,
        `x` carries the gradient for A (or the tensors that its products use), b, `radius`,
        `weights`, `scale` and `center`.

    Examples
    --------
    >>> result = solve([[2.0, 0.0], [0.0, 2.0]], [6.0, 8.0], radius=1.0)
    >>> result.x.round(6), round(result.multiplier, 6)
    (array([0.6, 0.8]), 16.0)
    """
    goals = [Radius(positive("radius", radius))]
    inputs = rewrite_inputs(A, b, options)
    tape = tape_for(inputs.A, inputs.b, inputs.options)
    results = open_session(tape.A, inputs.b, inputs.options, keep=False).run(goals)
    (result,) = tape.attach(results, goals, [radius])
    return reported(inputs.result_for_caller(result))


@uncompiled
def solve_batch(
    A: Any,
    b: Any,
    radius: Any = None,
    *,
    multiplier: Any = None,
    noise_norm: Any = None,
    **options: Unpack[Options],
) -> BatchResult:
    """Solve independent problems min ‖Aᵢxᵢ − bᵢ‖, ‖xᵢ‖ ≤ Δᵢ, with one product for all at a time.

    Parameters
    ----------
    A : matrix, stack or operator
        One matrix for all items, dense or sparse; a (batch, m, n) array; or an `Operator` whose
        products take and return all items, stacked along the first axis.
    b : array
        (batch, m) or (batch, m, 1) for matrices, (batch, ...) for an `Operator`.
    radius, multiplier, noise_norm : float or sequence of float
        Give one of the three, with one value for all items or one for each. They pose the problems
        of `Solver.solve`, `Solver.tikhonov` and `Solver.discrepancy`.
    **options
        As for `solve`, and applied to each item. `scale` and `center` broadcast to the stacked x,
        and `weights` to the stacked b.
        The callback sees every item's iterations, told apart by `Iteration.item`, and stops only
        that item. The items share the default memory budget. `regularizer` and `bounds` are
        refused.

    Returns
    -------
    BatchResult
        Items converge and fail independently: one whose b is not finite gets
        `Status.NOT_FINITE`. There is one `ConvergenceWarning` if any item has no success, and
        one `AccuracyWarning` if any is in doubt. In
        PyTorch, `x` carries gradients as that of `solve` does, also for those three.
    """
    name, value = _one_goal(radius=radius, multiplier=multiplier, noise_norm=noise_norm)
    _check_batch_options(options, name)
    kind = GOAL_OF_ARGUMENT[name]
    inputs = rewrite_inputs(A, b, options, batch=True)
    tape = tape_for(inputs.A, inputs.b, inputs.options)
    session = BatchSession(tape.A, inputs.b, inputs.options)
    values = _value_per_item(name, value, session.problem.size)
    solved = session.run(kind, inputs.batch_goals_for_engine(kind, values))
    del session  # It holds a copy of b.
    x = tape.attach_batch(solved.x, solved._items, kind, inputs.gradient_carrier(kind, value))
    result = inputs.batch_for_caller(x, solved._items)
    _warn_of_items(result)
    return result


def open_session(A: Any, b: Any, options: Options, keep: bool) -> SingleSession:
    """The session that serves these options. If `keep`, it outlives the call."""
    if options.get("regularizer") is None and options.get("bounds") is None:
        return KrylovSession(A, b, options, keep)
    return OuterSession(A, b, options, keep)


def _one_goal(**arguments: Any) -> tuple[str, Any]:
    """The name and the value of the one argument that was given."""
    names = [name for name, value in arguments.items() if value is not None]
    if len(names) != 1:
        got = " and ".join(names) if names else "None for all"
        raise TypeError(f"solve_batch takes one of radius, multiplier and noise_norm, got {got}")
    return names[0], arguments[names[0]]


def _check_batch_options(options: Options, goal_name: str) -> None:
    given = checked(options)
    for name in ("regularizer", "bounds"):
        if name in given:
            raise TypeError(f"solve_batch does not take {name}; call solve for each item")
    stops_early = given.get("steihaug_toint") or given.get("fraction_opt", 1) < 1
    if stops_early and goal_name != "radius":
        raise ValueError(f"steihaug_toint and fraction_opt need a radius, not {goal_name}")


def _value_per_item(name: str, value: Any, size: int) -> HostArray:
    """The checked values of a goal, from one number for all items or from one for each."""
    check = positive if name == "radius" else nonnegative
    if not isinstance(value, list | tuple | range) and getattr(value, "ndim", 0) == 0:
        return np.full(size, check(name, value))
    values = positives(name, value, check)
    if len(values) != size:
        raise ValueError(f"{name} has {len(values)} entries, but b has {size} rows")
    return np.array(values)


def _warn_of_items(result: BatchResult) -> None:
    """Give one warning for all the items without success, and one for all those in doubt."""
    failed = np.flatnonzero(~result.success)
    if len(failed):
        first = f"Item {failed[0]}: {result._items[failed[0]].message}"
        warn(f"No success for {len(failed)} of {len(result)} items. {first}")
    doubtful = result._items.doubtful
    if doubtful:
        first = f"Item {doubtful[0]}: {result._items[doubtful[0]].message}"
        warn(f"x is in doubt for {len(doubtful)} of {len(result)} items. {first}", AccuracyWarning)
