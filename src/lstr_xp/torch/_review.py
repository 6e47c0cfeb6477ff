"""The tests of a point where a fit would end."""

import numpy as np

from .._typing import Array, PerItem
from ._curvature import Curvature
from ._fits import Fits
from ._model import Model
from ._point import Point, ventured
from ._rows import merged

# Tried on the parameters that have no derivative.
FACTORS = 1.001, 0.999, 1.1, 0.9, 2.0, 0.5, 0.1, 0.01, 1e-4, 1e-8


class Review:
    """It keeps the state that it was given, though that may then move on."""

    def __init__(self, model: Model, fits: Fits, rtol: float) -> None:
        self._model, self._rows, self._point = model, model.rows, fits.point
        self._extent, self._effective = fits.extent, fits.effective
        self._stationary = fits.stationary
        self._tolerance = rtol + 10 * fits.point.noise  # a gain
        self._curvature = Curvature(model, fits.point, fits.relative(model.rows))

    def is_settled(self) -> PerItem:
        """Whether neither one parameter nor all together could gain more than the tolerance.

        Each is measured in its own scale, so a huge slope or curvature of one cannot hide another.
        """
        model, rows, point = self._model, self._rows, self._point
        slopes = rows.xp.where(point.columns > 0, abs(point.gradient), 0.0)
        gains = (slopes / self._curvature.own) ** 2
        if model.bounds:
            room = model.bounds.room(point.items, point.x, point.gradient)
            gains = rows.xp.minimum(gains, 2 * slopes * room / rows.column(point.norm))
        each = ~rows.any(gains > rows.column(self._tolerance))
        return each & (self._stationary | (self._curvature.gain() <= self._tolerance))

    def escape(self) -> tuple[PerItem, Point | None]:
        """The items that gain along their most negative curvature, and their new points."""
        model, point, curvature = self._model, self._point, self._curvature
        found, best, length = np.zeros(len(point.norm), bool), point, 1.0
        while (hopeful := ~found & curvature.falls(length, self._tolerance)).any():
            new, there = ventured(
                model, point, length * curvature.lowest(), hopeful, self._tolerance
            )
            if there:
                found, best = found | new, merged(best, new, there)
            length /= -1 if length > 0 else -4
        return found, best[found] if found.any() else None

    def plateau(self) -> tuple[Array, PerItem]:
        """The parameters with no effect on r, and the items that this leaves short of a minimiser.

        That is so if one lost its effect before it became stationary, unless a bound explains it;
        or if one that never had a derivative can lower the cost after all.
        """
        model, rows, point, columns = self._model, self._rows, self._point, self._point.columns
        faded = point.is_negligible(model, self._extent)
        unsettled = (abs(point.gradient) > model.eps**0.25 * columns) | (columns == 0)
        inert = faded & unsettled & point.free & ~(self._curvature.bends > model.eps**0.5)
        lost = rows.any(inert & self._effective) | ~rows.any(~inert)
        flat = lost & ~rows.any(~point.free)
        for factor in FACTORS:
            if not (unsure := rows.any(inert) & ~flat).any():
                break
            some = point[unsure]
            x = rows.xp.where(point.x == 0, factor - 1, point.x * factor)
            x = model.clip(some.items, rows.xp.where(inert, x, point.x)[unsure])
            gain = some.gain(rows, model.evaluate(some.items, x).r - some.r)
            flat = merged(flat, unsure, gain > self._tolerance[unsure])
        return inert, flat
