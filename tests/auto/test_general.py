"""`auto` with a regulariser and with bounds."""

import numpy as np
import pytest

from benchmarks import ill_posed
from lstr_xp import Solver
from tests.auto.support import counted, gap, ridge
from tests.auto.test_choice import scene

nnls = pytest.importorskip("scipy.optimize").nnls
T = ill_posed.midpoints(60)


def gradient(shape):
    D, eye = np.diff(np.eye(shape[0]), axis=0), np.eye(shape[0])
    return D if len(shape) == 1 else np.vstack([np.kron(D, eye), np.kron(eye, D)])


def spots():
    x = np.zeros(60)
    x[[10, 25, 47]] = 1, 2, 1
    return ill_posed.dense(np.exp(-(np.subtract.outer(T, T) ** 2) / 2e-3), x)


CASES = {
    "few components": (lambda: ill_posed.phillips(60), (60,), False),
    "many components": (lambda: ill_posed.tomography(scene(12), 12), (12, 12), False),
    "denoising": (lambda: ill_posed.dense(3 * np.eye(60), np.sin(5 * T)), (60,), False),
    "bounds": (lambda: ill_posed.heat(60), None, True),
    "bounds on most of x": (spots, None, True),
    "both": (lambda: ill_posed.heat(60), (60,), True),
}


@pytest.mark.parametrize("name", CASES)
def test_the_error_is_near_the_best(name):
    make, shape, positive = CASES[name]
    case, L = make(), shape and gradient(shape)
    A, b, penalty = case.A, case.data(0.03, 0), np.eye(case.x.size) if L is None else L

    def oracle(lam):
        if not positive:
            return ridge(A, b, lam, L)
        return nnls(np.vstack([A, lam**0.5 * penalty]), np.r_[b, np.zeros(len(penalty))])[0]

    options = {"regularizer": L, "bounds": (0, None) if positive else None}
    operator, calls = counted(A)
    solver = Solver(operator, b, **options)
    result = solver.auto()
    assert result.success and result.products == len(calls)
    assert gap(result.x, oracle(result.multiplier)) < 1e-3
    errors = [gap(oracle(lam), case.x) for lam in result.multiplier * np.logspace(-3, 3, 19)]
    assert gap(result.x, case.x) < 1.8 * min(errors)
    told = Solver(operator, b, **options).tikhonov(result.multiplier)
    # With both, `tikhonov`'s count moves by a fifth when λ moves by 1%, and the ratio is about 3.
    assert result.products <= (3.7 if name == "both" else 3) * told.products
    assert solver.auto().multiplier == result.multiplier


def test_an_x_in_the_null_space_gets_a_finite_multiplier():
    case = ill_posed.gravity(40, f=np.ones_like)
    result = Solver(case.A, case.data(0.01, 1), regularizer=gradient((40,))).auto()
    assert result.multiplier < np.inf and gap(result.x, case.x) < 0.01


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_backends(backend, dtype):
    backend.spare(dtype == "complex128")
    case, L = ill_posed.gravity(12), gradient((12,))
    b = case.data(0.01, 0) + (1j * case.data(0.01, 1) if dtype == "complex128" else 0)
    A, data, penalty = (backend.asarray(part.astype(dtype)) for part in (case.A, b, L))
    result = Solver(A, data, regularizer=penalty).auto()
    found = backend.result(result.x, dtype)
    assert gap(found, ridge(case.A, b, result.multiplier, L)) < 1e-2
    assert gap(found.real, case.x) < 0.15


@pytest.mark.parametrize("options", [{"regularizer": gradient((5,))}, {"bounds": (1, 2)}])
def test_no_data(options):
    result = Solver(np.eye(5), np.zeros(5), **options).auto()
    assert result.success and np.all(result.x == ("bounds" in options))


@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"regularizer": np.eye(20)[1:]}])
def test_dask(options):
    da, rng = pytest.importorskip("dask.array"), np.random.default_rng(0)
    A = rng.standard_normal((40, 20)) / np.arange(1, 21) ** 2
    b = A @ np.ones(20) + 0.01 * rng.standard_normal(40)
    result = Solver(da.from_array(A, (20, 20)), da.from_array(b, 20), **options).auto()
    assert gap(result.x.compute(), Solver(A, b, **options).auto().x) < 1e-4
