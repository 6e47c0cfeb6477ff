"""The trust-region Gauss-Newton iteration. A gain is a decrease of the cost, as a share of it."""

from math import inf, sqrt

from torch import Tensor

from ._curvature import Curvature
from ._ending import Ending
from ._point import Point, norm
from ._steps import SMALL, Step, Steps

ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75  # ratios of the actual gain to the predicted one
BEND = 0.5  # the longest second-order correction, relative to its step
FADE, RESTRAINTS = 0.1, 8  # a column that a step shrinks so is restrained, at most so often
NO_STEP = Ending.CONVERGED, Ending.STALLED


class GaussNewton:
    """The current point and its trust region, ‖scale ⊙ p‖ ≤ radius."""

    _scale: Tensor
    _peak: Tensor  # the largest natural scale since the last reset
    _radius: float

    def __init__(self, start: Point, rtol: float | None, autoscale: bool, deadline: float) -> None:
        self.point, self._autoscale, self._deadline = start, autoscale, deadline
        self.rtol = start.eps ** (2 / 3) if rtol is None else rtol
        self.change = inf  # ‖Jp‖/‖r‖ of the last step taken
        self._limit = 2 * SMALL  # on LSTR's iterations; it grows on demand
        self._extent = start.x.abs()  # the largest |x| so far
        self._active = start.columns > 0  # the parameters that have ever had an effect
        self._reset(self._natural_scale())

    def advance(self) -> Ending | None:
        """Move to a better point, or say why the fit ends at this one."""
        point = self.point
        # An x that tends to 0 never meets its own rounding errors, so its earlier size stops it.
        if not point.norm or point.norm <= point.rounding(point.eps * self._extent):
            return Ending.ZERO
        if (ending := self._search()) in NO_STEP:
            self._reset(point.columns)  # an old scale or a small radius can hide a step
            ending = self._search()
        return self._review(ending is Ending.CONVERGED) if ending in NO_STEP else ending

    def _search(self) -> Ending | None:
        """Shrink the region until a step is accepted, in one Krylov space for each scale."""
        point, steps, restraints, verdict = self.point, self._steps(), 0, None
        while isinstance(step := steps.within(self._radius), Step):
            unmeasurable = step.predicted <= min(point.noise, sqrt(point.eps))
            if step.cut_short and (unmeasurable or step.change <= self.rtol):
                self._limit *= 2
                steps = self._steps()
                continue
            # Only the first step counts: shrinking makes any step small.
            stationary = step.change <= self.rtol + point.noise / 2
            verdict = verdict or (Ending.CONVERGED if stationary else Ending.STALLED)
            if step.change <= self.rtol or (point.x + step.p).equal(point.x):
                return verdict
            if unmeasurable:
                return None if self._polish(step) else verdict
            trial, ratio = self._try(steps, step)
            accepted = ratio > ACCEPTABLE and trial.usable
            if accepted and restraints < RESTRAINTS and self._restrain(step, trial):
                steps, restraints = self._steps(), restraints + 1
                continue
            if not accepted or ratio < POOR:
                self._radius = step.length / 4
            elif ratio > GOOD:
                self._radius = step.length * 2
                self._limit *= 2 if step.cut_short else 1
            if accepted:
                self._accept(trial, step.change)
                return None
        return step

    def _try(self, steps: Steps, step: Step) -> tuple[Point, float]:
        """The trial point and its ratio, with a second-order correction to follow a curved valley.

        A long correction shows that the step has outrun the model, however much the cost fell.
        """
        point, trial = self.point, self.point.moved(step.p)
        if not (ratio := point.gain(trial.r - point.r) / step.predicted) > -inf:
            return trial, -inf
        miss, allowed = trial.r - point.r - step.image, BEND * step.length
        if ratio > GOOD and steps.bound(step, miss) <= allowed:
            return trial, ratio
        correction, length = steps.correction(step, miss)
        if length > allowed:
            return trial, -inf
        if ratio <= GOOD:
            other = point.moved(step.p + correction)
            if (better := point.gain(other.r - point.r) / step.predicted) > ratio:
                return other, better
        return trial, ratio

    def _restrain(self, step: Step, trial: Point) -> bool:
        """Narrow the region along parameters that the step throws out to where they do nothing.

        They could not come back from there. Those that hardly moved are not to blame.
        """
        faded = trial.columns < FADE * self.point.columns
        thrown = faded & (FADE * step.p.abs() > self._extent) & (self._extent > 0)
        to_blame = thrown.any() or norm(faded * self._scale * step.p) > FADE * step.length
        if not (to_blame and trial.norm):
            return False
        scale = self._scale.where(~faded, 4 * self._scale)
        self._scale = scale.where(~thrown, scale.maximum(step.length / self._extent))
        self._radius = step.length
        return True

    def _polish(self, step: Step) -> bool:
        """Take a step too small for the cost to judge, if the steps contract: they add digits."""
        point = self.point
        if step.multiplier or step.change >= 0.9 * self.change:
            return False
        trial = point.moved(step.p)
        harmless = point.gain(trial.r - point.r) >= -min(point.noise, sqrt(point.eps))
        if taken := harmless and trial.usable:
            self._accept(trial, step.change)
        return taken

    def _review(self, stationary: bool) -> Ending | None:
        """Tell a minimiser from a saddle, which is left, and from a plateau or a dead end."""
        point = self.point
        if point.norm <= point.rounding():
            return Ending.ZERO
        # The scale that lets each parameter move by its own size, whatever its column.
        relative = point.norm / self._extent.masked_fill(self._extent == 0, 1.0)
        curvature = Curvature(point, point.columns.where(point.columns > 0, relative))
        tolerance = self.rtol + 10 * point.noise
        if lower := curvature.escape(tolerance):
            self._accept(lower, inf)
            self._reset(self._natural_scale())
            return None
        flat = self._on_plateau()
        if not flat and (stationary or curvature.gain() <= tolerance):
            return Ending.CONVERGED
        for floor in (relative, point.columns.max()):  # a tiny column invites a huge, useless step
            self._reset(point.columns.maximum(floor))
            if (ending := self._search()) not in NO_STEP:
                return ending
        return Ending.FLAT if flat else Ending.STALLED

    def _on_plateau(self) -> bool:
        """Whether a parameter has lost its effect on r before it became stationary."""
        point, columns = self.point, self.point.columns
        faded = columns * self._extent <= point.eps**0.75 * point.norm
        slopes = point.adjoint(point.r / point.norm).abs()
        unsettled = (slopes > point.eps**0.25 * columns) | (columns == 0)
        return bool((self._active & faded & unsettled).any() or not columns.any())

    def _steps(self) -> Steps:
        return Steps(self.point, self._scale, self._limit, self._deadline)

    def _natural_scale(self) -> Tensor:
        columns = self.point.columns
        return columns if self._autoscale else columns.max().expand_as(columns)

    def _reset(self, scale: Tensor) -> None:
        """Allow a step of the size of x, or one that could cancel r."""
        self._scale, self._peak = scale, self._natural_scale()
        self._radius = max(norm(scale * self.point.x), self.point.norm)

    def _accept(self, point: Point, change: float) -> None:
        self.point, self.change = point, change
        self._extent = self._extent.maximum(point.x.abs())
        self._active = self._active | (point.columns > 0)
        # A column that shrinks does not free its parameter. A restraint wears off.
        self._peak = self._peak.maximum(self._natural_scale())
        self._scale = self._peak.maximum(self._scale / 2)
