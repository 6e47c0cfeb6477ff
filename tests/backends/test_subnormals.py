"""CuPy, and JAX on a CPU, take subnormal numbers for zero. That must never spoil a success."""

from itertools import product

import numpy as np
import pytest

from lstr_xp import Status, solve, solve_batch
from tests.support.backends import Torch
from tests.support.galahad_caller import Caller
from tests.support.harness import M, N, accuracy, any_ending, operand
from tests.support.oracle import Oracle, random_problem, relative_error, widened

TINY = float(np.finfo("float32").tiny)
ROOT = TINY**0.5
# The units of A and of b, and the options, for which the named thing has entries of about `size`.
KINDS = {
    "b": lambda size: (ROOT, size, {}),
    "x": lambda size: (1 / ROOT, size / ROOT, {}),
    "A": lambda size: (64 * size, ROOT, {}),
    "x after scale": lambda size: (1 / ROOT, size / ROOT, {"scale": 1 / ROOT}),
    "A center": lambda size: (ROOT, 16 * size, {"center": 16 * size / ROOT}),
}


@pytest.fixture
def flushing_torch():
    backend = Torch()
    if not backend.torch.set_flush_denormal(False):
        pytest.skip("this processor cannot flush")
    yield backend
    backend.torch.set_flush_denormal(False)


def scaled_problem(dtype, of_a, of_b):
    """A, b, and the solution for what their rounding has left."""
    A, b = map(widened, random_problem(M, N, dtype))
    A, b = (A * of_a).astype(dtype), (b * of_b).astype(dtype)
    return A, b, Oracle(widened(A) / of_a, widened(b) / of_b).tikhonov(0.0) * (of_b / of_a)


def assert_right_or_refused(backend, result, x):
    found = backend.result(result.x)
    assert np.isfinite(found).all()
    assert not result.success or relative_error(widened(found), x) < accuracy(found)


@pytest.mark.parametrize(
    ("kind", "dtype"), [*product(KINDS, ["float32"]), *product(["b", "x", "A"], ["complex64"])]
)
def test_a_success_is_right_down_to_the_end_of_the_range(backend, kind, dtype):
    for size in (1, 4, 16, 1e3, 1e9):
        of_a, of_b, options = KINDS[kind](size * TINY)
        A, b, x = scaled_problem(dtype, of_a, of_b)
        for form in ("dense", "operator"):
            with any_ending():
                result = solve(operand(backend, A, form), backend.asarray(b), np.inf, **options)
            assert_right_or_refused(backend, result, x)
            assert result.success or size < 1e9


@pytest.mark.parametrize(("of_a", "dtype"), [(ROOT, "float32"), (1.0, "float64")])
def test_a_b_that_is_all_subnormal_is_not_zero(backend, of_a, dtype):
    A, b, x = scaled_problem("float32", of_a, TINY / 1000)
    with any_ending():
        result = solve(backend.asarray(A.astype(dtype)), backend.asarray(b), np.inf)
    assert_right_or_refused(backend, result, x)


@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize("size", [1e-3, 1.0])
def test_a_matrix_whose_products_are_all_subnormal_is_not_zero(backend, form, size):
    A, b, x = scaled_problem("float32", size * TINY, ROOT)
    matrix, rows = operand(backend, A, form), backend.asarray([b] * 3)
    with any_ending():
        results = [solve(matrix, rows[0, :], np.inf), *solve_batch(matrix, rows, np.inf)]
        results += solve_batch(backend.asarray([A] * 3), rows, np.inf)
    for result in results:
        assert_right_or_refused(backend, result, x)


def test_a_tiny_b_and_x_that_lose_nothing_are_solved(backend):
    A, b, x = scaled_problem("float32", 1.0, 1e4 * TINY)
    result = solve(backend.asarray(A), backend.asarray(b), np.inf)
    assert result.success
    assert_right_or_refused(backend, result, x)


def test_only_its_own_item_of_a_batch_suffers(backend):
    (A, faint, x), (_, b, y) = (scaled_problem("float32", ROOT, size) for size in (TINY, ROOT))
    with any_ending():
        batch = solve_batch(backend.asarray(A), backend.asarray([faint, b, 0 * b]), np.inf)
    assert_right_or_refused(backend, batch[0], x)
    assert_right_or_refused(backend, batch[1], y)
    assert batch[1].success
    assert batch[2].success


def test_a_process_that_is_set_to_flush(flushing_torch):
    A, b, _ = scaled_problem("float32", ROOT, 4 * TINY)
    caller = Caller(A, b, flushing_torch.asarray)
    flushing_torch.torch.set_flush_denormal(True)
    with any_ending():
        assert solve(caller.A, caller.b, np.inf).status is Status.NOT_FINITE
    with pytest.raises(ValueError, match="u holds subnormal numbers"):
        caller.solve(np.inf)
