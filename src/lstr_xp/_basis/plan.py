"""How many basis vectors to hold, and how many of them to keep orthogonal."""

from typing import NamedTuple

BUDGET = 256 * 2**20  # bytes of basis held by default
LEAST_WINDOW = 32  # vectors held by default, whatever their size
LEAST_COMPRESSED = 12  # a smaller window cannot hold the two families

# Costs are counted in entries of a dense matrix read by one product.
STEP_OVERHEAD = 150_000  # what the interpreter adds to an iteration
SHARE = 0.25  # of a sweep's cost, that orthogonalisation may add when it cannot finish the job


class Plan(NamedTuple):
    capacity: int  # most vectors held
    orthogonal: int  # the first vectors, which are reorthogonalised
    compress: bool  # when full, compress; otherwise leave the rest to a second pass
    rank: int = 0  # this many orthonormal vectors exhaust the Krylov space; 0 if unknown
    real: bool = False  # complex vectors are orthogonal in Re xᴴy alone
    ahead: bool = False  # a read is dear, so steps may be made before the search asks for them

    def within(self, capacity: int) -> "Plan":
        orthogonal, compress = min(self.orthogonal, capacity), capacity >= LEAST_COMPRESSED
        return self._replace(capacity=capacity, orthogonal=orthogonal, compress=compress)

    def over_reals(self) -> "Plan":
        """For a complex A that may be linear over the reals only: v and iv are independent."""
        orthogonal = min(2 * self.orthogonal, self.capacity)
        return self._replace(orthogonal=orthogonal, rank=2 * self.rank, real=True)


def alike(k: int, orthogonal: int, count: int) -> int:
    """How many of `count` steps after the kth may form a burst: all are orthogonalised, or none.

    The step after the last orthogonal vector may exhaust the space, so it comes by itself.
    """
    return max(1, min(count, orthogonal - 1 - k)) if k < orthogonal else count


def plan_basis(
    shape: tuple[int, int],
    cost: int,
    itemsize: int,
    max_iter: int,
    max_vectors: int | None,
    reorthogonalize: bool | None,
    budget: int = BUDGET,
) -> Plan:
    """The plan for an m × n problem whose sweep costs `cost`."""
    n, rank = shape[1], min(shape)
    if max_vectors is None:
        max_vectors = max(LEAST_WINDOW, budget // (n * itemsize))
    if reorthogonalize is None:
        # Orthogonal vectors end the iteration within `rank` steps. If that many are too dear, the
        # early ones still count most: they hold the large singular vectors that would come back.
        affordable = rank * n <= cost + STEP_OVERHEAD
        orthogonal = rank if affordable else int(SHARE * cost / n)
    else:
        orthogonal = rank if reorthogonalize else 0
    return Plan(max_vectors, orthogonal, True, rank).within(min(max_vectors, max_iter + 1))
