"""The benchmark runs, and its check can fail. No time is asserted."""

import numpy as np
import pytest

pytest.importorskip("scipy")

from benchmarks import measure, peers, workloads
from benchmarks.__main__ import main


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    monkeypatch.setattr(measure, "SAMPLE", 0)
    monkeypatch.setattr(measure, "REST", 0)


def test_speed_table_and_chart(capsys, tmp_path):
    pytest.importorskip("matplotlib")
    main(["speed", "host", "--problems", "tiny", "--rounds", "1", "--chart", f"{tmp_path}/c.png"])
    printed = capsys.readouterr().out
    assert all(f"| {row} " in printed for row in ("lstr-xp", "lsqr told λ", "limit", "3000"))
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


def test_device_flag(capsys):
    pytest.importorskip("torch")
    main(["--device", "cpu", "--problems", "tiny", "--rounds", "1"])
    assert "lstr-xp on cpu" in capsys.readouterr().out


@pytest.mark.parametrize("spoil", [lambda x: 1.01 * x, lambda x: np.roll(x, 1), lambda x: x + 1e-6])
def test_a_wrong_answer_is_refused(spoil):
    problem = workloads.tiny()
    x, _ = peers.ours(problem.A, problem.b, problem.radius)()
    assert measure.check("right", problem, x) < measure.RTOL
    with pytest.raises(AssertionError, match="wrong: gradient"):
        measure.check("wrong", problem, spoil(x))


def test_tall_and_batch_tables(capsys, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.setattr("benchmarks.tall.SHAPES", [(200, 10)])
    for name, value in {"SMALL": [(20, 12, 4)], "BACKWARD": (20, 8, 3), "COUNTS": [10]}.items():
        monkeypatch.setattr(f"benchmarks.batch.{name}", value)
    main(["tall", "batch", "--problems", "tiny", "--rounds", "1"])
    printed = capsys.readouterr().out
    assert all(f"| {row} " in printed for row in ("10 × 200", "eigh", "normal equations", "10"))
