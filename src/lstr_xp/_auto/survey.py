"""The Krylov spaces of b and of a random probe, which grow together until the choice is settled."""

from functools import partial
from math import ceil, inf, sqrt

import numpy as np

from .._backends.vectors import Vectors
from .._engine.session import Session, drive
from .._iteration.krylov import Krylov
from .._iteration.lstr import Lstr
from .._iteration.settings import Settings
from .._operators.system import System
from .._status import Status
from .._subproblem.bidiagonal import Projection
from .._subproblem.goals import Multiplier
from .._subproblem.rules import Care
from .._typing import Array
from .rule import choose_multiplier
from .spectrum import Quadrature, Spectrum
from .watch import Watch

FIRST = 3  # steps before the first choice
GROWTH = 1.25  # of k between two choices, which keeps the host's work O(k)
SETTLED = 0.03  # the bound ‖g‖/λ‖x‖ on the relative error of x, at which a choice stands
FINE = Status.CONVERGED, Status.MAX_ITER  # of a run that was given a number of steps


class Lane:
    """The iteration from one starting vector, of which only B is wanted."""

    def __init__(self, system: System, lstr: Lstr) -> None:
        self._system, self.lstr = system, lstr
        self.k = self.products = 0  # B may be longer from an earlier call, but that has no say
        self._quadrature: Quadrature | None = None

    def extend(self, multiplier: float, settings: Settings) -> Status:
        steps = partial(self.lstr.scout, Multiplier(multiplier), settings)
        (outcome,) = drive(self._system, self.lstr, steps)
        self.k = min(max(self.k, len(outcome.history)), self.lstr.krylov.matrix.k)
        self.products += outcome.products
        return outcome.status

    def spectrum(self) -> Spectrum:
        matrix = self.lstr.krylov.matrix
        if not self._quadrature or self._quadrature.matrix is not matrix:
            self._quadrature = Quadrature(matrix)
        return self._quadrature.spectrum(self.k)


class Survey:
    """Neither space grows further than `tikhonov` would at the choice of the moment."""

    def __init__(self, session: Session, watch: Watch, entries: float = 0.0) -> None:
        """If the problem is the factor of a tall one, `entries` are those of the long b."""
        self._session, self._watch, self.entries = session, watch, entries
        self.data = Lane(session.problem.system, session.lstr)
        self._probe: Lane | None = None
        self.multiplier = 0.0  # in the caller's units
        self.noise = 0.0  # an estimate of its norm

    @property
    def products(self) -> int:
        return self.data.products + (self._probe.products if self._probe else 0)

    def run(self, pause: float = inf) -> Status | None:
        """Why the choice ended; or None after `pause` steps, from where it can go on."""
        settings, data = self._session.settings, self.data
        while data.k < pause:
            before, steps = data.k, min(max(ceil(GROWTH * data.k), FIRST), settings.max_iter)
            run = self._watch.over(settings, min_iter=0, max_iter=steps)
            status = data.extend(self.multiplier, run)
            if data.k == before:
                return status
            probed = self._extend_probe()
            settled = probed is not Status.NOT_FINITE and self._choose()
            if self._watch.stopped:
                return Status.CALLBACK
            if cut := [s for s in (status, probed) if s not in FINE]:
                return cut[0]
            if settled:
                return Status.CONVERGED
        return None

    def _choose(self) -> bool:
        """Returns whether the spectra are resolved down to the new multiplier."""
        assert self._probe
        krylov, probe = self.data.lstr.krylov, self._probe.lstr.krylov
        (b, a), signs = krylov.units, probe.units.b**2
        self.entries = max(self.entries, signs)
        with np.errstate(under="ignore"):
            count = self._probe.spectrum().scaled((probe.units.a / a) ** 2, signs)
            count = count._replace(rest=count.rest + (self.entries - signs)).as_count()
            lam, noise = choose_multiplier(self.data.spectrum(), count, krylov.vectors.eps)
        self.multiplier, self.noise = lam * a * a, sqrt(noise) * b
        p = Projection(krylov.matrix, lam, self.data.k)
        return bool(p.gradient <= SETTLED * lam * sqrt(p.square))

    def _extend_probe(self) -> Status:
        self._probe = self._probe or _open_probe(self._session)
        eps, steps = self._session.problem.vectors.eps, self.data.k + 1
        plain = Settings(eps, steps, care=Care.NONE)
        # The first steps are made even if the time is up, since there is no choice without them.
        run = self._watch.over(plain, callback=None) if self._probe.k else plain
        return self._probe.extend(0.0, run)


def _open_probe(session: Session) -> Lane:
    """Its vectors serve only to reorthogonalise, and take room that b's leave free."""
    system, krylov = session.problem.system, session.lstr.krylov
    plan, vectors = krylov.plan, krylov.vectors
    free = plan.capacity - len(krylov.basis.rows.norms)
    room = max(min(plan.orthogonal and plan.orthogonal + 1, plan.capacity // 3, free), 0)
    lstr = Lstr(Krylov(vectors, krylov.n, 1.0, plan.within(room)))
    return Lane(system.with_b(_random_signs(vectors, session.problem.b)), lstr)


def _random_signs(vectors: Vectors, b: Array) -> Array:
    """z with E zᴴf(AAᴴ)z = trace f(AAᴴ) on the parts of b that are not zero, as masked ones are."""
    xp, m = vectors.xp, b.shape[0]
    random = np.random.default_rng(m)

    def signs(part: Array) -> Array:
        z = vectors.from_host(random.choice([-1.0, 1.0], m))
        return xp.where(part == 0, xp.zeros_like(z), z)

    return signs(xp.real(b)) + 1j * signs(xp.imag(b)) if vectors.is_complex else signs(b)
