"""Implicit differentiation: the derivative of the optimality conditions, applied to a cotangent.

Take `scale` = 1 and `center` = 0 first. With H = AᴴA + λI, the solution satisfies Hx = Aᴴb. As in
docs/gradients.md, and unlike in the iteration, r = b − Ax and g is the cotangent of x. The gradient
ā of a loss L is defined by dL = Re āᴴda, as in PyTorch.

An active constraint moves λ, and dx/dλ = −q with q = H⁺x. So its effect is one number:

    μ = Re gᴴq / xᴴq    if a radius or a noise norm is active, and otherwise 0.

Then, with

    p = H⁺(g − μx),    y = Ap,    e = g − μx − Hp,    t = (AAᴴ + λI)⁺b,

the gradients are

    for b                 b̄ = y, or y + μr/λ under a noise norm
    for A                 Ā = −b̄xᴴ + rpᴴ + teᴴ
    for the radius        μ‖x‖
    for the noise norm    −μ‖r‖/λ
    for the multiplier    −Re gᴴq

e is zero unless λ = 0 and A has a null space: teᴴ is the extra term of a least-norm solution. For a
wide A, r = λt is small and p is large, so rpᴴ is computed as t(λp)ᴴ with λp = g − μx − Aᴴy. That
keeps the error of the forward solve from being divided by λ. In the code, e includes this λp.

With `scale` s and `center` c, the same formulas hold for z = s ⊙ (x − c), the matrix A diag(s)⁻¹,
the right-hand side b − Ac and the cotangent g ⊘ s. Then Ā = −b̄xᴴ + r(p ⊘ s)ᴴ + t(e ⊘ s)ᴴ, and

    h = (g − Aᴴb̄) ⊘ s,    c̄ = s ⊙ h,    s̄ = −Re(conj(z) ⊙ (2h − μz)) ⊘ s,

where a noise norm has no μz.

The code works with Ã = A diag(s)⁻¹/a, b̃ = (b − Ac)/a and λ/a², where a estimates the norm of the
damped matrix. It uses the direction z/‖z‖ in place of z, and ν = μ‖z‖ in place of μ. So every
vector is in the units of z or of the cotangent, and no square can over- or underflow.
"""

from math import inf, sqrt
from sys import float_info
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._backends.runtime import cached_property
from .._batch.result import ItemResults, has_status_among
from .._settings import StoppingMode
from .._status import Status
from .._subproblem.goal import Goal, Multiplier, NoiseNorm
from .._typing import PerItem
from .normal_equations import DampedNormalEquations
from .products import RowMap, as_column, dots, masked, norms, on_host, random_rows, safe_divide

# With these statuses x satisfies the optimality conditions, so the formulas hold.
STATIONARY_STATUSES = (Status.CONVERGED, Status.PRECISION_LIMIT, Status.NOISE_TOO_SMALL)
# Above this λ/a², so for λ beyond about 1000‖A‖², z is recomputed as Ãᴴr/λ. The value is heuristic:
# that formula multiplies the error of z by ‖A‖²/λ, so it helps only for a large λ. The case is that
# of `test_a_region_that_is_tiny_beside_its_center`.
DOMINANT_MULTIPLIER = 0.999
# Below this norm of A, a multiplier of the order of ‖A‖² underflows in a Python float.
SMALLEST_MATRIX_NORM = sqrt(float_info.min)


class SolveSummary(NamedTuple):
    """What the host keeps of a solve for its gradient. Nothing grows with the iterations."""

    statuses: PerItem
    is_stationary: PerItem
    multipliers: PerItem
    on_boundary: PerItem
    goal_type: type[Goal]
    # Only numbers and flags are kept of the caller's options, so no array is held alive.
    options: dict[str, Any]
    is_batch: bool

    @classmethod
    def of(
        cls, items: ItemResults, goal_type: type[Goal], options: dict[str, Any], is_batch: bool
    ) -> Self:
        statuses = items.fields["status"]
        return cls(
            statuses=statuses,
            is_stationary=has_status_among(statuses, STATIONARY_STATUSES),
            multipliers=items.fields["multiplier"],
            on_boundary=items.fields["on_boundary"],
            goal_type=goal_type,
            options={name: v for name, v in options.items() if isinstance(v, int | float)},
            is_batch=is_batch,
        )


class ProblemVectors(NamedTuple):
    """The solution and the vector arguments of a solve, as the rows that its `RowMap` takes."""

    x: Tensor
    b: Tensor
    scale: Tensor | None
    center: Tensor | None


class ResidualParts(NamedTuple):
    """The left factors r and t of Ā. None stands for a vector that is zero or not yet computed."""

    r: Tensor | None = None
    t: Tensor | None = None


class RequestedGradients(NamedTuple):
    """Which arguments need a gradient."""

    for_A: bool
    # This covers b, `scale` and `center`.
    for_vectors: bool
    # The goal's value is the radius, the noise norm or the multiplier.
    for_goal_value: bool


class Gradients(NamedTuple):
    """The gradients for a solve's arguments. That for A is given by its right factors p and e."""

    goal_value: Tensor
    b: Tensor | None = None
    scale: Tensor | None = None
    center: Tensor | None = None
    p: Tensor | None = None
    e: Tensor | None = None


class _AdjointSolution(NamedTuple):
    """The vectors y, p and e of the formulas. p and e are None if zero or not needed."""

    y: Tensor
    p: Tensor | None = None
    e: Tensor | None = None


class _Normalization(NamedTuple):
    """The scaling of each item's matrix, as columns."""

    a: Tensor
    # This is √λ/a, or zero if that is below eps.
    damping: Tensor
    # Whether the item's z depends smoothly on the data.
    is_smooth: Tensor


class Sensitivity:
    """The derivative of x at the stationary points of a batch. Other items have zero vectors."""

    def __init__(
        self, A: RowMap, summary: SolveSummary, vectors: ProblemVectors, known: ResidualParts
    ) -> None:
        """`known` holds what `residual_parts` has already computed for this solution."""
        x, b, scale, center = vectors
        self._goal_type = summary.goal_type
        self._is_wide = A.shape[0] < A.shape[1]
        self._residual_parts = known
        self._scale = torch.ones_like(x.real[:, :1]) if scale is None else scale
        self._a, damping, self._is_smooth = _normalization(A.weighted(1 / self._scale), summary)
        self._column_weights = 1 / self._scale / self._a
        self._lam = damping * damping
        self._is_active = self._is_smooth & (as_column(summary.on_boundary, x) * self._lam > 0)

        self._A = A.weighted(self._column_weights)
        # These solve with H = ÃᴴÃ + λI and with G = ÃÃᴴ + λI.
        self._H = DampedNormalEquations(self._A, damping, summary.options)
        self._G = DampedNormalEquations(self._A.H, damping, summary.options)

        self._b = safe_divide(b, self._a)
        self._z = self._scale * (x if center is None else x - center)
        if center is not None:
            self._b = self._b - self._A.forward(self._scale * center)
            # x − center cancels in a small region. There λ is large, and z = Ãᴴr/λ does not cancel.
            is_dominant = self._lam > DOMINANT_MULTIPLIER
            self._z = torch.where(is_dominant, self._A.adjoint(self._r) / self._lam, self._z)
        self._b = masked(self._is_smooth, self._b)
        self._z = masked(self._is_smooth, self._z)

    def residual_parts(self, needs_t: bool = True) -> ResidualParts:
        """The vectors r and t, which are computed once.

        The residual of a wide Ã vanishes with λ, and the forward solve's error would swamp it. So
        there it is split as b̃ − Ãz = r + λt: t = G⁺b̃ is solved for, and r is what remains if Ã has
        deficient rank. For a tall Ã, r is all of the residual. Then t, with Ãᴴt = z, serves only a
        deficient rank with a tiny λ, and is computed only if `needs_t`.
        """
        r, t = self._residual_parts
        if self._is_wide:
            if t is None:
                t, r = self._G.apply_pseudoinverse(self._b, undamped_image=self._z)
        else:
            if r is None:
                r = self._r
            if t is None and needs_t and self._G.has_tiny_damping.any():
                t = self._G.least_squares(masked(self._G.has_tiny_damping, self._z))
        self._residual_parts = ResidualParts(r, t)
        return self._residual_parts

    def gradients(self, cotangent: Tensor, requested: RequestedGradients) -> Gradients:
        """The gradients of Re cotangentᴴx."""
        g = masked(self._is_smooth, cotangent / self._scale)
        z_norm = norms(self._z)
        direction = safe_divide(self._z, z_norm)
        if self._goal_type is Multiplier:
            nu = torch.zeros_like(z_norm)
            # The gradient for λ costs a solve that nothing else needs.
            g_dot_q = dots(g, self._q(direction)) if requested.for_goal_value else nu
            for_goal_value = -g_dot_q * (z_norm / self._a) / self._a
        else:
            nu = self._constraint_coefficient(g, direction)
            for_goal_value = nu

        # A radius adds μz to the gradient for `scale`. A noise norm adds μr/λ to that for b.
        if self._goal_type is NoiseNorm and self._is_active.any():
            radius_term = torch.zeros_like(direction)
            noise_term = nu * masked(
                self._is_active, safe_divide(self._residual_over_multiplier(), z_norm)
            )
            for_goal_value = -nu.sign() * norms(noise_term) / self._a
        else:
            radius_term = nu * direction
            noise_term = torch.zeros_like(self._b)
        if not (requested.for_A or requested.for_vectors):
            return Gradients(for_goal_value)

        solve_adjoint = self._solve_wide_adjoint if self._is_wide else self._solve_tall_adjoint
        y, p, e = solve_adjoint(g - nu * direction, requested.for_A)
        y = masked(self._is_smooth, y + noise_term)
        h = masked(self._is_smooth, g - self._A.adjoint(y))
        return Gradients(
            goal_value=for_goal_value,
            b=safe_divide(y, self._a),
            scale=-(self._z.conj() * (2 * h - radius_term)).real / self._scale,
            # A stationary item that is not smooth has x = center.
            center=torch.where(self._is_smooth, h * self._scale, cotangent),
            p=self._unscaled(p),
            e=self._unscaled(e),
        )

    @cached_property
    def _r(self) -> Tensor:
        """The residual b̃ − Ãz."""
        return masked(self._is_smooth, self._b - self._A.forward(self._z))

    def _q(self, direction: Tensor) -> Tensor:
        """H⁺z/‖z‖. The mode suits z, which lies in the row space of Ã up to rounding."""
        return self._H.apply_pseudoinverse(direction, mode=StoppingMode.ROUNDING_FLOOR).p

    def _constraint_coefficient(self, g: Tensor, direction: Tensor) -> Tensor:
        """ν = μ‖z‖, which is zero where the constraint is not active."""
        if not self._is_active.any():
            return torch.zeros_like(self._lam)
        q = self._q(masked(self._is_active, direction))
        return masked(self._is_active, safe_divide(dots(g, q), dots(direction, q)))

    def _solve_tall_adjoint(self, g: Tensor, needs_factors: bool) -> _AdjointSolution:
        """y = ÃH⁺g, and p and e with g − Ãᴴy = λp + e. Here g stands for g − μz.

        y is Ãp, unless λ is so tiny that this product would be inaccurate. Then y has its own
        solve, and p is needed only as a factor of Ā.
        """
        is_tiny = self._H.has_tiny_damping
        y = self._G.least_squares(masked(is_tiny, g))
        if needs_factors:
            p, e = self._H.apply_pseudoinverse(g, undamped_image=y)
        else:
            p, e = self._H.apply_pseudoinverse(masked(~is_tiny, g))
        if not is_tiny.all():
            y = torch.where(is_tiny, y, self._A.forward(p))
        return _AdjointSolution(y, p, e)

    def _solve_wide_adjoint(self, g: Tensor, needs_factors: bool) -> _AdjointSolution:
        """y = G⁺Ãg and e = g − Ãᴴy. Here g stands for g − μz.

        p multiplies r in Ā, so only the items with deficient rank need it.
        """
        y = self._G.least_squares(g)
        if not needs_factors:
            return _AdjointSolution(y)
        r = self.residual_parts().r
        p = None if r is None else self._H.least_squares(masked(norms(r) > 0, y))
        return _AdjointSolution(y, p, g - self._A.adjoint(y))

    def _residual_over_multiplier(self) -> Tensor:
        """(b̃ − Ãz)/λ."""
        r, t = self.residual_parts(needs_t=False)
        quotient = torch.zeros_like(self._b) if r is None else safe_divide(r, self._lam)
        if self._is_wide and t is not None:
            return quotient + t
        return quotient

    def _unscaled(self, factor: Tensor | None) -> Tensor | None:
        """A right factor of the gradient for Ã, as one of the gradient for A."""
        if factor is None:
            return None
        return masked(self._is_smooth, factor * self._column_weights)


def _normalization(A: RowMap, summary: SolveSummary) -> _Normalization:
    """Finds a ≈ √(‖A‖² + λ), with ‖A‖ from one step of the power method."""
    v = random_rows((len(A.like), A.shape[1]), A.like)
    u = A.forward(v)
    A_norms = on_host(norms(A.adjoint(safe_divide(u, norms(u)))))
    lam = summary.multipliers
    stationary = summary.is_stationary
    _check_range(A_norms[stationary], lam[stationary], summary.on_boundary[stationary])

    # λ is infinite, and z = 0, for a zero radius or a noise norm above ‖b‖.
    is_smooth = stationary & (lam < inf)
    damping = np.sqrt(np.where(is_smooth, lam, 1.0))
    a = np.hypot(np.where(is_smooth, A_norms, 0.0), damping)
    a = np.where(a > 0, a, 1.0)
    damping = damping / a
    damping = damping * (damping > torch.finfo(v.dtype).eps)
    return _Normalization(as_column(a, v), as_column(damping, v), as_column(is_smooth, v) > 0)


def _check_range(A_norms: PerItem, lam: PerItem, on_boundary: PerItem) -> None:
    if not np.all(A_norms < inf):
        raise RuntimeError(f"x has no gradient. {Status.NOT_FINITE.value}")
    is_out_of_range = (lam == inf) | (A_norms < SMALLEST_MATRIX_NORM)
    if np.any(on_boundary & is_out_of_range):
        raise RuntimeError(
            "x has no gradient, because its multiplier is outside the range of a float; "
            "change the units of A"
        )
