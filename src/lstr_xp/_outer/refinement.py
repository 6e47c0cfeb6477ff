"""When one step of iterative refinement in a box is complete.

A refinement measures the residual r once, and runs the active-set method on it to the end, with
careful corrections d. So it solves the whole problem in the box, for a b that differs by rounding.
If that hardly moves x, x is confirmed. If it does, another refinement follows, with other rounding.

The active-set method ends when the gradient pulls no entry off its bound. In floating point those
signs can be rounding errors, which the three rules below allow for. K is [A; √λ L].
"""

from math import hypot, sqrt

from .._subproblem.errors import TARGET_ERROR
from .correction import Correction
from .pencil import Pencil, Point

# A correction below eps to this power, relative to ‖x‖ or ‖b‖/‖K‖, is rounding error.
NEGLIGIBLE_POWER = 2 / 3

# If many entries are on a bound with a zero gradient, rounding can release some of them for ever.
# This many negligible corrections in a row end that. `tests/support/spectra.py` checks the number.
MOST_NEGLIGIBLE = 6


class Refinement:
    """Follows the corrections from a measured `origin`, at a fixed multiplier."""

    def __init__(self, pencil: Pencil, origin: Point, lam: float) -> None:
        self.origin = origin
        self._pencil = pencil
        self._lam = lam
        self._was_optimal = False
        self._negligible = 0

    def is_complete(
        self, point: Point, correction: Correction, is_optimal: bool, released_all: bool
    ) -> bool:
        """Take in a correction that has led to `point`.

        `is_optimal` says that the correction fitted in the box and left nothing to release.
        `released_all` says that its face had every entry that the gradient pulled into the box.
        """
        pencil = self._pencil
        residual = hypot(point.residual, sqrt(self._lam) * point.penalty)
        is_small = correction.norm <= TARGET_ERROR * point.norm

        # After an exact fit all signs are rounding errors. It is then enough that the correction
        # is small with all entries released, whether or not it fits in the box.
        if is_small and released_all and self._is_exact_fit(point, residual):
            is_optimal = True

        # A step leaves an error of eps ‖K‖²‖d‖ in the gradient. So the signs count only if that is
        # below the floor of eps ‖K‖‖r‖, or if they stand after a second correction.
        is_below_floor = is_small and correction.size * correction.norm <= residual
        if is_optimal and (is_below_floor or self._was_optimal):
            return True
        self._was_optimal = is_optimal

        scale = pencil.rounding_scale(point, correction.size)
        is_negligible = correction.norm <= pencil.eps**NEGLIGIBLE_POWER * scale
        self._negligible = self._negligible + 1 if is_negligible else 0
        return self._negligible >= MOST_NEGLIGIBLE

    def _is_exact_fit(self, point: Point, residual: float) -> bool:
        """Whether the residual of the stacked problem is the rounding of b − Ax."""
        pencil = self._pencil
        product = pencil.gross(pencil.A, point, pencil.b_norm)
        return residual <= pencil.eps * (pencil.b_norm + product)
