"""Reverse communication: the driver that passes the iteration's requests on to the caller.

Whatever the caller is handed is a copy, and its replies are only read. So it may update u and v in
place, reuse them, or let u be its own b.
"""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeAlias

from .._backends.vectors import SweepReply
from .._basis.storage import BasisPlan
from .._iteration.krylov import KrylovSpace
from .._iteration.lstr import Lstr
from .._iteration.outcome import Outcome
from .._operators.requests import Read, Routine, Start, Sweep, T
from .._settings import Deadline, Settings
from .._status import Status
from .._subproblem.goal import Radius
from .._typing import Array
from ._arrays import Arrays
from ._controls import ControlFields
from ._inform import ADJOINT, FORWARD, RESET, RESTART
from ._printing import Log


class Ask(NamedTuple):
    """A request as the caller sees it. The reply is the pair (u, v)."""

    status: int
    u: Array
    v: Array


Dialogue: TypeAlias = Generator[Ask, tuple[Any, Any], T]


class ReverseCommunicationDriver:
    """One problem, and the Krylov space that its restarts share."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays
        self.allocating = ""  # what a failed allocation was for
        self._lstr: Lstr | None = None
        self._plan: BasisPlan
        self._reserve: BasisPlan | None = None  # the plan to turn to if a second pass fails
        self._b: Array | None = None  # from the entry, which spares one request 4
        self._first: SweepReply | None = None  # the product that showed the working dtype

    def solve(self, u: Any, radius: float, controls: ControlFields, log: Log) -> Dialogue[Outcome]:
        """Begin, or restart if there has been a beginning. u holds b."""
        arrays, self.allocating = self.arrays, "u"
        if self._lstr is None:
            self._first = yield from self._open(arrays.first_b(u))
            self._adopt(controls.plan(), reserve=controls.one_pass_plan())
        else:
            self._b = arrays.same_b(u, RESTART)
        del u
        settings = controls.settings(arrays.shape, arrays.vectors.precision)
        settings.callback = log.iteration
        settings.newton = settings.newton._replace(at_every_iteration=log.level > 0)
        deadline = Deadline(settings.limits.time_limit)
        outcome = yield from self._attempt(radius, settings)
        if self._reserve and outcome.cost.second_pass and outcome.status is Status.INACCURATE:
            del outcome  # the products may round differently at each call, as a GPU's do
            self._adopt(self._reserve, reserve=None)
            settings = settings.with_limits(time_limit=deadline.seconds_left())
            outcome = yield from self._attempt(radius, settings)
        return outcome

    def zeros(self, name: str) -> Array:
        """A new u, v or x."""
        self.allocating = name
        return self.arrays.vectors.zeros(self.arrays.shape[name != "u"])

    def _adopt(self, plan: BasisPlan, reserve: BasisPlan | None) -> None:
        """Begin a Krylov space."""
        arrays, self._plan, self._reserve = self.arrays, plan, reserve
        self._lstr = Lstr(KrylovSpace(arrays.vectors, arrays.shape[1], arrays.unit, plan))

    def _attempt(self, radius: float, settings: Settings) -> Dialogue[Outcome]:
        assert self._lstr
        # A compressed window cannot give the early iterates.
        settings.early_stop = settings.early_stop._replace(is_retrospective=not self._plan.compress)
        (outcome,) = yield from self._serve(self._lstr.solve([Radius(radius)], settings))
        self._b = None
        return outcome

    def _serve(self, steps: Routine[T]) -> Dialogue[T]:
        reply: Any = None
        while True:
            self.allocating = "workspace"
            try:
                request = steps.send(reply)
            except StopIteration as stop:
                result: T = stop.value
                return result
            reply = None  # the last product must not outlive its use
            if isinstance(request, Sweep):
                assert request.gain is not None  # the plans allow no blind step
                reply = yield from self._sweep(request.v, request.u, request.c, request.gain)
            elif isinstance(request, Start):
                reply = yield from self._start()
            elif isinstance(request, Read):
                reply = self.arrays.vectors.read(request.scalars)
            del request

    def _open(self, b: Array) -> Dialogue[SweepReply]:
        """The first product. As in `solve`, the dtype of A may widen the working dtype."""
        arrays = self.arrays
        w = yield from self._ask(ADJOINT, arrays.vectors.copy(b), self.zeros("v"))
        arrays.widen("v", w)
        b = arrays.take("u", b)
        return b, arrays.take("v", w), arrays.vectors.square(b)

    def _start(self) -> Dialogue[SweepReply]:
        first, self._first = self._first, None
        return first or (yield from self._adjoint((yield from self._fresh_b()), None))

    def _sweep(self, v: Array, u: Array | None, c: float, gain: float) -> Dialogue[SweepReply]:
        """gain (Av − cu) is request 2 on the vectors −gain · c · u and gain · v."""
        if u is None:
            u = yield from self._fresh_b()
        scaled, self._b, self.allocating = self.arrays.vectors.scaled, None, "u and v"
        product = yield from self._ask(FORWARD, scaled(u, -gain * c), scaled(v, gain))
        return (yield from self._adjoint(self.arrays.take("u", product), u))

    def _adjoint(self, u: Array, out: Array | None) -> Dialogue[SweepReply]:
        """Aᴴu is request 3 with v = 0. The caller gets u, and the iteration a copy in `out`."""
        vectors, self.allocating = self.arrays.vectors, "u"
        kept = vectors.copy(u, out)
        w = yield from self._ask(ADJOINT, u, self.zeros("v"))
        return kept, self.arrays.take("v", w), vectors.square(kept)

    def _fresh_b(self) -> Dialogue[Array]:
        b, self._b = self._b, None
        if b is None:
            u, _ = yield Ask(RESET, self.zeros("u"), self.zeros("v"))
            self.allocating = "u"
            b = self.arrays.same_b(u, RESET)
        return b

    def _ask(self, status: int, u: Array, v: Array) -> Dialogue[Any]:
        """The vector that the caller has updated."""
        new_u, new_v = yield Ask(status, u, v)
        if status == FORWARD:
            self.arrays.check_unchanged("v", new_v, v)
            return new_u
        self.arrays.check_unchanged("u", new_u, u)
        return new_v
