"""The Golub-Kahan process, on vectors that are never normalised.

    β₁u₁ = b,   α₁v₁ = Aᴴu₁,   βₖ₊₁uₖ₊₁ = Avₖ − αₖuₖ,   αₖ₊₁vₖ₊₁ = Aᴴuₖ₊₁ − βₖ₊₁vₖ

The arrays hold μu and νv, with the norms μ and ν on the host. So no pass over a vector is spent on
scaling, both products can share one read of A, and nothing is divided by a β that may be zero.
When μ or ν drifts far from 1, a power of two brings it back, which rounds nothing.
"""

from copy import copy
from math import inf, sqrt

from .._backends.maps import Product
from .._backends.vectors import Vectors
from .._typing import Array
from .requests import Read, Start, Steps, Sweep, read


class GolubKahan:
    """The latest u and v, and the step to the next pair."""

    def __init__(self, vectors: Vectors) -> None:
        self.vectors = vectors
        self.u: Array = None
        self.v: Array = None
        self.mu = self.nu = self.alpha = 0.0
        self.spread = 1.0  # the least entry of v₁ over the largest, zeros aside
        self._size = 0.0  # the largest α or β so far, which predicts the next ones
        self._loss = 0.0  # of orthogonality in u, estimated, while v is kept orthogonal
        self._twice, self._bearable = False, 0.05  # see `_orthogonalize_again`

    def start(self, out: Array | None, screen: bool = False) -> Steps[None]:
        """Form u₁, and v₁ in `out`. Then μ is ‖b‖ in its unit. To `screen` is to find `spread`."""
        vectors = self.vectors
        self.u, w, uu = yield Start()
        v = vectors.copy(w, out)
        del w
        extremes = vectors.extremes(v) if screen else ()
        uu, vv, *extremes = yield from read(vectors, uu, vectors.square(v), *extremes)
        if extremes and extremes[1]:
            self.spread = extremes[0] / extremes[1]
        self.v, self.nu, unit = yield from rescued(vectors, v, vv)
        self.mu = sqrt(uu)
        self._size = self.alpha = self.nu / unit / self.mu if self.mu else 0.0

    def step(self, out: Array | None, orthogonalize: Product | None) -> Steps[tuple[float, float]]:
        """Form the next u, and the next v in `out`; return (β, α)."""
        vectors, nu, drift = self.vectors, self.nu, self.vectors.drift
        size, low = self._size * nu, 1.0 / drift
        gain_u = 1.0 if size < drift and size > low else vectors.unit_for(size)
        size *= gain_u * self._size
        gain_v = 1.0 if size < drift and size > low else vectors.unit_for(size)
        then = _twice(orthogonalize) if orthogonalize and self._twice else orthogonalize

        self.u, w, uu = yield Sweep(self.v, self.u, self.alpha * (nu / self.mu), gain_u)
        # βμ/ν is μ²/(gain ν²), and μ² may stay on the device until both norms are read.
        v, vv = vectors.update(w, 1.0 / (gain_u * nu) / nu, self.v, gain_v, out, uu, then)
        del w
        if not vectors.on_host:
            uu, vv = yield Read((uu, vv))

        if vv > vectors.least_square and vv < vectors.most_square:
            self.v, self.nu = v, sqrt(vv)
        else:
            self.v, self.nu, unit = yield from rescued(vectors, v, vv)
            gain_v *= unit
        mu = self.mu = sqrt(uu)
        previous, beta = self.alpha, mu / (gain_u * nu)
        alpha = self.alpha = self.nu / mu / gain_v if mu else 0.0 * self.nu
        if alpha > self._size or beta > self._size:
            self._size = max(alpha, beta)
        if orthogonalize and alpha and beta:
            loss = (previous * self._loss + vectors.eps * self._size) / beta
            self._loss = loss = loss if loss < 1.0 else 1.0
            if loss * self._size > self._bearable * alpha:
                alpha = yield from self._orthogonalize_again(orthogonalize)
        return beta, alpha

    def checked_step(
        self, out: Array | None, orthogonalize: Product | None
    ) -> Steps[tuple[float, float, float]]:
        """A step that also returns uᴴAv, which is the last α if Aᴴ is the adjoint of A."""
        before, mu, previous = self.vectors.copy(self.u), self.mu, self.alpha
        beta, alpha = yield from self.step(out, orthogonalize)
        (overlap,) = yield from read(self.vectors, self.vectors.dot(before, self.u))
        return beta, alpha, previous + (overlap / mu / self.mu * beta if self.mu else 0.0)

    def fork(self) -> "GolubKahan":
        """An independent process at the same step."""
        twin = copy(self)
        twin.u, twin.v = self.vectors.copy(self.u), self.vectors.copy(self.v)
        return twin

    def _orthogonalize_again(self, orthogonalize: Product) -> Steps[float]:
        """Near a breakdown or a zero residual, one pass leaves too much behind. Returns the new α.

        The part of v that was removed is about loss · ‖A‖/α of the rest. If this pass removes most
        of v again, α is rounding error (Kahan's "twice is enough"). Later steps make two passes
        before their read, so they come here only when even that may be too little.
        """
        self._twice, self._bearable = True, self.vectors.eps**-0.5
        self.v = orthogonalize(self.v)
        (square,) = yield from read(self.vectors, self.vectors.square(self.v))
        if (left := sqrt(square) / self.nu) < 0.5:
            left = 0.0
        self.nu, self.alpha = left * self.nu, left * self.alpha
        return self.alpha


def _twice(orthogonalize: Product) -> Product:
    return lambda v: orthogonalize(orthogonalize(v))


def rescued(vectors: Vectors, v: Array, square: float) -> Steps[tuple[Array, float, float]]:
    """(unit · v, its norm, unit), with a unit of 1 unless `square` is nearly out of range."""
    if vectors.least_square < square < vectors.most_square:
        return v, sqrt(square), 1.0
    (peak,) = yield from read(vectors, vectors.peak(v))
    if not 0 < peak < inf:
        return v, peak, 1.0
    unit = vectors.unit_for(peak)
    v = vectors.scale(v, unit)
    (square,) = yield from read(vectors, vectors.square(v))
    return v, sqrt(square), unit
