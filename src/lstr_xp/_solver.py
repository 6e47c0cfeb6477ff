"""`Solver`: one Krylov space for many radii, noise levels or multipliers."""

from collections.abc import Iterable, Iterator, Sequence
from threading import Lock
from typing import Any, Unpack

from . import _options, _progress
from ._autograd import tape_for
from ._iteration.lstr import Lstr
from ._iteration.settings import Outcome
from ._options import Options
from ._problem import Problem
from ._result import Result, warn
from ._subproblem.goals import Goal, Multiplier, Noise, Radius


class Session:
    """A problem and its iteration, run by the plain driver. Its results give no warning."""

    def __init__(self, A: Any, b: Any, options: Options, keep: bool) -> None:
        given = _options.checked(options)
        problem = self._problem = Problem(A, b, given, keep)
        vectors = problem.vectors
        self._settings, plan = _options.configure(
            given, problem.shape, problem.cost, vectors.precision
        )
        self._settings.test_adjoint = problem.matrix_free
        self._lstr = Lstr(vectors, problem.shape[1], problem.unit, plan)
        self._progress = given.get("progress", False)

    def run(self, goals: Sequence[Goal]) -> list[Result]:
        """A result for each goal. Give the goals with the largest multiplier first."""
        if not self._progress:
            return self._results(goals)
        with _progress.showing(self._settings) as end:
            results = self._results(goals)
            end(all(result.success for result in results))
        return results

    def _results(self, goals: Sequence[Goal]) -> list[Result]:
        with self._problem.backend.active():
            return [self._problem.result(outcome) for outcome in self._within_memory(goals)]

    def _within_memory(self, goals: Sequence[Goal]) -> list[Outcome]:
        """The basis may fit and yet leave no room for the products; then a smaller one may do."""
        while True:
            try:
                return self._problem.system.run(self._lstr.solve(goals, self._settings))
            except Exception as error:
                self._lstr.economize(error)


def reported(result: Result) -> Result:
    """The result, after a warning if it is no success."""
    if not result.success:
        warn(f"No success after {result.iterations} iterations. {result.message}")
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
    """

    def __init__(self, A: Any, b: Any, **options: Unpack[Options]) -> None:
        self._tape = tape_for(A, b, options, keep=True)
        self._session = Session(self._tape.A, b, options, keep=True)
        self._busy = Lock()

    def solve(self, radius: float) -> Result:
        """Minimise ‖Ax − b‖ subject to ‖x‖ ≤ radius."""
        return self._run([Radius(_options.positive("radius", radius))], [radius])[0]

    def path(self, radii: Iterable[float]) -> list[Result]:
        """`solve` for each radius, in the order given, at about the cost of the largest."""
        radii = list(radii) if isinstance(radii, Iterator) else radii
        values, given = _options.positives("radii", radii), list(radii)
        order = sorted(range(len(values)), key=values.__getitem__)
        goals = [Radius(values[i]) for i in order]
        results = self._run(goals, [given[i] for i in order]) if order else []
        return [result for _, result in sorted(zip(order, results, strict=True))]

    def discrepancy(self, noise_norm: float) -> Result:
        """Minimise ‖x‖ subject to ‖Ax − b‖ ≤ noise_norm (Morozov's discrepancy principle).

        If ‖b‖ ≤ noise_norm, x is zero and the multiplier is infinite. If no x fits that well, the
        status is `Status.NOISE_TOO_SMALL`.
        """
        return self._run([Noise(_options.nonnegative("noise_norm", noise_norm))], [noise_norm])[0]

    def tikhonov(self, multiplier: float) -> Result:
        """Minimise ‖Ax − b‖² + multiplier ‖x‖²."""
        goal = Multiplier(_options.nonnegative("multiplier", multiplier))
        return self._run([goal], [multiplier])[0]

    def _run(self, goals: Sequence[Goal], values: Sequence[Any]) -> list[Result]:
        if not self._busy.acquire(blocking=False):
            raise RuntimeError("this Solver is already running; use one for each thread or nesting")
        try:
            self._tape.begin()
            results = self._tape.attach(self._session.run(goals), goals, values)
        finally:
            self._busy.release()
        return [reported(result) for result in results]
