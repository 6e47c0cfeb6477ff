"""What is known of A and of the Krylov basis, beside B."""

from dataclasses import dataclass
from math import sqrt

from .._typing import PerItem

NULL, GRADED_NULL = 16.0, 4.0  # see `MatrixInfo.null`
GRADED = 1e-2  # a smaller ratio of two columns' norms can hide a σ below the floor


def growth(terms: int) -> float:
    """Of the rounding error in a sum of so many terms."""
    return max(1.0, sqrt(terms) / 16)


def lstsq_cutoff(m: int, n: int) -> float:
    """The value of `MatrixInfo.cutoff` for an m × n matrix.

    `lstsq` counts a singular value as zero below max(m, n) eps σ₁, and the promise of accuracy
    covers every larger one. In a tiny matrix that cutoff is below `NULL`. A singular value between
    the two is often the rounding of a true zero, so x leaves it out, but with a warning.
    """
    return min(NULL, max(m, n))


@dataclass(slots=True)
class MatrixInfo:
    """The searches of one Krylov space share it, and the iteration adds what it learns."""

    least: PerItem = 0.0  # a lower bound on A's singular values that the caller knows
    orthogonal: int = 0  # vectors
    spread: PerItem = 1.0  # the least column's norm (or a typical row's) over the largest, if not 0
    tall: bool = False  # m ≥ n
    growth: float = 1.0  # of the rounding error in Aᴴu, which is a sum of m terms
    probed: bool = False  # until then, `spread` is that of the entries of Aᴴb
    rank: int = 0  # min(m, n), once there are that many orthogonal vectors
    probable_least: float = 0.0  # a lower bound on A's singular values, from a random vector
    null: float = NULL  # in units of growth · eps‖B‖: a smaller σ below the floor stands for zero
    cutoff: float = NULL  # in the same units: a larger σ is not dropped without a warning

    @property
    def graded(self) -> bool:
        return self.probed and bool(self.spread < GRADED)

    @property
    def roundings(self) -> float:
        """Of a measured gradient, at most. After one heavy row, every term of a sum rounds."""
        return 16 * self.growth - 12

    def learn(self, spread: float) -> None:
        self.spread, self.probed = spread, True
        self.null = GRADED_NULL if self.graded else NULL
