"""`Solver`: one Krylov space for many radii, noise levels or multipliers.

A solver keeps the posed problem, the tape and the session that `_solve.py` makes for one call. None
of these is copied or pickled. A copy holds only the arguments, and opens them at its first call.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from threading import Lock
from typing import Any, Unpack

import array_api_compat as compat

from ._auto import choose
from ._autograd import SolverArguments, tape_for
from ._backends.runtime import uncompiled
from ._engine import options as _options
from ._engine.options import Options
from ._inputs import rewrite_inputs
from ._inputs.trees import map_leaves
from ._result import Result, reported
from ._solve import open_session
from ._storage import numbered, opened
from ._subproblem.goal import Goal, Multiplier, NoiseNorm, Radius

# These options may hold tensors in containers.
TREE_OPTIONS = "scale", "center", "bounds", "weights"
# A copy of a solver makes these attributes anew.
UNCOPIED_ATTRIBUTES = "_engine_inputs", "_tape", "_session", "_busy"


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
        state = {k: v for k, v in vars(self).items() if k not in UNCOPIED_ATTRIBUTES}
        arguments = self._pending or self._arguments()
        return numbered(state | {"_pending": _CopiedArguments(*arguments)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # No product is made yet, as an operator that refers to this solver may be half restored.
        state = opened("Solver", state)
        vars(self).update(state, _pending=SolverArguments(*state["_pending"]), _busy=Lock())

    @uncompiled
    def solve(self, radius: float) -> Result:
        """Minimise ‖Ax − b‖ subject to ‖x‖ ≤ radius."""
        goal = Radius(_options.positive("radius", radius))
        return self._run([goal], [radius])[0]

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
        if radii is None:
            return self._path(Multiplier, "multipliers", multipliers, _options.nonnegative)
        return self._path(Radius, "radii", radii, _radius_from_zero)

    @uncompiled
    def discrepancy(self, noise_norm: float) -> Result:
        """Minimise ‖x‖ subject to ‖Ax − b‖ ≤ noise_norm (Morozov's discrepancy principle).

        If ‖b‖ ≤ noise_norm, x is zero and the multiplier is infinite. If no x fits that well, the
        status is `Status.NOISE_TOO_SMALL`. If x is blown up by fitting noise, there is an
        `AccuracyWarning`.
        """
        goal = NoiseNorm(_options.nonnegative("noise_norm", noise_norm))
        return self._run([goal], [noise_norm])[0]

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
        return reported(self._engine_inputs.result_for_caller(result))

    def _open(self, arguments: SolverArguments) -> None:
        inputs = self._engine_inputs = rewrite_inputs(*arguments, keep=True)
        self._tape = tape_for(inputs.A, inputs.b, inputs.options, keep=True)
        self._session = open_session(self._tape.A, inputs.b, inputs.options, keep=True)
        # In a copy, these are the arguments that it has yet to open.
        self._pending: SolverArguments | None = None

    def _arguments(self) -> SolverArguments:
        """The arguments that pose this solver's problem again, in the caller's form."""
        return self._engine_inputs.arguments_for_copy(
            self._tape.arguments(*self._session.arguments())
        )

    def _path(
        self, kind: type[Goal], name: str, given: Any, check: Callable[[str, Any], float]
    ) -> list[Result]:
        if isinstance(given, Iterator):
            given = list(given)
        values = _options.positives(name, given, check)
        entries = list(given)
        if not values:
            return []
        # A session takes the largest multiplier first, which belongs to the least radius.
        order = sorted(range(len(values)), key=values.__getitem__, reverse=kind is Multiplier)
        results = self._run([kind(values[i]) for i in order], [entries[i] for i in order])
        result_of = dict(zip(order, results, strict=True))
        return [result_of[i] for i in range(len(values))]

    def _run(self, goals: Sequence[Goal], values: Sequence[Any]) -> list[Result]:
        """`values` holds the caller's own number for each goal, which may carry a gradient."""
        with self._running():
            goals, values = self._engine_inputs.goals_for_engine(goals, values)
            results = self._tape.attach(self._session.run(goals), goals, values)
            results = [self._engine_inputs.result_for_caller(result) for result in results]
        return [reported(result) for result in results]

    @contextmanager
    def _running(self) -> Iterator[None]:
        """The context of each call. It refuses a second call at once, and opens a copy."""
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
            name: map_leaves(_detached, value) if name in TREE_OPTIONS else _detached(value)
            for name, value in options.items()
        }
        return A, map_leaves(_detached, b), detached


def _detached(value: Any) -> Any:
    return value.detach() if compat.is_torch_array(value) else value


def _radius_from_zero(name: str, value: Any) -> float:
    """A radius of a path, which may be zero or infinite."""
    radius = _options.real(name, value)
    if not radius >= 0:
        raise ValueError(f"{name} must be at least 0, got {radius}")
    return radius
