"""λ for a radius or a noise norm, from the curves that subspaces offer."""

from math import inf, sqrt

from .._subproblem.goals import Goal, Multiplier, Radius
from .curve import Curve
from .pencil import Pencil, Point

FIRST = 1e-2  # λ, where A and L have norms of about 1
WINDOW, WIDEST = 10.0, 1e4  # the factor by which one update may change λ
TRIES = 6


def infinite(pencil: Pencil) -> float:
    """A λ at which Lx is as small as it can be, to rounding, unless L is very ill-conditioned."""
    return float(pencil.eps**-1.25)


class Steering:
    """Newton's method, in a window that grows while λ runs one way and shrinks when it turns."""

    def __init__(self, pencil: Pencil, goal: Goal, rtol: float, pivot: float) -> None:
        """`pivot` is a first guess, or 0."""
        self._pencil, self._eps = pencil, pencil.eps
        self.fixed, self.is_radius = isinstance(goal, Multiplier), isinstance(goal, Radius)
        self.most = infinite(pencil)
        self.pivot = pivot or FIRST  # the last λ above 0
        self.lam, self.target = self.pivot, inf
        if isinstance(goal, Multiplier):
            self.lam = goal.least
            self.pivot = self.lam or self._eps
        elif isinstance(goal, Radius):
            self.target, self.most = goal.radius, pencil.vectors.huge**0.75
        else:
            self.target = goal.noise
        self.trail: list[tuple[float, float]] = []  # ‖r‖ and ‖x‖ at each update
        self.tries = 0  # updates since x was last corrected
        self.margin = 2 * self._eps  # by which the aim is inside the radius, relatively
        self._slack = min(1e-3 * rtol, 1e-6) + 16 * self._eps
        self._window, self._rising, self._tried_zero = WINDOW, False, False

    def holds(self, point: Point) -> bool:
        """Whether x and λ are feasible and complementary."""
        if self.fixed:
            return True
        aim, blur = self._aim(point), self.blur(point)
        if self.is_radius:
            inside = point.penalty <= max(self.target, 2 * blur)
            least = aim - (self._slack + self.margin) * self.target - blur
            return inside and (not self.lam or point.penalty >= least)
        miss, slack = point.residual - aim, self._slack * aim + blur
        return (miss <= slack or not self.lam) and (miss >= -slack or self.lam == self.most)

    def is_hopeful(self) -> bool:
        """Whether an update with no new correction is worth its products."""
        return not self.fixed and self.tries < TRIES

    def update(self, point: Point, curve: Curve, negligible: float) -> None:
        """Move λ towards the root on this curve. A `negligible` λ gives way to 0, once."""
        self.tries += 1
        self.trail.append((point.residual, point.norm))
        if self.fixed:
            return
        aim = self._aim(point)
        if self.is_radius and aim < point.penalty < aim + self.blur(point) + self._slack * aim:
            self.margin = min(2 * self.margin, 0.1)  # rounding may have carried x out
            aim = self._aim(point)

        def too_small(lam: float) -> bool:
            if self.is_radius:
                return curve.penalty_change(lam) > (aim - point.penalty) * (aim + point.penalty)
            return curve.residual_change(lam) < (aim - point.residual) * (aim + point.residual)

        low, high = self.pivot / self._window, min(self.pivot * self._window, self.most)
        if not too_small(0.0) and not self.lam:
            return
        if rising := too_small(high):
            lam = high
        elif too_small(low):
            for _ in range(64):
                middle = sqrt(low) * sqrt(high)
                low, high = (middle, high) if too_small(middle) else (low, middle)
            lam, rising = high, high > self.pivot
        elif (
            low <= negligible and not self._tried_zero and not too_small(0.0)
        ) or low < self._eps**2:
            self.lam, self._tried_zero = 0.0, True
            return
        else:
            lam = low
        if max(lam / self.pivot, self.pivot / lam) > 0.99 * self._window:
            onward = rising == self._rising
            self._window = min(self._window**1.5, WIDEST) if onward else self._window**0.7
        self.lam = self.pivot = lam
        self._rising = rising

    def _aim(self, point: Point) -> float:
        if self.is_radius:
            return max(self.target * (1 - self.margin), self.blur(point))
        return self.target

    def blur(self, point: Point) -> float:
        """The rounding error of the norm that the goal is on."""
        pencil = self._pencil
        if self.is_radius:
            return self._eps * pencil.L.size * point.norm
        return 2 * self._eps * (pencil.A.size * point.norm + pencil.b_norm)
