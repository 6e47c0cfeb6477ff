"""The backends for PyTorch, and their vector operations.

`TorchBackend` works on the device of b. A step on a device is limited by its number of launches, so
the vector operations use PyTorch's fused functions, such as `addcmul` and `addmv_`, where they can.
`HostTorchBackend` hands a matrix in host memory to the NumPy backend.

A process-wide switch lets PyTorch round the factors of a single-precision matrix-matrix product to
TF32 or bfloat16. A solve leaves that switch alone. While it is on, as `may_round` reports, the
solve uses matrix-vector products, which keep full precision.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

from ..._typing import Array, HostArray, Scalar
from ..backend import AsCotangent, Backend, RealAdapter, TensorProducts, dtype_name
from ..batched import BatchedVectors
from ..numpy.backend import NumpyBackend
from ..runtime import loading
from ..vectors import SPARSE_COST, InPlaceVectors, MatrixProducts, Precision, Product, Vectors
from .autograd import has_graph, refuse_tangents, refuse_transforms, solve_modes
from .differentiable import (
    MatrixProductFunction,
    OperatorAdjointFunction,
    SparseWeightingFunction,
    WeightingFunction,
    adjoint_by_autograd,
    masked_product,
    weighted_csr,
)
from .sparse import checked_coordinates, checked_csr

# On a CPU, PyTorch's sum along short rows is slow. Rows up to this length are summed by a product
# with a vector of ones. The crossover is heuristic.
MAX_ROW_LENGTH_FOR_MV_SUM = 64


def torch_backend(b: Array, matrix: Any, threads: int | None) -> Backend:
    """The backend for a tensor b on any device but MPS.

    A matrix in host memory goes to NumPy, whose calls are cheaper and which has the tuned kernels.
    """
    plain_types = (torch.Tensor, torch.nn.Parameter)
    are_plain_tensors = type(b) in plain_types and type(matrix) in plain_types
    is_in_host_memory = are_plain_tensors and b.device.type == "cpu"
    # The NumPy backend needs SciPy for a sparse matrix.
    if is_in_host_memory and (matrix.layout is torch.strided or find_spec("scipy")):
        return HostTorchBackend(b, threads)
    return TorchBackend(b, threads)


class TorchVectors(InPlaceVectors):
    """The vector operations for one problem, each as a single PyTorch call where one exists."""

    def read(self, scalars: Sequence[Scalar]) -> list[float]:
        return torch.stack(tuple(scalars)).tolist()

    def raise_unless_out_of_memory(self, error: Exception) -> None:
        # Only CUDA has an exception class for lack of memory. Other allocators raise RuntimeError.
        text = str(error).lower() if isinstance(error, RuntimeError) else ""
        if "out of memory" not in text and "allocate memory" not in text:
            super().raise_unless_out_of_memory(error)

    def add(self, y: Array, a: float, x: Array) -> Array:
        return y.add_(x, alpha=self._nan_if_too_large(a))

    def multiply(self, x: Array, weights: Array, out: Array | None) -> Array:
        return torch.mul(x, weights, out=out)

    def subtract(
        self, p: Array, c: float, y: Array, out: Array | None, times: Scalar | None
    ) -> Array:
        if times is None:
            return torch.add(p, y, alpha=self._nan_if_too_large(-c), out=out)
        return torch.addcmul(p, y, times, value=self._nan_if_too_large(-c), out=out)

    def add_ratio(self, y: Array, a: float, p: Array, over: Scalar, out: Array | None) -> Array:
        return torch.addcdiv(y, p, over, value=self._nan_if_too_large(a), out=out)

    def dot(self, x: Array, y: Array) -> Scalar:
        return torch.vdot(x, y).real if self.is_complex else torch.dot(x, y)

    def square(self, x: Array) -> Scalar:
        # `InPlaceVectors` avoids the dot product of complex vectors, but here it is a single call.
        return Vectors.square(self, x)

    def exact_square(self, x: Array) -> Scalar:
        scratch = self.scratch(x.shape[0])
        if self.is_complex:
            x = torch.view_as_real(x)
            scratch = torch.view_as_real(scratch)
        return torch.mul(x, x, out=scratch).sum()

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        coefficients = self.overlaps(block, v, real).div_(squares)
        return v.addmv_(block.T, coefficients, alpha=-1)

    def overlaps(self, block: Array, v: Array, real: bool) -> Array:
        if not self.is_complex:
            return block.mv(v)
        # The overlaps are the conjugates of block @ conj(v), which needs no copy of the block.
        conjugated_v = torch.conj_physical(v, out=self.scratch(v.shape[0]))
        overlaps = block.mv(conjugated_v)
        if real:
            overlaps.imag.zero_()
        else:
            overlaps.conj_physical_()
        return overlaps

    def _times(self, matrix: Array, block: Array) -> Array:
        if may_round(self.is_single):
            return _apply_by_columns(block.T.mv, matrix.T).T
        return matrix @ block

    def _nan_if_too_large(self, factor: float) -> float:
        """Replace a factor that overflows the dtype by NaN.

        PyTorch would raise an error, whereas a solve reports overflow by its status.
        """
        return factor if abs(factor) <= self.huge else float("nan")


class TorchBatchedVectors(BatchedVectors):
    """The vector operations for a batch, each as a single PyTorch call where one exists."""

    def add_ratio(self, y: Array, a: float, p: Array, over: Scalar, out: Array | None) -> Array:
        return torch.addcdiv(y, p, over, value=a, out=out)

    def dot(self, x: Array, y: Array) -> Array:
        if self.is_complex:
            x = torch.view_as_real(x).flatten(1)
            y = torch.view_as_real(y).flatten(1)
        if x.is_cpu and x.shape[1] <= MAX_ROW_LENGTH_FOR_MV_SUM:
            return (x * y).mv(x.new_ones(x.shape[1]))[:, None]
        return (x * y).sum(dim=1, keepdim=True)

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        if may_round(self.is_single):
            return super().project_out(block, squares, v, real)
        rows = v[:, None, :]
        overlaps = rows.bmm(block.mH)
        if real:
            overlaps.imag.zero_()
        rows.baddbmm_(overlaps.div_(squares[:, None, :]), block, alpha=-1)
        return v

    def times(self, left: Array, right: Array) -> Array:
        if may_round(self.is_single):
            # `bmm` would lose precision too, so the rows are formed by elementwise products.
            rows = [(row[:, :, None] * right).sum(dim=1) for row in left.unbind(1)]
            return torch.stack(rows, 1)
        return left.bmm(right)

    def fetch(self, array: Array) -> Array:
        return array.cpu().resolve_conj().numpy()


class TorchBackend(Backend):
    """Tensors that stay on the device of b. The iteration runs outside autograd."""

    # `active` turns inference mode off, and `call` restores it for the caller's own products.
    _caller_in_inference_mode = False

    @property
    def remote(self) -> bool:
        return self.device.type != "cpu" or super().remote

    def active(self) -> AbstractContextManager[object]:
        self._caller_in_inference_mode = torch.is_inference_mode_enabled()
        return solve_modes(self.device)

    def call(self, product: Product, array: Array) -> Any:
        try:
            with torch.inference_mode() if self._caller_in_inference_mode else nullcontext():
                # The solver reuses its vectors, so no `.grad` may accumulate on them.
                return product(array.detach())
        except RuntimeError as error:
            if "does not require grad" in str(error):
                error.add_note(
                    "Products run under torch.no_grad(). If one uses autograd itself, put "
                    "`with torch.enable_grad():` inside it"
                )
            raise

    def accept(self, name: str, array: Any) -> Array:
        array = self._detached_tensor(name, array)
        if array.layout is not torch.strided:
            raise TypeError(f"{name} has layout {array.layout}; use {name}.to_dense()")
        return array.resolve_conj().resolve_neg()

    def accept_matrix(self, matrix: Any) -> Any:
        return self._detached_tensor("A", matrix)

    def has_gram(self, matrix: Any) -> bool:
        single = matrix.dtype not in (torch.float64, torch.complex128)
        return matrix.layout is torch.strided and not may_round(single)

    def cast(self, array: Array, dtype: str) -> Array:
        return array.to(getattr(torch, dtype))

    def packed(self, array: Array) -> Array:
        return array.contiguous()

    def as_reals(self, array: Array) -> Array:
        return torch.view_as_real(array).flatten(-2)

    def as_complex(self, array: Array) -> Array:
        return torch.view_as_complex(array.unflatten(-1, (-1, 2)))

    def default_float(self) -> str:
        return "float64" if torch.get_default_dtype() is torch.float64 else "float32"

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        return TorchVectors(self.xp, self.device, precision)

    def batched_vectors(self, precision: Precision) -> BatchedVectors:
        return TorchBatchedVectors(self.xp, self.device, precision)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        if matrix.layout is torch.strided:
            return self._dense_products(self.cast(matrix, precision.name), precision)
        return self._sparse_products(matrix, precision)

    def _sparse_products(self, matrix: Array, precision: Precision) -> MatrixProducts:
        """Hold both A and Aᴴ as CSR. A transposed view would be converted in every product."""
        csr, is_transposed = checked_csr(matrix)
        csr = csr._replace(values=self.cast(csr.values, precision.name))
        cost = SPARSE_COST * len(csr.values)
        # The values of `csr` may be the caller's, so only a new transpose is conjugated in place.
        if is_transposed:
            forward = csr.transposed().tensor()
            adjoint = csr.conjugated(in_place=False).tensor()
        else:
            adjoint = csr.transposed().conjugated(in_place=True).tensor()
            forward = csr.tensor()
        return forward.matmul, adjoint.matmul, cost

    def _dense_products(self, matrix: Array, precision: Precision) -> MatrixProducts:
        matrix = matrix.resolve_conj().resolve_neg()
        if not matrix.T.is_contiguous():
            # A matrix that is contiguous in neither order would be copied in every product.
            matrix = matrix.contiguous()
        transposed = matrix.T
        cost = matrix.numel()
        if may_round(precision.real_name == "float32"):

            def adjoint_mv(u: Array) -> Array:
                return transposed.mv(u.conj_physical()).conj_physical_()

            forward = partial(_apply_by_columns, matrix.mv)
            return forward, partial(_apply_by_columns, adjoint_mv), cost
        adjoint = self._complex_adjoint(matrix) if precision.is_complex else transposed.matmul
        return matrix.matmul, adjoint, cost

    def _complex_adjoint(self, matrix: Array) -> Product:
        """The product with Aᴴ, which uses `mm` even for a vector.

        `mv` would copy the conjugated view at every call, whereas `mm` passes its flag to BLAS.
        """
        return partial(_multiply_with_mm, matrix.mH)

    def _detached_tensor(self, name: str, array: Any) -> Array:
        """Check that an argument is a tensor on the device of b, and cut it off from autograd."""
        if not isinstance(array, torch.Tensor):
            raise self.foreign(name, array)
        self.check_device(name, array.device)
        return array.detach() if array.requires_grad else array

    # The methods below work on the caller's own tensors, and keep their gradients. Each autograd
    # graph that they make lasts for any number of backward passes.

    @contextmanager
    def rewriting(self, keep: bool) -> Iterator[None]:
        refuse_transforms()
        with ExitStack() as stack, np.errstate(all="ignore"):
            if keep:  # A later call may want a gradient, whatever the present mode is.
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.enable_grad())
            yield

    def input_array(self, name: str, value: Any) -> Array:
        self.accept(name, value)
        refuse_tangents([value])
        return value

    def input_matrix(self, A: Any) -> Any:
        self.accept_matrix(A)
        refuse_tangents([A])
        return A

    def copy_input(self, array: Array) -> Array:
        return array.clone()

    def snapshot(self, value: Any) -> Any:
        return value.clone() if isinstance(value, torch.Tensor) else super().snapshot(value)

    def weigh(self, array: Array, weights: Array, kept: Array) -> Array:
        if has_graph(array, weights):
            return WeightingFunction.apply(array, weights, kept)  # type: ignore[no-untyped-call]
        return masked_product(array, weights, kept)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        if A.layout is torch.strided:
            return super().weigh_rows(A, weights, kept, dtype)
        if A.ndim != 2:
            raise TypeError(
                f"A is a sparse stack of shape {tuple(A.shape)}; use an Operator for it"
            )
        torch_dtype = getattr(torch, dtype)
        if has_graph(A, weights):
            return SparseWeightingFunction.apply(A, weights, kept, torch_dtype)  # type: ignore[no-untyped-call]
        return weighted_csr(A.detach(), weights, kept, torch_dtype).tensor()

    def row_products(
        self, A: Any, count: int, dtype: str, tensor_products: TensorProducts
    ) -> tuple[Product, Product]:
        if A.layout is not torch.strided and has_graph(A):
            # Only COO gradients can be added up, and weighting by ones converts A to COO.
            ones = self.zeros(A.shape[:1], dtype).real + 1
            A = self.weigh_rows(A, ones, ones > 0, dtype)
        forward, adjoint = tensor_products(A, self.zeros((count, A.shape[0]), dtype))

        def product(is_adjoint: bool, rows: Array) -> Any:
            apply = adjoint if is_adjoint else forward
            if not has_graph(A):
                return apply(rows)
            return MatrixProductFunction.apply(A, rows, apply, is_adjoint)  # type: ignore[no-untyped-call]

        return partial(product, False), partial(product, True)

    def apply_adjoint(self, A: Any, y: Array, on_reals: RealAdapter) -> Array:
        if not has_graph(y):
            return A.rmatvec(y)
        image = self.input_array("the result of rmatvec", A.rmatvec(y.detach()))
        matvec = on_reals(self, A.matvec)
        return OperatorAdjointFunction.apply(image, y, matvec)  # type: ignore[no-untyped-call]

    def scale_goal_value(self, value: Any, units: HostArray, power: int) -> Any:
        if isinstance(value, list | tuple):
            return [
                self.scale_goal_value(each, units[i : i + 1], power) for i, each in enumerate(value)
            ]
        if not isinstance(value, torch.Tensor) or not value.requires_grad:
            return None
        scaled = value.reshape(-1)
        factor = value.new_tensor(units)
        for _ in range(power):  # The square of a unit may be out of range.
            scaled = scaled * factor
        return scaled

    def require_autodiff(self) -> None:
        """PyTorch has automatic differentiation, so there is nothing to refuse."""

    def derive_adjoint(self, matvec: Product, zero: Array, as_cotangent: AsCotangent) -> Product:
        return partial(adjoint_by_autograd, matvec, zero, as_cotangent)


class HostTorchBackend(NumpyBackend):
    """The NumPy backend, working on views of CPU tensors. It delivers x as a tensor."""

    def __init__(self, b: Array, threads: int | None) -> None:
        super().__init__(threads)
        self._torch = TorchBackend(b, threads)

    def accept(self, name: str, array: Any) -> Array:
        return self._as_numpy(name, self._torch.accept(name, array))

    def accept_matrix(self, matrix: Any) -> Any:
        matrix = self._torch.accept_matrix(matrix)
        if matrix.layout is torch.strided:
            return self._as_numpy("A", matrix)
        if matrix.ndim != 2:
            # The check of shapes, which dense arrays pass through too, refuses this matrix later.
            return matrix
        return self._as_scipy(matrix)

    def deliver(self, x: Array) -> Array:
        return torch.from_numpy(x)

    def default_float(self) -> str:
        return self._torch.default_float()

    def for_inputs(self) -> Backend:
        return self._torch

    def _as_scipy(self, matrix: Array) -> Any:
        """A sparse tensor as a SciPy matrix, on the same arrays where their layout allows."""
        with loading:
            from scipy.sparse import coo_array, csc_array, csr_array

        shape = tuple(matrix.shape)
        if matrix.layout is torch.sparse_coo:
            values, rows, columns = checked_coordinates(matrix)
            coordinates = (rows.numpy(), columns.numpy())
            return coo_array((self._as_numpy("A", values), coordinates), shape)
        csr, is_transposed = checked_csr(matrix)
        arrays = (self._as_numpy("A", csr.values), csr.indices.numpy(), csr.pointers.numpy())
        scipy_class = csc_array if is_transposed else csr_array
        return scipy_class(arrays, shape)

    def _as_numpy(self, name: str, tensor: Array) -> Array:
        """A view of the tensor. A dtype in which no solve works is converted first."""
        if dtype_name(tensor.dtype) not in ("float32", "float64", "complex64", "complex128"):
            tensor = self._torch.cast(tensor, self.working_dtype(**{name: tensor.dtype}))
        return tensor.numpy(force=True)


def may_round(single: bool) -> bool:
    """Whether a matrix-matrix product may round its factors to TF32 or bfloat16.

    Only single precision is affected. The switch belongs to the whole process, and `mv` ignores it.
    """
    if not single:
        return False
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:
        # PyTorch raises this error if the precision has been set for one kind of device.
        return True


def _apply_by_columns(product: Product, x: Array) -> Array:
    """Apply a matrix-vector product to a vector, or to each column of a matrix."""
    if x.ndim == 1:
        return product(x)
    return torch.stack([product(column) for column in x.T]).T


def _multiply_with_mm(matrix: Array, x: Array) -> Array:
    if x.ndim == 2:
        return matrix.mm(x)
    return matrix.mm(x[:, None])[:, 0]
