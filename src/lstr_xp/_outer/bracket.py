"""A safeguard for λ in a box, where a curve holds only as far as the next change of face."""

from math import inf, log, sqrt

RIGOUR, FINEST = 0.3, 1e-7


class Bracket:
    """The λ that were found too small or too large. Rough solves found them, so they may be wrong.

    `rigour` is how rough those may be. It tightens whenever Newton's method disappoints.
    """

    def __init__(self) -> None:
        self._ends, self.rigour = [0.0, inf], RIGOUR
        self._sure = [False, False]  # an end was found at the finest rigour
        self._last = inf  # the last step, in log λ
        self._halved = False  # it went to the middle

    def admit(self, lam: float, wanted: float) -> float:
        """The λ to go to: the one that is wanted, or the middle of the bracket."""
        if not wanted or wanted == lam:
            return wanted
        step, rising = log(wanted / lam), wanted > lam
        self._sure[not rising] = self.rigour == FINEST
        onward = step * self._last > 0
        if abs(step) > abs(self._last) / 3 and (abs(step) < 1 or not onward):
            self.rigour = max(self.rigour / 3, FINEST)
        self._ends[not rising], self._last = lam, step
        doubted, self._halved = self._halved and onward, False
        if not 0 < (far := self._ends[rising]) < inf or (room := log(far / lam) / step) > 1.5:
            return wanted
        # At a vertex the curve is flat, so a step past the far end says nothing against it.
        sure = self._sure[rising] and abs(log(far / lam)) > FINEST
        if not sure and (room < 0.1 or (doubted and room < 1)):  # the far end is not to be believed
            self._ends[rising] = inf if rising else 0.0
            return wanted
        self._halved = True
        return sqrt(lam) * sqrt(far)
