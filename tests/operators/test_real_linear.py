"""Operators that are linear over the reals only. The oracle solves their real form."""

from copy import copy

import numpy as np
import pytest

from lstr_xp import Operator, Solver, solve, solve_batch
from lstr_xp._basis.storage import plan_basis
from tests.support.backends import Backend
from tests.support.harness import M, N, accuracy, widest
from tests.support.oracle import Oracle, norm, random_problem, relative_error
from tests.support.tuning import always_tuned

KINDS = ["real data", "real x", "conjugate"]


def reals(array):
    array = np.ravel(array)
    return np.concatenate([array.real, array.imag]) if np.iscomplexobj(array) else array


def real_form(matvec, like):
    """The real matrix of a NumPy product that takes arrays like this one."""
    units = np.eye(like.size, dtype=like.dtype)
    units = np.vstack([units, 1j * units]) if np.iscomplexobj(like) else units
    return np.column_stack([reals(matvec(unit.reshape(like.shape))) for unit in units])


def assert_solves(x, matvec, b, radius):
    expected, _ = Oracle(real_form(matvec, x), reals(b)).solve(radius)
    assert relative_error(reals(x), expected) <= accuracy(x)


class Case:
    """x ↦ Re(Cx), a real x ↦ Cx, or x ↦ Cx + D conj(x), on vectors or on rows."""

    def __init__(self, backend, kind):
        self.backend, self.kind, dtype = backend, kind, widest(backend, "complex")
        self.C, b = random_problem(M, N, dtype, cond=4)
        self.D = 0.2 * random_problem(M, N, dtype, seed=1)[0]
        self.b = b.real if kind == "real data" else b
        self.x_dtype = widest(backend, "real" if kind == "real x" else "complex")
        self._C, self._D, self.calls = backend.asarray(self.C), backend.asarray(self.D), 0

    def on_host(self, x):
        if self.kind == "conjugate":
            return self.C @ x + self.D @ x.conj()
        return (self.C @ x).real if self.kind == "real data" else self.C @ x

    def matvec(self, x):
        xp, x = self.backend.xp, self._taken(x, self.x_dtype)
        if self.kind == "conjugate":
            return x @ self._C.T + xp.conj(x) @ self._D.T
        return xp.real(x @ self._C.T) if self.kind == "real data" else x @ self._C.T

    def rmatvec(self, u):
        xp, u = self.backend.xp, self._taken(u, self.b.dtype.name)
        w = u @ xp.conj(self._C)
        if self.kind == "conjugate":
            return w + xp.conj(u) @ self._D
        return xp.real(w) if self.kind == "real x" else w

    def _taken(self, array, dtype):
        self.calls += 1
        if array.dtype != getattr(self.backend.xp, dtype):
            pytest.fail(f"a product got {array.dtype}")
        return self.backend.xp.astype(array, self._C.dtype)

    def check(self, x, radius, b=None):
        x = self.backend.result(x, self.x_dtype)
        assert_solves(x, self.on_host, self.b if b is None else b, radius)


@pytest.fixture(params=KINDS)
def case(request, backend):
    return Case(backend, request.param)


def test_solve(case):
    for radius, max_vectors in [(1.0, None), (np.inf, None), (1.0, 3)]:
        case.calls = 0
        result = solve(case, case.backend.asarray(case.b), radius, max_vectors=max_vectors)
        case.check(result.x, radius)
        assert result.products == case.calls
        assert max_vectors or 0 <= result.products - 2 * result.iterations - 3 <= case.backend.ahead


def test_a_solver_and_its_copy(case):
    solver = Solver(case, case.backend.asarray(case.b))
    for each in (solver, copy(solver)):
        for radius, result in zip([100.0, 1.0], each.path([100.0, 1.0]), strict=True):
            case.check(result.x, radius)


def test_a_batch(case):
    b, radii = np.stack([case.b, case.b[::-1]]), [1.0, np.inf]
    result = solve_batch(case, case.backend.asarray(b), radii)
    for item, rhs, radius in zip(result, b, radii, strict=True):
        case.check(item.x, radius, rhs)


def test_scale_and_center(case):
    scale = np.linspace(1, 2, N)
    center = np.linspace(-1, 1, N) * (1 if case.kind == "real x" else 1 + 2j)
    region = {"scale": scale.tolist(), "center": center.tolist()}
    x = case.backend.result(solve(case, case.backend.asarray(case.b), 1.0, **region).x)
    z, shifted = (scale * (x - center)).astype(x.dtype), case.b - case.on_host(center)
    assert_solves(z, lambda z: case.on_host(z / scale), shifted, 1.0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_tuned_path(kind):
    pytest.importorskip("numba")
    case = Case(Backend(), kind)
    with always_tuned():
        case.check(solve(case, case.b, np.inf).x, np.inf)


def test_a_matvec_that_refuses_a_real_x(backend):
    case, xp = Case(backend, "real x"), backend.xp
    C = backend.asarray(case.C)  # PyTorch multiplies it by complex vectors only
    operator = Operator(lambda x: C @ x, lambda u: xp.real(u @ xp.conj(C)))
    case.check(solve(operator, backend.asarray(case.b), 1.0).x, 1.0)


def test_the_error_of_a_matvec_is_that_for_a_real_x():
    def matvec(x):
        raise TypeError(x.dtype.name)

    with pytest.raises(TypeError, match="float64"):
        solve(Operator(matvec, np.real), [1j, 1], 1.0)


def test_rfft2_of_a_real_image():
    rng = np.random.default_rng(0)
    mask = rng.uniform(0.5, 1, (4, 4))
    b = rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4))

    def matvec(x):
        return mask * np.fft.rfft2(x)

    operator = Operator(matvec, lambda u: np.fft.ifft2(mask * u, (4, 6), norm="forward").real)
    for radius in (0.3, np.inf):
        x = solve(operator, b, radius).x
        assert (x.shape, x.dtype) == ((4, 6), np.float64)
        assert_solves(x, matvec, b, radius)


def test_irfft_of_a_complex_spectrum():
    rng, twice = np.random.default_rng(0), np.array([1, 2, 2, 2, 2, 1])
    window, b = rng.uniform(0.5, 1, 10), rng.standard_normal(10)

    def matvec(x):
        return window * np.fft.irfft(x)

    operator = Operator(matvec, lambda u: twice * np.fft.rfft(window * u) / 10)
    for radius in (3.0, np.inf):
        assert_solves(solve(operator, b, radius, max_vectors=0).x, matvec, b, radius)
        assert_solves(solve(operator, b, radius).x, matvec, b, radius)


@pytest.mark.parametrize("name", ["Real", "Conj", "FFT", "FFT.H"])
def test_pylops(name):
    pylops = pytest.importorskip("pylops")
    C, b = random_problem(M, N, "complex128", cond=4)
    matrix, fft = pylops.MatrixMult(C, dtype=C.dtype), pylops.signalprocessing.FFT
    operator, b, dtype = {
        "Real": (pylops.Real(M) @ matrix, b.real, complex),
        "Conj": (matrix + 0.2 * pylops.Conj(M) @ matrix, b, complex),
        "FFT": (matrix @ fft(2 * N - 2, real=True), b, float),
        "FFT.H": (fft(2 * M - 2, real=True).H @ matrix, reals(b)[2:], complex),
    }[name]
    for radius in (1.0, np.inf):
        for x in (solve(operator, b, radius).x, solve_batch(operator, [b, -b], radius).x[0]):
            assert x.dtype == dtype
            assert_solves(x, operator.matvec, b, radius)


def test_a_second_pass_repeats_the_first_product_of_a_real_b():
    fft = pytest.importorskip("scipy.fft")  # it rounds real and complex input differently
    rng = np.random.default_rng(0)
    d = np.geomspace(1, 1e-2, 200) * np.exp(1j * rng.random(200))
    b = rng.standard_normal((2, 200))
    A = Operator(lambda x: fft.ifft(d * x), lambda y: d.conj() * fft.fft(y) / 200)
    expected, _ = Oracle(A.matvec(np.eye(200)).T, b[0]).solve(1000.0)
    assert relative_error(solve(A, b[0], 1000.0, max_vectors=0).x, expected) < 1e-5
    assert relative_error(solve_batch(A, b, 1000.0, max_vectors=0).x[0], expected) < 1e-5


def test_an_rmatvec_that_turns_complex():
    A, b = random_problem(M, N, "complex128")
    kinds = iter([np.real, np.asarray])
    with pytest.raises(TypeError, match=r"rmatvec returned complex128.*first result"):
        solve(Operator(A.dot, lambda u: next(kinds)(A.conj().T @ u)), b, 1.0)


def test_a_real_x_has_no_complex_center():
    with pytest.raises(TypeError, match=r"center.*x is real"):
        solve(Operator(lambda x: x + 0j, np.real), [1j, 1], 1.0, center=1j)


def test_the_dimension_of_a_plan():
    plan = plan_basis((30, 20), 0, 16, 1000, None, None)
    assert (plan.max_dimension, plan.within(5).max_dimension) == (20, 20)
    assert (plan.over_reals().orthogonal, plan.over_reals().within(5).max_dimension) == (40, 40)


def test_a_complex_matrix_needs_no_more_steps_than_its_rank():
    A, b = random_problem(30, 20, "complex128", cond=1e3)
    result = solve(A, b, np.inf)
    assert result.iterations <= 20
    assert norm(result.x) == pytest.approx(norm(np.linalg.lstsq(A, b)[0]))
