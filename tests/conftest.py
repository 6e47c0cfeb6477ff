import gc
import os
from pathlib import Path

import pytest

from tests.support.backends import BACKENDS, configure_jax

configure_jax()


def pytest_configure():
    gc.set_threshold(50_000)  # the imports make millions of objects, and nearly no garbage


@pytest.hookimpl(tryfirst=True)  # before xdist reads the marks
def pytest_collection_modifyitems(config, items):
    """Under `--dist=loadgroup` a worker takes whole files, and one takes all the tests on JAX.

    They spend their time compiling, which a second worker would have to repeat.
    """
    if config.pluginmanager.hasplugin("xdist"):
        for item in items:
            given = item.callspec.params if hasattr(item, "callspec") else {}
            on_jax = given.get("backend") == "jax" or item.path.stem == "test_jax"
            file = f"{item.path.parent.name}.{item.path.stem}"
            item.add_marker(pytest.mark.xdist_group("jax" if on_jax else file))


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """What is alive by now is modules and caches, which take the collector a second to walk."""
    gc.collect()
    gc.freeze()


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
