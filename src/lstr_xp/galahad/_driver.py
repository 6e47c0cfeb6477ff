"""Reverse communication: the caller forms each product, between two calls of the solver.

The iteration yields the requests of `_operators/requests.py`. `ReverseCommunicationDriver` serves
them by yielding GALAHAD's requests to the caller:

===============================  ===========================================================
The iteration needs              The caller is asked for
===============================  ===========================================================
b                                request 4, u ← b
Aᴴu                              request 3, v ← v + Aᴴu, with v = 0
gain (Av − cu), in a `Sweep`     request 2, u ← u + Av, with −gain · c · u and gain · v
===============================  ===========================================================

The caller is handed only copies, and its replies are only read. So the caller may update u and v in
place, reuse them, or let u be its own b. `CallerArrays` checks each vector before the iteration
sees it.
"""

from collections.abc import Generator
from math import inf, sqrt
from typing import Any, NamedTuple, TypeAlias

import array_api_compat as compat

from .. import _backends
from .._backends.backend import dtype_name, spoils_b
from .._backends.vectors import SweepReply, precision_of
from .._basis.storage import BasisPlan
from .._iteration.krylov import KrylovSpace
from .._iteration.lstr import Lstr
from .._iteration.outcome import Outcome
from .._operators.requests import Read, Routine, Start, Sweep, T
from .._settings import Deadline, Settings
from .._status import Status
from .._subproblem.goal import Radius
from .._typing import Array
from ._controls import ControlFields
from ._inform import (
    ENTRY_RESTART,
    PRINTS_ITERATIONS,
    REQUEST_ADJOINT,
    REQUEST_FORWARD,
    REQUEST_RESET,
    ProgressPrinter,
)

# The chirp in the fingerprint of b samples cos t² for t from 0 to this value. The value only has to
# be so large that the samples look like noise to any b.
CHIRP_END = 1000.0
# A solve begins by allocating its copy of b, and `bad_alloc` gives that vector this name.
FIRST_ALLOCATION = "u"


class CallerRequest(NamedTuple):
    """Request 2, 3 or 4, with the vectors that the caller is handed. The reply is a pair (u, v)."""

    status: int
    u: Array
    v: Array


# A dialogue is a generator that yields requests to the caller, and is sent the caller's replies.
Dialogue: TypeAlias = Generator[CallerRequest, tuple[Any, Any], T]


class ReverseCommunicationDriver:
    """Runs the iteration for one A and b, and keeps the Krylov space that their restarts share."""

    # This is the plan of the present Krylov space.
    _plan: BasisPlan

    def __init__(self, arrays: "CallerArrays") -> None:
        self.arrays = arrays
        # If memory runs out, the inform field `bad_alloc` takes this name.
        self.allocating = FIRST_ALLOCATION
        self._lstr: Lstr | None = None
        # This plan replaces the present one if an x from a second pass fails its check.
        self._fallback_plan: BasisPlan | None = None
        # The b that came with a restart is kept until the first product, to spare one request 4.
        self._entry_b: Array | None = None
        # The product that showed the working dtype is kept as the reply to the first `Start`.
        self._first_reply: SweepReply | None = None

    def solve(
        self, u: Any, radius: float, controls: ControlFields, printer: ProgressPrinter
    ) -> Dialogue[Outcome]:
        """Solve for this radius, with b in u. Every solve after the first one is a restart."""
        arrays = self.arrays
        self.allocating = FIRST_ALLOCATION
        if self._lstr is None:
            self._first_reply = yield from self._first_product(arrays.first_b(u))
            self._new_space(controls.two_pass_plan(), fallback_plan=controls.one_pass_plan())
        else:
            self._entry_b = arrays.repeated_b(u, ENTRY_RESTART)
        del u
        settings = controls.settings(arrays.shape, arrays.vectors.precision)
        settings.callback = printer.report_iteration
        # Each printed line shows λ, so printing needs a secular solve at every iteration.
        is_printing = printer.level >= PRINTS_ITERATIONS
        settings.newton = settings.newton._replace(at_every_iteration=is_printing)
        deadline = Deadline(settings.limits.time_limit)
        outcome = yield from self._attempt(radius, settings)
        second_pass_failed = outcome.cost.second_pass > 0 and outcome.status is Status.INACCURATE
        if second_pass_failed and self._fallback_plan is not None:
            # The products may round differently at each call, as those of a GPU do. A second pass
            # then forms another basis than the first, so solve again with one pass.
            del outcome
            self._new_space(self._fallback_plan, fallback_plan=None)
            settings = settings.with_limits(time_limit=deadline.seconds_left())
            outcome = yield from self._attempt(radius, settings)
        return outcome

    def zeros(self, name: str) -> Array:
        """A new zero vector with the length of the argument "u", "v" or "x"."""
        self.allocating = name
        return self.arrays.vectors.zeros(self.arrays.lengths[name])

    def _new_space(self, plan: BasisPlan, fallback_plan: BasisPlan | None) -> None:
        self._plan = plan
        self._fallback_plan = fallback_plan
        arrays = self.arrays
        self._lstr = Lstr(KrylovSpace(arrays.vectors, arrays.shape[1], arrays.unit, plan))

    def _attempt(self, radius: float, settings: Settings) -> Dialogue[Outcome]:
        """Run the iteration to its end in the present Krylov space."""
        assert self._lstr is not None
        # `fraction_opt` goes back to an early iterate, but a compressed window cannot form one.
        settings.early_stop = settings.early_stop._replace(is_retrospective=not self._plan.compress)
        (outcome,) = yield from self._serve(self._lstr.solve([Radius(radius)], settings))
        self._entry_b = None
        return outcome

    def _serve(self, routine: Routine[T]) -> Dialogue[T]:
        """Reply to each request of the iteration, and return the iteration's result."""
        reply: Any = None
        while True:
            self.allocating = "workspace"
            try:
                request = routine.send(reply)
            except StopIteration as stop:
                result: T = stop.value
                return result
            reply = None  # This frees the last product before the next one is allocated.
            if isinstance(request, Sweep):
                assert request.gain is not None  # Neither basis plan allows an unscaled step.
                reply = yield from self._sweep(request.v, request.u, request.c, request.gain)
            elif isinstance(request, Start):
                reply = yield from self._start()
            elif isinstance(request, Read):
                reply = self.arrays.vectors.read(request.scalars)
            del request

    def _first_product(self, b: Array) -> Dialogue[SweepReply]:
        """Return (b, Aᴴb, ‖b‖²). As in `lstr_xp.solve`, Aᴴb may promote the working dtype."""
        arrays = self.arrays
        product = yield from self._ask(REQUEST_ADJOINT, arrays.vectors.copy(b), self.zeros("v"))
        arrays.promote_dtype("v", product)
        b = arrays.in_working_dtype("u", b)
        return b, arrays.in_working_dtype("v", product), arrays.vectors.square(b)

    def _start(self) -> Dialogue[SweepReply]:
        """Return (b, Aᴴb, ‖b‖²), which is the reply to `Start`."""
        first_reply = self._first_reply
        self._first_reply = None
        if first_reply is not None:
            return first_reply
        b = yield from self._fresh_b()
        return (yield from self._adjoint_product(b, out=None))

    def _sweep(self, v: Array, u: Array | None, c: float, gain: float) -> Dialogue[SweepReply]:
        """Set u ← gain (Av − cu) and return (u, Aᴴu, ‖u‖²), which is the reply to `Sweep`."""
        if u is None:
            u = yield from self._fresh_b()
        self._entry_b = None
        self.allocating = "u and v"
        scaled = self.arrays.vectors.scaled
        # The scaled copies have no names here, so that they can be freed once the reply has come.
        product = yield from self._ask(REQUEST_FORWARD, scaled(u, -gain * c), scaled(v, gain))
        return (yield from self._adjoint_product(self.arrays.in_working_dtype("u", product), out=u))

    def _adjoint_product(self, u: Array, out: Array | None) -> Dialogue[SweepReply]:
        """Return (u, Aᴴu, ‖u‖²). The caller is handed u, so the iteration gets a copy in `out`."""
        vectors = self.arrays.vectors
        self.allocating = "u"
        u_copy = vectors.copy(u, out)
        product = yield from self._ask(REQUEST_ADJOINT, u, self.zeros("v"))
        return u_copy, self.arrays.in_working_dtype("v", product), vectors.square(u_copy)

    def _fresh_b(self) -> Dialogue[Array]:
        """A copy of b in its unit, which the iteration may overwrite."""
        b = self._entry_b
        self._entry_b = None
        if b is None:
            u, _ = yield CallerRequest(REQUEST_RESET, self.zeros("u"), self.zeros("v"))
            self.allocating = "u"
            b = self.arrays.repeated_b(u, REQUEST_RESET)
        return b

    def _ask(self, status: int, u: Array, v: Array) -> Dialogue[Any]:
        """Make request 2 or 3, and return the vector to which the caller has added the product."""
        new_u, new_v = yield CallerRequest(status, u, v)
        if status == REQUEST_FORWARD:
            self.arrays.check_unchanged("v", new_v, v)
            return new_u
        self.arrays.check_unchanged("u", new_u, u)
        return new_v


class Fingerprint(NamedTuple):
    """Two numbers by which b is recognised again, without the memory of a copy."""

    norm: float
    # The inner product of b with a fixed chirp tells vectors of equal norm apart.
    chirp_product: float

    def matches(self, original: "Fingerprint", rtol: float) -> bool:
        """Whether both numbers agree with the original's, to within `rtol` times its norm."""
        tolerance = rtol * original.norm
        return (
            abs(self.norm - original.norm) <= tolerance
            and abs(self.chirp_product - original.chirp_product) <= tolerance
        )


class CallerArrays:
    """Checks and converts the caller's u, v and x for one problem.

    The first u fixes the array library and the device. The working dtype is the promotion of the
    dtypes of the first u, the first v and the first product. The parameter `name` of a method is
    "u", "v" or "x", and says which argument of `solve_problem` the array is.
    """

    # `first_b` sets the fingerprint of b.
    _b_fingerprint: Fingerprint

    def __init__(self, shape: tuple[int, int], b: Any, v: Any) -> None:
        m, n = shape
        self.shape = shape
        self.lengths = {"u": m, "v": n, "x": n}
        self.backend, b = _backends.select(b, None, None)
        self._set_working_dtype(self.backend.working_dtype(u=b.dtype))
        # The caller may compute b again, with other rounding errors. The margin √eps is far above
        # such errors, at the price that a smaller change of b goes unnoticed.
        self._fingerprint_rtol = sqrt(self.vectors.eps)
        # The iteration works with b multiplied by this power of two.
        self.unit = 1.0
        if v is not None:
            self.promote_dtype("v", v)

    def promote_dtype(self, name: str, array: Any) -> None:
        """Promote the working dtype with the dtype of this argument."""
        dtypes = {"b": self.vectors.dtype, name: self._checked_vector(name, array).dtype}
        self._set_working_dtype(self.backend.working_dtype(**dtypes))

    def in_working_dtype(self, name: str, array: Any) -> Array:
        """The argument in the working dtype. The result may be the caller's, so only read it."""
        array = self._checked_vector(name, array)
        vectors = self.vectors
        if array.dtype == vectors.dtype:
            return array
        found = self.backend.working_dtype(**{name: array.dtype})
        if precision_of(found).is_complex and not vectors.is_complex:
            raise TypeError(
                f"{name} is {found}, but the problem began in {vectors.precision.name}; "
                "pass a complex v with status 1"
            )
        return self.backend.cast(array, vectors.precision.name)

    def first_b(self, u: Any) -> Array:
        """Choose the unit of the b in u, record its fingerprint, and return a copy in that unit."""
        b = self.in_working_dtype("u", u)
        peak = self.backend.peaks(b[None, :])[0]
        if not peak < inf:
            raise ValueError(f"u must hold a finite b, but holds {peak}")
        if spoils_b(self.backend, self._checked_vector("u", u), peak, centred=False):
            raise ValueError("u holds subnormal numbers, which its device takes for 0; scale b up")
        unit = self.vectors.unit_for(peak)
        # The first request must hand out a u that differs from b. Otherwise `check_unchanged` could
        # not detect a caller who goes on with its own u.
        self.unit = 2.0 if unit == 1 else unit
        b = self.vectors.scaled(b, self.unit)
        self._b_fingerprint = self._fingerprint(b)
        return b

    def repeated_b(self, u: Any, status: int) -> Array:
        """Check that u holds b again, as status 4 or 5 requires, and return a copy in b's unit."""
        b = self.vectors.scaled(self.in_working_dtype("u", u), self.unit)
        if not self._fingerprint(b).matches(self._b_fingerprint, self._fingerprint_rtol):
            raise ValueError(
                f"with status {status}, u must hold the b that was given with status 1; "
                "a new b needs status 1"
            )
        return b

    def check_unchanged(self, name: str, passed_back: Any, handed_out: Array) -> None:
        """Check that the vector which a request multiplies has come back with the same entries.

        GALAHAD overwrites its arguments, and this interface does not. The check catches a caller
        who relies on that overwriting, and so has multiplied its own old vector.
        """
        if passed_back is handed_out:
            return
        vectors = self.vectors
        peak_on_device = vectors.peak(self.in_working_dtype(name, passed_back) - handed_out)
        (largest_difference,) = vectors.read((peak_on_device,))
        if largest_difference > 0:
            raise ValueError(
                f"{name} is not the vector that the last call returned. The arguments are never "
                "written to: go on with status, x, u, v = solve_problem(...)"
            )

    def check_x(self, x: Any) -> None:
        """Raise an error unless the solution can be written into this x."""
        found = dtype_name(self._checked_vector("x", x).dtype)
        if isinstance(x, list):
            return
        if not (compat.is_array_api_obj(x) and compat.is_writeable_array(x)):
            raise TypeError(
                f"x is a {type(x).__name__} that cannot be written to; leave it out, and use the "
                "x that is returned"
            )
        allowed_kinds = ("complex",) if self.vectors.is_complex else ("float", "complex")
        if not found.startswith(allowed_kinds):
            raise TypeError(f"x has dtype {found}, but the solution is {self._working_dtype}")

    def fill_x(self, x: Any, solution: Array) -> None:
        """Write the solution into the caller's x."""
        self.check_x(x)  # The first product may have made the problem complex since the last check.
        if isinstance(x, list):
            x[:] = solution.tolist()
        else:
            x[...] = self.backend.cast(solution, dtype_name(x.dtype))

    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether the array library reports a lack of memory with this error."""
        try:
            self.vectors.raise_unless_out_of_memory(error)
        except Exception:
            return False
        return True

    def _set_working_dtype(self, dtype: str) -> None:
        self.vectors = self.backend.vectors(precision_of(dtype), max(self.shape))
        self._working_dtype = dtype

    def _checked_vector(self, name: str, array: Any) -> Array:
        """The argument as an array of the problem's library, after a check of its shape."""
        array = self.backend.accept(name, array)
        length = self.lengths[name]
        if array.shape != (length,):
            size = "m" if name == "u" else "n"
            raise ValueError(
                f"{name} has shape {tuple(array.shape)}, but {size} = {length} needs ({length},)"
            )
        return array

    def _fingerprint(self, b: Array) -> Fingerprint:
        vectors = self.vectors
        xp = vectors.xp
        t = xp.linspace(0, CHIRP_END, self.shape[0], dtype=xp.float32, device=vectors.device)
        chirp = self.backend.cast(xp.cos(t * t), self._working_dtype)
        square, chirp_product = vectors.read((vectors.exact_square(b), vectors.dot(chirp, b)))
        return Fingerprint(sqrt(square), chirp_product)
