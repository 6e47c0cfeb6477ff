"""Problems with a zero, a breakdown or a null space."""

import numpy as np
import pytest

from tests.support.backends import Backend
from tests.support.harness import M, N, optimal, small, solved, widest
from tests.support.oracle import random_problem

# Each way to form x: from held vectors, by a second pass, and from a matrix-free A.
WAYS = [("dense", {}), ("dense", {"max_vectors": 0}), ("operator", {})]


def every_way(backend, A, b, radii=(0.1, np.inf)):
    return [
        optimal(backend, A, b, radius, form, **options)
        for radius in radii
        for form, options in WAYS
    ]


@pytest.mark.parametrize("zero", ["b", "A", "both", "gradient"])
def test_a_zero_gradient_gives_zero(backend, zero):
    A, b = small(backend)
    if zero == "gradient":
        A[N:], b[:N] = 0, 0
    A, b = A * (zero not in ("A", "both")), b * (zero not in ("b", "both"))
    for form, options in [*WAYS, ("dense", {"steihaug_toint": True, "min_iter": 3})]:
        result = solved(backend, A, b, 1.0, form, **options)
        assert not result.x.any()
        assert (result.multiplier, result.on_boundary, result.iterations) == (0, False, 0)
        assert result.history == ()
        assert result.products <= (3 if form == "operator" else 1)  # two more test the adjoint


def test_a_sparse_matrix_with_no_entries(backend):
    A, b = small(backend)
    assert not solved(backend, 0 * A, b, 1.0, "coo").x.any()


def test_the_identity(backend):
    b = small(backend)[1][:N]
    assert {r.iterations for r in every_way(backend, np.eye(N, dtype=b.dtype), b)} == {1}


@pytest.mark.parametrize("entries", [[1.0] + [0.0] * 11, [1.0] + [0.0] * 10 + [1.0]], ids="βα")
def test_an_exact_breakdown_in_the_first_step(backend, entries):
    A, b = np.eye(M, N, dtype=widest(backend)) * 2, np.array(entries, widest(backend))
    assert {r.iterations for r in every_way(backend, A, b)} == {1}


@pytest.mark.parametrize("zero", ["β", "α"])
def test_an_exact_breakdown_in_a_later_step(backend, zero):
    """From e₁, a lower bidiagonal A is its own bidiagonalisation, with no rounding."""
    A = (2 * np.eye(M, N) + np.eye(M, N, -1)).astype(widest(backend))
    A[3, 2 if zero == "β" else 3] = 0
    b = np.eye(M, dtype=A.dtype)[0]
    for radius in (0.1, np.inf):
        for form, options in WAYS:
            result = optimal(backend, A, b, radius, form, min_iter=6, **options)
            assert result.iterations == 3


@pytest.mark.parametrize("shape", [(1, N), (M, 1), (1, 1)])
def test_one_row_or_one_column(backend, shape):
    every_way(backend, *random_problem(*shape, widest(backend)))


@pytest.mark.parametrize("rank", [N, 3])
@pytest.mark.parametrize("shape", [(M, N), (N, M)], ids=["tall", "wide"])
def test_the_solution_is_that_of_least_norm(backend, shape, rank):
    every_way(backend, *random_problem(*shape, widest(backend), rank=rank), radii=[np.inf])


def test_zero_rows_and_columns(backend):
    A, b = small(backend, cond=3)
    A[[0, 5]], A[:, [2, 7]] = 0, 0
    for result in every_way(backend, A, b):
        assert not result.x[[2, 7]].any()


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("options", [{}, {"max_vectors": 0}, {"max_vectors": 16}], ids=str)
@pytest.mark.parametrize("shape", [(60, 40), (40, 60)], ids=["tall", "wide"])
def test_forced_iterations_gather_no_null_vectors(shape, options, dtype):
    A, b = random_problem(*shape, dtype, rank=10)
    for radius in (1.0, 1e6, np.inf):
        optimal(Backend(), A, b, radius, min_iter=100, **options)
