"""Weights, trees and others' operators, rewritten into the arguments that the engine takes."""

from .pose import pose
from .posed import Posed

__all__ = ["Posed", "pose"]
