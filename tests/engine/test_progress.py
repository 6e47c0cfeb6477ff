"""`progress=True` on a terminal, in a notebook and in a log, with tqdm and without."""

import io
import os
import sys
from contextlib import redirect_stderr
from types import SimpleNamespace

import numpy as np
import pytest

from lstr_xp import solve
from lstr_xp._engine import progress
from lstr_xp._engine.progress import Bar
from tests.support.oracle import random_problem
from tests.support.process import run

PROBLEM = *random_problem(60, 40), 12.0


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Writer:
    """No file: like the stream of a notebook, or an adapter to `logging`."""

    text = ""

    def write(self, text):
        self.text += text


@pytest.fixture(params=["tqdm", "no tqdm"])
def with_tqdm(request, monkeypatch):
    if request.param == "tqdm":
        return bool(pytest.importorskip("tqdm"))
    for name in ("tqdm", "tqdm.std", "tqdm.auto"):
        monkeypatch.setitem(sys.modules, name, None)
    return False


@pytest.fixture
def kernel(monkeypatch):
    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object()))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)


@pytest.fixture
def logged(monkeypatch):
    """The lines that a log gets from steps at these times, with these shares done."""

    def lines(times, shares):
        clock, bar = SimpleNamespace(), Bar()
        monkeypatch.setattr(progress, "monotonic", lambda: clock.now)
        with redirect_stderr(io.StringIO()) as log:
            for clock.now, done in zip(times, shares, strict=True):
                bar.show(done, f"at {clock.now}")
            bar.close(finished=False)
        return [line.partition("]")[2].strip() for line in log.getvalue().splitlines()]

    return lines


def test_a_terminal_gets_one_line(with_tqdm, capsys):
    seen = []
    with redirect_stderr(Terminal()) as stream:
        result = solve(*PROBLEM, progress=True, callback=seen.append)
    err = stream.getvalue()
    assert (capsys.readouterr().out, err.count("\n"), err[-1]) == ("", 1, "\n")
    assert f"100% iteration {result.iterations} " in err.rpartition("\r")[2]
    assert err.startswith("\r|" if with_tqdm else "\r[")
    assert len(seen) == result.iterations
    assert np.array_equal(result.x, solve(*PROBLEM).x)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_of_no_size_gets_a_bar(with_tqdm):
    reader, writer = os.openpty()
    with open(reader, "rb", buffering=0) as screen, open(writer, "w") as stream:
        with redirect_stderr(stream):
            Bar().show(0.5, "half")
        print("end", file=stream, flush=True)
        assert b"50% half" in screen.readline()


@pytest.mark.parametrize("kind", [Terminal, io.StringIO])
def test_the_line_is_ended_after_an_exception(with_tqdm, kind):
    with redirect_stderr(kind()) as stream, pytest.raises(ZeroDivisionError):
        solve(*PROBLEM, progress=True, callback=lambda step: 1 / (3 - step.iteration) * 0)
    assert stream.getvalue().endswith("\n")
    assert "iteration 3 " in stream.getvalue()
    assert "100%" not in stream.getvalue()


def test_a_log_gets_whole_lines(with_tqdm, capsys):
    result = solve(*PROBLEM, progress=True)
    out, err = capsys.readouterr()
    assert (out, err.count("\r"), err[-1]) == ("", 0, "\n")
    assert " iteration 1 " in err.splitlines()[0]
    assert f"100% iteration {result.iterations} " in err.splitlines()[-1]


def test_a_quick_run_logs_its_start_and_its_end(logged):
    assert logged(np.linspace(0, 0.5, 1000), np.linspace(0, 1, 1000)) == [
        "0% at 0.0",
        "100% at 0.5",
    ]


def test_a_steady_run_logs_each_tenth_once(logged):
    assert logged(range(51), np.arange(51) / 50) == [f"{2 * t}% at {t}" for t in range(0, 51, 5)]


def test_a_stalled_run_logs_at_doubling_intervals(logged):
    times = [0, 10, 30, 70, 150, 310, 630, 999]
    assert logged(range(1000), [0.25] * 1000) == [f"25% at {t}" for t in times]


def test_the_share_never_falls_and_never_passes_one(logged):
    assert logged([0, 10, 30, 31], [0.5, 0.2, np.nan, 7]) == [
        *(f"50% at {t}" for t in (0, 10, 30)),
        "100% at 31",
    ]


def test_a_missing_or_closed_stream_costs_nothing(with_tqdm, capsys):
    (closed := Terminal()).close()
    for stream in (None, closed):
        with redirect_stderr(stream):
            assert solve(*PROBLEM, progress=True).success
    assert capsys.readouterr() == ("", "")


def test_a_stream_that_can_only_be_written_to():
    with redirect_stderr(Writer()) as stream:
        solve(*PROBLEM, progress=True)
    assert "100%" in stream.text
    assert "\r" not in stream.text


def test_a_notebook_gets_a_bar_unless_it_redirects_the_stream(with_tqdm, kernel):
    cell, file = Writer(), io.StringIO()
    for stream in (cell, file):
        with redirect_stderr(stream):
            solve(*PROBLEM, progress=True)
    assert cell.text.startswith("\r|" if with_tqdm else "\r[")
    assert "100%" in cell.text
    assert "100%" in file.getvalue()
    assert "\r" not in file.getvalue()


def test_a_notebook_with_widgets_gets_the_choice_of_tqdm_auto(kernel, monkeypatch):
    made = []

    class Widget(pytest.importorskip("tqdm").tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            made.append(self)

    monkeypatch.setitem(sys.modules, "ipywidgets", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "tqdm.auto", SimpleNamespace(tqdm=Widget))
    with redirect_stderr(Writer()):
        solve(*PROBLEM, progress=True)
    assert [(bar.n, bar.total, bar.leave) for bar in made] == [(1, 1, True)]


def test_tqdm_is_imported_on_first_need_and_leaves_nothing_behind():
    """One solve is in a notebook without ipywidgets, of which `tqdm.auto` would warn."""
    pytest.importorskip("tqdm")
    run("""
import io, multiprocessing, sys, threading, types, warnings, lstr_xp

class Cell:
    write = len

class Terminal(io.StringIO):
    isatty = lambda self: True

def solve(stream, progress):
    sys.stderr = stream
    with warnings.catch_warnings(record=True, action="always") as caught:
        lstr_xp.solve([[1.0, 2.0], [3.0, 4.0]], [1.0, 1.0], 0.1, progress=progress)
    sys.stderr = sys.__stderr__
    assert not caught, caught[0]

solve(Terminal(), False), solve(io.StringIO(), True)
assert "tqdm" not in sys.modules
shell = types.SimpleNamespace(kernel=None)
sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: shell)
sys.modules.update({"ipykernel.zmqshell": shell, "ipywidgets": None})
solve(Cell(), True)
del sys.modules["IPython"], sys.modules["ipykernel.zmqshell"]
solve(Terminal(), True)
tqdm = sys.modules["tqdm.auto"].tqdm
assert (threading.active_count(), len(tqdm._instances), tqdm.monitor_interval) == (1, 0, 10)
assert multiprocessing.get_start_method(allow_none=True) is None
""")
