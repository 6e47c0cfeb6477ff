"""The real GALAHAD beside ours, on well-conditioned problems."""

import numpy as np
import pytest

from benchmarks import galahad_c
from lstr_xp.galahad import LSTR
from tests.galahad.test_specfile import EVERY_KEYWORD
from tests.support.galahad_caller import Caller
from tests.support.oracle import Oracle, example, norm, random_problem, relative_error

module = pytest.importorskip(
    "galahad.lstr", reason="galahad-optrove is not installed, or has no wheel for this platform"
)

PROBLEMS = {
    "example": example(),
    "tall": random_problem(150, 90, cond=6),
    "wide": random_problem(80, 140, cond=4, seed=1),
    "square": random_problem(120, 120, cond=8, seed=2),
}


def beside(name, shares, **controls):
    """Our caller and GALAHAD's (x, inform), for radii that are these shares of the free ‖x‖."""
    A, b = PROBLEMS[name]
    radii = [share * norm(Oracle(A, b).tikhonov(0)) for share in shares]
    theirs = galahad_c.solve(A.dot, A.T.dot, A.shape[1], b, radii, **controls)
    return Caller(A, b, **controls), radii, theirs


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("share", [0.1, 0.8, 2])
@pytest.mark.parametrize(
    "controls",
    [
        {},
        {"itmin": 62},
        {"itmax": 500, "itmax_on_boundary": 400, "time_limit": 1e6},
        {"bitmax": 3},
        {"extra_vectors": 2},
        {"stop_relative": 1e-11},
        {"stop_relative": 0.0, "stop_absolute": 1e-7},
        {"steihaug_toint": True},
        {"space_critical": True},
    ],
    ids=lambda controls: "+".join(controls),
)
def test_same_status_counts_and_x(name, share, controls):
    caller, (radius,), ((x, inform),) = beside(name, [share], **controls)
    assert relative_error(caller.solve(radius, expect=inform["status"]), x) < 1e-6
    for count in ("iter", "iter_pass2"):
        assert caller.inform[count] == pytest.approx(inform[count], abs=2)
    assert caller.inform["r_norm"] == pytest.approx(inform["r_norm"], rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("itmax", [1, 7])
def test_same_iterate_at_the_limit(name, itmax):
    caller, (radius,), ((x, inform),) = beside(name, [2], itmax=itmax)
    assert relative_error(caller.solve(radius, expect=inform["status"]), x) < 1e-12
    for key in ("iter", "x_norm", "r_norm", "Atr_norm"):
        assert caller.inform[key] == pytest.approx(inform[key], rel=1e-10)


@pytest.mark.parametrize("name", PROBLEMS)
def test_same_iterate_at_the_boundary_limit(name):
    caller, (radius,), ((x, inform),) = beside(name, [0.5], itmax_on_boundary=3)
    assert relative_error(caller.solve(radius, expect=-18), x) < 1e-8  # GALAHAD says 0
    assert caller.inform["iter"] == inform["iter"]


@pytest.mark.parametrize("name", PROBLEMS)
def test_same_shortened_second_pass(name):
    # A later cut would fall where the example's basis has lost its orthogonality. There a change
    # of b in its last bit moves GALAHAD's own x by 1e-5 and more.
    caller, (radius,), ((x, inform),) = beside(name, [0.6], fraction_opt=0.99)
    assert relative_error(caller.solve(radius), x) < 1e-8
    assert caller.inform["iter_pass2"] == inform["iter_pass2"] < inform["iter"]


@pytest.mark.parametrize("name", PROBLEMS)
def test_same_restart(name):
    caller, radii, theirs = beside(name, [0.8, 0.3])
    for status, radius, (x, inform) in zip((1, 5), radii, theirs, strict=True):
        assert relative_error(caller.solve(radius, status, expect=inform["status"]), x) < 1e-6
        assert caller.inform["iter"] == pytest.approx(inform["iter"], abs=2)


def test_same_keys_defaults_and_types():
    ours = LSTR()
    defaults, theirs = ours.initialize(), module.initialize()
    inform, their_inform = ours.information(), module.information()
    module.terminate()
    ours.load_options(theirs)
    assert defaults == theirs | {"prefix": theirs["prefix"].strip(), "f_indexing": False}
    assert all(type(defaults[key]) is type(value) for key, value in theirs.items())
    caller = Caller()
    caller.solve(np.float32(1))
    for found in (inform, caller.inform):
        assert {key: type(value) for key, value in found.items()} == {
            key: type(value) for key, value in their_inform.items()
        }


def test_same_specfile(tmp_path):
    (path := tmp_path / "RUNLSTR.SPC").write_text(EVERY_KEYWORD)
    theirs, ours = galahad_c.read_specfile(str(path)), LSTR()
    theirs["prefix"] = theirs["prefix"].decode().strip()
    assert ours.read_specfile(ours.initialize(), path) == theirs
