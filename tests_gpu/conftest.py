"""Collects every test in tests/ that takes one of the device fixtures, which here are GPUs."""

import os
from pathlib import Path

import pytest

from tests.conftest import data_folder  # noqa: F401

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
    return gpu("cupy")


@pytest.fixture(scope="session", autouse=True)
def required_gpu():
    """Skips look like passes, so a run that is meant for a GPU can insist on one."""
    reasons = [absence(name) for name in GPUS]
    if os.environ.get("LSTR_XP_REQUIRE_GPU") == "1" and all(reasons):
        pytest.exit(f"LSTR_XP_REQUIRE_GPU is set, but no GPU was found ({'; '.join(reasons)})", 1)


class SharedTests(pytest.File):
    def collect(self):
        for path in sorted(SHARED.glob("test_*.py")):
            yield pytest.Module.from_parent(self, path=path, nodeid=f"{self.nodeid}::{path.name}")


def pytest_collect_file(file_path, parent):
    return SharedTests.from_parent(parent, path=file_path) if file_path == Path(__file__) else None


def pytest_collection_modifyitems(items):
    def belongs(item):
        fixtures = {"backend", "accelerator", "cupy"}.intersection(item.fixturenames)
        return fixtures or not item.getparent(SharedTests)

    items[:] = filter(belongs, items)


def pytest_report_header():
    return [absence(name) or f"{name}: found" for name in GPUS]
