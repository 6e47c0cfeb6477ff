"""`LSTR`: the calls of GALAHAD's interface, and the order in which they must come.

A solve is a generator from `_driver.py`, which pauses whenever it needs a product or b. Each call
of `solve_problem` resumes that generator with the caller's u and v, and returns the next request or
the exit. This module keeps the generator between the calls, and turns exceptions into statuses.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from errno import ENOMEM
from os import PathLike
from typing import Any, TypeAlias

from .._backends.runtime import uncompiled
from .._engine import options as _options
from .._iteration.outcome import Outcome
from .._operators.requests import T
from .._result import ConvergenceWarning, warn
from .._status import Status
from .._storage import numbered, opened
from .._typing import Array
from ._controls import ControlFields, checked_integer
from ._driver import FIRST_ALLOCATION, CallerArrays, Dialogue, ReverseCommunicationDriver
from ._inform import (
    BAD_ARGUMENT,
    BAD_ENTRY,
    ENTRY_BEGIN,
    ENTRY_RESTART,
    NO_MEMORY,
    ON_BOUNDARY,
    SOLVED,
    InformFields,
    ProgressPrinter,
    exit_of,
    final_inform,
    interim_inform,
)
from ._specfile import read_controls

# These are m, n and the radius, which the caller repeats in each call of one solve.
ScalarArguments: TypeAlias = tuple[int, int, float]


@dataclass(slots=True)
class SolveInProgress:
    """What one solve keeps from one call of `solve_problem` to the next."""

    driver: ReverseCommunicationDriver
    dialogue: Dialogue[Outcome]
    printer: ProgressPrinter
    arguments: ScalarArguments
    # This is the status of the request that awaits its reply. It is None before the first request.
    open_request: int | None = None
    # Each request returns this x. It is the caller's array if one was passed, and otherwise zeros.
    x: Array = None
    is_callers_x: bool = False
    # The exit sets this text, which the warning of a failure repeats.
    exit_cause: str = ""


class LSTR:
    """The private data of one problem, with the functions of GALAHAD's `lstr` module as methods.

    The order of the calls is `initialize`, `read_specfile` (optional), `import_control`,
    `solve_problem` until its status is not positive, `information` (optional) and `terminate`.
    Any number of instances may be live at once; use one for each thread.
    """

    # The names of these attributes are the keys of a pickle's state, so they must not change.
    # The inform fields outlive `terminate`, as they do in GALAHAD's C interface.
    _inform: InformFields | None
    # This is true between `initialize` and `terminate`.
    _live: bool
    _controls: ControlFields | None
    # The driver lasts from one entry with status 1 to the next, so that restarts share it.
    _driver: ReverseCommunicationDriver | None
    # This is the solve that waits for a reply, if there is one.
    _solve: SolveInProgress | None

    def __init__(self) -> None:
        self._inform = None
        self._clear(live=False)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        # A pickle names no private class, so it holds both records as dicts.
        if self._controls is not None:
            state["_controls"] = self._controls._asdict()
        if self._inform is not None:
            state["_inform"] = self._inform._asdict()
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
        options.update(read_controls(path))
        return options

    def import_control(self, options: Mapping[str, Any] | None = None) -> None:
        """Copy controls for the next entry with status 1 or 5.

        A control that is left out keeps its value. An unknown key gives a warning.
        """
        _require(self._live, "initialize()", "import_control or load_options")
        previous = ControlFields() if self._controls is None else self._controls
        self._controls = previous.updated({} if options is None else options)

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
        status = checked_integer("status", status)
        if status == ENTRY_BEGIN:
            self._driver = None
            self._solve = None
        elif status == ENTRY_RESTART:
            _require(self._driver, "solve_problem with status 1", "a restart with status 5")
        elif self._solve is None or status != self._solve.open_request:
            self._refuse_entry(status, ProgressPrinter(controls))
            return BAD_ENTRY, x, u, v
        # An exception must end the solve, so only the next request puts the solve back.
        solve = self._solve
        self._solve = None
        try:
            arguments = _checked_arguments(m, n, radius)
            if solve is None or status == ENTRY_RESTART:
                solve = self._new_solve(arguments, u, v, controls)
            elif arguments != solve.arguments:
                raise ValueError(
                    f"(m, n, radius) changed from {solve.arguments} to {arguments} in a solve"
                )
            with solve.driver.arrays.backend.active():
                status, x, u, v = self._resume(solve, u, v, x)
        except Exception as error:
            self._record_exception(error, ProgressPrinter(controls))
            raise
        if status < SOLVED and status != ON_BOUNDARY:
            _warn_of_failure(status, solve.exit_cause, solve.printer, ConvergenceWarning)
        return status, x, u, v

    def information(self) -> dict[str, Any]:
        """A new dict of the inform fields: of the last solve, or of the present one so far."""
        inform = _require(self._inform, "initialize()", "information")
        if self._solve is not None:
            inform = interim_inform(inform.status, self._solve.printer.latest)
        return inform._asdict()

    def terminate(self) -> None:
        """Free the private data. Another problem needs `initialize` again."""
        _require(self._inform, "initialize()", "terminate")
        self._clear(live=False)

    def _clear(self, live: bool) -> None:
        self._live = live
        self._controls = None
        self._driver = None
        self._solve = None

    def _new_solve(
        self, arguments: ScalarArguments, u: Array, v: Array, controls: ControlFields
    ) -> SolveInProgress:
        """Set up the solve for an entry with status 1 or 5. Its dialogue has not yet started."""
        m, n, radius = arguments
        shape = (m, n)
        if self._driver is None:
            self._driver = ReverseCommunicationDriver(CallerArrays(shape, u, v))
        first_shape = self._driver.arrays.shape
        if shape != first_shape:
            raise ValueError(
                f"(m, n) changed from {first_shape} to {shape}; a new A needs status 1"
            )
        printer = ProgressPrinter(controls)
        dialogue = self._driver.solve(u, radius, controls, printer)
        return SolveInProgress(self._driver, dialogue, printer, arguments)

    def _resume(
        self, solve: SolveInProgress, u: Array, v: Array, x: Array
    ) -> tuple[int, Array, Array, Array]:
        """Run the solve to its next request or to its exit, and return (status, x, u, v)."""
        is_checked_x = solve.is_callers_x and x is solve.x
        if x is not None and not is_checked_x:
            if x is u:
                raise ValueError("x and u are one array, but the solution must not overwrite b")
            solve.driver.arrays.check_x(x)
            solve.x = x
            solve.is_callers_x = True
        # A generator that has not started accepts only None.
        reply: Any = None if solve.open_request is None else (u, v)
        try:
            request = solve.dialogue.send(reply)
        except StopIteration as stop:
            status, solution = self._finish(solve, stop.value)
            return status, solution, u, v
        if solve.x is None:
            solve.x = solve.driver.zeros("x")
        solve.printer.report_request(request.status)
        solve.open_request = request.status
        self._solve = solve
        self._inform = InformFields(request.status)
        return request.status, solve.x, request.u, request.v

    def _finish(self, solve: SolveInProgress, outcome: Outcome) -> tuple[int, Array]:
        """Record and print the exit. Return its status, and the array that holds the solution."""
        solution = outcome.x
        if solve.is_callers_x:
            solve.driver.arrays.fill_x(solve.x, outcome.x)
            solution = solve.x
        self._inform = final_inform(outcome)
        solve.printer.report_exit(self._inform)
        status, solve.exit_cause = exit_of(outcome.status)
        if outcome.status is Status.BAD_ADJOINT:
            solve.exit_cause += f" {outcome.remarks.note}"
        return status, solution

    def _refuse_entry(self, status: int, printer: ProgressPrinter) -> None:
        """Report a status that is neither an entry nor the open request, which stays open."""
        self._inform = InformFields(BAD_ENTRY)
        if self._solve is None:
            expected = "no request is open, so a call with status 1 is missing"
        else:
            expected = f"the open request is {self._solve.open_request}"
        cause = f"The entry status is {status}, but {expected}."
        _warn_of_failure(BAD_ENTRY, cause, printer, RuntimeWarning)

    def _record_exception(self, error: Exception, printer: ProgressPrinter) -> None:
        """Set the status for an exception. A lack of memory raises RuntimeError, as in GALAHAD."""
        driver = self._driver
        is_out_of_memory = isinstance(error, MemoryError) or (
            driver is not None and driver.arrays.is_out_of_memory(error)
        )
        if not is_out_of_memory:
            self._inform = InformFields(BAD_ARGUMENT)
            printer.report_failure(f"LSTR status {BAD_ARGUMENT}: {error}")
            return
        name = FIRST_ALLOCATION if driver is None else driver.allocating
        self._inform = InformFields(NO_MEMORY, alloc_status=ENOMEM, bad_alloc=name)
        message = f"LSTR status {NO_MEMORY}: the allocation of {name} failed. {error}"
        printer.report_failure(message)
        raise RuntimeError(message) from error


def _require(state: T | None, earlier_call: str, present_call: str) -> T:
    """Return the state that `earlier_call` sets up, or raise an error if that call is missing."""
    if not state:
        raise RuntimeError(f"call {earlier_call} before {present_call}")
    return state


def _checked_arguments(m: Any, n: Any, radius: Any) -> ScalarArguments:
    m = _options.count("m", m, 1)
    n = _options.count("n", n, 1)
    radius = _options.positive("radius", radius)
    return m, n, radius


def _warn_of_failure(
    status: int, cause: str, printer: ProgressPrinter, category: type[Warning]
) -> None:
    message = f"LSTR status {status}: {cause}"
    printer.report_failure(message)
    warn(message, category)
