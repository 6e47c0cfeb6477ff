"""`nox` runs lint, types and tests. `nox --list` shows the other sessions."""

import os
import shutil
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests"]
nox.options.default_venv_backend = "virtualenv"  # installs with pip
nox.options.reuse_venv = "yes"

PROJECT = nox.project.load_toml("pyproject.toml")
TORCH = "torch==2.13.0"
EXTRAS = "fast", "dask", "examples"
PACKAGE = "--editable", f".[{','.join(EXTRAS)}]"


def groups(*names):
    return nox.project.dependency_groups(PROJECT, *names)


def pytest(session, *arguments):
    # The workers share the cores, so BLAS threads would only get in each other's way.
    options = "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"
    session.run("pytest", *options, *arguments, *session.posargs, env={"OMP_NUM_THREADS": "1"})


@nox.session
def lint(session):
    """ruff on all code."""
    session.install("ruff==0.17.7")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")


@nox.session
def types(session):
    """mypy, strict, on the source."""
    session.install("mypy==2.4.1", TORCH, *PROJECT["project"]["dependencies"])
    session.run("mypy")


@nox.session
def tests(session):
    """The test suite, on every backend that runs on a CPU."""
    session.install(*PACKAGE, TORCH, *groups("test", "peers"))
    pytest(session)


@nox.session
def benchmarks(session):
    """The benchmark; arguments go after `--`. Run nothing else meanwhile."""
    session.install(*PACKAGE, TORCH, *groups("peers"))
    session.run("python", "-m", "benchmarks", *session.posargs)


@nox.session
def gpu(session):
    """Tests on CuPy, CUDA and MPS. Fails without a GPU. For CUDA 12, set LSTR_XP_CUDA=12."""
    cupy = [f".[cuda{os.environ.get('LSTR_XP_CUDA', '13')}]"] if shutil.which("nvidia-smi") else []
    session.install(*PACKAGE, *cupy, TORCH, *groups("test"))
    session.run("pytest", "tests_gpu", *session.posargs, env={"LSTR_XP_REQUIRE_GPU": "1"})


@nox.session
def stress(session):
    """100,000 seeded property cases; `-- COUNT FIRST` picks others."""
    session.install(*PACKAGE, TORCH, *groups("test"))
    session.run("python", "-m", "tests.properties", *(session.posargs or ["100000"]))


@nox.session
def oldest(session):
    """The tests on the oldest versions that pyproject.toml allows."""
    project = PROJECT["project"]
    extras = (project["optional-dependencies"][name] for name in (*EXTRAS, "torch"))
    ranges = [*project["dependencies"], *(item for extra in extras for item in extra)]
    pins = (item.replace(">=", "==") for item in ranges)
    session.install(*PACKAGE, *pins, "pyparsing<3.3", *groups("test"))  # 3.3 warns matplotlib 3.9
    pytest(session)


@nox.session
def required(session):
    """The tests with the required dependencies alone."""
    session.install("--editable", ".", *groups("runner"))
    pytest(session)


@nox.session(reuse_venv=False)
def package(session):
    """Install from a wheel and from the git URL, and solve outside the checkout."""
    root, scratch = Path.cwd(), Path(session.create_tmp()).resolve()
    session.run(
        "python", "-m", "pip", "wheel", "--quiet", "--no-deps", f"--wheel-dir={scratch}", "."
    )
    code = "import lstr_xp; assert lstr_xp.solve([[2.0]], [6.0], 1.0).x[0] == 1.0"
    with session.chdir(scratch):
        for source in (*map(str, scratch.glob("*.whl")), f"git+{root.as_uri()}"):
            session.install("--force-reinstall", source)
            session.run("python", "-c", code)
