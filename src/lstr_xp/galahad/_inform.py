"""What a solve reports through GALAHAD's interface: statuses, inform fields and printed lines.

A status is a plain integer, as in GALAHAD. A positive status is an entry or a request, and any
other status is an exit. `exit_of` translates the iteration's `Status` into an exit.
"""

import sys
from math import nan
from typing import NamedTuple, TextIO

from .._iteration.outcome import Iteration, Outcome
from .._status import Status
from ._controls import STANDARD_OUTPUT_UNIT, ControlFields

# The caller enters with one of these statuses, and with b in u.
ENTRY_BEGIN = 1
ENTRY_RESTART = 5

# These statuses ask the caller to update a vector, and then to call again.
REQUEST_FORWARD = 2  # u ← u + Av
REQUEST_ADJOINT = 3  # v ← v + Aᴴu
REQUEST_RESET = 4  # u ← b

# These two exits give the x that the caller asked for.
SOLVED = 0
ON_BOUNDARY = -30
# These exits are failures.
NO_MEMORY = -1
BAD_ARGUMENT = -3
ITERATION_LIMIT = -18
TIME_LIMIT = -19
BAD_ENTRY = -25
# These failures have codes from GALAHAD's general list, which its own LSTR never gives.
ILL_CONDITIONED = -16
TINY_STEP = -17
BAD_EVALUATION = -78

# Each value of `print_level` also prints all that the lower values print.
PRINTS_ITERATIONS = 1  # This level prints the iterations, the exit and any failure.
PRINTS_DETAILS = 2  # This level adds requests, the meeting with the boundary and Newton counts.

ITERATION_HEADING = f"{'iter':>7}{'||Ax-b||':>17}{'||gradient||':>14}{'||x||':>12}{'lambda':>12}"
REQUEST_FORMULAS = {
    REQUEST_FORWARD: "u <- u + A v",
    REQUEST_ADJOINT: "v <- v + A^T u",
    REQUEST_RESET: "u <- b",
}

# The exit status and its cause, for each way in which the iteration is expected to end.
_EXITS = {
    Status.CONVERGED: (SOLVED, "The gradient norm meets the tolerance."),
    Status.FRACTION_OPT: (SOLVED, "x gives fraction_opt of the best decrease."),
    Status.STEIHAUG_TOINT: (ON_BOUNDARY, "Stopped on the boundary, as steihaug_toint asks."),
    Status.MAX_ITER: (
        ITERATION_LIMIT,
        "The iteration limit was reached. Raise itmax or stop_relative.",
    ),
    Status.MAX_BOUNDARY_ITER: (
        ITERATION_LIMIT,
        "The iteration limit on the boundary was reached. Raise itmax_on_boundary.",
    ),
    Status.TIME_LIMIT: (TIME_LIMIT, "The time limit was reached. Raise time_limit."),
    Status.PRECISION_LIMIT: (
        TINY_STEP,
        "The tolerance is unreachable in this precision. Raise stop_relative.",
    ),
    Status.INACCURATE: (
        ILL_CONDITIONED,
        "The gradient recomputed from x misses the tolerance: the products are inexact or not "
        "repeatable. Raise stop_relative; or, to avoid a second pass, raise extra_vectors and "
        "leave space_critical off.",
    ),
    Status.NOT_FINITE: (
        BAD_EVALUATION,
        "A product or the solution is not finite, or is outside the range of the dtype. Check A, "
        "the replies to requests 2 and 3, and the units of the problem.",
    ),
    Status.BAD_ADJOINT: (
        BAD_EVALUATION,
        "The replies to requests 2 and 3 are not u + Av and v + A^T u for one A. Check that each "
        "adds its product to the vector that was returned, and that one is the other's adjoint.",
    ),
}


def exit_of(status: Status) -> tuple[int, str]:
    """GALAHAD's exit status, and its cause in terms of the controls.

    A `Status` that the table lacks counts as a failure.
    """
    return _EXITS.get(status, (ILL_CONDITIONED, status.value))


class InformFields(NamedTuple):
    """The figures of one solve, with the names of GALAHAD's `lstr_inform_type`.

    The fields that start with `biter` count Newton steps on the secular equation. A norm that is
    not yet known is NaN.
    """

    status: int = SOLVED
    alloc_status: int = 0
    bad_alloc: str = ""
    iter: int = 0
    iter_pass2: int = 0
    biters: int = 0
    biter_min: int = 0
    biter_max: int = 0
    multiplier: float = 0.0
    x_norm: float = 0.0
    r_norm: float = nan
    Atr_norm: float = nan
    biter_mean: float = 0.0


def interim_inform(status: int, latest: Iteration | None) -> InformFields:
    """The inform fields while a request is open, from the estimates of the latest iteration."""
    if latest is None:
        return InformFields(status)
    return InformFields(
        status,
        iter=latest.iteration,
        multiplier=latest.multiplier,
        x_norm=latest.x_norm,
        r_norm=latest.residual_norm,
        Atr_norm=latest.gradient_norm,
    )


def final_inform(outcome: Outcome) -> InformFields:
    """The inform fields of a solve that has ended."""
    status, _ = exit_of(outcome.status)
    newton_steps = outcome.cost.newton_steps or [0]  # There is one count for each secular solve.
    return InformFields(
        status,
        iter=outcome.cost.steps,
        iter_pass2=outcome.cost.second_pass,
        biters=sum(newton_steps),
        biter_min=min(newton_steps),
        biter_max=max(newton_steps),
        biter_mean=sum(newton_steps) / len(newton_steps),
        multiplier=outcome.multiplier,
        x_norm=outcome.x_norm,
        r_norm=outcome.residual_norm,
        Atr_norm=outcome.gradient_norm,
    )


class ProgressPrinter:
    """Prints the lines that the controls ask for during one solve.

    At every print level it also keeps the latest iteration, which `LSTR.information` reports.
    """

    def __init__(self, controls: ControlFields) -> None:
        self._controls = controls
        self._prefix = _unquoted(controls.prefix)
        has_output = _stream_of(controls.out) is not None
        self.level = controls.print_level if has_output else 0
        self.latest: Iteration | None = None
        self._has_printed_heading = False

    def report_iteration(self, record: Iteration) -> None:
        """This method is the iteration's callback."""
        previous = self.latest
        self.latest = record
        if self.level < PRINTS_ITERATIONS or not self._is_printed(record.iteration):
            return
        if not self._has_printed_heading:
            self._has_printed_heading = True
            self._print(ITERATION_HEADING)
        was_on_boundary = previous is not None and previous.on_boundary
        if self.level >= PRINTS_DETAILS and record.on_boundary and not was_on_boundary:
            self._print("  the iterates meet the boundary")
        self._print(
            f"{record.iteration:7d}{record.residual_norm:17.8e}{record.gradient_norm:14.2e}"
            f"{record.x_norm:12.2e}{record.multiplier:12.2e}"
        )

    def report_request(self, status: int) -> None:
        if self.level < PRINTS_DETAILS:
            return
        iteration = self.latest.iteration if self.latest else 0
        if self._is_printed(iteration):
            self._print(f"  request {status}: {REQUEST_FORMULAS[status]}")

    def report_exit(self, inform: InformFields) -> None:
        if self.level >= PRINTS_ITERATIONS:
            self._print(
                f"status {inform.status}: {inform.iter} iterations, {inform.iter_pass2} in pass 2, "
                f"||Ax-b|| = {inform.r_norm:.8e}, ||x|| = {inform.x_norm:.8e}"
            )
        if self.level >= PRINTS_DETAILS:
            self._print(
                f"  lambda = {inform.multiplier:.8e} after {inform.biters} Newton steps, "
                f"{inform.biter_min} to {inform.biter_max} at a time"
            )

    def report_failure(self, message: str) -> None:
        """A failure goes to the stream `error`, even if the stream `out` is switched off."""
        if self._controls.print_level >= PRINTS_ITERATIONS:
            self._write(self._controls.error, message)

    def _is_printed(self, iteration: int) -> bool:
        """Whether `start_print`, `stop_print` and `print_gap` select this iteration."""
        controls = self._controls
        first = max(controls.start_print, 0)
        gap = max(controls.print_gap, 1)
        is_past_last = 0 <= controls.stop_print < iteration
        return first <= iteration and not is_past_last and (iteration - first) % gap == 0

    def _print(self, line: str) -> None:
        self._write(self._controls.out, line)

    def _write(self, destination: int | TextIO, line: str) -> None:
        stream = _stream_of(destination)
        if stream is None:
            return
        text = f"{self._prefix}{line}\n"
        try:
            stream.write(text)
        except UnicodeEncodeError:
            # A character that the stream cannot encode must not end the solve.
            stream.write(text.encode("ascii", "replace").decode())


def _stream_of(destination: int | TextIO) -> TextIO | None:
    """The stream that the control `out` or `error` selects. A number below 1 selects none."""
    if not isinstance(destination, int):
        return destination
    if destination <= 0:
        return None
    return sys.stdout if destination == STANDARD_OUTPUT_UNIT else sys.stderr


def _unquoted(prefix: str) -> str:
    """The text between the prefix's enclosing quotes, or the whole prefix if it has none."""
    text = prefix.strip()  # Fortran pads a string with blanks.
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1] if is_quoted else prefix
