"""`Operator(matvec, x_shape=...)`."""

from contextlib import nullcontext

import numpy as np
import pytest

from lstr_xp import ConvergenceWarning, Operator, Status, solve, solve_batch
from lstr_xp._inputs import rewrite_inputs
from tests.support.backends import BACKENDS
from tests.support.oracle import Oracle, random_problem, relative_error

A, B = random_problem(12, 5, "float32")
X = Oracle(A, B).solve(1.0)[0]


@pytest.fixture(params=["torch", "jax"])
def library(request):
    return BACKENDS[request.param]()


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def test_trees_on_both_sides(library):
    matrix, b = library.asarray(A), library.asarray(B)

    def matvec(x):
        image = matrix[:, :4] @ x["image"].reshape(4) + matrix[:, 4] * x["offset"]
        return image[:3], image[3:]

    x = solve(Operator(matvec, x_shape={"image": (2, 2), "offset": ()}), (b[:3], b[3:]), 1.0).x
    found = np.r_[library.result(x["image"], "float32").ravel(), library.result(x["offset"])]
    assert relative_error(found, X) < 1e-4


def test_complex_and_real_linear_maps(library):
    C, d = random_problem(12, 5, "complex64")
    matrix, b, xp = library.asarray(C), library.asarray(d), library.xp
    x = solve(Operator(lambda x: matrix @ x, x_shape=5), b, 1.0).x
    assert relative_error(library.result(x), Oracle(C, d).solve(1.0)[0]) < 1e-4
    library.spare(True)
    x = solve(Operator(lambda x: matrix @ (x + 0j), x_shape=5, dtype=xp.float32), b, 1.0).x
    expected = Oracle(np.r_[C.real, C.imag], np.r_[d.real, d.imag]).solve(1.0)[0]
    assert relative_error(library.result(x, "float32"), expected) < 1e-4
    x = solve(Operator(lambda x: matrix @ x, x_shape=5, dtype=xp.complex64), b.real, 1.0).x
    assert relative_error(library.result(x), Oracle(C, d.real).solve(1.0)[0]) < 1e-4


def test_a_regularizer(library):
    L = Operator(lambda x: (x[1:] - x[:-1], {"sum": x.sum()}), x_shape=(5, 1))
    L = rewrite_inputs(library.asarray(A), library.asarray(B), {"regularizer": L}).options[
        "regularizer"
    ]
    dense, v = np.r_[np.diff(np.eye(5), axis=0), np.ones((1, 5))], B[:5]
    assert relative_error(library.result(L.matvec(library.asarray(v))), dense @ v) < 1e-6
    back = library.result(L.rmatvec(library.asarray(v)))
    assert back.shape == (5,) and relative_error(back, v @ dense) < 1e-6


@pytest.mark.parametrize("mode", ["plain", "no_grad", "inference_mode"])
def test_modes_and_batches(torch, mode):
    with getattr(torch, mode, nullcontext)():
        matrix, b = torch.tensor(A), torch.tensor(np.stack([B, -B]))
        x = solve(Operator(lambda x: matrix @ x, x_shape=(5,)), b[0], 1.0, weights=2).x
        rows = solve_batch(Operator(lambda x: x @ matrix.T, x_shape=(2, 5)), b, 1.0).x
    assert relative_error(x.numpy(), X) < 1e-4
    assert relative_error(rows.numpy(), np.stack([X, -X])) < 1e-4


def test_a_map_that_is_not_linear_is_no_success(torch):
    matrix = torch.tensor(A)
    with pytest.warns(ConvergenceWarning):
        result = solve(Operator(lambda x: matrix @ x + 1, x_shape=5), torch.tensor(B), 1.0)
    assert result.status in (Status.BAD_ADJOINT, Status.INACCURATE)


def test_what_cannot_be_derived(torch):
    matrix, b = torch.tensor(A), torch.tensor(B)
    with pytest.raises(TypeError, match="no path from x"):
        solve(Operator(lambda x: matrix @ x.detach(), x_shape=5), b, 1.0)
    with pytest.raises(ValueError, match=r"matvec returned shape \(5,\), but b has shape \(12,\)"):
        solve(Operator(lambda x: x, x_shape=5), b, 1.0)
    with pytest.raises(ValueError, match="x_shape is that of all items"):
        solve_batch(Operator(lambda x: x, x_shape=12), b[None], 1.0)


def test_other_libraries_and_bad_shapes():
    operator = Operator(A.dot, x_shape=5)
    for arguments in ({"A": operator}, {"A": A, "regularizer": operator}):
        with pytest.raises(TypeError, match="which numpy lacks; give rmatvec"):
            solve(b=B, radius=1.0, **arguments)
    for shape in (0, (2.0,), "5", {}, (2, None)):
        with pytest.raises(TypeError, match="x_shape must be a shape"):
            Operator(A.dot, x_shape=shape)
    with pytest.raises(TypeError, match="not both"):
        Operator(A.dot, A.T.dot, x_shape=5)


def test_an_inference_tensor_in_a_subclass_of_list():
    torch = pytest.importorskip("torch")

    class Factors(list):
        pass

    A, b = random_problem(12, 5)
    with torch.inference_mode():
        matrix = torch.tensor(A).clone()
    operator = Operator(lambda x: torch.linalg.multi_dot(Factors([matrix, x])), x_shape=(5,))
    x = solve(operator, torch.tensor(b), 0.2).x.numpy()
    assert relative_error(x, Oracle(A, b).solve(0.2)[0]) < 1e-6
