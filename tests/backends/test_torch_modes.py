"""PyTorch's ambient settings must not reach into a solve."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve, solve_batch
from tests.support.backends import Torch
from tests.support.harness import assert_optimal, on_host, operand, optimal, solved
from tests.support.oracle import Oracle, random_problem, relative_error

torch = pytest.importorskip("torch")

from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

A32, B32 = random_problem(30, 20, "float32")


@pytest.fixture
def cpu():
    return Torch()


def by_autograd(matrix):
    """Aᵀy as a gradient, in the way that lets `.grad` collect."""

    def rmatvec(y):
        x = torch.zeros(matrix.shape[1], requires_grad=True)
        (matrix @ x).backward(y)
        return x.grad

    def matvec(x):
        (x.requires_grad_() @ x / 2).backward()
        return matrix @ x.grad

    return matvec, rmatvec


def test_a_product_may_turn_autograd_on(cpu):
    products = map(torch.enable_grad(), by_autograd(cpu.asarray(A32)))
    result = solve(Operator(*products), cpu.asarray(B32), 1.0, max_vectors=0)
    assert_optimal(on_host(cpu, result), A32, B32, 1.0)


def test_a_product_that_forgets_to_is_told(cpu):
    with pytest.raises(RuntimeError, match="does not require grad") as caught:
        solve(Operator(*by_autograd(cpu.asarray(A32))), cpu.asarray(B32), 1.0)
    assert "torch.enable_grad()" in "".join(caught.value.__notes__)


def test_a_solver_outlives_inference_mode(cpu):
    A, b = operand(cpu, A32, "operator"), cpu.asarray(B32)
    with torch.inference_mode():
        solver = Solver(A, b)
        first = solver.solve(0.1)
    second = solver.solve(100.0)
    assert second.iterations > first.iterations
    assert_optimal(on_host(cpu, second), A32, B32, 100.0)


def test_products_may_write_to_inference_tensors(cpu):
    with torch.inference_mode():
        A, u, v = cpu.asarray(A32), torch.empty(30), torch.empty(20)
        products = Operator(lambda x: torch.mv(A, x, out=u), lambda y: torch.mv(A.T, y, out=v))
        result = solve(products, cpu.asarray(B32), 1.0)
    assert_optimal(on_host(cpu, result), A32, B32, 1.0)


@pytest.mark.parametrize("form", ["dense", "operator"])
def test_autocast_is_suspended(backend, form):
    kind = getattr(backend.device, "type", None)
    if kind not in ("cpu", "cuda", "mps"):
        pytest.skip("this device has no autocast")
    with torch.autocast(kind, torch.float16):
        optimal(backend, A32, B32, 1.0, form)
        assert torch.is_autocast_enabled(kind)


@pytest.mark.parametrize("form", ["dense", "coo", "operator"])
@pytest.mark.parametrize("max_vectors", [0, 12])
def test_the_default_device_is_ignored(backend, form, max_vectors):
    if not isinstance(backend, Torch):
        pytest.skip("only PyTorch has this setting")
    A, b, center = operand(backend, A32, form), *map(backend.asarray, (B32, np.ones(20, "f4")))
    options = {"scale": [2.0] * 20, "center": center, "max_vectors": max_vectors}
    with torch.device("meta"):
        result = solve(A, b, 8.0, **options)
    z, _ = Oracle(A32 / 2, B32 - A32.sum(axis=1)).solve(8.0)
    assert relative_error(backend.result(result.x), 1 + z / 2) < 1e-4


class Tf32(TorchDispatchMode):
    """Rounds the factors of a matrix-matrix product to 10 bits, as a tensor core would."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.mm.default:
            args = [factor * 8193 - (factor * 8193 - factor) for factor in args]
        return func(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    with Tf32():
        yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("max_vectors", [None, 14])
def test_tf32_is_avoided(accelerator, tf32, dtype, max_vectors):
    A, b = random_problem(30, 20, dtype)
    optimal(accelerator, A, b, 100.0, max_vectors=max_vectors)


def test_tf32_is_avoided_for_a_shared_matrix(accelerator, tf32):
    result = solve_batch(accelerator.asarray(A32), accelerator.asarray([B32, B32]), [1.0, 100.0])
    for item, radius in zip(result, [1.0, 100.0], strict=True):
        assert_optimal(on_host(accelerator, item), A32, B32, radius)


def test_tf32_in_the_callers_products_succeeds_at_its_own_precision(accelerator):
    A = accelerator.asarray(A32)
    products = Operator(lambda x: A @ x, lambda y: A.T @ y)
    with Tf32():
        result = solve(products, accelerator.asarray(B32[:, None]), 1.0)
    assert "limited precision" in result.message
    assert relative_error(accelerator.result(result.x), Oracle(A32, B32).solve(1.0)[0]) < 3e-3


def test_a_solve_leaves_the_warning_filters_alone(accelerator, monkeypatch):
    """`catch_warnings` swaps the filters of every thread."""
    solved(accelerator, A32, B32, 1.0, "coo")
    A, b = accelerator.sparse(A32, "coo"), accelerator.asarray(B32)
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        assert solve(A, b, 1.0).success


def test_a_coo_matrix_gives_no_warning_about_csr():
    code = """
import torch, lstr_xp
assert lstr_xp.solve(torch.eye(3).to_sparse(), torch.ones(3), 1.0).success
"""
    done = subprocess.run([sys.executable, "-Werror", "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_device_refuses_what_a_gpu_refuses(accelerator):
    x = accelerator.asarray(B32)
    with pytest.raises(RuntimeError, match="device"):
        x + torch.ones(30)
    with pytest.raises((TypeError, RuntimeError)):
        np.asarray(x)
    with pytest.raises(ValueError, match=f"A is on device cpu, but b is on {x.device}"):
        solve(torch.ones(30, 20), x, 1.0)
