"""Gradients through hard solves are within 1%, or warn."""

import numpy as np
import pytest

from lstr_xp import AccuracyWarning, Operator, Solver, solve, solve_batch
from tests.iteration.test_accuracy import TABLES, recorded
from tests.support.gradients import assert_close, gradients, leaf, torch
from tests.support.harness import any_ending
from tests.support.oracle import Oracle, norm, random_problem


def by_svd(A, b, g, radius):
    """The gradients of gᵀx for a tall A and for b, formed in the singular vectors."""
    A, b = A.astype(float), b.astype(float)
    (left, values, right), lam = np.linalg.svd(A, False), Oracle(A, b).solve(radius)[1]
    inverse, rhs, h = 1 / (values**2 + lam), left.T @ b, right @ g
    z = inverse * values * rhs
    p = inverse * (h - z * (h @ (inverse * z)) / (z @ (inverse * z)) if lam else h)
    y, r = left @ (values * p), b - left @ (rhs - lam * inverse * rhs)
    return [torch.tensor(np.outer(r, p @ right) - np.outer(y, z @ right)), torch.tensor(y)]


def test_the_norm_follows_the_radius_when_a_small_singular_value_meets_it():
    A, radius = torch.diag(torch.tensor([1, 1e-3])), leaf(1.2)
    solve(A, A.sum(dim=1), radius).x.norm().backward()
    assert radius.grad == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("fraction", [0.7, np.inf])
@pytest.mark.parametrize(("dtype", "cond"), [("float32", 1e3), ("float32", 1e4), ("float64", 1e9)])
def test_an_ill_conditioned_matrix(dtype, cond, fraction, batched):
    A, b = random_problem(30, 20, dtype, cond=cond)
    g, radius = np.cos(np.arange(20.0)), fraction * norm(Oracle(A, b).tikhonov(0.0))
    inputs = [leaf(A), leaf(b)]

    def backward():
        rows = torch.stack([inputs[1]] * 2)
        x = solve_batch(inputs[0], rows, radius).x[1] if batched else solve(*inputs, radius).x
        return gradients(x, inputs, torch.tensor(g).to(x))

    found, warned = recorded(backward)
    assert not warned or cond == 1e4
    assert_close(found, by_svd(A, b, g, radius), 1e-2)


@pytest.mark.parametrize("name", ["large column", "intercept", "heavy row"])
@pytest.mark.parametrize("entry", [0, -1])
def test_one_coefficient_of_an_unscaled_table(name, entry):
    A, b, radius, _ = TABLES[name]
    g, inputs = np.eye(A.shape[1])[entry], [leaf(A), leaf(b + np.cos(np.arange(len(b))))]
    found = gradients(solve(*inputs, radius).x, inputs, torch.tensor(g))
    assert_close(found, by_svd(A, inputs[1].detach().numpy(), g, radius), 1e-2)


def test_a_gradient_in_doubt_warns():
    A = random_problem(4, 3, "float32", cond=2e5)[0].T
    b = leaf(np.linalg.svd(A)[0][:, 0])
    with any_ending():
        x = solve(torch.tensor(A), b, np.inf).x
    with pytest.warns(AccuracyWarning, match="gradient of x may be inaccurate"):
        x.sum().backward()


def tf32(x):
    bits = (x.detach().contiguous().view(torch.int32) + 0x1000) & ~0x1FFF
    return x + (bits.view(torch.float32) - x.detach())


@pytest.mark.parametrize(("method", "value"), [("solve", 10.0), ("tikhonov", 0.05)])
def test_tf32_convolutions(method, value):
    from torch.nn.functional import conv2d, conv_transpose2d

    rng, found = np.random.default_rng(0), []
    data = rng.random((1, 1, 24, 24), "float32")
    for rounded in (tf32, lambda x: x):
        kernel, b = leaf(np.outer([0.2, 0.7, 0.1], [0.3, 0.6, 0.1]).astype("float32")), leaf(data)

        def product(convolve, rounded=rounded, kernel=kernel):
            return lambda x: convolve(rounded(x), rounded(kernel)[None, None], padding=1)

        result = getattr(Solver(Operator(product(conv2d), product(conv_transpose2d)), b), method)(
            value
        )
        assert ("limited precision" in result.message) is (rounded is tf32)
        found.append(gradients(result.x, [kernel, b]))
    assert_close(*found, 1e-2)
