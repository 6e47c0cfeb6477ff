"""Collects every test in tests/ that takes one of the device fixtures, which here are GPUs."""

import os
from pathlib import Path

import pytest

from tests.conftest import data_folder, short_collections  # noqa: F401

from . import cuda_on_cpu
from .gpus import GPUS, absence, gpu

SHARED = Path(__file__).parents[1] / "tests"


@pytest.fixture(params=GPUS)
def backend(request):
    return gpu(request.param)


@pytest.fixture(params=["cuda", "mps"])
def accelerator(request):
    return gpu(request.param)


@pytest.fixture
def cupy():
    """CuPy on its last device, which is not the current one if there are two."""
    return gpu("cupy", gpu("cupy").count() - 1)


@pytest.fixture
def stand_in(cupy):
    """For tests that need the stand-in's trace or its switches."""
    if not cuda_on_cpu.is_installed():
        pytest.skip("needs the stand-in for CUDA, as in `nox -s cupy`")
    return cuda_on_cpu


@pytest.fixture(scope="session", autouse=True)
def required_gpu():
    """Skips look like passes, so a run that is meant for a GPU can insist on one."""
    reasons = [absence(name) for name in GPUS]
    if os.environ.get("LSTR_XP_REQUIRE_GPU") == "1" and all(reasons):
        pytest.exit(f"LSTR_XP_REQUIRE_GPU is set, but no GPU was found ({'; '.join(reasons)})", 1)


class SharedTests(pytest.File):
    def collect(self):
        for path in sorted(SHARED.glob("*/test_*.py")):
            name = f"{self.nodeid}::{path.parent.name}/{path.name}"
            yield pytest.Module.from_parent(self, path=path, nodeid=name)


def pytest_collect_file(file_path, parent):
    return SharedTests.from_parent(parent, path=file_path) if file_path == Path(__file__) else None


def pytest_collection_modifyitems(items):
    items[:] = filter(_belongs, items)


def pytest_report_header():
    if cuda_on_cpu.is_installed():
        return f"CuPy {gpu('cupy').cupy.__version__} on a stand-in for CUDA, and no GPU"
    return [absence(name) or f"{name}: found" for name in GPUS]


def _belongs(item):
    given = item.callspec.params if hasattr(item, "callspec") else {}
    kinds = {given[name] for name in ("backend", "accelerator", "nvidia") if name in given}
    if cuda_on_cpu.is_installed() and kinds - {"cupy"}:  # it serves CuPy alone
        return False
    return kinds or not item.getparent(SharedTests)
