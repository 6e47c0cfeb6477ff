"""NVIDIA's own compiler accepts the kernels. That takes no GPU.

The stand-in replaces NVRTC in its process, so this file also runs as a script, which compiles.
"""

import ctypes
import json
import os
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, files

import pytest

from lstr_xp._backends.cupy.kernels import source
from lstr_xp._backends.vectors import precision_of

DTYPES = ["float32", "float64", "complex64", "complex128"]
KERNELS = ["dot", "update", "overlaps", "expand", "recombine"]
# CuPy's flag and the oldest standard that it asks for, down to machine code for the oldest GPU.
OPTIONS = [b"-ftz=true", b"--std=c++11", b"--gpu-architecture=sm_75"]


def compile_program(nvrtc, source):
    """NVRTC's status, its messages, and the kernels that have machine code."""
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    assert not nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), None, 0, None, None)
    options = (ctypes.c_char_p * len(OPTIONS))(*OPTIONS)
    status = nvrtc.nvrtcCompileProgram(program, len(options), options)

    def output(kind):
        getattr(nvrtc, f"nvrtcGet{kind}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value + 1)
        getattr(nvrtc, f"nvrtcGet{kind}")(program, buffer)
        return buffer

    image = b"" if status else output("CUBIN").raw
    kernels = [name for name in KERNELS if f".text.{name}\0".encode() in image]
    return status, output("ProgramLog").value.decode(), kernels


@pytest.fixture
def compiled(pytestconfig):
    """Compiles a list of programs, in a new process."""
    try:
        paths = files("nvidia-cuda-nvrtc")
    except PackageNotFoundError:
        paths = []
    names = "libnvrtc-builtins.so.13*", "libnvrtc.so.13"  # the second does not find the first
    libraries = [path.locate() for name in names for path in paths if path.match(name)]
    if not libraries:
        stand_in = pytestconfig.pluginmanager.has_plugin("tests_gpu.cuda_on_cpu.plugin")
        required = stand_in and os.environ.get("LSTR_XP_REQUIRE_GPU") == "1"
        (pytest.fail if required else pytest.skip)("needs nvidia-cuda-nvrtc 13, on Linux")
    command = [sys.executable, __file__, *libraries]
    return lambda texts: json.loads(
        subprocess.check_output(command, input=json.dumps(texts), text=True)
    )


def test_every_kernel_compiles_for_every_dtype_without_a_warning(compiled):
    sources = [source(precision_of(dtype)) for dtype in DTYPES]
    assert sources[0].count("__global__") == len(KERNELS)
    assert compiled(sources) == [[0, "", KERNELS]] * len(DTYPES)


def test_a_fault_that_the_stand_in_cannot_see_is_refused(compiled):
    faulty = source(precision_of("float32")).replace("__device__ T fold", "T fold")
    ((status, log, kernels),) = compiled([faulty])
    assert status
    assert "host functions are not allowed" in log
    assert not kernels


if __name__ == "__main__":
    _, library = map(ctypes.CDLL, sys.argv[1:])
    print(json.dumps([compile_program(library, text) for text in json.load(sys.stdin)]))
