"""When a gradient exists, what it costs, and the error when it does not."""

import gc
import weakref

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Operator, Solver, Status, solve
from lstr_xp._engine.session import KrylovSession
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

forms = pytest.mark.parametrize("form", [lambda A: A, as_operator], ids=["matrix", "operator"])
forward_ad = torch.autograd.forward_ad


def by_rows(A):
    """Its products are of a kind that autocast rounds."""
    return Operator(lambda x: (x[None] @ A.T)[0], lambda y: (y[None] @ A)[0])


class Saved:
    def __init__(self, tensor, registry):
        self.tensor = tensor.detach()
        registry.add(self)


def live_bytes():
    """Of all the tensors that Python can reach."""
    gc.collect()
    tensors = [o for o in gc.get_objects() if type(o) is torch.Tensor and o.layout is torch.strided]
    stores = [tensor.untyped_storage() for tensor in tensors if tensor.device.type == "cpu"]
    return sum({store.data_ptr(): store.nbytes() for store in stores}.values())


@forms
def test_saved_memory_does_not_depend_on_the_iterations(form):
    n = 400
    A, b = leaf(np.diag(np.geomspace(1, 1e-3, n))), leaf(np.ones(n))

    def held(iterations):
        saved = weakref.WeakSet()  # the hooks let Python see what the graph holds
        hooks = lambda tensor: Saved(tensor, saved), lambda kept: kept.tensor
        with torch.autograd.graph.saved_tensors_hooks(*hooks):
            result = solve(form(A), b, 5.0, rtol=0.5, min_iter=iterations)
        assert (result.status, result.iterations) == (Status.CONVERGED, iterations)
        return live_bytes(), len(saved)

    before, few, many = live_bytes(), held(10), held(200)
    assert few == many
    assert 0 < few[0] - before <= 12 * b.nbytes


@forms
def test_the_graph_is_freed_with_x(form):
    A, b = problem()
    inner = A * 1
    watch = weakref.ref(inner)
    x = solve(form(inner), b, 0.5).x
    del inner
    gc.collect()  # the solve's own cycles are not the graph's
    assert watch() is not None
    del x
    assert watch() is None


@forms
def test_a_second_backward_pass_needs_retain_graph(form):
    A, b = problem()
    x = solve(form(A), b, 0.5).x
    x.sum().backward()
    with pytest.raises(RuntimeError, match="second time"):
        x.sum().backward()


@pytest.mark.parametrize(
    ("shape", "rank", "radius", "for_b", "for_A"),
    [
        ((7, 4), 4, 0.5, 2, 2),
        ((7, 4), 4, 1e3, 1, 2),
        ((7, 4), 3, 1e3, 1, 3),
        ((4, 7), 4, 0.5, 2, 3),
        ((4, 7), 4, 1e3, 1, 2),
        ((4, 7), 3, 1e3, 1, 3),
    ],
)
def test_the_number_of_backward_solves(monkeypatch, shape, rank, radius, for_b, for_A):
    A, b = problem(*shape, rank=rank)
    cases = (solve(A.detach(), b, radius).x, for_b), (solve(A, b, radius).x, for_A)
    solves, run = [], KrylovSession.run
    monkeypatch.setattr(KrylovSession, "run", lambda *given: solves.append(0) or run(*given))
    for x, expected in cases:
        solves.clear()
        x.sum().backward()
        assert len(solves) == expected


def test_a_zero_cotangent_costs_no_product():
    A, b = problem()
    calls, radius, scale = [], leaf(0.5), leaf(np.ones(4))
    operator = Operator(lambda x: calls.append(0) or A @ x, lambda y: calls.append(0) or A.T @ y)
    for form in (A, operator):
        x = solve(form, b, radius, scale=scale, steihaug_toint=True).x
        calls.clear()
        found = torch.autograd.grad(x, [A, b, radius, scale], torch.zeros_like(x))
        assert not calls
        assert not any(g.any() for g in found)


@pytest.mark.parametrize("entry", [np.inf, np.nan])
def test_a_cotangent_that_is_not_finite_passes_through(entry):
    """Loss scaling looks for such gradients, and skips the step."""
    A, b = problem()
    found = gradients(solve(A, b, 0.5).x, [A, b], torch.tensor([1, entry, 1, 1]).double())
    assert not any(g.isfinite().any() for g in found)


@forms
@pytest.mark.filterwarnings("ignore::lstr_xp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"steihaug_toint": True}, "STEIHAUG_TOINT"),
        ({"fraction_opt": 0.5}, "FRACTION_OPT"),
        ({"callback": lambda iteration: True}, "CALLBACK"),
        ({"max_iter": 2}, "MAX_ITER"),
        ({"max_boundary_iter": 0}, "MAX_BOUNDARY_ITER"),
        ({"time_limit": 0}, "TIME_LIMIT"),
    ],
)
def test_a_point_that_is_not_stationary_has_no_gradient(form, options, status):
    A, b = problem()
    x = solve(form(A), b, 0.5, **options).x
    with pytest.raises(RuntimeError, match=f"not a stationary point: its status is {status}"):
        torch.autograd.grad(x.sum(), A)


def test_an_early_stop_that_never_comes_keeps_the_gradient():
    A, b = problem()
    seen = []
    result = solve(A, b, 1e3, steihaug_toint=True, callback=seen.append)
    assert_same_gradients(result.x, dense(A, b, 1e3), [A, b])
    assert len(seen) == result.iterations  # the solves for the gradient are not the caller's


def test_a_solution_at_the_limit_of_precision_has_a_gradient():
    A, b = problem(30, 20)
    with pytest.warns(ConvergenceWarning, match="unreachable"):
        x = solve(A, b, 0.5, rtol=0, reorthogonalize=False).x
    assert_same_gradients(x, dense(A, b, 0.5), [A, b], 1e-12)


def test_a_multiplier_out_of_range_has_no_gradient():
    A, b = problem()
    x = solve(A * 1e-170, b * 1e-170, 0.5).x
    with pytest.raises(RuntimeError, match="outside the range"):
        x.sum().backward()


def test_an_unfinished_backward_solve_warns():
    A, b = torch.diag(torch.arange(1.0, 9)), leaf(np.eye(8, dtype="float32")[0])
    result = solve(A, b, 0.5, max_iter=2)  # b is a singular vector, and the cotangent is not
    assert result.success
    with pytest.warns(ConvergenceWarning, match="gradient of x is inaccurate.*max_iter"):
        result.x.sum().backward()


def test_a_backward_solve_that_breaks_down_raises():
    A, b = problem()
    A, sound = A.detach(), [np.inf]

    def matvec(x):
        sound[0] -= 1
        return A @ x * (1 if sound[0] >= 0 else np.nan)

    x = solve(Operator(matvec, lambda y: A.T @ y), b, 0.5).x
    for sound[0] in range(1, 9):
        with pytest.raises(RuntimeError, match="not finite"):
            gradients(x, [b])


@forms
@pytest.mark.parametrize("loss", [torch.sum, torch.linalg.norm], ids=["linear", "nonlinear"])
def test_a_second_derivative_raises(form, loss):
    A, b = problem()
    inputs = [A, b, radius := leaf(0.5)]
    x = solve(form(A), b, radius).x + 1
    first = torch.autograd.grad(loss(x), inputs, create_graph=True)
    expected = torch.autograd.grad(loss(dense(A, b, radius) + 1), inputs)
    assert_close([g.detach() for g in first], expected)
    for gradient in first:
        for tensor in inputs:  # the second term would hide a first that was dropped
            with pytest.raises(RuntimeError, match="no second derivative"):
                torch.autograd.grad(gradient.sum() + tensor.sum(), tensor, retain_graph=True)


def test_a_sparse_gradient_with_create_graph():
    A, b = problem()
    sparse = A.detach().to_sparse().requires_grad_()
    (found,) = torch.autograd.grad(solve(sparse, b, 0.5).x.sum(), sparse, create_graph=True)
    assert_close([found.detach().to_dense()], torch.autograd.grad(dense(A, b, 0.5).sum(), A))
    with pytest.raises(RuntimeError, match="no second derivative"):
        found.to_dense().sum().backward()


@forms
@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")  # PyTorch loads its rules through it
@pytest.mark.parametrize("dual", range(5), ids=["A", "b", "radius", "scale", "center"])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
def test_forward_mode_raises(form, dual, mode):
    inputs = [t.detach() for t in (*problem(), leaf(0.5), leaf(np.ones(4)), leaf(np.ones(4)))]
    with forward_ad.dual_level(), mode():
        inputs[dual] = forward_ad.make_dual(inputs[dual], torch.ones_like(inputs[dual]))
        A, b, radius, scale, center = inputs
        with pytest.raises(RuntimeError, match="no forward-mode derivative"):
            solve(form(A), b, radius, scale=scale, center=center)


@forms
@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
@pytest.mark.parametrize("name", ["grad", "jacrev", "jacfwd", "vmap"])
def test_function_transforms_raise(form, name):
    A, b = (t.detach() for t in problem())
    transformed = getattr(torch.func, name)(lambda A: solve(form(A), b, 0.5).x.sum())
    with pytest.raises(RuntimeError, match=r"inside a torch\.func transform"):
        transformed(A[None] if name == "vmap" else A)


def test_jacobians_one_cotangent_at_a_time():
    A, b = problem()
    jacobian = torch.autograd.functional.jacobian
    found = jacobian(lambda b: solve(A, b, 0.5).x, b)
    assert_close([found], [jacobian(lambda b: dense(A, b, 0.5), b)])
    with pytest.raises(RuntimeError, match="one cotangent at a time"):
        jacobian(lambda b: solve(A, b, 0.5).x, b, vectorize=True)


@forms
@pytest.mark.parametrize("changed", ["A", "b", "scale", "center"])
def test_an_input_changed_in_place_raises(form, changed):
    A, b = problem()
    inputs = {"A": A, "b": b, "scale": leaf(np.ones(4)), "center": leaf(np.zeros(4))}
    x = solve(form(A), b, 0.5, scale=inputs["scale"], center=inputs["center"]).x
    with torch.no_grad():
        inputs[changed] += 0.1
    with pytest.raises(RuntimeError, match=r"inplace operation|products of A have changed"):
        x.sum().backward()


@forms
def test_x_and_the_radius_may_be_changed_in_place(form):
    A, b = problem()
    radius = leaf(0.5)
    expected = gradients(3 * dense(A, b, radius), [A, b, radius])
    x = solve(form(A), b, radius).x
    x *= 3
    with torch.no_grad():
        radius *= 2
    assert_close(gradients(x, [A, b, radius]), expected)


def test_a_solver_keeps_the_vectors_that_it_was_given():
    A, b = problem()
    mine, scale = b * 1, [1.0, 2.0, 3.0, 4.0]
    with torch.no_grad():
        solver = Solver(A, mine, scale=scale)
    reference = dense(A, b, 0.5, scale=torch.tensor(scale))
    mine *= 2
    scale[0] = 9.0
    assert_same_gradients(solver.solve(0.5).x, reference, [A, b])


@forms
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd_x_is_the_same_and_has_no_graph(form, mode):
    A, b = problem()
    expected = solve(form(A), b, leaf(0.5)).x
    with mode():
        found = solve(form(A), b, leaf(0.5)).x, Solver(form(A), b).solve(leaf(0.5)).x
    for x in found:
        assert not x.requires_grad
        assert torch.equal(x, expected)


@pytest.mark.parametrize("form", [lambda A: A, by_rows], ids=["matrix", "operator"])
def test_autocast_does_not_round_the_gradient(form):
    A, b = problem(dtype="float32")
    expected = gradients(dense(A.double(), b.double(), 0.5), [A, b])
    with torch.autocast("cpu"):
        x = solve(form(A), b, 0.5).x
        assert_close(gradients(x, [A, b])[1:], expected[1:], 1e-5)
        found = gradients(solve(A, b, 0.5).x, [A, b])
    assert_close(found, expected, 1e-5)
    assert_close(gradients(x, [A, b]), expected, 1e-5)


@forms
def test_constants_from_inference_mode(form):
    A, b = problem()
    with torch.inference_mode():
        fixed, scale = A.clone(), torch.full((4,), 2.0).double()
    x = solve(form(fixed), b, 0.5, scale=scale).x
    assert_same_gradients(x, dense(A, b, 0.5, scale=2.0), [b])


@forms
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(form, reentrant):
    from torch.utils.checkpoint import checkpoint

    A, b = problem()
    x = checkpoint(lambda A, b: solve(form(A.sin()), b, 0.5).x, A, b, use_reentrant=reentrant)
    x.sum().backward()
    assert_close([A.grad, b.grad], torch.autograd.grad(dense(A.sin(), b, 0.5).sum(), [A, b]))


@forms
def test_one_solve_feeds_another(form):
    A, b = problem()

    def twice(solution):
        x = solution(A, b, 0.5)
        return solution(A * (1 + x), A @ x + b, x.abs().sum())

    found = twice(lambda A, b, radius: solve(form(A), b, radius).x)
    assert_same_gradients(found, twice(dense), [A, b])


def test_the_random_state_and_the_cotangent_are_left_alone():
    A, b = problem()
    state, cotangent = torch.get_rng_state(), torch.ones(4).double()
    solve(as_operator(A), b, 0.5).x.backward(cotangent)
    assert torch.equal(state, torch.get_rng_state())
    assert (cotangent == 1).all()
