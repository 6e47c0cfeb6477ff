"""`least_squares` with default options, against NIST's certified values."""

import pytest

pytest.importorskip("torch")

from lstr_xp.torch import least_squares
from tests.support import nist


@pytest.mark.parametrize("start", [1, 2])
@pytest.mark.parametrize("name", nist.MODELS)
def test_certified_values(data_folder, name, start):
    problem = nist.read(data_folder, name)
    fit = least_squares(problem.residual, problem.starts[start - 1])
    assert fit.success
    assert problem.digits(fit.x) >= 6
    # Lanczos1's residual is 1e-13, so rounding leaves only three digits of its cost.
    assert fit.cost == pytest.approx(problem.cost, rel=1e-8, abs=1e-27)
    deviations = fit.covariance().diagonal().sqrt().tolist()
    assert deviations == pytest.approx(
        problem.deviations.tolist(), 2e-3 if fit.cost < 1e-20 else 1e-6, 0
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_is_avoided_from_nearby_starts_too(data_folder, seed):
    problem = nist.read(data_folder, "BoxBOD")
    start = nist.perturbed(problem.starts[0], 0.3, seed)
    fit = least_squares(problem.residual, start)
    assert problem.digits(fit.x) >= 6
    assert problem.is_minimiser(fit.x)
    assert not problem.is_minimiser(start)
