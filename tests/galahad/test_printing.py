"""GALAHAD's interface: the controls that print."""

import io

import numpy as np
import pytest

from tests.support.galahad_caller import Caller


def printed(radius=0.1, expect=0, **options):
    out = io.StringIO()
    caller = Caller(out=out, **options)
    caller.solve(radius, expect=expect)
    return out.getvalue().splitlines(), caller


def table(lines):
    return np.array([line.split() for line in lines if line.split()[0].isdigit()], float)


def test_level_1_prints_each_iteration_with_its_true_multiplier():
    lines, caller = printed(print_level=1)
    rows = table(lines)
    assert rows[:, 0].tolist() == list(range(1, caller.inform["iter"] + 1))
    assert rows[1, 1:] == pytest.approx([8.38980380, 18.9, 0.1, 920], rel=1e-8)
    assert len(lines) == len(rows) + 2
    assert lines[-1].startswith("status 0")
    caller.assert_solved(0.1)


def test_level_2_adds_requests_and_newton_steps():
    lines, caller = printed(radius=1, print_level=2)
    text = "\n".join(lines)
    assert {status: text.count(f"request {status}") for status in (2, 3, 4)} == caller.requests
    assert text.count("meet the boundary") == 1
    assert f"{caller.inform['biters']} Newton steps" in text
    assert text.isascii()


def test_print_window():
    lines, _ = printed(print_level=1, start_print=2, stop_print=9, print_gap=3)
    assert table(lines)[:, 0].tolist() == [2, 5, 8]


@pytest.mark.parametrize("prefix", ['"ab: "', "'ab: '      ", "ab: "])
def test_prefix(prefix):
    plain, _ = printed(print_level=2)
    assert printed(print_level=2, prefix=prefix)[0] == ["ab: " + line for line in plain]


@pytest.mark.parametrize(
    ("options", "on_stdout", "on_stderr"),
    [
        ({"print_level": 0}, set(), set()),
        ({}, {"lambda", "itmax"}, set()),
        ({"out": 0}, {"itmax"}, set()),
        ({"out": 7, "error": -1}, set(), {"lambda"}),
        ({"error": 7}, {"lambda"}, {"itmax"}),
    ],
)
def test_streams(capsys, options, on_stdout, on_stderr):
    Caller(**{"print_level": 1, "itmax": 2} | options).solve(1, expect=-18)
    found = [{word for word in ("lambda", "itmax") if word in text} for text in capsys.readouterr()]
    assert found == [on_stdout, on_stderr]


def test_a_prefix_that_the_stream_cannot_encode():
    out = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    Caller(out=out, print_level=1, prefix="Δ: ").solve(0.1)
    out.seek(0)
    assert out.readlines()[-1].startswith("?: status 0")
