"""The state of each item of a fit: its point, and its trust region ‖scale ⊙ p‖ ≤ radius."""

from dataclasses import dataclass
from enum import IntEnum
from math import inf

import numpy as np

from .._typing import Array, PerItem
from ._ending import Ending
from ._model import Model
from ._point import Point
from ._rows import Record, Rows

PATIENCE = 6  # iterations before Newton's method may be tried
SLOW = 0.3  # both the ratio of two steps above which that is due, and ‖Jp‖/‖r‖ below which


class Stage(IntEnum):
    SEARCHING, WAITING, ENDED = range(3)  # it waits for a review


@dataclass
class Fits(Record):
    point: Point
    scale: Array
    radius: PerItem
    extent: Array  # the largest |x| so far
    effective: Array  # the parameters that have ever had an effect
    inert: Array  # and those that a review found to have none
    change: PerItem  # ‖Jp‖/‖r‖ of the last step taken
    iterations: PerItem
    slow: PerItem  # the steps have been shrinking slowly, near a minimiser
    patience: PerItem  # the iteration from which Newton's method may then be tried
    restraints: PerItem  # at this point
    attempt: PerItem  # how many scales have given no step from it
    fresh: PerItem  # no step has been tried in the present one
    stationary: PerItem  # its first was negligible. Shrinking makes any later one so
    stuck: PerItem
    stage: PerItem
    ending: PerItem

    @classmethod
    def at(cls, point: Point, scale: Array) -> "Fits":
        zeros, no = np.zeros(len(point.norm), int), np.zeros(len(point.norm), bool)
        return cls(
            point=point, scale=scale, radius=zeros * 0.0, extent=abs(point.x),
            effective=point.columns > 0, inert=point.columns < 0, change=zeros + inf,
            iterations=zeros, slow=no, patience=zeros + PATIENCE, restraints=zeros, attempt=zeros,
            fresh=~no, stationary=no, stuck=no, stage=zeros,
            ending=np.full(len(no), Ending.RUNNING),
        )  # fmt: skip

    def relative(self, rows: Rows) -> Array:
        """The scale that lets each parameter move by its own size, whatever its column."""
        return rows.column(self.point.norm) / rows.xp.where(self.extent == 0, 1.0, self.extent)

    def reset(self, model: Model, scale: Array) -> None:
        """Allow a step of the size of x, or one that could cancel r."""
        self.scale, self.fresh = scale, np.ones_like(self.fresh)
        self.radius = np.maximum(model.rows.norms(scale * self.point.x), self.point.norm)
        self.restraints = np.zeros_like(self.restraints)

    def move(self, model: Model, point: Point, natural: Array, change: PerItem) -> None:
        """A column that shrinks frees its parameter only by and by. A restraint wears off."""
        maximum, zeros = model.rows.xp.maximum, np.zeros_like(self.attempt)
        self.slow = (
            (change > SLOW * self.change) & (change < SLOW) & (self.iterations >= self.patience)
        )
        self.point, self.change, self.iterations = point, change, self.iterations + 1
        self.extent = maximum(self.extent, abs(point.x))
        self.effective = self.effective | (point.columns > 0)
        self.scale = maximum(natural, self.scale / 2)
        self.restraints, self.attempt, self.fresh = zeros, zeros, zeros == 0

    def end(self, mask: PerItem, ending: Ending) -> None:
        """Those that have ended already keep their ending."""
        if (mask := mask & (self.stage != Stage.ENDED)).any():
            self.stage = np.where(mask, Stage.ENDED, self.stage)
            self.ending = np.where(mask, np.array(ending), self.ending)
