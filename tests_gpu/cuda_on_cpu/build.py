"""Builds the stand-in's libraries for the CuPy that is installed.

One library has all the code. Each library that CuPy asks for is a shell that links to it.
"""

import os
import re
import subprocess
from collections import defaultdict
from contextlib import contextmanager
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).resolve().parent
CORE = "libcuda_on_cpu.so"
FLAGS = "-std=c++20", "-O2", "-fcx-limited-range", "-fPIC"
HEADERS = HERE / "src/common.h", HERE / "include/launch.h"
IMPORT = re.compile(r"^(\w+)@(lib(?:cu|nvrtc)\S+)$", re.MULTILINE)
OPTIONAL = "cudnn", "cutensor", "cutensorMg"  # CuPy does without them
# The status with which a routine that is not written here fails: each library's NOT_SUPPORTED.
NOT_SUPPORTED = {"cublas": 15, "cusparse": 10, "cusolver": 9, "curand": 999, "cufft": 16}


def run(*command, text=None):
    """What the command prints."""
    return subprocess.check_output([str(part) for part in command], input=text, text=True)


def site():
    """The folder that holds CuPy, which is not imported."""
    if not (spec := find_spec("cupy")):
        raise ModuleNotFoundError("cuda_on_cpu needs CuPy: pip install cupy-cuda13x")
    return Path(spec.origin).parents[1]


def digest(paths, text=""):
    return sha256(b"".join(path.read_bytes() for path in paths) + text.encode()).hexdigest()[:12]


@contextmanager
def locked(path):
    """One process at a time, since pytest's workers start together."""
    import fcntl  # not on Windows, where the tests on a real GPU import this module too

    with path.open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def built():
    """The folder that stands for the CUDA toolkit."""
    root = Path(os.environ.get("CUDA_ON_CPU_CACHE", Path.home() / ".cache/cuda_on_cpu")).resolve()
    sources = sorted(HERE.glob("src/*.cpp"))
    wheels = repr([HERE, *site().glob("cupy*.dist-info")])
    folder = root / digest([*sources, *HEADERS, Path(__file__)], wheels)
    (folder / "lib64").mkdir(parents=True, exist_ok=True)
    with locked(root / "lock"):
        if not (folder / "major").exists():
            _build(folder, _compiled(sources, root))
    return folder


def _compiled(sources, folder):
    """An object file for each source. They serve every version of CuPy."""
    objects = [folder / f"{digest([source, *HEADERS], str(FLAGS))}.o" for source in sources]
    for source, target in zip(sources, objects, strict=True):
        if not target.exists():
            run("g++", *FLAGS, "-c", source, "-o", unfinished := target.with_suffix(".part"))
            unfinished.rename(target)
    return objects


def _build(folder, objects):
    core = folder / "lib64" / CORE
    run("g++", "-shared", *objects, f"-Wl,-soname,{CORE}", "-o", core)
    (folder / "include").unlink(missing_ok=True)
    (folder / "include").symlink_to(HERE / "include")
    written, wanted = set(run("nm", "-Dj", "--defined-only", core).split()), _imports()
    major = next(name for name in wanted if name.startswith("libcublas")).rpartition(".")[2]
    opened = [f"lib{name}.so.{major}" for name in ("cudart", "nvrtc", "cublasLt", "nvJitLink")]
    for soname in {*wanted, "libcuda.so.1", *opened}:
        _shell(core, soname, wanted[soname] - written)
    (folder / "major").write_text(major)  # last, since it marks the build as complete


def _imports():
    """The symbols that CuPy's extensions take from each of CUDA's libraries."""
    packages = (site() / name for name in ("cupy", "cupyx", "cupy_backends"))
    extensions = [path for package in packages for path in package.rglob("*.so")]
    wanted = defaultdict(set)
    for symbol, soname in IMPORT.findall(run("nm", "-Dj", "--undefined-only", *extensions)):
        wanted[soname].add(symbol)
    return wanted


def _shell(core, soname, missing):
    """A library whose `missing` routines say so, and fail."""
    if (name := soname.removeprefix("lib").partition(".")[0]) in OPTIONAL:
        return
    source, status = "int dprintf(int, const char*, ...);\n", NOT_SUPPORTED.get(name, 1)
    for symbol in sorted(missing):
        complaint = f'dprintf(2, "cuda_on_cpu has no {symbol}\\n")'
        source += f"int {symbol}(void) {{ {complaint}; return {status}; }}\n"
    (script := core.with_name("versions")).write_text(f"{soname} {{ global: *; }};\n")
    link = f"-Wl,-soname,{soname},--version-script,{script},--no-as-needed,-rpath,$ORIGIN"
    target = core.with_name(soname)
    run("g++", "-fPIC", "-shared", link, core, "-x", "c", "-", "-o", target, text=source)
