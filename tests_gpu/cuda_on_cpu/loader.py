"""Puts the stand-in's libraries below CuPy, in this process."""

import ctypes
import os
import sys
from contextlib import contextmanager
from functools import cache

from . import build
from .compiler import compile_program
from .redirect import redirect_runtime

VERSIONS = {"12": 12090, "13": 13000}  # of CUDA, as its runtime reports them


@cache
def install():
    """Build the stand-in if need be, load it, and import CuPy above it. Returns its library."""
    if "cupy" in sys.modules:
        raise RuntimeError("call cuda_on_cpu.install() before CuPy is imported")
    folder = build.built()
    # CuPy looks here before it looks for a toolkit, and a loaded library is not loaded again.
    os.environ.update(CUDA_PATH=str(folder), CUDA_HOME=str(folder))
    os.environ["CUPY_CACHE_DIR"] = str(folder.parent / "kernels")  # apart from those of a GPU
    core = ctypes.CDLL(str(folder / "lib64" / build.CORE), ctypes.RTLD_GLOBAL)
    for library in (folder / "lib64").glob("*.so.*"):
        ctypes.CDLL(str(library))
    core.coc_set_version(VERSIONS[(folder / "major").read_text()])
    core.coc_set_compiler(_compile)
    core.coc_take_trace.restype = ctypes.c_char_p
    redirect_runtime(core)

    import cupy

    # These reductions include CUB's device code. CuPy's generic kernels take their place.
    cupy._core.set_reduction_accelerators([])
    return core


def is_installed():
    return bool(install.cache_info().currsize)


def is_repeatable():
    return bool(install().coc_is_repeatable())


@contextmanager
def unrepeatable():
    """Sparse products add in a new order at each call, as cuSPARSE's default algorithms may."""
    before = is_repeatable()
    install().coc_set_repeatable(False)
    try:
        yield
    finally:
        install().coc_set_repeatable(before)


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_char_p)
def _compile(program, source, options, names):
    """What `nvrtcCompileProgram` calls. The options and the names come one to a line."""
    lists = options.decode().splitlines(), names.decode().splitlines()
    done, output = compile_program(source.decode(), *lists)
    core = ctypes.CDLL(build.CORE)
    core.coc_set_output(ctypes.c_void_p(program), output, ctypes.c_size_t(len(output)))
    return not done
