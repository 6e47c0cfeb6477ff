"""Inside `torch.compile`, every entry point gives its eager result with nothing to wrap."""

import pytest

from lstr_xp import ConvergenceWarning, Operator, Solver, solve, solve_batch
from lstr_xp.galahad import LSTR
from tests.support.gradients import assert_same_gradients, dense, problem, torch

# The compiler looks at `.grad` of each tensor that crosses a break in its graph.
pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")


def of_a_solver(A, b):
    solver = Solver(A, b)
    solver.tikhonov(1.0), solver.discrepancy(100.0), solver.solve(0.1)
    return solver.path([0.5])[0].x


FORMS = {
    "solve": lambda A, b: solve(A, b, 0.5).x,
    "operator": lambda A, b: solve(Operator(lambda x: A @ x, lambda y: y @ A), b, 0.5).x,
    "solver": of_a_solver,
    "batch": lambda A, b: solve_batch(A, torch.stack([b, -b]), 0.5).x[0],
}


def compiled(function):
    """The function, and the names of the operations that the compiler has been given."""
    seen = set()

    def backend(graph, inputs):
        calls = (node.target for node in graph.graph.nodes if node.op.startswith("call"))
        seen.update(getattr(target, "__name__", target) for target in calls)
        return graph.forward

    torch.compiler.reset()
    return torch.compile(function, backend=backend), seen


@pytest.mark.parametrize("form", FORMS)
def test_values_and_gradients(form):
    inputs = A, b = problem()
    function, seen = compiled(lambda A, b: FORMS[form](A.sinh(), b).cos())
    x = function(A, b)
    assert x.equal(FORMS[form](A.sinh(), b).cos())
    assert_same_gradients(x, dense(A.sinh(), b, 0.5).cos(), inputs)
    assert {"sinh", "cos"} <= seen <= {"sinh", "cos", "stack", "neg", "getitem"}


def test_a_backward_pass_inside_the_function():
    A, b = problem()
    function, seen = compiled(lambda: solve(A, b, 0.5).x.sum().backward())
    function()
    assert b.grad.allclose(torch.autograd.grad(dense(A, b, 0.5).sum(), b)[0])
    assert seen == {"sum"}


def test_fitting():
    from lstr_xp.torch import jacobian, least_squares

    A, b = (tensor.detach() for tensor in problem())

    def function(start):
        residual, J = jacobian(lambda p: A @ p - b, start)
        fit = least_squares(lambda p: A @ p - b, start)
        return solve(J, residual, 0.5).x, fit.x, J.matvec(J.rmatvec(b))

    function, seen = compiled(function)
    expected = -dense(A, b, 0.5), dense(A, b, 1e9), A @ A.T @ b
    assert all(map(torch.allclose, function(torch.zeros(4, dtype=b.dtype)), expected))
    assert not seen


def test_the_galahad_interface():
    A, b = (tensor.detach() for tensor in problem())
    lstr = LSTR()
    lstr.import_control(lstr.initialize())

    def advance(status, u, v):
        status, x, u, v = lstr.solve_problem(status, *A.shape, 0.5, u, v)
        u = u + A @ v if status == 2 else b if status == 4 else u
        return status, x, u, v + u @ A if status == 3 else v

    (advance, seen), status, u, v = compiled(advance), 1, b, torch.zeros(4, dtype=b.dtype)
    while status > 0:
        status, x, u, v = advance(status, u, v)
    assert x.allclose(dense(A, b, 0.5))
    assert seen <= {"add", "matmul", "eq"}


def test_a_warning_names_the_caller_once_the_compiler_is_loaded():
    torch.compiler.reset()
    with pytest.warns(ConvergenceWarning) as caught:
        solve(*problem(), 0.5, max_iter=1)
    assert caught[0].filename == __file__
