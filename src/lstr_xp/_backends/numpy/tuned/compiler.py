"""The compilation of a kernel by Numba.

Importing Numba and filling its registries takes most of a second. So this module is imported only
by a process that finds no cached machine code for a kernel.
"""

from contextlib import suppress
from functools import cache
from types import FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba.core import codegen, config, registry
from numba.extending import intrinsic, register_jitable

from . import machine_code
from .source import KernelSource, pointer_to, prefetch

# These are the last three arguments of the intrinsic `llvm.prefetch`.
PREFETCH_FOR_READING = 0
PREFETCH_INTO_L2 = 2
PREFETCH_AS_DATA = 1


def compile_kernel(kernel: KernelSource, types: list[str]) -> Any:
    """A Numba `cfunc` for arguments of the named types, in which a star marks a pointer."""
    result_type = numba.float64 if kernel.returns_float else numba.void
    signature = result_type(*map(_numba_type, types))
    if not machine_code.CAN_LOAD:
        # Numba's own cache takes the place of ours. It raises if no folder can be written to.
        with suppress(RuntimeError):
            return numba.cfunc(signature, cache=True, **_options(kernel))(_link_callees(kernel))
    return numba.cfunc(signature, **_options(kernel))(_link_callees(kernel))


def configured_target() -> machine_code.CodeTarget:
    """The processor and the level of optimisation that Numba's settings ask for."""
    cpu = config.CPU_NAME
    if cpu is None:
        cpu, _ = machine_code.host_processor()
    features = _configured_features()
    if config.CPU_FEATURES is None and "-avx" in features.split(","):
        # Numba's list is sorted, so "+fma" follows "-avx", and would switch AVX on again.
        features += ",-avx"
    return machine_code.CodeTarget(cpu, features, int(config.OPT))


def optimises_for_configured_features() -> bool:
    """Whether Numba's optimiser uses the processor features that its settings name at present.

    Numba keeps the features of its first compilation. If the settings have changed since then, the
    code is still correct, but may be too slow to cache for other processes.
    """
    _, _, features = registry.cpu_target.target_context.codegen().magic_tuple()
    return bool(features == _configured_features())


def _configured_features() -> str:
    given = config.CPU_FEATURES
    return str(codegen.get_host_cpu_features() if given is None else given)


def _numba_type(name: str) -> Any:
    scalar = getattr(numba, name.rstrip("*"))
    return numba.types.CPointer(scalar) if name.endswith("*") else scalar


def _options(kernel: KernelSource) -> dict[str, Any]:
    # Inlining lets LLVM see that nothing raises. It then removes the calls into Python that would
    # report an exception, so that the code can run without Numba.
    return {"fastmath": kernel.fastmath, "error_model": "numpy", "forceinline": True}


def _link_callees(kernel: KernelSource) -> FunctionType:
    """A copy of the kernel's function, whose callees are replaced by forms that Numba knows."""
    code = kernel.function.__code__
    scope = dict(kernel.function.__globals__)
    for name in code.co_names:
        callee = scope.get(name)
        if isinstance(callee, KernelSource):
            scope[name] = _jitable(callee)
        elif callee is pointer_to:
            scope[name] = intrinsic(_pointer_to_intrinsic)
        elif callee is prefetch:
            scope[name] = intrinsic(_prefetch_intrinsic)
    return FunctionType(code, scope)


@cache
def _jitable(kernel: KernelSource) -> Any:
    """The form of a kernel that other kernels can call. It keeps its own fast-math flags."""
    return register_jitable(**_options(kernel))(_link_callees(kernel))


def _pointer_to_intrinsic(typing_context: Any, array: Any, i: Any) -> tuple[Any, Any]:
    """The signature and the code generator of `pointer_to`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, index = arguments
        return builder.gep(pointer, [index])

    return array(array, numba.intp), generate


def _prefetch_intrinsic(typing_context: Any, array: Any, i: Any) -> tuple[Any, Any]:
    """The signature and the code generator of `prefetch`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, index = arguments
        byte_pointer = ir.IntType(8).as_pointer()
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [byte_pointer, int32, int32, int32])
        address = builder.bitcast(builder.gep(pointer, [index]), byte_pointer)
        hints = [int32(PREFETCH_FOR_READING), int32(PREFETCH_INTO_L2), int32(PREFETCH_AS_DATA)]
        function = builder.module.declare_intrinsic("llvm.prefetch", (), function_type)
        builder.call(function, [address, *hints])

    return numba.void(array, numba.intp), generate
