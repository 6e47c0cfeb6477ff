"""GALAHAD's interface: the controls that steer the iteration."""

import tracemalloc

import numpy as np
import pytest

from tests.support.galahad_caller import Caller, ready


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"itmax": 3.0}, TypeError),
        ({"steihaug_toint": "no"}, TypeError),
        ({"stop_relative": "1e-8"}, TypeError),
        ({"fraction_opt": np.nan}, ValueError),
        ({"prefix": 1}, TypeError),
        ({"out": "log.txt"}, TypeError),
    ],
)
def test_a_bad_control_is_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        ready(**options)


def test_an_unknown_control_warns():
    with pytest.warns(UserWarning, match="'it_max'.*did you mean 'itmax'"):
        ready(it_max=3)


def test_controls_are_copied_and_add_up():
    caller, options = Caller(), {"itmax": 3}
    caller.lstr.import_control(options)
    options["itmax"] = 5
    caller.lstr.load_options({"f_indexing": True, "deallocate_error_fatal": True})
    caller.solve(1, expect=-18)
    assert caller.inform["iter"] == 3


@pytest.mark.parametrize("radius", [1, 10])
def test_itmin(radius):
    caller = Caller(itmin=64)
    caller.solve(radius)
    assert caller.inform["iter"] == 64
    caller.assert_solved(radius)


def test_bitmax():
    caller = Caller(bitmax=1)
    caller.solve(1)
    assert caller.inform["biter_max"] == 1
    caller.assert_solved(1)


@pytest.mark.parametrize(
    "options", [{"stop_relative": 1e-2}, {"stop_absolute": 2.0, "stop_relative": -1}]
)
def test_tolerances(options):
    caller = Caller(**options)
    caller.solve(1)
    assert 0.2 < caller.inform["Atr_norm"] < 2.14  # ‖Aᵀb‖ is 213.4
    caller.assert_true_inform(1)


@pytest.mark.parametrize("fraction", [-1, 0, 0.5, 0.9, 0.9999, 2])
def test_fraction_opt(fraction):
    caller = Caller(fraction_opt=fraction)
    caller.solve(1)
    assert 10 - caller.inform["r_norm"] >= min(fraction, 1) * (10 - 6.542487833)
    assert (caller.inform["iter_pass2"] < caller.inform["iter"]) == (fraction < 1)
    caller.assert_true_inform(1)


def test_time_limit_counts_the_callers_time(monkeypatch):
    caller = Caller(time_limit=5.5)
    monkeypatch.setattr("lstr_xp._settings.monotonic", lambda: caller.requests[2])
    caller.solve(1, expect=-19, match="time_limit")
    assert caller.inform["iter"] == 6
    caller.assert_true_inform(1)


@pytest.mark.parametrize(
    ("options", "saved"),
    [
        ({"extra_vectors": -3}, 0),
        ({"extra_vectors": 10}, 9),
        ({"extra_vectors": 10**9}, None),
        ({"extra_vectors": 10, "space_critical": True}, 0),
    ],
)
def test_extra_vectors_shorten_the_second_pass(options, saved):
    caller = Caller(**options)
    caller.solve(1)
    caller.assert_solved(1)
    assert caller.inform["iter_pass2"] == (0 if saved is None else caller.inform["iter"] - saved)


@pytest.mark.parametrize("shape", [(100_000, 2000), (2000, 100_000)])
@pytest.mark.parametrize(("radius", "extra_vectors"), [(200, 0), (np.inf, 0), (np.inf, 10)])
def test_memory_is_a_fixed_number_of_vectors(shape, radius, extra_vectors):
    (m, n), k = shape, min(shape)
    diagonal, b = np.linspace(0.04, 1, k), np.ones(m)
    solver = ready(stop_relative=1e-4, extra_vectors=extra_vectors)
    status, u, v = 1, b, None
    tracemalloc.start()
    try:
        while status > 0:
            status, _, u, v = solver.solve_problem(status, m, n, radius, u, v)
            if status == 2:
                u[:k] += diagonal * v[:k]
            elif status == 3:
                v[:k] += diagonal * u[:k]
            elif status == 4:
                u = b
        peak, solved = tracemalloc.get_traced_memory()[1], solver.information()
        del _, u, v
        solver.terminate()
        left = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert status == 0
    assert solved["iter"] > 30
    assert peak < 8 * (6 * m + (10 + extra_vectors) * n)
    assert left < 8 * max(shape) / 2
