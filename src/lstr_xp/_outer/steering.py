"""λ for a radius or a noise norm, from the curves that subspaces offer."""

from math import inf, sqrt

from .._settings import is_strict
from .._subproblem.errors import MAX_ERROR
from .._subproblem.goal import Goal, Multiplier, Radius
from .curve import Curve
from .pencil import Pencil, Point

FIRST = 1e-2  # λ, where A and L have norms of about 1
WINDOW, WIDEST = 10.0, 1e4  # the factor by which one move may change λ


def ceilings(pencil: Pencil) -> list[float]:
    """Values of λ that may stand for ∞. It takes an ill-conditioned L to need the later ones."""
    return [pencil.eps**-power for power in (1.25, 1.5, 1.75, 2.0)]


class Steering:
    """Moves λ to the root on a curve, within a window that grows while λ runs one way."""

    def __init__(self, pencil: Pencil, goal: Goal, rtol: float, pivot: float, most: float) -> None:
        """`pivot` is a first guess, or 0. For a noise norm, `most` stands for ∞."""
        self._pencil, self._eps = pencil, pencil.eps
        self.fixed, self.is_radius = isinstance(goal, Multiplier), isinstance(goal, Radius)
        self.lam = self.pivot = pivot or FIRST  # the pivot is the last λ above 0
        self.target: float = inf
        self.most = most
        if isinstance(goal, Multiplier):
            self.lam, self.pivot = (
                float(goal.min_multiplier),
                float(goal.min_multiplier or self._eps),
            )
        elif isinstance(goal, Radius):
            self.target, self.most = goal.radius, pencil.vectors.huge**0.75
        else:
            self.target = goal.noise
            self.lam = self.pivot = min(self.pivot, most)
        self._margin = 2 * self._eps  # by which the aim is inside the radius, relatively
        self._slack = min(1e-3 * rtol, 1e-6) + 16 * self._eps
        self._window, self._rising, self._tried_zero = WINDOW, False, False
        # `_blur` is a worst case, and a miss of the noise norm within it can still decide x. So the
        # miss that is allowed starts at the rounding of b, and doubles with each move that fails.
        strict = is_strict(rtol, pencil.vectors.precision)
        self._allowed_miss = self._eps * pencil.b_norm / 2 if strict else inf

    def holds(self, point: Point) -> bool:
        """Whether x and λ are feasible and complementary."""
        if self.fixed:
            return True
        aim, blur = self._aim(point), self._blur(point)
        if self.is_radius:
            inside = point.penalty <= max(self.target, 2 * blur)
            least = aim - (self._slack + self._margin) * self.target - blur
            return inside and (not self.lam or point.penalty >= least)
        miss, slack = point.residual - aim, self._slack * aim + min(blur, self._allowed_miss)
        return (miss <= slack or not self.lam) and (miss >= -slack or self.lam == self.most)

    def is_short_of_noise(self, point: Point) -> bool:
        return not (self.fixed or self.is_radius or self.lam) and point.residual > self.target

    def is_vague(self, point: Point) -> bool:
        """Whether the rounding of ‖r‖ decides much of x, as it does for a noise norm near ‖b‖.

        On the path, a change δ in ‖r‖² moves ‖Lx‖² by δ/λ. So at λ = 0, a residual below the noise
        norm by more than the rounding of b leaves x undecided.
        """
        if self.fixed or self.is_radius or self.lam >= self.most:
            return False
        if not self.lam:
            return bool(self.target - point.residual > 4 * self._eps * self._pencil.b_norm)
        return self.target * self._blur(point) > 2 * MAX_ERROR * self.lam * point.penalty**2 > 0

    def is_closing_in(self, before: Point, point: Point) -> bool:
        """Whether ‖r‖ may yet fall to the noise norm at λ = 0, however little x has moved."""
        if not self.is_short_of_noise(point):
            return False
        fall = before.residual - point.residual
        return fall > 1e-3 * (point.residual - self.target) + self._blur(point)

    def miss(self, point: Point) -> float:
        """How far x is from the goal, as a change in the objective."""
        norm = point.penalty if self.is_radius else point.residual
        return abs(norm - self.target) * (norm + self.target) * (self.lam if self.is_radius else 1)

    def root(self, point: Point, curve: Curve, negligible: float) -> float:
        """The next λ. A `negligible` one gives way to 0, unless that has been tried."""
        if self.fixed:
            return self.lam
        aim = self._aim(point)

        def too_small(lam: float) -> bool:
            if self.is_radius:
                return curve.penalty_change(lam) > (aim - point.penalty) * (aim + point.penalty)
            return curve.residual_change(lam) < (aim - point.residual) * (aim + point.residual)

        low, high = self.pivot / self._window, min(self.pivot * self._window, self.most)
        untried = low <= negligible and not self._tried_zero
        if not too_small(0.0) and (not self.lam or untried or low < self._eps**2):
            return 0.0
        if not too_small(low):
            return low
        for _ in range(64):
            middle = sqrt(low) * sqrt(high)
            low, high = (middle, high) if too_small(middle) else (low, middle)
        return high

    def move(self, point: Point, lam: float) -> None:
        """From this point, go on at λ."""
        if self.is_radius and 0 < point.penalty - self.target < 4 * self._blur(point):
            self._margin = min(2 * self._margin, 0.1)  # rounding has carried x out
        if not (self.fixed or self.is_radius or self.holds(point)):
            is_within_rounding = abs(point.residual - self.target) <= self._blur(point)
            self._allowed_miss *= 2 if is_within_rounding else 1
        self.lam, self._tried_zero = lam, self._tried_zero or not lam
        if lam:
            rising = lam > self.pivot
            if max(lam / self.pivot, self.pivot / lam) > 0.99 * self._window:
                self._window = min(self._window ** (1.5 if rising == self._rising else 0.7), WIDEST)
            self.pivot, self._rising = lam, rising

    def _aim(self, point: Point) -> float:
        if self.is_radius:
            return max(self.target * (1 - self._margin), self._blur(point))
        return self.target

    def _blur(self, point: Point) -> float:
        """The rounding error of the norm that the goal is on."""
        pencil = self._pencil
        if self.is_radius:
            return self._eps * pencil.gross(pencil.L, point, 10 * self.target)
        return 2 * self._eps * (pencil.gross(pencil.A, point, pencil.b_norm) + pencil.b_norm)
