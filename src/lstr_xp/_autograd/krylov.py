"""The linear systems of a gradient, posed as least-squares problems for the LSTR iteration."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._backends.backend import dtype_name
from .._backends.vectors import precision_of
from .._batch.run import run_batch
from .._engine.options import Options
from .._engine.session import Session
from .._result import AccuracyWarning, Result, warn
from .._settings import InnerSolve, StoppingMode, default_rtol
from .._status import Status
from .._subproblem.goal import Multiplier
from .._typing import PerItem
from .products import RowMap
from .rows import norms, on_host, only, ratio

INHERITED = (
    "rtol", "max_iter", "time_limit", "max_vectors", "reorthogonalize", "threads", "check_adjoint",
)  # fmt: skip


def tolerance(given: Any, like: Tensor) -> float:
    """The relative accuracy that the caller asked for, or can have."""
    precision = precision_of(dtype_name(like.dtype))
    rtol = given.get("rtol")
    return max(default_rtol(precision) if rtol is None else float(rtol), precision.eps)


class Damped:
    """Systems with H = MᴴM + λI = KᴴK, where K is M above √λ I and ‖K‖ is near 1."""

    def __init__(self, M: RowMap, root: Tensor, given: dict[str, Any]) -> None:
        """`root` is √λ."""
        self.M, self._root = M, root
        self.K = M.damped(root) if root.any() else M
        self._options = {name: given[name] for name in INHERITED if name in given}
        self._roots = on_host(root)
        self._negligible = min(100 * tolerance(given, root), 1e-4)
        # MH⁻¹h has an error of eps/λ, from the part of h in the null space of M.
        self.faint = root < torch.finfo(root.dtype).eps ** 0.25

    def fit(self, f: Tensor) -> Tensor:
        """H⁺Mᴴf, the damped least-squares solution."""
        return self._least_squares(self.M, f, self._roots**2)

    def invert(
        self,
        h: Tensor,
        image: Tensor | None = None,
        care: StoppingMode = StoppingMode.FORWARD_ERROR,
    ) -> tuple[Tensor, Tensor | None]:
        """p = H⁺h, and h − Hp unless that is negligible. `image` is Mp, if known for λ = 0.

        p = K⁺f for any f with Kᴴf = h. (0, h/√λ) is one, but a faint λ needs the shortest, Kp.
        Give ROUNDING_FLOOR if h lies in M's row space: its rounding must not be divided by λ.
        """
        faint, leftover = self.faint, None
        if image is None or only(faint, self._root).any():
            f = self._least_squares(self.K.H, only(faint, h), care=care)
        else:
            f = self._padded(only(faint, image))
        if faint.any():
            rest = h - self.K.adjoint(f)
            matters = faint & (norms(rest) > self._negligible * norms(h))
            leftover = only(matters, rest) if matters.any() else None
        if not faint.all():
            f[:, self.M.shape[0] :] += only(~faint, ratio(h, self._root))
        return self._least_squares(self.K, f, care=care), leftover

    def _padded(self, f: Tensor) -> Tensor:
        return torch.cat([f, f.new_zeros((len(f), self.K.shape[0] - f.shape[1]))], dim=1)

    def _least_squares(
        self,
        K: RowMap,
        f: Tensor,
        multipliers: PerItem = None,
        care: StoppingMode = StoppingMode.FORWARD_ERROR,
    ) -> Tensor:
        """K⁺f, or its damped form. A row of zeros stays one, whatever K does to it."""
        sizes, n = norms(f), K.shape[1]
        if not (live := on_host(sizes) != 0).any():
            return f.new_zeros((len(f), n))
        least = 0.0 if multipliers is not None else float(self._roots[live].min())
        multipliers = np.zeros(len(f)) if multipliers is None else multipliers
        known = InnerSolve(care, least)
        if K.part and live.mean() < 0.9:  # items inside and on the boundary need different solves
            rows = torch.as_tensor(np.flatnonzero(live), device=f.device)
            x = self._solve(K.part(rows), ratio(f[rows], sizes[rows]), multipliers[live], known)
            return f.new_zeros((len(f), n)).index_copy_(0, rows, x) * sizes
        return self._solve(K, ratio(f, sizes), multipliers, known) * sizes

    def _solve(self, K: RowMap, f: Tensor, multipliers: PerItem, known: InnerSolve) -> Tensor:
        options = dict(self._options)
        if 2 * K.cost >= min(K.shape) * K.shape[1] and options.get("max_vectors") != 0:
            options.setdefault("reorthogonalize", True)  # an `Operator` cannot state its cost
        A = K.operator()
        if len(f) == 1:
            session = Session(A, f, cast(Options, options), keep=False, inner=known)
            results = session.run([Multiplier(multipliers.item())])
            x = results[0].x
        else:
            solved = run_batch(
                A, f, Multiplier, lambda _: multipliers, cast(Options, options), known
            )
            notable = {*np.flatnonzero(~solved.success).tolist(), *solved._items.doubtful}
            x, results = solved.x, [solved._items[i] for i in sorted(notable) if f[i].any()]
        _report(results)
        return cast(Tensor, x)


def _report(results: Sequence[Result]) -> None:
    """Raise if a solution is worthless, and warn if one is unfinished or in doubt."""
    ends = {r.status: r.message for r in results if not r.success}
    for status in (Status.NOT_FINITE, Status.BAD_ADJOINT):
        if status in ends:
            raise RuntimeError(f"A solve for the gradient of x failed. {ends[status]}")
    for status in ends.keys() - {Status.PRECISION_LIMIT}:
        warn(f"The gradient of x is inaccurate: a solve for it had no success. {ends[status]}")
    if doubt := next((r.message for r in results if r._doubtful), None):
        warn(f"The gradient of x may be inaccurate. A solve for it says: {doubt}", AccuracyWarning)
