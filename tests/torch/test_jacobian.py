"""`jacobian`, against derivatives by hand and by central differences."""

import numpy as np
import pytest

import lstr_xp
from tests.support.oracle import Oracle

torch = pytest.importorskip("torch")

from torch.func import functional_call  # noqa: E402
from torch.nn.attention import SDPBackend, sdpa_kernel  # noqa: E402
from torch.testing import assert_close  # noqa: E402

from lstr_xp.torch import jacobian  # noqa: E402

nn = torch.nn


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def differences(fn, x, h=1e-6):
    moves = h * torch.eye(len(x), dtype=x.dtype)
    return torch.stack([(fn(x + e) - fn(x - e)).reshape(-1) / (2 * h) for e in moves], 1)


def assert_operator(J, dense, tolerance=1e-7):
    """Both products, entry by entry."""
    rows, columns = (torch.eye(size, dtype=dense.dtype) for size in dense.shape)
    by_columns = torch.stack([J.matvec(e).reshape(-1) for e in columns], 1)
    by_rows = torch.stack([J.rmatvec(e).reshape(-1) for e in rows])
    for found in (by_columns, by_rows):
        assert_close(found, dense, rtol=tolerance, atol=tolerance)


def custom(backward):
    """x³ as a Function with this backward, and no forward-mode rule."""

    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type("Cube", (torch.autograd.Function,), methods).apply


def slope(ctx):
    return 3 * ctx.saved_tensors[0] ** 2


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_solve_gives_the_levenberg_marquardt_step(dtype):
    A, x = normal(9, 4).numpy().astype(dtype), normal(4).numpy().astype(dtype)
    residual, J = jacobian(lambda p: (torch.tensor(A) @ p).sin(), torch.tensor(x))
    step = lstr_xp.solve(J, -residual, 0.1).x.numpy()
    expected, _ = Oracle(np.cos(A @ x)[:, None] * A, -np.sin(A @ x)).solve(0.1)
    assert step.dtype == dtype
    assert np.allclose(step, expected, rtol=0, atol=1e3 * np.finfo(dtype).eps)


def test_a_lone_tensor_keeps_its_shape():
    x, v = normal(2, 3), normal(3, 2).T
    residual, J = jacobian(lambda p: p @ p.T, x)
    assert_close(residual, x @ x.T)
    assert_close(J.matvec(v), v @ x.T + x @ v.T)
    assert lstr_xp.solve(J, -residual, 1.0).x.shape == (2, 3)


def test_pytrees_are_flat_in_order_and_an_unused_leaf_has_zero_columns():
    def fn(p):
        return p["a"] * p["b"][0], {"sum": p["a"].sum(), "constant": torch.ones(1).double()}

    a, b = torch.tensor([2.0, 3.0]).double(), torch.tensor(5.0).double()
    residual, J = jacobian(fn, {"a": a, "b": [b, normal(1, 1)]})
    assert residual.tolist() == [10, 15, 5, 1]
    assert_operator(J, a.new_tensor([[5, 0, 2, 0], [0, 5, 3, 0], [1, 1, 0, 0], [0, 0, 0, 0]]))
    tree = J.unflatten(torch.arange(4.0))
    assert_close(tree, {"a": a - 2, "b": [b - 3, a.new_tensor([[3.0]])]})


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.MultiheadAttention(2, 1, batch_first=True)

    def forward(self, x):
        with sdpa_kernel(SDPBackend.MATH):
            return self.layer(x, x, x, need_weights=False)[0]


class Recurrent(nn.LSTM):
    def forward(self, x):
        return super().forward(x)[0]


MODULES = {
    "dense": lambda: nn.Sequential(nn.Linear(2, 3), nn.GELU(), nn.LayerNorm(3), nn.Linear(3, 1)),
    "convolution": lambda: nn.Sequential(nn.Conv1d(3, 2, 1), nn.BatchNorm1d(2), nn.ReLU()),
    "recurrent": lambda: Recurrent(2, 2),
    "attention": Attention,
}


@pytest.mark.parametrize("name", MODULES)
def test_modules(name):
    torch.default_generator.manual_seed(0)
    module, inputs = MODULES[name]().double(), normal(2, 3, 2)
    params = dict(module.named_parameters())

    def fn(p):
        return functional_call(module, p, inputs)

    _, J = jacobian(fn, params)
    flat = nn.utils.parameters_to_vector(params.values()).detach()
    assert_operator(J, differences(lambda x: fn(J.unflatten(x)), flat), 1e-6)
    assert all(p.grad is None for p in params.values())


def test_a_sparse_gradient():
    index = torch.tensor([2, 0, 2])
    _, J = jacobian(lambda p: nn.functional.embedding(index, p, sparse=True), normal(3, 1))
    assert_operator(J, torch.eye(3).double()[index])


def test_complex_tensors_are_pairs_of_reals():
    def fn(z):
        return z * z.conj().flip(0) + z.abs()  # not holomorphic

    def real_fn(x):
        return torch.view_as_real(fn(torch.view_as_complex(x.reshape(3, 2))))

    z = normal(3, dtype=torch.complex128)
    residual, J = jacobian(fn, z)
    assert_close(residual, torch.view_as_real(fn(z)))
    assert_operator(J, differences(real_fn, torch.view_as_real(z).reshape(-1)))


def test_fn_runs_once_and_the_jacobian_is_never_formed():
    calls = []
    x = normal(300_000, dtype=torch.float32)  # J would take 360 GB
    residual, J = jacobian(lambda p: calls.append(1) or 2 * p + p.roll(1).sin() / 2, x)
    result = lstr_xp.solve(J, -residual, 1.0)
    assert result.success
    assert result.products > 4
    assert len(calls) == 1


def test_the_linearisation_shares_nothing_with_the_caller():
    x, state = normal(3).requires_grad_(), torch.get_rng_state()
    expected = x.detach().exp()
    residual, J = jacobian(torch.exp, x)
    assert not residual.requires_grad
    residual.zero_()
    x.detach().zero_()
    assert_operator(J, expected.diag())
    assert not J.matvec(x).requires_grad
    assert x.grad is None
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_with_autograd_turned_off(mode):
    with mode():
        A, x = normal(4, 3), normal(3)
        residual, J = jacobian(lambda p: (A @ p).exp(), x)
        assert_operator(J, residual[:, None] * A)
        assert lstr_xp.solve(J, -residual, 0.5).success


def test_data_made_in_inference_mode_serves_outside_it():
    with torch.inference_mode():
        x = normal(3)
    assert_operator(jacobian(torch.exp, x)[1], x.exp().diag())


def test_dropout_is_frozen():
    residual, J = jacobian(lambda p: nn.functional.dropout(p), torch.ones(20))
    assert_operator(J, residual.diag())


@pytest.mark.parametrize(
    "backward",
    [
        lambda ctx, g: g * slope(ctx),
        lambda ctx, g: g * torch.from_numpy(slope(ctx).detach().numpy()),
    ],
)
def test_a_function_with_no_forward_mode_rule(backward):
    x = normal(4)
    assert_operator(jacobian(custom(backward), x)[1], (3 * x**2).diag())


OPAQUE = {
    "once": torch.autograd.function.once_differentiable(lambda ctx, g: g * slope(ctx)),
    "detached": lambda ctx, g: g.detach() * slope(ctx),
    "half detached": lambda ctx, g: (g + g.detach()) / 2 * slope(ctx),
    "numpy": lambda ctx, g: torch.from_numpy(g.numpy()) * slope(ctx),
    "clipped": lambda ctx, g: (g * slope(ctx)).sign(),
}


@pytest.mark.parametrize("share", [1.0, 1e-9])
@pytest.mark.parametrize("name", OPAQUE)
def test_a_backward_that_is_not_differentiable_is_refused(name, share):
    cube = custom(OPAQUE[name])
    with pytest.raises(RuntimeError, match=r"(?s)not differentiable.*once_differentiable"):
        jacobian(lambda p: p + share * cube(p), normal(4))


def test_a_hook_that_leaves_autograd_is_refused():
    def fn(p):
        (y := 2 * p).register_hook(torch.Tensor.detach)
        return y + p

    with pytest.raises(RuntimeError, match="or a hook in it"):
        jacobian(fn, normal(4))


@pytest.mark.parametrize(
    ("fn", "params", "error", "message"),
    [
        (None, normal(2), TypeError, "fn must be callable"),
        (torch.sin, [1.0], TypeError, r"params\[0\] must be a tensor, got float"),
        (torch.sin, np.ones(2), TypeError, "params must be a tensor, got ndarray"),
        (torch.sin, nn.Tanh(), TypeError, "named_parameters"),
        (torch.sin, {"n": torch.arange(2)}, TypeError, r"params\['n'\] has dtype torch.int64"),
        (torch.sin, normal(2).half(), TypeError, "single or double"),
        (torch.sin, normal(2).to_sparse(), TypeError, "to_dense"),
        (torch.sin, {}, ValueError, "params is empty"),
        (sum, [normal(2), normal(2).to("meta")], ValueError, "both cpu and meta"),
        (lambda p: p.tolist(), normal(2), TypeError, r"fn\(params\)\[0\] must be a tensor"),
        (lambda p: p[:0], normal(2), ValueError, r"fn\(params\) is empty"),
        (lambda p: p.detach(), normal(2), ValueError, "does not depend on params"),
        (lambda p: normal(2).requires_grad_(), normal(2), ValueError, "functional_call"),
    ],
)
def test_bad_input(fn, params, error, message):
    with pytest.raises(error, match=message):
        jacobian(fn, params)


def test_products_check_their_argument():
    _, J = jacobian(lambda p: p[:2], normal(3))
    with pytest.raises(ValueError, match=r"u must have shape \(2,\), got \(3,\)"):
        J.rmatvec(normal(3))
    with pytest.raises(TypeError, match="v must be a real tensor"):
        J.matvec(1j * normal(3))
