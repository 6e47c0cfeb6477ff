"""CuPy links the CUDA runtime statically, so each of its functions gets a jump to ours.

Only this process's copy of the extension changes, and no file.
"""

import ctypes
import mmap
import re

from . import build

SYMBOL = re.compile(r"^(\w+) [tT] (cuda[A-Z]\w+|PyInit_runtime)$", re.MULTILINE)
JUMP_SIZE = 12  # bytes


def redirect_runtime(core):
    """A function that `core` lacks fails as "not supported"."""
    (path,) = (build.site() / "cupy_backends/cuda/api").glob("runtime.*.so")
    offsets = {name: int(offset, 16) for offset, name in SYMBOL.findall(build.run("nm", path))}
    # The one exported function shows where the extension was loaded.
    base = _address(ctypes.CDLL(str(path)).PyInit_runtime) - offsets.pop("PyInit_runtime")
    start, end = base + min(offsets.values()), base + max(offsets.values()) + JUMP_SIZE
    _protect(start, end, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
    for name, offset in offsets.items():
        ctypes.memmove(base + offset, _jump(getattr(core, name, core.coc_unsupported)), JUMP_SIZE)
    _protect(start, end, mmap.PROT_READ | mmap.PROT_EXEC)


def _jump(function):
    """mov rax, function; jmp rax"""
    return b"\x48\xb8" + _address(function).to_bytes(8, "little") + b"\xff\xe0"


def _protect(start, end, access):
    start -= start % mmap.PAGESIZE
    mprotect = ctypes.CDLL(None, use_errno=True).mprotect
    if mprotect(ctypes.c_void_p(start), ctypes.c_size_t(end - start), access):
        raise OSError(ctypes.get_errno(), "cannot write to the loaded copy of CuPy's runtime")


def _address(function):
    return ctypes.cast(function, ctypes.c_void_p).value
