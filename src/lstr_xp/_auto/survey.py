"""The Krylov spaces of b and of a random probe, which grow together until the choice is settled."""

from dataclasses import replace
from math import ceil, inf, sqrt

import numpy as np

from .._backends.vectors import Vectors
from .._iteration.lstr import LstrRunner
from .._settings import Limits, Settings, Tolerances
from .._status import Status
from .._subproblem.bidiagonal import DampedLsqr
from .._subproblem.goal import Multiplier
from .._typing import Array
from .finding import Finding
from .rule import Choice, choose_multiplier
from .spectrum import Quadrature, Spectrum
from .watch import Watch

GROWTH = 1.25  # of k between two choices, which keeps the host's work O(k)
SETTLED = 0.05  # the error of x from the iteration over that from noise, at which a choice stands
SHORT, MUCH = 150, 0.005  # entries of b, and the share of ‖b‖² that is taken for noise
FINE = Status.CONVERGED, Status.MAX_ITER  # of a run that was given a number of steps


class Lane:
    """The iteration from one starting vector, of which only B is wanted."""

    def __init__(self, lstr: LstrRunner) -> None:
        self.lstr = lstr
        self.k = self.products = 0  # B may be longer from an earlier call, but that has no say
        self._quadrature: Quadrature | None = None

    def extend(self, multiplier: float, settings: Settings) -> Status:
        outcome = self.lstr.explore(Multiplier(multiplier), settings)
        self.k = min(max(self.k, len(outcome.history)), self.lstr.krylov.matrix.k)
        self.products += outcome.cost.products
        return outcome.status

    def spectrum(self) -> Spectrum:
        matrix = self.lstr.krylov.matrix
        if not self._quadrature or self._quadrature.matrix is not matrix:
            self._quadrature = Quadrature(matrix)
        return self._quadrature.spectrum(self.k)

    def beside(self, u: Array) -> "Lane":
        """One from u. It holds vectors only to reorthogonalise, in room that this one leaves."""
        krylov = self.lstr.krylov
        plan, free = krylov.plan, krylov.plan.capacity - len(krylov.basis.rows.norms)
        room = min(plan.orthogonal and plan.orthogonal + 1, plan.capacity // 3, free)
        driver = self.lstr.driver.with_b(u)
        return Lane(LstrRunner(driver, krylov.vectors, krylov.n, plan.within(room)))


class Survey:
    """Neither space grows further than `tikhonov` would at the choice of the moment."""

    first = 3  # steps before the first choice

    def __init__(self, data: Lane, b: Array, settings: Settings, watch: Watch) -> None:
        self.data, self._b, self._settings, self._watch = data, b, settings, watch
        self._probe: Lane | None = None
        self.status: Status | None = None
        self.entries = 0.0  # real numbers in b that are not zero. A factor is told those of A's b
        self.multiplier = 0.0  # in the caller's units
        self.choice = Choice(0.0, 0.0, 0.0, 0.0)  # in the subproblem's
        self.count = Spectrum(np.zeros(0), np.zeros(0), 0.0)  # of the singular values

    @property
    def products(self) -> int:
        return self.data.products + (self._probe.products if self._probe else 0)

    def run(self, pause: float) -> None:
        """Until there is a `status`, or until so many steps have been made."""
        while not self.status and self.data.k < pause:
            self.status = self._advance()

    def finish(self) -> Finding:
        self.run(inf)
        assert self.status
        return Finding(self.status, self.multiplier, self.data.k, self.products)

    def projection(self) -> DampedLsqr:
        """The iterate at the present choice."""
        return DampedLsqr(self.data.lstr.krylov.matrix, self.choice.multiplier, self.data.k)

    def _advance(self) -> Status | None:
        """Grow both spaces and choose again. Returns why the choice ends, if it does."""
        settings, data, before = self._settings, self.data, self.data.k
        steps = min(max(ceil(GROWTH * before), self.first), settings.limits.max_iter)
        run = self._watch.over(settings, min_iter=0, max_iter=steps)
        status = data.extend(0.0 if self._is_suspect() else self.multiplier, run)
        if data.k == before:  # `tikhonov` would have stopped here
            return status
        if (probed := self._extend_probe()) is not Status.NOT_FINITE:
            self._review()
        if self._watch.stopped:
            return Status.CALLBACK
        if cut := [s for s in (status, probed) if s not in FINE]:
            return cut[0]
        return Status.CONVERGED if self._is_settled() and not self._is_suspect() else None

    def _choose(self, data: Spectrum, count: Spectrum) -> Choice:
        return choose_multiplier(data, count)

    def _review(self) -> None:
        assert self._probe
        krylov, (norm, gain) = self.data.lstr.krylov, self._probe.lstr.krylov.units
        a, self.entries = krylov.units.a, max(self.entries, norm * norm)
        with np.errstate(under="ignore"):
            count = self._probe.spectrum().scaled((gain / a) ** 2, norm * norm)
            self.count = count._replace(rest=count.rest + (self.entries - norm * norm)).as_count()
            self.choice = self._choose(self.data.spectrum(), self.count)
        self.multiplier = self.choice.multiplier * a * a

    def _is_settled(self) -> bool:
        """Later steps move x by at most ‖g‖/λ, and the noise in it is about √(ν band/λ)."""
        multiplier, variance, band, _ = self.choice
        return bool(self.projection().gradient <= SETTLED * sqrt(multiplier * variance * band))

    def _is_suspect(self) -> bool:
        """A short b on a well-posed A: what a few steps leave of its signal looks like noise."""
        well_posed = self.entries <= SHORT and self.count.rest < self.entries / 2
        return well_posed and self.choice.variance * self.entries > MUCH

    def _extend_probe(self) -> Status:
        vectors = self.data.lstr.krylov.vectors
        self._probe = self._probe or self.data.beside(_random_signs(vectors, self._b))
        # If b's vectors are lost, x takes a third run, and there is no step to spare.
        plain = Settings(
            Tolerances(vectors.eps),
            Limits(self.data.k + self.data.lstr.krylov.basis.stores_new_vectors),
        )
        # The first steps are made even if the time is up, since there is no choice without them.
        run = replace(self._watch.over(plain), callback=None) if self._probe.k else plain
        return self._probe.extend(0.0, run)


def _random_signs(vectors: Vectors, b: Array) -> Array:
    """z with E zᴴf(AAᴴ)z = trace f(AAᴴ) on the parts of b that are not zero, as masked ones are."""
    xp, m = vectors.xp, b.shape[0]
    random = np.random.default_rng(m)

    def signs(part: Array) -> Array:
        z = vectors.from_host(random.choice([-1.0, 1.0], m))
        return xp.where(part == 0, xp.zeros_like(z), z)

    return signs(xp.real(b)) + 1j * signs(xp.imag(b)) if vectors.is_complex else signs(b)
