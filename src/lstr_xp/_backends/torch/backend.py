"""PyTorch tensors, dense and sparse, on any device."""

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
    AdjointProduct,
    MatrixProduct,
    Weigh,
    WeighSparse,
    derived_product,
    weighed,
    weighed_lines,
)
from .sparse import checked_coordinates, checked_lines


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

    def add_ratio(self, y: Array, a: float, p: Array, over: Scalar, out: Array | None) -> Array:
        return _add_ratio(y, self._in_range(a), p, over, out)

    def dot(self, x: Array, y: Array) -> Scalar:
        return torch.vdot(x, y).real if self.is_complex else torch.dot(x, y)

    def square(self, x: Array) -> Scalar:
        return Vectors.square(self, x)

    def exact_square(self, x: Array) -> Scalar:
        scratch = self.scratch(x.shape[0])
        if self.is_complex:
            x, scratch = torch.view_as_real(x), torch.view_as_real(scratch)
        return torch.mul(x, x, out=scratch).sum()

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        return v.addmv_(block.T, self.overlaps(block, v, real).div_(squares), alpha=-1)

    def overlaps(self, block: Array, v: Array, real: bool) -> Array:
        if not self.is_complex:
            return block.mv(v)
        overlaps = block.mv(torch.conj_physical(v, out=self.scratch(v.shape[0])))
        if real:
            overlaps.imag.zero_()
        else:
            overlaps.conj_physical_()
        return overlaps

    def _times(self, matrix: Array, block: Array) -> Array:
        if may_round(self.is_single):
            return _by_columns(block.T.mv, matrix.T).T
        return matrix @ block

    def _in_range(self, factor: float) -> float:
        """PyTorch raises on a factor that overflows the dtype, where the status should tell."""
        return factor if abs(factor) <= self.huge else float("nan")


class TorchBatchedVectors(BatchedVectors):
    """Each kernel as one operation where PyTorch has one."""

    def add_ratio(self, y: Array, a: float, p: Array, over: Scalar, out: Array | None) -> Array:
        return _add_ratio(y, a, p, over, out)

    def dot(self, x: Array, y: Array) -> Array:
        if self.is_complex:
            x, y = torch.view_as_real(x).flatten(1), torch.view_as_real(y).flatten(1)
        if x.is_cpu and x.shape[1] <= 64:  # a sum along short rows is slow there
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
        if may_round(self.is_single):  # as in `bmm`
            return torch.stack([(row[:, :, None] * right).sum(dim=1) for row in left.unbind(1)], 1)
        return left.bmm(right)

    def fetch(self, array: Array) -> Array:
        return array.cpu().resolve_conj().numpy()


class TorchBackend(Backend):
    """Tensors on their own device. The kernels run outside autograd."""

    _inference = False  # the caller's mode, outside `active`

    @property
    def remote(self) -> bool:
        return self.device.type != "cpu" or super().remote

    def active(self) -> AbstractContextManager[object]:
        self._inference = torch.is_inference_mode_enabled()
        return solve_modes(self.device)

    def call(self, product: Product, array: Array) -> Any:
        try:
            with torch.inference_mode() if self._inference else nullcontext():
                return product(array.detach())  # a `.grad` must not collect on a reused vector
        except RuntimeError as error:
            if "does not require grad" in str(error):
                error.add_note(
                    "Products run under torch.no_grad(). If one uses autograd itself, put "
                    "`with torch.enable_grad():` inside it"
                )
            raise

    def accept(self, name: str, array: Any) -> Array:
        array = self._tensor(name, array)
        if array.layout is not torch.strided:
            raise TypeError(f"{name} has layout {array.layout}; use {name}.to_dense()")
        return array.resolve_conj().resolve_neg()

    def accept_matrix(self, matrix: Any) -> Any:
        return self._tensor("A", matrix)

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

    def stacked(self, precision: Precision) -> BatchedVectors:
        return TorchBatchedVectors(self.xp, self.device, precision)

    def products(self, matrix: Any, precision: Precision) -> MatrixProducts:
        if matrix.layout is torch.strided:
            return self._dense_products(self.cast(matrix, precision.name), precision)
        lines, by_rows = checked_lines(matrix)
        lines = lines._replace(values=self.cast(lines.values, precision.name))
        cost = SPARSE_COST * len(lines.values)
        # A transposed view would convert at every product.
        if by_rows:
            adjoint = lines.transposed().conjugated(in_place=True).tensor()
            forward = lines.tensor()
        else:
            forward = lines.transposed().tensor()
            adjoint = lines.conjugated(in_place=False).tensor()
        return forward.matmul, adjoint.matmul, cost

    def _dense_products(self, matrix: Array, precision: Precision) -> MatrixProducts:
        matrix = matrix.resolve_conj().resolve_neg()
        if not matrix.T.is_contiguous():
            matrix = matrix.contiguous()  # BLAS would copy it at every product
        transposed, cost = matrix.T, matrix.numel()
        if may_round(precision.real_name == "float32"):
            back = partial(_by_columns, lambda u: transposed.mv(u.conj_physical()).conj_physical_())
            return partial(_by_columns, matrix.mv), back, cost
        adjoint = self._complex_adjoint(matrix) if precision.is_complex else transposed.matmul
        return matrix.matmul, adjoint, cost

    def _complex_adjoint(self, matrix: Array) -> Product:
        """`mv` would copy a conjugated matrix at every call, where `mm` passes the flag to BLAS."""
        return partial(_mm, matrix.mH)

    def _tensor(self, name: str, array: Any) -> Array:
        if not isinstance(array, torch.Tensor):
            raise self.foreign(name, array)
        self.check_device(name, array.device)
        return array.detach() if array.requires_grad else array

    # Operations on the caller's own arrays, which keep gradients. Each graph lasts for any number
    # of backward passes.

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
            return Weigh.apply(array, weights, kept)  # type: ignore[no-untyped-call]
        return weighed(array, weights, kept)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        if A.layout is torch.strided:
            return super().weigh_rows(A, weights, kept, dtype)
        if A.ndim != 2:
            raise TypeError(
                f"A is a sparse stack of shape {tuple(A.shape)}; use an Operator for it"
            )
        native = getattr(torch, dtype)
        if has_graph(A, weights):
            return WeighSparse.apply(A, weights, kept, native)  # type: ignore[no-untyped-call]
        return weighed_lines(A.detach(), weights, kept, native).tensor()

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
            return MatrixProduct.apply(A, rows, apply, is_adjoint)  # type: ignore[no-untyped-call]

        return partial(product, False), partial(product, True)

    def apply_adjoint(self, A: Any, y: Array, on_reals: RealAdapter) -> Array:
        if not has_graph(y):
            return A.rmatvec(y)
        image = self.input_array("the result of rmatvec", A.rmatvec(y.detach()))
        matvec = on_reals(self, A.matvec)
        return AdjointProduct.apply(image, y, matvec)  # type: ignore[no-untyped-call]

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
        pass

    def derive_adjoint(self, matvec: Product, zero: Array, as_cotangent: AsCotangent) -> Product:
        return partial(derived_product, matvec, zero, as_cotangent)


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
        with loading:
            from scipy.sparse import coo_array, csc_array, csr_array

        shape = tuple(matrix.shape)
        if matrix.layout is torch.sparse_coo:
            values, rows, columns = checked_coordinates(matrix)
            return coo_array((self._view("A", values), (rows.numpy(), columns.numpy())), shape)
        (values, indices, pointers, _), by_rows = checked_lines(matrix)
        parts = self._view("A", values), indices.numpy(), pointers.numpy()
        return (csr_array if by_rows else csc_array)(parts, shape)

    def deliver(self, x: Array) -> Array:
        return torch.from_numpy(x)

    def default_float(self) -> str:
        return self._torch.default_float()

    def for_inputs(self) -> Backend:
        return self._torch

    def _view(self, name: str, tensor: Array) -> Array:
        if dtype_name(tensor.dtype) not in ("float32", "float64", "complex64", "complex128"):
            tensor = self._torch.cast(tensor, self.working_dtype(**{name: tensor.dtype}))
        return tensor.numpy(force=True)


def _add_ratio(y: Array, a: float, p: Array, over: Scalar, out: Array | None) -> Array:
    return torch.addcdiv(y, p, over, value=a, out=out)


def may_round(single: bool) -> bool:
    """Whether `mm` may use TF32 or bfloat16. The switch is the whole process's; `mv` ignores it."""
    try:
        return single and torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # it has been set for one kind of device
        return True


def _by_columns(product: Product, x: Array) -> Array:
    return product(x) if x.ndim == 1 else torch.stack([product(column) for column in x.T]).T


def _mm(matrix: Array, x: Array) -> Array:
    return matrix.mm(x) if x.ndim == 2 else matrix.mm(x[:, None])[:, 0]
