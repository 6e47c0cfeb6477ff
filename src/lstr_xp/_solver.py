"""`Solver`: one Krylov space for many radii, noise levels or multipliers."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from threading import Lock
from typing import Any, Unpack, cast

import array_api_compat as compat

from ._auto import choose
from ._autograd import SolverArguments, tape_for
from ._backends.runtime import uncompiled
from ._engine import options as _options
from ._engine.options import Options
from ._inputs import pose
from ._inputs.trees import mapped
from ._outer import open_session
from ._result import Result, reported
from ._storage import numbered, opened
from ._subproblem.goal import Goal, Multiplier, NoiseNorm, Radius

TREE_OPTIONS = "scale", "center", "bounds", "weights"  # These may hold tensors in containers.


class Solver:
    """Solves min ‖Ax − b‖ under several constraints, and reuses its products between calls.

    Parameters
    ----------
    A, b, **options
        As for `lstr_xp.solve`. b and `weights` are copied; A must not change while the solver is
        in use.

    Notes
    -----
    While the whole basis is held, a call costs only the iterations that no earlier call made.
    Once the basis has been compressed for one answer, another answer takes a new pass, so give
    `path` all its radii at once. After an exception or an interruption the solver starts afresh.
    `steihaug_toint` and `fraction_opt` apply to `solve` and `path`. In PyTorch every method's x
    carries gradients as that of `lstr_xp.solve` does, also for `noise_norm` and `multiplier`.

    A copy or an unpickled solver starts afresh at its first call, from A, b and the options.
    """

    @uncompiled
    def __init__(self, A: Any, b: Any, **options: Unpack[Options]) -> None:
        self._open(SolverArguments(A, b, options))
        self._busy = Lock()

    @uncompiled
    def __getstate__(self) -> dict[str, Any]:
        working = ("_posed", "_tape", "_session", "_busy")
        state = {k: v for k, v in vars(self).items() if k not in working}
        arguments = self._pending or self._arguments()
        return numbered(state | {"_pending": _CopiedArguments(*arguments)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # No product yet: an operator that refers to this solver may be only half restored.
        state = opened("Solver", state)
        vars(self).update(state, _pending=SolverArguments(*state["_pending"]), _busy=Lock())

    @uncompiled
    def solve(self, radius: float) -> Result:
        """Minimise ‖Ax − b‖ subject to ‖x‖ ≤ radius."""
        return self._run([Radius(_options.positive("radius", radius))], [radius])[0]

    @uncompiled
    def path(
        self, radii: Iterable[float] | None = None, *, multipliers: Iterable[float] | None = None
    ) -> list[Result]:
        """`solve` for each radius, or `tikhonov` for each multiplier, in the order given.

        All together cost about as much as the hardest. A radius may be zero. Then x is zero, and
        the multiplier is infinite unless Aᴴb = 0.
        """
        if (radii is None) == (multipliers is None):
            raise TypeError("path takes either radii or multipliers")
        name, listed = ("multipliers", multipliers) if radii is None else ("radii", radii)
        listed = list(listed) if isinstance(listed, Iterator) else listed
        check, kind = (_options.nonnegative, Multiplier) if radii is None else (_from_zero, Radius)
        values, given = _options.positives(name, listed, check), list(cast(Any, listed))
        order = sorted(range(len(values)), key=values.__getitem__, reverse=radii is None)
        goals = [kind(values[i]) for i in order]
        results = self._run(goals, [given[i] for i in order]) if order else []
        return [result for _, result in sorted(zip(order, results, strict=True))]

    @uncompiled
    def discrepancy(self, noise_norm: float) -> Result:
        """Minimise ‖x‖ subject to ‖Ax − b‖ ≤ noise_norm (Morozov's discrepancy principle).

        If ‖b‖ ≤ noise_norm, x is zero and the multiplier is infinite. If no x fits that well, the
        status is `Status.NOISE_TOO_SMALL`. If x is blown up by fitting noise, there is an
        `AccuracyWarning`.
        """
        return self._run([NoiseNorm(_options.nonnegative("noise_norm", noise_norm))], [noise_norm])[
            0
        ]

    @uncompiled
    def tikhonov(self, multiplier: float) -> Result:
        """Minimise ‖Ax − b‖² + multiplier ‖x‖²."""
        goal = Multiplier(_options.nonnegative("multiplier", multiplier))
        return self._run([goal], [multiplier])[0]

    @uncompiled
    def auto(self) -> Result:
        """`tikhonov`, with a multiplier that a heuristic chooses from A and b alone.

        It is the result's `multiplier`, which a gradient treats as a constant. If the size of the
        noise is known, `discrepancy` is safer.
        """
        with self._running():
            result = choose(self._session)
            (result,) = self._tape.attach([result], [Multiplier(result.multiplier)], [None])
        return reported(self._posed.result(result))

    def _open(self, arguments: SolverArguments) -> None:
        posed = self._posed = pose(*arguments, keep=True)
        self._tape = tape_for(posed.A, posed.b, posed.options, keep=True)
        self._session = open_session(self._tape.A, posed.b, posed.options, keep=True)
        self._pending: SolverArguments | None = None  # what a copy has yet to start from

    def _arguments(self) -> SolverArguments:
        return self._posed.arguments(self._tape.arguments(*self._session.arguments()))

    def _run(self, goals: Sequence[Goal], values: Sequence[Any]) -> list[Result]:
        with self._running():
            goals, values = self._posed.goals(goals, values)
            results = self._tape.attach(self._session.run(goals), goals, values)
            results = [self._posed.result(result) for result in results]
        return [reported(result) for result in results]

    @contextmanager
    def _running(self) -> Iterator[None]:
        if not self._busy.acquire(blocking=False):
            raise RuntimeError("this Solver is already running; use one for each thread or nesting")
        try:
            if self._pending:
                self._open(self._pending)
            self._tape.begin()
            yield
        finally:
            self._busy.release()


class _CopiedArguments(SolverArguments):
    """The arguments on their way to a copy of a `Solver`.

    A shallow copy takes them as they are, with PyTorch's graphs. For a pickle or a deep copy they
    become a plain tuple, without the graphs.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self._without_graphs(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> tuple[Any, ...]:
        A, b, options = self._without_graphs()
        for matrix in (A, options.get("regularizer")):
            # PyTorch's own deep copy refuses a compressed sparse tensor.
            if compat.is_torch_array(matrix) and "sparse" in str(matrix.layout):
                clone = matrix.detach().clone().requires_grad_(matrix.requires_grad)
                memo.setdefault(id(matrix), clone)
        return deepcopy((A, b, options), memo)

    def _without_graphs(self) -> tuple[Any, Any, Any]:
        """An A that is a leaf stays itself, so that a module and its solver still share it."""
        A, b, options = self
        if not getattr(A, "is_leaf", True):
            A = _detached(A)
        detached = {
            name: mapped(_detached, value) if name in TREE_OPTIONS else _detached(value)
            for name, value in options.items()
        }
        return A, mapped(_detached, b), detached


def _detached(value: Any) -> Any:
    return value.detach() if compat.is_torch_array(value) else value


def _from_zero(name: str, value: Any) -> float:
    if not (radius := _options.real(name, value)) >= 0:
        raise ValueError(f"{name} must be at least 0, got {radius}")
    return radius
