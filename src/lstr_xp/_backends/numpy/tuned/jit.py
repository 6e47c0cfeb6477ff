"""Kernels as C functions, compiled on first need for each list of argument types.

A kernel works on plain pointers and allocates nothing (see `source`). So its machine code needs
none of Numba's run time, and a later process loads the code from disk without importing Numba.

Three decorators make a kernel. They differ in how far the compiler may change its rounding:
`strict`, `allow_fma` and `allow_reassociation`.
"""

import ctypes
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ...._typing import Array
from ...runtime import loading
from . import machine_code
from .machine_code import LoadedCode
from .source import KernelSource

# In a kernel, a sum that starts at this zero takes the type of its terms, because float32 is the
# narrowest floating-point type in use. A sum that starts at 0.0 is in double precision.
NARROW_ZERO: Any = np.float32(0)

C_SCALAR_TYPES = {"int64": ctypes.c_int64, "float32": ctypes.c_float, "float64": ctypes.c_double}


class JitKernel(KernelSource):
    """A callable that runs the machine code of its function, with the GIL released."""

    def __init__(self, function: Callable[..., Any], fastmath: set[str]) -> None:
        super().__init__(function, fastmath)
        self._by_types: dict[tuple[Any, ...], Callable[..., Any]] = {}
        self.__module__ = function.__module__

    def __reduce__(self) -> str:
        """A kernel is copied and pickled by name, as a function is."""
        return self.function.__name__

    def __call__(self, *arguments: Any) -> Any:
        key = tuple([(a.dtype,) if isinstance(a, np.ndarray) else type(a) for a in arguments])
        if key not in self._by_types:
            # The threads of a pool ask for a new kernel all at once, and only one may load it.
            # A fork also waits for this lock.
            with loading:
                if key not in self._by_types:
                    self._by_types[key] = self._c_function([_type_name(a) for a in arguments])
        c_arguments = [_address(a) if isinstance(a, np.ndarray) else a for a in arguments]
        return self._by_types[key](*c_arguments)

    def _c_function(self, types: list[str]) -> Callable[..., Any]:
        """The ctypes function for arguments of the named types, from the cache if possible."""
        code = machine_code.read_cached(machine_code.cache_name(self.function, types))
        loaded = machine_code.load(code) if code else self._compile(types)
        argument_types: list[Any] = [C_SCALAR_TYPES.get(name, ctypes.c_void_p) for name in types]
        result_type = ctypes.c_double if self.returns_float else None
        function = ctypes.CFUNCTYPE(result_type, *argument_types)(loaded.address)
        vars(function)["owner"] = loaded.owner  # This reference keeps the code in memory.
        return function

    def _compile(self, types: list[str]) -> LoadedCode:
        """Compile the kernel, and cache its code if other processes can use it."""
        from . import compiler

        # With Numba imported, its defaults for this processor are known, and may change the name.
        name = machine_code.cache_name(self.function, types)
        code = machine_code.read_cached(name)
        if code:
            return machine_code.load(code)
        cfunc = compiler.compile_kernel(self, types)
        code = machine_code.extract(cfunc, compiler.configured_target())
        if not code:
            return LoadedCode(cfunc, cfunc.address)
        if compiler.optimises_for_configured_features():
            machine_code.write_cached(name, code)
        # The first process runs the extracted code too, so that it rounds as later processes do.
        return machine_code.load(code)


def strict(function: Callable[..., Any]) -> JitKernel:
    """A kernel whose floating-point operations are performed exactly as written."""
    return JitKernel(function, set())


def allow_fma(function: Callable[..., Any]) -> JitKernel:
    """A kernel that keeps its order of operations, but may use fused multiply-adds."""
    return JitKernel(function, {"contract"})


def allow_reassociation(function: Callable[..., Any]) -> JitKernel:
    """A kernel whose sums may be reordered, so that the compiler can vectorise them.

    It may also use fused multiply-adds and ignore the sign of zero. NaN and inf keep their meaning.
    """
    return JitKernel(function, {"reassoc", "contract", "nsz"})


def contiguous(array: Array) -> Array:
    """The array in aligned C order, as a kernel needs it. It is copied only if necessary."""
    return array if array.flags.c_contiguous and array.flags.aligned else array.copy()


def require_numba() -> None:
    """Raise ImportError unless Numba can compile.

    A cached kernel proves that this installation of Numba works, and saves the slow import.
    """
    if not (find_spec("numba") and machine_code.has_cached_kernels()):
        import_module("numba")
    if "DISABLE_JIT" in machine_code.changed_numba_settings():
        raise ImportError("Numba's compiler is switched off")


def _type_name(argument: Any) -> str:
    """The name of an argument's C type, such as "float64", or "float64*" for an array."""
    if isinstance(argument, np.ndarray):
        return f"{argument.dtype}*"
    if isinstance(argument, int | np.integer):
        return "int64"
    return np.dtype(type(argument)).name


def _address(array: Array) -> int:
    if not (array.flags.c_contiguous and array.flags.aligned):
        raise ValueError("a kernel needs contiguous, aligned arrays")
    return int(array.ctypes.data)
