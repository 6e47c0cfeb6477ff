"""The array libraries and devices that the tests run on, behind one interface."""

import os
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import pytest


class Backend:
    """NumPy, and the base of the others."""

    dtypes = ("float32", "float64", "complex64", "complex128")
    default_float = "float64"
    repeats = True  # a sparse product adds in the same order at each call
    ahead = 0  # products that a short solve may spend on steps that it does not use
    flushes = False  # subnormal numbers are taken for zero
    sparse_formats = ("csr", "csc", "coo", "bsr", "lil", "dok", "dia")

    def __init__(self):
        self.xp, self.device = np, "cpu"

    def asarray(self, array):
        """A copy of a NumPy array on this backend. Skips the test if the dtype does not exist."""
        array = np.array(array)
        if array.dtype.kind in "fc" and array.dtype.itemsize > 2:
            self.require(array.dtype.name)
        return self._convert(array)

    def sparse(self, matrix, form="csr"):
        """A dense NumPy matrix as a sparse one. Skips the test if the format does not exist."""
        self._require_format(form)
        self.require(matrix.dtype.name)
        return self._sparse(matrix, form)

    def assemble(self, form, shape, **arrays):
        """A sparse matrix on these very arrays, which have SciPy's names. Nothing is checked."""
        self._require_format(form)
        return self._assemble(form, shape, **arrays)

    def require(self, dtype):
        if dtype not in self.dtypes:
            pytest.skip(f"this device has no {dtype}")

    def spare(self, minor):
        """Skip a `minor` variant of a test where each new shape and dtype must be compiled."""

    def result(self, x, dtype=None):
        """x as a NumPy array, after a check of its library, device and dtype."""
        from array_api_compat import device

        like = self.asarray(np.zeros(1, "float32"))
        assert type(x) is type(like)
        assert device(x) == device(like)
        host = self.to_numpy(x)
        assert dtype is None or host.dtype == dtype
        return host

    def to_numpy(self, x):
        return np.asarray(x)

    def _require_format(self, form):
        if form not in self.sparse_formats:
            pytest.skip(f"this backend has no {form} matrices")

    def _assemble(self, form, shape, **arrays):
        matrix = self._sparse(np.ones(shape), form)
        for name, array in arrays.items():
            setattr(matrix, name, array)
        matrix.has_canonical_format = form != "coo"
        return matrix

    def _convert(self, array):
        return self.xp.asarray(array, device=self.device)

    def _sparse(self, matrix, form):
        return pytest.importorskip("scipy.sparse").coo_array(matrix).asformat(form)


class Torch(Backend):
    default_float = "float32"
    sparse_formats = ("csr", "csc", "coo", "bsr")

    def __init__(self, device="cpu"):
        self.torch = pytest.importorskip("torch")
        from array_api_compat import torch as xp

        self.xp, self.device = xp, self.torch.device(device)

    def to_numpy(self, x):
        return x.detach().cpu().resolve_conj().numpy()

    def _convert(self, array):
        return self._place(self.torch.from_numpy(array))

    def _sparse(self, matrix, form):
        layout = getattr(self.torch, f"sparse_{form}")
        blocks = {"blocksize": (1, 1)} if form == "bsr" else {}
        return self._place(self.torch.from_numpy(matrix.copy()).to_sparse(layout=layout, **blocks))

    def _assemble(self, form, shape, data, **arrays):
        if form == "coo":
            indices = [self.torch.stack([arrays["row"], arrays["col"]]).long()]
        else:
            indices = [arrays["indptr"], arrays["indices"]]
        make = getattr(self.torch, f"sparse_{form}_tensor")
        return make(*indices, data, shape, device=self.device, check_invariants=False)

    def _place(self, tensor):
        return tensor.to(self.device)


class Device(Torch):
    """PyTorch on a device that is not the CPU, so that a solve takes the path of a GPU."""

    ahead = 20

    def __init__(self, index=0):
        pytest.importorskip("torch", minversion="2.13", reason="needs devices written in Python")
        from . import host_device

        super().__init__(f"{host_device.DOUBLE.type}:{index}")
        self._move = host_device.move

    def _place(self, tensor):
        return self._move(tensor, self.device)


class SingleDevice(Device):
    """The same within the limits of Apple's MPS."""

    dtypes = ("float32", "complex64")
    sparse_formats = ("coo",)

    def __init__(self):
        super().__init__(1)


def configure_jax():
    """Settings that JAX reads when it starts. The flags halve the time to compile a kernel."""
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    with suppress(PackageNotFoundError):
        if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know
            os.environ.setdefault("XLA_FLAGS", flags)


class Jax(Backend):
    """JAX with 64-bit types, on a CPU device that is not the default one."""

    flushes = True
    sparse_formats = ()

    def __init__(self):
        self.jax = pytest.importorskip("jax")
        self.jax.config.update("jax_enable_x64", True)
        self.jax.config.update("jax_disable_most_optimizations", True)  # it compiles much sooner
        self.jax.config.update("jax_traceback_in_locations_limit", 0)
        self.xp, self.device = self.jax.numpy, self.jax.devices("cpu")[-1]

    def spare(self, minor):
        if minor and os.environ.get("LSTR_XP_THOROUGH") != "1":
            pytest.skip("JAX would spend seconds compiling this; see `nox -s thorough`")

    def to_numpy(self, x):
        return np.array(x)

    def _convert(self, array):
        return self.jax.device_put(array, self.device)


class Strict(Backend):
    """array-api-strict, on a device that refuses mixing and implicit conversion."""

    sparse_formats = ()

    def __init__(self):
        self.xp = pytest.importorskip("array_api_strict")
        self.device = self.xp.Device("device1")

    def to_numpy(self, x):
        return np.asarray(x.to_device(self.xp.Device("CPU_DEVICE")))


BACKENDS = {
    "numpy": Backend,
    "torch": Torch,
    "strict": Strict,
    "device": Device,
    "device32": SingleDevice,
    "jax": Jax,
}
