"""The output that `print_level` asks for."""

import sys
from typing import TextIO

from .._iteration.outcome import Iteration
from ._controls import ControlFields
from ._inform import ADJOINT, FORWARD, RESET, InformFields

STANDARD_OUTPUT = 6  # Fortran's unit
HEADING = f"{'iter':>7}{'||Ax-b||':>17}{'||gradient||':>14}{'||x||':>12}{'lambda':>12}"
REQUESTS = {FORWARD: "u <- u + A v", ADJOINT: "v <- v + A^T u", RESET: "u <- b"}


class Log:
    """Follows one solve. Level 1 prints its iterations and its end, and level 2 its requests."""

    def __init__(self, controls: ControlFields) -> None:
        self._controls, self._prefix = controls, _unquoted(controls.prefix)
        self.level = controls.print_level if _stream(controls.out) is not None else 0
        self.latest: Iteration | None = None
        self._headed = False

    def iteration(self, record: Iteration) -> None:
        before, self.latest = self.latest, record
        if not self.level > 0 or not self._shows(record.iteration):
            return
        if not self._headed:
            self._headed = True
            self._say(HEADING)
        if self.level > 1 and record.on_boundary and not (before and before.on_boundary):
            self._say("  the iterates meet the boundary")
        self._say(
            f"{record.iteration:7d}{record.residual_norm:17.8e}{record.gradient_norm:14.2e}"
            f"{record.x_norm:12.2e}{record.multiplier:12.2e}"
        )

    def request(self, status: int) -> None:
        if self.level > 1 and self._shows(self.latest.iteration if self.latest else 0):
            self._say(f"  request {status}: {REQUESTS[status]}")

    def end(self, inform: InformFields) -> None:
        if self.level > 0:
            self._say(
                f"status {inform.status}: {inform.iter} iterations, {inform.iter_pass2} in pass 2, "
                f"||Ax-b|| = {inform.r_norm:.8e}, ||x|| = {inform.x_norm:.8e}"
            )
        if self.level > 1:
            self._say(
                f"  lambda = {inform.multiplier:.8e} after {inform.biters} Newton steps, "
                f"{inform.biter_min} to {inform.biter_max} at a time"
            )

    def failure(self, message: str) -> None:
        if self._controls.print_level > 0:
            self._write(self._controls.error, message)

    def _shows(self, k: int) -> bool:
        controls = self._controls
        first, gap = max(controls.start_print, 0), max(controls.print_gap, 1)
        return first <= k and not 0 <= controls.stop_print < k and (k - first) % gap == 0

    def _say(self, line: str) -> None:
        self._write(self._controls.out, line)

    def _write(self, unit: int | TextIO, line: str) -> None:
        if (stream := _stream(unit)) is None:
            return
        text = f"{self._prefix}{line}\n"
        try:
            stream.write(text)
        except UnicodeEncodeError:  # a letter that the stream lacks must not end the solve
            stream.write(text.encode("ascii", "replace").decode())


def _stream(unit: int | TextIO) -> TextIO | None:
    if not isinstance(unit, int):
        return unit
    if unit <= 0:
        return None
    return sys.stdout if unit == STANDARD_OUTPUT else sys.stderr


def _unquoted(prefix: str) -> str:
    text = prefix.strip()  # Fortran pads it with blanks
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else prefix
