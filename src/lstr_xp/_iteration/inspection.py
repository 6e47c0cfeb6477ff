"""What is known of the products: whether they match, and how precise they are."""

from math import isfinite

from .._backends.vectors import Vectors
from .._operators.probes import Prober, Quality
from .._operators.requests import Steps
from .settings import Settings

NEAR_MATCH = 5e-3  # the largest mismatch of a pair that is solved without being asked to
ROUGH_MATCH = 3e-2  # the same on a random vector, where a larger one gets a warning
COARSEST = 2e-2  # products that are further from linear are not merely rounded
SLACK = 32.0  # in units of eps: exact products may differ by this much


class Inspection:
    """Trusts the products until the first step or the final check gives it cause not to."""

    def __init__(self, vectors: Vectors) -> None:
        self._eps = vectors.eps
        self.first = 0.0  # the first step's mismatch
        self.factor: float | None = None  # c, if a refused `rmatvec` is c Aᴴ
        self.quality: Quality | None = None

    def refuses(self, mismatch: float, settings: Settings) -> bool:
        self.first = mismatch
        return settings.check_adjoint and mismatch > max(NEAR_MATCH, settings.rtol)

    def alarms(self, settings: Settings) -> bool:
        return settings.check_adjoint and self.mismatch > ROUGH_MATCH

    def suspects(self, mismatch: float) -> bool:
        """Whether a mismatch, relative to ‖A‖, is more than rounding and is yet to be explained."""
        return self.quality is None and mismatch > SLACK * self._eps

    def find_factor(self, prober: Prober, first: float) -> Steps[None]:
        """The first step's factor is a constant if a random vector has the same one."""
        second = yield from prober.adjoint_factor()
        constant = abs(second - first) < 0.1 * min(abs(first), abs(first - 1))
        self.factor = first if constant else None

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
        mismatch = max(self.first, self.quality.mismatch)
        return mismatch if mismatch > max(SLACK * self._eps, 3 * self.quality.rounding) else 0.0
