"""`GaussNewton` as a `torch.optim.Optimizer`."""

import copy
import io

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.testing import assert_close  # noqa: E402

from lstr_xp.torch import GaussNewton  # noqa: E402
from tests.support import mgh  # noqa: E402
from tests.torch.test_least_squares import T, fitted, vector  # noqa: E402

INPUTS = torch.randn(48, 3, generator=torch.Generator().manual_seed(0))
TARGETS = INPUTS.sin()


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 8), *middle, nn.Tanh(), nn.Linear(8, 3))


def cost_of(model):
    return (model(INPUTS) - TARGETS).square().sum().item() / 2


def train(model, optimizer, steps, size=48):
    batches = [slice(i * size % 48, i * size % 48 + size) for i in steps]
    return [optimizer.step(lambda s=s: model(INPUTS[s]) - TARGETS[s]).item() for s in batches]


def test_its_steps_are_those_of_least_squares(either_jacobian):
    x, states = nn.Parameter(vector(-1.2, 1)), []
    fitted(mgh.rosenbrock, x, callback=states.append)
    optimizer, place = GaussNewton([x]), x.data_ptr()
    for state in states:
        before = mgh.rosenbrock(x.detach()).square().sum() / 2
        assert_close(optimizer.step(lambda: mgh.rosenbrock(x)), before)
        assert_close(x.detach(), state.x)
    assert optimizer.step(lambda: mgh.rosenbrock(x)) < 1e-28
    assert x.data_ptr() == place and x.grad is None and isinstance(optimizer, torch.optim.Optimizer)


@pytest.mark.parametrize("size", [48, 16])
def test_it_trains(size, either_jacobian):
    before = cost_of(model := network())
    with torch.no_grad():
        train(model, GaussNewton(model.parameters()), range(15), size)
    assert cost_of(model) < before / 20


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_state_dict_resumes_exactly(dtype, either_jacobian, monkeypatch):
    monkeypatch.setitem(globals(), "INPUTS", INPUTS.to(dtype))
    model, stored = network().to(dtype), io.BytesIO()
    train(model, optimizer := GaussNewton(model.parameters()), range(5), 16)
    torch.save(optimizer.state_dict(), stored)
    twin, fresh = copy.deepcopy(model), copy.deepcopy(model)
    stored.seek(0)
    (resumed := GaussNewton(twin.parameters())).load_state_dict(torch.load(stored))
    costs = train(model, optimizer, range(5, 9), 16)
    assert train(twin, resumed, range(5, 9), 16) == costs
    assert train(fresh, GaussNewton(fresh.parameters()), range(5, 9), 16) != costs
    assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_groups_frozen_and_tied_weights(either_jacobian):
    torch.manual_seed(0)
    first, last = nn.Linear(3, 3), nn.Linear(3, 3)
    last.weight, bias = first.weight, first.bias.requires_grad_(False).clone()
    before = cost_of(model := nn.Sequential(first, nn.Tanh(), last))
    optimizer = GaussNewton([{"params": first.parameters(), "name": "first"}])
    train(model, optimizer, range(2))
    optimizer.add_param_group({"params": [last.bias]})
    costs = train(model, optimizer, range(4))
    assert costs == sorted(costs, reverse=True) and cost_of(model) < before / 4
    assert first.bias.equal(bias) and last.weight is first.weight
    first.bias.requires_grad_()
    train(model, optimizer, range(1))
    assert not first.bias.equal(bias)


@pytest.mark.parametrize("momentum", [0.1, None])
def test_batch_norm_sees_each_batch_once(momentum, either_jacobian):
    model = network(nn.BatchNorm1d(8, momentum=momentum))
    optimizer = GaussNewton(model.parameters())
    for step in range(3):
        before = cost_of(twin := copy.deepcopy(model))
        train(model, optimizer, [step])
        assert_close(dict(model.named_buffers()), dict(twin.named_buffers()), rtol=0, atol=0)
        assert cost_of(copy.deepcopy(model)) < before


def test_dropout_is_one_function_within_a_step(either_jacobian):
    model, masks = network(nn.Dropout()), []
    model[1].register_forward_hook(lambda _, __, out: masks.append(out == 0))
    optimizer = GaussNewton(model.parameters())
    train(model, optimizer, [0])
    assert len(masks) > 1 and all(mask.equal(masks[0]) for mask in masks)
    train(model, optimizer, [1])
    assert not masks[-1].equal(masks[0])


def test_a_closure_that_differentiates(either_jacobian):
    """u′ = u and u(0) = 1, by both of PyTorch's interfaces."""
    torch.manual_seed(0)
    u, t = nn.Sequential(nn.Linear(1, 6), nn.Tanh(), nn.Linear(6, 1)).double(), T[:, None] / 2
    optimizer = GaussNewton(u.parameters())

    def classic():
        (slope,) = torch.autograd.grad(
            u(s := t.clone().requires_grad_()).sum(), s, create_graph=True
        )
        return slope - u(t), u(t[:1]) - 1

    for _ in range(12):
        optimizer.step(classic)
        optimizer.step(lambda: (torch.func.grad(lambda s: u(s).sum())(t) - u(t), u(t[:1]) - 1))
    assert_close(u(t), t.exp(), rtol=1e-2, atol=0)


def test_an_exception_leaves_the_parameters_as_they_were():
    x, calls = nn.Parameter(vector(1)), []

    def closure():
        calls.append(1)
        return x - 5 + 1 / (2 - len(calls))

    with pytest.raises(ZeroDivisionError):
        GaussNewton([x]).step(closure)
    assert x.item() == 1


def test_bad_use():
    x, y = nn.Parameter(vector(1)), nn.Parameter(vector(1))
    with pytest.raises(ValueError, match="has no lr"):
        GaussNewton([{"params": [x], "lr": 0.1}])
    with pytest.raises(ValueError, match="the same for all groups"):
        GaussNewton([{"params": [x]}, {"params": [y], "autoscale": False}]).step(lambda: x + y)
    with pytest.raises(TypeError, match="closure must be callable"):
        GaussNewton([x]).step(None)
    with pytest.raises(ValueError, match="must be finite at the start"):
        GaussNewton([x]).step(lambda: x * np.nan)
    with pytest.raises(ValueError, match="no parameter that requires grad"):
        GaussNewton([x.requires_grad_(False)]).step(lambda: x)


def test_new_data_after_convergence(either_jacobian):
    optimizer = GaussNewton([p := nn.Parameter(vector(1, 1))])
    for height, rate in (2, 2), (5, 0.3):
        y = height * (-rate * T).exp() + 0.01 * (9 * T).cos()
        costs = [optimizer.step(lambda y=y: p[0] * (-p[1] * T).exp() - y) for _ in range(10)]
        assert costs[-1] < 1e-3


def test_autocast_is_off_in_a_step(either_jacobian):
    expected = train(model := network(), GaussNewton(model.parameters()), range(3))
    model = network()
    with torch.autocast("cpu"):
        assert train(model, GaussNewton(model.parameters()), range(3)) == expected
