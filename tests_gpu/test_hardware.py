"""What only a GPU has: a second device, a second stream, and the device's memory."""

import gc

import numpy as np
import pytest

from lstr_xp import Operator, solve
from tests.support.harness import optimal
from tests.support.oracle import random_problem, relative_error

from . import cuda_on_cpu
from .gpus import gpu

N = 2**17 if cuda_on_cpu.is_installed() else 2**22  # the stand-in has one slow thread
VECTOR = 4 * N  # bytes


@pytest.fixture(params=["cupy", "cuda"])
def nvidia(request):
    return request.param


def long_problem(backend):
    """A diagonal A, b, a radius and its x: the solution for λ = 0.01, some 70 iterations away."""
    d = np.linspace(0.01, 1, N, dtype="float32")
    x, diagonal = d / (np.square(d, dtype="float64") + 0.01), backend.asarray(d)
    A = Operator(diagonal.__mul__, diagonal.__mul__)
    return A, backend.asarray(np.ones(N, "float32")), float(np.linalg.norm(x)), x


@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
@pytest.mark.parametrize("max_vectors", [0, 14])
def test_a_device_that_is_not_the_current_one(nvidia, form, max_vectors):
    second = gpu(nvidia, 1)
    optimal(second, *random_problem(30, 20), 5.0, form, max_vectors=max_vectors)
    assert second.current() == 0


def test_two_devices_are_not_mixed(nvidia):
    first, second, (A, b) = gpu(nvidia), gpu(nvidia, 1), random_problem(30, 20)
    for matrix in (first.asarray(A), first.sparse(A)):
        with pytest.raises(ValueError, match="move them to one device"):
            solve(matrix, second.asarray(b), 1.0)


def test_a_stream_that_is_not_the_default(nvidia):
    """It does not wait for the default stream, so work that strayed there would race."""
    backend = gpu(nvidia)
    with backend.other_stream():
        A, b, radius, x = long_problem(backend)
        result = solve(A, b, radius)
        assert relative_error(backend.result(result.x), x) < 1e-3


@pytest.mark.parametrize("max_vectors", [0, 16])
def test_memory_is_bounded_and_given_back(backend, max_vectors):
    A, b, radius, _ = long_problem(backend)
    solve(A, b, radius, max_vectors=max_vectors)  # libraries keep the workspace of a first call
    gc.collect()
    before, seen = backend.used_bytes(), []

    def sample(_):
        seen.append(backend.used_bytes() - before)

    assert solve(A, b, radius, max_vectors=max_vectors, callback=sample).iterations > 32
    gc.collect()
    assert max_vectors * VECTOR < max(seen) <= (max_vectors + 8) * VECTOR
    assert backend.used_bytes() - before < VECTOR


def test_a_window_that_does_not_fit_is_made_smaller(nvidia):
    backend = gpu(nvidia)
    A, b, radius, x = long_problem(backend)
    with backend.room_for(30 * VECTOR):
        result = solve(A, b, radius, max_vectors=128)
    assert relative_error(backend.result(result.x), x) < 1e-3
