"""The cost's true Hessian on a small space, for a fit that is slow or would end.

Gauss-Newton knows only JᵀJ. So it takes a saddle for a minimiser, converges slowly where r stays
large, and where J is singular at a minimiser promises a gain that no step delivers.
"""

import numpy as np

from .._typing import Array, PerItem
from ._implicit import Implicit
from ._model import Model
from ._point import Point

WHOLE, DIMENSION = 100, 30  # the whole Hessian is seen up to one size, and the other's worth beyond
PROBES = 3


class Curvature:
    """Ritz pairs in the variable z of x + ‖r‖ z / own, where the gain is −2gᵀz − zᵀHz."""

    def __init__(self, model: Model, point: Point, relative: Array) -> None:
        """The `relative` scale serves a parameter that has no scale of its own."""
        self._model, self._rows, self._point = model, model.rows, point
        rows, xp, norm = model.rows, model.rows.xp, model.rows.column(point.norm)
        graph = point.J.graph if isinstance(point.J, Implicit) else model.graph(point)
        self._second = graph.curvatures(model.as_tensor(model.spread(point.items, point.r / norm)))
        whole = model.formed and model.n <= WHOLE
        probes = self._units() if whole else self._signs()
        bent = self._bent(probes / relative) / relative
        # The diagonal of Σ rᵢ ∇²rᵢ in the relative scale: exact, or the least of a few estimates.
        self.bends = (probes * bent).sum(0) if whole else xp.amin(probes * bent, 0)
        self.own = xp.maximum(point.columns, xp.sqrt(abs(self.bends)) * relative)
        self._weights = xp.where(point.free, 1 / xp.where(self.own > 0, self.own, relative), 0.0)
        basis, images = (probes, self._hessian(bent, relative)) if whole else self._krylov()
        basis, images = xp.swapaxes(basis, 0, 1), xp.moveaxis(images, 0, 2)
        projected = np.nan_to_num(rows.host(basis @ images), posinf=0.0, neginf=0.0)
        self._values, self._vectors = np.linalg.eigh(projected / 2 + projected.swapaxes(1, 2) / 2)
        slopes = rows.host(rows.dots(basis, (self._weights * point.gradient)[:, None, :]))
        self._slopes = np.einsum("ij,ijk->ik", slopes, self._vectors)
        self._rounding = DIMENSION * model.eps * abs(self._values).max(axis=1)
        self._basis = basis

    def lowest(self) -> Array:
        """A step with ‖z‖ = 1 along the least curvature."""
        return self._step(self._vectors[:, :, 0])

    def newton(self) -> Array:
        """Newton's step, with each curvature taken as positive so that it leads downhill."""
        z = np.einsum("ijk,ik->ij", self._vectors, -self._slopes / self._floored())
        return self._step(z)

    def falls(self, length: float, least: PerItem) -> PerItem:
        """Whether a step along `lowest` should gain more than `least`."""
        lowest = -self._values[:, 0]
        return (lowest > self._rounding) & (lowest * length * length > least)

    def gain(self) -> PerItem:
        """The share of the cost that Newton's step would save, if each curvature were positive."""
        return (self._slopes * (self._slopes / self._floored())).sum(axis=1)

    def _floored(self) -> PerItem:
        return np.maximum(
            abs(self._values), np.where(self._rounding > 0, self._rounding, 1.0)[:, None]
        )

    def _step(self, z: PerItem) -> Array:
        """Rounding errors must not move a parameter off zero: they would pass for its size."""
        rows = self._rows
        v = rows.times(self._basis, rows.place(z))
        v = rows.xp.where(abs(v) > rows.eps**0.75 * rows.peaks(v)[:, None], v, 0.0)
        return rows.column(self._point.norm) * self._weights * v

    def _units(self) -> Array:
        rows, x = self._rows, self._point.x
        return rows.place(np.eye(self._model.n))[:, None, :] + rows.xp.zeros_like(x)

    def _signs(self) -> Array:
        shape = (PROBES, *self._point.x.shape)
        return self._rows.place(np.random.default_rng(5).choice([-1.0, 1.0], shape))

    def _hessian(self, bent: Array, relative: Array) -> Array:
        xp, factors = self._rows.xp, self._weights * relative
        J = self._point.J * self._weights[:, :, None]
        first = xp.swapaxes(J @ xp.swapaxes(J, 1, 2), 0, 1)
        return first + xp.swapaxes(factors, 0, 1)[:, :, None] * bent * factors

    def _krylov(self) -> tuple[Array, Array]:
        """Two sequences: the gradient's holds the Newton step, and a random one finds saddles."""
        rows, xp, point, weights = self._rows, self._rows.xp, self._point, self._weights
        random, basis, images = np.random.default_rng(3), list[Array](), list[Array]()
        waiting = [weights * point.gradient, xp.zeros_like(weights)]
        for j in range(min(DIMENSION, self._model.n)):
            q = self._orthonormal(waiting[j], basis)
            if not (kept := rows.norms(q) > 0).all():
                fresh = self._orthonormal(rows.place(random.standard_normal(q.shape)), basis)
                q = xp.where(rows.column(kept), q, fresh)
            v, J = weights * q, point.J
            image = point.image(rows, v)
            first = (
                J.adjoint(image[0])[None]
                if isinstance(J, Implicit)
                else rows.dots(J, image[:, None])
            )
            basis.append(q)
            images.append(weights * (first + self._bent(v[None])[0]))
            waiting.append(images[-1])
        return xp.stack(basis), xp.stack(images)

    def _bent(self, stack: Array) -> Array:
        """Σ rᵢ ∇²rᵢ v for each v."""
        model, point = self._model, self._point
        found = self._second(model.as_tensor(model.spread(point.items, stack)))
        return self._rows.column(point.norm) * model.chosen(point.items, model.as_rows(found))

    def _orthonormal(self, v: Array, basis: list[Array]) -> Array:
        """The unit vector that extends the basis; or zero, if rounding has taken most of it."""
        rows, length = self._rows, self._rows.lengths(v)[:, None]
        for _ in range(2):
            v = v / length
            for q in basis:
                v = v - rows.dots(q, v)[:, None] * q
            length = rows.lengths(v)[:, None]
        return rows.xp.where(length > 0.5, v / length, 0.0)
