"""Golub-Kahan bidiagonalisation, on vectors that are never normalised.

For unit vectors uₖ and vₖ, the recurrence is

    β₁u₁ = b,   α₁v₁ = Aᴴu₁,   βₖ₊₁uₖ₊₁ = Avₖ − αₖuₖ,   αₖ₊₁vₖ₊₁ = Aᴴuₖ₊₁ − βₖ₊₁vₖ.

The arrays u and v hold multiples of these, with the norms μ = ‖u‖ and ν = ‖v‖. So no pass over a
vector is spent on normalising, and both products can share one pass over A. With K = μν/α, a step
is

    u ← s (Av − (‖v‖²/K) u),    K ← s‖v‖²,    β = μν/|K|,
    v ← t (Aᴴu − (‖u‖²/K) v),   K ← t‖u‖²,    α = μν/|K|,

for any gains s and t. There are two choices of them.

A *scaled* step takes powers of two that keep μ and ν near 1. It never divides by β, which may be
zero. But the host must know ν, which costs a device one read for each step.

An *unscaled* step takes the gains that leave the old vector as it is:

    u ← u − (K/‖v‖²) Av,    v ← v + (K/‖u‖²) Aᴴu.

K is then constant and the host need know nothing, so a device can make a *burst* of such steps with
one read at the end. Each changes the sign of u and v against the unit vectors. An unscaled step
*fails* if a norm nears the end of the dtype's range, as at a breakdown, or if v loses too much
orthogonality. It is then made again as a scaled step.

Golub and Kahan, "Calculating the singular values and pseudo-inverse of a matrix", SIAM Journal on
Numerical Analysis, Series B 2, 1965.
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

# One pass of Gram-Schmidt is trusted to remove this share of v. The margin is heuristic: a smaller
# one spends more second passes, and a larger one leaves v less orthogonal.
ONE_PASS_SHARE = 0.05
# Two passes are trusted to remove eps to this power times what they leave of v, which is then still
# far above the rounding error of the first pass.
TWO_PASS_POWER = -0.5
# A burst makes two passes once the share exceeds `ONE_PASS_SHARE` times eps to this power. This
# heuristic margin trades second passes against bursts that are taken back.
BURST_MARGIN_POWER = 1 / 3
# If a second pass leaves less than this share of v, what is left is rounding error (Kahan's "twice
# is enough").
LEAST_SHARE_LEFT = 0.5

# The (β, α) of one step.
Column: TypeAlias = tuple[float, float]
# Is given the β and α of each step, and returns whether another step is wanted.
ColumnCallback: TypeAlias = Callable[[float, float], bool]


class BasisRows(Protocol):
    """The storage that receives each new v. `_basis/storage.py` implements and describes it."""

    norms: list[float]

    def next_row(self) -> Array | None: ...
    def append(self, v: Array, square: Scalar | None) -> None: ...
    def orthogonalize(self, v: Array) -> tuple[Array, Scalar]: ...
    def orthogonalize_twice(self, v: Array) -> tuple[Array, Scalar]: ...
    def truncate(self, count: int) -> None: ...


class GolubKahanRecurrence:
    """The latest u and v, of one problem or of a batch, and the two halves of a step.

    A gain of None makes the half step an unscaled one.
    """

    def __init__(self, vectors: Vectors) -> None:
        self.vectors = vectors
        self.u: Array = None
        self.v: Array = None
        # ‖v‖², on the device of v.
        self.v_square: Scalar = None

    def next_u(self, c: float, s: float | None) -> Sweep:
        """The request for u ← s (Av − cu) and Aᴴu. c is ‖v‖²/K if scaled, and 1/K if unscaled."""
        return Sweep(self.v, self.u, c, s, None if s else self.v_square)

    def next_v(
        self,
        reply: SweepReply,
        d: float,
        t: float | None,
        out: Array | None,
        gram_schmidt: Finish | None,
    ) -> Scalar:
        """Set v ← t (Aᴴu − d‖u‖²v) from the reply to `next_u`, with d = 1/K. Returns ‖u‖².

        The new v may be written to `out`. It is orthogonalised before its norm is taken.
        """
        self.u, Atu, uu = reply
        self.v, self.v_square = self.vectors.update(Atu, d, self.v, t, out, uu, gram_schmidt)
        return uu


class OrthogonalityLoss:
    """An estimate ω of the loss of orthogonality among the u, while the v are kept orthogonal.

    Gram-Schmidt then removes a share of about ω‖A‖/α from each v. If that share is large, one pass
    leaves too much behind.
    """

    def __init__(self, alpha: PerItem, eps: float) -> None:
        self._eps = eps
        # The latest α.
        self.alpha = alpha
        self._omega = 0.0 * alpha
        # Gram-Schmidt makes two passes in each step.
        self.two_passes = False

    def advance(self, beta: PerItem, alpha: PerItem, a_norm: PerItem) -> PerItem:
        """Take in a step, and return whether Gram-Schmidt has left its v orthogonal enough."""
        # ωₖ₊₁ = (αₖωₖ + eps‖A‖)/βₖ₊₁.
        self._omega = minimum(1.0, (self.alpha * self._omega + self._eps * a_norm) / (beta + TINY))
        self.alpha = alpha
        most_removed = self._eps**TWO_PASS_POWER if self.two_passes else ONE_PASS_SHARE
        return self._omega * a_norm <= most_removed * alpha

    def may_outgrow_one_pass(self, a_norm: PerItem) -> PerItem:
        """Whether ω is so near the limit of one pass that it may cross that during a burst."""
        return self._omega * a_norm > ONE_PASS_SHARE * self._eps**BURST_MARGIN_POWER * self.alpha


class GolubKahanProcess(GolubKahanRecurrence):
    """The process of one problem, in scaled steps and in bursts of unscaled ones.

    Each new v is appended to `rows`, if these are given, and with `orthogonal` it is first made
    orthogonal to them. Without `rows`, v is overwritten.
    """

    # `start` sets this.
    orthogonality: OrthogonalityLoss

    def __init__(self, vectors: Vectors) -> None:
        super().__init__(vectors)
        self.mu = 0.0
        self.nu = 0.0
        self.alpha = 0.0
        # The arrays are u = sign · μuₖ₊₁ and v = sign · νvₖ₊₁.
        self.sign = 1.0
        # The largest α or β so far. It stands for ‖A‖, and predicts the next α and β.
        self.a_norm = 0.0
        # The least entry of v₁ that is not zero, over the largest.
        self.spread = 1.0
        # The constant K of the present run of unscaled steps. A scaled step ends the run.
        self.K: float | None = None
        self.k = 0
        # This count also includes the steps of bursts that were taken back.
        self.steps_made = 0
        # The k of each unscaled step, and whether Gram-Schmidt made two passes in it.
        self._unscaled_steps: dict[int, bool] = {}

    def start(self, rows: BasisRows | None, find_spread: bool = False) -> Routine[None]:
        """Set u ← b and v ← Aᴴu. Then μ is ‖b‖ in the driver's unit."""
        vectors = self.vectors
        self.u, Atu, uu = yield Start()
        self.v = vectors.copy(Atu, rows.next_row() if rows else None)
        del Atu
        self.v_square = vectors.square(self.v)
        extremes = vectors.extremes(self.v) if find_spread else ()
        uu, vv, *entries = yield from read(vectors, uu, self.v_square, *extremes)
        if find_spread:
            least, largest = entries
            self.spread = least / largest if largest else 1.0
        unit = yield from self._set_nu(vv)
        self.mu = sqrt(uu)
        self.alpha = self.nu / unit / self.mu if self.mu else 0.0
        self.a_norm = self.alpha
        self.orthogonality = OrthogonalityLoss(self.alpha, vectors.eps)
        if rows:
            rows.append(self.v, self.v_square)
            rows.norms.append(self.nu)

    def scaled_steps(
        self,
        rows: BasisRows | None,
        orthogonal: bool,
        count: int = 1,
        on_column: ColumnCallback | None = None,
    ) -> Routine[Column]:
        """Make `count` scaled steps, or fewer if `on_column` ends them. Returns the last column.

        This is the library's hottest Python loop, so it makes as few calls as it can.
        """
        vectors = self.vectors
        high = vectors.drift
        low = 1 / high
        gram_schmidt = self._gram_schmidt(rows) if orthogonal and rows else None
        self.K = None
        for _ in range(count):
            # The new norms will be μ ≈ s‖A‖ν and ν ≈ t‖A‖μ. A gain of 1 costs nothing, so it stays
            # 1 unless its norm would drift too far.
            nu = self.nu
            expected = self.a_norm * nu
            s = 1.0 if low < expected < high else vectors.unit_for(expected)
            expected *= s * self.a_norm
            t = 1.0 if low < expected < high else vectors.unit_for(expected)

            # u ← s (Av − cu) with c = αν/μ, and v ← t (Aᴴu − d‖u‖²v) with d = 1/(sν²).
            # The reply gets no name, which would keep Aᴴu alive through the next product.
            c = self.alpha * (nu / self.mu)
            d = 1.0 / (s * nu) / nu
            out = rows.next_row() if rows else self.v
            uu = self.next_v((yield self.next_u(c, s)), d, t, out, gram_schmidt)
            vv = self.v_square
            if not vectors.on_host:
                uu, vv = yield Read((uu, vv))

            if vectors.least_square < vv < vectors.most_square:
                self.nu = sqrt(vv)
            else:
                t *= yield from self._set_nu(vv)
            mu = self.mu = sqrt(uu)
            self.k += 1
            self.steps_made += 1

            # β = μ/(sν) with the old ν, and α = ν/(tμ) with the new one. If u = 0 then α = 0, but
            # a v that is not finite must still show as NaN.
            beta = mu / (s * nu)
            alpha = self.alpha = self.nu / mu / t if mu else 0.0 * self.nu
            if alpha > self.a_norm or beta > self.a_norm:
                self.a_norm = max(alpha, beta)

            if rows:
                if gram_schmidt:
                    is_orthogonal = self.orthogonality.advance(beta, alpha, self.a_norm)
                    if not is_orthogonal and 0 < alpha < inf:
                        alpha = yield from self._orthogonalize_again(rows)
                        gram_schmidt = rows.orthogonalize_twice
                rows.append(self.v, self.v_square if gram_schmidt else None)
                rows.norms.append(self.sign * self.nu)
            if on_column and not on_column(beta, alpha):
                break
        return beta, alpha

    def checked_step(
        self, rows: BasisRows | None, orthogonal: bool
    ) -> Routine[tuple[float, float, float]]:
        """A scaled step that returns β, α and uₖᴴAvₖ, which is αₖ if Aᴴ is the adjoint of A."""
        old_u = self.vectors.copy(self.u)
        old_mu = self.mu
        old_alpha = self.alpha
        beta, alpha = yield from self.scaled_steps(rows, orthogonal)
        # uₖᴴAvₖ = αₖ + βₖ₊₁uₖᴴuₖ₊₁.
        (overlap,) = yield from read(self.vectors, self.vectors.dot(old_u, self.u))
        excess = overlap / old_mu / self.mu * beta if self.mu else 0.0
        return beta, alpha, old_alpha + excess

    def has_range_for_burst(self) -> bool:
        """Whether μ, ν and ‖A‖ are so far from the ends of the range that the norms may drift."""
        most = self.vectors.drift**2
        return all(1 / most < norm < most for norm in (self.mu, self.nu, sqrt(self.a_norm)))

    def burst(
        self, count: int, rows: BasisRows | None, orthogonal: bool, deadline: Deadline = NO_DEADLINE
    ) -> Routine[list[Column]]:
        """Make up to `count` unscaled steps with one read, and return their columns.

        If a step fails, u has already been overwritten. So the burst is taken back and made again
        up to that step, which then follows as a scaled one.
        """
        before = copy(self)
        if count > 1:
            before.u = self.vectors.copy(self.u)
            before.orthogonality = copy(self.orthogonality)
            if orthogonal and self.orthogonality.may_outgrow_one_pass(self.a_norm):
                self.orthogonality.two_passes = True
        new_vs, squares = yield from self._run_unscaled(count, rows, orthogonal, deadline)
        columns = self.accept_unscaled(squares, rows, orthogonal)
        accepted = len(columns)
        # A single step belongs to a second pass. Without rows, the old v is lost.
        if accepted == len(new_vs) or count == 1 or not rows:
            return columns

        uu, vv = squares[2 * accepted : 2 * accepted + 2]
        is_breakdown = uu <= self.vectors.least_square
        if not (vv < inf or is_breakdown):
            # A scaled step mends a square that has overflowed, but not a product that has.
            (peak,) = yield Read((self.vectors.peak(new_vs[accepted]),))
            if not peak < inf:
                return [*columns, (nan, nan)]

        rows.truncate(len(rows.norms) - accepted)
        self._roll_back_to(before)
        if deadline.has_passed():
            return []
        columns = []
        if accepted > 1:
            columns = yield from self.burst(accepted, rows, orthogonal)
        last_column = yield from self.scaled_steps(rows, orthogonal)
        return [*columns, last_column]

    def accept_unscaled(
        self, squares: list[float], rows: BasisRows | None, orthogonal: bool
    ) -> list[Column]:
        """Take in unscaled steps up to the first that has failed, and return their columns.

        `squares` holds ‖u‖² and ‖v‖² for each step in turn.
        """
        assert self.K
        columns = []
        for uu, vv in zip(squares[::2], squares[1::2], strict=True):
            mu = sqrt(uu)
            nu = sqrt(vv)
            # β = μν/K with the old ν, and α = μν/K with the new one.
            beta = mu * self.nu / self.K
            alpha = mu * nu / self.K
            a_norm = max(self.a_norm, alpha, beta)
            if not (self.vectors.in_range(uu) and self.vectors.in_range(vv)):
                break
            if orthogonal and not self.orthogonality.advance(beta, alpha, a_norm):
                break
            self.mu, self.nu, self.alpha, self.a_norm = mu, nu, alpha, a_norm
            self.sign = -self.sign
            self._unscaled_steps[self.k] = self.orthogonality.two_passes
            self.k += 1
            columns.append((beta, alpha))
            if rows:
                rows.norms.append(self.sign * nu)
        return columns

    def repeat_step(self, first_pass: Self, rows: BasisRows | None) -> Routine[object]:
        """The next step of a second pass. It is of the first pass's kind, so it rounds the same."""
        orthogonal = rows is not None
        if self.k not in first_pass._unscaled_steps:
            return (yield from self.scaled_steps(rows, orthogonal))
        self.orthogonality.two_passes = first_pass._unscaled_steps[self.k]
        return (yield from self.burst(1, rows, orthogonal))

    def fork(self) -> Self:
        """A process at the same step, with its own copies of u and v."""
        twin = copy(self)
        twin._unshare()
        return twin

    def leave_checkpoint(self) -> Self:
        """Return a process that keeps the present u and v. This one goes on in copies of them."""
        checkpoint = copy(self)
        self._unshare()
        return checkpoint

    def _unshare(self) -> None:
        """Replace what a step overwrites by copies."""
        self.u = self.vectors.copy(self.u)
        self.v = self.vectors.copy(self.v)
        self.orthogonality = copy(self.orthogonality)

    def _roll_back_to(self, earlier: Self) -> None:
        """Undo a burst. Its steps still count in `steps_made`."""
        for k in range(earlier.k, self.k):
            del self._unscaled_steps[k]
        self.u, self.v, self.v_square = earlier.u, earlier.v, earlier.v_square
        self.mu, self.nu, self.sign = earlier.mu, earlier.nu, earlier.sign
        self.alpha, self.a_norm = earlier.alpha, earlier.a_norm
        self.orthogonality = earlier.orthogonality
        self.K = earlier.K
        self.k = earlier.k

    def _run_unscaled(
        self, count: int, rows: BasisRows | None, orthogonal: bool, deadline: Deadline
    ) -> Routine[tuple[list[Array], list[float]]]:
        """The device's part of a burst. Returns each new v, and each ‖u‖² and ‖v‖² in turn."""
        if not self.K:
            self.K = self.mu * self.nu / self.alpha
        c = 1 / self.K
        gram_schmidt = self._gram_schmidt(rows) if orthogonal and rows else None
        new_vs: list[Array] = []
        squares: list[Scalar] = []
        while not new_vs or (len(new_vs) < count and not deadline.has_passed()):
            # u ← u − (K/‖v‖²) Av, and v ← v + (K/‖u‖²) Aᴴu.
            out = rows.next_row() if rows else self.v
            uu = self.next_v((yield self.next_u(c, None)), -c, None, out, gram_schmidt)
            squares += uu, self.v_square
            new_vs.append(self.v)
            if rows:
                rows.append(self.v, self.v_square if orthogonal else None)
        self.steps_made += len(new_vs)
        return new_vs, (yield Read(tuple(squares)))

    def _gram_schmidt(self, rows: BasisRows) -> Finish:
        return rows.orthogonalize_twice if self.orthogonality.two_passes else rows.orthogonalize

    def _set_nu(self, square: float) -> Routine[float]:
        """Set ν from the computed ‖v‖². Returns the power of two by which v had to be scaled."""
        self.v, self.nu, unit = yield from scale_into_range(self.vectors, self.v, square)
        if unit != 1.0:
            self.v_square = self.vectors.square(self.v)
        return unit

    def _orthogonalize_again(self, rows: BasisRows) -> Routine[float]:
        """A further pass of Gram-Schmidt, near a breakdown or a zero residual. Returns the new α.

        Later steps make two passes before their read, so they come here only if two may be too few.
        """
        self.v, self.v_square = rows.orthogonalize(self.v)
        (square,) = yield from read(self.vectors, self.v_square)
        share_left = sqrt(square) / self.nu
        if share_left < LEAST_SHARE_LEFT:
            share_left = 0.0
        self.nu *= share_left
        self.alpha *= share_left
        self.orthogonality.alpha = self.alpha
        self.orthogonality.two_passes = True
        return self.alpha


def scale_into_range(
    vectors: Vectors, v: Array, square: float
) -> Routine[tuple[Array, float, float]]:
    """Return (unit · v, its norm, unit), given the computed ‖v‖². v may be overwritten.

    The unit is 1 unless that square is near overflow or underflow.
    """
    if vectors.least_square < square < vectors.most_square:
        return v, sqrt(square), 1.0
    (peak,) = yield from read(vectors, vectors.peak(v))
    if not 0 < peak < inf:
        return v, peak, 1.0
    unit = vectors.unit_for(peak)
    v = vectors.scale(v, unit)
    (square,) = yield from read(vectors, vectors.square(v))
    return v, sqrt(square), unit
