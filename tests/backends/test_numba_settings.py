"""Numba's settings decide which machine code is generated, and which stored code is used."""

import platform
import re
import shutil
import subprocess

import numpy as np
import pytest

from tests.support.process import run

numba = pytest.importorskip("numba")

from lstr_xp._backends.numpy.tuned import jit, machine_code  # noqa: E402


def add_twice(part: int, start: int, stop: int, x: np.ndarray, y: np.ndarray) -> None:
    for j in range(start, stop):
        y[j] += 2 * x[j]


@pytest.fixture
def environment(tmp_path, monkeypatch):
    """An empty store and working directory. Numba's settings are restored afterwards."""
    if not machine_code.CAN_LOAD or machine_code.changed_numba_settings():
        pytest.skip("needs stored kernels, and the usual settings of Numba")
    numba.njit("void()")(lambda: None)  # Numba keeps the processor of its first compilation
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
        numba.config.reload_config()
        machine_code._installation_digest()  # it is cached, and must not see a test's settings
        yield patch
    numba.config.reload_config()


@pytest.fixture
def avx_instructions(environment, tmp_path):
    """A function that runs a new kernel, and counts the AVX instructions in the code it loaded."""
    has_avx = platform.machine() == "x86_64" and "+avx" in machine_code.host_processor()[1].split(
        ","
    )
    if not has_avx or not shutil.which("objdump"):
        pytest.skip("needs a processor with AVX, and objdump")
    path, load = tmp_path / "loaded.o", machine_code.load

    def saving_load(code):
        path.write_bytes(code)
        return load(code)

    def count():
        path.unlink(missing_ok=True)
        jit.allow_fma(add_twice)(0, 0, 99, np.arange(99.0), y := np.ones(99))
        assert np.array_equal(y, 1 + 2 * np.arange(99.0))
        listing = subprocess.check_output(["objdump", "-d", path], text=True)
        assert "ret" in listing
        return len(re.findall(r"\tv[a-z]", listing))  # their mnemonics begin with v

    environment.setattr(machine_code, "load", saving_load)
    return count


@pytest.mark.parametrize(
    ("source", "chosen"),
    [
        ("variable", {"CPU_NAME": "generic"}),
        ("variable", {"ENABLE_AVX": 0}),
        ("variable", {"CPU_NAME": "x86-64", "CPU_FEATURES": "+sse4.2"}),
        ("file", {"CPU_NAME": "generic"}),
        ("module", {"ENABLE_AVX": 0}),
    ],
    ids=str,
)
def test_a_setting_removes_avx(avx_instructions, environment, tmp_path, source, chosen):
    assert avx_instructions() > 0  # this code is now stored, and must not be chosen below
    for name, value in chosen.items():
        if source == "variable":
            environment.setenv(f"NUMBA_{name}", str(value))
        elif source == "module":
            environment.setattr(numba.config, name, value)
        else:
            pytest.importorskip("yaml")
            (tmp_path / ".numba_config.yaml").write_text(f"{name.lower()}: {value}")
    assert avx_instructions() == 0


def test_vectorisation_has_its_own_stored_code(environment, tmp_path):
    for vectorize in (1, 0, 1, 0):
        environment.setattr(numba.config, "LOOP_VECTORIZE", vectorize)
        jit.allow_fma(add_twice)(0, 0, 4, np.ones(4), np.ones(4))
    codes = [path.read_bytes() for path in tmp_path.rglob("*.kernel")]
    assert len(codes) == len(set(codes)) == 2


def test_a_file_of_settings_is_seen_before_numba_is_imported(environment, tmp_path):
    pytest.importorskip("yaml")
    jit.allow_fma(add_twice)(0, 0, 4, np.ones(4), np.ones(4))  # stored code needs no Numba
    (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1")
    code = f"""
import os
from lstr_xp._backends.numpy.backend import load_tuned
os.chdir({str(tmp_path)!r})
print(load_tuned())
"""
    assert run(code) == "None"
