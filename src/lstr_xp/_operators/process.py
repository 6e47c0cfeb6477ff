"""The Golub-Kahan process of one problem, in careful steps."""

from collections.abc import Callable
from copy import copy
from math import inf, sqrt
from typing import Protocol, Self, TypeAlias

from .._backends.vectors import Finish, Vectors
from .._typing import Array, Scalar
from .golub_kahan import GolubKahan
from .guards import Wear, rescued
from .requests import Read, Start, Steps, read

Column: TypeAlias = tuple[float, float]  # (β, α)
Sink: TypeAlias = Callable[[float, float], bool]


class Holder(Protocol):
    """Where the vectors v go."""

    norms: list[float]

    def slot(self) -> Array | None: ...
    def push(self, v: Array, square: Scalar | None) -> None: ...
    def orthogonalize(self, v: Array) -> tuple[Array, Scalar]: ...
    def orthogonalize_twice(self, v: Array) -> tuple[Array, Scalar]: ...
    def retract(self) -> None: ...


class Process(GolubKahan):
    """The norms μ and ν are on the host."""

    def __init__(self, vectors: Vectors) -> None:
        super().__init__(vectors)
        self.mu = self.nu = self.alpha = 0.0
        self.size = 0.0  # the largest α or β so far, which predicts the next ones
        self.sign = 1.0  # of both u and v
        self.spread = 1.0  # the least entry of v₁ over the largest, zeros aside
        self.wear: Wear
        self.link: float | None = None  # K, while the steps are blind
        self.k = self.made = 0  # steps that stand, and all steps

    def start(self, rows: Holder | None, screen: bool = False) -> Steps[None]:
        """Form u₁, and v₁ in `rows`. Then μ is ‖b‖ in its unit. To `screen` is to find `spread`."""
        vectors = self.vectors
        self.u, w, uu = yield Start()
        self.v = vectors.copy(w, rows.slot() if rows else None)
        del w
        self.square, extremes = vectors.square(self.v), vectors.extremes(self.v) if screen else ()
        uu, vv, *extremes = yield from read(vectors, uu, self.square, *extremes)
        if extremes and extremes[1]:
            self.spread = extremes[0] / extremes[1]
        unit = yield from self._take_norm(vv)
        self.mu = sqrt(uu)
        self.size = self.alpha = self.nu / unit / self.mu if self.mu else 0.0
        self.wear = Wear(self.alpha, vectors.eps)
        if rows:
            rows.push(self.v, self.square)
            rows.norms.append(self.nu)

    def step(
        self, rows: Holder | None, orthogonal: bool, count: int = 1, goes_on: Sink | None = None
    ) -> Steps[Column]:
        """A careful step; or up to `count`, for as long as a sink that sees each asks for more.

        v is held in `rows`, and may be made `orthogonal` to them.
        """
        vectors, high, low = self.vectors, self.vectors.drift, 1 / self.vectors.drift
        then, self.link = self._gram_schmidt(rows) if orthogonal and rows else None, None
        for _ in range(count):
            nu = self.nu
            g = 1.0 if low < (size := self.size * nu) < high else vectors.unit_for(size)
            h = 1.0 if low < (size := size * (g * self.size)) < high else vectors.unit_for(size)
            c, d = self.alpha * (nu / self.mu), 1.0 / (g * nu) / nu
            out = rows.slot() if rows else self.v
            uu, vv = self.next_v((yield self.next_u(c, g)), d, h, out, then), self.square
            if not vectors.on_host:
                uu, vv = yield Read((uu, vv))

            if vectors.least_square < vv < vectors.most_square:
                self.nu = sqrt(vv)
            else:
                h *= yield from self._take_norm(vv)
            mu = self.mu = sqrt(uu)
            beta, self.k, self.made = mu / (g * nu), self.k + 1, self.made + 1
            alpha = self.alpha = self.nu / mu / h if mu else 0.0 * self.nu
            if alpha > self.size or beta > self.size:
                self.size = max(alpha, beta)
            if rows:
                if then and not self.wear.take(beta, alpha, self.size) and 0 < alpha < inf:
                    alpha = yield from self._orthogonalize_again(rows)
                    then = rows.orthogonalize_twice
                rows.push(self.v, self.square if then else None)
                rows.norms.append(self.sign * self.nu)
            if goes_on and not goes_on(beta, alpha):
                break
        return beta, alpha

    def checked_step(
        self, rows: Holder | None, orthogonal: bool
    ) -> Steps[tuple[float, float, float]]:
        """A step that also returns uᴴAv, which is the last α if Aᴴ is the adjoint of A."""
        before, mu, previous = self.vectors.copy(self.u), self.mu, self.alpha
        beta, alpha = yield from self.step(rows, orthogonal)
        (overlap,) = yield from read(self.vectors, self.vectors.dot(before, self.u))
        return beta, alpha, previous + (overlap / mu / self.mu * beta if self.mu else 0.0)

    def fork(self) -> Self:
        """An independent process at the same step."""
        twin = copy(self)
        twin.u, twin.v = self.vectors.copy(self.u), self.vectors.copy(self.v)
        twin.wear = copy(self.wear)
        return twin

    def _gram_schmidt(self, rows: Holder) -> Finish:
        return rows.orthogonalize_twice if self.wear.twice else rows.orthogonalize

    def _take_norm(self, square: float) -> Steps[float]:
        """Set ν. Returns the power of two by which v had to be scaled."""
        self.v, self.nu, unit = yield from rescued(self.vectors, self.v, square)
        if unit != 1.0:
            self.square = self.vectors.square(self.v)
        return unit

    def _orthogonalize_again(self, rows: Holder) -> Steps[float]:
        """Near a breakdown or a zero residual. Returns the new α.

        If this pass removes most of v again, α is rounding error (Kahan's "twice is enough"). Later
        steps make two passes before their read, so they come here only if that may be too little.
        """
        self.v, self.square = rows.orthogonalize(self.v)
        (square,) = yield from read(self.vectors, self.square)
        if (left := sqrt(square) / self.nu) < 0.5:
            left = 0.0
        self.nu, self.alpha = left * self.nu, left * self.alpha
        self.wear.alpha, self.wear.twice = self.alpha, True
        return self.alpha
