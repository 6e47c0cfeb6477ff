"""NVRTC's part: CUDA C++ to a shared library of the host."""

import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from .build import HERE, digest

INCLUDE = HERE / "include"
FLAGS = [
    *("-std=c++17", "-O2", "-march=native", "-ffp-contract=fast", "-fno-strict-aliasing", "-w"),
    *("-fpermissive", "-fwhole-program", "-fno-exceptions", "-fno-threadsafe-statics", "-fPIC"),
    *("-shared", "-s", "-nostdlib", f"-I{INCLUDE}", "-include", "cuda_runtime.h"),
]
KERNEL = re.compile(  # its template head, its name and its parameters
    r"(template\s*<[^;{]*?>\s*)?(?:extern \"C\"\s*)?__global__\s+(?:__launch_bounds__\(.*?\)\s*)?"
    r"void\s+(?:__launch_bounds__\(.*?\)\s*)?(\w+)\s*\(([^{]*)"
)
DYNAMIC_SHARED = re.compile(r"extern\s+__shared__\s+([^;]*?)(\w+)\s*\[\s*\]\s*;")
STANDARD = "#include <limits>\n#include <type_traits>\n#include <utility>\n"


def compile_program(source, options, expressions):
    """(True, the image) or (False, the compiler's messages). `expressions` name templates."""
    if not source.strip():  # CuPy puts the result for no source into its cache's keys
        return True, f"// {digest([Path(__file__), *sorted(INCLUDE.iterdir())])}\n".encode()
    text = STANDARD if "std::" in source else ""
    text += DYNAMIC_SHARED.sub(r"\1* \2 = (\1*)coc_shared;", source)
    text += "".join(_entries(source, expressions, "-ftz=true" in options))
    kept = [option for option in options if option.startswith(("-I", "-D"))]
    with TemporaryDirectory() as folder:
        library = Path(folder, "kernel.so")
        command = ["g++", *FLAGS, *kept, "-x", "c++", "-", "-o", library, "-lm", "-lgcc"]
        done = subprocess.run(command, input=f"{text}\n".encode(), capture_output=True)
        if done.returncode:
            return False, done.stderr
        image = library.read_bytes()
    return True, len(image).to_bytes(8, "little") + image


def _entries(source, expressions, flush):
    """For each kernel, the function that the driver calls to run a grid of it."""
    kernels = {f"x{text.encode().hex()}": (text, text) for text in expressions}
    kernels |= {name: (name, types) for head, name, types in KERNEL.findall(source) if not head}
    for name, (kernel, types) in kernels.items():
        # The host would flush doubles too, which a GPU never does.
        single = "double" not in types and bool(re.search(r"\bfloat\b", types))
        yield f"\nCOC_ENTRY({name}, {_mode(source)}, {int(flush and single)}, {kernel})"


def _mode(source):
    """The cheapest way to run the kernel's threads."""
    if re.search(r"__sync|__shfl", source):
        return "COC_FIBERS"
    # An elementwise kernel strides over its grid, so any grid will do.
    elementwise = "CUPY_FOR" in source and not re.search(r"threadIdx|blockIdx", source)
    return "COC_ONE_THREAD" if elementwise else "COC_LOOPS"
