"""What is known of the products: whether they match, and how precise they are."""

from math import hypot, inf, isfinite

from .._operators.probes import Prober, Quality
from .._operators.process import Holder, Process
from .._operators.requests import Steps
from .settings import Outcome, Settings

NEAR_MATCH = 5e-3  # the largest mismatch of a pair that is solved without being asked to
ROUGH_MATCH = 3e-2  # the same on a random vector, where a larger one gets a warning
UNMATCHED = 1e-6  # the tolerance that such a pair is held to, if it is slow to meet the default
COARSEST = 2e-2  # products that are further from linear are not merely rounded
SLACK = 32.0  # in units of eps: exact products may differ by this much


class Restart(Exception):
    """The products are not what the iteration took them for."""


class Inspection:
    """Trusts the products until the first step or the final check gives it cause not to."""

    settings: Settings  # of the solve under way

    def __init__(self, eps: float) -> None:
        self._eps = eps
        self.first = 0.0  # the first step's mismatch
        self._factors = 1.0, 1.0  # of `rmatvec` over Aᴴ, in that step and for a random vector
        self.quality: Quality | None = None

    def first_step(
        self, process: Process, rows: Holder | None, orthogonal: bool, outcome: Outcome
    ) -> Steps[tuple[float, float]]:
        """`process.step`, which also tests the caller's adjoint: u₁ᴴAv₁ must be α₁."""
        claimed = process.alpha
        beta, alpha, found = yield from process.checked_step(rows, orthogonal)
        self.first, size = abs(found - claimed) / hypot(claimed, beta), hypot(claimed, beta, alpha)
        factor = claimed / found if found else inf
        self._factors = factor, self.quality.factor if self.quality else 1.0
        if self.refused:
            self._factors = factor, (yield from Prober(process, found, outcome).adjoint_factor())
        elif abs(found - claimed) > SLACK * self._eps * size:
            yield from self.measure(Prober(process, size, outcome))
        return beta, alpha

    def no_step(self, process: Process, outcome: Outcome) -> Steps[None]:
        """For Aᴴb = 0, since an `rmatvec` that returns zeros must not be a success."""
        self.first = abs(1 - (yield from Prober(process, 1.0, outcome).adjoint_factor()))

    def measure(self, prober: Prober) -> Steps[None]:
        """Find the products' errors, once, and start again if the iteration can adapt to them."""
        if self.quality or not self.settings.rows:
            return
        self.quality = yield from prober.quality()
        self._factors = self._factors[0], self.quality.factor
        if not self.refused and (self.mismatch or (self.precision and self.settings.adapt)):
            raise Restart

    @property
    def refused(self) -> bool:
        """A constant factor has a remedy, so a smaller one is refused."""
        limit = self._eps ** (1 / 3) if self.factor else NEAR_MATCH
        return self.settings.check_adjoint and self.first > max(limit, self.settings.rtol)

    @property
    def factor(self) -> float | None:
        """c, if `rmatvec` is c Aᴴ."""
        first, other = self._factors
        share = 0.1 if self.first > NEAR_MATCH else 0.01
        return first if abs(other - first) < share * min(abs(first), abs(first - 1)) else None

    @property
    def alarming(self) -> bool:
        return self.settings.check_adjoint and self.mismatch > ROUGH_MATCH

    @property
    def precision(self) -> float:
        """The relative error of products that round to fewer digits than the dtype's, or 0."""
        rounding, scatter, _ = self.quality or Quality()
        return rounding if max(8 * self._eps, 4 * scatter) < rounding <= COARSEST else 0.0

    @property
    def mismatch(self) -> float:
        """That of `rmatvec`, or 0 if the errors of the products explain it."""
        if not self.quality or not isfinite(self.quality.rounding):
            return 0.0
        mismatch = max(self.first, abs(self.quality.factor - 1))
        return mismatch if mismatch > max(SLACK * self._eps, 3 * self.quality.rounding) else 0.0
