"""`Solver`: one Krylov space for many radii, noise levels or multipliers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from threading import Lock
from typing import Any, Unpack

from . import _options, _progress
from ._autograd import Arguments, tape_for
from ._backends.dynamo import uncompiled
from ._iteration.lstr import Lstr
from ._iteration.settings import Outcome
from ._options import Options
from ._origin import Origin, is_origin
from ._problem import Problem
from ._result import AccuracyWarning, Result, warn
from ._subproblem.goals import Goal, Multiplier, Noise, Radius
from ._typing import Array


class Session:
    """A problem and its iteration, run by the plain driver. Its results give no warning."""

    def __init__(self, A: Any, b: Any, options: Options, keep: bool, **private: Any) -> None:
        """`private` overrides `Settings` that no option reaches."""
        given = _options.checked(options)
        problem = self._problem = Problem(A, b, given, keep)
        vectors = problem.vectors
        self._settings, plan = _options.configure(
            given, problem.shape, problem.cost, vectors.precision
        )
        self._settings.test_adjoint, self._settings.stretch = problem.matrix_free, problem.stretch
        if private:
            self._settings = replace(self._settings, **private)
        plan = plan.over_reals() if problem.over_reals else plan
        self._lstr = Lstr(vectors, problem.shape[1], problem.unit, plan)
        self._origin = Origin(vectors, problem.shape[1], problem.unit)
        self._progress = given.get("progress", False)
        self._given = {name: given[name] for name in given.keys() - {"scale", "center"}}

    def arguments(self) -> tuple[Array, dict[str, Any]]:
        """The b and the options of a kept session, none of which the caller can change."""
        b, region = self._problem.own_vectors()
        return b, self._given | region

    def run(self, goals: Sequence[Goal]) -> list[Result]:
        """A result for each goal. Give the goals with the largest multiplier first."""
        if not self._progress:
            return self._results(goals)
        with _progress.showing(self._settings) as end:
            results = self._results(goals)
            end(all(result.success for result in results))
        return results

    def _results(self, goals: Sequence[Goal]) -> list[Result]:
        problem, rest = self._problem, [goal for goal in goals if not is_origin(goal)]
        with problem.backend.active():
            outcomes = [problem.system.run(self._origin.solve()) for _ in goals[len(rest) :]]
            outcomes += self._within_memory(rest) if rest else []
            return [problem.result(outcome) for outcome in outcomes]

    def _within_memory(self, goals: Sequence[Goal]) -> list[Outcome]:
        """The basis may fit and yet leave no room for the products; then a smaller one may do."""
        while True:
            try:
                return self._problem.system.run(self._lstr.solve(goals, self._settings))
            except Exception as error:
                self._lstr.economize(error)


def reported(result: Result) -> Result:
    """The result, after a warning if it is no success or is in doubt."""
    if not result.success:
        warn(f"No success after {result.iterations} iterations. {result.message}")
    elif result._doubtful:
        warn(result.message, AccuracyWarning)
    return result


class Solver:
    """Solves min ‖Ax − b‖ under several constraints, and reuses its products between calls.

    Parameters
    ----------
    A, b, **options
        As for `lstr_xp.solve`. b is copied; A must not change while the solver is in use.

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
        self._open(Arguments(A, b, options))
        self._busy = Lock()

    @uncompiled
    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("_tape", "_session", "_busy")}
        pending = self._pending or self._tape.arguments(*self._session.arguments())
        return state | {"_pending": pending}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # No product yet: an operator that refers to this solver may be only half restored.
        vars(self).update(state, _busy=Lock())

    @uncompiled
    def solve(self, radius: float) -> Result:
        """Minimise ‖Ax − b‖ subject to ‖x‖ ≤ radius."""
        return self._run([Radius(_options.positive("radius", radius))], [radius])[0]

    @uncompiled
    def path(self, radii: Iterable[float]) -> list[Result]:
        """`solve` for each radius, in the order given, at about the cost of the largest.

        A radius may be zero. Then x is zero, and the multiplier is infinite unless Aᴴb = 0.
        """
        radii = list(radii) if isinstance(radii, Iterator) else radii
        values, given = _options.positives("radii", radii, _from_zero), list(radii)
        order = sorted(range(len(values)), key=values.__getitem__)
        goals = [Radius(values[i]) for i in order]
        results = self._run(goals, [given[i] for i in order]) if order else []
        return [result for _, result in sorted(zip(order, results, strict=True))]

    @uncompiled
    def discrepancy(self, noise_norm: float) -> Result:
        """Minimise ‖x‖ subject to ‖Ax − b‖ ≤ noise_norm (Morozov's discrepancy principle).

        If ‖b‖ ≤ noise_norm, x is zero and the multiplier is infinite. If no x fits that well, the
        status is `Status.NOISE_TOO_SMALL`. If x is blown up by fitting noise, there is an
        `AccuracyWarning`.
        """
        return self._run([Noise(_options.nonnegative("noise_norm", noise_norm))], [noise_norm])[0]

    @uncompiled
    def tikhonov(self, multiplier: float) -> Result:
        """Minimise ‖Ax − b‖² + multiplier ‖x‖²."""
        goal = Multiplier(_options.nonnegative("multiplier", multiplier))
        return self._run([goal], [multiplier])[0]

    def _open(self, arguments: Arguments) -> None:
        A, b, options = arguments
        self._tape = tape_for(A, b, options, keep=True)
        self._session = Session(self._tape.A, b, options, keep=True)
        self._pending: Arguments | None = None  # what a copy has yet to start from

    def _run(self, goals: Sequence[Goal], values: Sequence[Any]) -> list[Result]:
        if not self._busy.acquire(blocking=False):
            raise RuntimeError("this Solver is already running; use one for each thread or nesting")
        try:
            if self._pending:
                self._open(self._pending)
            self._tape.begin()
            results = self._tape.attach(self._session.run(goals), goals, values)
        finally:
            self._busy.release()
        return [reported(result) for result in results]


def _from_zero(name: str, value: Any) -> float:
    if not (radius := _options.real(name, value)) >= 0:
        raise ValueError(f"{name} must be at least 0, got {radius}")
    return radius
