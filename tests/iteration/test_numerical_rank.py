"""Singular values near eps ‖A‖: those that `lstsq` sees count, and null vectors do not."""

from functools import partial

import numpy as np
import pytest

from lstr_xp import Solver, solve, solve_batch
from tests.support.harness import any_ending
from tests.support.oracle import relative_error

SHAPES = [(2, 2), (3, 2), (5, 2), (3, 7), (8, 5), (11, 4), (40, 10)]


def by_each_front_end(A, b):
    """The least-squares solution from `solve`, from a `Solver` and from a batched search."""
    yield solve(A, b, np.inf)
    yield Solver(A, b, reorthogonalize=False).tikhonov(0.0)
    yield solve_batch(A, np.stack([b] * 8), np.inf)[0]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_singular_value_that_lstsq_sees_is_found_or_warned_of(shape, dtype):
    """The least singular vector dominates x. A residual hides its gradient below the floor."""
    rank, eps = min(shape), np.finfo(dtype).eps
    for seed, least in enumerate(np.geomspace(1.3 * max(shape), 100, 4)):
        rng = np.random.default_rng(seed)
        left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in shape)
        values = np.r_[np.linspace(1, 0.5, rank - 1), least * eps]
        A = ((left * values) @ right.T).astype(dtype)
        b = left.sum(axis=1)
        if len(A) > rank:
            outside = np.linalg.qr(left, mode="complete")[0][:, -1]
            b += least / 3 * outside
        b = b.astype(dtype)
        with any_ending():
            results = list(by_each_front_end(A, b))
        for result in results:
            # With this residual, Wedin's bound lets the rounding of A move x by a third.
            found = relative_error(result.x, right @ (1 / values)) < 1 / 3
            assert result.success
            assert found or "may be off" in result.message, least


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_an_exactly_deficient_matrix_keeps_the_least_norm_with_no_warning(shape, dtype):
    (m, n), rank = shape, min(shape) // 2
    for seed in range(2):
        rng = np.random.default_rng(seed)
        integers = partial(rng.choice, [-3, -2, 2, 3])
        A = integers((m, rank)) @ integers((rank, n))
        b = A @ rng.standard_normal(n) + seed % 2 * rng.standard_normal(m)
        least_norm = np.linalg.lstsq(A, b, rcond=1e-10)[0]
        for result in by_each_front_end(A.astype(dtype), b.astype(dtype)):
            assert "may be off" not in result.message
            assert relative_error(result.x, least_norm) < 1e-3


def test_the_rounding_of_a_zero_stays_out_of_x_above_the_cutoff_of_lstsq():
    """Centring leaves this table of rank 1 a second singular value of a few eps."""
    table, b = np.array([[3.1, 2.9], [3.3, 2.8]]), np.array([1.0, 2])
    A = table - table.mean(axis=0)
    with any_ending():
        results = list(by_each_front_end(A, b))
    for result in results:
        assert relative_error(result.x, np.linalg.pinv(A, 1e-10) @ b) < 1e-10
