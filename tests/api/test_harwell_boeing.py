"""The four least-squares problems of the Harwell-Boeing collection, against the SVD."""

import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from lstr_xp import Solver, Status, solve
from tests.support.oracle import Oracle, norm, relative_error

NAMES = ["well1033", "illc1033", "well1850", "illc1850"]
RTOL, EPS = 2.0**-26, 2.0**-52


@cache
def load(folder, name):
    io = pytest.importorskip("scipy.io")
    with warnings.catch_warnings(action="ignore"):  # SciPy is changing the type that this returns
        A, b = (io.mmread(folder / "lsq" / f"{name}{end}.mtx.gz") for end in ("", "_rhs1"))
    oracle = Oracle(A.toarray(), b)
    free = norm(oracle.tikhonov(0.0))
    return SimpleNamespace(A=A.tocsr(), b=b.ravel(), oracle=oracle, free=free)


@pytest.fixture(params=NAMES)
def survey(request, data_folder):
    return load(data_folder, request.param)


def check(survey, result, radius, within, rtol=RTOL):
    """The first two promises with no allowance for rounding, and the distance to the truth."""
    A, b, x = survey.A, survey.b, result.x
    expected, multiplier = survey.oracle.solve(radius)
    assert result.status is Status.CONVERGED
    assert norm(x) <= radius * (1 + 20 * EPS)
    assert norm(A.T @ (A @ x - b) + result.multiplier * x) <= 10 * rtol * norm(A.T @ b)
    assert result.on_boundary is bool(multiplier > 0)
    assert relative_error(x, expected) < within
    assert norm(A @ x - b) == pytest.approx(survey.oracle.residual(expected), rel=within)


@pytest.mark.parametrize("fraction", [0.01, 0.6, 0.9, 0.99, 2.0])
def test_the_default_options(survey, fraction):
    radius = fraction * survey.free
    check(survey, solve(survey.A, survey.b, radius), radius, within=1e-2)


def test_a_tight_tolerance(survey):
    radius = 0.9 * survey.free
    result = solve(survey.A, survey.b, radius, rtol=1e-13)
    check(survey, result, radius, within=1e-7, rtol=1e-13)
    assert result.multiplier == pytest.approx(survey.oracle.solve(radius)[1], rel=1e-6, abs=0)


@pytest.mark.parametrize("max_vectors", [None, 0])
def test_the_radius_at_which_galahad_gives_up(data_folder, max_vectors):
    survey = load(data_folder, "illc1033")
    check(survey, solve(survey.A, survey.b, 10199, max_vectors=max_vectors), 10199, within=1e-4)


@pytest.mark.parametrize("fraction", [0.99, 2.0], ids=["boundary", "interior"])
def test_32_vectors_need_one_pass(survey, fraction):
    radius = fraction * survey.free
    result = solve(survey.A, survey.b, radius, max_vectors=32)
    check(survey, result, radius, within=1e-3)
    assert result.products <= 2 * result.iterations + 4
    assert result.iterations > (1000 if survey.oracle.values[-1] < 1e-2 else 100)


@pytest.mark.parametrize("fraction", [0.99, 2.0], ids=["boundary", "interior"])
def test_32_vectors_are_as_accurate_as_the_stored_basis(data_folder, fraction):
    """Without reorthogonalisation both solves make the same basis, so only the window differs."""
    survey = load(data_folder, "illc1850")
    problem = survey.A, survey.b, fraction * survey.free
    stored, compressed = (solve(*problem, reorthogonalize=False, max_vectors=n) for n in (9999, 32))
    assert (compressed.iterations, compressed.products) == (stored.iterations, stored.products)
    assert relative_error(compressed.x, stored.x) < 1e-9


def test_a_compressed_path_costs_little_more_than_its_hardest_radius(survey):
    radii = survey.free * np.linspace(0.1, 0.8, 25)
    results = Solver(survey.A, survey.b, max_vectors=32).path(radii)
    hardest = solve(survey.A, survey.b, radii[-1], max_vectors=32)
    assert sum(result.products for result in results) <= 1.2 * hardest.products
    for i in (0, 12, 20, 24):
        check(survey, results[i], radii[i], within=1e-2)


def test_the_discrepancy_principle_costs_one_solve(survey):
    radius = 0.6 * survey.free
    x, multiplier = survey.oracle.solve(radius)
    result = Solver(survey.A, survey.b, max_vectors=32).discrepancy(survey.oracle.residual(x))
    assert relative_error(result.x, x) < 1e-4
    assert result.multiplier == pytest.approx(multiplier, rel=1e-6)
    assert result.products <= 1.1 * solve(survey.A, survey.b, radius, max_vectors=32).products
