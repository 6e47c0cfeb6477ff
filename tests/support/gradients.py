"""Gradients by another method: autograd through dense formulas, with the multiplier unrolled."""

import numpy as np
import pytest

from lstr_xp import Operator

from .oracle import Oracle, norm, random_problem

torch = pytest.importorskip("torch")


def leaf(value):
    return torch.tensor(np.asarray(value)).requires_grad_()


def problem(m=7, n=4, **how):
    """A and b as leaves."""
    return tuple(map(leaf, random_problem(m, n, **how)))


def free_norm(A, b):
    """The norm of the least-squares solution: the radius at which the boundary begins."""
    return norm(Oracle(A.detach().numpy(), b.detach().numpy()).tikhonov(0.0))


def as_operator(A):
    return Operator(lambda x: A @ x, lambda y: A.mH @ y)


def damped(A, b, multiplier):
    """By the smaller of the two normal equations, which is regular if A has full rank."""
    m, n = A.shape
    shift = multiplier * torch.eye(min(m, n), dtype=A.dtype)
    if m < n:
        return A.mH @ torch.linalg.solve(A @ A.mH + shift, b)
    return torch.linalg.solve(A.mH @ A + shift, A.mH @ b)


def dense(A, b, value, method="solve", scale=1.0, center=0.0):
    """The x of a method of `Solver`. A Newton step from the oracle's λ gives λ its derivative."""
    A, b = A / scale, b - (A * center).sum(dim=1)
    oracle, number = Oracle(A.detach().numpy(), b.detach().numpy()), torch.as_tensor(value).item()
    multiplier = number if method == "tikhonov" else getattr(oracle, method)(number)[1]
    if method == "tikhonov" and (multiplier or torch.is_tensor(value)):
        return center + damped(A, b, value) / scale
    if not multiplier:
        return center + torch.linalg.pinv(A, rtol=1e-13) @ b / scale
    multiplier = leaf(multiplier)
    z = damped(A, b, multiplier)
    miss = (z if method == "solve" else A @ z - b).norm() - value
    (slope,) = torch.autograd.grad(miss, multiplier, retain_graph=True)
    return center + damped(A, b, multiplier - (miss - miss.detach()) / slope) / scale


def gradients(x, inputs, cotangent=None):
    """For a fixed random cotangent, as dense tensors."""
    if cotangent is None:
        draw = np.random.default_rng(1).standard_normal((2, *x.shape))
        cotangent = torch.tensor(draw[0] + 1j * draw[1] if x.is_complex() else draw[0]).to(x)
    found = torch.autograd.grad(x, inputs, cotangent, retain_graph=True, allow_unused=True)
    return [
        torch.zeros_like(t) if g is None else g.to_dense()
        for t, g in zip(inputs, found, strict=True)
    ]


def assert_close(found, expected, rtol=1e-7):
    """Each gradient to `rtol` of its norm; one that should vanish, to that of the largest."""
    sizes = [norm(g.resolve_conj().numpy()) for g in expected]
    for i, (one, other, size) in enumerate(zip(found, expected, sizes, strict=True)):
        assert one.shape == other.shape
        size = size if size > 1e-11 * max(sizes) else max(sizes)
        assert norm((one - other).resolve_conj().numpy()) <= rtol * size, f"input {i}"


def assert_same_gradients(x, reference, inputs, rtol=1e-7):
    assert_close(gradients(x, inputs), gradients(reference, inputs), rtol)
