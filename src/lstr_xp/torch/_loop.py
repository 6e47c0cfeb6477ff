"""The trust-region Gauss-Newton iteration. A gain is a decrease of the cost, as a share of it.

Each turn tries one step for every item that is searching. An item that finds none tries another
scale, and is then reviewed.
"""

from math import inf, sqrt

import numpy as np

from .._settings import Deadline
from .._typing import Array, PerItem
from . import _scales
from ._curvature import WHOLE, Curvature
from ._ending import Ending
from ._fits import Fits, Stage
from ._linear import Linear
from ._model import Model, Trial, working
from ._point import Point, linearized, ventured
from ._review import Review
from ._rows import merged
from ._steps import Step, step_within

ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75  # ratios of the actual gain to the predicted one
BEND = 0.5  # the longest second-order correction, relative to its step
FADE, RESTRAINTS = 0.1, 8  # a column that a step shrinks so is restrained, at most so often
GROWTH = 1.3  # of the limit on LSTR's iterations, after a good step that reached it
REVIEWED = 8  # a review takes passes over the whole batch, so it waits for most of the items
STRAIGHT = 0.25  # of Jp: a good step needs no correction if the linear model misses by less


class Loop:
    """Takes `fits` from their start to their endings."""

    def __init__(
        self, model: Model, start: Point, rtol: float | None, autoscale: bool, deadline: Deadline
    ) -> None:
        self._model, self._rows, self._autoscale = model, model.rows, autoscale
        self.rtol = model.eps ** (2 / 3) if rtol is None else rtol
        self.linear, natural = Linear(model, deadline), self._natural(start)
        self._shrink = 0.25 if model.formed else 0.5  # a trial costs little beside a Krylov space
        self._has_hessian = model.formed and model.n <= WHOLE
        self.fits = Fits.at(start, natural)
        self.fits.reset(model, natural)
        self.fits.end(~start.usable, Ending.BAD_START)
        self._end_if_zero(self.fits)

    def advance(self, max_iter: float) -> bool:
        """Take turns until an item has moved. Returns false once all have ended."""
        with working(self._model.layout.device):
            return self._advance(max_iter)

    def _advance(self, max_iter: float) -> bool:
        fits, before = self.fits, self.fits.iterations.sum()
        while fits.iterations.sum() == before:
            fits.end(fits.iterations >= max_iter, Ending.MAX_ITER)
            searching, waiting = fits.stage == Stage.SEARCHING, fits.stage == Stage.WAITING
            if waiting.sum() > REVIEWED * searching.sum():
                for some in fits.those(waiting):
                    self._review(some)
            elif (slow := searching & fits.slow & self._has_hessian).sum() > searching.sum() / 2:
                for some in fits.those(slow):
                    self._hasten(some)
            elif searching.any():
                for some in fits.those(searching):
                    self._search(some)
            else:
                return False
        return True

    def _search(self, fits: Fits) -> None:
        model, linear, point, rtol = self._model, self.linear, fits.point, self.rtol
        step = step_within(model, linear, point, fits.scale, fits.radius)
        if linear.is_late():
            return fits.end(fits.stage == Stage.SEARCHING, Ending.TIME_LIMIT)
        negligible = step.change <= rtol
        unmeasurable = step.predicted <= np.minimum(point.noise, sqrt(model.eps))
        if self._is_cut_short(step) and (negligible | unmeasurable).all():
            return linear.lengthen(2.0)
        fits.end(broken := ~(step.change < inf), Ending.BAD_PRODUCT)
        fits.stationary = np.where(
            fits.fresh, step.change <= rtol + point.noise / 2, fits.stationary
        )
        interior, fits.fresh = fits.fresh & (step.multiplier == 0), np.zeros_like(fits.fresh)

        # A bound can turn a long step uphill. One too small for the cost to judge adds digits, for
        # as long as the steps contract.
        uphill = step.pinned & (step.predicted <= 0) & ~negligible
        aimless = unmeasurable & ((step.multiplier > 0) | (step.change >= 0.9 * fits.change))
        still = ~self._rows.any(step.x != point.x)
        fits.stuck = (negligible | aimless | still) & ~uphill & ~broken
        fits.radius = np.where(uphill, step.length / 4, fits.radius)
        for some in fits.those(trying := ~(fits.stuck | uphill | broken)):
            self._try(some, step[trying], unmeasurable[trying])
        for some in fits.those(stuck := fits.stuck):
            self._retry(some, interior[stuck])
        return None

    def _try(self, fits: Fits, step: Step, polishing: PerItem) -> None:
        model, point = self._model, fits.point
        trial = model.evaluate(point.items, step.x)
        gain = point.gain(self._rows, trial.r - point.r)
        ratio, miss = gain / step.predicted, trial.r - point.r - step.image
        if (curved := ~polishing & self._is_curved(point, step, miss, ratio)).any():
            better = self._bend(
                point[curved], step[curved], trial[curved], miss[curved], ratio[curved]
            )
            trial, ratio = merged(trial, curved, better[0]), merged(ratio, curved, better[1])
        harmless = gain >= -np.minimum(point.noise, sqrt(model.eps))
        accepted = np.where(polishing, harmless, ratio > ACCEPTABLE)
        factor = np.where(ratio > GOOD, 2.0, self._shrink)
        unchanged = polishing | ((ratio >= POOR) & (ratio <= GOOD))
        fits.radius = np.where(unchanged, fits.radius, factor * step.length)
        if self._is_cut_short(step) and (ratio > GOOD).all():
            self.linear.lengthen(GROWTH)
        before = fits.iterations
        for some in fits.those(accepted):
            self._arrive(some, step[accepted], trial[accepted], polishing[accepted])
        fits.stuck = polishing & (fits.iterations == before)

    def _is_curved(self, point: Point, step: Step, miss: Array, ratio: PerItem) -> PerItem:
        """Whether a correction is worth its solve."""
        size = self._rows.norms(miss)
        # A correction is no longer than size/(2√λ), since σ/(σ² + λ) is at most that.
        short = size <= 2 * BEND * step.length * np.sqrt(step.multiplier)
        straight = size <= np.maximum(STRAIGHT * step.change, point.noise) * point.norm
        return (ratio > -inf) & ((ratio <= GOOD) | ~(short | straight))

    def _bend(
        self, point: Point, step: Step, trial: Trial, miss: Array, ratio: PerItem
    ) -> tuple[Trial, PerItem]:
        """The trial and its ratio after a second-order correction, which follows a curved valley.

        A long correction shows that the step has outrun the model, however much the cost fell.
        """
        model = self._model
        found = self.linear.correction(point, step.weights, miss, step.multiplier)
        short = found.length <= BEND * step.length
        ratio = np.where(short, ratio, -inf)
        if (bent := short & (ratio <= GOOD)).any():
            some = point[bent]
            other = model.evaluate(some.items, model.clip(some.items, (step.x + found.p)[bent]))
            ratios = merged(
                ratio, bent, some.gain(self._rows, other.r - some.r) / step.predicted[bent]
            )
            if (better := ratios > ratio).any():
                return merged(trial, better, other[better[bent]]), np.maximum(ratio, ratios)
        return trial, ratio

    def _arrive(self, fits: Fits, step: Step, trial: Trial, polishing: PerItem) -> None:
        """Move to a point of lower cost, unless its Jacobian speaks against that."""
        model, rows, count = self._model, self._rows, int(fits.iterations[0]) + 1
        due = not count & (count - 1)  # probes of the columns thin out
        point = linearized(model, trial, None if due else fits.point.columns)
        fits.radius = np.where(point.usable, fits.radius, step.length / 4)
        free = point.usable & ~polishing & (fits.restraints < RESTRAINTS) & (point.norm > 0)
        for some in fits.those(going := point.usable & ~self._restrain(fits, step, point, free)):
            there = point[going]
            scale, hemmed = self._natural(there), step.multiplier[going] > 0
            if hemmed.any() and self._autoscale and model.n <= _scales.MANY:
                extent = rows.xp.maximum(some.extent, abs(there.x))
                curbed = _scales.curbed(rows, scale, extent, there.norm)
                scale = rows.xp.where(rows.column(hemmed), curbed, scale)
            self._move(some, there, scale, step.change[going])

    def _restrain(self, fits: Fits, step: Step, point: Point, allowed: PerItem) -> PerItem:
        """Narrow the region along parameters that the step throws out to where they do nothing.

        They could not come back from there. Those that hardly moved are not to blame.
        """
        rows, xp, p, extent = self._rows, self._rows.xp, step.x - fits.point.x, fits.extent
        faded = point.columns < FADE * fits.point.columns
        if not faded.any():
            return np.zeros_like(allowed)
        thrown = faded & (FADE * abs(p) > extent) & (extent > 0)
        far = rows.norms(xp.where(faded, fits.scale * p, 0.0)) > FADE * step.length
        pinned = faded & (step.weights == 0) & (p != 0)  # the step has put these on a bound
        blamed = allowed & (rows.any(thrown | pinned) | far)
        scale = xp.where(faded, 4 * fits.scale, fits.scale)
        scale = xp.where(thrown, xp.maximum(scale, rows.column(step.length) / extent), scale)
        fits.scale = xp.where(rows.column(blamed), scale, fits.scale)
        fits.radius = np.where(blamed, step.length, fits.radius)
        fits.restraints = fits.restraints + blamed
        return blamed

    def _hasten(self, fits: Fits) -> None:
        """Newton's steps, for as long as they do as they promise."""
        model, point = self._model, fits.point
        curvature = Curvature(model, point, fits.relative(self._rows))
        p, gain = curvature.newton(), curvature.gain()
        fits.slow, fits.patience = np.zeros_like(fits.slow), fits.iterations * 3 // 2
        if not (tried := (gain < POOR) & (gain > self.rtol**2)).any():
            return
        moved, there = ventured(
            model, point, p, tried, gain / 2 - np.minimum(point.noise, sqrt(model.eps))
        )
        for some in fits.those(moved):
            assert there
            self._move(some, there, self._natural(there), some.change)
            some.slow = (gain > point.noise)[moved]

    def _retry(self, fits: Fits, interior: PerItem) -> None:
        """An old scale or a small radius can hide a step. A tiny column invites a useless one."""
        model, rows, xp = self._model, self._rows, self._rows.xp
        if not (model.formed or fits.attempt[0]):
            fits.point = linearized(model, fits.point)
        columns, attempt = fits.point.columns, fits.attempt
        plain = interior & fits.stationary & ~rows.any(fits.scale > 100 * columns) & model.formed
        fits.attempt = attempt = np.where(plain & (attempt == 0), 2, attempt + 1)
        fits.stage = np.where(attempt == 2, Stage.WAITING, fits.stage)
        floor = xp.where(rows.column(attempt == 3), rows.peaks(columns)[:, None], 0.0)
        for some in fits.those(again := (attempt == 1) | (attempt == 3)):
            some.reset(model, xp.maximum(columns, floor)[again])
        fits.end((attempt > 3) & rows.any(fits.inert), Ending.FLAT)
        fits.end(attempt > 3, Ending.STALLED)

    def _review(self, fits: Fits) -> None:
        """Tell a minimiser from a saddle, which is left, and from a plateau or a dead end."""
        model, point = self._model, fits.point
        fits.stage = np.full_like(fits.stage, Stage.SEARCHING)
        fits.end(point.norm <= point.rounding(model, point.x), Ending.ZERO)
        for some in fits.those(fits.stage == Stage.SEARCHING):
            self._judge(some, Review(model, some, self.rtol))

    def _judge(self, fits: Fits, review: Review) -> None:
        model, rows = self._model, self._rows
        left, lower = review.escape()
        for some in fits.those(left):
            assert lower
            natural = self._natural(lower)
            self._move(some, lower, natural, some.change + inf)
            some.reset(model, natural)
        inert, flat = review.plateau()
        converged = ~left & ~flat & review.is_settled()
        fits.inert = inert & rows.column(converged | flat)
        fits.end(converged, Ending.CONVERGED)
        for some in fits.those(~left & ~converged):
            scale = rows.xp.maximum(some.point.columns, some.relative(rows))
            some.reset(model, scale)

    def _move(self, fits: Fits, point: Point, scale: Array, change: PerItem) -> None:
        """Accept a new point. A zero residual ends the fit, because each step divides by ‖r‖."""
        fits.move(self._model, point, scale, change)
        self._end_if_zero(fits)

    def _end_if_zero(self, fits: Fits) -> None:
        """An x that tends to 0 never meets its own rounding, so its earlier size stops it."""
        point, model = fits.point, self._model
        sizes = model.eps * fits.extent
        tiny = point.norm <= point.rounding(model, sizes * (abs(point.x) <= sizes))
        fits.end(tiny | (point.norm == 0), Ending.ZERO)

    def _is_cut_short(self, step: Step) -> bool:
        return not self._model.formed and bool(step.iterations[0] >= self.linear.limit)

    def _natural(self, point: Point) -> Array:
        return _scales.natural(self._model, point.columns, self._autoscale)
