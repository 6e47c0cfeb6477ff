import os
from pathlib import Path

import pytest

from tests.support.backends import BACKENDS

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")  # read when JAX is imported


@pytest.fixture(params=BACKENDS)
def backend(request):
    """Runs a test once on each array library and device."""
    return BACKENDS[request.param]()


@pytest.fixture(params=["device", "device32"])
def accelerator(request):
    """The backends that are PyTorch on a device other than the CPU."""
    return BACKENDS[request.param]()


@pytest.fixture(scope="session")
def data_folder():
    """The public test data, which is not part of the repository."""
    if not (folder := os.environ.get("LSTR_XP_DATA")):
        pytest.skip("LSTR_XP_DATA does not name the folder of test data")
    return Path(folder)
