"""Vectors as rows, and A and Aᴴ as maps on those rows.

A gradient is computed for all items of a batch at once, and a single solve is a batch of one. A
vector is a matrix with one row for each item. A scalar is a column, so it broadcasts along a row.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._backends import select
from .._backends.backend import dtype_name, is_complex
from .._backends.torch.backend import TorchBackend, may_round
from .._backends.vectors import Product
from .._batch.problem import BatchProblem
from .._operators.complex import ComplexAdapter, ComplexConversions, FieldCase, RealArgumentProduct
from .._operators.operator import ComplexLinear, Operator, stands_for_matrix
from .._typing import PerItem

# Arithmetic on rows


def as_column(values: PerItem, like: Tensor) -> Tensor:
    """A NumPy vector as a real column, with the precision and the device of `like`."""
    return torch.tensor(values, dtype=like.real.dtype, device=like.device)[:, None]


def on_host(column: Tensor) -> PerItem:
    return column[:, 0].cpu().double().numpy()


def dots(x: Tensor, y: Tensor) -> Tensor:
    """Re xᴴy for each row."""
    return (x.conj() * y).real.sum(dim=1, keepdim=True)


def norms(x: Tensor) -> Tensor:
    """‖x‖ for each row, with no over- or underflow."""
    peak = x.abs().amax(dim=1, keepdim=True)
    x = safe_divide(x, peak)
    return peak * dots(x, x).sqrt()


def safe_divide(x: Tensor, divisor: Tensor) -> Tensor:
    """x / divisor, with zeros in the rows whose divisor is zero."""
    if x.is_complex():
        # A complex division would square the divisor, which may over- or underflow.
        return torch.complex(safe_divide(x.real, divisor), safe_divide(x.imag, divisor))
    # The test that spares the mask would be a read on any other device.
    if x.is_cpu and divisor.all():
        return x / divisor
    return masked(divisor != 0, x / divisor)


def masked(is_kept: Tensor, x: Tensor) -> Tensor:
    """x with zeros in the rows that are not kept, even if those held NaN."""
    return torch.where(is_kept, x, torch.zeros_like(x[:1, :1]))


def random_rows(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Gaussian rows that are the same at every call. The caller's generator is left alone."""
    generator = torch.Generator().manual_seed(shape[1])
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


# Maps on rows

ItemSelector: TypeAlias = Callable[[Tensor], "RowMap"]


class RowMap(NamedTuple):
    """An m × n matrix for each item, given by its products. They return new tensors."""

    forward: Product
    adjoint: Product
    shape: tuple[int, int]
    # A tensor with no columns, which has the rows' count, dtype and device.
    like: Tensor
    # The cost of a product, in entries of a dense matrix. It is 0 for a matrix-free A.
    cost: int = 0
    # Gives the map of the items with the listed indices. A matrix-free A has none.
    select_items: ItemSelector | None = None

    @property
    def H(self) -> "RowMap":
        """Aᴴ."""
        return self._replace(
            forward=self.adjoint,
            adjoint=self.forward,
            shape=self.shape[::-1],
            select_items=self._selector(lambda selected, items: selected.H),
        )

    def weighted(self, weights: Tensor) -> "RowMap":
        """A diag(weights)."""
        return self._replace(
            forward=lambda v: self.forward(v * weights),
            adjoint=lambda u: self.adjoint(u) * weights,
            select_items=self._selector(lambda selected, items: selected.weighted(weights[items])),
        )

    def damped(self, damping: Tensor) -> "RowMap":
        """The stacked matrix [A; damping · I]."""
        m, n = self.shape
        return self._replace(
            forward=lambda v: torch.cat([self.forward(v), damping * v], dim=1),
            adjoint=lambda u: torch.addcmul(self.adjoint(u[:, :m]), damping, u[:, m:]),
            shape=(m + n, n),
            select_items=self._selector(lambda selected, items: selected.damped(damping[items])),
        )

    def as_operator(self) -> Operator:
        # Only a matrix has a cost, and only a matrix is known to be linear over ℂ.
        operator_type = ComplexLinear if self.cost else Operator
        return operator_type(self.forward, self.adjoint)

    def _selector(self, transform: Callable[["RowMap", Tensor], "RowMap"]) -> ItemSelector | None:
        """`select_items` for a transformed map: it selects first, and then transforms."""
        select_items = self.select_items
        if select_items is None:
            return None
        return lambda items: transform(select_items(items), items)


def matrix_products(A: Tensor, b: Tensor) -> RowMap:
    """The products of a matrix, or of a stack with a matrix for each row. They record no graph."""

    def select_from_stack(items: Tensor) -> RowMap:
        return matrix_products(A[items], b[items])

    like = b.new_empty((len(b), 0))
    if A.ndim == 3 and not may_round(b.real.dtype == torch.float32):
        # A batch would lend the stack to NumPy, but PyTorch's own product uses all of its threads.
        backend, _ = select(b, None, None)
        stack = backend.cast(A.detach(), dtype_name(b.dtype)).resolve_conj()
        forward, adjoint = backend.stack_products(stack)
        shape = A.shape[1], A.shape[2]
        return RowMap(forward, adjoint, shape, like, A[0].numel(), select_from_stack)

    all_items = _batch_products(A, b, like)

    def select_from_shared(items: Tensor) -> RowMap:
        return all_items._replace(like=like[items])

    is_shared = A.ndim == 2
    return all_items._replace(select_items=select_from_shared if is_shared else select_from_stack)


def _batch_products(A: Tensor, b: Tensor, like: Tensor) -> RowMap:
    """The products of a `BatchProblem`, whose backend may work on arrays of another library."""
    problem = BatchProblem(A, b, {})
    backend = problem.backend

    def on_tensors(product: Product) -> Product:
        def apply(rows: Tensor) -> Any:
            with backend.active():
                return backend.deliver(product(backend.accept("a vector", rows)))

        return apply

    forward = on_tensors(problem.forward)
    adjoint = on_tensors(problem.adjoint)
    return RowMap(forward, adjoint, problem.shape, like, problem.cost)


def operator_products(
    A: Any, b: Tensor, x: Tensor, is_batch: bool
) -> tuple[RowMap, ComplexAdapter]:
    """The caller's own products, which record their graph when autograd is on.

    If just one of x and the data is complex, the map is real. The adapter packs vectors for it.
    """
    count = len(x) if is_batch else 1
    m = b.numel() // count
    n = x.numel() // count
    backend = TorchBackend(x, None)
    matvec = _on_rows(A.matvec, x.shape, count, stands_for_matrix(A))
    rmatvec = _on_rows(A.rmatvec, b.shape, count, stands_for_matrix(A))

    real_dtype = x.real.dtype
    complex_dtype = real_dtype.to_complex()
    rmatvec_takes_complex = b.is_complex() or is_complex(backend.declared_dtype(A))
    u_dtype = complex_dtype if rmatvec_takes_complex else real_dtype
    if rmatvec_takes_complex and not x.is_complex():
        case = FieldCase.PACKED_DATA
        matvec = RealArgumentProduct(backend, matvec)
    elif x.is_complex() and not b.is_complex():
        u = random_rows((count, m), x.real).to(u_dtype)
        case = _case_of_complex_x_and_real_b(matvec, rmatvec, u)
    else:
        case = FieldCase.UNCHANGED
    adapter = ComplexAdapter(case, DIFFERENTIABLE_CONVERSIONS)

    # The results of the products are cast to the dtypes that the adapter expects.
    working_dtype = real_dtype if adapter.packs_x else x.dtype
    unpacked_dtype = x.dtype if case is FieldCase.UNCHANGED else real_dtype
    matvec_dtype = complex_dtype if adapter.packs_data else unpacked_dtype
    rmatvec_dtype = complex_dtype if adapter.packs_x else unpacked_dtype

    def forward(v: Tensor) -> Any:
        return matvec(v).to(matvec_dtype)

    def adjoint(u: Tensor) -> Any:
        if adapter.packs_x:  # The data are real, but A may have declared a complex dtype.
            u = u.to(u_dtype)
        return rmatvec(u).to(rmatvec_dtype)

    like = x.new_empty((count, 0), dtype=working_dtype)
    return RowMap(*adapter.maps(forward, adjoint), adapter.shape(m, n), like), adapter


def _on_rows(product: Product, shape: Sequence[int], count: int, takes_vectors: bool) -> Product:
    """A product on `count` rows, from one on arrays of this shape or on single flat vectors."""

    def apply(v: Tensor) -> Any:
        # The argument is copied because the solver reuses it. The result is copied because the
        # product may reuse a buffer.
        v = v.clone(memory_format=torch.contiguous_format)
        if takes_vectors:
            return torch.stack([product(row).clone().reshape(-1) for row in v])
        return product(v.reshape(shape)).clone().reshape(count, -1)

    return apply


def _case_of_complex_x_and_real_b(matvec: Product, rmatvec: Product, u: Tensor) -> FieldCase:
    """Only the dtypes of the products show whether A is real, complex, or has real data."""
    with torch.no_grad():
        w = rmatvec(u)
        if not w.is_complex():
            return FieldCase.BY_PARTS
        image = matvec(w.to(u.dtype.to_complex()))
    return FieldCase.UNCHANGED if image.is_complex() else FieldCase.PACKED_X


# Differentiable conversions between real and complex rows


def _pack(x: Tensor) -> Tensor:
    # This is a copy, because the backward pass of `view_as_real` refuses some memory layouts.
    return torch.stack([x.real, x.imag], dim=2).flatten(1)


def _unpack(x: Tensor) -> Tensor:
    return torch.complex(x[:, ::2], x[:, 1::2])


def _apply_by_parts(product: Product, v: Tensor) -> Tensor:
    return torch.complex(product(v.real), product(v.imag))


DIFFERENTIABLE_CONVERSIONS = ComplexConversions(_pack, _unpack, _apply_by_parts)
