"""A general regulariser and bounds: min ‖Ax − b‖² + λ‖Lx‖² in a box.

Neither leaves the Krylov space independent of λ, so an outer loop calls the one iteration for each
correction of x. Start at `loop.py`.
"""

from .session import OuterSession

__all__ = ["OuterSession"]
