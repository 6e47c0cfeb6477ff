"""The values of the gradients, against finite differences and dense formulas."""

from math import inf

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Solver, solve
from tests.support.gradients import (
    as_operator,
    assert_close,
    assert_same_gradients,
    dense,
    free_norm,
    gradients,
    leaf,
    problem,
    torch,
)
from tests.support.oracle import Oracle, random_problem

shapes = pytest.mark.parametrize("shape", [(7, 4), (4, 7)], ids=["tall", "wide"])
fields = pytest.mark.parametrize("dtype", ["float64", "complex128"])
places = pytest.mark.parametrize("reach", [0.5, 5.0], ids=["boundary", "interior"])
forms = pytest.mark.parametrize("form", [lambda A: A, as_operator], ids=["matrix", "operator"])


def region(n, dtype):
    scale = leaf(np.linspace(0.5, 2, n))
    return {"scale": scale, "center": leaf(0.1 * random_problem(n, n, dtype, seed=5)[1])}


@pytest.mark.parametrize("shape", [(3, 2), (2, 3)], ids=["tall", "wide"])
@fields
@places
@forms
def test_gradcheck(shape, dtype, reach, form):
    A, b = problem(*shape, dtype=dtype, cond=3)

    def x(A, b, radius, scale, center):
        result = solve(form(A), b, radius, scale=scale, center=center, rtol=1e-14)
        assert result.on_boundary == (reach < 1)
        return result.x

    inputs = A, b, leaf(0.7 * reach * free_norm(A, b)), *region(shape[1], dtype).values()
    assert torch.autograd.gradcheck(x, inputs, atol=1e-7, rtol=1e-6, fast_mode=True)


@shapes
@fields
@places
@forms
@pytest.mark.parametrize("rank", [None, 2])
def test_against_the_dense_formula(shape, dtype, reach, form, rank):
    A, b = problem(*shape, dtype=dtype, rank=rank)
    radius, options = leaf(reach * free_norm(A, b)), region(shape[1], dtype)
    result = solve(form(A), b, radius, **options)
    assert result.on_boundary == (reach < 1)
    reference = dense(A, b, radius, **options)
    assert_same_gradients(result.x, reference, [A, b, radius, *options.values()])


@shapes
@places
@pytest.mark.parametrize("name", ["A", "b", "value", "scale", "center"])
def test_one_argument_alone(shape, reach, name):
    A, b = problem(*shape, rank=3)
    every = {"A": A, "b": b, "value": leaf(reach * free_norm(A, b)), **region(shape[1], "float64")}
    A, b, radius, scale, center = (t if key == name else t.detach() for key, t in every.items())
    x = solve(A, b, radius, scale=scale, center=center).x
    assert_same_gradients(x, dense(**every), [every[name]])


@shapes
@fields
@forms
@pytest.mark.parametrize("rank", [None, 3])
@pytest.mark.parametrize("method", ["tikhonov", "discrepancy"])
def test_multiplier_and_noise_norm(shape, dtype, form, rank, method):
    A, b = problem(*shape, dtype=dtype, rank=rank)
    value = leaf(0.1 if method == "tikhonov" else 0.9 * b.norm().item())
    options = region(shape[1], dtype)
    result = getattr(Solver(form(A), b, **options), method)(value)
    assert 0 < result.multiplier < inf
    reference = dense(A, b, value, method, **options)
    assert_same_gradients(result.x, reference, [A, b, value, *options.values()])
    alone = getattr(Solver(form(A.detach()), b.detach()), method)(value).x
    assert_same_gradients(alone, dense(A, b, value, method), [value])


@pytest.mark.parametrize("pack", [list, iter, torch.stack])
@forms
def test_a_path_gives_each_radius_its_gradient(pack, form):
    A, b = problem()
    radii = [leaf(reach * free_norm(A, b)) for reach in (0.6, 2.0, 0.2)]
    x = torch.stack([result.x for result in Solver(form(A), b).path(pack(radii))])
    assert_same_gradients(x, torch.stack([dense(A, b, r) for r in radii]), [A, b, *radii])


def test_noise_norms_that_leave_no_constraint():
    A, b = problem()
    center, large, small = leaf(np.ones(4)), leaf(100.0), leaf(1e-3)
    x = Solver(A, b, center=center).discrepancy(large).x
    *others, found = gradients(x, [A, b, large, center], torch.arange(4.0))
    assert not any(g.any() for g in others)
    assert_close([found], [torch.arange(4.0)])
    with pytest.warns(ConvergenceWarning, match="noise_norm"):
        x = Solver(A, b).discrepancy(small).x
    assert_same_gradients(x, dense(A, b, inf), [A, b, small])


@pytest.mark.parametrize("shape", [(40, 40), (30, 40)], ids=["square", "wide"])
@pytest.mark.parametrize("multiplier", [0.0, 1e-40, 1e-20, 1e-12, 1e-7, 1e-3, 1e6])
@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-6), ("float32", 2e-4)])
def test_no_multiplier_is_too_small_or_too_large(shape, multiplier, dtype, rtol):
    """The solve's own error, divided by λ, must not reach the gradient."""
    A, b = problem(*shape, dtype=dtype, cond=3)
    value = leaf(multiplier)
    x = Solver(A, b).tikhonov(value).x
    reference = dense(A.double(), b.double(), value, "tikhonov")
    assert_same_gradients(x, reference, [A, b, value], rtol)


@shapes
@pytest.mark.parametrize("multiplier", [1e-30, 1e-18, 1e-15, 1e-11, 1e-7])
@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-7), ("float32", 1e-4)])
def test_a_small_multiplier_with_deficient_rank(shape, multiplier, dtype, rtol):
    A, b = random_problem(*shape, dtype, rank=3)
    b, g = leaf(b), np.arange(1.0, shape[1] + 1, dtype=dtype)
    found = gradients(Solver(torch.tensor(A), b).tikhonov(multiplier).x, [b], torch.tensor(g))
    assert_close(found, [torch.tensor(Oracle(A.T, g).tikhonov(multiplier))], rtol)


@shapes
@places
@pytest.mark.parametrize(
    ("dtype", "a", "beta"),
    [
        ("float64", 1e150, 1e150),
        ("float64", 1e-140, 1e-140),
        ("complex128", 1.0, 1e-170),
        ("float32", 1e-22, 1e-22),
        ("complex64", 1.0, 1e22),
    ],
)
def test_units_do_not_matter(shape, reach, dtype, a, beta):
    A, b = problem(*shape, dtype=dtype, cond=3)
    radius = leaf(reach * free_norm(A, b))
    x = solve(A * a, b * beta, radius * (beta / a)).x * (a / beta)
    rtol = 1e-7 if torch.finfo(A.dtype).eps < 1e-10 else 1e-4
    assert_same_gradients(x, solve(A, b, radius).x, [A, b, radius], rtol)


def test_a_region_that_is_tiny_beside_its_center():
    A, b = problem()
    radius, center = leaf(1e-13), leaf(np.ones(4))
    x = solve(A, b, radius, center=center).x
    reference = dense(A, b, radius, center=center)
    for tensor in (A, b, radius, center):
        assert_same_gradients(x, reference, [tensor])


@shapes
def test_at_a_zero_solution(shape):
    A, _ = problem(*shape, rank=3)
    for b in (torch.zeros(shape[0]).double(), torch.linalg.svd(A.detach())[0][:, -1]):
        b = b.clone().requires_grad_()
        assert_same_gradients(solve(A, b, 1.0).x, dense(A, b, inf), [A, b])
    zero = leaf(np.zeros(shape))
    assert not any(g.any() for g in gradients(solve(zero, b, 1.0).x, [zero, b]))
    assert_same_gradients(Solver(zero, b).tikhonov(2).x, dense(zero, b, 2, "tikhonov"), [zero, b])


@shapes
@places
def test_a_cotangent_along_x(shape, reach):
    A, b = problem(*shape)
    radius = leaf(reach * free_norm(A, b))
    assert_same_gradients(solve(A, b, radius).x.norm(), dense(A, b, radius).norm(), [A, b, radius])


@pytest.mark.parametrize(
    ("for_A", "for_b"),
    [("float64", "complex128"), ("complex128", "float64"), ("float32", "float64")],
)
def test_mixed_dtypes(for_A, for_b):
    A, b = problem(dtype=for_A)[0], problem(dtype=for_b)[1]
    radius, center = leaf(np.float32(0.5)), leaf(np.full(4, 0.1))
    x = solve(A, b, radius, center=center).x
    reference = dense(A.to(x.dtype), b.to(x.dtype), radius, center=center)
    assert_same_gradients(x, reference, [A, b, radius, center], 3e-7)


def test_columns_and_broadcasts():
    A, b = problem()
    radius, scale, center = leaf([0.5]), leaf(2.0), leaf(np.arange(4.0))
    x = solve(A, b[:, None], radius, scale=scale, center=center).x
    assert x.shape == (4, 1)
    reference = dense(A, b, radius, scale=scale, center=center)
    assert_same_gradients(x[:, 0], reference, [A, b, radius, scale, center])
    x = solve(A, b, 0.5, scale=[1, 2, 3, 4], center=0.25).x
    assert_same_gradients(x, dense(A, b, 0.5, scale=torch.arange(1, 5), center=0.25), [A, b])


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr", "bsc"])
@pytest.mark.parametrize("shape", [(8, 6), (6, 9)], ids=["tall", "wide"])
@fields
@places
def test_a_sparse_matrix_gets_the_gradient_of_its_stored_entries(layout, shape, dtype, reach):
    A, b = random_problem(*shape, dtype)
    pattern = np.ones(shape, bool)
    pattern[:2, :3] = pattern[4:6, 3:6] = False
    A, b = leaf(A * pattern), leaf(b)
    radius, blocks = reach * free_norm(A, b), (2, 3) if layout.startswith("b") else None
    sparse = A.detach().to_sparse(layout=getattr(torch, f"sparse_{layout}"), blocksize=blocks)
    x = solve(sparse.requires_grad_(), b, radius).x
    expected = gradients(dense(A, b, radius), [A, b])
    assert_close(gradients(x, [sparse, b]), [expected[0] * torch.tensor(pattern), expected[1]])
    for cotangent in (torch.ones_like(x), torch.zeros_like(x)):
        (found,) = torch.autograd.grad(x, sparse, cotangent, retain_graph=True)
        assert found.layout == sparse.layout


def test_the_values_of_a_sparse_matrix():
    i, j = torch.tensor([[0, 0, 1, 2, 2, 0], [0, 1, 1, 0, 1, 0]])  # (0, 0) is there twice
    values, b = leaf([1.0, 2, 3, 4, 5, 6]), torch.tensor([1.0, -2, 3]).double()

    def coo(values):
        return torch.sparse_coo_tensor(torch.stack([i, j]), values, check_invariants=True)

    def csr(values):
        parts = torch.tensor([0, 2, 3, 5]), j[:5], values[:5]
        return torch.sparse_csr_tensor(*parts, (3, 2), check_invariants=True)

    assert torch.autograd.gradcheck(lambda v: solve(coo(v), b, 0.1).x, values)
    assert torch.autograd.gradcheck(lambda v: solve(csr(v), b, 0.1).x, values)


@pytest.mark.parametrize("rtol", [1e-11, 1e-14])
def test_the_error_follows_the_tolerance(rtol):
    """The worst case: ill-conditioned, with a small residual, and near the end of the boundary."""
    A, noise = random_problem(40, 40, cond=1e3)
    A, b = leaf(A), leaf(A.sum(axis=1) + 1e-4 * noise)
    radius = leaf(0.99 * free_norm(A, b))
    x = solve(A, b, radius, rtol=rtol).x
    assert_same_gradients(x, dense(A, b, radius), [A, b, radius], 10 * rtol * 1e6)


@pytest.mark.parametrize("shape", [(90, 60), (60, 90)], ids=["tall", "wide"])
@places
@pytest.mark.parametrize("max_vectors", [0, 16, None])
def test_long_iterations_in_each_mode_of_the_basis(shape, reach, max_vectors):
    A, b = problem(*shape, cond=30)
    radius = leaf(reach * free_norm(A, b))
    x = solve(A, b, radius, rtol=1e-11, max_vectors=max_vectors).x
    assert_same_gradients(x, dense(A, b, radius), [A, b, radius])
