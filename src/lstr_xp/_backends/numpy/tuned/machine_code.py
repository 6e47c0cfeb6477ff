"""The machine code of kernels: its extraction from Numba, its loading, and its cache on disk.

The code of a kernel is an object file with one entry point. llvmlite, which is much quicker to
import than Numba, links that file into the process.

A file in the cache holds a SHA-256 checksum and then the object file. Its name is

    <digest of the installation>-<name of the kernel>-<digest of the variant>.kernel

where a variant is a module, a list of argument types and a choice of Numba's settings. The name
changes with everything that the code depends on, so stale code is never found.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np

# Only on POSIX systems does LLVM find `memset` and similar C functions without Numba's help.
CAN_LOAD = os.name == "posix"
ENTRY_POINT = "lstr_xp_kernel"
CHECKSUM_BYTES = 32  # This is the length of a SHA-256 digest.
KERNEL_SOURCE_FOLDER = Path(__file__).parent

# These are the settings in `numba.config` that change the machine code, with their usual values.
# Where Numba's own default differs, as ENABLE_AVX does on a few old processors, the only cost is
# that each process imports Numba.
NUMBA_DEFAULTS: dict[str, Any] = {
    "CPU_NAME": None,
    "CPU_FEATURES": None,
    "ENABLE_AVX": 1,
    "OPT": 3,
    "LOOP_VECTORIZE": 1,
    "SLP_VECTORIZE": 0,
    "BOUNDSCHECK": None,
    "DEBUGINFO_DEFAULT": 0,
    "DISABLE_JIT": 0,
}
NUMBA_VARIABLES = [f"NUMBA_{name.removesuffix('_DEFAULT')}" for name in NUMBA_DEFAULTS]
NUMBA_CONFIG_FILE = ".numba_config.yaml"  # Numba looks for this file in the working directory.


class CodeTarget(NamedTuple):
    """The processor that LLVM generates code for, and the level of optimisation.

    The features are a list such as "+sse2,-avx", in which a later entry overrides an earlier one.
    """

    cpu: str
    features: str
    opt_level: int = 3


class LoadedCode(NamedTuple):
    """The address of a C function, and the object that owns the memory at that address."""

    owner: Any
    address: int


def host_processor() -> tuple[str, str]:
    """The name and the features of this CPU."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "generic", ""


def extract(cfunc: Any, target: CodeTarget) -> bytes | None:
    """The object file of a Numba `cfunc`.

    There is none if the function refers to an external symbol, or if this system cannot load one.
    """
    if not CAN_LOAD:
        return None
    module = llvm.parse_assembly(cfunc.inspect_llvm(), llvm.create_context())
    for symbol in (*module.functions, *module.global_variables):
        if symbol.is_declaration and not symbol.name.startswith("llvm."):
            return None
    module.get_function(cfunc.native_name).name = ENTRY_POINT
    return bytes(_target_machine(target).emit_object(module))


def load(code: bytes) -> LoadedCode:
    """Link an object file into this process."""
    # The instructions are already chosen, so the target of this machine does not affect them.
    linker = _target_machine(CodeTarget(*host_processor()))
    empty_module = llvm.parse_assembly("", llvm.create_context())
    engine = llvm.create_mcjit_compiler(empty_module, linker)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return LoadedCode(engine, engine.get_function_address(ENTRY_POINT))


def _target_machine(target: CodeTarget) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    architecture = llvm.Target.from_triple(llvm.get_process_triple())
    return architecture.create_target_machine(
        target.cpu, target.features, target.opt_level, jit=True
    )


def changed_numba_settings() -> dict[str, str]:
    """The settings that differ from `NUMBA_DEFAULTS`.

    Numba is imported to read them only if a variable or a file may have changed one.
    """
    has_variable = any(name in os.environ for name in NUMBA_VARIABLES)
    if not (has_variable or os.path.isfile(NUMBA_CONFIG_FILE) or "numba" in sys.modules):
        return {}
    config = import_module("numba").config
    config.reload_config()  # Numba does the same before it compiles.
    changed = {}
    for name, default in NUMBA_DEFAULTS.items():
        value = getattr(config, name, default)
        if value != default:
            changed[name] = repr(value)
    if getattr(config.OPT, "is_opt_max", False):  # The level "max" compares equal to 3.
        changed["OPT"] = "max"
    return changed


def cache_name(function: Callable[..., Any], types: list[str]) -> str:
    """The name of the file that holds a kernel's code for arguments of the named types."""
    variant = _digest(function.__module__, types, changed_numba_settings())
    return f"{_installation_digest()}-{function.__name__}-{variant}.kernel"


def has_cached_kernels() -> bool:
    """Whether the cache holds any kernel that this installation compiled."""
    for folder in _cache_folders():
        with suppress(OSError):
            if any(folder.glob(f"{_installation_digest()}-*.kernel")):
                return True
    return False


def read_cached(name: str) -> bytes | None:
    """The cached object file, unless it is missing or damaged."""
    for folder in _cache_folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            checksum = content[:CHECKSUM_BYTES]
            code = content[CHECKSUM_BYTES:]
            if checksum == sha256(code).digest():
                return code
    return None


def write_cached(name: str, code: bytes) -> None:
    """Save an object file in the first folder that can be written to, if there is one."""
    for folder in _cache_folders():
        # The file is renamed when complete, so that no other process reads half of it.
        temporary = folder / f"{name}.{os.urandom(8).hex()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(sha256(code).digest() + code)
            temporary.replace(folder / name)
            return
        except OSError:
            with suppress(OSError):
                temporary.unlink()


def _cache_folders() -> Iterator[Path]:
    """The folders of the cache, in order of preference."""
    if not _installation_digest():
        return
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        yield Path(chosen, "lstr_xp")
        return
    yield KERNEL_SOURCE_FOLDER / "__pycache__"
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user_cache.is_absolute():
        yield user_cache / "lstr_xp"


@cache
def _installation_digest() -> str:
    """A digest of this folder's sources, the libraries, Numba's variables and the processor.

    It is empty if the files cannot be read, as inside an archive. Stale code could not then be told
    from fresh code, so no cache is used.
    """
    try:
        # To ask for Numba's version would import Numba, so the date of its file stands in.
        numba_spec = find_spec("numba")
        numba_file = numba_spec.origin if numba_spec else None
        numba_date = os.stat(str(numba_file)).st_mtime_ns
        paths = sorted(KERNEL_SOURCE_FOLDER.iterdir())
        sources = [path.read_bytes() for path in paths if path.is_file()]
    except OSError:
        return ""
    variables = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith("NUMBA_") and "CACHE" not in name
    )
    versions = sys.version, np.__version__, llvmlite.__version__, numba_date
    return _digest(sources, versions, variables, host_processor())


def _digest(*facts: object) -> str:
    return sha256(repr(facts).encode()).hexdigest()[:16]
