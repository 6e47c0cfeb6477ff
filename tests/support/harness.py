"""Solves a NumPy problem on a backend, and checks all that holds for every result."""

import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from lstr_xp import AccuracyWarning, ConvergenceWarning, Operator, Status, solve

from .oracle import Oracle, assert_promises, norm, random_problem, relative_error, widened

# JAX compiles for each shape and dtype, so most tests share this one.
M, N = 12, 8
SUCCESSES = (Status.CONVERGED, Status.STEIHAUG_TOINT, Status.FRACTION_OPT, Status.CALLBACK)


def widest(backend, kind="real"):
    """The backend's most precise dtype, so that a device without float64 skips nothing."""
    single, double = ("float32", "float64") if kind == "real" else ("complex64", "complex128")
    return double if double in backend.dtypes else single


def small(backend, kind="real", **shape):
    """An M × N problem, with Δ = 1 on the boundary and Δ = 100 inside."""
    return random_problem(M, N, widest(backend, kind), **shape)


def is_single(array):
    return np.finfo(array.dtype).bits == 32


def accuracy(array):
    """The error in x that the default tolerance allows at a condition number of about 10."""
    return 5e-4 if is_single(array) else 5e-6


class Counted:
    """A matrix on a backend as an object with two products, which counts them.

    `spoil(call, product)` may change the result of each call, counted from 1.
    """

    def __init__(self, backend, A, spoil=None):
        self._matrix, self._adjoint = backend.asarray(A), backend.asarray(A.conj().T)
        self._spoil, self.calls = spoil, 0

    def matvec(self, x):
        return self._counted(self._matrix @ x)

    def rmatvec(self, y):
        return self._counted(self._adjoint @ y)

    def _counted(self, product):
        self.calls += 1
        return self._spoil(self.calls, product) if self._spoil else product


def operand(backend, A, form):
    """A as "dense", as an "operator", or in a sparse format."""
    if form == "operator":
        counted = Counted(backend, A)
        return Operator(counted.matvec, counted.rmatvec, dtype=backend.asarray(A).dtype)
    return backend.asarray(A) if form == "dense" else backend.sparse(A, form)


@contextmanager
def ending(status):
    """A failure must give one warning, with its message; a success must give none."""
    if status in SUCCESSES:
        yield
        return
    with pytest.warns(ConvergenceWarning) as caught:
        yield
    assert len(caught) == 1
    assert status.value in str(caught[0].message)


@contextmanager
def any_ending():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", AccuracyWarning)
        yield


def on_host(backend, result, dtype=None):
    """The result with x as a NumPy array, after a check of its library, device and dtype."""
    return replace(result, x=backend.result(result.x, dtype))


def solved(backend, A, b, radius, form="dense", status=Status.CONVERGED, **options):
    """`solve` with this status, true fields and untouched inputs. Its x is on the host."""
    matrix, rhs = operand(backend, A, form), backend.asarray(b)
    with ending(status):
        result = on_host(backend, solve(matrix, rhs, radius, **options), np.result_type(A, b))
    assert result.status is status
    assert result.x.shape == (A.shape[1], *b.shape[1:])
    assert np.array_equal(backend.to_numpy(rhs), b)
    assert form != "dense" or np.array_equal(backend.to_numpy(matrix), A)
    assert_true(result, A, b, radius, options.get("rtol"), options.get("atol", 0.0))
    return result


def assert_true(result, A, b, radius=np.inf, rtol=None, atol=0.0, slack=0.0):
    """The promises hold, and the reported norms are those of x, the gradient's within `slack`."""
    assert_promises(result, result.x, A, b, radius, rtol, atol)
    assert result.success is (result.status in SUCCESSES)
    eps = float(np.finfo(result.x.dtype).eps)
    A, b, x = widened(A), widened(b).ravel(), widened(result.x).ravel()
    size, residual = norm(A), A @ x - b
    rounding = 20 * eps * (size * norm(x) + norm(b))
    assert result.x_norm == pytest.approx(norm(x), rel=20 * eps, abs=0)
    assert result.residual_norm == pytest.approx(norm(residual), rel=eps**0.5, abs=rounding)
    gradient = norm(A.conj().T @ residual + result.multiplier * x)
    assert result.gradient_norm == pytest.approx(gradient, rel=0.1, abs=size * rounding + slack)
    if result.on_boundary and radius < np.inf:
        assert norm(x) == pytest.approx(radius, rel=20 * eps, abs=0)


def assert_optimal(result, A, b, radius, within=None):
    """x, λ and `on_boundary` are the oracle's."""
    within = within or accuracy(result.x)
    x, multiplier = Oracle(A, b).solve(radius)
    assert relative_error(result.x, x) <= within
    assert result.multiplier == pytest.approx(multiplier, rel=10 * within, abs=0)
    assert result.on_boundary is bool(multiplier > 0)


def optimal(backend, A, b, radius, form="dense", within=None, **options):
    """`solved`, with the oracle's answer."""
    result = solved(backend, A, b, radius, form, **options)
    assert_optimal(result, A, b, radius, within)
    return result


def radius_at(A, b, fraction):
    """This fraction of the norm of the least-squares solution."""
    return fraction * norm(Oracle(A, b).tikhonov(0.0))
