"""The Golub-Kahan process, on vectors that are never normalised.

    β₁u₁ = b,   α₁v₁ = Aᴴu₁,   βₖ₊₁uₖ₊₁ = Avₖ − αₖuₖ,   αₖ₊₁vₖ₊₁ = Aᴴuₖ₊₁ − βₖ₊₁vₖ

The arrays hold μu and νv, so no pass over a vector is spent on scaling, and both products can share
one read of A. With K = μν/α, a step is

    u ← g (Av − (‖v‖²/K) u),   K ← g‖v‖²,   β = ‖u‖‖v‖/|K|,
    v ← h (Aᴴu − (‖u‖²/K) v),   K ← h‖u‖²,   α = ‖u‖‖v‖/|K|,

for any gains g and h. A *careful* step takes powers of two that keep both norms near 1, and divides
by no β, which may be zero; but the host must know ‖v‖. A *blind* step takes the gains that leave
the old vector as it is. Then |K| stays fixed and the host need know nothing, so a device can make a
burst of them. Each changes the sign of u and v. `process.py` chooses the gains of the first kind,
and `bursts.py` and a batch's crowd make the second.

What tells that a step needs care: a norm near the end of the range, or lost orthogonality.

The Golub-Kahan process of one problem, in careful steps.

Blind steps, several to a read, which are taken back if one of them turns out to need care.
"""

from collections.abc import Callable
from copy import copy
from math import inf, nan, sqrt
from typing import Protocol, Self, TypeAlias

from .._backends.vectors import Finish, SweepReply, Vectors
from .._settings import NO_DEADLINE, Deadline
from .._subproblem.per_item import TINY, minimum
from .._typing import Array, PerItem, Scalar
from .requests import Read, Routine, Start, Sweep, read


class GolubKahan:
    """The latest u and v, of one problem or of a batch."""

    def __init__(self, vectors: Vectors) -> None:
        self.vectors = vectors
        self.u: Array = None
        self.v: Array = None
        self.square: Scalar = None  # ‖v‖², where v is

    def next_u(self, c: float, g: float | None) -> Sweep:
        """u ← g (Av − cu). With no gain the step is blind, and c lacks its factor ‖v‖²."""
        return Sweep(self.v, self.u, c, g, None if g else self.square)

    def next_v(
        self, swept: SweepReply, d: float, h: float | None, out: Array | None, then: Finish | None
    ) -> Scalar:
        """v ← then(h (Aᴴu − d‖u‖²v)), from the reply to `next_u`. Returns ‖u‖²."""
        self.u, w, uu = swept
        self.v, self.square = self.vectors.update(w, d, self.v, h, out, uu, then)
        return uu


ONE_PASS = 0.05  # the share of v that one pass of Gram-Schmidt may remove


class OrthogonalityLoss:
    """An estimate of the loss of orthogonality in u, while v is kept orthogonal.

    Gram-Schmidt then removes about loss · ‖A‖/α of v, and one pass may leave too much behind.
    """

    def __init__(self, alpha: PerItem, eps: float) -> None:
        self._eps, self.alpha, self.loss = eps, alpha, 0.0 * alpha
        self.twice = False

    def take(self, beta: PerItem, alpha: PerItem, size: PerItem) -> PerItem:
        """Take in a step, with `size` for ‖A‖. Returns whether its v is orthogonal enough."""
        loss = self.loss = minimum(1.0, (self.alpha * self.loss + self._eps * size) / (beta + TINY))
        self.alpha = alpha
        return loss * size <= (self._eps**-0.5 if self.twice else ONE_PASS) * alpha

    def is_near(self, size: PerItem) -> PerItem:
        """Whether one pass may not last through a burst."""
        return self.loss * size > ONE_PASS * self._eps ** (1 / 3) * self.alpha


def rescued(vectors: Vectors, v: Array, square: float) -> Routine[tuple[Array, float, float]]:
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
        self.wear: OrthogonalityLoss
        self.link: float | None = None  # K, while the steps are blind
        self.k = self.made = 0  # steps that stand, and all steps

    def start(self, rows: Holder | None, screen: bool = False) -> Routine[None]:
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
        self.wear = OrthogonalityLoss(self.alpha, vectors.eps)
        if rows:
            rows.push(self.v, self.square)
            rows.norms.append(self.nu)

    def step(
        self, rows: Holder | None, orthogonal: bool, count: int = 1, goes_on: Sink | None = None
    ) -> Routine[Column]:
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
    ) -> Routine[tuple[float, float, float]]:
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

    def _take_norm(self, square: float) -> Routine[float]:
        """Set ν. Returns the power of two by which v had to be scaled."""
        self.v, self.nu, unit = yield from rescued(self.vectors, self.v, square)
        if unit != 1.0:
            self.square = self.vectors.square(self.v)
        return unit

    def _orthogonalize_again(self, rows: Holder) -> Routine[float]:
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


class Bursts(Process):
    """A process that can take either kind of step."""

    def __init__(self, vectors: Vectors) -> None:
        super().__init__(vectors)
        self.blind: dict[int, bool] = {}  # by k; true for those with two passes of Gram-Schmidt

    def burst(
        self, count: int, rows: Holder | None, orthogonal: bool, deadline: Deadline = NO_DEADLINE
    ) -> Routine[list[Column]]:
        """Up to `count` blind steps and one read. If one of them needs care, all are made again."""
        before, squares, made = copy(self), list[Scalar](), list[Array]()
        if count > 1:
            before.u, before.wear = self.vectors.copy(self.u), copy(self.wear)
            self.wear.twice |= orthogonal and self.wear.is_near(self.size)
        link = self.link = self.link or self.mu * self.nu / self.alpha
        then = self._gram_schmidt(rows) if orthogonal and rows else None
        while not made or (len(made) < count and not deadline.has_passed()):
            out = rows.slot() if rows else self.v
            uu = self.next_v((yield self.next_u(1 / link, None)), -1 / link, None, out, then)
            squares += uu, self.square
            made.append(self.v)
            if rows:
                rows.push(self.v, self.square if orthogonal else None)
        self.made += len(made)
        squares = yield Read(tuple(squares))
        sound = len(columns := self.take(squares, rows, orthogonal))
        if sound == len(made) or count == 1 or not rows:
            return columns
        uu, vv = squares[2 * sound : 2 * sound + 2]
        if not (vv < inf or uu <= self.vectors.least_square):
            (peak,) = yield Read((self.vectors.peak(made[sound]),))
            if not peak < inf:  # it was a product, not a square, that left the range
                return [*columns, (nan, nan)]
        del rows.norms[len(rows.norms) - sound :]
        rows.retract()
        for k in range(before.k, self.k):
            del self.blind[k]
        vars(self).update(vars(before), made=self.made)
        if deadline.has_passed():
            return []
        columns = (yield from self.burst(sound, rows, orthogonal)) if sound > 1 else []
        return [*columns, (yield from self.step(rows, orthogonal))]

    def take(self, squares: list[float], rows: Holder | None, orthogonal: bool) -> list[Column]:
        """The columns of blind steps from their ‖u‖² and ‖v‖², up to the first that needs care."""
        assert self.link
        columns = []
        for uu, vv in zip(squares[::2], squares[1::2], strict=True):
            mu, nu = sqrt(uu), sqrt(vv)
            beta, alpha = mu * self.nu / self.link, mu * nu / self.link
            size, ranged = max(self.size, alpha, beta), self.vectors.in_range(uu)
            if not (ranged and self.vectors.in_range(vv)):
                break
            if orthogonal and not self.wear.take(beta, alpha, size):
                break
            self.size = size
            self.mu, self.nu, self.alpha, self.sign = mu, nu, alpha, -self.sign
            self.blind[self.k] = self.wear.twice
            self.k += 1
            columns.append((beta, alpha))
            if rows:
                rows.norms.append(self.sign * nu)
        return columns

    def repeat(self, first: Self, rows: Holder | None) -> Routine[object]:
        """The next step of a second pass, which must round as that of the `first` pass did."""
        if self.k not in first.blind:
            return (yield from self.step(rows, rows is not None))
        self.wear.twice = first.blind[self.k]
        return (yield from self.burst(1, rows, rows is not None))

    def is_steady(self) -> bool:
        """Whether the norms and ‖A‖ leave a burst room to drift."""
        most = self.vectors.drift**2
        return all(1 / most < norm < most for norm in (self.mu, self.nu, sqrt(self.size)))
