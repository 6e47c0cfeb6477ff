"""`pytest -p tests_gpu.cuda_on_cpu.plugin` installs the stand-in before any test is collected."""

from . import install


def pytest_addoption(parser):
    parser.addoption("--unrepeatable", action="store_true", help="vary the order of sparse sums")


def pytest_configure():
    install()


def pytest_runtest_setup(item):
    install().coc_set_repeatable(not item.config.getoption("--unrepeatable"))
