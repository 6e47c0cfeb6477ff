"""What a new process imports, and where it can run."""

import shutil
from pathlib import Path

import pytest

import lstr_xp
from tests.support.process import run

EXTRAS = ["numba", "scipy", "torch", "cupy", "jax", "dask", "matplotlib", "threadpoolctl", "tqdm"]
LARGE = """
import numpy as np, lstr_xp, sys
A = np.zeros((2**20, 2)); A[::2, 0] = A[1::2, 1] = 1
result = lstr_xp.solve(A, A @ [3.0, 4.0], 1.0)
assert result.success and np.allclose(result.x, [0.6, 0.8])
"""


def test_a_small_solve_imports_no_extra():
    code = f"""
import sys, lstr_xp, lstr_xp.galahad
assert lstr_xp.solve([[1.0, 2.0], [3.0, 4.0]], [1.0, 1.0], 0.1).success
print([name for name in {EXTRAS} if name in sys.modules])
"""
    assert run(code) == "[]"


def test_a_large_solve_needs_no_extra():
    blocked = f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))"
    assert run(blocked + LARGE + "print('lstr_xp._backends.numpy.tuned' in sys.modules)") == "False"


def test_an_install_that_cannot_be_written_to(tmp_path):
    """Files stand where the cache folders would go, since permissions do not stop root."""
    pytest.importorskip("numba")
    package, blocked = tmp_path / "lstr_xp", tmp_path / "file"
    shutil.copytree(Path(lstr_xp.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = LARGE + "print(sys.modules['lstr_xp._backends.numpy.tuned'].__file__)"
    assert run(code, "-Werror", PYTHONPATH=str(tmp_path), **homes).startswith(str(package))
    assert not list(tmp_path.rglob("*.kernel"))


def test_a_later_process_gets_the_same_bits_without_importing_numba(tmp_path):
    pytest.importorskip("numba")
    code = """
import numpy as np, lstr_xp, sys
A = np.random.default_rng(0).standard_normal((2**13, 2**8))
print(lstr_xp.solve(A, A[:, 0], 0.5).x.tobytes().hex(), 'numba' in sys.modules)
"""
    cold, warm = (run(code, "-Werror", NUMBA_CACHE_DIR=str(tmp_path)).split() for _ in "ab")
    assert (cold[1], warm[1]) == ("True", "False")
    assert cold[0] == warm[0]
    assert len(list(tmp_path.rglob("*.kernel"))) == 1  # short vectors need none


@pytest.mark.parametrize("fault", ["broken", "switched off"])
def test_a_numba_that_cannot_compile_is_passed_over(tmp_path, fault):
    pytest.importorskip("numba")
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    broken = f"import sys; sys.path.insert(0, {str(tmp_path)!r})" if fault == "broken" else ""
    code = broken + LARGE + "print('lstr_xp._backends.numpy.tuned' in sys.modules)"
    assert run(code, NUMBA_DISABLE_JIT="0" if broken else "1") == "False"


def test_the_package_is_typed():
    assert (Path(lstr_xp.__file__).parent / "py.typed").is_file()
