"""Weights, trees and others' operators, rewritten into the arguments that the engine takes."""

from .posed import Posed
from .rewrite import pose

__all__ = ["Posed", "pose"]
