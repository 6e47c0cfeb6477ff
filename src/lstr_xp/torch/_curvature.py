"""The cost's true Hessian on a small space, for a fit that is slow or would end.

Gauss-Newton knows only JᵀJ. So it takes a saddle for a minimiser, converges slowly where r stays
large, and where J is singular at a minimiser promises a gain that no step delivers.
"""

import numpy as np

from .._typing import Array, Lanes
from ._implicit import Implicit
from ._model import Model
from ._point import Point

WHOLE, DIMENSION = 100, 30  # the whole Hessian is seen up to one size, and the other's worth beyond


class Curvature:
    """Ritz pairs in the variable z of x + ‖r‖ z / scale, where the gain is −2gᵀz − zᵀHz."""

    def __init__(self, model: Model, point: Point, other: Array) -> None:
        """The scale is a column's norm, or the `other` one for a zero column.

        It grows where the second derivatives outweigh that, if they are all seen.
        """
        scale = model.rows.xp.where(point.columns > 0, point.columns, other)
        self._model, self._rows, self._point, self.scale = model, model.rows, point, scale
        rows, norm = model.rows, model.rows.column(point.norm)
        graph = point.J.graph if isinstance(point.J, Implicit) else model.graph(point)
        self._second = graph.curvatures(model.as_tensor(model.spread(point.items, point.r / norm)))
        basis, images = self._whole() if model.formed and model.n <= WHOLE else self._krylov()
        basis, images = rows.xp.swapaxes(basis, 0, 1), rows.xp.moveaxis(images, 0, 2)
        projected = np.nan_to_num(rows.host(basis @ images), posinf=0.0, neginf=0.0)
        self._values, self._vectors = np.linalg.eigh(projected / 2 + projected.swapaxes(1, 2) / 2)
        slopes = rows.host(rows.dots(basis, (self._weights() * point.gradient)[:, None, :]))
        self._slopes = np.einsum("ij,ijk->ik", slopes, self._vectors)
        self._rounding = DIMENSION * model.eps * abs(self._values).max(axis=1)
        self._basis = basis

    def lowest(self) -> Array:
        """A step with ‖z‖ = 1 along the least curvature."""
        return self._step(self._vectors[:, :, 0])

    def newton(self) -> tuple[Array, Lanes]:
        """Newton's step, and whether H is positive."""
        z = np.einsum("ijk,ik->ij", self._vectors, -self._slopes / self._floored())
        return self._step(z), self._values[:, 0] >= -self._rounding

    def falls(self, length: float, least: Lanes) -> Lanes:
        """Whether a step along `lowest` should gain more than `least`."""
        return -self._values[:, 0] * length * length > np.maximum(least, self._rounding)

    def gain(self) -> Lanes:
        """The share of the cost that Newton's step would save, if each curvature were positive."""
        return (self._slopes * (self._slopes / self._floored())).sum(axis=1)

    def _floored(self) -> Lanes:
        return np.maximum(
            abs(self._values), np.where(self._rounding > 0, self._rounding, 1.0)[:, None]
        )

    def _step(self, z: Lanes) -> Array:
        rows = self._rows
        return (
            rows.column(self._point.norm) * self._weights() * rows.times(self._basis, rows.place(z))
        )

    def _weights(self) -> Array:
        return self._rows.xp.where(self._point.free, 1 / self.scale, 0.0)

    def _whole(self) -> tuple[Array, Array]:
        rows, xp, point = self._rows, self._rows.xp, self._point
        basis = rows.place(np.eye(self._model.n))[:, None, :] + xp.zeros_like(point.x)
        second = self._bent(basis * self._weights())
        diagonal = self._weights() * xp.swapaxes(rows.dots(basis, second), 0, 1)
        growth = xp.sqrt(xp.clip(xp.nan_to_num(abs(diagonal), posinf=1.0), 1.0, None))
        self.scale = self.scale * growth
        J = point.J * self._weights()[:, :, None]
        first = xp.swapaxes(J @ xp.swapaxes(J, 1, 2), 0, 1)
        return basis, first + self._weights() * second / xp.swapaxes(growth, 0, 1)[:, :, None]

    def _krylov(self) -> tuple[Array, Array]:
        """Two sequences: the gradient's holds the Newton step, and a random one finds saddles."""
        rows, xp, point, weights = self._rows, self._rows.xp, self._point, self._weights()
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
