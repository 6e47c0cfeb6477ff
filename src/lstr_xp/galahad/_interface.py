"""`LSTR`: GALAHAD's call order and its statuses."""

from collections.abc import Mapping
from dataclasses import dataclass
from errno import ENOMEM
from os import PathLike
from typing import Any

from .._backends.runtime import uncompiled
from .._engine import options as _options
from .._iteration.outcome import Outcome
from .._operators.requests import T
from .._result import ConvergenceWarning, warn
from .._status import Status
from .._storage import numbered, opened
from .._typing import Array
from . import _inform, _specfile
from ._arrays import Arrays
from ._controls import ControlFields, integer
from ._driver import Dialogue, ReverseCommunicationDriver
from ._inform import (
    BAD_ARGUMENT,
    BAD_ENTRY,
    BEGIN,
    NO_MEMORY,
    ON_BOUNDARY,
    RESTART,
    SOLVED,
    InformFields,
)
from ._printing import Log


@dataclass(slots=True)
class _Solve:
    """A solve that waits for a reply."""

    driver: ReverseCommunicationDriver
    dialogue: Dialogue[Outcome]
    log: Log
    arguments: tuple[int, int, float]  # m, n and the radius
    request: int = 0  # none yet
    x: Array = None  # the caller's, or else zeros to return until the solution is there
    fills_x: bool = False


class LSTR:
    """The private data of one problem, with the functions of GALAHAD's `lstr` module as methods.

    The order of the calls is `initialize`, `read_specfile` (optional), `import_control`,
    `solve_problem` until its status is not positive, `information` (optional) and `terminate`.
    Any number of instances may be live at once; use one for each thread.
    """

    _controls: ControlFields | None
    _driver: ReverseCommunicationDriver | None
    _solve: _Solve | None

    def __init__(self) -> None:
        self._inform: InformFields | None = None  # it outlives `terminate`, as in C
        self._clear(live=False)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        state["_controls"] = self._controls and self._controls._asdict()
        state["_inform"] = self._inform and self._inform._asdict()
        return numbered(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened("LSTR", state))
        if isinstance(self._controls, dict):
            self._controls = ControlFields(**self._controls)
        if isinstance(self._inform, dict):
            self._inform = InformFields(**self._inform)

    def initialize(self) -> dict[str, Any]:
        """Forget any earlier problem, and return a new dict of the default controls."""
        self._clear(live=True)
        self._inform = InformFields()
        return ControlFields()._asdict()

    def read_specfile(
        self, options: dict[str, Any], path: str | PathLike[str] = "RUNLSTR.SPC"
    ) -> dict[str, Any]:
        """Update `options` in place from the file's first ``BEGIN LSTR`` block, and return it.

        A bad value, an unknown keyword or the lack of a block gives a warning.

        Raises
        ------
        OSError
            If the file cannot be read.
        ValueError
            If it is over 1 MiB.
        """
        _require(self._live, "initialize()", "read_specfile")
        if not isinstance(options, dict):
            raise TypeError(f"options must be a dict, as initialize() returns, got {options!r}")
        options.update(_specfile.read(path))
        return options

    def import_control(self, options: Mapping[str, Any] | None = None) -> None:
        """Copy controls for the next entry with status 1 or 5.

        A control that is left out keeps its value. An unknown key gives a warning.
        """
        _require(self._live, "initialize()", "import_control or load_options")
        self._controls = (self._controls or ControlFields()).updated(
            {} if options is None else options
        )

    load_options = import_control

    @uncompiled
    def solve_problem(
        self, status: int, m: int, n: int, radius: float, u: Array, v: Array, x: Array = None
    ) -> tuple[int, Array, Array, Array]:
        """Take the solve of min ‖Ax − b‖, ‖x‖ ≤ radius, as far as its next request.

        Parameters
        ----------
        status : int
            1 to begin, or 5 to restart with another radius, both with b in `u`; otherwise the
            request that the last call returned.
        m, n : int
            The shape of A.
        radius : float
            The trust-region radius, above zero.
        u, v : array
            Vectors of m and n entries. They are never written to.
        x : array, optional
            A vector of n entries, which is filled in place when the solve ends.

        Returns
        -------
        status : int
            2 asks for ``u = u + A @ v``, 3 for ``v = v + Aᴴ @ u``, and 4 for ``u = b``; then call
            again. 0 is success, and −30 the stop that `steihaug_toint` asks for. Any other status
            is a failure, and comes with a `RuntimeWarning` that gives the cause.
        x : array
            The solution, or the best feasible point, once the status is not positive.
        u, v : array
            The vectors to go on with. They may be updated in place.

        Raises
        ------
        ValueError, TypeError
            For a bad argument. The status in `information` is −3.
        RuntimeError
            For a call out of order, or a failed allocation, whose status is −1.
        """
        _require(self._live, "initialize()", "solve_problem")
        controls = _require(self._controls, "import_control() or load_options()", "solve_problem")
        status = integer("status", status)
        if status == BEGIN:
            self._driver = self._solve = None
        elif status == RESTART:
            _require(self._driver, "solve_problem with status 1", "a restart with status 5")
        elif not (self._solve and status == self._solve.request):
            return self._refuse(status, Log(controls)), x, u, v
        solve, self._solve = self._solve, None  # an exception ends the solve
        try:
            arguments = _arguments(m, n, radius)
            if status in (BEGIN, RESTART) or not solve:
                solve = self._enter(arguments, u, v, controls)
            elif arguments != solve.arguments:
                raise ValueError(
                    f"(m, n, radius) changed from {solve.arguments} to {arguments} in a solve"
                )
            with solve.driver.arrays.backend.active():
                status, x, u, v, cause = self._resume(solve, u, v, x)
        except Exception as error:
            self._fail(error, Log(controls))
            raise
        if status < SOLVED and status != ON_BOUNDARY:
            _warn(status, cause, solve.log, ConvergenceWarning)
        return status, x, u, v

    def information(self) -> dict[str, Any]:
        """A new dict of the inform fields: of the last solve, or of the present one so far."""
        inform = _require(self._inform, "initialize()", "information")
        if self._solve:
            inform = _inform.interim(inform.status, self._solve.log.latest)
        return inform._asdict()

    def terminate(self) -> None:
        """Free the private data. Another problem needs `initialize` again."""
        _require(self._inform, "initialize()", "terminate")
        self._clear(live=False)

    def _clear(self, live: bool) -> None:
        self._live, self._controls, self._driver, self._solve = live, None, None, None

    def _enter(
        self, arguments: tuple[int, int, float], u: Array, v: Array, controls: ControlFields
    ) -> _Solve:
        shape, radius = arguments[:2], arguments[2]
        if not self._driver:
            self._driver = ReverseCommunicationDriver(Arrays(shape, u, v))
        elif shape != (before := self._driver.arrays.shape):
            raise ValueError(f"(m, n) changed from {before} to {shape}; a new A needs status 1")
        log = Log(controls)
        return _Solve(self._driver, self._driver.solve(u, radius, controls, log), log, arguments)

    def _resume(
        self, solve: _Solve, u: Array, v: Array, x: Array
    ) -> tuple[int, Array, Array, Array, str]:
        """What `solve_problem` returns, and the cause of an exit."""
        driver, dialogue = solve.driver, solve.dialogue
        if x is not None and not (x is solve.x and solve.fills_x):
            if x is u:
                raise ValueError("x and u are one array, but the solution must not overwrite b")
            driver.arrays.check_x(x)
            solve.x, solve.fills_x = x, True
        try:
            ask = dialogue.send((u, v)) if solve.request else next(dialogue)
        except StopIteration as stop:
            outcome: Outcome = stop.value
            if solve.fills_x:
                driver.arrays.fill(solve.x, outcome.x)
            self._inform = _inform.final(outcome)
            solve.log.end(self._inform)
            status, cause = _inform.exit_of(outcome.status)
            cause += f" {outcome.remarks.note}" if outcome.status is Status.BAD_ADJOINT else ""
            return status, solve.x if solve.fills_x else outcome.x, u, v, cause
        if solve.x is None:
            solve.x = driver.zeros("x")
        solve.log.request(ask.status)
        solve.request, self._solve, self._inform = ask.status, solve, InformFields(ask.status)
        return ask.status, solve.x, ask.u, ask.v, ""

    def _refuse(self, status: int, log: Log) -> int:
        """Answer a bad entry status. An open request stays open."""
        self._inform = InformFields(BAD_ENTRY)
        if self._solve:
            expected = f"the open request is {self._solve.request}"
        else:
            expected = "no request is open, so a call with status 1 is missing"
        _warn(BAD_ENTRY, f"The entry status is {status}, but {expected}.", log, RuntimeWarning)
        return BAD_ENTRY

    def _fail(self, error: Exception, log: Log) -> None:
        """Record the status of an exception. A lack of memory becomes GALAHAD's RuntimeError."""
        driver = self._driver
        if not (isinstance(error, MemoryError) or (driver and driver.arrays.exhausted(error))):
            self._inform = InformFields(BAD_ARGUMENT)
            log.failure(f"LSTR status {BAD_ARGUMENT}: {error}")
            return
        name = (driver and driver.allocating) or "u"
        self._inform = InformFields(NO_MEMORY, alloc_status=ENOMEM, bad_alloc=name)
        message = f"LSTR status {NO_MEMORY}: the allocation of {name} failed. {error}"
        log.failure(message)
        raise RuntimeError(message) from error


def _require(state: T | None, missing: str, call: str) -> T:
    """The state that the `missing` call sets up."""
    if not state:
        raise RuntimeError(f"call {missing} before {call}")
    return state


def _arguments(m: Any, n: Any, radius: Any) -> tuple[int, int, float]:
    return _options.count("m", m, 1), _options.count("n", n, 1), _options.positive("radius", radius)


def _warn(status: int, cause: str, log: Log, category: type[Warning]) -> None:
    message = f"LSTR status {status}: {cause}"
    log.failure(message)
    warn(message, category)
