"""Kernels as C functions, compiled on first need for each list of argument types.

A kernel sees a contiguous array as a pointer to its first entry, and allocates nothing. So its code
stands alone, and a later process loads it without importing Numba.
"""

import ctypes
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ...._typing import Array
from ...runtime import loading
from . import native, store
from .settings import changed_settings
from .source import Source

ZERO: Any = np.float32(0)  # a sum that starts here takes the type of its terms
SCALARS = {"int64": ctypes.c_int64, "float32": ctypes.c_float, "float64": ctypes.c_double}


class Kernel(Source):
    """Calls the compiled form of its function."""

    def __init__(self, function: Callable[..., Any], liberties: set[str]) -> None:
        super().__init__(function, liberties)
        self._loaded: dict[tuple[Any, ...], Callable[..., Any]] = {}
        self.__module__ = function.__module__

    def __reduce__(self) -> str:
        return self.function.__name__  # copied and pickled by name, as a function is

    def __call__(self, *arguments: Any) -> Any:
        key = tuple([(a.dtype,) if isinstance(a, np.ndarray) else type(a) for a in arguments])
        if key not in self._loaded:
            with loading:  # the threads of a pool ask for a new kernel all at once
                if key not in self._loaded:
                    self._loaded[key] = self._load([_type_name(a) for a in arguments])
        passed = [_address(a) if isinstance(a, np.ndarray) else a for a in arguments]
        return self._loaded[key](*passed)

    def _load(self, types: list[str]) -> Callable[..., Any]:
        code = store.read(store.name_for(self.function, types))
        owner, address = native.load(code) if code else self._compile(types)
        inputs: list[Any] = [SCALARS.get(kind, ctypes.c_void_p) for kind in types]
        call = ctypes.CFUNCTYPE(ctypes.c_double if self.returns else None, *inputs)(address)
        vars(call)["owner"] = owner  # of the memory that holds the code
        return call

    def _compile(self, types: list[str]) -> tuple[Any, int]:
        """The owner of the code, and the address of its function."""
        from . import compiler

        # Numba is now imported, and its defaults on this processor may give another name.
        name = store.name_for(self.function, types)
        if not (code := store.read(name)):
            compiled = compiler.compile_kernel(self, types)
            code = native.extract(compiled, compiler.target())
            if not code:
                return compiled, compiled.address
            if compiler.follows_settings():
                store.write(name, code)
        return native.load(code)  # the first process runs the very code that later ones will


def reordered(function: Callable[..., Any]) -> Kernel:
    """A kernel whose sums may be vectorised. NaN and inf keep their meaning."""
    return Kernel(function, {"reassoc", "contract", "nsz"})


def fused(function: Callable[..., Any]) -> Kernel:
    """A kernel that keeps its order, but may multiply and add in one rounding."""
    return Kernel(function, {"contract"})


def as_written(function: Callable[..., Any]) -> Kernel:
    """A kernel whose operations must keep their order."""
    return Kernel(function, set())


def packed(array: Array) -> Array:
    """The array as a kernel can read it, copied only if need be."""
    return array if array.flags.c_contiguous and array.flags.aligned else array.copy()


def require_numba() -> None:
    """Raise ImportError unless Numba can compile. Stored code shows that without importing it."""
    if not (find_spec("numba") and store.is_stocked()):
        import_module("numba")
    if "DISABLE_JIT" in changed_settings():
        raise ImportError("Numba's compiler is switched off")


def _type_name(argument: Any) -> str:
    if isinstance(argument, np.ndarray):
        return f"{argument.dtype}*"
    return "int64" if isinstance(argument, int | np.integer) else np.dtype(type(argument)).name


def _address(array: Array) -> int:
    if not (array.flags.c_contiguous and array.flags.aligned):
        raise ValueError("a kernel needs contiguous, aligned arrays")
    return int(array.ctypes.data)
