"""When the iteration leaves a tall or wide A for its small factor, and when it returns.

One problem and a batch follow the same policy. Each step is taken only if the last one failed.

1. Try A. One problem gives up once the iterations that seem to be left cost more than a reduction.
   A batch gives up once it has made that many.
2. Solve on the factor of A (`reduction.py`), and verify x on A (`verification.py`).
3. For a tall A, refine the factor by another Gram pass over A, solve on it, and verify x.
4. Solve on A after all.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from .._settings import Settings
from .._typing import PerItem
from .reduction import Reduction
from .verification import Claim, verify_on_matrix

# A relative error of this size in σ² + λ does not matter to the choice of λ. It is heuristic.
HARMLESS_SPECTRUM_ERROR = 0.02

# A single problem has a list of goals and a list of outcomes. A batch has a record for each.
GoalsT = TypeVar("GoalsT", contravariant=True)
OutcomesT = TypeVar("OutcomesT")


class MatrixTrial(NamedTuple, Generic[OutcomesT]):
    """The end of step 1. If the trial was abandoned, only the cost of its outcomes counts."""

    is_abandoned: bool
    outcomes: OutcomesT


class Reducible(Protocol[GoalsT, OutcomesT]):
    """What a `FactorSwitch` needs of a session."""

    settings: Settings

    def iterate(self, goals: GoalsT, settings: Settings, /) -> OutcomesT:
        """Solve on the session's own matrix, however long that takes."""

    def try_matrix(
        self, goals: GoalsT, settings: Settings, iterations: float, /
    ) -> MatrixTrial[OutcomesT]:
        """Solve on A, but give up as step 1 says, for a reduction that costs these iterations."""

    def reduce(self) -> Reduction:
        """Make the pass over A that gives its factor."""

    def on_factor(self, reduction: Reduction, /) -> Self:
        """A session for the small problem."""

    def claims(self, goals: GoalsT, outcomes: OutcomesT, /) -> list[Claim]:
        """Each outcome with what its verification needs, in the order of the goals."""


SessionT = TypeVar("SessionT", bound=Reducible[Any, Any])


class FactorSwitch(Generic[SessionT]):
    """The policy above. It keeps the factor, so a session that is kept reduces A only once.

    The session on A is an argument of each method. To hold it would make a reference cycle, and A
    would then live until the garbage collector runs.
    """

    def __init__(self, break_even: float, tries_matrix: bool = True) -> None:
        """A reduction costs `break_even` iterations on A. Step 1 needs `tries_matrix`."""
        self.break_even = break_even
        self._tries_matrix = tries_matrix
        self._reduction: Reduction | None = None
        # This is the session on the present factor, for as long as there is a usable one.
        self._factor_session: SessionT | None = None

    def solve(
        self, session: Reducible[GoalsT, OutcomesT], goals: GoalsT, settings: Settings
    ) -> OutcomesT:
        """The outcomes for A. The first also counts the products of every step that failed."""
        wasted: PerItem = 0
        if self._tries_matrix and not self._reduction:
            trial = session.try_matrix(goals, settings, self.break_even)
            if not trial.is_abandoned:
                return trial.outcomes
            claims = session.claims(goals, trial.outcomes)
            wasted = sum(claim.outcome.cost.products for claim in claims)
            del trial, claims  # A batch's trial holds an x.

        reduction = self._reduce(session)
        outcomes: OutcomesT
        while self._factor_session:
            # The callback is that of the progress bar, since a caller's rules out a reduction.
            factor_settings = replace(self._factor_session.settings, callback=settings.callback)
            outcomes = self._factor_session.iterate(goals, factor_settings)
            holds, products = _verify_all(reduction, settings, session.claims(goals, outcomes))
            if holds:
                break
            wasted = wasted + products
            del outcomes
            self._refine(session, reduction)
        else:
            outcomes = session.iterate(goals, settings)

        first = session.claims(goals, outcomes)[0].outcome
        first.cost.products += wasted + reduction.products
        reduction.products = 0
        return outcomes

    def factors(self, session: SessionT) -> Iterator[tuple[SessionT, float]]:
        """Sessions on ever better factors, each with the λ above which its spectrum is A's.

        `Solver.auto` uses these in place of `solve`, since it wants a spectrum and not an x.
        """
        reduction = self._reduce(session)
        while self._factor_session:
            factor = reduction.factor
            if reduction.is_refined or factor.solution_error <= HARMLESS_SPECTRUM_ERROR:
                least_multiplier = 0.0
            else:
                least_multiplier = float(factor.gram_error) / HARMLESS_SPECTRUM_ERROR
            yield self._factor_session, least_multiplier
            self._refine(session, reduction)

    def _reduce(self, session: Any) -> Reduction:
        if not self._reduction:
            self._reduction = session.reduce()
            if self._reduction.is_usable:
                self._factor_session = session.on_factor(self._reduction)
        return self._reduction

    def _refine(self, session: Any, reduction: Reduction) -> None:
        """Drop the session on the present factor, and open one on a better factor if possible."""
        self._factor_session = None
        if reduction.refine():
            self._factor_session = session.on_factor(reduction)


def _verify_all(
    reduction: Reduction, settings: Settings, claims: list[Claim]
) -> tuple[bool, PerItem]:
    """Whether all the claims hold for A, and the products that it took to find out."""
    products = 0
    # The last goal has the least multiplier, so it is the most likely to fail.
    for claim in reversed(claims):
        holds = verify_on_matrix(reduction, settings, claim)
        products += claim.outcome.cost.products
        if not holds:
            return False, products
    return True, products
