"""NVRTC's part: CUDA C++ to a shared library of the host."""

import os
import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from .build import HERE, digest, locked, site

INCLUDE = HERE / "include"
FLAGS = [
    *("-std=c++17", "-O2", "-march=native", "-ffp-contract=fast", "-fno-strict-aliasing", "-w"),
    *("-fpermissive", "-fwhole-program", "-fno-exceptions", "-fno-threadsafe-statics", "-fPIC"),
    *("-shared", "-s", "-nostdlib", f"-I{INCLUDE}"),
]
PRELUDE = re.compile(r"(?:#include <cupy/\S+>\n)*")  # how the kernels that CuPy generates begin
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
    standard, prelude = STANDARD if "std::" in source else "", PRELUDE.match(source)[0]
    text = DYNAMIC_SHARED.sub(r"\1* \2 = (\1*)coc_shared;", source.removeprefix(prelude))
    text += "".join(_entries(source, expressions, "-ftz=true" in options))
    kept = [option for option in options if option.startswith(("-I", "-D"))]
    kept += "-include", _precompiled(f'#include "cuda_runtime.h"\n{standard}{prelude}', kept)
    with TemporaryDirectory() as folder:
        library = Path(folder, "kernel.so")
        command = ["g++", *FLAGS, *kept, "-x", "c++", "-", "-o", library, "-lm", "-lgcc"]
        done = subprocess.run(command, input=f"{text}\n".encode(), capture_output=True)
        if done.returncode:
            return False, done.stderr
        image = library.read_bytes()
    return True, len(image).to_bytes(8, "little") + image


def _precompiled(text, options):
    """A header with this text. To parse it anew would be half the work of a small kernel."""
    facts = text, FLAGS, options, list(site().glob("cupy*.dist-info"))
    header = Path(os.environ["CUDA_PATH"], f"{digest(sorted(INCLUDE.iterdir()), repr(facts))}.h")
    with locked(header.with_suffix(".lock")):
        if not header.exists():
            header.write_text(text)
            unfinished = header.with_suffix(".part")
            command = ["g++", *FLAGS, *options, "-c", "-x", "c++-header", header, "-o", unfinished]
            # After a failure g++ reads the text, and reports the fault with the kernel.
            if not subprocess.run(command, capture_output=True).returncode:
                unfinished.rename(header.with_suffix(".h.gch"))
    return header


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
