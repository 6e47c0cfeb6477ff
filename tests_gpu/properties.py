"""`python -m tests_gpu.properties COUNT [FIRST]` runs the property cases on the stand-in's CuPy."""

import sys

from tests.support.properties import main

from . import cuda_on_cpu
from .gpus import Cupy


def backends():
    cuda_on_cpu.install()  # in each worker
    return [Cupy()]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:]), make_backends=backends))
