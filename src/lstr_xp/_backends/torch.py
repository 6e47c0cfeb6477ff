"""PyTorch tensors, dense and sparse, on any device."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import torch

from .._typing import Array, Scalar
from .backend import Backend, dtype_name
from .maps import SPARSE_COST, MatrixProducts
from .numpy import NumpyBackend
from .sparse import check_compressed, check_indices
from .vectors import InPlaceVectors, Precision, Vectors


def torch_backend(b: Array, matrix: Any, threads: int | None) -> Backend:
    """A matrix in host memory is lent to NumPy, for its cheaper calls and its tuned path."""
    plain = (torch.Tensor, torch.nn.Parameter)
    lendable = type(b) in plain and type(matrix) in plain and b.device.type == "cpu"
    if lendable and (matrix.layout is torch.strided or find_spec("scipy")):
        return HostTorchBackend(b, threads)
    return TorchBackend(b, threads)


class TorchVectors(InPlaceVectors):
    """Each kernel as one operation where PyTorch has one."""

    def read(self, scalars: Sequence[Scalar]) -> list[float]:
        return torch.stack(tuple(scalars)).tolist()

    def raise_unless_out_of_memory(self, error: Exception) -> None:
        # Only CUDA has a class for it: the other allocators raise RuntimeError.
        text = str(error).lower() if isinstance(error, RuntimeError) else ""
        if "out of memory" not in text and "allocate memory" not in text:
            super().raise_unless_out_of_memory(error)

    def add(self, y: Array, a: float, x: Array) -> Array:
        return y.add_(x, alpha=self._in_range(a))

    def multiply(self, x: Array, weights: Array, out: Array | None) -> Array:
        return torch.mul(x, weights, out=out)

    def subtract(
        self, p: Array, c: float, y: Array, out: Array | None, times: Scalar | None
    ) -> Array:
        if times is None:
            return torch.add(p, y, alpha=self._in_range(-c), out=out)
        return torch.addcmul(p, y, times, value=self._in_range(-c), out=out)

    def dot(self, x: Array, y: Array) -> Scalar:
        return torch.vdot(x, y).real if self.is_complex else torch.dot(x, y)

    def square(self, x: Array) -> Scalar:
        return Vectors.square(self, x)

    def exact_square(self, x: Array) -> Scalar:
        scratch = self.scratch(x.shape[0])
        if self.is_complex:
            x, scratch = torch.view_as_real(x), torch.view_as_real(scratch)
        return torch.mul(x, x, out=scratch).sum()

    def project_out(self, block: Array, weights: Array, v: Array) -> Array:
        return v.addmv_(block.T, self.overlaps(block, weights, v), alpha=-1)

    def _in_range(self, factor: float) -> float:
        """PyTorch raises on a factor that overflows the dtype, where the status should tell."""
        return factor if abs(factor) <= self.huge else float("nan")


class TorchBackend(Backend):
    """Tensors on their own device, outside autograd."""

    @contextmanager
    def active(self) -> Iterator[None]:
        with torch.no_grad():
            yield

    def accept(self, name: str, array: Any) -> Array:
        array = self._tensor(name, array)
        if array.layout is not torch.strided:
            raise TypeError(f"{name} has layout {array.layout}; use {name}.to_dense()")
        return array.resolve_conj().resolve_neg()

    def accept_matrix(self, matrix: Any) -> Any:
        return self._tensor("A", matrix)

    def cast(self, array: Array, dtype: str) -> Array:
        return array.to(getattr(torch, dtype))

    def default_float(self) -> str:
        return "float64" if torch.get_default_dtype() is torch.float64 else "float32"

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        return TorchVectors(self.xp, self.device, precision)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        if matrix.layout is torch.strided:
            matrix = self.cast(matrix, precision.name).resolve_conj()
            if not matrix.T.is_contiguous():
                matrix = matrix.contiguous()
            return matrix.matmul, _dense_adjoint(matrix), matrix.numel()
        with _sparse_quietly():
            matrix = self.cast(_checked_csr(matrix), precision.name)
            adjoint = matrix.t().to_sparse_csr()  # a transposed view converts at every product
            adjoint = adjoint.conj_physical() if precision.is_complex else adjoint
        return matrix.matmul, adjoint.matmul, SPARSE_COST * len(matrix.values())

    def _tensor(self, name: str, array: Any) -> Array:
        if not isinstance(array, torch.Tensor):
            raise self.foreign(name, array)
        self.check_device(name, array.device)
        return array.detach() if array.requires_grad else array


class HostTorchBackend(NumpyBackend):
    """CPU tensors, seen as NumPy arrays with no copy."""

    def __init__(self, b: Array, threads: int | None) -> None:
        super().__init__(threads)
        self._torch = TorchBackend(b, threads)

    def accept(self, name: str, array: Any) -> Array:
        return self._view(name, self._torch.accept(name, array))

    def accept_matrix(self, matrix: Any) -> Any:
        matrix = self._torch.accept_matrix(matrix)
        if matrix.layout is torch.strided:
            return self._view("A", matrix)
        if matrix.ndim != 2:
            return matrix  # its shape is refused with those of dense arrays
        from scipy.sparse import csr_array

        with _sparse_quietly():
            matrix = _checked_csr(matrix)
        parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
        values, indices, pointers = (self._view("A", part) for part in parts)
        return csr_array((values, indices, pointers), shape=tuple(matrix.shape))

    def deliver(self, x: Array) -> Array:
        return torch.from_numpy(x)

    def default_float(self) -> str:
        return self._torch.default_float()

    def _view(self, name: str, tensor: Array) -> Array:
        if dtype_name(tensor.dtype) not in ("float32", "float64", "complex64", "complex128"):
            tensor = self._torch.cast(tensor, self.working_dtype(**{name: tensor.dtype}))
        return tensor.numpy(force=True)


def _dense_adjoint(matrix: Array) -> Any:
    transposed = matrix.T
    if not matrix.is_complex():
        return transposed.matmul
    # `mv` would copy a conjugated matrix at every call, where `mm` passes the flag on to BLAS.
    adjoint = transposed.conj()
    return lambda u: adjoint.mm(u) if u.ndim == 2 else adjoint.mm(u[:, None])[:, 0]


def _checked_csr(matrix: Array) -> Array:
    """A sparse tensor of any layout as CSR. PyTorch checks no index unless it is asked to."""
    if matrix.dense_dim():
        raise ValueError(f"A is a hybrid sparse tensor, with {matrix.dense_dim()} dense dimension")
    if matrix.layout is torch.sparse_coo:
        for indices, size in zip(matrix._indices(), matrix.shape, strict=True):
            check_indices(indices, size)
        return matrix.coalesce().to_sparse_csr()
    values = matrix.values()
    height, width = values.shape[1:] or (1, 1)
    m, n = matrix.shape[0] // height, matrix.shape[1] // width
    if matrix.layout in (torch.sparse_csr, torch.sparse_bsr):
        check_compressed(matrix.crow_indices(), matrix.col_indices(), len(values), m, n)
    else:
        check_compressed(matrix.ccol_indices(), matrix.row_indices(), len(values), n, m)
    return (matrix.to_sparse_coo() if values.ndim > 1 else matrix).to_sparse_csr()


@contextmanager
def _sparse_quietly() -> Iterator[None]:
    """The caller did not ask for CSR, so should not hear that it is in beta."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .* tensor support is in beta")
        yield
