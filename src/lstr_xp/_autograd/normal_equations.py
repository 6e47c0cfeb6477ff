"""The linear systems of a gradient, posed as least-squares problems for the LSTR iteration.

=======  ==============================================================
M        A diag(scale)⁻¹, normalised in `sensitivity.py`; or its adjoint.
√λ       The damping, as in LSQR.
K        The stacked matrix [M; √λ I]. The scaling makes ‖K‖ close to 1.
H        MᴴM + λI, which equals KᴴK.
=======  ==============================================================

H⁺Mᴴf is a damped least-squares solution, and takes one solve. For a general right-hand side h,

    H⁺h = K⁺f    for any f with Kᴴf = h.

The choice f = (0, h/√λ) costs no solve. If λ is tiny, that f is too long, and a further solve finds
the shortest one, f = (Kᴴ)⁺h = KH⁺h.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._backends.backend import dtype_name
from .._backends.vectors import precision_of
from .._batch.session import BatchSession
from .._engine.options import Options
from .._engine.session import KrylovSession
from .._result import AccuracyWarning, Result, warn
from .._settings import InnerSolve, StoppingMode, default_rtol
from .._status import Status
from .._subproblem.goal import Multiplier
from .._typing import PerItem
from .products import RowMap, masked, norms, on_host, safe_divide

# The solves for a gradient take these options from the solve for x.
INHERITED_OPTIONS = (
    "rtol",
    "max_iter",
    "time_limit",
    "max_vectors",
    "reorthogonalize",
    "threads",
    "check_adjoint",
)
# The damping is tiny below eps to this power, so for λ < √eps. The part of h in the null space of
# M gives MH⁻¹h an error of eps/λ, which would then exceed √eps.
TINY_DAMPING_EXPONENT = 0.25
# The remainder h − Hp counts as the error of the solve, and not as a part of h in the null space,
# up to this multiple of the tolerance. The margin is heuristic: a smaller one would take errors for
# a deficient rank, and a larger one would drop true parts.
REMAINDER_MARGIN = 100
# However loose the tolerance is, a remainder above this share of ‖h‖ is kept. This is heuristic.
LARGEST_NEGLIGIBLE_REMAINDER = 1e-4
# If less than this share of the items has a nonzero right-hand side, those items are solved alone.
# The share is heuristic. It weighs the products that are saved against a copy of the matrices.
SELECTION_SHARE = 0.9


def relative_tolerance(options: Any, like: Tensor) -> float:
    """The relative accuracy that the caller asked for, but no less than eps."""
    precision = precision_of(dtype_name(like.dtype))
    rtol = options.get("rtol")
    asked = default_rtol(precision) if rtol is None else float(rtol)
    return max(asked, precision.eps)


class PseudoinverseSolution(NamedTuple):
    """The solution p = H⁺h, with the part of h that lies outside the range of H."""

    p: Tensor
    # h − Hp, or None if that is negligible in every item.
    remainder: Tensor | None


class DampedNormalEquations:
    """Solves systems with H = MᴴM + λI for each item, without forming H."""

    def __init__(self, M: RowMap, damping: Tensor, options: dict[str, Any]) -> None:
        self._M = M
        self._K = M.damped(damping) if damping.any() else M
        self._damping = damping
        self._host_damping = on_host(damping)
        self._options = {name: options[name] for name in INHERITED_OPTIONS if name in options}
        self._negligible_remainder = min(
            REMAINDER_MARGIN * relative_tolerance(options, damping), LARGEST_NEGLIGIBLE_REMAINDER
        )
        self.has_tiny_damping = damping < torch.finfo(damping.dtype).eps ** TINY_DAMPING_EXPONENT

    def least_squares(self, f: Tensor) -> Tensor:
        """H⁺Mᴴf, which minimises ‖Mx − f‖² + λ‖x‖²."""
        multipliers = self._host_damping**2
        sigma_min = np.zeros(len(f))
        return self._solve(self._M, f, multipliers, sigma_min, StoppingMode.FORWARD_ERROR)

    def apply_pseudoinverse(
        self,
        h: Tensor,
        undamped_image: Tensor | None = None,
        mode: StoppingMode = StoppingMode.FORWARD_ERROR,
    ) -> PseudoinverseSolution:
        """p = H⁺h. `undamped_image` is Mp for the items with λ = 0, and spares them a solve.

        If h lies in the row space of M, give the mode ROUNDING_FLOOR, so that the rounding errors
        of h are not divided by λ.
        """
        is_tiny = self.has_tiny_damping
        # The items with a tiny damping get the shortest f, which is Kp. For λ = 0 that is (Mp, 0).
        if undamped_image is None or masked(is_tiny, self._damping).any():
            f = self._solve_stacked(self._K.H, masked(is_tiny, h), mode)
        else:
            f = self._padded(masked(is_tiny, undamped_image))
        remainder = self._remainder(h, f) if is_tiny.any() else None
        if not is_tiny.all():
            f[:, self._M.shape[0] :] += masked(~is_tiny, safe_divide(h, self._damping))
        return PseudoinverseSolution(self._solve_stacked(self._K, f, mode), remainder)

    def _remainder(self, h: Tensor, f: Tensor) -> Tensor | None:
        """h − Kᴴf in the items with a tiny damping, unless it is negligible in all of them."""
        remainder = h - self._K.adjoint(f)
        is_large = norms(remainder) > self._negligible_remainder * norms(h)
        is_kept = self.has_tiny_damping & is_large
        return masked(is_kept, remainder) if is_kept.any() else None

    def _padded(self, f: Tensor) -> Tensor:
        """f with zeros for the rows of K below M."""
        zeros = f.new_zeros((len(f), self._K.shape[0] - f.shape[1]))
        return torch.cat([f, zeros], dim=1)

    def _solve_stacked(self, matrix: RowMap, f: Tensor, mode: StoppingMode) -> Tensor:
        """K⁺f or (Kᴴ)⁺f. These need no further damping, and √λ bounds their singular values."""
        return self._solve(matrix, f, np.zeros(len(f)), self._host_damping, mode)

    def _solve(
        self,
        matrix: RowMap,
        f: Tensor,
        multipliers: PerItem,
        sigma_min: PerItem,
        mode: StoppingMode,
    ) -> Tensor:
        """The damped least-squares solution for each row of f, from a solve for f/‖f‖.

        A zero row of f gives a zero row, even if the products of its item are not finite.
        """
        f_norms = norms(f)
        x_shape = len(f), matrix.shape[1]
        is_nonzero = on_host(f_norms) != 0
        if not is_nonzero.any():
            return f.new_zeros(x_shape)
        inner = InnerSolve(mode, float(sigma_min[is_nonzero].min()))
        if matrix.select_items is None or is_nonzero.mean() >= SELECTION_SHARE:
            x = _run_lstr(matrix, safe_divide(f, f_norms), multipliers, self._options, inner)
            return x * f_norms
        # Zero rows are common, since interior items and items on the boundary need other solves.
        items = torch.as_tensor(np.flatnonzero(is_nonzero), device=f.device)
        x = _run_lstr(
            matrix.select_items(items),
            safe_divide(f[items], f_norms[items]),
            multipliers[is_nonzero],
            self._options,
            inner,
        )
        return f.new_zeros(x_shape).index_copy_(0, items, x) * f_norms


def _run_lstr(
    matrix: RowMap, f: Tensor, multipliers: PerItem, inherited: dict[str, Any], inner: InnerSolve
) -> Tensor:
    """Solve for each row of f with its multiplier. No other function here starts a solve."""
    options = cast(Options, dict(inherited))
    # An `Operator` cannot state its cost, so the iteration cannot make this choice for itself.
    if _is_reorthogonalization_cheap(matrix) and options.get("max_vectors") != 0:
        options.setdefault("reorthogonalize", True)
    A = matrix.as_operator()
    if len(f) == 1:
        session = KrylovSession(A, f, options, keep=False, inner=inner)
        results = session.run([Multiplier(multipliers.item())])
        x = results[0].x
    else:
        batch = BatchSession(A, f, options, inner).run(Multiplier, multipliers)
        x = batch.x
        failed_or_doubtful = {*np.flatnonzero(~batch.success).tolist(), *batch._items.doubtful}
        results = [batch._items[i] for i in sorted(failed_or_doubtful) if f[i].any()]
    _report_failures(results)
    return cast(Tensor, x)


def _is_reorthogonalization_cheap(matrix: RowMap) -> bool:
    """Whether a full basis has no more entries than the two products of a step read."""
    basis_entries = min(matrix.shape) * matrix.shape[1]
    return 2 * matrix.cost >= basis_entries


def _report_failures(results: Sequence[Result]) -> None:
    """Raise if a solution is worthless, and warn if one is unfinished or in doubt."""
    failures = {result.status: result.message for result in results if not result.success}
    for status in (Status.NOT_FINITE, Status.BAD_ADJOINT):
        if status in failures:
            raise RuntimeError(f"A solve for the gradient of x failed. {failures[status]}")
    for status in failures.keys() - {Status.PRECISION_LIMIT}:
        warn(f"The gradient of x is inaccurate: a solve for it had no success. {failures[status]}")
    doubtful = [result for result in results if result._doubtful]
    if doubtful:
        doubt = doubtful[0].message
        warn(f"The gradient of x may be inaccurate. A solve for it says: {doubt}", AccuracyWarning)
