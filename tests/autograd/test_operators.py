"""Gradients for the tensors that an operator's products use."""

from types import SimpleNamespace

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve
from tests.support.gradients import (
    as_operator,
    assert_close,
    assert_same_gradients,
    dense,
    gradients,
    leaf,
    problem,
    torch,
)

functional = torch.nn.functional


def transposed(matvec, x_shape, create_graph):
    """rmatvec by autograd, as users write it."""

    def rmatvec(y):
        with torch.enable_grad():
            x = torch.zeros(x_shape, dtype=y.dtype, requires_grad=True)
            return torch.autograd.grad(matvec(x), x, y, create_graph=create_graph)[0]

    return rmatvec


def matrix_of(matvec, x_shape):
    columns = torch.eye(np.prod(x_shape), dtype=torch.float64)
    return torch.stack([matvec(e.reshape(x_shape)).flatten() for e in columns], dim=1)


@pytest.mark.parametrize("padding", [0, 2], ids=["wide", "tall"])
@pytest.mark.parametrize("radius", [0.3, 1e3], ids=["boundary", "interior"])
@pytest.mark.parametrize("adjoint", ["by hand", "flipped beforehand", "autograd", "vjp"])
def test_a_learned_blur_kernel(padding, radius, adjoint):
    rng, shape = np.random.default_rng(0), (1, 1, 4, 5)
    logits = leaf(rng.standard_normal(9))
    kernel = logits.softmax(0).reshape(1, 1, 3, 3)
    flipped = kernel.flip(2, 3)

    def blur(x):
        return functional.conv2d(x, kernel, padding=padding)

    rmatvec = {
        "by hand": lambda y: functional.conv_transpose2d(y, kernel, padding=padding),
        "flipped beforehand": lambda y: functional.conv2d(y, flipped, padding=2 - padding),
        "autograd": transposed(blur, shape, create_graph=True),
        "vjp": lambda y: torch.func.vjp(blur, y.new_zeros(shape))[1](y)[0],
    }[adjoint]
    b = torch.tensor(rng.standard_normal((1, 1, 2 + 2 * padding, 3 + 2 * padding)))
    result = solve(Operator(blur, rmatvec), b, radius, rtol=1e-12)
    assert result.on_boundary == (radius < 1)
    reference = dense(matrix_of(blur, shape), b.flatten(), radius).reshape(shape)
    assert_same_gradients(result.x, reference, [logits, kernel])


def test_one_symmetric_product_serves_as_both():
    width, b = leaf(0.7), problem(5, 5)[1]
    place = torch.arange(5.0).double()
    S = torch.exp(-((place - place[:, None]) ** 2) / width)
    S.retain_grad()
    x = solve(Operator(S.matmul, S.matmul), b, 0.5).x
    assert not S.grad.any()  # the test of the products leaves no trace
    assert_same_gradients(x, dense(S, b, 0.5), [width, b])


def test_what_computed_the_tensors_runs_backward_once():
    A, b = problem()
    inner, passes = A * 2, []
    inner.register_hook(passes.append)
    kernel = inner.tanh()
    kernel.retain_grad()
    x = solve(as_operator(kernel), b, 0.5).x
    assert A.grad is None
    x.sum().backward()
    assert len(passes) == 1
    free = leaf(kernel.detach())
    assert_close([kernel.grad], torch.autograd.grad(dense(free, b, 0.5).sum(), free))


def test_a_sparse_matrix_inside_an_operator():
    A, b = problem()
    sparse = A.to_sparse()
    operator = Operator(
        lambda x: torch.sparse.mm(sparse, x), lambda y: torch.sparse.mm(sparse.t(), y)
    )
    x = solve(operator, b[:, None], 0.5).x
    assert_same_gradients(x[:, 0], dense(A, b, 0.5), [A, b])


def test_an_object_that_stands_for_a_matrix():
    A, b = problem()
    operator = SimpleNamespace(shape=A.shape, matvec=A.mv, rmatvec=lambda y: A.T.mv(y))
    assert_same_gradients(solve(operator, b[:, None], 0.5).x[:, 0], dense(A, b, 0.5), [A, b])


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)], ids=["tall", "wide"])
@pytest.mark.parametrize("radius", [0.5, 1e3], ids=["boundary", "interior"])
def test_constant_products_need_not_be_differentiable(shape, radius):
    A, b = problem(*shape)
    host, buffer = A.detach().numpy(), torch.empty(7, dtype=torch.float64)

    def reusing(matrix):
        return lambda v: buffer[: len(matrix)].copy_(torch.from_numpy(matrix @ v.numpy()))

    radius, center = leaf(radius), leaf(np.full(shape[1], 0.1))
    x = solve(Operator(reusing(host), reusing(host.T)), b, radius, center=center).x
    assert_same_gradients(x, dense(A, b, radius, center=center), [b, radius, center])


def test_a_solve_with_no_gradient_spends_no_product_on_one():
    A, b = (t.detach() for t in problem())
    calls = []
    operator = Operator(lambda x: calls.append(0) or A @ x, lambda y: calls.append(0) or A.T @ y)
    result = solve(operator, b, 0.5)
    assert not result.x.requires_grad
    assert len(calls) == result.products


def half_differentiable(A, small):
    fixed = A.detach()

    def matvec(x):
        return A @ x

    return {
        "rmatvec detached": Operator(matvec, lambda y: fixed.T @ y),
        "matvec detached": Operator(lambda x: fixed @ x, lambda y: A.T @ y),
        "partly detached": Operator(matvec, lambda y: (0.99 * A + 0.01 * fixed).T @ y),
        "no create_graph": Operator(matvec, transposed(matvec, (4,), create_graph=False)),
        "a small tensor left out": Operator(
            lambda x: (1 + 1e-9 * small) * (A @ x), lambda y: A.T @ y
        ),
    }


@pytest.mark.parametrize("case", half_differentiable(torch.ones(1), 0))
def test_products_with_different_derivatives_raise_in_the_backward_pass(case):
    A, b = problem()
    x = solve(half_differentiable(A, leaf(0.0))[case], b.detach(), 0.5).x
    assert_close([x.detach()], [dense(A, b, 0.5).detach()])
    with pytest.raises(RuntimeError, match="matvec and rmatvec do not have the same derivative"):
        torch.autograd.grad(x.sum(), A)


def test_a_product_with_no_backward():
    class Opaque(torch.autograd.Function):
        @staticmethod
        def forward(ctx, A, x):
            return A @ x

    A, b = problem()
    x = solve(Operator(lambda x: Opaque.apply(A, x), lambda y: A.T @ y), b, 0.5).x
    with pytest.raises(RuntimeError, match="a product of A is not differentiable"):
        x.sum().backward()


def test_a_product_that_autograd_refuses():
    A, b = problem()
    operator = Operator(lambda x: torch.mv(A, x, out=torch.empty_like(b)), lambda y: A.T @ y)
    with pytest.raises(RuntimeError, match="matvec ran with autograd on"):
        solve(operator, b, 0.5)
    with torch.no_grad():
        assert solve(operator, b, 0.5).success


def test_a_closure_that_is_rebound_before_the_backward_pass():
    A, b = problem()
    holder = SimpleNamespace(A=A)
    x = solve(Operator(lambda x: holder.A @ x, lambda y: holder.A.T @ y), b, 0.5).x
    holder.A = A * 1.0001
    with pytest.raises(RuntimeError, match="products of A have changed"):
        x.sum().backward()


@pytest.mark.parametrize("form", [lambda A: A, as_operator], ids=["matrix", "operator"])
def test_a_solver_serves_many_backward_passes_until_its_matrix_changes(form):
    A, b = problem()
    solver = Solver(form(A), b)
    for radius in (0.5, 0.2, 50.0):
        found = torch.autograd.grad(solver.solve(radius).x.sum(), [A, b])
        assert_close(found, torch.autograd.grad(dense(A, b, radius).sum(), [A, b]))
    with torch.no_grad():
        A *= 1.001
    with pytest.raises(RuntimeError, match="make a new Solver"):
        solver.solve(0.1)


def test_a_solver_whose_products_were_all_made_under_no_grad():
    A, b = problem()
    with torch.no_grad():
        solver = Solver(as_operator(A), b.detach())
        solver.solve(1.0)
    result = solver.solve(0.5)
    assert result.products == 0
    assert_same_gradients(result.x, dense(A, b, 0.5), [A])


@pytest.mark.parametrize("radius", [0.3, 50.0], ids=["boundary", "interior"])
def test_a_jacobian_is_a_constant(radius):
    from lstr_xp.torch import jacobian

    W, target = problem()
    params = leaf(np.full(4, 0.3))

    def fn(p):
        return (W @ p).tanh() - target

    r, J = jacobian(fn, params)
    assert not solve(J, -r, radius).x.requires_grad
    b, radius = (-r).requires_grad_(), leaf(radius)
    reference = dense(torch.autograd.functional.jacobian(fn, params), b, radius)
    x = solve(J, b, radius).x
    assert_same_gradients(x, reference, [b, radius])
    assert not any(g.any() for g in gradients(x, [W, params]))
