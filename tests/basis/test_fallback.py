"""Where compression cannot give x, a second pass runs and gives the right one."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from lstr_xp import Solver, solve
from lstr_xp._backends.vectors import InPlaceVectors
from lstr_xp._basis.compression import Compression
from lstr_xp._basis.storage import BlockStorage, ListStorage
from tests.support.backends import Backend
from tests.support.harness import Counted, assert_optimal, assert_true, on_host, radius_at, widest
from tests.support.oracle import random_problem

NUMPY = Backend()
EITHER_BASIS = pytest.mark.parametrize("reorthogonalize", [False, True])


def passes(backend, A, b, fraction, within=None, **options):
    """Solve and check; return 1 for one pass, or 2 if any vector was formed again."""
    radius, counted = radius_at(A, b, fraction), Counted(backend, A)
    result = on_host(backend, solve(counted, backend.asarray(b), radius, **options))
    assert result.success
    assert_true(result, A, b, radius)
    assert_optimal(result, A, b, radius, within)
    assert counted.calls == result.products <= 4 * result.iterations + 2 + backend.ahead
    return 1 if result.products <= 2 * result.iterations + 4 + backend.ahead else 2


def fail_at(monkeypatch, owners, name, call, error):
    """Make a method raise once, at its nth call and after it has done its work."""
    calls = []

    def wrap(method):
        def failing(*arguments):
            result = method(*arguments)
            calls.append(name)
            if len(calls) == call:
                raise error
            return result

        return failing

    for owner in owners:
        monkeypatch.setattr(owner, name, wrap(getattr(owner, name)))


def limit_blocks(monkeypatch, rows):
    """Let memory run out once this many basis vectors have been allocated."""
    empty, refused = InPlaceVectors.empty, []

    def limited(self, shape, real=False):
        nonlocal rows
        if len(shape) == 2:
            if shape[0] > rows:
                refused.append(shape)
                raise MemoryError
            rows -= shape[0]
        return empty(self, shape, real)

    monkeypatch.setattr(InPlaceVectors, "empty", limited)
    return refused


@EITHER_BASIS
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_check_refuses_a_window_that_lost_too_much(dtype, reorthogonalize):
    A, b = random_problem(100, 50, dtype, cond=300)
    options = {"within": 1e-4, "reorthogonalize": reorthogonalize}
    assert passes(NUMPY, A, b, 0.5, max_vectors=12, **options) == 2
    assert passes(NUMPY, A, b, 0.5, max_vectors=32, **options) == 1


def test_the_check_catches_a_poor_compression(backend, monkeypatch):
    leading = Compression._leading
    monkeypatch.setattr(Compression, "_leading", lambda *arguments: leading(*arguments)[:1])
    A, b = random_problem(30, 20, widest(backend))
    assert passes(backend, A, b, 0.8, max_vectors=12) == 2


@pytest.mark.parametrize(("max_vectors", "expected"), [(0, 2), (1, 2), (11, 2), (12, 1)])
def test_a_window_below_12_is_too_small(max_vectors, expected):
    assert passes(NUMPY, *random_problem(30, 20), 0.3, max_vectors=max_vectors) == expected


def test_a_path_shares_one_second_pass():
    A, b = random_problem(100, 50, cond=300)
    radii, counted = radius_at(A, b, 1) * np.geomspace(0.01, 0.9, 25), Counted(NUMPY, A)
    results = Solver(counted, b, max_vectors=12).path(radii)
    k = results[-1].iterations
    assert 2 * k + 2 * len(radii) + 1 < counted.calls <= 4 * k + 2 * len(radii)
    for result, radius in zip(results, radii, strict=True):
        assert result.success
        assert_true(result, A, b, radius)
        assert_optimal(result, A, b, radius, 1e-4)


@pytest.mark.parametrize("fraction", [0.8, 2.0])
@pytest.mark.parametrize(("rows", "on_boundary"), [(0, 2), (9, 2), (20, 1)])
def test_no_memory_for_the_window(monkeypatch, rows, on_boundary, fraction):
    """Half the window is tried next. An interior x needs no second pass, even with none."""
    refused = limit_blocks(monkeypatch, rows)
    expected = on_boundary if fraction < 1 else 1
    assert passes(NUMPY, *random_problem(100, 50), fraction, max_vectors=32) == expected
    assert refused


def test_no_memory_for_the_basis_to_grow(monkeypatch):
    monkeypatch.setattr("lstr_xp._basis.storage.FIRST_BLOCK_ENTRIES", 1)
    refused = limit_blocks(monkeypatch, 200)
    A, b = random_problem(100, 50, cond=300)
    assert passes(NUMPY, A, b, 0.9, 1e-4, reorthogonalize=False) == 1
    assert refused


def test_no_memory_to_compress(backend, monkeypatch):
    fail_at(monkeypatch, [ListStorage, BlockStorage], "compress", 1, MemoryError())
    assert passes(backend, *random_problem(30, 20, widest(backend)), 0.8, max_vectors=12) == 2


@EITHER_BASIS
@pytest.mark.parametrize("fraction", [0.8, 2.0])
@pytest.mark.parametrize("error", [MemoryError(), np.linalg.LinAlgError()], ids=repr)
def test_a_later_compression_fails(monkeypatch, error, fraction, reorthogonalize):
    fail_at(monkeypatch, [Compression], "compress", 2, error)
    options = {"max_vectors": 16, "reorthogonalize": reorthogonalize}
    assert passes(NUMPY, *random_problem(100, 50), fraction, **options) == 2


def test_pytorch_s_own_error_counts_as_no_memory(backend, monkeypatch):
    if not hasattr(backend, "torch"):
        pytest.skip("this is PyTorch's error")
    with pytest.raises(RuntimeError) as real:
        backend.torch.empty(2**60, dtype=backend.torch.uint8)
    fail_at(monkeypatch, [BlockStorage], "compress", 1, real.value)
    assert passes(backend, *random_problem(30, 20, widest(backend)), 0.8, max_vectors=12) == 2


def test_another_error_is_not_taken_for_lack_of_memory(backend, monkeypatch):
    fail_at(monkeypatch, [Compression], "compress", 1, RuntimeError("illegal address"))
    with pytest.raises(RuntimeError, match="illegal address"):
        passes(backend, *random_problem(30, 20, widest(backend)), 0.8, max_vectors=12)


def test_a_product_that_never_finds_memory_ends_the_retries():
    A, b = random_problem(30, 20)

    def refuse(call, product):
        if call > 1:
            raise MemoryError("no room for Av")
        return product

    counted = Counted(NUMPY, A, refuse)
    with pytest.raises(MemoryError, match="no room for Av"):
        solve(counted, b, 1.0)
    assert counted.calls < 20


def test_a_restart_for_memory_counts_the_abandoned_products():
    A, b = random_problem(30, 20)

    def refuse_once(call, product):
        if call == 12:
            raise MemoryError("no room for Av")
        return product

    counted = Counted(NUMPY, A, refuse_once)
    result = solve(counted, b, 1.0)
    assert result.success
    assert result.products == counted.calls - 1 > 2 * result.iterations + 3


LIMITED = """
import resource
import numpy as np
from lstr_xp import Operator, solve

d = np.linspace(1, 5, 2**18)
problem = Operator(d.__mul__, d.__mul__), np.ones_like(d), 0.9 * np.linalg.norm(1 / d)
expected = solve(*problem, max_vectors=32)
assert expected.iterations > 32
hard = resource.getrlimit(resource.RLIMIT_AS)[1]
for room in (13, 19, 22, 28, 35, 38):
    with open("/proc/self/statm") as sizes:
        used = int(sizes.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + room * d.nbytes, hard))
    try:
        right = np.allclose(solve(*problem, max_vectors=32).x, expected.x, 1e-6, 0)
    except MemoryError:
        right = False
    resource.setrlimit(resource.RLIMIT_AS, (hard, hard))
    if not right:
        print(f"failed with room for {room} vectors")
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs the allocator of glibc")
def test_any_real_limit_on_memory_that_the_two_pass_method_meets():
    """A window that fits must not take the room of the vectors that the iteration works in."""
    settings = {"MALLOC_MMAP_THRESHOLD_": "65536", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-W", "error", "-c", LIMITED]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
