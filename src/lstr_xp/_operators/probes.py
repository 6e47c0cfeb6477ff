"""Probes: products with random vectors, which show what the Krylov space of b cannot.

They measure the errors of the products, the norms of A's rows and columns, and a probabilistic
lower bound on A's singular values. `_iteration/diagnostics.py` decides when each is worth its cost.

The bound is that of van Dorsselaer, Hochstenbach and van der Vorst, "Computing probabilistic bounds
for extreme eigenvalues of symmetric matrices with the Lanczos method", CWI report, 1999.
"""

from math import inf, nan, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from .._backends.runtime import cached_property
from .._backends.vectors import SweepReply
from .._typing import Array
from .golub_kahan import GolubKahanProcess, scale_into_range
from .requests import Routine, Sweep, read

# δ, the probability that the random vector misses a given singular vector.
MISS_PROBABILITY = 1e-3
# Multiplying a vector by this changes how every entry of its product rounds. Any factor with a long
# binary expansion would do.
REROUNDING_FACTOR = 0.7310585786
# The column norms take at least this many probes, since one may miss a lone large column by chance.
LEAST_COLUMN_PROBES = 3
# Among more columns, more look small by chance. One more probe is allowed for so many bits of n.
BITS_PER_COLUMN_PROBE = 5
# A column below this many times eps of the largest may be only rounding error. Such columns count
# as zero if the rerounding factor changes them by more than one part in so many. Both margins are
# heuristic: they trade a small true column that is overlooked against a false alarm.
FAINT_COLUMN_ROUNDINGS = 100
FAINT_COLUMN_CHANGE_DIVISOR = 10


class LanczosBound:
    """Tests whether all eigenvalues of M exceed a shift, by Lanczos's method from a random vector.

    M is the smaller of AᴴA and AAᴴ, of order d, and q₁ is a random unit vector. The Lanczos vectors
    are qⱼ₊₁ = pⱼ(M)q₁ for polynomials pⱼ whose roots are the Ritz values. They have unit norm, so
    an eigenvector z with eigenvalue μ has |zᴴq₁| ≤ 1/|pⱼ(μ)|. Below the least Ritz value, |pⱼ|
    grows as μ falls. So if the shift lies below the Ritz values and |pⱼ(shift)| ≥ √d/δ, an
    eigenvalue below the shift needs |zᴴq₁| ≤ δ/√d, which has a probability of at most δ.
    """

    def __init__(self, shift: float, order: int) -> None:
        self._shift = shift
        self._threshold = sqrt(order) / MISS_PROBABILITY
        # |pⱼ(shift)|.
        self._polynomial = 1.0
        # What the earlier rows add to the next pivot of T − shift · I, for the Lanczos matrix T.
        self._carry = 0.0
        # A Ritz value lies below the shift, and so does an eigenvalue.
        self.is_refuted = False

    @property
    def holds(self) -> bool:
        """Whether all eigenvalues exceed the shift, but for the `MISS_PROBABILITY`."""
        return not self.is_refuted and self._polynomial >= self._threshold

    def advance(self, diagonal: float, off_diagonal: float) -> None:
        """Take in a row of T's bidiagonal factor, by the stationary qd recurrences."""
        change = self._carry - self._shift
        pivot = diagonal * diagonal + change
        if not 0 < pivot < inf or not off_diagonal < inf:
            self.is_refuted = True
            return
        self._carry = off_diagonal * off_diagonal * change / pivot
        coupling = diagonal * off_diagonal
        self._polynomial *= pivot / coupling if coupling else inf


class ProductErrors(NamedTuple):
    """The relative errors of the computed AᴴAv, for a random v."""

    # The departure from linearity.
    rounding: float = 0.0
    # The change from one call to the next.
    scatter: float = 0.0
    # ⟨AᴴAv, v⟩/‖Av‖², which is 1 for a true adjoint.
    factor: float = 1.0


class ProductCounter(Protocol):
    """The record in which the probes' products are counted."""

    products: int


class Prober:
    """Makes the probes of one problem. Each takes a few sweeps, and is the same in every run."""

    def __init__(self, process: GolubKahanProcess, a_norm: float, counter: ProductCounter) -> None:
        self._vectors = process.vectors
        self._n = process.v.shape[0]
        self._counter = counter
        # gain · A has a norm near 1.
        self._gain = process.vectors.unit_for(a_norm)
        self._krylov_vector = process.v if 0 < process.nu < inf else None

    @cached_property
    def _random(self) -> "np.random.Generator":
        return np.random.default_rng(self._n)

    def adjoint_factor(self) -> Routine[float]:
        """⟨AᴴAv, v⟩/‖Av‖², which is c if `rmatvec` is c Aᴴ. It is 1 if Av = 0."""
        vectors = self._vectors
        v = self._random_on_support()
        u, w, uu = yield from self._sweep(Sweep(v, None, 0.0, self._gain))
        uu, wv = yield from read(vectors, uu, vectors.dot(w, v))
        _, norm, unit = yield from scale_into_range(vectors, u, uu)
        return wv * unit / norm * unit / norm * self._gain if norm else 1.0

    def product_errors(self) -> Routine[ProductErrors]:
        """Compare AᴴAv with a repetition of itself, and with the product of a multiple of v."""
        vectors = self._vectors
        v = self._random_on_support()
        w, uu = (yield from self._sweep(Sweep(v, None, 0.0, self._gain)))[1:]
        first = vectors.scaled(w, self._gain)
        uu, wv, ww = yield from read(vectors, uu, vectors.dot(first, v), vectors.square(first))
        squared_gaps: list[float] = []
        for factor in (1.0, REROUNDING_FACTOR):
            v = vectors.scale(v, factor)
            w = (yield from self._sweep(Sweep(v, None, 0.0, self._gain)))[1]
            _, squared_gap = vectors.update(first, self._gain / factor, w, 1.0, None)
            squared_gaps += yield from read(vectors, squared_gap)
        if not (uu and ww):
            return ProductErrors(nan, nan, nan)
        # Both products of a pair have an error of their own, so half of the square is each one's.
        scatter, rounding = (sqrt(squared_gap / ww / 2) for squared_gap in squared_gaps)
        return ProductErrors(rounding, scatter, wv / uu)

    def row_spread(self) -> Routine[float]:
        """About the typical row norm over the largest, since a few small rows do no harm."""
        request = Sweep(self._random_on_support(), None, 0.0, self._gain)
        image = (yield from self._sweep(request))[0]
        (ratio,) = yield from read(self._vectors, self._vectors.evenness(image))
        return float(ratio)

    def column_norms(self, m: int, even_spread: float) -> Routine[tuple[float, Array | None]]:
        """Estimates of the least column norm and of all the column norms, over the largest.

        If the least is `even_spread` or more, the result is (1, None). For a random u, (Aᴴu)ⱼ is
        ‖aⱼ‖ N(0, 1) and may be small by chance. So the largest of several probes counts.
        """
        vectors = self._vectors
        most_probes = LEAST_COLUMN_PROBES + self._n.bit_length() // BITS_PER_COLUMN_PROBE
        norms = None
        for count in range(1, most_probes + 1):
            u = self._random_real(m)
            sizes = yield from self._adjoint_magnitudes(u, 1.0)
            norms = sizes if norms is None else vectors.xp.maximum(norms, sizes)
            least, most = yield from read(vectors, *vectors.extremes(norms))
            is_even = count >= LEAST_COLUMN_PROBES and least >= even_spread * most
            if is_even or not 0 < most < inf:
                return 1.0, None
        rounding_level = FAINT_COLUMN_ROUNDINGS * vectors.eps * most
        if least < rounding_level:
            xp = vectors.xp
            is_faint = norms < rounding_level
            rerounded = yield from self._adjoint_magnitudes(u, REROUNDING_FACTOR)
            zeros = xp.zeros_like(sizes)
            change = xp.sum(xp.where(is_faint, xp.abs(rerounded - sizes), zeros))
            total = xp.sum(xp.where(is_faint, sizes, zeros))
            change, total = yield from read(vectors, change, total)
            if change > total / FAINT_COLUMN_CHANGE_DIVISOR:
                # The faint columns are rounding error, and `extremes` passes over zeros.
                extremes = vectors.extremes(xp.where(is_faint, zeros, norms))
                least, _ = yield from read(vectors, *extremes)
        return least / most, norms / most

    def singular_values_exceed(self, least: float, m: int, steps: int) -> Routine[bool]:
        """Whether so many Golub-Kahan steps show that all min(m, n) singular values exceed `least`.

        The steps are those of gain · A, from a random vector on its short side. See `LanczosBound`.
        """
        vectors, gain = self._vectors, self._gain
        is_wide = m < self._n
        # The bound needs a vector with every direction in it, but a probe must stay zero wherever
        # the Krylov vector is zero.
        if not is_wide and self._support_has_gaps():
            return False
        order = min(m, self._n) * (2 if vectors.is_complex else 1)
        bound = LanczosBound((gain * least) ** 2, order)
        if is_wide:
            # With v = 0, the first half step leaves the random u, and gives no entry of the factor.
            v = vectors.zeros(self._n)
            u = self._random_isotropic(m)
            c = -1 / gain
            skipped = 1
        else:
            v = self._random_isotropic(self._n)
            (square,) = yield from read(vectors, vectors.square(v))
            v = vectors.scale(v, 1 / sqrt(square))
            u = None
            c = 0.0
            skipped = 0
        # The entries of the bidiagonal factor, on and off the diagonal in turn.
        entries: list[float] = []
        for _ in range(skipped + steps):
            # u ← gain (Av − cu), for a unit vector v.
            u, w, square = yield from self._sweep(Sweep(v, u, c, gain))
            (square,) = yield from read(vectors, square)
            u_norm = sqrt(square)
            v_norm = 0.0
            if 0 < u_norm < inf:
                # v ← gain · Aᴴu/‖u‖ − ‖u‖v.
                v, square = vectors.update(w, u_norm * u_norm / gain, v, gain / u_norm, v)
                (square,) = yield from read(vectors, square)
                v_norm = sqrt(square)
            del w
            entries += u_norm, v_norm
            if len(entries) > 2 * skipped:
                bound.advance(entries[-2 - skipped], entries[-1 - skipped])
            if bound.holds or bound.is_refuted or not 0 < v_norm < inf:
                break
            v = vectors.scale(v, 1 / v_norm)
            c = v_norm / u_norm / gain
        return bound.holds

    def _adjoint_magnitudes(self, u: Array, factor: float) -> Routine[Array]:
        """gain · |Aᴴu|, computed from the product with factor · u."""
        vectors = self._vectors
        request = Sweep(vectors.zeros(self._n), vectors.scaled(u, factor), -1.0, 1.0)
        return vectors.xp.abs((yield from self._sweep(request))[1]) * (self._gain / factor)

    def _sweep(self, request: Sweep) -> Routine[SweepReply]:
        self._counter.products += 2
        reply: SweepReply = yield request
        return reply

    def _support_has_gaps(self) -> bool:
        """Whether the latest Krylov vector has entries that are zero."""
        v = self._krylov_vector
        return v is not None and bool(self._vectors.xp.any(v == 0))

    def _random_on_support(self) -> Array:
        """A random vector with the zeros of the Krylov space: elsewhere A may not be defined."""
        v = self._random_real(self._n)
        pattern = self._krylov_vector
        return v if pattern is None else self._vectors.xp.where(pattern == 0, pattern, v)

    def _random_isotropic(self, n: int) -> Array:
        """A random vector with imaginary parts too, as A may be linear over the reals only."""
        v = self._random_real(n)
        return v + 1j * self._random_real(n) if self._vectors.is_complex else v

    def _random_real(self, n: int) -> Array:
        """A normal random vector whose norm is near 1."""
        return self._vectors.from_host(self._random.standard_normal(n) / sqrt(n))
