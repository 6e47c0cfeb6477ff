"""A probabilistic lower bound on A's singular values, by Lanczos's method from a random vector.

Let M be the smaller of AᴴA and AAᴴ, of order d, and q₁ a random unit vector. The Lanczos vectors
are qⱼ₊₁ = pⱼ(M)q₁ for polynomials pⱼ whose roots are the Ritz values. They have unit norm, so an
eigenvector z with eigenvalue μ has |zᴴq₁| ≤ 1/|pⱼ(μ)|. Below the least Ritz value, |pⱼ| grows as μ
falls. So if a shift lies below the Ritz values and |pⱼ(shift)| ≥ √d/δ, an eigenvalue below the
shift needs |zᴴq₁| ≤ δ/√d, which has a probability of at most δ.

Van Dorsselaer, Hochstenbach and van der Vorst, "Computing probabilistic bounds for extreme
eigenvalues of symmetric matrices with the Lanczos method", CWI report, 1999.

Products with random vectors, which show what the Krylov space of b cannot.
"""

from math import inf, nan, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from .._backends.runtime import cached_property
from .._typing import Array
from .golub_kahan import Process, rescued
from .requests import Routine, Sweep, read

MISS_PROBABILITY = 1e-3  # δ: that the random vector misses a given singular vector


class LanczosBound:
    """Follows |pⱼ(shift)|, from the entries of the bidiagonal factor of the Lanczos matrix T."""

    def __init__(self, shift: float, order: int) -> None:
        self._shift = shift
        self._threshold = sqrt(order) / MISS_PROBABILITY
        self._polynomial = 1.0  # |pⱼ(shift)|
        self._carry = 0.0  # what the earlier rows add to the next pivot of T − shift · I
        self.refuted = False  # a Ritz value lies below the shift, and so does an eigenvalue

    @property
    def holds(self) -> bool:
        """Whether all eigenvalues exceed the shift, but for the `MISS_PROBABILITY`."""
        return not self.refuted and self._polynomial >= self._threshold

    def take(self, diagonal: float, off_diagonal: float) -> None:
        """Take in a row of the factor. These are the stationary qd recurrences."""
        change = self._carry - self._shift
        pivot = diagonal * diagonal + change
        if not 0 < pivot < inf or not off_diagonal < inf:
            self.refuted = True
            return
        self._carry = off_diagonal * off_diagonal * change / pivot
        coupling = diagonal * off_diagonal
        self._polynomial *= pivot / coupling if coupling else inf


SKEW = 0.7310585786  # a factor that changes how every entry rounds
LEAST_PROBES = 3  # of the columns: a lone large one may be missed by chance too


class Quality(NamedTuple):
    """The relative errors of AᴴAv, and its agreement with Av."""

    rounding: float = 0.0  # its departure from linearity
    scatter: float = 0.0  # its change from one call to the next
    factor: float = 1.0  # ⟨AᴴAv, v⟩/‖Av‖²


class Tally(Protocol):
    products: int


class Prober:
    """Each probe is a sweep, and the same in every run."""

    def __init__(self, process: Process, size: float, tally: Tally) -> None:
        """`size` is about ‖A‖."""
        self._vectors, self._n, self._tally = process.vectors, process.v.shape[0], tally
        self._gain = process.vectors.unit_for(size)
        self._like = process.v if 0 < process.nu < inf else None

    @cached_property
    def _random(self) -> "np.random.Generator":
        return np.random.default_rng(self._n)

    def adjoint_factor(self) -> Routine[float]:
        """⟨AᴴAv, v⟩/‖Av‖², which is c if `rmatvec` is c Aᴴ. It is 1 if Av = 0."""
        vectors, v = self._vectors, self._supported()
        u, w, uu = yield from self._sweep(Sweep(v, None, 0.0, self._gain))
        uu, wv = yield from read(vectors, uu, vectors.dot(w, v))
        _, norm, unit = yield from rescued(vectors, u, uu)
        return wv * unit / norm * unit / norm * self._gain if norm else 1.0

    def quality(self) -> Routine[Quality]:
        vectors, v = self._vectors, self._supported()
        w, uu = (yield from self._sweep(Sweep(v, None, 0.0, self._gain)))[1:]
        first, gaps = vectors.scaled(w, self._gain), []
        uu, wv, ww = yield from read(vectors, uu, vectors.dot(first, v), vectors.square(first))
        for factor in (1.0, SKEW):
            v = vectors.scale(v, factor)
            w = (yield from self._sweep(Sweep(v, None, 0.0, self._gain)))[1]
            _, gap = vectors.update(first, self._gain / factor, w, 1.0, None)
            gaps += yield from read(vectors, gap)
        if not (uu and ww):
            return Quality(nan, nan, nan)
        scatter, rounding = (sqrt(gap / ww / 2) for gap in gaps)  # each side has its own error
        return Quality(rounding, scatter, wv / uu)

    def row_spread(self) -> Routine[float]:
        """About the typical row norm over the largest. A few light rows hide nothing."""
        request = Sweep(self._supported(), None, 0.0, self._gain)
        image = (yield from self._sweep(request))[0]
        (ratio,) = yield from read(self._vectors, self._vectors.evenness(image))
        return float(ratio)

    def columns(self, m: int, enough: float) -> Routine[tuple[float, Array | None]]:
        """About the least column norm and, if that is not `enough`, all of them; over the largest.

        (Aᴴu)ⱼ is ‖aⱼ‖ N(0, 1), and may be small by chance. So the largest of several
        counts. A column that is only rounding error counts as zero.
        """
        vectors, xp, envelope = self._vectors, self._vectors.xp, None
        for count in range(1, LEAST_PROBES + 1 + self._n.bit_length() // 5):
            u = self._unit_vector(m)
            sizes = yield from self._column_sizes(u, 1.0)
            envelope = sizes if envelope is None else xp.maximum(envelope, sizes)
            least, most = yield from read(vectors, *vectors.extremes(envelope))
            if not 0 < most < inf or (count >= LEAST_PROBES and least >= enough * most):
                return 1.0, None
        if least < (noise := 100 * vectors.eps * most):
            faint, again = envelope < noise, (yield from self._column_sizes(u, SKEW))
            zeros = xp.zeros_like(sizes)
            sums = (xp.sum(xp.where(faint, part, zeros)) for part in (xp.abs(again - sizes), sizes))
            change, total = yield from read(vectors, *sums)
            if change > total / 10:
                (least, _) = yield from read(
                    vectors, *vectors.extremes(xp.where(faint, zeros, envelope))
                )
        return least / most, envelope / most

    def exceeds(self, least: float, m: int, steps: int) -> Routine[bool]:
        """Whether so many Golub-Kahan steps show that all min(m, n) singular values exceed `least`.

        They start from a random vector on the short side of A: see `LanczosBound`.
        """
        vectors, gain, short_side = self._vectors, self._gain, min(m, self._n)
        # The bound needs a vector with every direction in it, but a probe must keep the zeros.
        if m >= self._n and self._like is not None and bool(vectors.xp.any(self._like == 0)):
            return False
        bound = LanczosBound((gain * least) ** 2, short_side * (2 if vectors.is_complex else 1))
        entries: list[float] = []  # α and β in turn, for gain · A
        if m < self._n:
            # With v = 0, the first half step leaves the random u, and is no entry of the factor.
            v, u, c, first = vectors.zeros(self._n), self._isotropic(m), -1 / gain, 1
        else:
            v, u, c, first = self._isotropic(self._n), None, 0.0, 0
            (square,) = yield from read(vectors, vectors.square(v))
            v = vectors.scale(v, 1 / sqrt(square))
        for _ in range(first + steps):
            u, w, square = yield from self._sweep(Sweep(v, u, c, gain))
            (square,) = yield from read(vectors, square)
            u_norm, v_norm = sqrt(square), 0.0
            if 0 < u_norm < inf:
                v, square = vectors.update(w, u_norm * u_norm / gain, v, gain / u_norm, v)
                (square,) = yield from read(vectors, square)
                v_norm = sqrt(square)
            del w
            entries += u_norm, v_norm
            if len(entries) > 2 * first:
                bound.take(entries[-2 - first], entries[-1 - first])
            if bound.holds or bound.refuted or not 0 < v_norm < inf:
                break
            v = vectors.scale(v, 1 / v_norm)
            c = v_norm / u_norm / gain
        return bound.holds

    def _column_sizes(self, u: Array, factor: float) -> Routine[Array]:
        """|Aᴴu|, computed from a multiple of u."""
        vectors = self._vectors
        request = Sweep(vectors.zeros(self._n), vectors.scaled(u, factor), -1.0, 1.0)
        return vectors.xp.abs((yield from self._sweep(request))[1]) * (self._gain / factor)

    def _sweep(self, request: Sweep) -> Routine[tuple[Array, Array, Array]]:
        self._tally.products += 2
        return (yield request)  # type: ignore[no-any-return]

    def _supported(self) -> Array:
        """A random vector with the zeros of the Krylov space: elsewhere A may not be defined."""
        v, like = self._unit_vector(self._n), self._like
        return v if like is None else self._vectors.xp.where(like == 0, like, v)

    def _isotropic(self, n: int) -> Array:
        """A random vector with imaginary parts too, as A may be linear over the reals only."""
        v = self._unit_vector(n)
        return v + 1j * self._unit_vector(n) if self._vectors.is_complex else v

    def _unit_vector(self, n: int) -> Array:
        return self._vectors.from_host(self._random.standard_normal(n) / sqrt(n))
