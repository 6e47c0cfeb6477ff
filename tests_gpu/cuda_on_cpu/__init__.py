"""Runs the real CuPy on the CPU, above stand-ins for CUDA's libraries. See README.md."""

from .loader import install, is_installed, is_repeatable, unrepeatable
from .tracing import Event, mark, trace

__all__ = ["Event", "install", "is_installed", "is_repeatable", "mark", "trace", "unrepeatable"]
