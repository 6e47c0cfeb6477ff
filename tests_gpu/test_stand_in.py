"""The stand-in shows the faults that the other tests rely on it to show."""

import os
import re
from pathlib import Path

import numpy as np
import pytest


def test_no_installed_toolkit_takes_part(cupy, stand_in):
    with cupy.device:
        A, x = cupy.sparse(np.eye(3)), cupy.asarray(np.ones(3))
        assert float(x @ (A @ x)) == 3
    loaded = re.findall(r"/\S*/lib(?:cu(?!rl|py)|nv)[^/\s]*", Path("/proc/self/maps").read_text())
    assert {Path(path).parents[1] for path in loaded} == {Path(os.environ["CUDA_PATH"])}


def test_the_trace_sees_each_kind_of_event(cupy, stand_in):
    x = cupy.asarray(np.ones(100))
    with cupy.device, stand_in.trace() as events:
        float((x + x).sum())
    seen = [(event.kind, event.size) for event in events if event.kind not in ("malloc", "pool")]
    assert seen == [("kernel", 100), ("cub", 100), ("copy", 8), ("sync", 0)]
    assert 800 in [event.size for event in events if event.kind == "pool"]


def test_sparse_sums_vary_when_they_are_asked_to(cupy, stand_in):
    A = np.random.default_rng(0).standard_normal((50, 50))
    matrix, x = cupy.sparse(A), cupy.asarray(np.ones(50))
    with cupy.device, stand_in.unrepeatable():
        first, second = ((matrix @ x).get() for _ in range(2))
    assert not np.array_equal(first, second)
    assert first == pytest.approx(A.sum(axis=1), abs=1e-13)


def test_the_devices_do_not_share_memory(cupy, stand_in):
    x = cupy.asarray(np.ones(3))
    with pytest.raises(ValueError, match="device"):
        x + x
