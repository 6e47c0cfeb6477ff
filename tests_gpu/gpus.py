"""The GPU backends, with what only a GPU has: more devices, streams and a memory of its own."""

from contextlib import contextmanager
from functools import cache
from importlib import import_module

import pytest

from tests.support import backends

from . import cuda_on_cpu


class Cupy(backends.Backend):
    flushes, ahead = True, 20
    sparse_formats = ("csr", "csc", "coo", "dia")

    def __init__(self, index=0):
        self.cupy, self.xp = import_module("cupy"), import_module("array_api_compat.cupy")
        self.device = self.cupy.cuda.Device(index)

    @property
    def repeats(self):
        return cuda_on_cpu.is_installed() and cuda_on_cpu.is_repeatable()

    def to_numpy(self, x):
        with self.device:
            return x.get()

    def from_scipy(self, matrix):
        with self.device:
            return getattr(import_module("cupyx.scipy.sparse"), f"{matrix.format}_matrix")(matrix)

    def _sparse(self, matrix, form):
        return self.from_scipy(super()._sparse(matrix, form))

    @staticmethod
    def count():
        import cupy

        return cupy.cuda.runtime.getDeviceCount()

    def current(self):
        return self.cupy.cuda.Device().id

    def other_stream(self):
        return self.cupy.cuda.Stream(non_blocking=True)

    def used_bytes(self):
        return self.cupy.get_default_memory_pool().used_bytes()

    @contextmanager
    def room_for(self, size):
        pool = self.cupy.get_default_memory_pool()
        pool.free_all_blocks()
        pool.set_limit(size=pool.total_bytes() + size)
        try:
            yield
        finally:
            pool.set_limit(size=0)


class Cuda(backends.Torch):
    repeats, ahead = False, 20

    def __init__(self, index=0):
        super().__init__(f"cuda:{index}")

    @staticmethod
    def count():
        import torch

        return torch.cuda.device_count() if torch.cuda.is_available() else 0

    def current(self):
        return self.torch.cuda.current_device()

    def other_stream(self):
        return self.torch.cuda.stream(self.torch.cuda.Stream())

    def used_bytes(self):
        return self.torch.cuda.memory_allocated()

    @contextmanager
    def room_for(self, size):
        cuda = self.torch.cuda
        cuda.empty_cache()
        total = cuda.get_device_properties(self.device).total_memory
        cuda.set_per_process_memory_fraction((cuda.memory_reserved() + size) / total)
        try:
            yield
        finally:
            cuda.set_per_process_memory_fraction(1.0)


class Mps(backends.Torch):
    dtypes, sparse_formats = backends.SingleDevice.dtypes, backends.SingleDevice.sparse_formats
    ahead = 20

    def __init__(self, index=0):
        super().__init__(f"mps:{index}")

    @staticmethod
    def count():
        import torch

        return int(torch.backends.mps.is_available())

    def used_bytes(self):
        return self.torch.mps.current_allocated_memory()


GPUS = {"cupy": Cupy, "cuda": Cuda, "mps": Mps}


@cache
def absence(name):
    """Why this kind of GPU cannot be used, or None if it can."""
    try:
        return None if GPUS[name].count() else f"{name}: no device"
    except (ImportError, RuntimeError) as error:
        return f"{name}: {' '.join(str(error).split())[:200]}"


def gpu(name, index=0):
    """The backend on one device. Skips the test if there is no such device."""
    if reason := absence(name):
        pytest.skip(reason)
    if index >= GPUS[name].count():
        pytest.skip(f"{name}: no device {index}")
    return GPUS[name](index)
