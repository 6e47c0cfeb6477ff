"""Gradients when just one of x and the data is complex, or A conjugates."""

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve, solve_batch
from tests.support.gradients import assert_same_gradients, dense, leaf, torch
from tests.support.oracle import random_problem

KINDS = ["real data", "real data, declared", "real x", "real x, strict", "conjugate", "center"]


def operator(kind, C):
    """On vectors or rows. The casts let a product refuse what it should not be given."""

    def widened(real):
        return torch.complex(real, torch.zeros_like(real))

    match kind:
        case "real data":
            return Operator(lambda x: (x @ C.T).real, lambda u: widened(u) @ C.conj())
        case "real data, declared":
            return Operator(lambda x: (x @ C.T).real, lambda u: u @ C.conj(), dtype=C.dtype)
        case "real x":
            return Operator(lambda x: widened(x) @ C.T, lambda u: (u @ C.conj()).real)
        case "real x, strict":
            return Operator(lambda x: x @ C.T, lambda u: (u @ C.conj()).real)
        case "conjugate":
            D = 0.3 * C.flip(0)
            return Operator(
                lambda x: x @ C.T + x.conj() @ D.T, lambda u: u @ C.conj() + u.conj() @ D
            )
    return Operator(lambda x: x @ C.real.T, lambda u: u @ C.real)


def arguments(kind, m, n):
    """C, b, scale and center."""
    C, b = random_problem(m, n, "complex128", cond=3)
    center = 0.1 * random_problem(n, n, "complex128", seed=5)[1]
    b = b.real if kind.startswith(("real data", "center")) else b
    center = center.real if kind.startswith("real x") else center
    return [leaf(value) for value in (C, b, np.linspace(1, 2, n), center)]


def reals(tensor):
    return torch.cat([tensor.real, tensor.imag], -1) if tensor.is_complex() else tensor


def reference(kind, C, b, value, scale, center, method="solve"):
    """The dense formulas on the real form."""
    units = torch.eye(len(center), dtype=C.dtype)
    units = torch.cat([units, 1j * units]) if center.is_complex() else units
    if kind == "center":
        return dense(C.real.to(C.dtype), b.to(C.dtype), value, method, scale, center)
    A = reals(operator("real x, strict" if kind == "real x" else kind, C).matvec(units))
    x = dense(A.T, reals(b), value, method, scale.repeat(len(units) // len(scale)), reals(center))
    return torch.complex(*x.chunk(2)) if center.is_complex() else x


@pytest.mark.parametrize("radius", [0.3, 100.0])
@pytest.mark.parametrize("shape", [(7, 3), (3, 2), (2, 5)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_against_the_real_form(kind, shape, radius):
    inputs = C, b, scale, center, radius = *arguments(kind, *shape), leaf(radius)
    x = solve(operator(kind, C), b, radius, scale=scale, center=center, rtol=1e-14).x
    assert x.dtype == center.dtype
    assert_same_gradients(x, reference(kind, C, b, radius, scale, center), inputs)


@pytest.mark.parametrize("kind", ["real data", "real x", "conjugate"])
def test_gradcheck(kind):
    def x(C, b, radius):
        return solve(operator(kind, C), b, radius, rtol=1e-14).x

    assert torch.autograd.gradcheck(x, (*arguments(kind, 3, 2)[:2], leaf(0.3)), fast_mode=True)


@pytest.mark.parametrize("kind", ["real data", "real x", "center"])
def test_a_batch(kind):
    inputs = C, b, scale, center, radii = *arguments(kind, 7, 3), leaf([0.3, 100.0])
    rows = torch.stack([b, b.flip(0)])
    x = solve_batch(operator(kind, C), rows, radii, scale=scale, center=center, rtol=1e-14).x
    each = [reference(kind, C, rows[i], radii[i], scale, center) for i in range(2)]
    assert_same_gradients(x, torch.stack(each), inputs)


@pytest.mark.parametrize("method", ["tikhonov", "discrepancy"])
@pytest.mark.parametrize("kind", ["real data", "real x"])
def test_a_solver(kind, method):
    C, b, scale, center = arguments(kind, 2, 5)
    value = leaf(0.3 * b.norm().item())
    solver = Solver(operator(kind, C), b, scale=scale, center=center, rtol=1e-14)
    expected = reference(kind, C, b, value, scale, center, method)
    assert_same_gradients(getattr(solver, method)(value).x, expected, [C, b, value, scale, center])


def check_on_a_device(accelerator, kind):
    """For `test_autograd_devices`, which knows where autograd can run."""
    inputs = C, b, scale, center = arguments(kind, 7, 3)
    expected = reference(kind, C, b, 0.3, scale, center)
    wanted = torch.autograd.grad(reals(expected).sum(), inputs)
    single = [t.detach().to(torch.complex64 if t.is_complex() else torch.float32) for t in inputs]
    moved = C, b, scale, center = [accelerator.asarray(t.numpy()).requires_grad_() for t in single]
    x = solve(operator(kind, C), b, 0.3, scale=scale, center=center).x
    for found, other in zip(torch.autograd.grad(reals(x).sum(), moved), wanted, strict=True):
        assert np.allclose(accelerator.result(found), other.resolve_conj(), 0, 1e-4)
