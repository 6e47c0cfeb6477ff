"""The derivative of the optimality conditions, applied to a cotangent; see docs/gradients.md.

The work is in z = scale ⊙ (x − center) and Ã = A diag(scale)⁻¹ / a, where a is the size of the
damped matrix. So every vector is in the units of z or of the cotangent, and none is a square.
"""

from math import inf, sqrt
from sys import float_info
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._backends.runtime import cached_property
from .._batch.result import ItemResults, among
from .._settings import StoppingMode
from .._status import Status
from .._subproblem.goal import Goal, Multiplier, NoiseNorm
from .._typing import PerItem
from .krylov import Damped
from .products import RowMap
from .rows import column, dots, norms, on_host, only, probe, ratio

Duals: TypeAlias = tuple[Tensor | None, Tensor | None]
STATIONARY = (Status.CONVERGED, Status.PRECISION_LIMIT, Status.NOISE_TOO_SMALL)


class Solved(NamedTuple):
    """What the host keeps of a solve: nothing that grows with the iterations."""

    statuses: PerItem
    stationary: PerItem
    multipliers: PerItem
    on_boundary: PerItem
    kind: type[Goal]
    given: dict[str, Any]
    batched: bool

    @classmethod
    def of(
        cls, items: ItemResults, kind: type[Goal], given: dict[str, Any], batched: bool
    ) -> "Solved":
        given = {name: v for name, v in given.items() if isinstance(v, int | float)}
        statuses, *numbers = (
            items.fields[name] for name in ("status", "multiplier", "on_boundary")
        )
        stationary = among(statuses, STATIONARY)
        return cls(statuses, stationary, numbers[0], numbers[1], kind, given, batched)


class Wanted(NamedTuple):
    """Which arguments need a gradient."""

    A: bool
    vectors: bool  # b, scale or center
    value: bool  # the radius, noise norm or multiplier


class Gradients(NamedTuple):
    """The gradient for A is −b xᴴ + r pᴴ + t eᴴ, with (r, t) from `Sensitivity.duals`."""

    value: Tensor
    b: Tensor | None = None
    scale: Tensor | None = None
    center: Tensor | None = None
    p: Tensor | None = None
    e: Tensor | None = None


class Sensitivity:
    """The stationary points of a batch. Its other items have zeros throughout."""

    def __init__(
        self,
        A: RowMap,
        solved: Solved,
        x: Tensor,
        b: Tensor,
        scale: Tensor | None = None,
        center: Tensor | None = None,
        duals: Duals = (None, None),
    ) -> None:
        """`duals` is an earlier result of the method of that name."""
        self._kind, self._wide, self._duals = solved.kind, A.shape[0] < A.shape[1], duals
        self._scale = torch.ones_like(x.real[:, :1]) if scale is None else scale
        self._a, root, self._usable = _units(A.weighted(1 / self._scale), solved)
        self._weights, self._lam = 1 / self._scale / self._a, root * root
        self._active = self._usable & (column(solved.on_boundary, x) * self._lam > 0)
        self._A = A = A.weighted(self._weights)
        self._H, self._G = Damped(A, root, solved.given), Damped(A.H, root, solved.given)
        self._b, self._z = ratio(b, self._a), self._scale * (x if center is None else x - center)
        if center is not None:
            self._b = self._b - A.forward(self._scale * center)
            # x − center cancels in a small region. There λ is large, and z = Ãᴴr/λ does not.
            self._z = torch.where(self._lam > 0.999, A.adjoint(self._r) / self._lam, self._z)
        self._b, self._z = only(self._usable, self._b), only(self._usable, self._z)

    def duals(self, with_t: bool = True) -> Duals:
        """(r, t) with b − Ãz = r + λt and Ãᴴ(r + λt) = λz. None stands for zero.

        The residual of a wide Ã vanishes with λ, and the forward solve's error would swamp it. So
        there t = (ÃÃᴴ + λI)⁻¹b is solved for, and r is what remains if Ã has deficient rank. For a
        tall Ã, r is all of the residual, and Ãᴴt = z serves only a deficient rank with a faint λ.
        """
        r, t = self._duals
        if self._wide and t is None:
            t, r = self._G.invert(self._b, image=self._z)
        elif not self._wide:
            r = self._r if r is None else r
            if t is None and with_t and self._G.faint.any():
                t = self._G.fit(only(self._G.faint, self._z))
        self._duals = r, t
        return r, t

    def pull(self, cotangent: Tensor, wanted: Wanted) -> Gradients:
        """The gradients of Re cotangentᴴx."""
        g, z_norm = only(self._usable, cotangent / self._scale), norms(self._z)
        unit = ratio(self._z, z_norm)
        value, nu = self._constraint(g, unit, z_norm, wanted.value)
        on_z, on_r = nu * unit, torch.zeros_like(self._b)  # what the constraint adds to h and y
        if self._kind is NoiseNorm and self._active.any():
            on_z = torch.zeros_like(unit)
            on_r = nu * only(self._active, ratio(self._residual_over_multiplier(), z_norm))
            value = -nu.sign() * norms(on_r) / self._a
        if not (wanted.A or wanted.vectors):
            return Gradients(value)
        y, p, e = self._adjoint_solution(g - nu * unit, wanted.A)
        y = only(self._usable, y + on_r)
        h = only(self._usable, g - self._A.adjoint(y))
        return Gradients(
            value,
            ratio(y, self._a),
            -(self._z.conj() * (2 * h - on_z)).real / self._scale,
            torch.where(self._usable, h * self._scale, cotangent),
            *(v if v is None else only(self._usable, v * self._weights) for v in (p, e)),
        )

    @cached_property
    def _r(self) -> Tensor:
        return only(self._usable, self._b - self._A.forward(self._z))

    def _constraint(
        self, g: Tensor, unit: Tensor, z_norm: Tensor, value_wanted: bool
    ) -> tuple[Tensor, Tensor]:
        """The gradient for the radius or multiplier, and ν. Both follow from dz/dλ = −H⁻¹z."""
        zero = torch.zeros_like(z_norm)
        if self._kind is Multiplier:
            slope = (
                dots(g, self._H.invert(unit, care=StoppingMode.ROUNDING_FLOOR)[0])
                if value_wanted
                else zero
            )
            return -slope * (z_norm / self._a) / self._a, zero
        if not self._active.any():
            return zero, zero
        q = self._H.invert(only(self._active, unit), care=StoppingMode.ROUNDING_FLOOR)[0]
        nu = only(self._active, ratio(dots(g, q), dots(unit, q)))
        return nu, nu

    def _adjoint_solution(
        self, g: Tensor, for_matrix: bool
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """y = ÃH⁺g, and the partners (p, e) of the duals, with g − Ãᴴy = λp + e."""
        if not self._wide:
            faint = self._H.faint
            y = self._G.fit(only(faint, g))
            p, e = self._H.invert(g, image=y) if for_matrix else self._H.invert(only(~faint, g))
            return y if faint.all() else torch.where(faint, y, self._A.forward(p)), p, e
        y = self._G.fit(g)
        if not for_matrix:
            return y, None, None
        r, _ = self.duals()
        partner = None if r is None else self._H.fit(only(norms(r) > 0, y))
        return y, partner, g - self._A.adjoint(y)

    def _residual_over_multiplier(self) -> Tensor:
        r, t = self.duals(with_t=False)
        rest = torch.zeros_like(self._b) if r is None else ratio(r, self._lam)
        return rest + t if self._wide and t is not None else rest


def _units(A: RowMap, solved: Solved) -> tuple[Tensor, Tensor, Tensor]:
    """a, √λ/a, and whether the item's z depends smoothly on the data."""
    v = probe((len(A.like), A.shape[1]), A.like)
    u = A.forward(v)
    sizes = on_host(norms(A.adjoint(ratio(u, norms(u)))))  # a step of the power method
    lam, stationary = solved.multipliers, solved.stationary
    _check_range(sizes[stationary], lam[stationary], solved.on_boundary[stationary])
    usable = stationary & (lam < inf)  # z = 0 for a noise norm above ‖b‖
    root = np.sqrt(np.where(usable, lam, 1.0))
    a = np.hypot(np.where(usable, sizes, 0.0), root)
    root = root / (a := np.where(a > 0, a, 1.0))
    return column(a, v), column(root * (root > torch.finfo(v.dtype).eps), v), column(usable, v) > 0


def _check_range(size: PerItem, lam: PerItem, on_boundary: PerItem) -> None:
    if not np.all(size < inf):
        raise RuntimeError(f"x has no gradient. {Status.NOT_FINITE.value}")
    if np.any(on_boundary & ((lam == inf) | (size < sqrt(float_info.min)))):
        raise RuntimeError(
            "x has no gradient, because its multiplier is outside the range of a float; "
            "change the units of A"
        )
